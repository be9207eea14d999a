"""Pajek's .net files. NetworkX parses one section at a time, since it takes all later ones for part of the first."""

import re
from types import ModuleType
from typing import Any

import numpy as np

_HEADING = re.compile(r"(?m)^[ \t]*\*(\w+)(.*)$")
_BROKEN_WEIGHT = re.compile(r"\S+\s+\S+\s+(?![-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(\s|$))[-+.\d]")


def parse_pajek(networkx: ModuleType, text: str) -> Any:
    """A graph on the nodes "1" to "n". It is directed if it has an arc, and an edge is then two arcs."""
    nodes: dict[str, dict[str, Any]] = {}
    arcs: list[tuple[str, str, dict[str, Any]]] = []
    edges: list[tuple[str, str, dict[str, Any]]] = []
    parts = _HEADING.split(text)
    for heading, size, body in zip(map(str.lower, parts[1::3]), parts[2::3], parts[3::3], strict=True):
        rows = [row for row in map(str.strip, body.split("\n")) if row and row[0] != "%"]
        if heading == "vertices":
            if nodes:
                raise ValueError(
                    "it has a second *Vertices, as a project of several parts does. Save the network alone"
                )
            nodes = _vertices(networkx, int(size.split()[0]), rows)
        elif heading in ("arcs", "edges"):
            if broken := next(filter(_BROKEN_WEIGHT.match, rows), None):
                raise ValueError(f"the weight in {broken!r} is not a plain number")
            section = networkx.parse_pajek(["*vertices 0", "*arcs", *rows])
            (arcs if heading == "arcs" else edges).extend(section.edges(data=True))
        elif heading in ("arcslist", "edgeslist"):
            lists = networkx.parse_adjlist(rows, create_using=networkx.DiGraph)
            (arcs if heading == "arcslist" else edges).extend(lists.edges(data=True))
        elif heading == "matrix":
            matrix = np.loadtxt(rows, ndmin=2)
            if matrix.shape != (len(nodes), len(nodes)):
                raise ValueError(f"its *Matrix has shape {matrix.shape}, for {len(nodes)} vertices")
            entries = [(str(i + 1), str(j + 1), {"weight": matrix[i, j]}) for i, j in np.argwhere(matrix)]
            (edges if np.array_equal(matrix, matrix.T) else arcs).extend(entries)
        elif heading != "network":
            raise ValueError(f"the section *{heading} is not read. Save the network alone")
    graph = networkx.MultiDiGraph() if arcs else networkx.MultiGraph()
    graph.add_nodes_from(nodes.items())
    graph.add_edges_from(arcs + edges + [(b, a, found) for a, b, found in edges if arcs])
    if len(graph) > len(nodes):
        raise ValueError(f"an edge ends at {list(graph)[len(nodes)]!r}, which is not one of its {len(nodes)} vertices")
    return graph


def _vertices(networkx: ModuleType, n: int, rows: list[str]) -> dict[str, dict[str, Any]]:
    """A vertex needs neither a label nor a line of its own."""
    numbers = [row.split()[0] for row in rows] if len(rows) == n else [str(k + 1) for k in range(n)]
    nodes: dict[str, dict[str, Any]] = {number: {} for number in numbers}
    labelled = [row for row in rows if len(row.split()) > 1]
    for label, found in networkx.parse_pajek([f"*vertices {len(labelled)}", *labelled]).nodes(data=True):
        number = found.pop("id")
        nodes[number] = {"label": label, **found}
    return nodes
