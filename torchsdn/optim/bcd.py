"""Block coordinate descent."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import plainly
from torchsdn._torch_private import is_transformed
from torchsdn.engines.blocks import blocks, measure
from torchsdn.engines.problem import kernels, total, uses_kernels
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.optim import in_place
from torchsdn.optim.rule import Rule, Sums
from torchsdn.optim.theorem import Check, Setting, Step, Theorem
from torchsdn.optim.view import Group, Move, View, lr_of
from torchsdn.parts.potentials import Potential


class BCD(Rule):
    """Block coordinate descent: each agent moves towards a weighted mean of those that it listens to.

    Δ_i = −lr·F_i / (m·(degree_i + self_weight_i)). On ``Distance`` it is the Hegselmann–Krause step.

    Descent is guaranteed in a symmetric model under ``Aligned``, ``Transfer`` or ``Fixed``, for lr up to about 1. It is
    not under ``Conflicting``: use ``Subgradient``, or ``QuasiNewton`` with line search. Outside a Lagrangian this is
    gradient descent with the step lr / (m·self_weight).

    Args:
        params: What any torch optimizer takes, or a ``Lagrangian``.
        lr: The share of the full step.
        m: A bound on the measurement's second derivatives. ``None`` takes the measurement's own.
        self_weight: A number, or one for each agent; infinity holds an agent still. ``None`` takes the diagonal of a
            graph made from a matrix, or else 1, times the agent's mass.
    """

    def __init__(self, params: Any, lr: float | Tensor = 1.0, m: float | None = None, self_weight: Any = None) -> None:
        super().__init__(params, lr=lr, m=m, self_weight=self_weight)

    def _check_options(self, group: Group) -> None:
        if group["m"] is not None:
            group["m"] = _checks.number("m", group["m"], above=0)
        if group["self_weight"] is not None:
            weights = _checks.floats("self_weight", group["self_weight"], least=0, infinite=True)
            varies = weights.requires_grad or is_transformed(weights)
            group["self_weight"] = weights if weights.ndim or varies else weights.item()

    def check_model(self, group: Group, model: Evaluator) -> None:
        _m(group, model)
        _shaped(group["self_weight"], model.problem().like)

    def move(self, sums: Sums, group: Group) -> Tensor:
        weight = (sums.degree + _self_weights(group, sums.model, sums.x, sums.mass)).unsqueeze(2)
        still = (weight == 0) | weight.isinf()
        rate = lr_of(group) / _m(group, sums.model)
        return (-rate * sums.force.double() / weight.masked_fill(still, 1)).masked_fill(still, 0)

    def is_weighted_mean(self, group: Group) -> bool:
        return self._ours

    def is_plain_mean(self, group: Group) -> bool:
        options = group["m"], group["self_weight"]
        return self._ours and all(value is None or (isinstance(value, float) and value == 1) for value in options)

    def is_smooth(self, group: Group) -> bool:
        return self._ours

    @staticmethod
    def rate_and_self_weights(group: Group, model: Evaluator) -> tuple[float, Tensor]:
        """lr/m, and s in shape (runs or 1, n or 1), with the defaults filled in."""
        problem = model.problem()
        return float(group["lr"]) / _m(group, model), _self_weights(group, model, problem.like, problem.masses)

    def promise(self, sums: Sums, step: Tensor, group: Group) -> Tensor:
        assert sums.model is not None
        slope, constant = self._bracket(sums, group)
        squared = step.double().square().sum(2)
        brackets = torch.where(squared > 0, slope * sums.degree + constant, 0)
        terms = squared * brackets.masked_fill(brackets < 0, torch.nan)
        return total(terms if sums.mass is None else terms * sums.mass)

    def advance(self, view: View) -> Move:
        slot = view.slots[0]
        if not self.built_in or len(view.slots) > 1 or slot.model is None or slot.group.get("differentiable"):
            return super().advance(view)
        # The run's own pass over the state adds up the promise, so it is handed over as a bracket.
        sums, group = self._sums_of(slot), slot.group
        if not uses_kernels(slot.y):
            return Move(super().advance(view).states, bracket=self._bracket(sums, group))
        own = _self_weights(group, sums.model, sums.x, sums.mass)
        rate = float(group["lr"]) / _m(group, sums.model)
        y = kernels("torchsdn.optim.bcd_kernel").stepped(sums.x, sums.force, sums.degree, own, rate)
        return Move([slot.state_at(y)], bracket=self._bracket(sums, group))

    def _steps_in_place(self, groups: list[Group]) -> bool:
        return self.built_in and not any(isinstance(group["self_weight"], Tensor) for group in groups)

    def _step_in_place(self, bundles: list[in_place.Bundle], loss: Callable[[], Tensor], view: View | None) -> None:
        (rates,) = in_place.read(in_place.rates(bundles))
        for bundle, lr in zip(bundles, rates, strict=True):
            weight = 1.0 if bundle.group["self_weight"] is None else bundle.group["self_weight"]
            bundle.add(-lr / _m(bundle.group, None) / weight if weight else 0.0)

    def _bracket(self, sums: Sums, group: Group) -> tuple[float, Tensor]:
        """The promise is Σ w_i·‖Δ_i‖²·(r_i·m·(degree_i + s_i)/lr − M·degree_i − c_i/2). An unknown bound is m."""
        assert sums.model is not None
        measurement, potential, space = sums.model.measurement, sums.model.potential, sums.model.space
        lr, m = float(group["lr"]), _m(group, sums.model)
        own = _self_weights(group, sums.model, sums.x, sums.mass)
        stiffness = m / lr if lr else 0.0
        constant = own if stiffness == 1 else stiffness * own
        if space.confines and (stretch := space.stretch(sums.x + self.move(sums, group))) is not None:
            constant = stretch * constant + (stretch - 1) * stiffness * sums.degree
        if potential is not None:
            constant = constant - _potentials_bounds(potential, m, sums.x) / 2
        return stiffness - (m if measurement.m is None else float(measurement.m)), constant

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> Tensor | bool:
        if not self.built_in or group["self_weight"] is None:
            return self.built_in
        return _shaped(group["self_weight"], point.y).isfinite().unsqueeze(2)

    def hindrance(self, group: Group, model: Evaluator, point: Point, run: int, agent: int) -> str | None:
        if (point.degree + _self_weights(group, model, point.y, point.problem.masses))[run, agent] != 0:
            return None
        return "its degree and self-weight add up to 0, so BCD leaves it where it is; give it another self_weight"

    def _obstacle(self, setting: Setting) -> str | None:
        model, space = setting.model, type(setting.model.space).__name__
        if not model.dual.concave:
            return f"BCD's fixed step need not descend under {model.dual.title}"
        if model.space.wraps and model.potential is not None:
            return f"a potential jumps at the seam of a {space}"
        if model.space.confines and (model.measurement.ball_radius() is None or float(setting.group["lr"]) > 1):
            return f"on a {space}, BCD's theorem needs the measurement Distance and lr of at most 1"
        return None

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        return Majorization(obstacles)


class Majorization(Theorem):
    name = "BCD's descent bound"
    advice = "m may be too small: it must bound every second derivative of g and f"
    _fault: str | None = None

    def check(self, step: Step) -> Check:
        if step.move.bracket is None:
            self.lapse = Theorem.lapse
            return super().check(step)
        self.lapse = "BCD promises no descent for a step this long: lower lr, or raise m or self_weight."
        if np.isnan(step.bracketed).any() and (step.old.degree < 0).any():
            self._fault = self._fault or _duals_fault(step)
        if self._fault:
            self.lapse = f"BCD promises no descent, since {self._fault}."
        return Check(step.drop, step.bracketed, step.rounding)

    def overlooked(self, step: Step) -> Tensor:
        # The step looks violated, so this is the moment to find what is to blame.
        self.advice = _duals_fault(step) or Majorization.advice
        return super().overlooked(step)


def _duals_fault(step: Step) -> str | None:
    """A dual is checked on the start alone when the model is built, and the run may have left that range of g."""
    problem = step.old.problem
    if problem.dual.built_in:
        return None
    for old, new in zip(blocks(problem, step.old.y), blocks(problem, step.new.y), strict=True):
        if fault := problem.dual.fault(measure(problem, old).flatten(), measure(problem, new).flatten()):
            return f"the {problem.dual.title} is not what it declares: {fault}"
    return None


def _m(group: Group, model: Evaluator | None) -> float:
    m = group["m"] or (1.0 if model is None else model.measurement.m)
    if not m:
        raise ValueError(
            "BCD needs m, a positive bound on the second derivatives of your measurement: pass BCD(..., m=1.0), "
            "or give the measurement an attribute m"
        )
    return float(m)


def _potentials_bounds(potential: Potential, m: float, like: Tensor) -> Tensor:
    """On its second derivative, in float64, of shape (n or 1,)."""
    bound = m if potential.m is None else potential.m
    if isinstance(bound, float | int):
        # Copying a number to a device would wait for it.
        bound = _same_for_all(bound, like.device)
    bound = torch.as_tensor(bound, dtype=torch.float64, device=like.device)
    if bound.numel() not in (1, like.shape[1]):
        raise ValueError(
            f"the potential's m has shape {tuple(bound.shape)}, but must be a number or one for each agent"
        )
    return bound.detach().reshape(-1)


def _self_weights(group: Group, model: Evaluator | None, like: Tensor, mass: Tensor | None) -> Tensor:
    """In float64, of shape (runs or 1, n or 1)."""
    if (given := group["self_weight"]) is not None:
        own = _shaped(given, like)
        return own.detach() if own.requires_grad and not group.get("differentiable") else own
    own = _shaped(None if model is None or model.graph is None else model.graph.self_weight, like)
    return own if mass is None else own * mass


def _shaped(weights: Tensor | float | None, like: Tensor) -> Tensor:
    if not isinstance(weights, Tensor):
        return _same_for_all(1.0 if weights is None else weights, like.device)
    n = like.shape[1]
    if weights.shape not in ((), (1,), (n,)):
        raise ValueError(f"self_weight has shape {tuple(weights.shape)}, but {n} agents need a number or shape ({n},)")
    return weights.to(like.device, torch.float64).reshape(1, -1).contiguous()


@lru_cache(maxsize=16)
def _same_for_all(weight: float, device: torch.device) -> Tensor:
    with plainly():
        return torch.full((1, 1), weight, dtype=torch.float64, device=device)
