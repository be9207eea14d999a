"""``simulate``: a model and an optimizer in, a Result out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from torchsdn import _checks
from torchsdn._modes import outside_compiler, outside_inference_mode, without_autocast
from torchsdn.engines.pace import pace_shown
from torchsdn.lagrangian import Lagrangian
from torchsdn.result import Result
from torchsdn.run.drive import drive
from torchsdn.run.loop import Run
from torchsdn.run.variants import Variant


@outside_compiler
@outside_inference_mode
@without_autocast
def simulate(
    model: Lagrangian,
    optimizer: torch.optim.Optimizer,
    steps: int = 1000,
    *,
    tol: float | None = None,
    scheduler: Any = None,
    closure: Callable[[], Any] | None = None,
    callback: Callable[[int, Lagrangian], Any] | None = None,
    record: int = 1,
    reference: Any = None,
    writer: Any = None,
    progress: bool | None = None,
    variants: Variant | Sequence[Variant] = (),
    record_bytes: float | None = None,
    cluster_tol: float | None = None,
    stop_early: bool = True,
    watch: Mapping[str, Callable[[torch.Tensor], Any]] | None = None,
) -> Result:
    """Step ``optimizer`` until the model settles, and check each step against its theorem. Moves ``model.x``.

    Args:
        model: The Lagrangian.
        optimizer: Any torch optimizer that holds ``model.x``.
        steps: The most steps to take.
        tol: The run has converged when a step moves nothing by more than this; ``None``: by more than rounding.
            That step is undone and not counted.
        scheduler: A torch scheduler, stepped after each step.
        closure: A torch closure to step with, in place of ``model().backward()``. No theorem then applies.
        callback: ``callback(step, model)``, called after each step, even one that moved nothing. Returning
            ``True`` stops the run. If it changes the model, a run that had converged or cycled goes on.
        record: Keep every k-th state. The first and last are always kept, and ``0`` keeps only those.
        reference: A minimiser, or a saddle point ``(x, mu)``: for ``result.distance`` and the certificates of
            ``Subgradient`` and ``SaddleFlow``.
        writer: A TensorBoard ``SummaryWriter``.
        progress: Show a progress bar. ``None``: on a terminal or in a notebook, once the run has lasted a second.
        variants: ``Noise``, ``Drift``, ``Stubborn`` or ``Asynchronous``, or a list of them.
        record_bytes: Past this size the recorded states are thinned, with a warning. ``None``: 2 GiB, or a quarter of
            the memory if that is less.
        cluster_tol: The widest gap within a cluster, in the model's own units. ``None`` takes it from the run.
        stop_early: ``False`` takes and counts all the steps unless the run diverges or is stopped: for a model that
            chance or a schedule may wake again.
        watch: Functions by name. Each gets the state in shape (runs, n, d) and gives a number for each run, which
            ``result.watched[name]`` holds for the start and every step.
    """
    steps = _checks.integer("steps", steps)
    if writer is not None and not hasattr(writer, "add_scalar"):
        raise ValueError(f"writer must be a TensorBoard SummaryWriter or None, got {_checks.brief(writer)}")
    progress = None if progress is None else _checks.flag("progress", progress)
    with pace_shown(progress):
        run = Run(
            model,
            optimizer,
            tol=tol,
            scheduler=scheduler,
            closure=closure,
            callback=callback,
            record=record,
            record_bytes=record_bytes,
            reference=reference,
            variants=variants,
            cluster_tol=cluster_tol,
            stop_early=stop_early,
            watch=watch,
        )
    if writer is None:
        return Result.of(drive(run, steps, progress=progress))
    from torchsdn.report.dashboard import Dashboard

    return Result.of(drive(run, steps, [Dashboard(writer)], progress))
