"""A graph's arrays from a file."""

import os
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from torchsdn.readers.decoding import load
from torchsdn.readers.edge_lists import Edges, read_edge_list
from torchsdn.readers.graph_formats import graph_format, read_matrix, read_network
from torchsdn.readers.nodes import agents_by_id, agents_by_row, clean_ids, known_edges, whole_number
from torchsdn.readers.source import Source, count, quote
from torchsdn.readers.tables import Column


class GraphFile(NamedTuple):
    """``arrays`` is (i, j, weight), or one sparse matrix. ``blame`` turns a fault found in them into the file's."""

    arrays: tuple[Any, ...]
    options: dict[str, Any]
    blame: Callable[[str], ValueError]
    nodes: list[str] | None = None


def read_graph(
    path: str | os.PathLike[str],
    *,
    directed: bool = False,
    ids: Sequence[object] | None = None,
    n: int | None = None,
    columns: Iterable[Column] | None = None,
    weight: Column | bool | None = None,
    diagonal: bool | None = None,
    drop_unknown: bool = False,
    drop_missing: bool = False,
    option_prefix: str = "",
    **options: Any,
) -> GraphFile:
    """Read an edge list (text, xlsx or npy), GML, GraphML or Matrix Market. `options` are those of `read_states`.

    Args:
        directed: In the row `a b`, only a listens to b. The other formats state their own direction.
        ids: The agents' ids, in order. Without them, nodes are row numbers from 0, or else names, which become
            the agents in their order of appearance and are kept in `graph.nodes`.
        n: The number of agents.
        columns: The two columns that hold an edge's ends.
        weight: The column or attribute of the weights. False for none.
        diagonal: Keep a matrix's diagonal as the agents' self-weights.
        drop_unknown: Drop the edges of nodes that are not agents, with a warning that counts them.
        drop_missing: Drop the rows that lack an end or a weight, likewise.
    """
    source = Source(path, prefix=option_prefix, **options)
    if not isinstance(directed, bool):
        raise source.refuse("directed", directed, "true or false")
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 1):
        raise ValueError(f"n must be a positive integer, not {n!r}.")
    names = None if ids is None else clean_ids(source, ids, n)
    n = n if names is None else len(names)
    data = load(source)
    kind = graph_format(source, data)
    if kind == "Matrix Market":
        return _from_matrix(source, read_matrix(source, data), n, diagonal, weight is not False)
    if kind is None:
        edges = read_edge_list(source, data, columns, weight, names, drop_missing)
    else:
        edges, directed = read_network(source, data, kind, weight, names)

    nodes = None
    if names is not None:
        agents = agents_by_id(edges.ends, names)
        rule = f"Nodes must match the agents' ids, such as {', '.join(map(quote, names[:2]))}."
    else:
        agents, nodes = agents_by_row(source, edges.ends, n)
        rule = f"Without {'init.id' if option_prefix else 'ids'}, nodes are row numbers from 0"
        rule += "." if n is None else f" to {n - 1}."
        if edges.ends.labels is None and (edges.ends.codes.min(), edges.ends.codes.max()) == (1, n):
            rule += f" This file seems to count from 1: give the agents the ids 1 to {n}."
    keep = known_edges(source, edges.ends, agents, rule, drop_unknown, edges.place)
    if nodes is not None:
        n = len(nodes)
    elif kind and n is None:
        # These formats also list the nodes that have no edge.
        n = 1 + max(whole_number(label) or 0 for label in edges.ends.labels or ())
    rows = np.flatnonzero(keep)
    i, j = agents[rows, 0], agents[rows, 1]
    if len(loops := rows[i == j]):
        source.warn(f"left out {count(len(loops), 'edge')} from a node to itself.", edges.place(int(loops[0])))

    def blame(fault: str) -> ValueError:
        _refuse_two_weights(source, edges, agents, rows[i != j], directed)
        return source.error(fault)

    weights = None if edges.weight is None else edges.weight[rows]
    return GraphFile((i, j, weights), {"n": n, "directed": directed}, blame, nodes)


def _refuse_two_weights(source: Source, edges: Edges, agents: np.ndarray, rows: np.ndarray, directed: bool) -> None:
    """Finds the lines of an edge that has two weights, if there is one."""
    if edges.weight is None:
        return
    pairs = agents[rows] if directed else np.sort(agents[rows], axis=1)
    order = np.lexsort(pairs.T)
    pairs, rows = pairs[order], rows[order]
    clashes = np.flatnonzero((pairs[1:] == pairs[:-1]).all(axis=1) & (np.diff(edges.weight[rows]) != 0))
    if len(clashes):
        first, second = rows[clashes[0] : clashes[0] + 2].tolist()
        a, b = (quote(edges.ends.label(end)) for end in edges.ends.codes[second].tolist())
        remedy = "Keep one" if agents[first, 0] == agents[second, 0] else f"Give {source.option('directed', True)}"
        raise source.error(
            f"the edge between {a} and {b} has the weight {edges.weight[second]}, but {edges.weight[first]} at "
            f"{edges.place(first)}. {remedy}, or ignore the weights with {source.option('weight', False)}.",
            edges.place(second),
        ) from None


def _from_matrix(source: Source, matrix: Any, n: int | None, diagonal: bool | None, weighted: bool) -> GraphFile:
    if n is not None and n != matrix.shape[0]:
        raise source.error(f"the matrix has {matrix.shape[0]} rows, one for each agent, but there are {n} agents.")
    if diagonal is None and matrix.diagonal().any():
        source.warn(f"left out the matrix's diagonal. {source.option('diagonal', True)} keeps it as self-weights.")
    matrix = matrix if weighted else (matrix != 0).astype(np.float64)
    return GraphFile((matrix,), {"diagonal": bool(diagonal)}, source.error)
