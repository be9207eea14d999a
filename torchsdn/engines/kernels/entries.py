"""Making a Program's entries, from Numba's functions or from generated code."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba import types

from torchsdn.engines.kernels.driver import intrinsic
from torchsdn.engines.kernels.jit import callable_from_c
from torchsdn.engines.program import Entry
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import DOUBLE, WHOLE
from torchsdn.formulas.machine import address_of


@intrinsic
def pointer(typing: Any, address: Any) -> Any:
    """For ``numba.carray``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), lower


def generated(code: Code) -> Entry:
    return Entry(address_of(code.text()), code.leaves)


def frame(whole: str, real: str = "") -> np.dtype:
    """The record that an entry written in Numba reads its arguments from: addresses and counts, and then floats."""
    return np.dtype([(name, np.int64) for name in whole.split()] + [(name, np.float64) for name in real.split()])


def written(function: Callable[..., None], fields: np.dtype, dtype: torch.dtype, threaded: bool = False) -> Entry:
    """``function(frame, first, last, worker)``, compiled with its global ``REAL`` as this dtype.

    If ``threaded``, the Kernels that it calls share their loops between threads.
    """
    real = np.float64 if dtype == torch.float64 else np.float32
    signature = numba.void(types.voidptr, *[numba.int64] * 3)
    leaves = [field(name, DOUBLE if fields[name] == np.float64 else WHOLE) for name in fields.names or ()]
    return Entry(callable_from_c(function, signature, real, threaded), leaves)
