"""Large tensors that are cheap to touch for the first time."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# From this many bytes on, NumPy asks Linux for huge pages. torch does not, and then pays a fault for every 4 kB.
_HUGE = 2**22
_CPU = torch.device("cpu")


def scratch(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """As ``torch.empty`` on the CPU."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE:
        return torch.empty(shape, dtype=dtype, device=_CPU)
    return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(shape)


def fresh(like: Tensor, shape: Sequence[int]) -> Tensor:
    """As ``like.new_empty(shape)``."""
    return scratch(*shape, dtype=like.dtype) if like.is_cpu else like.new_empty(shape)
