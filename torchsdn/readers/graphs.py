"""A graph's arrays from a file."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from torchsdn.readers.arrays import from_archive, is_sparse
from torchsdn.readers.decoding import load
from torchsdn.readers.edge_lists import read_edge_table
from torchsdn.readers.edges import Edges, Ends
from torchsdn.readers.matrices import sparse_edges
from torchsdn.readers.matrix_market import read_matrix_market
from torchsdn.readers.networks import network_edges
from torchsdn.readers.nodes import Match, agents_by_id, clean_ids, known_edges
from torchsdn.readers.numbering import NUMBERINGS, agents_by_number
from torchsdn.readers.signatures import ARCHIVES, NETWORKS, format_of
from torchsdn.readers.source import Source, count, quote
from torchsdn.readers.tables import Column


class GraphFile(NamedTuple):
    """``blame`` turns a fault found in the arrays into the file's."""

    i: np.ndarray
    j: np.ndarray
    weight: np.ndarray | None
    n: int | None
    directed: bool
    self_weight: np.ndarray | None
    nodes: list[str] | None
    blame: Callable[[str], ValueError]


def read_graph(
    path: str | os.PathLike[str],
    *,
    directed: bool | None = None,
    symmetrize: bool | None = None,
    ids: Sequence[object] | None = None,
    n: int | None = None,
    numbering: str | None = None,
    columns: Iterable[Column] | None = None,
    weight: Column | bool | None = None,
    matrix: bool | None = None,
    diagonal: bool | None = None,
    drop_unknown: bool = False,
    drop_missing: bool = False,
    option_prefix: str = "",
    ids_option: str = "ids",
    **options: Any,
) -> GraphFile:
    """The options are those of ``Graph.read``. ``option_prefix`` and ``ids_option`` spell them in messages."""
    source = Source(path, prefix=option_prefix, **options)
    for name, value in (("directed", directed), ("symmetrize", symmetrize), ("matrix", matrix)):
        if not isinstance(value, bool | None):
            raise source.refuse(name, value, "true or false")
    if directed and symmetrize:
        raise ValueError(f"{source.options(directed=True, symmetrize=True)} contradict each other; give one of them.")
    if numbering is not None and numbering not in NUMBERINGS:
        raise source.refuse("numbering", numbering, "from_0, from_1 or names")
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 1):
        raise ValueError(f"n must be a positive integer, not {n!r}.")
    names = None if ids is None else clean_ids(source, ids, n)

    data = load(source)
    kind = format_of(source, data)
    if kind in NETWORKS:
        edges = network_edges(source, data, kind, weight, names)
    elif kind == "Matrix Market":
        edges = sparse_edges(source, read_matrix_market(source, data), weight is not False)
    elif kind in ARCHIVES and is_sparse(array := from_archive(source, data, kind)):
        edges = sparse_edges(source, array, weight is not False)
    else:
        edges = read_edge_table(source, data, columns, weight, names, drop_missing, matrix)
    one_way = _direction(source, edges, directed, bool(symmetrize))
    if one_way and directed is None and edges.both_ways is not None:
        edges = _with_returns(edges, np.flatnonzero(edges.both_ways))

    match = _match(source, edges, names, n if names is None else len(names), numbering, ids_option)
    agents, rows = match.agents, np.flatnonzero(known_edges(source, edges, match, drop_unknown))
    is_loop = agents[rows, 0] == agents[rows, 1]
    self_weight = _self_weight(source, edges, match, rows[is_loop], diagonal)
    rows = rows[~is_loop]

    def blame(fault: str) -> ValueError:
        _refuse_two_weights(source, edges, agents, rows, one_way, chosen=bool(symmetrize) or directed is False)
        return source.error(fault)

    weights = None if edges.weight is None else edges.weight[rows]
    return GraphFile(agents[rows, 0], agents[rows, 1], weights, match.n, one_way, self_weight, match.nodes, blame)


