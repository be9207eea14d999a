"""Which engine serves a problem."""

from torchsdn.engines.dense import Dense
from torchsdn.engines.problem import Engine, Problem
from torchsdn.engines.sorted import Sorted

ENGINES: dict[str, type[Engine]] = {engine.name: engine for engine in (Dense, Sorted)}


def select(name: str, problem: Problem) -> type[Engine]:
    if name == "auto":
        return Sorted if Sorted.refusal(problem) is None else Dense
    if (need := ENGINES[name].refusal(problem)) is not None:
        raise ValueError(f"engine={name!r} needs {need}; use engine='auto'")
    return ENGINES[name]
