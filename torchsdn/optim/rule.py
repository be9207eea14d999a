"""A method in two formulas: its step, and the drop that it promises."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import pick
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.method import Method
from torchsdn.optim.theorem import Check, Setting, Step, Theorem, no_theorem
from torchsdn.optim.view import Group, Move, Slot, View

# Attributes that appear after __init__ and are not the user's. A scheduler adds the last two.
_ADDED_LATER = {"_not_the_users", "_reports", "_replicas", "step", "_opt_called"}


@dataclass(slots=True)
class Sums:
    """What a rule steps on. ``self.state[sums.parameter]`` is the place for its memory."""

    x: Tensor  # (runs, n, d), after the model's transform if it has one
    force: Tensor
    degree: Tensor  # (runs, n)
    curvature: Tensor | None
    parameter: Tensor
    model: Evaluator | None
    mass: Tensor | None  # (runs or 1, n)


class Rule(Method):
    """A method of your own: define ``move``, and ``promise`` if you have a conjecture for the certificate to check.

    Keyword arguments become the options in each parameter group. Set ``uses_curvature = True`` on the class to be given
    ``sums.curvature``. A parameter outside a Lagrangian is one run, whose force is its gradient and whose degree is 0.
    """

    def __init__(self, params: Any, lr: float | Tensor = 1.0, **options: Any) -> None:
        users = set(vars(self))
        super().__init__(params, lr=lr, **options)
        self._not_the_users = (set(vars(self)) - users) | _ADDED_LATER

    def move(self, sums: Sums, group: Group) -> Tensor:
        """The step Δ, shaped like ``sums.x``.

        Args:
            sums: ``x``, ``force`` and ``curvature`` in shape (runs, n, d), and ``degree`` in shape (runs, n).
                ``self.state[sums.parameter]`` is the place for the rule's memory.
            group: The options that ``__init__`` passed on, by name.
        """
        raise NotImplementedError(f"{type(self).__name__} must define move(sums, group)")

    def promise(self, sums: Sums, step: Tensor, group: Group) -> Tensor | None:
        """How far L must fall on ``step``, for each run. NaN promises nothing.

        Args:
            sums: As in ``move``, before the step.
            step: The step that was really taken, in which a stubborn agent has not moved.
            group: As in ``move``.
        """
        return None

    @property
    def built_in(self) -> bool:
        """Whether both formulas are the library's own."""
        kind = type(self)
        return kind.move.__module__.startswith("torchsdn.") and kind.promise.__module__.startswith("torchsdn.")

    @property
    def conjectures(self) -> bool:
        """Whether it makes a promise that is the user's own."""
        return not self.built_in and type(self).promise is not Rule.promise

    @property
    def uses_degree(self) -> bool:
        return not self.uses_curvature

    def is_arithmetic(self, group: Group) -> bool:
        return self.built_in and type(self).advance.__module__.startswith("torchsdn.") and not self._closure_user(group)

    def advance(self, view: View) -> Move:
        states, promise = [], None
        for slot, sums in zip(view.slots, self._sums(view), strict=True):
            runs = None if slot.point is None else slot.point.problem.runs
            whole = sums if runs is None or self.built_in else _for_all_runs(sums, slot, runs)
            step = self.move(whole if self.built_in else _copied(whole), slot.group)
            if not isinstance(step, Tensor) or step.shape != whole.x.shape:
                raise ValueError(
                    f"{type(self).__name__}.move must return a tensor shaped like sums.x, {tuple(whole.x.shape)}, but "
                    f"returned {_shape(step)}; sums.degree needs .unsqueeze(-1) to meet the coordinates"
                )
            y = (slot.y + (step if whole is sums else pick(step, runs))).to(slot.y.dtype).contiguous()
            states.append(slot.state_at(y if slot.movers is None else y.where(slot.movers, slot.y)))
            promise = partial(self._promised, whole, slot.group, runs)
        return Move(states, promise=promise)

    def _sums(self, view: View) -> list[Sums]:
        grads = [slot.parameter.grad for slot in view.slots if slot.point is None]
        if self.uses_curvature and grads and not any(grad is not None and grad.requires_grad for grad in grads):
            raise ValueError(
                f"{type(self).__name__} needs the curvature of parameters outside a Lagrangian: call "
                "backward(create_graph=True)"
            )
        if not self.uses_curvature:
            return [self._sums_of(slot) for slot in view.slots]
        return [self._sums_of(slot, view.curvature(slot, self.state)) for slot in view.slots]

    def _sums_of(self, slot: Slot, bend: Tensor | None = None) -> Sums:
        y = slot.y
        degree = y.new_zeros(y.shape[:2]) if slot.point is None else slot.point.degree
        mass = None if slot.point is None else slot.point.problem.masses
        return Sums(y, slot.force, degree, bend, slot.parameter, slot.model, mass)

    def _promised(self, sums: Sums, group: Group, runs: Tensor | None, step: Tensor) -> Tensor | None:
        whole = step if runs is None else torch.zeros_like(sums.x).index_copy(0, runs, step)
        promised = self.promise(_copied(sums), whole, group)
        if promised is None:
            return None
        promised = torch.as_tensor(promised, dtype=torch.float64, device=step.device).detach()
        # One total would hold every run of an ensemble to the promises of all.
        if promised.numel() != len(whole) and (promised.ndim or (promised.isfinite() & (promised != 0))):
            raise ValueError(
                f"{type(self).__name__}.promise must return one value for each of the {len(whole)} runs, but returned "
                f"{_shape(promised)}; sum over the agents and coordinates with .sum((1, 2))"
            )
        return pick(promised.reshape(-1).expand(len(whole)), runs)

    def theorem(self, setting: Setting) -> Theorem:
        if self.built_in:
            return super().theorem(setting)
        if not self.conjectures:
            return no_theorem(setting, f"{type(self).__name__} defines no promise")
        return Conjecture(type(self).__name__, len(setting.model.problem().like))

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> Tensor | bool:
        # The user's own step may stop at a constraint.
        return self.built_in

    def step_by_force(self, view: View) -> Tensor | None:
        (slot,) = view.slots
        (sums,) = self._sums(view)
        assert slot.model is not None and slot.point is not None
        if not self.memoryless(slot.group) or self._closure_user(slot.group):
            return None
        if self.built_in:
            follows = torch.as_tensor(self.follows_force(slot.group, slot.model, slot.point), device=slot.y.device)
            return self.move(sums, slot.group).where(follows, torch.nan)
        runs = slot.point.problem.runs
        whole = sums if runs is None else _for_all_runs(sums, slot, runs)
        step, doubled = (self.move(_copied(replace(whole, force=k * whole.force)), slot.group) for k in (1, 2))
        # At a constraint, or where a term of the user's balances the force, the step is not in proportion to it.
        proportional = (step != 0) & ((doubled - 2 * step).abs() <= step.abs() / 8)
        return pick(step.where(proportional, torch.nan), runs)

    def _users_attributes(self) -> dict[str, Any]:
        ours = getattr(self, "_not_the_users", None)
        return {} if ours is None else {name: value for name, value in vars(self).items() if name not in ours}

    def memoryless(self, group: Group) -> bool:
        return super().memoryless(group) and (self.built_in or not self._users_attributes())

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_not_the_users" in vars(self):
            state["_not_the_users"] = self._not_the_users
        return state if self.built_in else state | self._users_attributes()


