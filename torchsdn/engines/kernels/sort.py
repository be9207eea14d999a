"""Sorting finite floats with their indices: buckets by value, refined where they are crowded."""

from typing import Any

import numpy as np

from torchsdn.engines.kernels.jit import inline, jit

# Buckets up to this size are left to one last insertion sort.
_SMALL = 24
_MOST_BUCKETS = 4096
_MOST_LEVELS = 8


@inline
def bucket_scale(low: float, high: float, buckets: int) -> float:
    """Zero if the range is too narrow to cut. Halves keep a wide range from overflowing."""
    scale = (buckets - 0.5) / (0.5 * high - 0.5 * low)
    return scale if scale < np.inf else 0.0


@inline
def bucket(value: float, low: float, scale: float) -> int:
    return int((0.5 * value - 0.5 * low) * scale)


@inline
def extent(values: np.ndarray) -> tuple[float, float]:
    low = high = np.float64(values[0])
    for k in range(len(values)):
        low, high = min(low, values[k]), max(high, values[k])
    return low, high


@jit
def insertion_sort(keys: np.ndarray, index: np.ndarray, budget: int) -> bool:
    """Give up, leaving a permutation, once ``budget`` moves have been spent."""
    for k in range(1, len(keys)):
        key = keys[k]
        if key < keys[k - 1]:
            item, place = index[k], k
            while place > 0 and key < keys[place - 1]:
                keys[place], index[place] = keys[place - 1], index[place - 1]
                place -= 1
            keys[place], index[place] = key, item
            budget -= k - place
            if budget < 0:
                return False
    return True


@jit
def sort(keys: np.ndarray, index: np.ndarray, spare_keys: np.ndarray, spare_index: np.ndarray) -> None:
    """In place, in O(n log n) at worst and near O(n) for states that are spread out or in tight clusters."""
    n = len(keys)
    if n > _SMALL:
        ends = np.empty(min(n, _MOST_BUCKETS) + 1, np.uint32)
        waiting = np.empty((n // _SMALL + 1, 3), np.int64)
        waiting[0, 0], waiting[0, 1], waiting[0, 2], count = 0, n, 0, 1
        while count:
            count -= 1
            first, last, level = waiting[count, 0], waiting[count, 1], waiting[count, 2]
            own, own_index = keys[first:last], index[first:last]
            low, high = extent(own)
            if low == high:
                continue
            buckets = min(len(own), _MOST_BUCKETS)
            scale = bucket_scale(low, high, buckets)
            if scale == 0 or level == _MOST_LEVELS:
                _heap_sort(own, own_index)
                continue
            _distribute(
                own, own_index, spare_keys[first:last], spare_index[first:last], low, scale, ends[: buckets + 1]
            )
            start = 0
            for b in range(buckets):
                stop: Any = np.int64(ends[b])
                if stop - start > _SMALL:
                    waiting[count, 0], waiting[count, 1], waiting[count, 2] = first + start, first + stop, level + 1
                    count += 1
                start = stop
    insertion_sort(keys, index, n * _SMALL)


@inline
def _distribute(
    keys: np.ndarray,
    index: np.ndarray,
    spare: np.ndarray,
    spare_index: np.ndarray,
    low: float,
    scale: float,
    ends: np.ndarray,
) -> None:
    for b in range(len(ends)):
        ends[b] = 0
    for k in range(len(keys)):
        spare[k], spare_index[k] = keys[k], index[k]
        ends[np.uint64(bucket(keys[k], low, scale) + 1)] += 1
    running = np.uint32(0)
    for b in range(len(ends)):
        running += ends[b]
        ends[b] = running
    for k in range(len(keys)):
        own = np.uint64(bucket(spare[k], low, scale))
        place = ends[own]
        keys[place], index[place], ends[own] = spare[k], spare_index[k], place + 1


@jit
def _heap_sort(keys: np.ndarray, index: np.ndarray) -> None:
    size, root = len(keys), len(keys) // 2
    while size > 1:
        if root > 0:
            root -= 1
        else:
            size -= 1
            keys[0], keys[size], index[0], index[size] = keys[size], keys[0], index[size], index[0]
        parent = root
        while 2 * parent + 1 < size:
            child = 2 * parent + 1
            child += child + 1 < size and keys[child + 1] > keys[child]
            if keys[parent] >= keys[child]:
                break
            keys[parent], keys[child], index[parent], index[child] = (
                keys[child],
                keys[parent],
                index[child],
                index[parent],
            )
            parent = child
