"""Connected components of nearby points, where no gap along an axis separates them."""

import numpy as np

from torchsdn.engines.kernels.jit import jit


@jit
def flood(points: np.ndarray, groups: np.ndarray, tol: float) -> np.ndarray:
    """Label points that are sorted by group, and within it by their first coordinate."""
    n = len(points)
    labels, waiting = np.full(n, -1), np.empty(n, np.int64)
    # Points that have a label are skipped, so a dense blob costs one scan and not one for each point.
    ahead = np.arange(n + 1)
    lowest, behind = np.empty(n, np.int64), 0
    for k in range(n):
        while groups[behind] != groups[k] or points[k, 0] - points[behind, 0] > tol:
            behind += 1
        lowest[k] = behind
    for seed in range(n):
        if labels[seed] >= 0:
            continue
        labels[seed], ahead[seed], waiting[0], count = seed, seed + 1, seed, 1
        while count:
            count -= 1
            k = waiting[count]
            other = _next_unlabelled(ahead, lowest[k])
            while other < n and groups[other] == groups[k] and points[other, 0] - points[k, 0] <= tol:
                squared = 0.0
                for axis in range(points.shape[1]):
                    squared += (points[k, axis] - points[other, axis]) ** 2
                if squared <= tol * tol:
                    labels[other], ahead[other], waiting[count] = seed, other + 1, other
                    count += 1
                other = _next_unlabelled(ahead, other + 1)
    return labels


@jit
def _next_unlabelled(ahead: np.ndarray, k: int) -> int:
    while ahead[k] != k:
        ahead[k] = ahead[ahead[k]]
        k = ahead[k]
    return k