class Conjecture(Theorem):
    """The user's own promise, which holds on any model or is refuted."""

    advice = "that promise is false for this model"

    def __init__(self, rule: str, runs: int) -> None:
        super().__init__([None] * runs)
        self.name, self.lapse = f"the rule {rule}", f"{rule} promised nothing for some step."

    def check(self, step: Step) -> Check:
        taken = step.new.problem.space.difference(step.new.y, step.old.y)
        promised = step.move.promise(taken) if step.move.promise else None
        if promised is None:
            return super().check(step)
        values = promised.cpu().numpy()
        own_rounding = ROUNDING_ULPS * torch.finfo(step.new.y.dtype).eps * np.nan_to_num(abs(values), posinf=0)
        return Check(step.drop, values, step.rounding + own_rounding)


def _for_all_runs(sums: Sums, slot: Slot, runs: Tensor) -> Sums:
    """A rule may keep something for each run, so it sees those that have ended too, at rest."""
    assert slot.model is not None and slot.point is not None
    x = slot.model.transformed(slot.point.problem.like).index_copy(0, runs, sums.x)

    def padded(values: Tensor) -> Tensor:
        return values.new_zeros((len(x), *values.shape[1:])).index_copy(0, runs, values)

    bend = None if sums.curvature is None else padded(sums.curvature)
    mass = None if slot.model.mass is None else slot.model.mass.to(x)
    return replace(sums, x=x, force=padded(sums.force), degree=padded(sums.degree), curvature=bend, mass=mass)


def _copied(sums: Sums) -> Sums:
    """So that a formula which works in place cannot change what the certificate compares."""
    bend = None if sums.curvature is None else sums.curvature.clone()
    return replace(sums, x=sums.x.clone(), force=sums.force.clone(), degree=sums.degree.clone(), curvature=bend)


def _shape(value: object) -> str:
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else _checks.brief(value)
