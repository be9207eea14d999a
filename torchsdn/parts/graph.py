"""A fixed graph: who may listen to whom, and with what weight."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import plainly
from torchsdn.parts.links import Links
from torchsdn.readers.graphs import read_graph
from torchsdn.readers.labels import row_labels


class _NotGiven(int):
    """A default of False that can be told from a False that was passed."""

    def __repr__(self) -> str:
        return "False"


_NOT_GIVEN: Any = _NotGiven()


class Graph:
    """The fixed pairs that can link at all, and their weights.

    Agent ``i[k]`` listens to agent ``j[k]``, and ``j[k]`` to ``i[k]`` too unless the graph is directed.

    A repeated edge counts once and self-loops are left out. What remains is in ``i``, ``j`` and ``weight``, in the
    order given, which is also the order of a stored dual's ``mu``. With ``n=None`` the graph takes the model's size.
    To change a graph, make a new one.
    """

    def __init__(self, i: Any, j: Any, weight: Any = None, *, n: int | None = None, directed: bool = False) -> None:
        self.n = None if n is None else _checks.integer("n", n, least=1)
        self.directed = _checks.flag("directed", directed)
        #: Each agent's weight on itself, for a graph made from a matrix.
        self.self_weight: Tensor | None = None
        #: The agents' names, where the graph's source has any.
        self.nodes: list[Any] | None = None
        if isinstance(weight, Tensor) and weight.requires_grad:
            raise ValueError(
                "a graph's weight cannot be learnt; pass weight.detach(), or put the weights in a Measurement"
            )
        given = [_checks.constant(name, value) for name, value in (("i", i), ("j", j), ("a graph's weight", weight))]
        with plainly():
            self._keep_edges(*given)

    def _keep_edges(self, i: Any, j: Any, weight: Any) -> None:
        heads, tails = _agents("i", i), _agents("j", j)
        if len(heads) != len(tails):
            raise ValueError(f"i and j must have the same length, got {len(heads)} and {len(tails)}")
        self._least_n = int(max(heads.max(initial=-1), tails.max(initial=-1))) + 1
        self._check_size(self.n or self._least_n)
        weights = None if weight is None else _weights(weight, len(heads))
        kept = _distinct_edges(heads, tails, weights, self._least_n, self.directed)
        self.i, self.j = torch.from_numpy(heads[kept]), torch.from_numpy(tails[kept])
        self.weight = None if weights is None else torch.from_numpy(weights[kept])
        self._cached: dict[tuple[int, torch.device], Links] = {}

    @staticmethod
    def from_matrix(W: Any, diagonal: bool = True) -> "Graph":
        """Agent i listens to j with weight ``W[i, j]``. ``W`` is dense, torch sparse or SciPy sparse.

        The diagonal becomes the agents' self-weights. Pass ``diagonal=False`` for an adjacency matrix.
        """
        _checks.constant("W", W)
        with plainly():
            return Graph._of_matrix(W, diagonal)

    @staticmethod
    def _of_matrix(W: Any, diagonal: bool) -> "Graph":
        if hasattr(W, "tocoo"):
            entries = W.tocoo(copy=True)
            entries.sum_duplicates()
            shape, i, j, values = entries.shape, entries.row, entries.col, entries.data
        else:
            is_sparse = isinstance(W, Tensor) and W.layout != torch.strided
            matrix = W if is_sparse else _checks.floats("W", W)
            shape = tuple(matrix.shape)
            if len(shape) == 2:
                matrix = matrix.detach().cpu().to_sparse_coo().coalesce()
                (i, j), values = matrix.indices().numpy(), matrix.values().double().numpy()
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"W must be a square matrix, got shape {shape}")
        i, j, values = i[values != 0], j[values != 0], values[values != 0]
        graph = Graph(i, j, values, n=shape[0], directed=True)
        if graph.links_for(shape[0], graph.i.device).symmetric:
            graph = Graph(i[i < j], j[i < j], values[i < j], n=shape[0])
        if _checks.flag("diagonal", diagonal):
            own = np.zeros(shape[0])
            own[i[i == j]] = values[i == j]
            graph.self_weight = torch.from_numpy(own)
        if (rows := row_labels(W)) is not None and set(rows) == set(W.columns):
            if rows != list(W.columns):
                raise ValueError("W's columns are in another order than its rows; pass W[W.index]")
            graph.nodes = rows
        return graph

    @staticmethod
    def from_networkx(G: Any, weight: str | None = "weight") -> "Graph":
        """Agents in ``G``'s node order. In a directed graph, the edge (u, v) means that u listens to v."""
        if not hasattr(G, "is_directed"):
            raise ValueError(f"G must be a NetworkX graph, got {_checks.brief(G)}")
        index = {node: position for position, node in enumerate(G)}
        edges = [(index[u], index[v], data.get(weight, 1.0)) for u, v, data in G.edges(data=True)]
        i, j, weights = ([edge[part] for edge in edges] for part in range(3))
        unweighted = all(value == 1 for value in weights)
        graph = Graph(i, j, None if unweighted else weights, n=len(index), directed=G.is_directed())
        graph.nodes = list(index)
        return graph

    @staticmethod
    def read(path: str | os.PathLike[str], *, directed: bool = _NOT_GIVEN, **options: Any) -> "Graph":
        """Read an edge list or an adjacency matrix, or a GML, GraphML, GEXF, Pajek or Matrix Market file.

        Nothing is guessed in silence: a warning or a ValueError names the option that settles a doubt.

        Args:
            path: The file. Its format is told by its content.
            directed: For an edge list: in the row ``a b``, only a listens to b. If it is not given, a list that says
                that it is directed is read so. The other formats state their own direction.
            **options: ``read_states``' options for a table, and these.

                - ``ids``: the agents' ids in order, which the nodes are matched to.
                - ``n``: the number of agents.
                - ``numbering``: nodes are row numbers ``"from_0"`` or ``"from_1"``, or ``"names"``.
                - ``columns``: the two columns that hold an edge's ends.
                - ``weight``: the column or attribute of the weights, or False for none.
                - ``symmetrize``: make every edge undirected, whatever the format.
                - ``matrix``: whether a table is an adjacency matrix.
                - ``diagonal``: keep a matrix's diagonal as the agents' self-weights.
                - ``drop_unknown``: drop the edges of nodes that are not agents, with a warning that counts them.
        """
        file = read_graph(path, directed=None if directed is _NOT_GIVEN else directed, **options)
        try:
            graph = Graph(file.i, file.j, file.weight, n=file.n, directed=file.directed)
        except ValueError as error:
            raise file.blame(str(error)) from None
        graph.nodes = file.nodes
        graph.self_weight = None if file.self_weight is None else torch.from_numpy(file.self_weight)
        return graph

    @property
    def least_n(self) -> int:
        """The fewest agents that the edges need."""
        return self._least_n

    def __repr__(self) -> str:
        return f"Graph({len(self.i)} edges, n={self.n}, directed={self.directed}, weighted={self.weight is not None})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": {}}

    def _check_size(self, n: int) -> None:
        if self.n not in (None, n):
            raise ValueError(f"the graph has {self.n} agents, but the state has {n}")
        if self._least_n > n:
            raise ValueError(f"the graph has an edge at agent {self._least_n - 1}, but the agents are 0 to {n - 1}")

    def links_for(self, n: int, device: torch.device) -> Links:
        if (links := self._cached.get((n, device))) is None:
            self._check_size(n)
            links = Links(self.i, self.j, self.weight, self.directed, n, device)
            self._cached = {(n, device): links}
        return links


