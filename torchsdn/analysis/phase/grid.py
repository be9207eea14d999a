"""Sweeping one or two parameters over an ensemble."""

import copy
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch

from torchsdn import _checks, optim
from torchsdn.analysis.family import (
    as_member,
    build_optimizer,
    call,
    check_functions,
    interval,
    seeded,
)
from torchsdn.analysis.phase.result import PhaseDiagram
from torchsdn.analysis.phase.trial import Trial
from torchsdn.run.progress import progress_bar


def phase_diagram(
    family: Callable[..., Any],
    sweep: Mapping[str, Iterable[float]],
    method: Callable[..., Any] = optim.BCD,
    *,
    x0: tuple[float, float] | Callable[..., Any] = (0, 1),
    n: int = 100,
    d: int = 1,
    runs: int = 50,
    steps: int = 1000,
    tol: float | None = None,
    cluster_tol: float | None = None,
    count_unfrozen: bool = False,
    variants: Any = (),
    seed: int = 0,
    progress: bool | None = None,
    limit: bool = False,
) -> PhaseDiagram:
    """Run an ensemble at each point of a grid, and measure how it ends. Every point draws the same random numbers.

    A swept parameter is passed to each of your functions that has an argument of its name. So is ``generator``, a
    seeded ``torch.Generator``.

    Args:
        family: ``family(x0, ...)`` returns the ``Lagrangian`` of an ensemble x0, of shape (runs, n, d), or None to
            leave the point out.
        sweep: The values of one or two parameters. ``"n"`` sweeps the number of agents.
        method: An optimizer's class, or a function from the model to an optimizer.
        x0: The range of uniform starts, or a function from the shape (runs, n, d) to starts that broadcast to it.
        n: The number of agents, with ``d`` coordinates each, in each of ``runs`` runs.
        steps: The most steps to take. A run that has not converged by then, within ``tol``, did not freeze.
        cluster_tol: The widest gap within a cluster, as in ``simulate``. ``None`` is each run's own resolution.
        count_unfrozen: Count the clusters of runs that did not freeze too, at their last step. For noisy models.
        variants: As in ``simulate``, or a function from the model to them.
        seed: Decides the starts and ``generator``.
        progress: Show a progress bar. ``None``: on a terminal or in a notebook, after a second.
        limit: Measure each run's proved limit, from ``find_limit``. A run then freezes at the step of its proof, and
            one without a proof after ``steps`` did not freeze. ``tol`` plays no part.
    """
    axes = checked_axes(sweep)
    runs, d = _checks.integer("runs", runs, least=1), _checks.integer("d", d, least=1)
    sizes = {value: _checks.integer("n", value, least=1) for value in axes.get("n", [n])}
    cluster_tol = None if cluster_tol is None else _checks.number("cluster_tol", cluster_tol, least=0)
    functions = {"family": family, "method": method}
    functions |= {name: value for name, value in (("x0", x0), ("variants", variants)) if callable(value)}
    check_functions(functions, [name for name in axes if name != "n"], ["generator", "n"])

    def trial_at(point: dict[str, Any]) -> Trial | None:
        size, generator = sizes[point.get("n", n)], seeded(seed)
        offered = {**point, "n": size, "generator": generator}
        start = _start(x0, (runs, size, d), offered)
        if (model := call(family, start, offered)) is None:
            return None
        optimizer = build_optimizer(method, family, as_member(model, start), offered)
        changes = call(variants, model, offered) if callable(variants) else copy.deepcopy(variants)
        return Trial(model, optimizer, changes, steps, tol, cluster_tol)

    return measure_grid(trial_at, axes, count_unfrozen, limit, progress)


def checked_axes(sweep: Any) -> dict[str, list[Any]]:
    if not isinstance(sweep, Mapping) or len(sweep) not in (1, 2):
        raise ValueError(
            f"sweep must give the values of one or two parameters, such as {{'eps': [0.1, 0.2]}}, "
            f"got {_checks.brief(sweep)}"
        )
    axes = {}
    for name, values in sweep.items():
        listed = values.tolist() if hasattr(values, "tolist") else values
        listed = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else []
        checked = [_checks.number(f"each value of {name}", value) for value in listed]
        if not checked or len(set(checked)) < len(checked):
            raise ValueError(f"{name} must be swept over a list of different numbers, got {_checks.brief(values)}")
        whole = name == "n" or all(isinstance(value, numbers.Integral) for value in listed)
        axes[name] = [int(value) if whole and value.is_integer() else value for value in checked]
    return axes


def _start(x0: Any, shape: tuple[int, int, int], offered: dict[str, Any]) -> torch.Tensor:
    if not callable(x0):
        low, high = interval("x0", x0)
        draws = torch.rand(shape, generator=offered["generator"], dtype=torch.float64, device="cpu")
        return (low + (high - low) * draws).to(torch.get_default_device())
    start = _checks.floats("the start that x0 returns", call(x0, shape, offered))
    start = start[:, None] if start.ndim == 1 else start
    if not _checks.broadcasts(start.shape, shape):
        raise ValueError(f"x0 returned shape {tuple(start.shape)}, which does not broadcast to (runs, n, d) = {shape}")
    return start.expand(shape).contiguous()


def measure_grid(
    trial_at: Callable[[dict[str, Any]], Trial | None],
    axes: dict[str, list[Any]],
    count_unfrozen: bool,
    limit: bool,
    progress: bool | None,
) -> PhaseDiagram:
    diagram = PhaseDiagram(axes, {}, _checks.flag("count_unfrozen", count_unfrozen), limit=_checks.flag("limit", limit))
    try:
        with progress_bar(math.prod(map(len, axes.values())), "point", progress) as bar:
            for values in itertools.product(*axes.values()):
                if (trial := trial_at(dict(zip(axes, values, strict=True)))) is not None:
                    runs = trial.limits() if limit else trial.last_states()
                    if any(run["status"] == "stopped" for run in runs):
                        # The runs that had ended by then are the quick ones, so the point is no fair sample.
                        raise KeyboardInterrupt
                    diagram.runs[values] = runs
                bar.update()
    except KeyboardInterrupt:
        diagram.status = "stopped"
    return diagram
