"""Running a copy of a model until its limit is proved."""

from collections.abc import Sequence

import torch

from torchsdn import _checks, optim
from torchsdn._modes import outside_inference_mode
from torchsdn.analysis.limit.result import Limit
from torchsdn.analysis.limit.rules import Rules, model_obstacle, step_obstacle
from torchsdn.engines.problem import as_runs
from torchsdn.lagrangian import Lagrangian
from torchsdn.run.arguments import state_group, unwrap
from torchsdn.run.drive import proceed
from torchsdn.run.loop import Run
from torchsdn.run.variants import Variant
from torchsdn.run.variation import Variants

MOST_STEPS = 100_000


@outside_inference_mode
def find_limit(
    model: Lagrangian,
    optimizer: torch.optim.Optimizer | None = None,
    steps: int = MOST_STEPS,
    *,
    variants: Variant | Sequence[Variant] = (),
    cluster_tol: float | None = None,
    progress: bool | None = None,
) -> Limit:
    """Run a copy of the model until its network is proved final, and solve for the state that it converges to.

    The proof allows for every rounding of its own, and is about exact arithmetic from the state that the copy reached.
    It takes ``Distance`` under ``Aligned`` or ``Fixed`` with any bounds, graph and masses, and refuses other models.
    Neither the model nor the optimizer is changed.

    Args:
        model: The Lagrangian.
        optimizer: A ``BCD`` of the model, with lr at most 1 and any self-weights. ``None`` is ``BCD(model)``.
        steps: The most steps to take.
        variants: ``Stubborn``, or a list of them.
        cluster_tol: The widest gap within a cluster. ``None`` is that of a run at rest.
        progress: Show a progress bar. ``None``: on a terminal or in a notebook, once the run has lasted a second.
    """
    # These load SciPy.
    from torchsdn.analysis.limit.endings import endings_of
    from torchsdn.analysis.limit.prover import Prover

    steps = _checks.integer("steps", steps)
    progress = None if progress is None else _checks.flag("progress", progress)
    model, optimizer, _ = unwrap(model, optimizer)
    _refuse(model_obstacle(model))
    optimizer = optim.BCD(model) if optimizer is None else optimizer
    group = state_group(model, optimizer)
    changes = Variants(variants, as_runs(model.x).shape[1])
    _refuse(step_obstacle(model, optimizer, group, changes))

    copy = Lagrangian(
        model.x.detach(), model.measurement, dual=model.dual, graph=model.graph, engine=model.engine, mass=model.mass
    )
    method = optim.BCD(copy, float(group["lr"]), group["m"], group["self_weight"])
    prover = Prover(Rules(copy, group, changes))
    run = Run(copy, method, record=0, variants=changes.each, cluster_tol=cluster_tol)
    # A Result is not made: its series would hold a number for every run at each step of the slowest.
    proceed(run, steps, [prover], progress)
    return Limit(endings_of(run, prover, as_runs(model.x.detach())), model.x.shape)


def _refuse(need: str | None) -> None:
    if need is not None:
        raise ValueError(f"proving a limit needs {need}")
