"""Keeping autograd available, since forces and curvatures come from it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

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
