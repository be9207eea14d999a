"""What torch tells only under private names: whether a tensor is a view, and which hooks are set."""

from typing import Any

import torch
from torch.distributions.transforms import _InverseTransform as InverseTransform
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

__all__ = ["InverseTransform", "add_summary", "has_hooks", "has_pre_hooks", "is_view"]


def is_view(tensor: torch.Tensor) -> bool:
    return tensor._is_view()


def has_pre_hooks(optimizer: torch.optim.Optimizer) -> bool:
    return bool(optimizer._optimizer_step_pre_hooks or _global_optimizer_pre_hooks)


def has_hooks(model: torch.nn.Module, state: torch.Tensor, optimizer: torch.optim.Optimizer) -> bool:
    on_model = model._forward_hooks or model._forward_pre_hooks
    on_state = state._backward_hooks or state._post_accumulate_grad_hooks
    after_step = optimizer._optimizer_step_post_hooks or _global_optimizer_post_hooks
    return bool(on_model or on_state or after_step or has_pre_hooks(optimizer))


def add_summary(writer: Any, summary: Any, step: int | None = None) -> None:
    """``SummaryWriter`` has no public way to write several values as one event."""
    writer._get_file_writer().add_summary(summary, step)