def _agents(name: str, indices: Any) -> np.ndarray:
    array = np.asarray(indices.detach().cpu() if isinstance(indices, Tensor) else indices)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a list of agent numbers, got {_checks.brief(indices)}")
    wrong = ~((array >= 0) & (array < 2**31))
    if array.dtype.kind == "f":
        wrong |= array != np.floor(array)
    if wrong.any():
        at = wrong.argmax()
        raise ValueError(f"{name}[{at}] is {array[at]}, but must be an agent's number: a whole number from 0 to n - 1")
    return array.astype(np.int64)


def _weights(weight: Any, edges: int) -> np.ndarray:
    weights = _checks.floats("weight", weight)
    if weights.shape not in ((), (edges,)):
        raise ValueError(
            f"weight has shape {tuple(weights.shape)}, but {edges} edges need a number or shape ({edges},)"
        )
    return weights.cpu().double().expand(edges).numpy()


def _distinct_edges(i: np.ndarray, j: np.ndarray, weights: np.ndarray | None, n: int, directed: bool) -> np.ndarray:
    """A mask of each edge's first mention, without self-loops."""
    keys = i * n + j if directed else np.minimum(i, j) * n + np.maximum(i, j)
    order = torch.from_numpy(keys).argsort(stable=True).numpy()
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    earlier, later = order[repeats], order[repeats + 1]
    if weights is not None and (clash := (weights[earlier] != weights[later]) & (i[later] != j[later])).any():
        first, second = earlier[clash][0], later[clash][0]
        raise ValueError(
            f"the edge ({i[first]}, {j[first]}) has two weights, {weights[first]} and {weights[second]}; give it one"
            + ("" if directed else ", or pass directed=True if each direction has its own")
        )
    kept = i != j
    kept[later] = False
    return kept
