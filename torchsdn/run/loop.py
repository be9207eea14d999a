"""The only loop: a run in progress, which can be advanced, watched, saved and resumed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._torch_private import has_hooks
from torchsdn.engines.problem import as_runs, pick
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.method import Method
from torchsdn.optim.reference import as_reference
from torchsdn.optim.theorem import Setting, Theorem, no_theorem
from torchsdn.optim.view import Move
from torchsdn.run import ledger, measures
from torchsdn.run.arguments import may_change_model, memoryless, state_group, unwrap
from torchsdn.run.callbacks import Callback
from torchsdn.run.certificate import Examiner
from torchsdn.run.judge import Judge, Taken
from torchsdn.run.members import LastStep, Members, among, put_back
from torchsdn.run.pacer import Pacer
from torchsdn.run.recorder import Recorder
from torchsdn.run.rest import Rest, search_failure
from torchsdn.run.steppers import Direct, stepper
from torchsdn.run.stopping import Status, Stopping, sound
from torchsdn.run.strides import Rules, Stride
from torchsdn.run.variants import Variant
from torchsdn.run.variation import Variants
from torchsdn.run.watch import Watcher


@dataclass(slots=True)
class _Attempt:
    """A step of the live runs, before it is known for which of them it counts."""

    point: Point
    measured: np.ndarray  # of dtype MEASURES
    entry: np.ndarray  # of dtype ENTRY
    ends: np.ndarray | None  # a Status for each, or None if all go on
    changed: bool = False  # by the callback
    replaced: bool = False  # a part, perhaps by an equal one


class Run:
    """Takes ``simulate``'s arguments. Call its methods with gradients off.

    ``point`` is the state of the members that are still going. The model holds that of the others, and of all after
    ``sync()``.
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
        cluster_tol: float | None = None,
        stop_early: bool = True,
        watch: Mapping[str, Callable[[Tensor], Any]] | None = None,
    ) -> None:
        model, optimizer, scheduler = unwrap(model, optimizer, scheduler)
        self.group = state_group(model, optimizer, scheduler, closure, callback)
        tol = None if tol is None else _checks.number("tol", tol, least=0)
        self.cluster_tol = None if cluster_tol is None else _checks.number("cluster_tol", cluster_tol, least=0)
        self.stop_early, self.watcher = _checks.flag("stop_early", stop_early), Watcher(watch)
        record = _checks.integer("record", record)
        room = min(2**31, _checks.memory() / 4) if record_bytes is None else record_bytes
        room = _checks.number("record_bytes", room, least=0)
        self.model, self.optimizer, self.evaluator = model, optimizer, model.evaluator()
        self._scheduler, self._closure = scheduler, closure
        self.callback = None if callback is None else Callback(callback)
        self.variants = Variants(variants, as_runs(model.x).shape[1], traces_drift=self.stop_early)
        self.reference = None if reference is None else as_reference(self.evaluator, reference)
        self._stepper = stepper(model, optimizer, self.group, closure)
        self._curvature = isinstance(optimizer, Method) and optimizer.uses_curvature
        self.examiner = Examiner(self._theorem())
        self._judge = Judge(self.examiner, self.reference)

        self.point = self.evaluator.point(None, self._curvature)
        self.step, self.stop_requested, self.members = 0, False, Members(len(self.point.x))
        self.last_step: LastStep | None = None
        drift = self.variants.drift if self.variants.drifts else None
        self.stopping = Stopping(self.point, tol, self.group, drift, scheduled=scheduler is not None)
        guided = self._has_own_loss() or has_hooks(model, model.x, optimizer) or self.variants.drifts
        self.rest = Rest(optimizer, self.point, self.stopping, plain=not guided)
        self._measured = self._measure(self.point, self.point)
        if not np.isfinite(value := self._measured["lyapunov"]).all():
            raise ValueError(
                f"the Lyapunov value at the start is {value[~np.isfinite(value)][0]}, but must be finite; check "
                "that the state is, and that the measurement, potential and dual are defined there and do not overflow"
            )
        self.stopping.remember(self._measured, self.members.live)
        self.ledger = ledger.Ledger(self._judge.describe(self.point, self._measured))
        self.recorder = Recorder(self.state(), record, room, warn_when_thinning)
        self._watch(self.members.live)
        self._pacer = Pacer()

    def advance(self, most: int = 1) -> None:
        """Try one step. It counts for every run that does not end on it by converging, stalling or diverging.

        Where nothing needs to see each step, it may instead take up to ``most`` on which no run ends.
        """
        lr, taken = float(self.group["lr"]), None
        if most > 1 and self._pacer.is_due(self.point, self._rules):
            strode, taken = self._stride(most, lr)
            if strode and taken is None:
                return
        _, new, move, measured = taken = taken or self._step()
        with np.errstate(all="ignore"):
            entry = self._judge.entries(taken, self._measured, self.members.live, lr)
            attempt = _Attempt(new, measured, entry, self._ends(measured, move, lr))
            if self.callback is not None:
                self._call_back(self.callback, attempt)
            self._judge.mark_rises(attempt.entry, self._measured)
        self._record(attempt)

    def _step(self) -> Taken:
        movers, afterwards = self.variants.next_step(self.evaluator, self.point.problem)
        move, new = self._stepper.step(self.evaluator, self.point, movers, afterwards)
        return Taken(self.point, new, move, self._measure(self.point, new, move.bracket))

    def _rules(self) -> Rules | None:
        """None where the user's code could tell the steps apart."""
        optimizer, variants, stopping = self.optimizer, self.variants, self.stopping
        seen = self.callback or self._scheduler or self.watcher.functions or self.evaluator.engines.ranks
        if seen or not isinstance(self._stepper, Direct) or (variants.drifts and not variants.traces_drift):
            return None
        assert isinstance(optimizer, Method)
        # Where only some agents have a turn, a step that moves nothing is common, and the forces must be asked.
        halts = self._may_rest() and (variants.steady or variants.drifts or not optimizer.is_arithmetic(self.group))
        limits = stopping.floors, stopping.relative, halts, self._may_rest() and not halts
        plain = variants.steady and not variants.drifts and optimizer.is_arithmetic(self.group)
        decisive = halts and plain and float(self.group["lr"]) >= stopping.full_rate
        return Rules(self.evaluator, optimizer, self.group, variants, *limits, decisive)

    def _stride(self, most: int, lr: float) -> tuple[bool, Taken | None]:
        """Take steps in one call, and record those before the first that needs a closer look.

        Return whether there were any, and that next step unless it must be taken again.
        """
        stride = self._pacer.take(self.point, most)
        steps, rest_at = self._ordinary(stride, lr)
        self.point, following = stride.keep(steps)
        self._pacer.note(steps, wasted=following is None)
        if steps:
            self._record_each(stride.first(steps), rest_at.clip(max=steps), lr)
        return steps > 0, None if rest_at.min() < steps else following

    def _ordinary(self, stride: Stride, lr: float) -> tuple[int, np.ndarray]:
        """How many of the first steps need no closer look; and for each run, the step on which it plainly rests."""
        live = self.members.live
        rows = stride.measured.reshape(-1, len(live))
        eventful, quiet = ~(sound(rows) & np.isfinite(rows["magnitude"])), rows["moved"] == 0
        going = ~np.logical_or.accumulate(quiet & ~eventful & stride.decisive)
        if stride.halts:
            eventful |= quiet
        elif self._may_rest():
            self.stopping.forget()
            old, _, move, flat = stride.first(len(rows))
            each, free = np.tile(live, len(rows)), self.variants.free(old.problem)
            ends = self.stopping.ends(flat, each, old, move, lr, free=free, whole=False)
            eventful |= ends is not None and ends.reshape(rows.shape) > 0
        steps = int(np.append((eventful & going).any(1) | ~going.any(1), True).argmax())
        if self._may_rest():
            self.stopping.note_rate(lr)
        if self._may_cycle():
            steps = self.stopping.before_a_repeat(np.where(going, rows["fingerprint"], np.nan)[:steps], live)
        else:
            self.stopping.forget()
        return steps, going.sum(0)

    def _record_each(self, taken: Taken, counted: np.ndarray, lr: float) -> None:
        """``counted`` has the steps that count for each run. One with fewer than the most has come to rest."""
        live, steps = self.members.live, int(counted.max())
        shape, number = (steps, count := len(live)), np.arange(steps)[:, None]
        before, each = np.concatenate([self._measured, taken.measured[:-count]]), np.tile(live, steps)
        with np.errstate(all="ignore"):
            entry = self._judge.entries(taken, before, each, lr)
            self._judge.mark_rises(entry, before)
        self.members.near_ties[live] += ((before["near_ties"] > 0).reshape(shape) & (number <= counted)).sum(0)
        pages, ends = entry.reshape(shape), np.unique(counted).tolist()
        for first, last in zip([0, *ends], ends, strict=False):
            if first < last:
                self.ledger.append(live[counted >= last], np.ascontiguousarray(pages[first:last, counted >= last]))
        ledger.numbers(pages)[number >= counted] = 0
        self.examiner.note(entry, each, self.step + 1, count)
        self.stopping.remember(taken.measured.reshape(shape)[0 if self._may_cycle() else -1 :], live)
        self.last_step, self._measured = LastStep(taken.old.y[-count:].clone(), live), taken.measured[-count:].copy()
        states, resting = taken.new.x.unflatten(0, shape), np.flatnonzero(counted < steps)
        places = counted[resting] * count + resting
        still = taken.old.x[places.tolist()]
        for position, x in zip(resting.tolist(), still, strict=True) if self.recorder.every else ():
            states[counted[position] :, position] = x
        self.recorder.offer_each(self.step + 1, states, self._whole)
        if len(resting):
            self._leave_at_rest(counted, still, np.sqrt(taken.measured["squared_step"][places]))
        self.step += steps

    def _leave_at_rest(self, counted: np.ndarray, x: Tensor, sizes: np.ndarray) -> None:
        members, model, going = self.members, self.evaluator, counted == counted.max()
        runs = members.live[~going]
        point = model.at(model.problem(torch.from_numpy(runs)), x, None, self._curvature)
        model.write(x, None, point.problem.runs)
        members.moves[members.live] = np.nan
        members.ends[runs], members.ended_at[runs] = self._come_to_rest(point, runs, sizes), self.step + counted[~going]
        members.live, self._measured = members.live[going], self._measured[going]
        self.point = among(model, self.point, going)

    def _may_rest(self) -> bool:
        return self.stop_early and not self.variants.noisy

    def _may_cycle(self) -> bool:
        unchanging = self.variants.steady and self._closure is self._scheduler is None
        return self._may_rest() and unchanging and memoryless(self.optimizer, self.group)

    def _measure(self, old: Point, new: Point, bracket: tuple[float, Tensor] | None = None) -> np.ndarray:
        return measures.measure(old, new, bracket, pick(self.stopping.floors, new.problem.runs), self.stopping.relative)

    def _ends(self, measured: np.ndarray, move: Move, lr: float) -> np.ndarray | None:
        if not self._may_rest():
            finite = sound(measured)
            return None if finite.all() else ~finite * Status.DIVERGED
        old, steady = self.point, self.variants.steady
        if not self._may_cycle():
            self.stopping.forget()
        free = self.variants.free(old.problem)
        return self.stopping.ends(measured, self.members.live, old, move, lr, free=free, whole=steady)

    def _record(self, attempt: _Attempt) -> None:
        live, entry, before = self.members.live, attempt.entry, self._measured
        self.last_step = LastStep(self.point.y, live)
        if np.count_nonzero(ties := self._measured["near_ties"]):
            self.members.near_ties[live] += ties > 0
        if attempt.ends is None:
            self.point, self._measured = attempt.point, attempt.measured
        else:
            counts = self._stop(attempt, attempt.ends)
            live, entry, before = live[counts], entry[counts], before[counts]
        if not len(live):
            return
        self.step += 1
        self.ledger.append(live, entry[None])
        self.examiner.note(entry, live, self.step, len(live))
        if attempt.changed:
            self.stopping.forget()
        if attempt.changed or attempt.replaced:
            self.examiner.hold_to(self._theorem())
        self.stopping.remember(self._measured, self.members.live)
        self.recorder.offer(self.step, self.state)
        self._watch(live)
        if self._scheduler is not None:
            plateau = isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
            self._scheduler.step(*[float(entry["value"].sum())] * plateau)
            if len(self.members.live) and may_change_model(self._scheduler, self.evaluator):
                self._follow_scheduler(entry, np.isin(live, self.members.live), before)

    def _follow_scheduler(self, entry: np.ndarray, going: np.ndarray, before: np.ndarray) -> None:
        """If it has changed a number in the model, the next step must see that, and the last entry must say so."""
        old, model = self.point, self.model.evaluator()
        point = model.at(model.problem(old.problem.runs), old.x, old.mu, self._curvature)
        found, amended = self._measure(point, point), entry[going]
        revalued = self._measured["lyapunov"] != found["lyapunov"]
        if revalued.any() or not (torch.equal(point.force, old.force) and torch.equal(point.degree, old.degree)):
            self._amend(
                amended, before[going], point, found, np.maximum(amended["changed"], revalued * ledger.REVALUED)
            )
            self._judge.mark_rises(amended, before[going])
            self.evaluator, self.point, self._measured, entry[going] = model, point, found, amended
            self.examiner.hold_to(self._theorem())

    def _amend(self, entry: np.ndarray, before: np.ndarray, point: Point, found: np.ndarray, how: np.ndarray) -> None:
        """The user's code has changed what a step reached. It is ``point``, of which ``found`` was measured."""
        entry[ledger.OF_STATE], entry["changed"] = self._judge.describe(point, found)[ledger.OF_STATE], how
        both = ROUNDING_ULPS * torch.finfo(point.x.dtype).eps * (before["magnitude"] + found["magnitude"])
        entry["rounding"] = np.maximum(entry["rounding"], both)

    def _watch(self, live: np.ndarray) -> None:
        if self.watcher.functions:
            self.watcher.take(self.state(), live)

    def _stop(self, attempt: _Attempt, ends: np.ndarray) -> np.ndarray:
        """Leave the runs that have ended in the model, and return for which runs the step counts."""
        members, counts, going = self.members, ends <= Status.CYCLE, ends == Status.RUNNING
        put_back(self.evaluator, self.point, ~counts)
        for position in np.flatnonzero(ends == Status.STALLED).tolist():
            members.causes[int(members.live[position])] = search_failure(self.evaluator, self.point, position)
        members.moves[members.live] = np.nan
        if (quiet := ends == Status.CONVERGED).any():
            point = self.point if quiet.all() else among(self.evaluator, self.point, quiet)
            ends[quiet] = self._come_to_rest(point, members.live[quiet], attempt.entry["step_size"][quiet])
        put_back(self.evaluator, attempt.point, ends == Status.CYCLE)
        members.ends[members.live], members.ended_at[members.live] = ends, self.step + counts
        members.live, self._measured = members.live[going], attempt.measured[going]
        self.point = among(self.evaluator, attempt.point, going)
        return counts

    def _come_to_rest(self, point: Point, runs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For runs whose step from ``point`` was quiet: converged, or stalled if a large force is left."""
        members = self.members
        free = self.variants.free(point.problem)
        members.pulls[runs], causes = self.rest.examine(self.evaluator, self.group, point, free, runs, sizes)
        most = self.stopping.floors.cpu().numpy()[runs] * point.y.shape[2] ** 0.5
        # A step in which only some agents or pairs had a turn shows less than the tolerance allows.
        telling = (self.variants.steady and not self.rest.by_turns) & ~np.isnan(members.pulls[runs])
        if self.stopping.tol and (leads := self.rest.leads(self.evaluator, self.group, point, free)) is not None:
            members.leads.update(zip(runs.tolist(), leads, strict=True))
        members.moves[runs], members.sizes[runs] = np.where(telling, np.minimum(sizes, most), most), sizes
        if not causes:
            return np.array(Status.CONVERGED)
        members.causes |= causes
        members.moves[list(causes)] = members.pulls[list(causes)] = np.nan
        return np.where(np.isin(runs, list(causes)), Status.STALLED, Status.CONVERGED)

    def end(self, chosen: np.ndarray) -> None:
        """Stop the live runs that the mask marks, where they are."""
        members = self.members
        put_back(self.evaluator, self.point, chosen)
        members.ends[members.live[chosen]], members.ended_at[members.live[chosen]] = Status.STOPPED, self.step
        members.moves[members.live[chosen]] = np.nan
        members.live, self._measured = members.live[~chosen], self._measured[~chosen]
        self.point = among(self.evaluator, self.point, ~chosen)

    def _call_back(self, callback: Callback, attempt: _Attempt) -> None:
        """Show the step to the callback. If that changes anything, a quiet or repeated state is not the end."""
        ends = np.zeros(len(attempt.entry), np.int64) if attempt.ends is None else attempt.ends
        undone, runs = ends > Status.CYCLE, self.point.problem.runs
        if (ends == Status.DIVERGED).all():
            return
        put_back(self.evaluator, attempt.point, ~undone)
        put_back(self.evaluator, self.point, undone)
        shown = np.where(undone, self._measured, attempt.measured)
        answer = callback(self.step + 1, self.model, self.group, self.point, decisive=attempt.ends is not None)
        self.stop_requested |= answer.stop
        self.evaluator = self.model.evaluator()
        if answer.untouched and attempt.ends is None:
            return
        point = attempt.point = self.evaluator.point(runs, self._curvature)
        found = attempt.measured = self._measure(point, point)
        differs = np.where(
            shown["fingerprint"] != found["fingerprint"],
            ledger.MOVED,
            ledger.REVALUED * (shown["lyapunov"] != found["lyapunov"]),
        )
        # A change of the rules can also show in the links or the forces alone.
        relinked = not np.array_equal(shown["degrees"], found["degrees"]) or (
            undone.all() and not torch.equal(point.force, self.point.force)
        )
        attempt.changed, attempt.replaced = bool(answer.changed_rules or differs.any() or relinked), answer.replaced
        if attempt.changed:
            numbers = ledger.numbers(attempt.entry)
            numbers[undone] = np.where(np.isnan(numbers[undone]), np.nan, 0)
            self._amend(attempt.entry, self._measured, point, found, differs)
            lost = ~sound(found) | (ends == Status.DIVERGED)
            attempt.ends = lost * Status.DIVERGED if lost.any() else None

    def _has_own_loss(self) -> bool:
        return self._closure is not None or type(self.model).forward is not Lagrangian.forward

    def _theorem(self) -> Theorem:
        optimizer, obstacle = self.optimizer, self.variants.obstacle
        setting = Setting(self.evaluator, self.group, self.reference, self.variants.everyone_moves)
        if self._has_own_loss():
            return no_theorem(setting, "the steps follow a closure or a forward of your own, not the Lagrangian alone")
        if not isinstance(optimizer, Method):
            return no_theorem(setting, f"{type(optimizer).__name__} is not one of torchsdn's optimizers")
        if len(optimizer.members()) > 1:
            return no_theorem(setting, "the optimizer moves other parameters besides the state")
        return optimizer.theorem(setting) if obstacle is None else no_theorem(setting, obstacle)

    def state(self) -> Tensor:
        """The present state in the user's shape. It will not change."""
        x = self.point.x
        return x.view(self.evaluator.state.shape) if self.point.problem.runs is None else self._whole(x[None])[0]

    def _whole(self, states: Tensor) -> Tensor:
        """States of the live runs, stacked on a first axis, with those that have ended and in the user's shape."""
        runs, state = self.point.problem.runs, self.evaluator.state
        if runs is not None:
            states = as_runs(state.detach()).expand(len(states), -1, -1, -1).index_copy(1, runs, states)
        return states.view(-1, *state.shape)

    def sync(self) -> None:
        self.evaluator.write(self.point.x, self.point.mu, self.point.problem.runs)

    def should_stop(self) -> bool:
        """Whether a stop has been requested, in any process of a shared run."""
        if (ranks := self.evaluator.engines.ranks) is None:
            return self.stop_requested
        # A signal may set the flag at any moment, so only the value that every rank has seen decides.
        agreed = ranks.any(self.stop_requested, self.point.x)
        self.stop_requested |= agreed
        return agreed

    def state_dict(self) -> dict[str, Any]:
        """Everything that the run has done, as tensors and plain values: the model and the optimizer too."""
        self.sync()
        if self.last_step is not None and len(live := self.members.live):
            self.members.moves[live] = self.last_step.farthest(self.point, live)
        pieces = {name: getattr(self, name).state_dict() for name in _PIECES}
        return {"step": self.step, **self.members.state_dict(), **pieces}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from ``state``, in a run that was built with the same arguments."""
        self.step, self.last_step, self._pacer = state["step"], None, Pacer()
        self.members.load_state_dict(state)
        for name in _PIECES:
            getattr(self, name).load_state_dict(state[name])
        # Loading replaces the optimizer's groups.
        self.group = state_group(self.model, self.optimizer)
        self._stepper = stepper(self.model, self.optimizer, self.group, self._closure)
        if len(self.members.live):
            self.point = self.evaluator.point(self.members.runs(self.point.x.device), self._curvature)
            self._measured = self._measure(self.point, self.point)
        else:
            self.point = among(self.evaluator, self.point, np.zeros(len(self.members.ends), bool))


_PIECES = ("model", "optimizer", "stopping", "ledger", "recorder", "examiner", "variants", "watcher")
