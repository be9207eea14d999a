"""The diagonal quasi-Newton method."""

from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.optim import _line_search
from torchsdn.optim._method import Method
from torchsdn.optim._view import Move, Slot, View

_ARMIJO = 1e-4
_PROBES = 8
_MEMORY = 0.9


class QuasiNewton(Method):
    """Δ = −lr·F / (1 + max(H, 0)) for each coordinate, where H is the Hessian's diagonal.

    With ``line_search`` every step descends by Armijo's test, but the run can stall on a kink, short of the minimum;
    ``SaddleFlow`` with ``Augmented`` has no kinks. Without it nothing is guaranteed.

    For a parameter outside a Lagrangian, call ``backward(create_graph=True)``. H is then exact for up to 8 numbers, and
    otherwise a running mean of estimates from 8 Hessian-vector products.
    """

    _uses_curvature = True

    def __init__(self, params: Any, lr: float | Tensor = 1.0, line_search: bool = False) -> None:
        super().__init__(params, lr=lr, line_search=line_search)

    def _check_options(self, group: dict[str, Any]) -> None:
        group["line_search"] = _checks.flag("line_search", group["line_search"])

    def _closure_user(self, group: dict[str, Any]) -> str | None:
        return "line_search=True" if group["line_search"] else None

    def _advance(self, view: View) -> Move:
        grads: list[Any] = [slot.parameter.grad for slot in view.slots if slot.point is None]
        if grads and not any(grad.requires_grad for grad in grads):
            raise ValueError(
                "QuasiNewton needs the curvature of parameters outside a Lagrangian: call backward(create_graph=True)"
            )
        divisors = {id(slot): 1 + self._curvature(slot).clamp(min=0) for slot in view.slots}

        def trial(slot: Slot, rate: Tensor | float) -> tuple[Tensor, Any]:
            fall = rate * slot.force / divisors[id(slot)]
            return slot.y - fall, _ARMIJO * slot.force * fall if slot.group["line_search"] else None

        return _line_search.step(view, trial)

    def _curvature(self, slot: Slot) -> Tensor:
        if slot.point is not None:
            assert slot.point.curvature is not None
            return slot.point.curvature
        state = self.state[slot.parameter]
        step = state["step"] = state.get("step", 0) + 1
        estimate = _probe_diagonal(slot.parameter, step)
        if slot.parameter.numel() > _PROBES:
            mean = state["curvature"] = _MEMORY * state.get("curvature", 0) + (1 - _MEMORY) * estimate
            estimate = mean / (1 - _MEMORY**step)
        return estimate.reshape(slot.y.shape)


def _probe_diagonal(parameter: Tensor, seed: int) -> Tensor:
    """Hutchinson's estimate, with each product probing its own share of the coordinates."""
    grad: Any = parameter.grad
    if parameter.is_complex():
        raise ValueError(f"QuasiNewton needs real parameters, got dtype {parameter.dtype}")
    diagonal = parameter.new_zeros(parameter.shape)
    if not grad.requires_grad:
        return diagonal
    # Seeded by the step, so that a reloaded optimizer draws the same, and the global generator is left alone.
    generator = torch.Generator().manual_seed(seed)
    draw = torch.randperm(parameter.numel(), generator=generator, device="cpu").view(parameter.shape)
    signs = torch.randint(2, parameter.shape, generator=generator, device="cpu").to(parameter) * 2 - 1
    for share in range(min(_PROBES, parameter.numel())):
        probe = signs * (draw % _PROBES == share).to(parameter)
        (product,) = torch.autograd.grad(grad, parameter, probe, retain_graph=True, allow_unused=True)
        if product is not None:
            diagonal += probe * product
    return diagonal
