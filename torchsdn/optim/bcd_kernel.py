"""BCD's step in one pass on the CPU."""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchsdn.engines.kernels.jit import Kernel, inline

_CHUNK = 8192


def stepped(y: Tensor, force: Tensor, degree: Tensor, own: Tensor, rate: float) -> Tensor:
    old = y.numpy()
    new = np.empty_like(old)
    _stepped.run(old.size > 10 * _CHUNK, old, force.numpy(), degree.numpy(), own.numpy(), rate, new)
    return torch.from_numpy(new)


@inline
def _one(y: float, force: float, weight: float, rate: float) -> float:
    return y if (weight == 0) | (weight == np.inf) else y - rate * force / weight


@Kernel
def _stepped(
    y: np.ndarray, force: np.ndarray, degree: np.ndarray, own: np.ndarray, rate: float, out: np.ndarray
) -> None:
    runs, n, d = y.shape
    chunks = (n + _CHUNK - 1) // _CHUNK
    for task in prange(runs * chunks):
        run, first = np.int64(task) // chunks, np.int64(task) % chunks * _CHUNK
        last = min(n, first + _CHUNK)
        old, pull, new = y[run, first:last].ravel(), force[run, first:last].ravel(), out[run, first:last].ravel()
        links, weights = degree[run, first:last], own[run % len(own)]
        if d == 1 and len(weights) == 1:
            # The common case has a loop of its own, so that it is vectorised.
            shared = weights[0]
            for k in range(len(old)):
                new[k] = _one(old[k], pull[k], links[k] + shared, rate)
        else:
            for i in range(last - first):
                weight = links[i] + weights[first + i if len(weights) > 1 else 0]
                for k in range(i * d, i * d + d):
                    new[k] = _one(old[k], pull[k], weight, rate)
