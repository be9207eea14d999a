"""Which engine serves a problem. The choice rests on shapes and types alone, never on the state's values."""

from torchsdn.engines.compiled import Compiled
from torchsdn.engines.dense import Dense
from torchsdn.engines.edges import Edges
from torchsdn.engines.problem import Engine, Problem
from torchsdn.engines.sorted import Sorted
from torchsdn.engines.split import Ranks, Split
from torchsdn.engines.tree import Tree

ENGINES: dict[str, type[Engine]] = {engine.name: engine for engine in (Dense, Sorted, Tree, Edges, Compiled)}


def select(name: str, problem: Problem) -> type[Engine]:
    if name == "auto":
        return _fastest(problem)
    if (need := ENGINES[name].refusal(problem)) is not None:
        raise ValueError(f"engine={name!r} needs {need}; use engine='auto'")
    return ENGINES[name]


class Engines:
    """A model's choice of engine, and the instance that keeps its buffers."""

    def __init__(self, requested: str, ranks: Ranks | None) -> None:
        self.requested, self.ranks = requested, ranks
        self._kept: Engine | None = None

    def serving(self, problem: Problem, shared: bool) -> Engine:
        kind = select(self.requested, problem)
        engine = self._kept = self._kept if type(self._kept) is kind and self._kept else kind()
        splits = kind.shares_agents or len(problem.like) > 1
        return Split(engine, self.ranks) if self.ranks and shared and splits else engine

    def release(self) -> None:
        """An engine's buffers can be ten times the size of the state."""
        self._kept = None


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
