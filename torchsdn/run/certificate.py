"""Checking each step against its theorem, and the verdict on a run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchsdn.optim.theorem import Step, Theorem

# From best to worst.
VERDICTS = ("holds", "none", "violated")


@dataclass
class Certificate:
    """What a theorem promised for each step, and what happened.

    ``verdict`` is ``"holds"``, ``"violated"`` or ``"none"`` (no theorem applies), and ``reason`` says why.
    ``promised`` and ``observed`` are drops of ``quantity``, in float64, of shape (steps,) or (steps, runs).
    ``promised`` is NaN where nothing was. In an ensemble the verdict is the worst of the runs'.
    """

    verdict: str
    reason: str
    quantity: str
    promised: Tensor = field(repr=False)
    observed: Tensor = field(repr=False)


class Examiner:
    """Follows a run, and remembers for each of its members the first step that had no promise or broke it."""

    def __init__(self, theorem: Theorem) -> None:
        self.lapses: dict[int, str] = {}
        self.violations: dict[int, str] = {}
        self.quantity, self._name = theorem.quantity, theorem.name
        self.hold_to(theorem)

    def hold_to(self, theorem: Theorem) -> None:
        """From the next step on."""
        self._theorem = theorem
        self._excluded = np.array([obstacle is not None for obstacle in self._theorem.obstacles])
        self._any_excluded = bool(self._excluded.any())
        if self._theorem.name:
            self.quantity, self._name = self._theorem.quantity, self._theorem.name

    def fill(self, entry: np.ndarray, step: Step, live: np.ndarray) -> None:
        observed, promised, rounding = self._theorem.check(step)
        entry["observed"] = observed
        if promised is None:
            entry["promised"] = np.nan
            return
        if self._any_excluded:
            promised = np.where(self._excluded[live], np.nan, promised)
        violated = promised - observed > rounding
        if np.count_nonzero(violated) and not self.violations.keys() >= set(live[violated].tolist()):
            violated = promised - observed > rounding + self._theorem.overlooked(step).cpu().numpy()
        entry["promised"], entry["violated"] = promised, violated

    def vouches_for_descent(self, entry: np.ndarray) -> np.ndarray:
        """Where a step kept a promise on the Lyapunov value. That check looks harder at rounding than any other."""
        kept = (entry["promised"] >= 0) & (entry["violated"] == 0)
        return kept & (self._theorem.quantity == Theorem.quantity)

    def note(self, entry: np.ndarray, live: np.ndarray, number: int) -> None:
        """Take a step that counts into the verdict."""
        theorem = self._theorem
        if len(self.lapses) < len(self._excluded):
            for run in live[np.isnan(entry["promised"])].tolist():
                self.lapses.setdefault(run, theorem.obstacles[run] or theorem.lapse)
        for position in entry["violated"].nonzero()[0]:
            observed, promised = entry["observed"][position], entry["promised"][position]
            change = f"fell by {observed:.6g}" if observed >= 0 else f"rose by {-observed:.6g}"
            self.violations.setdefault(
                int(live[position]),
                f"At step {number} {theorem.quantity} {change}, where {theorem.name} promises a drop of at least "
                f"{promised:.6g}; {theorem.advice}.",
            )

    def verdict(self, run: int, steps: int) -> tuple[str, str]:
        if run in self.violations:
            return "violated", self.violations[run]
        if (lapse := self.lapses.get(run) or (None if steps else self._theorem.obstacles[run])) is not None:
            return "none", lapse
        return "holds", f"At every step {self.quantity} fell by as much as {self._name} promises."

    def state_dict(self) -> dict[str, Any]:
        return {"lapses": dict(self.lapses), "violations": dict(self.violations)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.lapses, self.violations = dict(state["lapses"]), dict(state["violations"])
