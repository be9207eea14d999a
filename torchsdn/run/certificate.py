"""Checking each step against its theorem, and the verdict on a run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsdn.optim.theorem import Step, Theorem
from torchsdn.run import audit
from torchsdn.run.ledger import MOVED, REVALUED

# From best to worst.
VERDICTS = ("holds", "none", "violated")


@dataclass
class Certificate:
    """What a theorem promised for each step, and what happened.

    ``verdict`` is ``"holds"``, ``"violated"`` or ``"none"`` (no theorem applies, or nothing could be checked), and
    ``reason`` says why. In an ensemble the verdict is the worst of the runs'.
    ``promised`` and ``observed`` are drops of ``quantity``, in float64, of shape (steps,) or (steps, runs).
    ``promised`` is NaN where nothing was. ``checked`` counts the steps with a promise on which either drop was larger
    than the allowance for rounding, for each run; on the others the check says nothing.
    """

    verdict: str
    reason: str
    quantity: str
    promised: Tensor = field(repr=False)
    observed: Tensor = field(repr=False)
    checked: Any = None


class Finding(NamedTuple):
    verdict: str
    reason: str
    checked: int


class Examiner:
    """Follows a run, and remembers for each of its members the first step that had no promise or broke it."""

    def __init__(self, theorem: Theorem) -> None:
        self.lapses: dict[int, str] = {}
        self.violations: dict[int, str] = {}
        self._named = theorem
        self.hold_to(theorem)

    @property
    def quantity(self) -> str:
        return self._named.quantity

    def hold_to(self, theorem: Theorem) -> None:
        """From the next step on."""
        self._theorem = theorem
        self._excluded = np.array([obstacle is not None for obstacle in self._theorem.obstacles])
        self._any_excluded = bool(self._excluded.any())
        if theorem.name:
            self._named = theorem

    def fill(self, entry: np.ndarray, step: Step, live: np.ndarray) -> None:
        observed, promised, allowance = self._theorem.check(step)
        entry["observed"], entry["rounding"] = observed, step.rounding
        if promised is None:
            entry["promised"] = np.nan
            return
        if self._any_excluded:
            promised = np.where(self._excluded[live], np.nan, promised)
        violated = promised - observed > allowance
        if np.count_nonzero(violated) and not self.violations.keys() >= set(live[violated].tolist()):
            allowance = np.where(violated, allowance + self._theorem.overlooked(step).cpu().numpy(), allowance)
            violated = promised - observed > allowance
        entry["promised"], entry["violated"], entry["allowance"] = promised, violated, allowance

    def vouches_for_descent(self, entry: np.ndarray) -> np.ndarray:
        """Where a step kept a promise on the Lyapunov value. That check looks harder at rounding than any other."""
        kept = (entry["promised"] >= 0) & (entry["violated"] == 0)
        return kept & (self._theorem.quantity == Theorem.quantity)

    def note(self, entry: np.ndarray, live: np.ndarray, number: int, count: int) -> None:
        """Take steps that count into the verdict. The first has this ``number``, and each has ``count`` entries."""
        theorem = self._theorem
        if len(self.lapses) < len(self._excluded) and len(lapsed := live[np.isnan(entry["promised"])]):
            for run in np.unique(lapsed).tolist():
                self.lapses.setdefault(run, theorem.obstacles[run] or theorem.lapse)
        for position in entry["violated"].nonzero()[0]:
            if (run := int(live[position])) not in self.violations:
                broken = _broken(theorem, entry["observed"][position], entry["promised"][position])
                self.violations[run] = f"At step {number + position // count} {broken}"

    @np.errstate(all="ignore")
    def conclude(
        self, table: np.ndarray, steps: np.ndarray, ulps: float, inside_g: Callable[[], np.ndarray]
    ) -> list[Finding]:
        """The verdict on each run, from the ledger's table. Rises that show only over several steps are marked in it.

        ``inside_g`` gives the rounding of the Lyapunov value that a sample of the pairs may have missed.
        """
        rows, theorem = table[1:], self._named
        on_value, taken = theorem.quantity == Theorem.quantity, np.arange(len(rows))[:, None] < steps
        promised, observed, allowance = rows["promised"], rows["observed"], rows["allowance"]

        @cache
        def overlooked() -> np.ndarray:
            asked = np.nan_to_num(allowance - rows["rounding"]).max(0, initial=0) if on_value else 0
            return np.maximum(asked, 2 * inside_g())

        for run, stretch in audit.hidden_rises(table, taken & (rows["rose"] == 0), overlooked).items():
            table["rose"][stretch.rows, run] = np.diff(table["value"][stretch.first - 1 : stretch.last + 1, run]) > 0
        short = audit.hidden_shortfalls(table, taken, overlooked, ulps) if on_value else {}
        checked = (np.maximum(abs(promised), abs(observed)) > allowance).sum(0).tolist()
        allowed = ((promised < 0) & (observed < -allowance)).sum(0).tolist()
        # A new model has a new Lyapunov function. The theorem says nothing of the jump from the old one to it.
        rose, moved, revalued = rows["rose"] > 0, rows["changed"] == MOVED, rows["changed"] == REVALUED
        unexplained = (rose & ~revalued & (moved | (promised >= 0)) if on_value else moved).sum(0).tolist()
        jumps, touched = (rose & revalued).sum(0).tolist(), rows["changed"].sum(0).tolist()
        doubts = {run: doubt for run, doubt in theorem.doubts(table["value"]).items() if not revalued[:, run].any()}

        def verdict(run: int, count: int) -> tuple[str, str]:
            if run in self.violations:
                return "violated", self.violations[run]
            if run in short:
                (first, last), sums = short[run], table[short[run].rows, run]
                broken = _broken(theorem, sums["observed"].sum(), sums["promised"].sum())
                return "violated", f"Over steps {first} to {last} together {broken}"
            if lapse := self.lapses.get(run) or (doubts.get(run) if count else self._theorem.obstacles[run]):
                return "none", lapse
            if unexplained[run]:
                return "none", _outside(theorem, (rose & ~revalued)[:, run] if on_value else None, moved[:, run])
            if count and not checked[run]:
                return "none", (
                    f"Nothing could be checked: on every step, the change in {theorem.quantity} and the drop that "
                    f"{theorem.name} promises were both within rounding."
                )
            reason = _kept(theorem, count, checked[run], allowed[run], "of the optimizer " * bool(touched[run]))
            if jumps[run]:
                return "holds", (
                    f"{reason} After {jumps[run]:,} of the steps your code changed the model to one with a higher "
                    "Lyapunov value; no theorem covers those rises."
                )
            return "holds", reason + " What your code changed between steps is not covered." * bool(touched[run])

        return [Finding(*verdict(run, count), checked[run]) for run, count in enumerate(steps.tolist())]

    def state_dict(self) -> dict[str, Any]:
        return {"lapses": dict(self.lapses), "violations": dict(self.violations)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.lapses, self.violations = dict(state["lapses"]), dict(state["violations"])


def _broken(theorem: Theorem, observed: float, promised: float) -> str:
    change = f"fell by {observed:.6g}" if observed >= 0 else f"rose by {-observed:.6g}"
    bound = f"promises a drop of at least {promised:.6g}" if promised >= 0 else f"allows a rise of {-promised:.6g}"
    return f"{theorem.quantity} {change}, where {theorem.name} {bound}; {theorem.advice}."


def _outside(theorem: Theorem, rose: np.ndarray | None, changed: np.ndarray) -> str:
    if rose is None:
        return (
            f"The callback moved the state after step {changed.argmax() + 1}, and {theorem.name} says "
            f"nothing of {theorem.quantity} across such a change."
        )
    if (rose & changed).any():
        return (
            f"At step {(rose & changed).argmax() + 1} the callback moved the state, and "
            f"{theorem.quantity} rose. Such a change is outside {theorem.name}, which no step of the optimizer broke."
        )
    return (
        f"From step {rose.argmax() + 1} on {theorem.quantity} rose, but too slowly to tell whether {theorem.name} was "
        "broken."
    )


def _kept(theorem: Theorem, steps: int, checked: int, rises: int, whose: str) -> str:
    if not steps:
        return "No step was taken, so there was nothing to check."
    when = "At every step" if checked == steps else f"On {checked:,} of {steps:,} steps"
    what = f"fell by as much as {theorem.name} promises"
    if rises:
        what = f"kept to the bound of {theorem.name}, which let it rise on {rises:,} of them"
    rest = f"; the other{'s were' if steps - checked > 1 else ' was'} within rounding" * (checked < steps)
    return f"{when} {whose}{theorem.quantity} {what}{rest}."
