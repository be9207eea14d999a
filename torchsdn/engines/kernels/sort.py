"""Sorting finite floats: buckets by value, refined where they are crowded.

An ``index`` moves along with the keys, unless it is empty.
"""

from functools import partial
from typing import Any

import numpy as np

from torchsdn.engines.kernels.jit import inline, routine

# Buckets up to this size are left to one last insertion sort.
_SMALL = 24
MOST_BUCKETS = 4096
_MOST_LEVELS = 8


@inline
def bucket_scale(low: float, high: float, buckets: int) -> float:
    """Zero if the range is too narrow to cut. Halves keep a wide range from overflowing."""
    scale = (buckets - 0.5) / (0.5 * high - 0.5 * low)
    return scale if scale < np.inf else 0.0


@inline
def bucket(value: float, low: float, scale: float) -> Any:
    return np.int32((0.5 * value - 0.5 * low) * scale)


@routine
def find_buckets(values: np.ndarray, low: float, scale: float, out: np.ndarray) -> None:
    """A pass of its own: it vectorises, and a processor stalls on stores whose addresses come late."""
    for k in range(len(values)):
        out[k] = bucket(values[k], low, scale)


@partial(routine, fastmath=True)
def extent(values: np.ndarray) -> tuple[float, float]:
    low = high = values[0]
    for k in range(len(values)):
        low, high = values[k] if values[k] < low else low, values[k] if values[k] > high else high
    return np.float64(low), np.float64(high)


@routine
def insertion_sort(keys: np.ndarray, index: np.ndarray, budget: int) -> bool:
    """Give up, leaving a permutation, once ``budget`` moves have been spent."""
    for k in range(1, len(keys)):
        key = keys[k]
        if key < keys[k - 1]:
            place = k
            while place > 0 and key < keys[place - 1]:
                keys[place] = keys[place - 1]
                place -= 1
            keys[place] = key
            if len(index):
                item = index[k]
                for moved in range(k, place, -1):
                    index[moved] = index[moved - 1]
                index[place] = item
            budget -= k - place
            if budget < 0:
                return False
    return True


@routine
def sort(
    keys: np.ndarray, index: np.ndarray, spare: np.ndarray, spare_index: np.ndarray, work: np.ndarray, ends: np.ndarray
) -> None:
    """In place, in O(n log n) at worst and near O(n) for states that are spread out or in tight clusters.

    ``spare``, ``spare_index`` and ``work`` are as long as the keys, and ``ends`` is longer than MOST_BUCKETS.
    """
    n, first = len(keys), 0
    # A crowded bucket waits with its end and its level in its own first two places of work; all other places hold 0.
    if n > _SMALL:
        work[0], work[1] = n, 0
    while first < n and n > _SMALL:
        last: Any = np.int64(work[first])
        if last == 0:
            first += 1
            continue
        own, own_index, level = keys[first:last], index[first:last], work[first + 1]
        low, high = extent(own)
        buckets = min(len(own), MOST_BUCKETS)
        scale = bucket_scale(low, high, buckets)
        if scale == 0 or level == _MOST_LEVELS:
            if low != high:
                _heap_sort(own, own_index)
            first = last
            continue
        find_buckets(own, low, scale, work[first:last])
        _distribute(own, own_index, spare[first:last], spare_index[first:last], work[first:last], ends[: buckets + 1])
        start: Any = first
        crowded = last
        for b in range(buckets):
            stop = first + np.int64(ends[b])
            if stop - start > _SMALL:
                work[start], work[start + 1], crowded = stop, level + 1, min(crowded, start)
            start = stop
        first = crowded
    insertion_sort(keys, index, n * _SMALL)


@routine
def _distribute(
    keys: np.ndarray,
    index: np.ndarray,
    spare: np.ndarray,
    spare_index: np.ndarray,
    buckets: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Order the keys by bucket, note where each bucket ends, and clear ``buckets``."""
    for b in range(len(ends)):
        ends[b] = 0
    counts = ends[1:]
    for k in range(len(keys)):
        spare[k] = keys[k]
    for k in range(len(index)):
        spare_index[k] = index[k]
    for k in range(len(keys)):
        counts[buckets[k]] += 1
    running = np.uint32(0)
    for b in range(len(ends)):
        running += ends[b]
        ends[b] = running
    take_places(buckets, ends)
    for k in range(len(keys)):
        keys[buckets[k]] = spare[k]
    for k in range(len(index)):
        index[buckets[k]] = spare_index[k]
    for k in range(len(keys)):
        buckets[k] = 0


@routine
def take_places(buckets: np.ndarray, free: np.ndarray) -> None:
    """Replace each bucket's number by the next free place in it."""
    for k in range(len(buckets)):
        own = buckets[k]
        place = free[own]
        buckets[k], free[own] = place, place + 1


@routine
def _heap_sort(keys: np.ndarray, index: np.ndarray) -> None:
    size, root = len(keys), len(keys) // 2
    while size > 1:
        if root > 0:
            root -= 1
        else:
            size -= 1
            _swap(keys, index, root, size)
        parent = root
        while 2 * parent + 1 < size:
            child = 2 * parent + 1
            child += child + 1 < size and keys[child + 1] > keys[child]
            if keys[parent] >= keys[child]:
                break
            _swap(keys, index, parent, child)
            parent = child


@inline
def _swap(keys: np.ndarray, index: np.ndarray, a: int, b: int) -> None:
    keys[a], keys[b] = keys[b], keys[a]
    if len(index):
        index[a], index[b] = index[b], index[a]
