"""The Hessian's diagonal for a parameter outside a Lagrangian."""

from typing import Any

import torch
from torch import Tensor

_PROBES = 8
_MEMORY = 0.9


def estimated(parameter: Tensor, state: dict[str, Any]) -> Tensor:
    """Exact for a few numbers, and otherwise a running mean that is kept in ``state``."""
    step = state["step"] = state.get("step", 0) + 1
    estimate = _probe_diagonal(parameter, step)
    if parameter.numel() <= _PROBES:
        return estimate
    mean = state["curvature"] = _MEMORY * state.get("curvature", 0) + (1 - _MEMORY) * estimate
    return mean / (1 - _MEMORY**step)


def _probe_diagonal(parameter: Tensor, seed: int) -> Tensor:
    """Hutchinson's estimate, with each product probing its own share of the coordinates."""
    grad: Any = parameter.grad
    if parameter.is_complex():
        raise ValueError(f"the curvature needs real parameters, got dtype {parameter.dtype}")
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