def _direction(source: Source, edges: Edges, directed: bool | None, symmetrize: bool) -> bool:
    if symmetrize:
        return False
    if directed is not None and edges.format is None:
        return directed
    if edges.doubt:
        source.warn(
            f"{edges.doubt}. The graph was read as {'directed' if edges.directed else 'undirected'}. "
            f"Settle it with {source.option('directed', True)} or {source.option('directed', False)}."
        )
    if directed is False and edges.directed:
        source.warn(
            f"{edges.format} states its own direction, so this graph is directed despite "
            f"{source.option('directed', False)}. {source.option('symmetrize', True)} makes it undirected."
        )
    return bool(edges.directed)


def _with_returns(edges: Edges, returning: np.ndarray) -> Edges:
    """In a directed graph, an undirected edge is two."""
    rows = np.concatenate([np.arange(len(edges.ends.codes)), returning])
    ends = Ends(np.concatenate([edges.ends.codes, edges.ends.codes[returning, ::-1]]), edges.ends.labels)
    weight = None if edges.weight is None else edges.weight[rows]
    return replace(edges, ends=ends, weight=weight, place=lambda edge: edges.place(int(rows[edge])))


def _match(
    source: Source, edges: Edges, ids: list[str] | None, n: int | None, numbering: str | None, ids_option: str
) -> Match:
    if edges.matrix and edges.ends.labels is None:
        if n not in (None, edges.size):
            raise source.error(f"the matrix has {edges.size} rows, one for each agent, but there are {n} agents.")
        return Match(edges.ends.codes, edges.size, ids, "")
    if ids is not None and numbering in (None, "names"):
        return agents_by_id(source, edges.ends, ids)
    match = agents_by_number(source, edges, n, numbering, ids_option)
    return match._replace(nodes=ids or match.nodes)


def _self_weight(
    source: Source, edges: Edges, match: Match, loops: np.ndarray, diagonal: bool | None
) -> np.ndarray | None:
    if edges.matrix and diagonal and edges.weight is not None:
        own = np.zeros(match.n or 0)
        own[match.agents[loops, 0]] = edges.weight[loops]
        return own
    if len(loops) and not edges.matrix:
        source.warn(f"left out {count(len(loops), 'edge')} from a node to itself.", edges.place(int(loops[0])))
    elif len(loops) and diagonal is None:
        source.warn(f"left out the matrix's diagonal. {source.option('diagonal', True)} keeps it as self-weights.")
    return None


def _refuse_two_weights(
    source: Source, edges: Edges, agents: np.ndarray, rows: np.ndarray, directed: bool, chosen: bool
) -> None:
    """Finds the lines of an edge that has two weights, if there is one. `chosen`: the user asked for no direction."""
    if edges.weight is None or (clash := _clash(edges.weight, agents, rows, directed)) is None:
        return
    first, second = clash
    a, b = (quote(edges.ends.label(end)) for end in edges.ends.codes[second].tolist())
    remedy = "Keep one"
    if not (directed or chosen or edges.format or _clash(edges.weight, agents, rows, True)):
        remedy = f"Give {source.option('directed', True)}"
    raise source.error(
        f"the edge between {a} and {b} has the weight {edges.weight[second]}, but {edges.weight[first]} at "
        f"{edges.place(first)}. {remedy}, or ignore the weights with {source.option('weight', False)}.",
        edges.place(second),
    ) from None


def _clash(weight: np.ndarray, agents: np.ndarray, rows: np.ndarray, directed: bool) -> list[int] | None:
    pairs = agents[rows] if directed else np.sort(agents[rows], axis=1)
    order = np.lexsort(pairs.T)
    pairs, rows = pairs[order], rows[order]
    clashes = np.flatnonzero((pairs[1:] == pairs[:-1]).all(axis=1) & (np.diff(weight[rows]) != 0))
    return rows[clashes[0] : clashes[0] + 2].tolist() if len(clashes) else None
