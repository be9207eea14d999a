"""When a run takes a stride, how long a one, and which of its steps count without a closer look."""

import numpy as np
import torch

from torchsdn.optim.method import Method
from torchsdn.run import ledger
from torchsdn.run.course import Course
from torchsdn.run.judge import Taken
from torchsdn.run.leaving import leave_at_rest
from torchsdn.run.members import LastStep
from torchsdn.run.steppers import Direct
from torchsdn.run.stopping import sound
from torchsdn.run.strides import FEWEST_STEPS, MOST_STEPS, Rules, Stride, room_for


class Pacer:
    """Keeps a run's stride, and leaves the steps to the loop for a while where strides keep being cut short."""

    def __init__(self) -> None:
        self._stride: Stride | None = None
        self._pause, self._waiting, self._length, self._hopeless = 0, 0, 256, False

    def stride(self, run: Course, most: int, lr: float) -> tuple[bool, Taken | None]:
        """Take steps in one call if that is possible, and record those before the first that needs a closer look.

        Return whether there were any, and that next step unless it must be taken again.
        """
        if (stride := self._due(run)) is None:
            return False, None
        asked = min(most, self._length, stride.room)
        stride.take(run.point, asked)
        steps, rest_at = _ordinary(run, stride, lr)
        run.point, following = stride.keep(steps)
        self._adapt(asked, steps, wasted=following is None)
        if steps:
            _record_each(run, stride.first(steps), rest_at.clip(max=steps), lr)
        return steps > 0, None if rest_at.min() < steps else following

    def _due(self, run: Course) -> Stride | None:
        self._waiting -= 1
        point = run.point
        if self._hopeless or self._waiting >= 0 or not room_for(point.problem.like, len(point.x)):
            return None
        if self._stride is None or self._stride.problem is not point.problem:
            rules = None if point.mu is not None else _rules(run)
            self._stride = rules and Stride(rules, point, self._stride)
            self._hopeless = self._stride is None or not self._stride.possible
        return self._stride if self._stride is not None and self._stride.room >= FEWEST_STEPS else None

    def _adapt(self, asked: int, steps: int, wasted: bool) -> None:
        """So many of the steps that were asked for counted. ``wasted`` says that the next must be taken again."""
        if steps < asked:
            self._pause = min(64, 2 * self._pause + 1) if steps < FEWEST_STEPS - 2 * (not wasted) else 0
            self._waiting = self._pause + wasted
        self._length = min(MOST_STEPS, max(32, 2 * steps) if steps < asked else 4 * self._length)


def _rules(run: Course) -> Rules | None:
    """None where the user's code could tell the steps apart."""
    optimizer, variants, stopping = run.optimizer, run.variants, run.stopping
    seen = run.callback or run.scheduler or run.watcher.functions or run.evaluator.engines.ranks
    if seen or not isinstance(run.stepper, Direct) or (variants.drifts and not variants.traces_drift):
        return None
    assert isinstance(optimizer, Method)
    # Where only some agents have a turn, a step that moves nothing is common, and the forces must be asked.
    halts = run.may_rest() and (variants.steady or variants.drifts or not optimizer.is_arithmetic(run.group))
    limits = stopping.floors, stopping.relative, halts, run.may_rest() and not halts
    plain = variants.steady and not variants.drifts and optimizer.is_arithmetic(run.group)
    decisive = halts and plain and float(run.group["lr"]) >= stopping.full_rate
    return Rules(run.evaluator, optimizer, run.group, variants, *limits, decisive)


def _ordinary(run: Course, stride: Stride, lr: float) -> tuple[int, np.ndarray]:
    """How many of the first steps need no closer look; and for each run, the step on which it plainly rests."""
    live = run.members.live
    rows = stride.measured.reshape(-1, len(live))
    eventful, quiet = ~(sound(rows) & np.isfinite(rows["magnitude"])), rows["moved"] == 0
    going = ~np.logical_or.accumulate(quiet & ~eventful & stride.decisive)
    if stride.halts:
        eventful |= quiet
    elif run.may_rest():
        run.stopping.forget()
        old, _, move, flat = stride.first(len(rows))
        each, free = np.tile(live, len(rows)), run.variants.free(old.problem)
        ends = run.stopping.ends(flat, each, old, move, lr, free=free, whole=False)
        eventful |= ends is not None and ends.reshape(rows.shape) > 0
    steps = int(np.append((eventful & going).any(1) | ~going.any(1), True).argmax())
    if run.may_rest():
        run.stopping.note_rate(lr)
    if run.may_cycle():
        steps = run.stopping.before_a_repeat(np.where(going, rows["fingerprint"], np.nan)[:steps], live)
    else:
        run.stopping.forget()
    return steps, going.sum(0)


def _record_each(run: Course, taken: Taken, counted: np.ndarray, lr: float) -> None:
    """``counted`` has the steps that count for each run. One with fewer than the most has come to rest."""
    live, steps = run.members.live, int(counted.max())
    shape, number = (steps, count := len(live)), np.arange(steps)[:, None]
    before, each = np.concatenate([run.measured, taken.measured[:-count]]), np.tile(live, steps)
    with np.errstate(all="ignore"):
        entry = run.judge.entries(taken, before, each, lr)
        run.judge.mark_rises(entry, before)
    run.members.near_ties[live] += ((before["near_ties"] > 0).reshape(shape) & (number <= counted)).sum(0)
    pages, ends = entry.reshape(shape), np.unique(counted).tolist()
    for first, last in zip([0, *ends], ends, strict=False):
        if first < last:
            run.ledger.append(live[counted >= last], np.ascontiguousarray(pages[first:last, counted >= last]))
    ledger.numbers(pages)[number >= counted] = 0
    run.examiner.note(entry, each, run.step + 1, count)
    run.stopping.remember(taken.measured.reshape(shape)[0 if run.may_cycle() else -1 :], live)
    run.last_step, run.measured = LastStep(taken.old.y[-count:].clone(), live), taken.measured[-count:].copy()
    states, resting = taken.new.x.unflatten(0, shape), np.flatnonzero(counted < steps)
    places = counted[resting] * count + resting
    still = torch.from_numpy(taken.old.x.numpy()[places])
    for position, x in zip(resting.tolist(), still, strict=True) if run.recorder.every else ():
        states[counted[position] :, position] = x
    run.recorder.offer_each(run.step + 1, states, run.whole)
    if len(resting):
        leave_at_rest(run, counted, still, np.sqrt(taken.measured["squared_step"][places]))
    run.step += steps
