"""The saddle-point flow of the state and a stored dual."""

from collections.abc import Callable
from typing import Any, NamedTuple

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


class _Terms(NamedTuple):
    """The state's or the dual's share in a step's check, for each run."""

    drop: Tensor
    size: Tensor
    #: At an exact saddle point the two add up to at least 0. What they lack is the reference's own error.
    lean: Tensor


class Orbit(Theorem):
    quantity = "the divergence from the saddle point"
    name = "the flow's stability"
    advice = "the time step is too long for the integrator, so lower lr"

    def __init__(self, obstacles: list[str | None], model: Evaluator, reference: Reference, group: Group) -> None:
        self._model, self._group = model, group
        self._goal = goal = model.at(model.problem(), reference.x, reference.mu)
        self._share = None if goal.mu is None else _pair_shares(goal)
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

    def _velocity(self, point: Point) -> tuple[Tensor | None, Tensor]:
        """μ's drift, and the norm of the whole projected velocity."""
        squared, stored = total(point.force.double().square()), self._model.dual.stored
        if stored is None or point.mu is None or self._share is None:
            return None, squared.sqrt()
        drift = stored.drift(pair_values(point.problem, point.y), point.mu)
        projected = (point.mu + drift).clamp(0, stored.bound) - point.mu
        return drift, (squared + total(self._share * projected.square())).sqrt()

    def check(self, step: Step) -> Check:
        middle = (step.move.midpoint and step.move.midpoint.point) or step.new
        terms = self._of_the_state(step, middle)
        if (of_the_dual := self._of_the_dual(step, middle)) is not None:
            terms = _Terms(*(first + second for first, second in zip(terms, of_the_dual, strict=True)))
        rounding = ROUNDING_ULPS * torch.finfo(step.new.y.dtype).eps * terms.size
        rounding = rounding + step.lr * (step.old.rounding() + (-terms.lean).clamp(min=0))
        return on_host(terms.drop, torch.zeros_like(terms.drop), rounding)

    def _of_the_state(self, step: Step, middle: Point) -> _Terms:
        goal, runs, by_mass = self._goal, step.old.problem.runs, step.old.problem.by_mass
        drop, size = _divergence_drop(self._model.change, step.old.x, step.new.x, pick(goal.x, runs))
        lean = pick(goal.force, runs) * (middle.y - pick(goal.y, runs))
        return _Terms(total(by_mass(drop)), total(by_mass(size)), total(by_mass(lean)))

    def _of_the_dual(self, step: Step, middle: Point) -> _Terms | None:
        stored, old, new = self._model.dual.stored, step.old.mu, step.new.mu
        if stored is None or old is None or new is None or self._goal.mu is None:
            return None
        assert middle.mu is not None and self._share is not None and self._drift is not None
        runs, rate = step.old.problem.runs, self._group["rate"]
        goal = pick(self._goal.mu, runs)
        share = self._share if len(self._share) == 1 else pick(self._share, runs)
        drop, size = _divergence_drop(getattr(stored, "q", None), old, new, goal)
        lean = share * pick(self._drift, runs) * (stored.strength(middle.mu) - stored.strength(goal))
        return _Terms(total(share * drop) / rate, total(share * size) / rate, -total(lean))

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
