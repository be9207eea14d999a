"""Driving a run to its end."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.run.loop import Run
from torchsdn.run.networks import Networks
from torchsdn.run.record import Record, Story
from torchsdn.run.stopping import Status


class Observer:
    """Watches a run without changing its steps."""

    def start(self, run: Run) -> None:
        """Before the first step. ``run.step`` is above 0 in a resumed run."""

    def step(self, run: Run) -> None:
        """After each step that counts."""

    def finish(self, run: Run, result: Record) -> None:
        """After the last."""


@torch.no_grad()
def drive(run: Run, steps: int, observers: Sequence[Observer] = (), progress: bool | None = None) -> Record:
    """``proceed``, and then gather what happened."""
    proceed(run, steps, observers, progress)
    result = _record_of(run)
    for observer in observers:
        observer.finish(run, result)
    return result


@torch.no_grad()
def proceed(run: Run, steps: int, observers: Sequence[Observer] = (), progress: bool | None = None) -> None:
    """Advance until every member has ended, ``steps`` have been taken in all, or a stop is requested."""
    with _stop_on_interrupt(run), _progress_bar(run, steps, progress) as bar:
        try:
            for observer in observers:
                observer.start(run)
            while len(run.members.live) and run.step < steps and not run.should_stop():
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
    from tqdm.auto import tqdm

    with tqdm(total=steps, initial=run.step, unit="step", delay=0 if progress else 1, leave=False) as bar:
        yield bar


def _record_of(run: Run) -> Record:
    last = run.model.x.detach().clone(memory_format=torch.contiguous_format)
    states, state_steps = run.recorder.ending_with(run.step, last)
    table = run.ledger.table() if last.ndim == 3 else run.ledger.table()[:, 0]

    def column(name: str, first: int = 0) -> Tensor:
        return torch.from_numpy(table[name][first:].copy()).to(last.device)

    return Record(
        x=last,
        states=torch.stack(states),
        state_steps=torch.tensor(state_steps, device=last.device),
        lyapunov=column("value"),
        rose=column("rose", 1) > 0,
        step_sizes=column("step_size", 1),
        edges=column("degrees") / 2,
        distance=None if run.reference is None else column("distance"),
        engine=run.model.engine,
        promised=column("promised", 1),
        observed=column("observed", 1),
        violated=column("violated", 1) > 0,
        quantity=run.examiner.quantity,
        stories=stories_of(run),
        networks=Networks(run.evaluator.problem(), run.evaluator.change),
    )


def stories_of(run: Run) -> list[Story]:
    members = run.members
    ends = np.where(members.ends, members.ends, Status.STOPPED if run.stop_requested else Status.MAX_STEPS).tolist()
    steps = np.where(members.ends, members.ended_at, run.step).tolist()
    each = zip(map(Status, ends), steps, run.stopping.periods.tolist(), members.near_ties.tolist(), strict=True)
    return [
        Story(end.name.lower(), taken, period if end == Status.CYCLE else None, ties, *run.examiner.verdict(k, taken))
        for k, (end, taken, period, ties) in enumerate(each)
    ]
