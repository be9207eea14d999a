"""The formats that list their nodes, which NetworkX parses: their edges, and their nodes as a table."""

import codecs
import json
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from torchsdn.readers.arrays import ArrayTable
from torchsdn.readers.decoding import decode
from torchsdn.readers.directions import direction_in
from torchsdn.readers.edges import Edges, Ends, weight_attribute
from torchsdn.readers.nodes import agent_order
from torchsdn.readers.numerals import parse
from torchsdn.readers.pajek import parse_pajek
from torchsdn.readers.source import Source, quote
from torchsdn.readers.xml_graphs import parse_gexf, parse_graphml

_GML_TOKEN = re.compile(r'"[^"]*"|#.*|(?<![\w.])\d+(?=[eE][-+]?\d)|\b(?:NaN|Inf)\b')


def parse_network(source: Source, data: bytes, kind: str) -> Any:
    """The file as a NetworkX graph."""
    networkx = source.require("networkx")
    if kind in ("GraphML", "GEXF") and data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        # An editor that saves in UTF-16 leaves the declared encoding as it was.
        data = re.sub(r"\A<\?xml[^>]*>", "", decode(source, data)[0]).encode()
    if kind == "GraphML":
        return source.parsed(kind, lambda: parse_graphml(networkx, data))
    if kind == "GEXF":
        return source.parsed(kind, lambda: parse_gexf(networkx, data))
    parsers: dict[str, Callable[[ModuleType, str], Any]] = {
        "GML": _gml,
        "Pajek": parse_pajek,
        "node-link JSON": _node_link,
        "adjacency list": partial(_adjacency_list, delimiter=source.delimiter),
    }
    text = decode(source, data)[0]
    return source.parsed(kind, lambda: parsers[kind](networkx, text))


def _gml(networkx: ModuleType, text: str) -> Any:
    text = _GML_TOKEN.sub(_for_networkx, text)
    # NetworkX refuses a repeated edge unless the file announces it.
    if not re.search(r"\bmultigraph\s+\d", text):
        text = re.sub(r'(?m)^(?:\s*\w+\s+"[^"]*")*\s*graph\s*\[', r"\g<0> multigraph 1 ", text, count=1)
    return networkx.parse_gml(text, label=None)


def _for_networkx(token: re.Match[str]) -> str:
    """It reads 1e-05 as 1 and a key e, knows NaN in capitals only, and loses its place at an unpaired quote."""
    text = token[0]
    if text[0] == '"':
        return text.replace("\n", " ") + "\n" * text.count("\n")
    return "" if text[0] == "#" else f"{text}.0" if text.isdecimal() else text.upper()


def _node_link(networkx: ModuleType, text: str) -> Any:
    found = json.loads(text)
    links = found.get("links", found.get("edges"))
    # The key that NetworkX looks for depends on its version.
    graph = networkx.node_link_graph({**found, "links": links, "edges": links, "multigraph": True})
    if len(graph) > len(found["nodes"]):
        raise ValueError(f"a link ends at {list(graph)[-1]!r}, which is no node's id")
    return graph


def _adjacency_list(networkx: ModuleType, text: str, delimiter: str | None) -> Any:
    """The format does not state a direction, so each edge keeps the one that it was written in."""
    multiline, by_networkx = bool(re.search(r"(?m)\}$", text)), "\n# GMT " in text
    # Where NetworkX wrote it, a # within a line is part of a name or a colour.
    rows = [row.strip() for row in re.sub(r"(?m)^#.*" if by_networkx else "#.*", "", text).split("\n") if row.strip()]
    body = "\n".join(row.partition("{")[0] for row in rows)
    marks = (mark for mark in ",;|" if mark in body and not re.search(rf"\(|[^{mark} ][ \t]+[^{mark} ]", body))
    if delimiter := next(marks, None) if delimiter is None else delimiter.strip(" ") or None:
        # A dictionary of attributes holds commas of its own.
        cells = (map(str.strip, row.split(delimiter, 1 if multiline else -1)) for row in rows)
        rows, delimiter = ["\0".join(filter(None, row)) for row in cells], "\0"
    parser = networkx.parse_multiline_adjlist if multiline else networkx.parse_adjlist
    graph = parser(iter(rows), comments="\n", create_using=networkx.DiGraph, delimiter=delimiter)
    # NetworkX starts a line with each node, so any other word is part of a name.
    if by_networkx and (words := graph.nodes - {row.split(delimiter)[0] for row in rows}):
        raise ValueError(f"{min(words)!r} seems to be part of a name with blanks in it. Save the graph as GraphML")
    return graph


