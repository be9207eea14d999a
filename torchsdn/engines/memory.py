"""Large tensors that are cheap to touch for the first time."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# From this many bytes on, NumPy asks Linux for huge pages. torch does not, and then pays a fault for every 4 kB.
_HUGE = 2**22


def fresh(like: Tensor, shape: Sequence[int]) -> Tensor:
    """As ``like.new_empty(shape)``."""
    size = math.prod(shape) * like.element_size()
    if size < _HUGE or not like.is_cpu:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(shape)
