"""What a method sees and what it returns. Every tensor has the shape (runs, agents, coordinates)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsdn.engines.problem import total
from torchsdn.engines.stored import moved_dual
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point

# A torch parameter group, which holds whatever the user passed.
Group = dict[str, Any]
Member = tuple[Tensor, Group]


def lr_of(group: Group) -> Tensor | float:
    """A float, except that a rollout keeps a tensor, for its gradient."""
    return group["lr"] if group.get("differentiable") else float(group["lr"])


@dataclass(slots=True)
class Slot:
    """One parameter. Outside a Lagrangian it is a single run, and has no ``model`` or ``point``."""

    parameter: Tensor
    group: Group
    x: Tensor
    y: Tensor
    force: Tensor
    model: Evaluator | None = None
    point: Point | None = None
    #: Who may move in this step, in shape (runs, n, 1). None for all.
    movers: Tensor | None = None

    def state_at(self, y: Tensor) -> Tensor:
        """From the units that a method steps in to the user's."""
        return y if self.model is None else self.model.state_at(y, self.y, self.x)


class View:
    """The parameters at one place, and a way to look at another."""

    slots: list[Slot]

    def value(self) -> tuple[Tensor, Tensor]:
        """The objective, and how far rounding can move it."""
        raise NotImplementedError

    def moved(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None = None) -> "View":
        raise NotImplementedError

    def curvature(self, slot: Slot, state: dict[Tensor, Any]) -> Tensor:
        """The diagonal of the objective's Hessian, shaped like ``slot.y``. ``state`` is the optimizer's."""
        assert slot.point is not None and slot.point.curvature is not None
        return slot.point.curvature.expand_as(slot.y)

    def moved_dual(self, slot: Slot, start: Tensor, rate: Tensor | float) -> Tensor:
        """A stored dual that goes from ``start`` at the velocity that it has at the slot."""
        assert slot.point is not None and slot.point.mu is not None
        return moved_dual(slot.point.problem, slot.y, slot.point.mu, start, rate, self._pair_values(slot))

    def _pair_values(self, slot: Slot) -> Tensor | None:
        """g at the slot, in the shape of a stored dual, if the view has a way of its own to it."""
        return None

    def squared_force(self) -> Tensor:
        """‖F‖², in the manner of ``total``."""
        return self.total([slot.force.double().square() for slot in self.slots])

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        """Add up one tensor for each slot: run by run where there is one slot, and otherwise over everything.

        An agent counts by its mass.
        """
        terms = [
            slot.point.problem.by_mass(term) if slot.point else term
            for slot, term in zip(self.slots, terms, strict=True)
        ]
        if len(self.slots) == 1:
            return total(terms[0])
        sums = [total(term).sum(0, keepdim=True).to(terms[0].device) for term in terms]
        return sum(sums[1:], sums[0])


def for_each_run(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like)[:, None, None]


@dataclass(slots=True)
class Move:
    """A step, with what its theorem needs. The optional tensors have one value for each run."""

    states: Sequence[Tensor]
    duals: Sequence[Tensor | None] | None = None
    #: The step size that was taken, where that is not the group's lr.
    rate: Tensor | float | None = None
    #: (a, b), where the promised drop is Σ mass_i·‖Δ_i‖²·(a·degree_i + b_i), and b has the shape (runs or 1, n or 1).
    bracket: tuple[float, Tensor] | None = None
    promised: Tensor | None = None
    #: From the step that was really taken to the drop that a ``Rule`` promises for it.
    promise: Callable[[Tensor], Tensor | None] | None = None
    #: A line search found nothing: because nothing is left to gain, or although something is.
    settled: Tensor | None = None
    stalled: Tensor | None = None
    #: The factor of the force in a subgradient step.
    alpha: Tensor | None = None
    midpoint: Slot | None = None
    #: The view at ``states``, if the method has already looked there.
    reached: View | None = None
    #: Where a quiet step proves nothing: from a point, a step size, how far each coordinate may move and a mask of
    #: runs, to those of them in which nothing can move any more.
    at_rest: Callable[[Point, float, Tensor, Tensor], Tensor] | None = None
