"""The modes that torch code may call the library in: inference, autocast, the compiler, and ``torch.func``."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import FunctionType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from torchsdn._torch_private import (
    in_forward_mode,
    never_compiled,
    outside_transforms,
    packs_saved_tensors,
    plain,
    transforming,
)

Function = TypeVar("Function", bound=Callable[..., Any])


def outside_inference_mode(function: Function) -> Function:
    """Under ``torch.inference_mode``, which ``enable_grad`` cannot undo, run as under ``no_grad``."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*map(_usable, args), **{name: _usable(value) for name, value in kwargs.items()})

    return cast(Function, wrapper)


def _usable(value: Any) -> Any:
    return value.clone() if isinstance(value, torch.Tensor) and value.is_inference() else value


def outside_compiler(function: Function) -> Function:
    """``torch.compile`` breaks its graph here. It cannot trace kernels, nor choices that rest on the state's values."""
    hidden = never_compiled(function)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # The compiler takes seconds to import, and cannot be at work before that.
        if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
            return hidden(*args, **kwargs)
        return function(*args, **kwargs)

    # torch limits the compilations of a code object, so each wrapper has its own.
    own = cast(FunctionType, wrapper)
    own.__code__ = own.__code__.replace(co_name=function.__name__)
    return cast(Function, wrapper)


def autocast_devices() -> list[str]:
    return [device for device in ("cpu", "cuda", "mps", "xpu") if torch.is_autocast_enabled(device)]


def without_autocast(function: Function) -> Function:
    """Links and certificates are decided in the state's own precision."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not (devices := autocast_devices()):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in devices:
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    return cast(Function, wrapper)


def differentiating() -> bool:
    """Whether anything may ask for the derivatives of what is computed now."""
    return torch.is_grad_enabled() or transforming() or in_forward_mode()


def has_tangent(tensor: Tensor) -> bool:
    return in_forward_mode() and unpack_dual(tensor).tangent is not None


def with_slopes_of(smooth: Tensor, value: Tensor) -> Tensor:
    """``value``, which differs from ``smooth`` by rounding alone, with the derivatives of ``smooth``."""
    return smooth + (value - smooth).detach() if differentiating() else value


class Swapping(TorchFunctionMode):
    """Passes every tensor that torch is given through ``swap``, and shows every result to ``note``."""

    def __init__(self, swap: Callable[[Tensor], Tensor], note: Callable[[Tensor], Any] | None = None) -> None:
        super().__init__()
        self._swap, self._note = swap, note

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*_mapped(self._swap, args), **_mapped(self._swap, kwargs or {}))
        if self._note is not None:
            _mapped(self._note, tuple(result) if isinstance(result, tuple) else result)
        return result


def _mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)([_mapped(function, item) for item in value])
    return {key: _mapped(function, item) for key, item in value.items()} if type(value) is dict else value


def outside_checkpoint() -> AbstractContextManager[None]:
    """For a graph that is used up at once. A checkpoint would run its whole function again to get at it."""
    return saved_tensors_hooks(Tensor.detach, lambda saved: saved) if packs_saved_tensors() else nullcontext()


def plainly() -> AbstractContextManager[None]:
    """For checks and caches under ``torch.func``: tensors lose its wrappers, and a batch is its first member."""
    return _plainly() if transforming() else outside_checkpoint()


@contextmanager
def _plainly() -> Iterator[None]:
    with outside_transforms(), Swapping(plain):
        yield


def warn_caller(message: str) -> None:
    """Point to the user's own line, however many wrappers of torch's and the library's lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", "torchsdn"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
