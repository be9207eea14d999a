"""The passes that bring a line's groups up to date. Each is cut into chunks that threads can share."""

import math
from typing import Any

import numpy as np
from numba import prange

from torchsdn.engines.kernels import groups
from torchsdn.engines.kernels.groups import CHUNK, PARTS, chunks, span
from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.sort import MOST_BUCKETS, insertion_sort, sort


@routine
def _accumulate(firsts: np.ndarray) -> int:
    firsts[0] = 0
    for k in range(1, len(firsts)):
        firsts[k] += firsts[k - 1]
    return firsts[len(firsts) - 1]


@Kernel
def recall(x: np.ndarray, labels: np.ndarray, members: np.ndarray, keys: np.ndarray) -> bool:
    """Fill ``keys`` with the states of the remembered groups, and tell whether those groups are still whole."""
    n, m, apart = len(x), len(members), 0
    for chunk in prange(chunks(m)):
        a, b = span(chunk, m)
        groups.gather(x, members[a:b], keys[a:b])
    for chunk in prange(chunks(n) if 0 < m < n else 0):
        a, b = span(chunk, n)
        apart += not groups.still_together(x[a:b], labels[a:b], keys)
    return m > 0 and apart == 0


@Kernel
def survey(x: np.ndarray, afresh: bool, known: Any, keys: np.ndarray, index: np.ndarray) -> tuple[float, float, float]:
    """The keys' extent, and how often their order breaks: NaN if one is not finite. ``afresh`` takes the agents."""
    (labels, members, sizes), notes = known, np.empty((chunks(len(keys)), 3))
    for chunk in prange(len(notes)):
        a, b = span(chunk, len(keys))
        if afresh:
            groups.start_afresh(x[a:b], a, keys[a:b], labels[a:b], members[a:b], sizes[a:b])
        previous = -np.inf if a == 0 else np.float64(x[a - 1] if afresh else keys[a - 1])
        groups.survey(keys[a:b], previous, a, index[a:b], notes[chunk])
    low, high, descents = math.inf, -math.inf, 0.0
    for k in range(len(notes)):
        low, high, descents = min(low, notes[k, 0]), max(high, notes[k, 1]), descents + notes[k, 2]
    return low, high, descents


@Kernel
def mend(x: np.ndarray, members: np.ndarray, keys: np.ndarray, index: np.ndarray) -> bool:
    """Undo the swaps of neighbours that rounding makes. If there is more to do, leave the keys as they were."""
    failed = 0
    for chunk in prange(chunks(len(keys))):
        a, b = span(chunk, len(keys))
        failed += not insertion_sort(keys[a:b], index[a:b], 2 * (b - a))
    if failed == 0 and insertion_sort(keys, index, len(keys)):
        return True
    for k in range(len(keys)):
        keys[k], index[k] = x[members[k]], k
    return False


@Kernel
def in_order(keys: np.ndarray, index: np.ndarray, low: float, high: float, scratch: Any) -> np.ndarray:
    """The sorted keys, in their own row or in the scratch's first. ``index`` goes along."""
    (spare, spare_index, buckets), items = scratch, len(keys)
    if items <= 4 * CHUNK:
        sort(keys, index, spare, spare_index, buckets, np.empty(MOST_BUCKETS + 1, np.uint32))
        return keys
    counts, starts = np.empty((chunks(items), PARTS), np.uint32), np.empty(PARTS + 1, np.int64)
    for chunk in prange(chunks(items)):
        a, b = span(chunk, items)
        groups.count_parts(keys[a:b], low, high, buckets[a:b], counts[chunk])
    groups.place_parts(counts, starts)
    for chunk in prange(chunks(items)):
        a, b = span(chunk, items)
        groups.scatter_parts(keys[a:b], a, buckets[a:b], counts[chunk], spare, index)
    for chunk in prange(chunks(items)):
        a, b = span(chunk, items)
        groups.sort_parts(starts, a, b, spare, index, keys, spare_index, buckets, np.empty(MOST_BUCKETS + 1, np.uint32))
    return spare[:items]


@Kernel
def merge(ordered: np.ndarray, index: np.ndarray, old: Any, new: Any, renamed: np.ndarray, scratch: np.ndarray) -> int:
    """Make one new group of each run of equal keys, and return their number."""
    firsts = np.empty(chunks(len(ordered)) + 1, np.int64)
    (old_members, old_sizes), (values, members, sizes) = old, new
    for chunk in prange(len(firsts) - 1):
        a, b = span(chunk, len(ordered))
        firsts[chunk + 1] = groups.count_distinct(ordered[a:b], np.float64(ordered[a - 1]) if a else np.nan)
    count = _accumulate(firsts)
    for chunk in prange(len(firsts) - 1):
        a, b = span(chunk, len(ordered))
        groups.merge(
            ordered, index, a, b, firsts[chunk], (old_members, old_sizes), (values, members, sizes), renamed, scratch
        )
    return count


@Kernel
def hand_out(labels: np.ndarray, renamed: np.ndarray, of_groups: Any, degree: np.ndarray, force: np.ndarray) -> None:
    """Give each agent its new group's label and sums."""
    group_degree, group_force = of_groups
    for chunk in prange(chunks(len(labels))):
        a, b = span(chunk, len(labels))
        groups.gather(renamed, labels[a:b], labels[a:b])
        groups.gather(group_degree, labels[a:b], degree[a:b])
        groups.gather(group_force, labels[a:b], force[a:b])
