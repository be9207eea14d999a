"""The subgradient method."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import pick, total
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim import in_place
from torchsdn.optim.method import Method
from torchsdn.optim.reference import on_host, reference_obstacle
from torchsdn.optim.theorem import Check, Reference, Setting, Step, Theorem, rounding_inside_g
from torchsdn.optim.view import Group, Move, View, for_each_run, lr_of


class Subgradient(Method):
    """The subgradient method: steps against the force, of a length that shrinks on a schedule.

    Δ = −α·F, with γ = lr/(k + 1)^decay at step k, and α = γ/‖F‖ if ``normalize``, else γ.

    On a convex model with ½ < decay ≤ 1 it reaches a minimiser, kinks or not, but slowly, and the value may rise on the
    way: what falls is the distance to the minimiser. If the least value is known, pass it as ``target`` for Polyak's
    step α = lr·(value − target)/‖F‖². The norm is over all parameters together, and over each run of an ensemble alone.

    Args:
        params: What any torch optimizer takes, or a ``Lagrangian``.
        lr: With ``normalize``, the length of the first step.
        decay: How fast the steps shrink. At 0 they do not.
        normalize: Divide each step by the norm of the force.
        target: The least value of the loss, if it is known. It needs ``step(closure)``.
    """

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1.0,
        decay: float = 0.6,
        normalize: bool = True,
        target: float | None = None,
    ) -> None:
        super().__init__(params, lr=lr, decay=decay, normalize=normalize, target=target)

    def _check_options(self, group: Group) -> None:
        group["decay"] = _checks.number("decay", group["decay"], least=0)
        group["normalize"] = _checks.flag("normalize", group["normalize"])
        if group["target"] is not None:
            group["target"] = _checks.number("target", group["target"])

    def _closure_user(self, group: Group) -> str | None:
        return None if group["target"] is None else f"target={group['target']}"

    def advance(self, view: View) -> Move:
        squared = view.squared_force()
        value = view.value()[0] if any(slot.group["target"] is not None for slot in view.slots) else None
        states = []
        for slot in view.slots:
            rate = self._rate(slot.parameter, slot.group, lr_of(slot.group))
            alpha = _alpha(slot.group, rate, squared, value)
            fall = for_each_run(alpha, slot.y.new_empty(0, dtype=torch.float64)) * slot.force
            states.append(slot.state_at((slot.y - fall).to(slot.y.dtype)))
        return Move(states, rate=rate, alpha=alpha)

    def _rate(self, parameter: Tensor, group: Group, lr: Tensor | float) -> Tensor | float:
        """Count a step of this parameter, and return γ."""
        state = self.state[parameter]
        # A Python int, because load_state_dict would cast a tensor to the parameter's dtype.
        step = state["step"] = state.get("step", 0) + 1
        return lr if group["target"] is not None else lr / step ** group["decay"]

    def _steps_in_place(self, groups: list[Group]) -> bool:
        return True

    def _step_in_place(self, bundles: list[in_place.Bundle], loss: Callable[[], Tensor], view: View | None) -> None:
        aims = any(bundle.group["target"] is not None for bundle in bundles)
        norms = []
        if aims or any(bundle.group["normalize"] for bundle in bundles):
            norms = [bundle.norm() for bundle in bundles] if view is None else [view.squared_force().sqrt()]
        rates, parts, value = in_place.read(in_place.rates(bundles), norms, [loss()] if aims else [])
        norm = math.hypot(*parts)
        for bundle, lr in zip(bundles, rates, strict=True):
            group, factor = bundle.group, 1.0
            if group["target"] is not None:
                factor = max(value[0] - group["target"], 0.0) / norm / norm if norm else 0.0
            elif group["normalize"]:
                factor = 1 / norm if norm else 0.0
            # A parameter that once had no gradient is behind the others in its schedule.
            own = [float(self._rate(parameter, group, lr)) for parameter in bundle.parameters]
            for rate in set(own):
                bundle.among([rate == other for other in own]).add(-rate * factor)

    def memoryless(self, group: Group) -> bool:
        return group["decay"] == 0 or group["target"] is not None

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> bool:
        return group["target"] is None

    def _obstacle(self, setting: Setting) -> str | None:
        if not (dual := setting.model.dual).convex:
            return f"Subgradient's theorem needs the dual Conflicting or Fixed, not {type(dual).__name__}"
        return reference_obstacle(type(self).__name__, setting)

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        assert setting.reference is not None
        return Approach(obstacles, setting.model, setting.reference)


def _alpha(group: Group, rate: Tensor | float, squared: Tensor, value: Tensor | None) -> Tensor:
    """The factor of the force for each run, from γ, ‖F‖² and the objective."""
    if group["target"] is not None and value is not None:
        alpha = rate * (value - group["target"]).clamp(min=0) / (squared.sum() if len(value) == 1 else squared)
    elif group["normalize"]:
        # The root's slope at 0 would make a gradient NaN.
        alpha = rate / squared.masked_fill(squared == 0, 1).sqrt()
    else:
        alpha = rate * torch.ones_like(squared)
    if group["normalize"] or not group.get("differentiable"):
        alpha = torch.where(squared == 0, 0, alpha)
    return alpha


class Approach(Theorem):
    quantity = "the squared distance to the reference"
    name = "the subgradient inequality"
    advice = "g or f may not be convex, though declared so"

    def __init__(self, obstacles: list[str | None], model: Evaluator, reference: Reference) -> None:
        super().__init__(obstacles)
        self._goal = model.at(model.problem(), reference.x, None)
        self._goal_rounding = self._goal.rounding()

    def check(self, step: Step) -> Check:
        if (alpha := step.move.alpha) is None:
            return super().check(step)
        old, new, runs = step.old, step.new, step.old.problem.runs

        def weighed(values: Tensor) -> Tensor:
            return total(old.problem.by_mass(values))

        goal = pick(self._goal.y, runs).double()
        before, after = old.y - goal, new.y - goal
        gap = old.energy - pick(self._goal.energy, runs)
        overshoot = alpha**2 * weighed(old.force.double().square())
        size = weighed(before**2 + after**2 + 2 * (before.abs() + after.abs()) * new.scale.abs()) + overshoot
        rounding = ROUNDING_ULPS * torch.finfo(new.y.dtype).eps * size
        rounding = rounding + 2 * alpha * (old.rounding() + pick(self._goal_rounding, runs))
        return on_host(weighed((before - after) * (before + after)), 2 * alpha * gap - overshoot, rounding)

    def doubts(self, values: np.ndarray) -> dict[int, str]:
        goal, least = self._goal, values.min(0)
        own, size, rounding = torch.stack([goal.lyapunov, goal.magnitude, self._goal_rounding]).cpu().numpy()
        # A solver's answer is beaten by about its tolerance, which is small beside both the terms and the run's gain.
        gain = values[0] - least
        margin = 2 * rounding + 1e-6 * gain + np.minimum(1e-4 * size, 1e-3 * gain)
        if (own - least > margin).any():
            margin = margin + 2 * rounding_inside_g(goal).cpu().numpy()
        return {
            run: f"No theorem applies: the reference is not a minimiser, since the Lyapunov value is {own[run]:.6g} "
            f"there, and the run reached {least[run]:.6g}."
            for run in np.flatnonzero(own - least > margin).tolist()
        }

    def overlooked(self, step: Step) -> Tensor:
        at_goal = pick(rounding_inside_g(self._goal), step.old.problem.runs)
        return 2 * (rounding_inside_g(step.old) + at_goal) * (0 if step.move.alpha is None else step.move.alpha)
