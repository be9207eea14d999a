"""Which engine serves a problem. The choice rests on shapes and types alone, never on the state's values."""

from torchsdn.engines.compiled import Compiled
from torchsdn.engines.dense import Dense
from torchsdn.engines.edges import Edges
from torchsdn.engines.problem import Engine, Problem
from torchsdn.engines.sorted import Sorted
from torchsdn.engines.tree import Tree

ENGINES: dict[str, type[Engine]] = {engine.name: engine for engine in (Dense, Sorted, Tree, Edges, Compiled)}


def select(name: str, problem: Problem) -> type[Engine]:
    if name == "auto":
        return _fastest(problem)
    if (need := ENGINES[name].refusal(problem)) is not None:
        raise ValueError(f"engine={name!r} needs {need}; use engine='auto'")
    return ENGINES[name]


def _fastest(problem: Problem) -> type[Engine]:
    if problem.links is not None:
        return Edges
    if Sorted.refusal(problem) is None:
        return Sorted
    _, n, d = problem.like.shape
    # A tree prunes little until it has split every coordinate.
    # Off the CPU it costs many small launches, so it must save more.
    least = (128 if problem.like.is_cpu else 2048) << d
    return Tree if n >= least and Tree.refusal(problem) is None else Dense
