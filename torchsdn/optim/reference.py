"""What the theorems about the distance to a known minimiser or saddle point share."""

from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import as_runs
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.optim.theorem import Check, Reference, Setting
from torchsdn.readers.labels import row_labels


def as_reference(model: Evaluator, reference: Any) -> Reference:
    mu, stored = None, model.dual.stored
    is_pair = isinstance(reference, tuple) and len(reference) == 2
    # Two plain numbers are the states of two agents.
    if stored is not None and is_pair and _checks.floats("reference", reference[0]).ndim:
        reference, mu = reference
        mu = _shaped("the reference's mu", mu, stored.mu).clamp(0, stored.bound)
        mu = mu if model.state.ndim == 3 else mu[None]
    model.check_order("reference", row_labels(reference))
    x = _shaped("reference", reference, model.state)
    if model.change is not None:
        model.change.check("reference", x)
    return Reference(as_runs(x), mu)


def _shaped(name: str, value: Any, like: Tensor) -> Tensor:
    tensor = _checks.floats(name, value).detach()
    if tensor.ndim == 1 and like.shape[-2:] == (len(tensor), 1):
        tensor = tensor[:, None]
    if not _checks.broadcasts(tensor.shape, like.shape):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must have shape {tuple(like.shape)}")
    return tensor.to(like).expand_as(like).contiguous()


def reference_obstacle(name: str, setting: Setting) -> str | None:
    model = setting.model
    if model.space.confines:
        return f"{name}'s theorem needs a convex model, and none is on a {type(model.space).__name__}"
    if not model.measurement.convex or not (model.potential is None or model.potential.convex):
        return f"{name}'s theorem needs a measurement and a potential that declare convex = True"
    if not setting.everyone_moves:
        return f"{name}'s theorem needs every agent to move at every step"
    if setting.reference is None:
        return f"{name}'s theorem is about the distance to a solution, and no reference was given"
    if model.dual.stored is not None and setting.reference.mu is None:
        return f"{name}'s theorem needs the reference as a pair (x, mu)"
    return None


def on_host(observed: Tensor, promised: Tensor, rounding: Tensor) -> Check:
    return Check(*torch.stack([observed, promised, rounding]).cpu().numpy())