def _cell(value: object) -> str:
    return "" if value is None else " ".join(str(value + 0 if isinstance(value, bool) else value).split())


def _node_names(graph: Any, kind: str, ids: list[str] | None = None) -> list[str]:
    """A node has an id and often a label. What matches most agents names it, or else the format's custom."""
    keys = ["label", "name", *(sorted({key for _, found in graph.nodes(data=True) for key in found}) if ids else ())]
    choices = [list(graph)] + [[found.get(key) for _, found in graph.nodes(data=True)] for key in keys]
    if kind in ("GML", "GEXF", "Pajek"):
        choices.insert(0, choices[1])
    usable = [
        [unicodedata.normalize("NFC", str(name).strip()) for name in names]
        for names in choices
        if None not in names and "" not in names
    ]
    known = set(ids or ())
    return max(usable, key=lambda names: (len(set(names)) == len(names), len(known.intersection(names))))


class NodeTable(ArrayTable):
    """A row for each node, in the order of the graph's agents, and a column for each attribute."""

    def __init__(self, source: Source, graph: Any, kind: str) -> None:
        names, defaults = _node_names(graph, kind), graph.graph.get("node_default", {})
        nodes = [{"id": node, **defaults, **found} for node, found in graph.nodes(data=True)]
        order = agent_order(names)
        self.ids = [names[k] for k in order]
        self.has_edges = graph.number_of_edges() > 0
        nested = {key for node in nodes for key, value in node.items() if isinstance(value, dict | list)}
        keys = [key for key in dict.fromkeys(key for node in nodes for key in node) if key not in nested]
        super().__init__(source, [np.array([_cell(nodes[k].get(key)) for k in order]) for key in keys], keys)

    def place(self, row: int) -> str:
        return f"node {quote(self.ids[row])}"

    def listing(self) -> str:
        return f"The nodes' attributes are {', '.join(map(self.label, range(self.width)))}."


def network_edges(
    source: Source, data: bytes, kind: str, weight: str | int | bool | None, ids: list[str] | None
) -> Edges:
    graph = parse_network(source, data, kind)
    if graph.number_of_edges() == 0:
        raise source.error("the graph has no edges.")
    names = _node_names(graph, kind, ids)
    position = {node: k for k, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    ends = Ends(np.array([(position[a], position[b]) for a, b, _ in edges], dtype=np.int64), names)

    def place(edge: int) -> str:
        return "edge from {} to {}".format(*(quote(names[end]) for end in ends.codes[edge]))

    weights = _weights(source, [found for _, _, found in edges], graph.graph.get("edge_default", {}), weight, place)
    if kind == "adjacency list":
        # Above the time, NetworkX writes the command that ran it.
        said = direction_in(re.findall(r"#.*", decode(source, data)[0].rpartition("# GMT ")[2]))
        return Edges(ends, weights, place, listed=True, directed=said.directed, doubt=said.doubt)
    return Edges(ends, weights, place, listed=True, directed=graph.is_directed(), format=kind)


def _weights(
    source: Source,
    attributes: list[dict[str, Any]],
    defaults: dict[str, Any],
    weight: str | int | bool | None,
    place: Callable[[int], str],
) -> np.ndarray | None:
    if (key := weight_attribute(source, sorted(set(defaults).union(*attributes)), weight)) is None:
        return None
    cells = [_cell(found.get(key, defaults.get(key, 1))) for found in attributes]
    values = parse(cells, source.decimal or ".")
    for edge in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        raise source.error(f"the weight {quote(cells[edge])} is not a finite number.", place(edge))
    return values
