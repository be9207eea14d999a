"""The Hessian's diagonal from the graph that ``backward(create_graph=True)`` leaves in ``.grad``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsdn.engines.problem import as_runs, pick
from torchsdn.lagrangian import visits
from torchsdn.optim import clients
from torchsdn.optim.view import Slot

_PROBES = 8
_MEMORY = 0.9


def of_the_loss(slot: Slot, state: dict[str, Any]) -> Tensor:
    """In the slot's shape and units. A Lagrangian's part is exact."""
    parameter, scale = slot.parameter, clients.loss_scale()
    grad = parameter.grad
    assert grad is not None
    if parameter.is_complex():
        raise ValueError(f"the curvature needs real parameters, got dtype {parameter.dtype}")
    model, point = slot.model, slot.point
    if model is None or point is None or point.curvature is None:
        return _estimated(parameter, grad.to_dense, state, scale).reshape(slot.y.shape)

    def force() -> Tensor:
        if model.change is None:
            return grad
        # The scaler has divided the values of .grad, and not its graph.
        scaled = grad + (scale - 1) * grad.detach()
        return scaled / torch.autograd.grad(model.change(parameter).sum(), parameter, create_graph=True)[0]

    passages = visits.passages(grad, parameter, model)
    for passage in passages:
        passage.closed = True
    try:
        rest = _estimated(parameter, force, state, scale)
    finally:
        for passage in passages:
            passage.closed = False
    rest = pick(as_runs(rest.reshape(model.state.shape)), point.problem.runs)
    if model.change is not None:
        rest = rest / model.change.slope(point.x)
    if point.problem.masses is not None:
        rest = rest / point.problem.masses.unsqueeze(2)
    factor = rest.new_zeros((), dtype=torch.float64) + sum(passage.factor for passage in passages) / scale
    return factor.to(rest) * point.curvature + rest


def _estimated(parameter: Tensor, force: Callable[[], Tensor], state: dict[str, Any], scale: float) -> Tensor:
    """Exact for a few numbers, and otherwise a running mean that is kept in ``state``."""
    step = state["step"] = state.get("step", 0) + 1
    with torch.enable_grad():
        slope = force()
    estimate = _probe_diagonal(parameter, slope, step, scale)
    if parameter.numel() <= _PROBES:
        return estimate
    running = state["curvature"] = _MEMORY * state.get("curvature", 0) + (1 - _MEMORY) * estimate
    return running / (1 - _MEMORY**step)


def _probe_diagonal(parameter: Tensor, slope: Tensor, seed: int, scale: float) -> Tensor:
    """Hutchinson's estimate, with each product probing its own share of the coordinates."""
    diagonal = parameter.new_zeros(parameter.shape)
    if not slope.requires_grad:
        return diagonal
    # Seeded by the step, so that a reloaded optimizer draws the same, and the global generator is left alone.
    generator = torch.Generator().manual_seed(seed)
    draw = torch.randperm(parameter.numel(), generator=generator, device="cpu").view(parameter.shape)
    signs = torch.randint(2, parameter.shape, generator=generator, device="cpu") * 2 - 1
    # Half of a scaler's factor comes off before the product, so that float16 neither overflows nor underflows in it.
    draw, signs = draw.to(parameter.device), signs.to(parameter) / scale**0.5
    for share in range(min(_PROBES, parameter.numel())):
        probe = signs * (draw % _PROBES == share).to(parameter)
        (product,) = torch.autograd.grad(slope, parameter, probe, retain_graph=True, allow_unused=True)
        if product is not None:
            diagonal += probe * product.to_dense()
    return diagonal
