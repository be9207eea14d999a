"""What torch's wrappers do to an optimizer without telling it: replicas, loss scaling and gradient accumulation."""

import gc
import inspect
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn.parallel import DistributedDataParallel

from torchsdn._loans import lend
from torchsdn._torch_private import compiled_module

# Their wrappers leave the step to the optimizer inside. Another one, such as Lookahead, may be a method of its own.
_PLAIN_WRAPPERS = ("accelerate.", "lightning.", "pytorch_lightning.", "lightning_fabric.")


def unwrapped(wrapper: Any) -> Any:
    """The model, optimizer or scheduler inside what torch, accelerate or Lightning has put round it."""
    inner = wrapper.module if isinstance(wrapper, DistributedDataParallel) else compiled_module(wrapper)
    if inner is None and any(kind.__module__.startswith(_PLAIN_WRAPPERS) for kind in type(wrapper).__mro__):
        names = ["module"] if isinstance(wrapper, torch.nn.Module) else ["scheduler", "optimizer"]
        inner = next((getattr(wrapper, name) for name in names if hasattr(wrapper, name)), None)
    return wrapper if inner is None else unwrapped(inner)


class Replicas:
    """The ranks on which ``DistributedDataParallel`` keeps copies of some parameters.

    It averages their gradients, but not the loss, which decides a step too. Ranks that merely share a process group may
    be stepping on their own, so they must not wait for each other.
    """

    def __init__(self) -> None:
        self._wrapper: weakref.ref[DistributedDataParallel] | None = None
        self._searched = False

    def group(self, parameters: Sequence[Tensor]) -> "dist.ProcessGroup | None":
        """The process group over which their gradients are averaged, or None."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return None
        if not self._searched or (self._wrapper is not None and self._wrapper() is None):
            self._wrapper, self._searched = _wrapper_of(parameters), True
        wrapper = None if self._wrapper is None else self._wrapper()
        return wrapper.process_group if wrapper is not None and wrapper.require_backward_grad_sync else None


def mean_over(group: "dist.ProcessGroup | None", values: Tensor) -> Tensor:
    if group is None:
        return values
    lend(summed := values.clone())
    dist.all_reduce(summed, group=group)
    return summed / dist.get_world_size(group)


def _wrapper_of(parameters: Sequence[Tensor]) -> "weakref.ref[DistributedDataParallel] | None":
    # Nothing leads from a parameter to its wrapper.
    own = set(map(id, parameters))
    gc.collect()
    # Long training runs often freeze the collector, which hides every object made before.
    frozen = gc.get_freeze_count()
    gc.unfreeze()
    candidates = gc.get_objects()
    if frozen:
        gc.freeze()
    for candidate in candidates:
        if issubclass(type(candidate), DistributedDataParallel) and not own.isdisjoint(map(id, candidate.parameters())):
            return weakref.ref(candidate)
    return None


def loss_scale() -> float:
    """The factor of the ``GradScaler`` that is taking this step, which it removes from ``.grad`` but not its graph."""
    scaler = _stepping(torch.amp.GradScaler)
    return 1.0 if scaler is None else scaler.get_scale()


def _stepping(kind: Any) -> Any:
    """The object of this class whose ``step`` has led here, if there is one."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not kind.step.__code__:
        frame = frame.f_back
    return None if frame is None else frame.f_locals["self"]


def _refuse_accelerates_accumulation(user: str) -> None:
    module = sys.modules.get("accelerate.optimizer")
    if module and (wrapper := _stepping(module.AcceleratedOptimizer)) and wrapper.gradient_state.num_steps > 1:
        raise ValueError(
            f"{user} needs a closure that computes the whole loss, but accelerate calls it for the last batch alone. "
            "Set gradient_accumulation_steps=1, and loop over the batches in the closure"
        )


def call_on_clear_gradients(closure: Callable[[], Any], parameters: Sequence[Tensor], user: str) -> Any:
    """Call the closure, and refuse one that adds to gradients from before, since it cannot repeat those."""
    _refuse_accelerates_accumulation(user)
    held = [parameter for parameter in parameters if parameter.grad is not None and parameter.requires_grad]
    left: list[list[Tensor]] = []

    def before_the_first_is_added(_: object) -> None:
        if not left:
            left.append([_is_set(parameter.grad) for parameter in held if parameter.grad is not None])

    nodes = [get_gradient_edge(parameter).node for parameter in held if parameter.is_leaf]
    hooks = [node.register_prehook(before_the_first_is_added) for node in nodes]
    try:
        loss = closure()
    finally:
        for hook in hooks:
            hook.remove()
    if left and left[0] and torch.stack([flag.to(left[0][0].device) for flag in left[0]]).any():
        raise ValueError(
            f"{user} needs a closure that computes the whole loss, but this one added to gradients from before. Call "
            "zero_grad() in it, and loop over the batches there; under Lightning, set accumulate_grad_batches=1"
        )
    return loss


def _is_set(gradient: Tensor) -> Tensor:
    return (gradient.coalesce().values() if gradient.is_sparse else gradient).any()
