"""The theorems about the distance to a known minimiser or saddle point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._evaluator import as_runs, evaluate, pick
from torchsdn._point import ROUNDING_ULPS, Point
from torchsdn.engines.blocks import pair_values
from torchsdn.engines.problem import ENERGY, MAGNITUDE, total
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.quadrature import refined
from torchsdn.parts.stored import Stored
from torchsdn.run.theorems import Step, Theorem, rounding_inside_g

# A reference whose velocity is above this share of the start's is taken for a mistake, not for a solver's tolerance.
_ROUGHEST_REFERENCE = 1e-3


class Reference(NamedTuple):
    x: Tensor
    mu: Tensor | None


def as_reference(model: Lagrangian, reference: Any) -> Reference:
    mu = None
    is_pair = isinstance(reference, tuple) and len(reference) == 2
    # Two plain numbers are the states of two agents.
    if isinstance(model.dual, Stored) and is_pair and _checks.floats("reference", reference[0]).ndim:
        reference, mu = reference
        mu = _shaped("the reference's mu", mu, model.dual.mu).clamp(0, model.dual.bound)
        mu = mu if model.x.ndim == 3 else mu[None]
    x = _shaped("reference", reference, model.x)
    if model._change is not None:
        model._change.check("reference", x)
    return Reference(as_runs(x), mu)


def _shaped(name: str, value: Any, like: Tensor) -> Tensor:
    tensor = _checks.floats(name, value).detach()
    if tensor.ndim == 1 and like.shape[-2:] == (len(tensor), 1):
        tensor = tensor[:, None]
    if not _checks.broadcasts(tensor.shape, like.shape):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must have shape {tuple(like.shape)}")
    return tensor.to(like).expand_as(like).contiguous()


def _to_host(*columns: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    observed, promised, rounding = torch.stack(columns).cpu().numpy()
    return observed, promised, rounding


class Approach(Theorem):
    quantity = "the squared distance to the reference"
    name = "the subgradient inequality"
    advice = "g or f may not be convex, though declared so"

    def __init__(self, obstacles: list[str | None], model: Lagrangian, reference: Reference) -> None:
        super().__init__(obstacles)
        self._goal = evaluate(model, model._problem(), reference.x, None)
        self._goal_rounding = self._goal.rounding()

    def check(self, step: Step) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        old, new, alpha, runs = step.old, step.new, step.move.alpha, step.old.problem.runs
        if alpha is None:
            return super().check(step)
        goal = pick(self._goal.y, runs).double()
        before, after = old.y - goal, new.y - goal
        gap = old.totals[:, ENERGY] - pick(self._goal.totals[:, ENERGY], runs)
        overshoot = alpha**2 * total(old.force.double().square())
        size = total(before**2 + after**2 + 2 * (before.abs() + after.abs()) * new.scale.abs()) + overshoot
        rounding = ROUNDING_ULPS * torch.finfo(new.y.dtype).eps * size
        rounding = rounding + 2 * alpha * (old.rounding() + pick(self._goal_rounding, runs))
        return _to_host(total((before - after) * (before + after)), 2 * alpha * gap - overshoot, rounding)

    def overlooked(self, step: Step) -> Tensor:
        at_goal = pick(rounding_inside_g(self._goal), step.old.problem.runs)
        return 2 * (rounding_inside_g(step.old) + at_goal) * (0 if step.move.alpha is None else step.move.alpha)


class Orbit(Theorem):
    quantity = "the divergence from the saddle point"
    name = "the flow's stability"
    advice = "the time step is too long for the integrator, so lower lr"

    def __init__(
        self, obstacles: list[str | None], model: Lagrangian, reference: Reference, group: dict[str, Any]
    ) -> None:
        self._model, self._group = model, group
        self._goal = goal = evaluate(model, model._problem(), reference.x, reference.mu)
        self._share: Any = None
        if goal.mu is not None:
            self._share = _pair_shares(goal)
        self._drift, speed = self._velocity(goal)
        # The start may be as near the saddle point as the reference is, so the size of L's terms counts too.
        start = self._velocity(model._point())[1] + goal.totals[:, MAGNITUDE].sqrt()
        tolerance = _ROUGHEST_REFERENCE * start + torch.finfo(goal.y.dtype).eps ** 0.5 * (1 + total(goal.scale.abs()))
        wrong = "No theorem applies: the reference is not a saddle point, since the flow leaves it at speed {:.3g}."
        super().__init__(
            [
                obstacle or (wrong.format(own) if own > limit else None)
                for obstacle, own, limit in zip(obstacles, speed.tolist(), tolerance.tolist(), strict=True)
            ]
        )

    def _velocity(self, point: Point) -> tuple[Any, Tensor]:
        """μ's drift, and the norm of the whole projected velocity."""
        drift, squared, dual = None, total(point.force.double().square()), self._model.dual
        if point.mu is not None and isinstance(dual, Stored):
            drift = dual._drift(pair_values(point.problem, point.y), point.mu)
            squared = squared + total(self._share * ((point.mu + drift).clamp(0, dual.bound) - point.mu).square())
        return drift, squared.sqrt()

    def check(self, step: Step) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        old, new, runs, goal = step.old, step.new, step.old.problem.runs, self._goal
        model: Any = self._model
        middle = (step.move.midpoint and step.move.midpoint.point) or new
        fall, size = _divergence_drop(model._change, old.x, new.x, pick(goal.x, runs))
        # At an exact saddle point this is at least 0. What it lacks is the reference's own error.
        lean = total(pick(goal.force, runs) * (middle.y - pick(goal.y, runs)))
        observed, sizes = total(fall), total(size)
        if old.mu is not None and new.mu is not None and goal.mu is not None:
            goal_mu, strength = pick(goal.mu, runs), model.dual._strength
            fall, size = _divergence_drop(getattr(model.dual, "q", None), old.mu, new.mu, goal_mu)
            observed = observed + total(self._share * fall) / self._group["rate"]
            sizes = sizes + total(self._share * size) / self._group["rate"]
            lean = lean - total(self._share * pick(self._drift, runs) * (strength(middle.mu) - strength(goal_mu)))
        rounding = ROUNDING_ULPS * torch.finfo(new.y.dtype).eps * sizes
        rounding = rounding + step.lr * (old.rounding() + (-lean).clamp(min=0))
        return _to_host(observed, torch.zeros_like(observed), rounding)

    def overlooked(self, step: Step) -> Tensor:
        return step.lr * rounding_inside_g(step.old)


def _pair_shares(point: Point) -> Tensor:
    """The weight of each entry of μ in the Lagrangian: half of a for each link that uses it."""
    links, x = point.problem.links, point.x
    if links is None:
        return (1 - torch.eye(x.shape[1], dtype=torch.float64, device=x.device)) / 2
    weight = torch.ones_like(links.edge, dtype=torch.float64) if links.weight is None else links.weight
    return weight.new_zeros(links.edges).index_add_(0, links.edge, weight) / 2


def _divergence_drop(
    p: Callable[[Tensor], Tensor] | None, old: Tensor, new: Tensor, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """∫ from new to old of p(s) − p(goal), which is the drop of the Bregman divergence of ∫p; and its terms' size."""
    epsilon = torch.finfo(new.dtype).eps
    if p is None:
        before, after = old.double() - goal, new.double() - goal
        return (before - after) * (before + after) / 2, (before.abs() + after.abs()) * (new.abs() + old.abs())
    level = p(goal)
    fall, error, _ = refined(lambda s: p(s) - level, new, old)
    size = (p(new) - level).abs() * (new.abs() + old.abs()) + (p(new).abs() + level.abs()) * (old - new).abs()
    return fall, size + error / epsilon
