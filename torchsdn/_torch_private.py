"""What torch tells only under private names: views, hooks, its compiler and the transforms of ``torch.func``."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.distributions.transforms import _InverseTransform as InverseTransform
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

__all__ = ["InverseTransform"]

#: Whether a transform of ``torch.func`` is under way.
transforming: Callable[[], bool] = torch._C._are_functorch_transforms_active
is_transformed: Callable[[Tensor], bool] = _functorch.is_functorch_wrapped_tensor
#: Imports the compiler when the function is first called.
never_compiled = torch._disable_dynamo
graph_clock: Callable[[], int] = torch.autograd._get_sequence_nr
foreach_add_, foreach_norm = torch._foreach_add_, torch._foreach_norm


def packs_saved_tensors() -> bool:
    """Whether a checkpoint, say, has its hooks on what autograd saves. Older versions of torch do not tell."""
    hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return hooks is not None and hooks(False) is not None


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def forward_mode() -> AbstractContextManager[Any]:
    return forward_ad._set_fwd_grad_enabled(True)


def in_own_function() -> bool:
    """Whether the ``forward`` of a ``torch.autograd.Function`` is running, unless forward mode is off anyway."""
    return not torch._C._is_fwd_grad_enabled()


def times_written(tensor: Tensor) -> int:
    """How often torch has changed it in place."""
    return 0 if tensor.is_inference() else tensor._version


def outside_transforms() -> AbstractContextManager[Any]:
    return temporarily_clear_interpreter_stack() if transforming() else nullcontext()


def is_batched(tensor: Tensor) -> bool:
    """Whether ``vmap`` has hidden an axis of it."""
    return is_transformed(tensor) and (
        _functorch.is_batchedtensor(tensor) or is_batched(_functorch.get_unwrapped(tensor))
    )


def plain(tensor: Tensor, *, whole: bool = False) -> Tensor:
    """Without the wrappers of ``torch.func``: the first of a batch, or the ``whole``. Call outside the transforms."""
    while is_transformed(tensor):
        axis, tensor = _functorch.maybe_get_bdim(tensor), _functorch.get_unwrapped(tensor)
        if axis >= 0 and not whole:
            return plain(tensor).select(axis, 0)
    return tensor


def is_view(tensor: Tensor) -> bool:
    return tensor._is_view()


def base_of(view: Tensor) -> Tensor | None:
    return view._base


def owners_of(tensor: Tensor) -> int:
    """Python counts as one. So does each view, and each holder inside torch."""
    return tensor._use_count()  # type: ignore[attr-defined]


def compiled_module(module: Any) -> Any:
    """What ``torch.compile`` has wrapped, or None."""
    return module._modules.get("_orig_mod") if isinstance(module, torch.nn.Module) else None


def held_tensors(module: torch.nn.Module) -> list[Tensor]:
    """Its parameters and buffers, in an order that assigning them again does not change."""
    named = sorted({**module._parameters, **module._buffers}.items())
    inner = [tensor for child in module._modules.values() if child is not None for tensor in held_tensors(child)]
    return [tensor for _, tensor in named if tensor is not None] + inner


def computed_since(tensor: Tensor, time: int) -> bool:
    """Whether this thread has put it into the graph since ``graph_clock`` gave that time."""
    node: Any = tensor.grad_fn
    return node is not None and time <= node._sequence_nr() < graph_clock()


def gradient_hooks(leaf: Tensor) -> Iterable[Any]:
    return tuple(hooks.values()) if (hooks := leaf._backward_hooks) else ()


def has_pre_hooks(optimizer: torch.optim.Optimizer) -> bool:
    # A wrapper round an optimizer has no hooks of its own, and may do anything before the step.
    return bool(getattr(optimizer, "_optimizer_step_pre_hooks", True) or _global_optimizer_pre_hooks)


def has_forward_hooks(module: torch.nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def has_hooks(model: torch.nn.Module, state: Tensor, optimizer: torch.optim.Optimizer) -> bool:
    on_gradient = not all(getattr(hook, "changes_nothing", False) for hook in gradient_hooks(state))
    if has_forward_hooks(model) or on_gradient or state._post_accumulate_grad_hooks or has_pre_hooks(optimizer):
        return True
    return bool(optimizer._optimizer_step_post_hooks or _global_optimizer_post_hooks)


def add_summary(writer: Any, summary: Any, step: int | None = None) -> None:
    """``SummaryWriter`` has no public way to write several values as one event."""
    writer._get_file_writer().add_summary(summary, step)


class Hollow(torch.Tensor):
    """A tensor without memory, whose operations a subclass's ``__torch_dispatch__`` carries out."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


def hollow(kind: Any, shape: tuple[int, ...], dtype: torch.dtype) -> Any:
    return torch.Tensor._make_wrapper_subclass(kind, shape, dtype=dtype, device=_CPU)


def is_plain(tensor: torch.Tensor) -> bool:
    """Whether its memory holds its values."""
    return type(tensor) in (torch.Tensor, torch.nn.Parameter) and torch._C._has_storage(tensor) and not tensor.is_neg()


def arguments_of(operator: Any) -> list[tuple[str, str]]:
    return [(argument.name, str(argument.type)) for argument in operator._schema.arguments]


def decomposition_of(operator: Any) -> Any:
    """The operator written in simpler ones, if torch has that."""
    from torch._decomp import decomposition_table

    return decomposition_table.get(operator)


_CPU = torch.device("cpu")
