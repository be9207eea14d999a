"""Checking each step against its theorem, and the verdict on a run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import optim
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.duals import Fixed
from torchsdn.parts.stored import Stored
from torchsdn.run import ledger
from torchsdn.run.reference import Approach, Orbit, Reference
from torchsdn.run.theorems import LineSearch, Majorization, Step, Theorem, asymmetries
from torchsdn.run.variants import Noise, Variant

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


@dataclass
class Setting:
    """What decides which theorem applies."""

    model: Lagrangian
    optimizer: torch.optim.Optimizer
    group: dict[str, Any]
    has_closure: bool
    reference: Reference | None
    variants: list[Variant]


def theorem_for(setting: Setting) -> Theorem:
    model, optimizer, reference = setting.model, setting.optimizer, setting.reference
    if (obstacle := _obstacle(setting)) is not None:
        return Theorem([f"No theorem applies: {obstacle}."] * len(model._problem().like))
    obstacles = asymmetries(model)
    if all(obstacles):
        return Theorem(obstacles)
    if isinstance(optimizer, optim.BCD):
        return Majorization(obstacles)
    if isinstance(optimizer, optim.Subgradient) and reference is not None:
        return Approach(obstacles, model, reference)
    if isinstance(optimizer, optim.SaddleFlow) and reference is not None:
        return Orbit(obstacles, model, reference, setting.group)
    return LineSearch(obstacles)


def _obstacle(setting: Setting) -> str | None:
    model, optimizer, group = setting.model, setting.optimizer, setting.group
    name, dual = type(optimizer).__name__, type(model.dual).__name__
    if setting.has_closure or type(model).forward is not Lagrangian.forward:
        return "the steps follow a closure or a forward of your own, not the Lagrangian alone"
    if not isinstance(optimizer, optim._method.Method):
        return f"{name} is not one of torchsdn's optimizers"
    if len(optimizer._members()) > 1:
        return "the optimizer moves other parameters besides the state"
    if any(isinstance(variant, Noise) and variant.scale for variant in setting.variants):
        return "noise is added to every step"
    if isinstance(optimizer, optim.BCD):
        return None if model.dual._concave else f"BCD's fixed step need not descend under {dual}"
    if isinstance(optimizer, optim.MirrorDescent | optim.QuasiNewton):
        return None if group["line_search"] else f"{name} at a fixed step need not descend; line_search=True does"
    if isinstance(optimizer, optim.Subgradient) and not model.dual._convex:
        return f"Subgradient's theorem needs the dual Conflicting or Fixed, not {dual}"
    if isinstance(optimizer, optim.SaddleFlow) and (group["maximize"] or not isinstance(model.dual, Stored | Fixed)):
        return f"SaddleFlow's theorem needs a descending state and the dual Continuous, Augmented or Fixed, not {dual}"
    if not model.measurement.convex or not (model.potential is None or model.potential.convex):
        return f"{name}'s theorem needs a measurement and a potential that declare convex = True"
    if any(not isinstance(variant, Noise) for variant in setting.variants):
        return f"{name}'s theorem needs every agent to move at every step"
    if setting.reference is None:
        return f"{name}'s theorem is about the distance to a solution, and no reference was given"
    if isinstance(model.dual, Stored) and setting.reference.mu is None:
        return f"{name}'s theorem needs the reference as a pair (x, mu)"
    return None


class Examiner:
    """Follows a run, and remembers for each of its members the first step that had no promise or broke it."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.lapses: dict[int, str] = {}
        self.violations: dict[int, str] = {}
        self.reconsider()
        self.quantity, self._name = self._theorem.quantity, self._theorem.name

    def reconsider(self) -> None:
        """Find the theorem again, after the model has been changed."""
        self._theorem = theorem_for(self._setting)
        self._excluded = np.array([obstacle is not None for obstacle in self._theorem.obstacles])
        self._any_excluded = bool(self._excluded.any())
        if self._theorem.name:
            self.quantity, self._name = self._theorem.quantity, self._theorem.name

    def fill(self, entry: np.ndarray, step: Step, live: np.ndarray) -> None:
        observed, promised, rounding = self._theorem.check(step)
        entry[:, ledger.OBSERVED] = observed
        if promised is None:
            entry[:, ledger.PROMISED] = np.nan
            return
        if self._any_excluded:
            promised = np.where(self._excluded[live], np.nan, promised)
        violated = promised - observed > rounding
        if np.count_nonzero(violated) and not self.violations.keys() >= set(live[violated].tolist()):
            violated = promised - observed > rounding + self._theorem.overlooked(step).cpu().numpy()
        entry[:, ledger.PROMISED], entry[:, ledger.VIOLATED] = promised, violated

    def vouches_for_descent(self, entry: np.ndarray) -> np.ndarray:
        """Where a step kept a promise on the Lyapunov value. That check looks harder at rounding than any other."""
        kept = (entry[:, ledger.PROMISED] >= 0) & (entry[:, ledger.VIOLATED] == 0)
        return kept & (self._theorem.quantity == Theorem.quantity)

    def note(self, entry: np.ndarray, live: np.ndarray, number: int) -> None:
        """Take a step that counts into the verdict."""
        theorem = self._theorem
        if len(self.lapses) < len(self._excluded):
            for run in live[np.isnan(entry[:, ledger.PROMISED])].tolist():
                self.lapses.setdefault(run, theorem.obstacles[run] or theorem.lapse)
        for position in entry[:, ledger.VIOLATED].nonzero()[0]:
            observed, promised = entry[position, [ledger.OBSERVED, ledger.PROMISED]]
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
