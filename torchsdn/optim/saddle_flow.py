"""The saddle-point flow of the state and a stored dual."""

from typing import Any

from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.blocks import pair_values
from torchsdn.optim._method import Method
from torchsdn.optim._view import Move, View


class SaddleFlow(Method):
    """ẋ = −F, while a stored dual's μ climbs at ``rate``; integrated by projected extragradient with time step ``lr``.

    On a convex model the distance to a saddle point never grows, provided that lr is below one over the field's
    Lipschitz constant, which grows with the number of agents. Under ``Continuous`` the flow may orbit; under
    ``Augmented`` it converges. Each step calls the closure twice. A group with ``maximize=True`` ascends.
    """

    def __init__(self, params: Any, lr: float | Tensor = 0.01, rate: float = 1.0) -> None:
        super().__init__(params, lr=lr, rate=rate, maximize=False)

    def _check_options(self, group: dict[str, Any]) -> None:
        group["rate"] = _checks.number("rate", group["rate"], above=0)
        group["maximize"] = _checks.flag("maximize", group["maximize"])

    def _closure_user(self, group: dict[str, Any]) -> str | None:
        return "SaddleFlow"

    def _advance(self, view: View) -> Move:
        # Forward Euler gains energy, so the velocity is taken where an Euler step would land.
        ahead = view.moved(*_euler(view, view))
        return Move(*_euler(view, ahead), midpoint=ahead.slots[0])


def _euler(start: View, velocity: View) -> tuple[list[Tensor], list[Tensor | None]]:
    states, duals = [], []
    for slot, there in zip(start.slots, velocity.slots, strict=True):
        lr, mu = float(slot.group["lr"]), None
        # Under a transform the flow moves x itself along the force in y.
        states.append(slot.x.add(there.force, alpha=lr if slot.group["maximize"] else -lr))
        if slot.point is not None and there.point is not None and slot.point.mu is not None:
            dual = slot.model.dual
            drift = dual._drift(pair_values(there.point.problem, there.y), there.point.mu)
            mu = slot.point.mu.add(drift, alpha=lr * slot.group["rate"]).clamp_(0, dual.bound)
        duals.append(mu)
    return states, duals
