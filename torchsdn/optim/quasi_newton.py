"""The diagonal quasi-Newton method."""

from typing import Any

from torch import Tensor

from torchsdn.optim import line_search
from torchsdn.optim.rule import Rule, Sums
from torchsdn.optim.view import Group, Move, Slot, View

_ARMIJO = 1e-4


class QuasiNewton(line_search.Searching, Rule):
    """A diagonal quasi-Newton method: steps against the force, shorter where L is more curved.

    Δ = −lr·F / (1 + max(H, 0)) for each coordinate, where H is the Hessian's diagonal.

    With ``line_search`` every step descends by Armijo's test, but the run can stall on a kink, short of the minimum;
    ``SaddleFlow`` with ``Augmented`` has no kinks. Without it nothing is guaranteed.

    For a parameter outside a Lagrangian, call ``backward(create_graph=True)``. H is then exact for up to 8 numbers, and
    otherwise a running mean of estimates from 8 Hessian-vector products.

    Args:
        params: What any torch optimizer takes, or a ``Lagrangian``.
        lr: The share of the full step.
        line_search: Halve the step until L falls by what is promised. It needs ``step(closure)``.
    """

    uses_curvature = True

    def __init__(self, params: Any, lr: float | Tensor = 1.0, line_search: bool = False) -> None:
        super().__init__(params, lr=lr, line_search=line_search)

    def move(self, sums: Sums, group: Group) -> Tensor:
        assert sums.curvature is not None
        return -group["lr"] * sums.force / (1 + sums.curvature.clamp(min=0))

    def is_smooth(self, group: Group) -> bool:
        return self._ours and not group["line_search"]

    def is_plain_mean(self, group: Group) -> bool:
        # The curvature of Distance is the degree.
        return self._ours and not group["line_search"]

    def advance(self, view: View) -> Move:
        if not any(slot.group["line_search"] for slot in view.slots):
            return super().advance(view)
        line_search.keep_to_space(view)
        sums = dict(zip(map(id, view.slots), self._sums(view), strict=True))

        def trial(slot: Slot, rate: Tensor | float) -> tuple[Tensor, Tensor]:
            step = self.move(sums[id(slot)], {**slot.group, "lr": rate})
            return slot.y + step, -_ARMIJO * slot.force * step

        return line_search.step(view, trial)
