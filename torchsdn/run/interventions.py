"""What a run does when a callback or a scheduler has changed its model."""

import numpy as np
import torch

from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.run import ledger
from torchsdn.run.arguments import may_change_model
from torchsdn.run.callbacks import Callback
from torchsdn.run.course import Attempt, Course
from torchsdn.run.members import put_back
from torchsdn.run.stopping import Status, sound


def call_back(run: Course, callback: Callback, attempt: Attempt) -> None:
    """Show the step to the callback. If that changes anything, a quiet or repeated state is not the end."""
    ends = np.zeros(len(attempt.entry), np.int64) if attempt.ends is None else attempt.ends
    undone, runs = ends > Status.CYCLE, run.point.problem.runs
    if (ends == Status.DIVERGED).all():
        return
    put_back(run.evaluator, attempt.point, ~undone)
    put_back(run.evaluator, run.point, undone)
    shown = np.where(undone, run.measured, attempt.measured)
    answer = callback(run.step + 1, run.model, run.group, run.point, decisive=attempt.ends is not None)
    run.stop_requested |= answer.stop
    run.evaluator = run.model.evaluator()
    if answer.untouched and attempt.ends is None:
        return
    point = attempt.point = run.evaluator.point(runs, run.curvature)
    found = attempt.measured = run.measure(point, point)
    differs = np.where(
        shown["fingerprint"] != found["fingerprint"],
        ledger.MOVED,
        ledger.REVALUED * (shown["lyapunov"] != found["lyapunov"]),
    )
    # A change of the rules can also show in the links or the forces alone.
    relinked = not np.array_equal(shown["degrees"], found["degrees"]) or (
        undone.all() and not torch.equal(point.force, run.point.force)
    )
    attempt.changed, attempt.replaced = bool(answer.changed_rules or differs.any() or relinked), answer.replaced
    if attempt.changed:
        numbers = ledger.numbers(attempt.entry)
        numbers[undone] = np.where(np.isnan(numbers[undone]), np.nan, 0)
        _amend(run, attempt.entry, run.measured, point, found, differs)
        lost = ~sound(found) | (ends == Status.DIVERGED)
        attempt.ends = lost * Status.DIVERGED if lost.any() else None


def step_scheduler(run: Course, entry: np.ndarray, live: np.ndarray, before: np.ndarray) -> None:
    """After the step of the runs ``live`` that has this entry. ``before`` was measured of the step before."""
    plateau = isinstance(run.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
    run.scheduler.step(*[float(entry["value"].sum())] * plateau)
    if len(run.members.live) and may_change_model(run.scheduler, run.evaluator):
        _follow_scheduler(run, entry, np.isin(live, run.members.live), before)


def _follow_scheduler(run: Course, entry: np.ndarray, going: np.ndarray, before: np.ndarray) -> None:
    """If it has changed a number in the model, the next step must see that, and the last entry must say so."""
    old, model = run.point, run.model.evaluator()
    point = model.at(model.problem(old.problem.runs), old.x, old.mu, run.curvature)
    found, amended = run.measure(point, point), entry[going]
    revalued = run.measured["lyapunov"] != found["lyapunov"]
    if revalued.any() or not (torch.equal(point.force, old.force) and torch.equal(point.degree, old.degree)):
        _amend(run, amended, before[going], point, found, np.maximum(amended["changed"], revalued * ledger.REVALUED))
        run.judge.mark_rises(amended, before[going])
        run.evaluator, run.point, run.measured, entry[going] = model, point, found, amended
        run.examiner.hold_to(run.theorem())


def _amend(
    run: Course, entry: np.ndarray, before: np.ndarray, point: Point, found: np.ndarray, how: np.ndarray
) -> None:
    """The user's code has changed what a step reached. It is ``point``, of which ``found`` was measured."""
    entry[ledger.OF_STATE], entry["changed"] = run.judge.describe(point, found)[ledger.OF_STATE], how
    both = ROUNDING_ULPS * torch.finfo(point.x.dtype).eps * (before["magnitude"] + found["magnitude"])
    entry["rounding"] = np.maximum(entry["rounding"], both)
