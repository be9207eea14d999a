"""Parting the points of a tree's cell between its children."""

from typing import Any

import numpy as np

from torchsdn.engines.kernels.desk import Row, stack
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.sort import bucket, bucket_scale

_MOST_BUCKETS, _EDGES = 2048, 2049
# Where few cuts are to be made, few buckets keep the points that move together close in memory.
_FEW_BUCKETS = 64


@inline
def extent_along(points: np.ndarray, axis: int) -> tuple[Any, Any]:
    # Two running pairs, since each comparison waits for the one before it.
    low = high = points[0, axis]
    other_low = other_high = points[len(points) - 1, axis]
    for k in range(len(points) >> 1):
        one, other = points[2 * k, axis], points[2 * k + 1, axis]
        low, high = one if one < low else low, one if one > high else high
        other_low, other_high = other if other < other_low else other_low, other if other > other_high else other_high
    return min(low, other_low), max(high, other_high)


@routine
def split(
    points: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
    parted: np.ndarray,
    all_keys: np.ndarray,
    indices: np.ndarray,
    cell: int,
) -> None:
    """Cut the cell along its widest side, and its descendants too while that side stays their widest.

    The points are put into buckets by value, so that each cut has only one bucket to look into.
    """
    a, b, after = spans[cell, 0], spans[cell, 1], spans[cell, 2]
    own, names, keys, order, spare = points[a:b], agents[a:b], all_keys[a:b], indices[0, a:b], indices[1, a:b]
    widest, low, high, next_width = _widest_side(own)
    if low == high:
        for inner in range(cell, after):
            parted[inner] = True
        return
    edges, buckets = stack(_EDGES, np.int32), min(len(own) >> 1, _FEW_BUCKETS if next_width else _MOST_BUCKETS)
    scale = bucket_scale(low, high, buckets)
    for k in range(len(own)):
        spare[k] = bucket(np.float64(own[k, widest]), low, scale)
    _order_by_bucket(spare, edges, buckets, order)
    for k in range(len(own)):
        keys[k] = own[order[k], widest]
    inner = cell
    while inner < after:
        first, last = spans[inner, 0] - a, spans[inner, 1] - a
        if spans[inner, 2] == inner + 1 or (inner > cell and abs(keys[last - 1] - keys[first]) < next_width):
            inner = spans[inner, 2]
            continue
        cut = spans[inner + 1, 1] - a
        home = spare[order[cut]]
        first, last = max(first, edges[home]), min(last, edges[home + 1])
        _select(keys[first:last], order[first:last], cut - first)
        parted[inner], inner = True, inner + 1
    for k in range(len(own)):
        spare[k] = names[order[k]]
    for k in range(len(own)):
        names[k] = spare[k]
    for k in range(len(own)):
        own[k, widest] = keys[k]
    for axis in range(own.shape[1]):
        if axis != widest:
            for k in range(len(own)):
                keys[k] = own[order[k], axis]
            for k in range(len(own)):
                own[k, axis] = keys[k]


@routine
def _widest_side(points: np.ndarray) -> tuple[int, float, float, float]:
    """Its axis, its two ends, and the width of the next widest."""
    widest, least, most, next_width = 0, 0.0, 0.0, 0.0
    for axis in range(points.shape[1]):
        low, high = extent_along(points, axis)
        width = np.float64(high) - low
        if width > most - least:
            widest, least, most, next_width = axis, np.float64(low), np.float64(high), most - least
        else:
            next_width = max(next_width, width)
    return widest, least, most, next_width


@routine
def _order_by_bucket(homes: np.ndarray, edges: Row, buckets: int, order: np.ndarray) -> None:
    """Bucket k then lies between ``edges[k]`` and ``edges[k + 1]`` of ``order``."""
    running = 0
    for k in range(buckets + 1):
        edges[k] = 0
    for k in range(len(homes)):
        edges[homes[k] + 1] += 1
    for k in range(buckets + 1):
        edges[k], running = running, running + edges[k]
    for k in range(len(homes)):
        place = edges[homes[k] + 1]
        order[np.uint32(place)], edges[homes[k] + 1] = k, place + 1


@routine
def _select(keys: np.ndarray, order: np.ndarray, wanted: int) -> None:
    """Bring the ``wanted`` smallest keys to the front: quickselect, without a branch that depends on a key."""
    a, b, draw = 0, len(keys), 1
    while a < wanted < b:
        draw = (draw * 1664525 + 1013904223) & 0xFFFFFFFF
        drawn = keys[a + ((draw * (b - a)) >> 32)]
        pivot = max(min(keys[a], drawn), min(max(keys[a], drawn), keys[b - 1]))
        cut = a + _partition(keys[a:b], order[a:b], pivot, False)
        if cut == a:
            # The pivot is the least key, so all its copies are in place at once.
            a += _partition(keys[a:b], order[a:b], pivot, True)
        elif cut <= wanted:
            a = cut
        else:
            b = cut


@routine
def _partition(keys: np.ndarray, order: np.ndarray, pivot: float, equal_too: bool) -> int:
    cut = np.uint64(0)
    for k in range(len(keys)):
        key, index = keys[k], order[k]
        keys[k], order[k] = keys[cut], order[cut]
        keys[cut], order[cut] = key, index
        cut += np.uint64(key <= pivot if equal_too else key < pivot)
    return int(np.int64(cut))
