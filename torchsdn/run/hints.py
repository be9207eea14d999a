"""What a run's print adds when the model looks like a slip, or when another tool can say more."""

import numpy as np

from torchsdn.engines.problem import Problem, as_runs
from torchsdn.optim.method import Method
from torchsdn.run.loop import Run
from torchsdn.run.stopping import Status

_LIMIT = "sdn.find_limit(model), or torchsdn limit with the same settings, tries to prove where the run ends"
_EQUAL_GRAPH = (
    "it assigned a graph equal to the one before, which changes nothing; if another graph follows later, pass "
    "stop_early=False"
)


def hints_of(run: Run, problem: Problem, table: np.ndarray) -> dict[str, str]:
    """By their labels in the print. ``table`` is the ledger's."""
    hints = {}
    # A stored dual may start at zero, and then its links are still to grow.
    if problem.like.shape[1] > 1 and not table["degrees"][: 1 if run.point.mu is None else None].any():
        if not _signed(run):
            hints["no links"] = _no_links(run)
    elif not table["degrees"][-1].any() and _overshot(run, table):
        hints["no links"] = "the agents have lost every link, and the Lyapunov value rose; the steps may be too long"
    if isinstance(run.optimizer, Method):
        hints |= run.optimizer.hints(run.group, problem)
    if run.callback is not None and run.callback.repeated_graph and (run.members.ends == Status.CONVERGED).any():
        hints["callback"] = _EQUAL_GRAPH
    if (
        (bounds := problem.bounds) is not None
        and bounds.shape[1] > 1
        and _averages(run)
        and bool((bounds != bounds[:, :1]).any())
    ):
        hints["limit"] = _LIMIT
    return hints


def _signed(run: Run) -> bool:
    """Then the degrees can add up to 0 although there are links."""
    graph = run.evaluator.graph
    return graph is not None and graph.weight is not None and bool((graph.weight < 0).any())


def _overshot(run: Run, table: np.ndarray) -> bool:
    """Whether the optimizer alone has left every run higher than it began. Under Conflicting, no links is the goal."""
    alone = run.callback is None and run.variants.obstacle is None and not _signed(run)
    return alone and bool((table["value"][-1] > table["value"][0]).all() and table["rose"].any(0).all())


def _no_links(run: Run) -> str:
    state, model = run.model.x, run.evaluator
    text = f"no agent had any link at the start{' of any run' * (len(as_runs(state)) > 1)}"
    if model.graph is not None and not len(model.graph.i):
        return f"{text}, since the graph has no edges"
    if state.ndim == 2 and (d := state.shape[1]) > 3:
        n = len(state)
        return (
            f"{text}. The shape ({n}, {d}) means {n} agents with {d} coordinates; {n} runs have the shape ({n}, {d}, 1)"
        )
    if model.measurement.ball_radius() is None:
        return f"{text}; check the sign of g and the units of its bound"
    units = "the states" if model.change is None else "the transformed states"
    return f"{text}; check that the bound is in the units of {units}"


def _averages(run: Run) -> bool:
    """Whether each step is the weighted mean that ``find_limit`` reasons about."""
    model = run.evaluator
    plain = model.potential is None and model.change is None and not model.space.confines and model.dual.side < 0
    alone = run.callback is None and run.variants.steady and run.rest.plain
    mean = isinstance(run.optimizer, Method) and run.optimizer.is_weighted_mean(run.group)
    return plain and alone and not _signed(run) and mean and float(run.group["lr"]) <= 1
