"""Driving a run to its end."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchsdn import _checks
from torchsdn._modes import outside_inference_mode
from torchsdn.lagrangian import Lagrangian
from torchsdn.run.loop import Run
from torchsdn.run.outcome import result_of
from torchsdn.run.result import Result
from torchsdn.run.variants import Variant


@outside_inference_mode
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
        callback: ``callback(step, model)``, called after each step, the quiet one too. Returning ``True`` stops the
            run. If it changes the model, the run goes on through a quiet step or a repeated state.
        record: Keep every k-th state. The first and last are always kept, and ``0`` keeps only those.
        reference: A minimiser, or a saddle point ``(x, mu)``: for ``result.distance`` and the certificates of
            ``Subgradient`` and ``SaddleFlow``.
        writer: A TensorBoard ``SummaryWriter``.
        progress: Show a progress bar. ``None``: on a terminal or in a notebook, once the run has lasted a second.
        variants: ``Noise``, ``Stubborn`` or ``Asynchronous``, or a list of them.
        record_bytes: Past this size the recorded states are thinned, with a warning. ``None``: 2 GiB, or a quarter of
            the memory if that is less.
    """
    steps = _checks.integer("steps", steps)
    if writer is not None and not hasattr(writer, "add_scalar"):
        raise ValueError(f"writer must be a TensorBoard SummaryWriter or None, got {_checks.brief(writer)}")
    progress = None if progress is None else _checks.flag("progress", progress)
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
    )
    if writer is None:
        return drive(run, steps, progress=progress)
    from torchsdn.report.dashboard import Dashboard

    return drive(run, steps, [Dashboard(writer)], progress)


class Observer:
    """Watches a run without changing it. ``run.ledger.entries[-1]`` holds the latest step's numbers."""

    def start(self, run: Run) -> None:
        """Before the first step. ``run.step`` is above 0 in a resumed run."""

    def step(self, run: Run) -> None:
        """After each step that counts."""

    def finish(self, run: Run, result: Result) -> None:
        """After the last."""


@torch.no_grad()
def drive(run: Run, steps: int, observers: Sequence[Observer] = (), progress: bool | None = None) -> Result:
    """Advance until every member has ended, ``steps`` have been taken in all, or a stop is requested."""
    with _stop_on_interrupt(run), _progress_bar(run, steps, progress) as bar:
        try:
            for observer in observers:
                observer.start(run)
            while len(run.live) and run.step < steps and not run.should_stop():
                taken = run.step
                run.advance()
                for observer in observers if run.step > taken else ():
                    observer.step(run)
                if bar is not None:
                    bar.update(run.step - taken)
        except KeyboardInterrupt:
            run.stop_requested = True
        finally:
            run.sync()
    # An engine's buffers can be ten times the size of the state.
    run.model._engine = run.point.problem.engine = None
    result = result_of(run)
    for observer in observers:
        observer.finish(run, result)
    return result


@contextmanager
def _stop_on_interrupt(run: Run) -> Iterator[None]:
    """The first Ctrl-C lets the step finish, and a second one abandons it. The user's own handler is left alone."""

    def request_stop(*_: Any) -> None:
        if run.stop_requested:
            raise KeyboardInterrupt
        run.stop_requested = True

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, request_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _progress_bar(run: Run, steps: int, progress: bool | None) -> Iterator[Any]:
    if not (_checks.watched() if progress is None else progress):
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=steps, initial=run.step, unit="step", delay=0 if progress else 1, leave=False) as bar:
        yield bar
