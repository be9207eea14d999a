"""Driving a run to its end."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchsdn import _checks
from torchsdn.engines.pace import pace_shown
from torchsdn.run.loop import Run
from torchsdn.run.outcome import record_of
from torchsdn.run.progress import progress_bar
from torchsdn.run.record import Record


class Observer:
    """Watches a run without changing its steps."""

    def start(self, run: Run) -> None:
        """Before the first step. ``run.step`` is above 0 in a resumed run."""

    def step(self, run: Run) -> None:
        """After each step that counts, or after as many as ``patience`` has allowed."""

    def patience(self, run: Run) -> float:
        """How many steps may be taken before it is called again."""
        return 1

    def finish(self, run: Run, result: Record) -> None:
        """After the last."""


@torch.no_grad()
def drive(run: Run, steps: int, observers: Sequence[Observer] = (), progress: bool | None = None) -> Record:
    """``proceed``, and then gather what happened."""
    proceed(run, steps, observers, progress)
    result = record_of(run)
    for observer in observers:
        observer.finish(run, result)
    return result


@torch.no_grad()
def proceed(run: Run, steps: int, observers: Sequence[Observer] = (), progress: bool | None = None) -> None:
    """Advance until every member has ended, ``steps`` have been taken in all, or a stop is requested."""
    with pace_shown(progress), _stop_on_interrupt(run), _progress_bar(run, steps, progress) as bar:
        try:
            for observer in observers:
                observer.start(run)
            while len(run.members.live) and run.step < steps and not run.should_stop():
                taken = run.step
                run.advance(int(min([steps - taken, *(observer.patience(run) for observer in observers)])))
                for observer in observers if run.step > taken else ():
                    observer.step(run)
                if bar is not None:
                    bar.update(run.step - taken)
        except KeyboardInterrupt:
            run.stop_requested = True
        finally:
            run.sync()
    run.evaluator.engines.release()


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
    with progress_bar(steps, "step", progress, initial=run.step) as bar:
        yield bar
