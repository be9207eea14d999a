"""Which engine serves a problem. The choice rests on shapes and types alone, never on the state's values."""

from torchsdn.engines.compiled import Compiled
from torchsdn.engines.dense import Dense
from torchsdn.engines.edges import Edges
from torchsdn.engines.engine import Engine
from torchsdn.engines.formula import warn_if_slow
from torchsdn.engines.problem import Problem
from torchsdn.engines.sorted import Sorted
from torchsdn.engines.split import Ranks, Split
from torchsdn.engines.tree import Tree, worth_a_tree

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
        self._warned: set[str] = set()

    def serving(self, problem: Problem, shared: bool) -> Engine:
        kind = select(self.requested, problem)
        engine = self._kept
        if engine is None or type(engine) is not kind:
            engine = self._kept = kind()
        if kind is not Compiled and not engine.has_kernels(problem):
            warn_if_slow(problem, self._warned)
        splits = shared and (kind.shares_agents or problem.like.shape[0] > 1)
        return Split(engine, self.ranks) if self.ranks and splits else engine

    def release(self) -> None:
        """An engine's buffers can be ten times the size of the state."""
        self._kept = None


def _fastest(problem: Problem) -> type[Engine]:
    if problem.links is not None:
        return Edges
    if Sorted.refusal(problem) is None:
        return Sorted
    return Tree if worth_a_tree(problem) else Dense
