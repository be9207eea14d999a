"""The only loop: a run in progress, which can be advanced, watched, saved and resumed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._evaluator import as_runs, evaluate, pick
from torchsdn._point import ROUNDING_ULPS, Point
from torchsdn.engines.problem import LYAPUNOV, MAGNITUDE, NEAR_TIES, total
from torchsdn.lagrangian import Lagrangian
from torchsdn.run import ledger, measures, stopping
from torchsdn.run.arguments import memoryless, state_group, variant_list
from torchsdn.run.callbacks import call_back
from torchsdn.run.certificate import Examiner, Setting
from torchsdn.run.recorder import Recorder
from torchsdn.run.reference import as_reference
from torchsdn.run.steppers import ThroughTorch, stepper
from torchsdn.run.theorems import Step
from torchsdn.run.variants import Variant, movers


class Run:
    """Takes ``simulate``'s arguments. Call its methods with gradients off.

    ``live`` holds the members of the ensemble that are still going (a single run is an ensemble of one), and ``point``
    their state. The model holds the state of the others, and of all after ``sync()``.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: Lagrangian,
        optimizer: torch.optim.Optimizer,
        *,
        tol: float | None = None,
        scheduler: Any = None,
        closure: Callable[[], Any] | None = None,
        callback: Callable[[int, Lagrangian], Any] | None = None,
        record: int = 1,
        record_bytes: float | None = None,
        warn_when_thinning: bool = True,
        reference: Any = None,
        variants: Variant | Sequence[Variant] = (),
    ) -> None:
        self._group = state_group(model, optimizer, scheduler, closure, callback)
        tol = None if tol is None else _checks.number("tol", tol, least=0)
        record = _checks.integer("record", record)
        room = (
            min(2**31, _checks.memory() / 4)
            if record_bytes is None
            else _checks.number("record_bytes", record_bytes, least=0)
        )
        self.model, self.optimizer, self._scheduler, self._callback = model, optimizer, scheduler, callback
        self.variants = variant_list(variants, as_runs(model.x).shape[1])
        self._steady = [variant for variant in self.variants if variant._steady]
        self.reference = None if reference is None else as_reference(model, reference)
        self._stepper = stepper(model, optimizer, self._group, closure)
        self._may_cycle = closure is None and scheduler is None and len(self._steady) == len(self.variants)
        self.examiner = Examiner(
            Setting(model, optimizer, self._group, closure is not None, self.reference, self.variants)
        )

        model._seen, self._changed = None, False
        self.point = model._point(curvature=self._stepper.curvature)
        count = len(self.point.x)
        self.step, self.stop_requested, self.live = 0, False, np.arange(count)
        self.ends, self.ended_at, self.near_ties = (np.zeros(count, np.int64) for _ in range(3))
        self._last_place = ROUNDING_ULPS * torch.finfo(self.point.x.dtype).eps
        self.stopping = stopping.Stopping(self.point, tol, self._group)
        self._floors = self.stopping.floors
        self._rows = self._describe(self.point)
        if not np.isfinite(value := self._rows[:, LYAPUNOV]).all():
            raise ValueError(
                f"the Lyapunov value at the start is {value[~np.isfinite(value)][0]}, but must be finite; check "
                "that the state is, and that the measurement, potential and dual are defined there and do not overflow"
            )
        self.stopping.remember(self._rows, self.live)
        self.ledger = ledger.Ledger(self._entry(self.point, self._rows))
        self.recorder = Recorder(self.state(), record, room, warn_when_thinning)

    def state(self) -> Tensor:
        """The present state in the user's shape. It will not change."""
        runs = self.point.problem.runs
        whole = self.point.x if runs is None else as_runs(self.model.x.detach()).index_copy(0, runs, self.point.x)
        return whole.view(self.model.x.shape)

    def sync(self) -> None:
        self.model._write(self.point.x, self.point.mu, self.point.problem.runs)

    def should_stop(self) -> bool:
        """Whether a stop has been requested, in any process of a shared run."""
        if self.model._ranks is None:
            return self.stop_requested
        # A signal may set the flag at any moment, so only the value that every rank has seen decides.
        agreed = self.model._ranks.any(self.stop_requested, self.point.x)
        self.stop_requested |= agreed
        return agreed

    def advance(self) -> None:
        """Try one step. It counts for every run that does not end on it by converging, stalling or diverging."""
        old, live, lr = self.point, self.live, float(self._group["lr"])
        allowed = movers(self.variants, old.problem.like, old.problem.runs) if self.variants else None
        move, new = self._stepper.step(old, allowed)
        noisy = self._add_noise(old, new, allowed) if self.variants else None
        rows = measures.measure(old, noisy or new, move.bracket, self._floors, self.stopping.relative)
        new, before = noisy or new, self._rows
        if np.count_nonzero(ties := before[:, NEAR_TIES]):
            self.near_ties[live] += ties > 0
        if not (self._may_cycle and memoryless(self.optimizer, self._group)):
            self.stopping.forget()
        free = movers(self._steady, old.problem.like, old.problem.runs) if self._steady else None
        ends = self.stopping.ends(rows, live, old, move, lr, free=free, whole=len(self._steady) == len(self.variants))
        if noisy is not None and ends is not None:
            ends[ends != stopping.DIVERGED] = stopping.RUNNING

        with np.errstate(all="ignore"):
            rounding = self._last_place * (before[:, MAGNITUDE] + rows[:, MAGNITUDE])
            drop = before[:, LYAPUNOV] - rows[:, LYAPUNOV]
            entry = self._entry(new, rows)
            self.examiner.fill(entry, Step(old, new, move, rows, drop, rounding, lr), live)
            if self._callback is not None:
                new, rows, ends = self._call_back(old, new, rows, entry, ends)
            if np.count_nonzero(rose := rows[:, LYAPUNOV] - before[:, LYAPUNOV] > rounding):
                entry[:, ledger.ROSE] = rose if self._changed else rose > self.examiner.vouches_for_descent(entry)
        self._commit(old, new, rows, entry, ends)

    def _commit(self, old: Point, new: Point, rows: np.ndarray, entry: np.ndarray, ends: np.ndarray | None) -> None:
        live = self.live
        if ends is not None:
            counts = ends <= stopping.CYCLE
            self._put_back(old, ~counts)
            self._put_back(new, ends == stopping.CYCLE)
            self.ends[live], self.ended_at[live] = ends, self.step + counts
            live, entry, going = live[counts], entry[counts], ends == stopping.RUNNING
            self.live, rows = self.live[going], rows[going]
            new = self._among(new, going)
            self._floors = pick(self.stopping.floors, new.problem.runs)
        self.point, self._rows = new, rows
        if not len(live):
            return
        self.step += 1
        self.ledger.append(live, entry)
        self.examiner.note(entry, live, self.step)
        if self._changed:
            self._changed = False
            self.stopping.forget()
            self.examiner.reconsider()
        self.stopping.remember(rows, self.live)
        self.recorder.offer(self.step, self.state)
        if self._scheduler is not None:
            plateau = isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
            self._scheduler.step(*[float(entry[:, ledger.VALUE].sum())] * plateau)

    def _among(self, point: Point, chosen: np.ndarray) -> Point:
        """The point's chosen runs, given that the point holds the runs that were live before this step."""
        positions = torch.from_numpy(np.flatnonzero(chosen)).to(point.x.device)
        runs = positions if point.problem.runs is None else point.problem.runs[positions]
        return point.select(positions, self.model._problem(runs=runs))

    def _put_back(self, point: Point, chosen: np.ndarray) -> None:
        if chosen.all():
            self.model._write(point.x, point.mu, point.problem.runs)
        elif chosen.any():
            some = self._among(point, chosen)
            self.model._write(some.x, some.mu, some.problem.runs)

    def _add_noise(self, old: Point, new: Point, allowed: Tensor | None) -> Point | None:
        kicks = [kick for variant in self.variants if (kick := variant._kick(old.problem.like)) is not None]
        if not kicks:
            return None
        kick = pick(sum(kicks[1:], kicks[0]), old.problem.runs)
        y, change = new.y + (kick if allowed is None else kick * allowed), self.model._change
        x = y if change is None else change.back(y, new.y, new.x)
        if isinstance(self._stepper, ThroughTorch):
            self.model._write(x, None, new.problem.runs)
        return evaluate(self.model, new.problem, x, new.mu, curvature=self._stepper.curvature)

    def _call_back(
        self, old: Point, new: Point, rows: np.ndarray, entry: np.ndarray, ends: np.ndarray | None
    ) -> tuple[Point, np.ndarray, np.ndarray | None]:
        """Show the step to the callback. If that changes anything, a quiet or repeated state is not the end."""
        model, callback = self.model, self._callback
        undone = np.zeros(len(rows), bool) if ends is None else ends > stopping.CYCLE
        if callback is None or (ends is not None and (ends == stopping.DIVERGED).all()):
            return new, rows, ends
        self._put_back(new, ~undone)
        self._put_back(old, undone)
        shown = np.where(undone[:, None], self._rows, rows)[:, [LYAPUNOV, measures.FINGERPRINT]]
        runs = old.problem.runs
        ended = None if runs is None else model.x.detach().clone()
        answer = call_back(callback, self.step + 1, model, self._group)
        if ended is not None and runs is not None:
            # A run that has ended would not have seen this callback on its own.
            model._write(ended.index_copy_(0, runs, pick(model.x.detach(), runs)), None, None)
        self.stop_requested |= answer.stop
        new = model._point(old.problem.runs, curvature=self._stepper.curvature)
        rows = self._describe(new)
        self._changed = answer.changed_rules or not np.array_equal(shown, rows[:, [LYAPUNOV, measures.FINGERPRINT]])
        if self._changed:
            kept = [ledger.VALUE, ledger.DEGREES, ledger.DISTANCE]
            entry[undone] = np.where(np.isnan(entry[undone]), np.nan, 0)
            entry[:, kept] = self._entry(new, rows)[:, kept]
            lost = ~stopping.sound(rows) | (False if ends is None else ends == stopping.DIVERGED)
            ends = lost * stopping.DIVERGED if lost.any() else None
        return new, rows, ends

    def _describe(self, point: Point) -> np.ndarray:
        return measures.measure(point, point, None, self._floors, self.stopping.relative)

    def _entry(self, point: Point, rows: np.ndarray) -> np.ndarray:
        entry = np.zeros((len(rows), ledger.COLUMNS))
        entry[:, ledger.VALUE], entry[:, ledger.DEGREES] = rows[:, LYAPUNOV], rows[:, measures.DEGREES]
        entry[:, ledger.STEP_SIZE] = np.sqrt(rows[:, measures.SQUARED_STEP])
        if self.reference is not None:
            offset = point.x.double() - pick(self.reference.x, point.problem.runs)
            entry[:, ledger.DISTANCE] = total(offset.square()).sqrt().cpu().numpy()
        return entry

    def state_dict(self) -> dict[str, Any]:
        """Everything that the run has done, as tensors and plain values: the model and the optimizer too."""
        self.sync()
        return {
            "step": self.step,
            **{name: torch.from_numpy(getattr(self, name).copy()) for name in _ARRAYS},
            **{name: getattr(self, name).state_dict() for name in _PARTS},
            "variants": [variant.state_dict() for variant in self.variants],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from ``state``, in a run that was built with the same arguments."""
        self.step = state["step"]
        for name in _ARRAYS:
            setattr(self, name, state[name].numpy().copy())
        for name in _PARTS:
            getattr(self, name).load_state_dict(state[name])
        for variant, saved in zip(self.variants, state["variants"], strict=True):
            variant.load_state_dict(saved)
        # Loading replaces the optimizer's groups.
        self._group = self.examiner._setting.group = state_group(self.model, self.optimizer)
        self._stepper = stepper(self.model, self.optimizer, self._group, getattr(self._stepper, "closure", None))
        runs = None if len(self.live) == len(self.ends) else torch.from_numpy(self.live).to(self.model.x.device)
        self._floors = pick(self.stopping.floors, runs)
        if len(self.live):
            self.point = self.model._point(runs, curvature=self._stepper.curvature)
            self._rows = self._describe(self.point)
        else:
            self.point = self._among(self.point, np.zeros(len(self.ends), bool))


_ARRAYS = ("live", "ends", "ended_at", "near_ties")
_PARTS = ("model", "optimizer", "stopping", "ledger", "recorder", "examiner")
