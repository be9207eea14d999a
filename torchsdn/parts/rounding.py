"""How far rounding reaches inside a function of the user's."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsdn._torch_private import is_view


class _Intermediates(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.grad_fn is not None and not is_view(result):
            self.seen.append(result)
        return result


def traced_size(function: Callable[..., Tensor], *states: Tensor) -> Tensor:
    """Σ |t·∂f/∂t| over every intermediate t of f: how far its rounding reaches, in units of the last place.

    The value alone does not tell. sqrt(1 + d²) − 1.01 is about 0.01, and rounds like 1.
    """
    with torch.enable_grad():
        leaves = [state.detach().requires_grad_() for state in states]
        with _Intermediates() as trace:
            values = function(*leaves)
        size = values.detach().abs()
        steps = [step for step in trace.seen if step.shape[: values.ndim] == values.shape and step is not values]
        if steps and values.requires_grad:
            slopes = torch.autograd.grad(values.sum(), steps, allow_unused=True, retain_graph=True)
            for step, slope in zip(steps, slopes, strict=True):
                if slope is not None:
                    reach = (step.detach() * slope).abs().nan_to_num(0.0, 0.0)
                    size = size + (reach.flatten(values.ndim).sum(-1) if reach.ndim > values.ndim else reach)
    return size.nan_to_num(0.0, 0.0)
