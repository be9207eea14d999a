"""The only loop: step, measure, judge, record, stop."""

from functools import cached_property
from typing import Any

import numpy as np

from torchsdn.optim.view import Move
from torchsdn.run.course import Attempt, Course
from torchsdn.run.interventions import call_back, step_scheduler
from torchsdn.run.judge import Taken
from torchsdn.run.leaving import leave
from torchsdn.run.members import LastStep
from torchsdn.run.pacer import Pacer
from torchsdn.run.stopping import Status, sound


class Run(Course):
    def advance(self, most: int = 1) -> None:
        """Try one step. It counts for every run that does not end on it by converging, stalling or diverging.

        Where nothing needs to see each step, it may instead take up to ``most`` on which no run ends.
        """
        lr = float(self.group["lr"])
        strode, taken = self._pacer.stride(self, most, lr) if most > 1 else (False, None)
        if strode and taken is None:
            return
        taken = taken or self._step()
        with np.errstate(all="ignore"):
            entry = self.judge.entries(taken, self.measured, self.members.live, lr)
            attempt = Attempt(taken.new, taken.measured, entry, self._ends(taken.measured, taken.move, lr))
            if self.callback is not None:
                call_back(self, self.callback, attempt)
            self.judge.mark_rises(attempt.entry, self.measured)
        self._record(attempt)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._pacer = Pacer()

    @cached_property
    def _pacer(self) -> Pacer:
        return Pacer()

    def _step(self) -> Taken:
        movers, afterwards = self.variants.next_step(self.evaluator, self.point.problem)
        move, new = self.stepper.step(self.evaluator, self.point, movers, afterwards)
        return Taken(self.point, new, move, self.measure(self.point, new, move.bracket))

    def _ends(self, measured: np.ndarray, move: Move, lr: float) -> np.ndarray | None:
        if not self.may_rest():
            finite = sound(measured)
            return None if finite.all() else ~finite * Status.DIVERGED
        old, steady = self.point, self.variants.steady
        if not self.may_cycle():
            self.stopping.forget()
        free = self.variants.free(old.problem)
        return self.stopping.ends(measured, self.members.live, old, move, lr, free=free, whole=steady)

    def _record(self, attempt: Attempt) -> None:
        live, entry, before = self.members.live, attempt.entry, self.measured
        self.last_step = LastStep(self.point.y, live)
        if np.count_nonzero(ties := self.measured["near_ties"]):
            self.members.near_ties[live] += ties > 0
        if attempt.ends is None:
            self.point, self.measured = attempt.point, attempt.measured
        else:
            counts = leave(self, attempt, attempt.ends)
            live, entry, before = live[counts], entry[counts], before[counts]
        if not len(live):
            return
        self.step += 1
        self.ledger.append(live, entry[None])
        self.examiner.note(entry, live, self.step, len(live))
        if attempt.changed:
            self.stopping.forget()
        if attempt.changed or attempt.replaced:
            self.examiner.hold_to(self.theorem())
        self.stopping.remember(self.measured, self.members.live)
        self.recorder.offer(self.step, self.state)
        self.watch(live)
        if self.scheduler is not None:
            step_scheduler(self, entry, live, before)
