"""Sorting finite floats: buckets by value, refined where they are crowded.

An ``index`` moves along with the keys, if the run is ``tracked``.
"""

from functools import partial
from typing import Any

import numpy as np

from torchsdn.engines.kernels.desk import Row, desk, onward, stack
from torchsdn.engines.kernels.driver import call
from torchsdn.engines.kernels.jit import inline, routine

REAL: Any = np.float64
#: A long line is first cut into this many ranges of values, which threads can share.
PARTS = 256
# Buckets up to this size are left to one last insertion sort.
_SMALL = 24
_MOST_BUCKETS, _ENDS = 4096, 4097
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
def find_buckets(values: Row, n: int, low: float, scale: float, out: Row) -> None:
    """A loop of its own: it vectorises, and a processor stalls on stores whose addresses come late."""
    for k in range(n):
        out[k] = bucket(np.float64(values[k]), low, scale)


@partial(routine, fastmath=True)
def extent(values: Row, n: int) -> tuple[float, float]:
    low = high = values[0]
    for k in range(n):
        low, high = values[k] if values[k] < low else low, values[k] if values[k] > high else high
    return np.float64(low), np.float64(high)


@routine
def insertion_sort(keys: Row, index: Row, tracked: int, n: int, budget: int) -> bool:
    """Give up, leaving a permutation, once ``budget`` moves have been spent."""
    for k in range(1, n):
        key = keys[k]
        if key < keys[k - 1]:
            place, item = k, index[k]
            while place > 0 and key < keys[place - 1]:
                keys[place] = keys[place - 1]
                if tracked:
                    index[place] = index[place - 1]
                place -= 1
            keys[place], index[place] = key, item
            budget -= k - place
            if budget < 0:
                return False
    return True


def sort(address: int, chunk: int, a: int, b: int) -> None:
    """``ordered`` in place: O(n log n) at worst, and near O(n) for states that are spread out or in tight clusters."""
    run, ends, first = desk(address, REAL), stack(_ENDS, np.int32), a if b - a > _SMALL else b
    keys, index, work = run.ordered, run.index, run.work
    # A crowded bucket waits with its end and its level in its own first two places of work; all other places hold 0.
    if first < b:
        work[a], work[a + 1] = b, 0
    while first < b:
        last: Any = np.int64(work[first])
        if last == 0:
            first += 1
            continue
        own, size, level = onward(keys, first), last - first, work[first + 1]
        low, high = extent(own, size)
        buckets = min(size, _MOST_BUCKETS)
        scale = bucket_scale(low, high, buckets)
        if scale == 0 or level == _MOST_LEVELS:
            if low != high:
                _heap_sort(own, onward(index, first), size)
            first = last
            continue
        find_buckets(own, size, low, scale, onward(work, first))
        _distribute(run, first, size, ends, buckets)
        start, crowded = first, last
        for k in range(buckets):
            stop = first + ends[k]
            if stop - start > _SMALL:
                work[start], work[start + 1], crowded = stop, level + 1, min(crowded, start)
            start = stop
        first = crowded
    insertion_sort(onward(keys, a), onward(index, a), run.tracked, b - a, (b - a) * _SMALL)


@routine
def _distribute(run: Any, first: int, n: int, ends: Row, buckets: int) -> None:
    """Order n keys by their buckets in ``work``, note where each bucket ends, and clear ``work``."""
    keys, spare, places = onward(run.ordered, first), onward(run.spare, first), onward(run.work, first)
    index, spare_index, running = onward(run.index, first), onward(run.renamed, first), 0
    for k in range(buckets):
        ends[k] = 0
    for k in range(n):
        ends[places[k]] += 1
    for k in range(buckets):
        ends[k], running = running, running + ends[k]
    _take_places(places, n, ends)
    for k in range(n):
        spare[k], spare_index[k] = keys[k], index[k]
    for k in range(n):
        keys[places[k]] = spare[k]
    for k in range(n if run.tracked else 0):
        index[places[k]] = spare_index[k]
    for k in range(n):
        places[k] = 0


@routine
def _take_places(buckets: Row, n: int, free: Row) -> None:
    """Replace each bucket's number by the next free place in it."""
    for k in range(n):
        own = buckets[k]
        place = free[own]
        buckets[k], free[own] = place, place + 1


@routine
def _heap_sort(keys: Row, index: Row, size: int) -> None:
    root = size // 2
    while size > 1:
        if root > 0:
            root -= 1
        else:
            size -= 1
            keys[0], keys[size], index[0], index[size] = keys[size], keys[0], index[size], index[0]
        a = root
        while 2 * a + 1 < size:
            b = 2 * a + 1
            b += b + 1 < size and keys[b + 1] > keys[b]
            if keys[a] >= keys[b]:
                break
            keys[a], keys[b], index[a], index[b] = keys[b], keys[a], index[b], index[a]
            a = b


def count_parts(address: int, chunk: int, a: int, b: int) -> None:
    """Row 1 + chunk of ``parts`` gets how many of the chunk's keys each part has."""
    run = desk(address, REAL)
    counts, parts = onward(run.parts, (chunk + 1) * PARTS), onward(run.work, a)
    find_buckets(onward(run.keys, a), b - a, run.low, bucket_scale(run.low, run.high, PARTS), parts)
    for part in range(PARTS):
        counts[part] = 0
    for k in range(b - a):
        counts[parts[k]] += 1


@routine
def place_parts(parts: Row, chunks: int) -> None:
    """Turn each chunk's counts into the places where it writes. Row 0 gets where each part ends."""
    running = 0
    for part in range(PARTS):
        for place in range(PARTS + part, (chunks + 1) * PARTS, PARTS):
            parts[place], running = running, running + parts[place]
        parts[part] = running


def scatter_parts(address: int, chunk: int, a: int, b: int) -> None:
    run = desk(address, REAL)
    keys, ordered, index, places = run.keys, run.ordered, run.index, run.work
    _take_places(onward(places, a), b - a, onward(run.parts, (chunk + 1) * PARTS))
    for k in range(a, b):
        ordered[places[k]] = keys[k]
    for k in range(a, b if run.tracked else a):
        index[places[k]] = k


def sort_parts(address: int, chunk: int, a: int, b: int) -> None:
    """Sort the parts that start in the chunk, so that threads share the work by count and not by value."""
    run, first = desk(address, REAL), 0
    for part in range(PARTS):
        if a <= first < b:
            call(run.sort, address, 0, first, run.parts[part])
        first = run.parts[part]
