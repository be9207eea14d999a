"""Turning what users pass into numbers and tensors, or into an error that names the value."""

import math
import numbers
import os
import sys
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn._modes import has_tangent, outside_inference_mode, warn_caller
from torchsdn._torch_private import is_batched, is_transformed, outside_transforms, plain


def brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def number(name: str, value: Any, *, least: float | None = None, above: float | None = None) -> float:
    """A finite Python float."""
    bare = value.item() if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1 else value
    if isinstance(bare, bool) or not isinstance(bare, numbers.Real) or not math.isfinite(bare):
        raise ValueError(f"{name} must be a finite number, got {brief(value)}")
    if least is not None and float(bare) < least:
        raise ValueError(f"{name} must be at least {least:g}, got {bare}")
    if above is not None and float(bare) <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {bare}")
    return float(bare)


def scalar(name: str, value: Any, *, least: float | None = None, above: float | None = None) -> None:
    """Like ``number``, for a setting that stays a tensor, and so may be batched by ``vmap``."""
    if isinstance(value, Tensor) and is_transformed(value) and value.numel() == 1:
        with outside_transforms():
            for end in plain(value, whole=True).aminmax():
                number(name, end.detach(), least=least, above=above)
    else:
        number(name, value, least=least, above=above)


def constant(name: str, value: Any) -> Any:
    """For a setting that is read once, so that neither a gradient nor a batch of it is lost in silence."""
    if isinstance(value, Tensor) and is_batched(value):
        raise ValueError(f"vmap cannot batch {name}, which is a constant; loop over its values")
    if isinstance(value, Tensor) and ((value.requires_grad and torch.is_grad_enabled()) or has_tangent(value)):
        warn_caller(f"{name} is a constant, so no gradient reaches it; detach it")
    return value


def integer(name: str, value: Any, *, least: int = 0) -> int:
    """A Python int. A whole float such as 1e6 counts."""
    whole = int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else number(name, value)
    if whole != int(whole) or whole < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {brief(value)}")
    return int(whole)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {brief(value)}")
    return value


@outside_inference_mode
def floats(name: str, value: Any, *, least: float | None = None, infinite: bool = False) -> Tensor:
    """A floating tensor of its own. Floats keep their dtype, and a tensor that needs a gradient is not copied."""
    if isinstance(value, Tensor):
        if is_transformed(value):
            with outside_transforms():
                floats(name, plain(value, whole=True), least=least, infinite=infinite)
            return value if value.is_floating_point() else value.double()
        if value.is_complex():
            raise ValueError(f"{name} must hold real numbers, got dtype {value.dtype}")
        dtype = value.dtype if value.is_floating_point() else torch.float64
        tensor = value if value.requires_grad else value.to_dense().to(dtype, copy=True)
    else:
        tensor = torch.from_numpy(_float_array(name, value))
    if tensor.numel():
        low, high = (bound.item() for bound in torch.aminmax(tensor.detach()))
        if math.isnan(low) or not (infinite or (math.isfinite(low) and math.isfinite(high))):
            refuse(name, tensor, tensor.isnan() if infinite else ~tensor.isfinite(), "a finite number")
        if least is not None and low < least:
            refuse(name, tensor, tensor < least, f"at least {least:g}")
    return tensor


def _float_array(name: str, value: Any) -> np.ndarray:
    try:
        # A missing value of pandas becomes NaN, which is then named with its place.
        array = (
            value.to_numpy(na_value=np.nan)
            if hasattr(value, "isna") and value.isna().any(axis=None)
            else np.asarray(value)
        )
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError
        if array.dtype.kind == "O" and not all(isinstance(item, numbers.Number) for item in array.flat):
            raise TypeError
        keeps_dtype = array.dtype.kind == "f" and array.itemsize <= 8 and not isinstance(value, list | tuple)
        return np.array(array, dtype=f"f{array.itemsize}" if keeps_dtype else np.float64, order="C")
    except (TypeError, ValueError, RuntimeError):
        if text := [column for column, dtype in _columns(value) if dtype.kind not in "fiub"]:
            raise ValueError(
                f"{name} has the column {text[0]!r}, which is not numeric; select the numeric columns"
            ) from None
        raise ValueError(f"{name} must be a number or a rectangular array of numbers, got {brief(value)}") from None


def _columns(value: Any) -> Any:
    """The names and dtypes of a pandas DataFrame's columns."""
    return value.dtypes.items() if hasattr(value, "columns") and hasattr(value.dtypes, "items") else ()


def refuse(name: str, values: Tensor, wrong: Tensor, right: str) -> None:
    """Raise for the first entry of ``values`` that is marked ``wrong``, if there is one."""
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        raise ValueError(f"{name}{place or ''} is {values[tuple(place)].item()}, but must be {right}")


def broadcasts(shape: Collection[int], target: Collection[int]) -> bool:
    sizes = zip(reversed(tuple(shape)), reversed(tuple(target)), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


def watched() -> bool:
    """Whether a person is likely to see the output, on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@cache
def memory() -> float:
    """The bytes that this process could use: the machine's, or its container's where that is less."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > memory():
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, "
            f"and this machine has {memory() / 1e9:,.0f} GB; {remedy}"
        )
