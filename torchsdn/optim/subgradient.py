"""The subgradient method."""

from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.optim._method import Method
from torchsdn.optim._view import Move, View, for_each_run


class Subgradient(Method):
    """Δ = −α·F, with γ = lr/(k + 1)^decay at step k, and α = γ/‖F‖ if ``normalize``, else γ.

    On a convex model with ½ < decay ≤ 1 it reaches a minimiser, kinks or not, but slowly, and the value may rise on the
    way: what falls is the distance to the minimiser. If the least value is known, pass it as ``target`` for Polyak's
    step α = lr·(value − target)/‖F‖². The norm is over all parameters together, and over each run of an ensemble alone.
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

    def _check_options(self, group: dict[str, Any]) -> None:
        group["decay"] = _checks.number("decay", group["decay"], least=0)
        group["normalize"] = _checks.flag("normalize", group["normalize"])
        if group["target"] is not None:
            group["target"] = _checks.number("target", group["target"])

    def _closure_user(self, group: dict[str, Any]) -> str | None:
        return None if group["target"] is None else f"target={group['target']}"

    def _advance(self, view: View) -> Move:
        squared = view.total([slot.force.double().square() for slot in view.slots])
        value = view.value()[0] if any(slot.group["target"] is not None for slot in view.slots) else None
        states = []
        for slot in view.slots:
            group, state = slot.group, self.state[slot.parameter]
            # A Python int, because load_state_dict would cast a tensor to the parameter's dtype.
            step = state["step"] = state.get("step", 0) + 1
            rate = float(group["lr"])
            if group["target"] is not None and value is not None:
                alpha = rate * (value - group["target"]).clamp(min=0) / (squared.sum() if len(value) == 1 else squared)
            else:
                rate /= step ** group["decay"]
                alpha = rate / squared.sqrt() if group["normalize"] else torch.full_like(squared, rate)
            alpha = torch.where(squared == 0, 0, alpha)
            fall = for_each_run(alpha, slot.y.new_empty(0, dtype=torch.float64)) * slot.force
            states.append(slot.state_at((slot.y - fall).to(slot.y.dtype)))
        return Move(states, rate=rate, alpha=alpha)
