"""Block coordinate descent."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import kernels, uses_kernels
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim._method import Method
from torchsdn.optim._view import Move, Slot, View


class BCD(Method):
    """Δ_i = −lr·F_i / (m·(degree_i + self_weight_i)). On ``Distance`` it is the Hegselmann–Krause step.

    Descent is guaranteed in a symmetric model under ``Aligned``, ``Transfer`` or ``Fixed``, for lr up to about 1. It is
    not under ``Conflicting``: use ``Subgradient``, or ``QuasiNewton`` with line search. Outside a Lagrangian this is
    gradient descent with the step lr / (m·self_weight).

    Args:
        params: What any torch optimizer takes, or a ``Lagrangian``.
        lr: The share of the full step.
        m: A bound on the measurement's second derivatives. ``None`` takes the measurement's own.
        self_weight: A number, or one for each agent; infinity holds an agent still. ``None`` takes the diagonal of a
            graph made from a matrix, and otherwise 1.
    """

    def __init__(self, params: Any, lr: float | Tensor = 1.0, m: float | None = None, self_weight: Any = None) -> None:
        super().__init__(params, lr=lr, m=m, self_weight=self_weight)

    def _check_options(self, group: dict[str, Any]) -> None:
        if group["m"] is not None:
            group["m"] = _checks.number("m", group["m"], above=0)
        if group["self_weight"] is not None:
            weights = _checks.floats("self_weight", group["self_weight"], least=0, infinite=True).detach()
            group["self_weight"] = weights if weights.ndim else weights.item()

    def _check_model(self, group: dict[str, Any], model: Lagrangian) -> None:
        _m(group, model)
        _self_weights(group, model, model._problem().like)

    def _advance(self, view: View) -> Move:
        states, bracket = [], None
        for slot in view.slots:
            lr, m = float(slot.group["lr"]), _m(slot.group, slot.model)
            own = _self_weights(slot.group, slot.model, slot.y)
            degree = slot.y.new_zeros(slot.y.shape[:2]) if slot.point is None else slot.point.degree
            states.append(slot.state_at(_stepped(slot.y, slot.force, degree, own, lr / m)))
            if slot.model is not None and len(view.slots) == 1:
                bracket = _bracket(slot, lr, m, own)
        return Move(states, bracket=bracket)


def _m(group: dict[str, Any], model: Lagrangian | None) -> float:
    m = group["m"] or (1.0 if model is None else model.measurement.m)
    if not m:
        raise ValueError(
            "BCD needs m, a positive bound on the second derivatives of your measurement: pass BCD(..., m=1.0), "
            "or give the measurement an attribute m"
        )
    return float(m)


def _self_weights(group: dict[str, Any], model: Lagrangian | None, like: Tensor) -> Tensor:
    """In float64, of shape (1,) or (n,)."""
    weights = group["self_weight"]
    if weights is None and model is not None and model.graph is not None:
        weights = model.graph.self_weight
    if not isinstance(weights, Tensor):
        return _same_for_all(1.0 if weights is None else weights, like.device)
    n = like.shape[1]
    if weights.shape not in ((), (1,), (n,)):
        raise ValueError(f"self_weight has shape {tuple(weights.shape)}, but {n} agents need a number or shape ({n},)")
    return weights.to(like.device, torch.float64).reshape(-1).contiguous()


@lru_cache(maxsize=16)
def _same_for_all(weight: float, device: torch.device) -> Tensor:
    return torch.full((1,), weight, dtype=torch.float64, device=device)


def _stepped(y: Tensor, force: Tensor, degree: Tensor, own: Tensor, rate: float) -> Tensor:
    if uses_kernels(y):
        return kernels("torchsdn.optim._bcd_kernel").stepped(y, force, degree, own, rate)
    weight = (degree + own).unsqueeze(2)
    return torch.where((weight == 0) | weight.isinf(), y, (y - rate * force.double() / weight).to(y.dtype))


def _bracket(slot: Slot, lr: float, m: float, own: Tensor) -> tuple[float, Tensor]:
    """The promise is Σ ‖Δ_i‖²·(m·(degree_i + s_i)/lr − M·degree_i − c_i/2); a bound that is not known is taken as m."""
    measurement, potential = slot.model.measurement, slot.model.potential
    stiffness = m / lr if lr else 0.0
    constant = own if stiffness == 1 else stiffness * own
    if potential is not None:
        bound = torch.as_tensor(m if potential.m is None else potential.m, dtype=torch.float64, device=own.device)
        if bound.numel() not in (1, slot.y.shape[1]):
            raise ValueError(
                f"the potential's m has shape {tuple(bound.shape)}, but must be a number or one for each agent"
            )
        constant = constant - bound.detach().reshape(-1) / 2
    return stiffness - (m if measurement.m is None else float(measurement.m)), constant
