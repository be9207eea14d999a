"""Graph formats that a library parses: GML and GraphML (NetworkX), and Matrix Market (SciPy)."""

import io
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsdn.readers.decoding import decode
from torchsdn.readers.edge_lists import Edges
from torchsdn.readers.nodes import Ends
from torchsdn.readers.numerals import parse
from torchsdn.readers.source import Source, quote

_SIGNS = {
    "Matrix Market": re.compile(rb"\A\s*%%MatrixMarket", re.IGNORECASE),
    "GraphML": re.compile(rb"<graphml[\s>]"),
    "GML": re.compile(rb"(?m)^\s*graph\s*\["),
}
_SUFFIXES = {".mtx": "Matrix Market", ".graphml": "GraphML", ".gml": "GML"}


def graph_format(source: Source, data: bytes) -> str | None:
    """The format's name, or None for an edge list."""
    start = data[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    shown = next((name for name, sign in _SIGNS.items() if sign.search(start)), None)
    return shown or _SUFFIXES.get(source.path.suffix.lower())


def _parsed(source: Source, kind: str, parser: Callable[[], Any]) -> Any:
    try:
        return parser()
    except Exception as error:  # These parsers raise many kinds of error on a damaged file.
        raise source.error(f"this is not valid {kind}: {error}") from None


def read_matrix(source: Source, data: bytes) -> Any:
    """A square SciPy matrix in coordinate form."""
    mmread, sparse = source.require("scipy.io").mmread, source.require("scipy.sparse")
    text = decode(source, data)[0].strip() + "\n"
    # SciPy reads a number up to its first strange character, which would turn 0,5 into 0.
    body = re.match(r"(?:\s*%.*\n)*", text).end()  # type: ignore[union-attr]
    if strange := re.compile(r"[^\d\s.eE+-]").search(text, body):
        start = text.rfind("\n", 0, strange.start()) + 1
        line = text[start : text.find("\n", start)]
        raise source.error(f"{quote(line)} is not a row of plain, finite numbers.", text.count("\n", 0, start) + 1)
    matrix = _parsed(source, "Matrix Market", lambda: sparse.coo_matrix(mmread(io.BytesIO(text.encode()))))
    if matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind == "c":
        raise source.error(f"a graph's matrix is square and real, and this one is {matrix.shape} of {matrix.dtype}.")
    return matrix.astype(np.float64)


def read_network(
    source: Source, data: bytes, kind: str, weight: str | int | bool | None, ids: list[str] | None
) -> tuple[Edges, bool]:
    """The edges of a GML or GraphML file, and whether it says that they are directed."""
    networkx = source.require("networkx")
    if kind == "GML":
        # NetworkX refuses a repeated edge unless the file announces it.
        text = decode(source, data)[0]
        if not re.search(r"\bmultigraph\s+\d", text):
            text = re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
        graph = _parsed(source, kind, lambda: networkx.parse_gml(text, label=None))
    else:
        graph = _parsed(source, kind, lambda: networkx.read_graphml(io.BytesIO(data)))
    if graph.number_of_edges() == 0:
        raise source.error("the graph has no edges.")
    names = _node_names(graph, kind, ids)
    position = {node: k for k, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    ends = Ends(np.array([(position[a], position[b]) for a, b, _ in edges], dtype=np.int64), names)

    def place(edge: int) -> str:
        return "edge from {} to {}".format(*(quote(names[end]) for end in ends.codes[edge]))

    weights = _weights(source, [found for _, _, found in edges], graph.graph.get("edge_default", {}), weight, place)
    return Edges(ends, weights, place), graph.is_directed()


def _node_names(graph: Any, kind: str, ids: list[str] | None) -> list[str]:
    """A node has an id and often a label. The one that matches more agents wins; else GML's label, GraphML's id."""
    choices = [list(graph)] + [[found.get(key) for _, found in graph.nodes(data=True)] for key in ("label", "name")]
    choices = choices[1:2] + choices if kind == "GML" else choices
    usable = [
        [unicodedata.normalize("NFC", str(name).strip()) for name in names] for names in choices if None not in names
    ]
    known = set(ids or ())
    return max(usable, key=lambda names: (len(set(names)) == len(names), len(known.intersection(names))))


def _weights(
    source: Source,
    attributes: list[dict[str, Any]],
    defaults: dict[str, Any],
    weight: str | int | bool | None,
    place: Callable[[int], str],
) -> np.ndarray | None:
    if weight is False:
        return None
    keys = sorted(set(defaults).union(*attributes))
    wanted = "weight" if weight is None or weight is True else str(weight)
    key = wanted if wanted in keys else next((key for key in keys if key.lower() == wanted.lower()), None)
    if key is None:
        if weight is not None:
            raise source.error(f"no edge has {wanted!r}. Their attributes are: {', '.join(keys) or 'none'}.")
        if "value" in keys:
            source.warn(
                f"the edges have a 'value', which is their weight only with {source.option('weight', 'value')}."
            )
        return None
    cells = [" ".join(str(found.get(key, defaults.get(key, 1))).split()) for found in attributes]
    values = parse(cells, source.decimal or ".")
    for edge in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        raise source.error(f"the weight {quote(cells[edge])} is not a finite number.", place(edge))
    return values
