"""The targets of the group ``graph``. Each generator takes time in proportion to its edges."""

import math
import warnings
from typing import Any

import numpy as np

from torchsdn import _checks
from torchsdn.cli.scene import Scene
from torchsdn.cli.starts import check_columns, check_reader_options
from torchsdn.parts.graph import Graph

_BYTES_FOR_AN_EDGE = 150


def complete(scene: Scene) -> None:
    if scene.network_path is not None:
        warnings.warn(
            f"{scene.network_path} also holds edges, but in this run any agent may hear any other. "
            "graph=file uses the edges.",
            stacklevel=1,
        )


def file(scene: Scene, path: Any = None, **options: Any) -> Graph:
    own = ["directed", "symmetrize", "numbering", "columns", "weight", "matrix", "diagonal"]
    check_reader_options("graph", options, [*own, "drop_unknown", "drop_missing"])
    check_columns("graph.columns", options.get("columns"), several=True)
    if path is None and (path := scene.network_path) is None:
        raise ValueError("graph=file needs graph.path=FILE, unless init.path names a graph whose nodes hold the states")
    graph = Graph.read(path, ids=scene.ids, n=scene.n, option_prefix="graph.", ids_option=scene.ids_option, **options)
    if scene.ids is None and graph.nodes is not None:
        scene.ids = [str(node) for node in graph.nodes]
    return graph


def erdos_renyi(scene: Scene, degree: float, p: float | None) -> Graph:
    n, random = scene.n, scene.random("graph")
    degree = _checks.number("graph.degree", degree, least=0)
    p = min(1.0, degree / max(n - 1, 1)) if p is None else _probability(p)
    pairs = n * (n - 1) // 2
    _require_room(p * pairs)
    # Pair k is (i, j) with k = i(i - 1)/2 + j and j < i. The square root may round across a whole number.
    k = random.choice(pairs, random.binomial(pairs, p), replace=False, shuffle=False)
    i = ((1 + np.sqrt(1 + 8.0 * k)) // 2).astype(np.int64)
    i -= i * (i - 1) // 2 > k
    i += i * (i + 1) // 2 <= k
    return Graph(i, k - i * (i - 1) // 2, n=n)


def barabasi_albert(scene: Scene, m: int) -> Graph:
    n, m = scene.n, _fewer_than_agents("graph.m", m, 1, scene.n)
    _require_room(m * (n - m))
    # Agent m joins all of 0 to m - 1. Each later edge goes to a random end of an older agent's edge.
    new = np.repeat(np.arange(m, n), m)
    edge, far_end = np.divmod(scene.random("graph").integers(np.maximum(2 * m * (new - m), 1)), 2)
    old = np.where(far_end, -1, new[edge])
    old[:m] = np.arange(m)
    waiting = np.flatnonzero(old < 0)
    while len(waiting):
        old[waiting] = old[edge[waiting]]
        waiting = waiting[old[waiting] < 0]
    return Graph(new, old, n=n)


def watts_strogatz(scene: Scene, k: int, p: float) -> Graph:
    n, k, random = scene.n, _fewer_than_agents("graph.k", k, 2, scene.n), scene.random("graph")
    if k % 2:
        raise ValueError(f"graph.k must be even, since half of the neighbours are on each side, got {k}")
    _require_room(n * k / 2)
    i, offset = np.repeat(np.arange(n), k // 2), np.tile(np.arange(1, k // 2 + 1), n)
    moved = random.random(len(i)) < _probability(p)
    offset[moved] = random.integers(1, n, moved.sum())
    return Graph(i, (i + offset) % n, n=n)


def lattice(scene: Scene, width: int | None, periodic: bool) -> Graph:
    n = scene.n
    width = math.isqrt(n - 1) + 1 if width is None else min(n, _checks.integer("graph.width", width, least=1))
    if _checks.flag("graph.periodic", periodic) and n % width:
        raise ValueError(f"a periodic lattice needs full rows, but n={n} is no multiple of graph.width={width}")
    _require_room(2 * n)
    agents = np.arange(n)
    right, below = agents - agents % width + (agents + 1) % width, (agents + width) % n
    i, j = np.tile(agents, 2), np.concatenate([right, below])
    kept = (j < n) & ((j > i) | periodic)
    return Graph(i[kept], j[kept], n=n)


def _probability(p: Any) -> float:
    if not 0 <= _checks.number("graph.p", p) <= 1:
        raise ValueError(f"graph.p must be between 0 and 1, got {p}")
    return float(p)


def _fewer_than_agents(key: str, value: Any, least: int, n: int) -> int:
    if _checks.integer(key, value, least=least) >= n:
        raise ValueError(f"{key} must be less than n={n}, got {value}")
    return int(value)


def _require_room(edges: float) -> None:
    _checks.require_memory(_BYTES_FOR_AN_EDGE * edges, f"a graph with {edges:,.0f} edges", "use a sparser one")
