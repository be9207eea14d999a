"""The saddle-point flow of the state and a stored dual."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.blocks import pair_values
from torchsdn.engines.problem import pick, total
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.method import Method
from torchsdn.optim.reference import on_host, reference_obstacle
from torchsdn.optim.theorem import Check, Reference, Setting, Step, Theorem, rounding_inside_g
from torchsdn.optim.view import Group, Move, View, lr_of
from torchsdn.parts.quadrature import refined

# A reference whose velocity is above this share of the start's is taken for a mistake, not for a solver's tolerance.
_ROUGHEST_REFERENCE = 1e-3


class SaddleFlow(Method):
    """A flow in continuous time, in which the states move down L and the links of a stored dual move up it.

    ẋ = −F, while a stored dual's μ climbs at ``rate``; integrated by projected extragradient with time step ``lr``.

    On a convex model the distance to a saddle point never grows, provided that lr is below one over the field's
    Lipschitz constant, which grows with the number of agents. Under ``Continuous`` the flow may orbit; under
    ``Augmented`` it converges. Each step calls the closure twice. A group with ``maximize=True`` ascends.

    Args:
        params: What any torch optimizer takes, or a ``Lagrangian``.
        lr: The time step.
        rate: How fast the stored dual moves, relative to the states.
    """

    moves_dual = True

    def __init__(self, params: Any, lr: float | Tensor = 0.01, rate: float = 1.0) -> None:
        super().__init__(params, lr=lr, rate=rate, maximize=False)

    def _check_options(self, group: Group) -> None:
        group["rate"] = _checks.number("rate", group["rate"], above=0)
        group["maximize"] = _checks.flag("maximize", group["maximize"])

    def _closure_user(self, group: Group) -> str | None:
        return "SaddleFlow"

    def advance(self, view: View) -> Move:
        # Forward Euler gains energy, so the velocity is taken where an Euler step would land.
        ahead = view.moved(*_euler(view, view))
        return Move(*_euler(view, ahead), midpoint=ahead.slots[0])

    def gradient_obstacle(self, group: Group) -> str | None:
        return None

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> bool:
        return not group["maximize"]

    def _obstacle(self, setting: Setting) -> str | None:
        dual = setting.model.dual
        if setting.group["maximize"] or not (dual.stored is not None or (dual.convex and dual.concave)):
            needed = "a descending state and the dual Continuous, Augmented or Fixed"
            return f"SaddleFlow's theorem needs {needed}, not {type(dual).__name__}"
        return reference_obstacle(type(self).__name__, setting)

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        assert setting.reference is not None
        return Orbit(obstacles, setting.model, setting.reference, setting.group)


def _euler(start: View, velocity: View) -> tuple[list[Tensor], list[Tensor | None]]:
    states, duals = [], []
    for slot, there in zip(start.slots, velocity.slots, strict=True):
        lr, mu = lr_of(slot.group), None
        # Under a transform the flow moves x itself along the force in y.
        x = _added(slot.x, there.force, lr if slot.group["maximize"] else -lr)
        states.append(x if slot.model is None else slot.model.space.project(x, slot.x))
        if slot.point is not None and there.point is not None and slot.point.mu is not None:
            mu = velocity.moved_dual(there, slot.point.mu, lr * slot.group["rate"])
        duals.append(mu)
    return states, duals


def _added(start: Tensor, velocity: Tensor, time: Tensor | float) -> Tensor:
    return start + time * velocity if isinstance(time, Tensor) else start.add(velocity, alpha=time)


class Orbit(Theorem):
    quantity = "the divergence from the saddle point"
    name = "the flow's stability"
    advice = "the time step is too long for the integrator, so lower lr"

    def __init__(self, obstacles: list[str | None], model: Evaluator, reference: Reference, group: Group) -> None:
        self._model, self._group = model, group
        self._goal = goal = model.at(model.problem(), reference.x, reference.mu)
        self._share: Any = None
        if goal.mu is not None:
            self._share = _pair_shares(goal)
        self._drift, speed = self._velocity(goal)
        # The start may be as near the saddle point as the reference is, so the size of L's terms counts too.
        start = self._velocity(model.point())[1] + goal.magnitude.sqrt()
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
        drift, squared, dual = None, total(point.force.double().square()), self._model.dual.stored
        if point.mu is not None and dual is not None:
            drift = dual.drift(pair_values(point.problem, point.y), point.mu)
            squared = squared + total(self._share * ((point.mu + drift).clamp(0, dual.bound) - point.mu).square())
        return drift, squared.sqrt()

    def check(self, step: Step) -> Check:
        old, new, runs, goal = step.old, step.new, step.old.problem.runs, self._goal
        model, stored = self._model, self._model.dual.stored
        middle = (step.move.midpoint and step.move.midpoint.point) or new
        fall, size = _divergence_drop(model.change, old.x, new.x, pick(goal.x, runs))
        # At an exact saddle point this is at least 0. What it lacks is the reference's own error.
        lean = total(old.problem.by_mass(pick(goal.force, runs) * (middle.y - pick(goal.y, runs))))
        observed, sizes = total(old.problem.by_mass(fall)), total(old.problem.by_mass(size))
        if stored is not None and old.mu is not None and new.mu is not None and goal.mu is not None:
            assert middle.mu is not None
            goal_mu, strength = pick(goal.mu, runs), stored.strength
            share = self._share if len(self._share) == 1 else pick(self._share, runs)
            fall, size = _divergence_drop(getattr(model.dual, "q", None), old.mu, new.mu, goal_mu)
            observed = observed + total(share * fall) / self._group["rate"]
            sizes = sizes + total(share * size) / self._group["rate"]
            lean = lean - total(share * pick(self._drift, runs) * (strength(middle.mu) - strength(goal_mu)))
        rounding = ROUNDING_ULPS * torch.finfo(new.y.dtype).eps * sizes
        rounding = rounding + step.lr * (old.rounding() + (-lean).clamp(min=0))
        return on_host(observed, torch.zeros_like(observed), rounding)

    def overlooked(self, step: Step) -> Tensor:
        return step.lr * rounding_inside_g(step.old)


def _pair_shares(point: Point) -> Tensor:
    """The weight of each entry of μ in the Lagrangian: half of a for each link that uses it."""
    links, x, masses = point.problem.links, point.x, point.problem.masses
    masses = x.new_ones((1, x.shape[1]), dtype=torch.float64) if masses is None else masses.double()
    if links is None:
        return (masses[:, :, None] * masses[:, None]) * (1 - torch.eye(x.shape[1], device=x.device)) / 2
    weight = masses[:, links.i] * masses[:, links.j] * (1 if links.weight is None else links.weight)
    return weight.new_zeros((len(weight), links.edges)).index_add_(1, links.edge, weight) / 2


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
