"""Building a k-d tree for each run, with sums in its cells.

Cells are numbered depth first, so a cell's first child follows it. Cell c holds the points ``spans[c, 0]`` to
``spans[c, 1]``, and its descendants end at ``spans[c, 2]``. The shape depends on the number of agents alone.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numba import prange

from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.pairs import TILE
from torchsdn.engines.kernels.tally import two_sum


class Forest(NamedTuple):
    points: np.ndarray  # (runs, n, d), in the order of the leaves
    agents: np.ndarray  # (runs, n): whose state each point is
    spans: np.ndarray  # (cells, 3)
    boxes: np.ndarray  # (runs, cells, 2d): the lowest corner, and the highest
    moments: np.ndarray  # (runs, cells, 2d + 1): the mean, what rounding took from it, and Σ ‖x − mean‖²


def no_cells(states: np.ndarray, ordered: bool) -> Forest:
    """The points alone: as they are, or in the order of their first coordinate."""
    runs, n, _ = states.shape
    agents = np.arange(n)[None]
    if ordered:
        agents = states[:, :, 0].argsort(1, kind="stable")
        states = states[np.arange(runs)[:, None], agents]
    cells = np.empty((0, 3), np.int64), np.empty((runs, 0, 0), states.dtype), np.empty((runs, 0, 0))
    return Forest(states, agents.astype(np.uint32), *cells)


def grow(states: np.ndarray, finite: np.ndarray) -> Forest:
    runs, n, d = states.shape
    spans, agents = _spans(n), np.tile(np.arange(n, dtype=np.uint32), (runs, 1))
    boxes, moments = np.empty((runs, len(spans), 2 * d), states.dtype), np.empty((runs, len(spans), 2 * d + 1))
    forest = Forest(states.copy(), agents, spans, boxes, moments)
    # Split level by level until every thread has a subtree of its own. The tree is the same either way.
    levels = min(((torch.get_num_threads() - 1) // runs).bit_length(), (n // (64 * TILE)).bit_length())
    scratch = np.empty((runs, n), states.dtype), np.empty((runs, 2, n), np.uint32)
    _grow.sized(10 * states.size)(*forest, finite, *scratch, levels)
    return forest


@lru_cache(maxsize=4)
def _spans(n: int) -> np.ndarray:
    leaves = -(-n // TILE)
    spans = np.empty((2 * leaves - 1, 3), np.int64)
    cell, a, b = np.array([[0], [0], [leaves]])
    while len(cell):
        spans[cell] = np.stack([a * TILE, np.minimum(b * TILE, n), cell + 2 * (b - a) - 1], 1)
        cell, a, b = (values[b - a > 1] for values in (cell, a, b))
        middle = (a + b + 1) // 2
        cell, a, b = np.concatenate([[cell + 1, a, middle], [cell + 2 * (middle - a), middle, b]], 1)
    return spans


@Kernel
def _grow(
    points: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    moments: np.ndarray,
    finite: np.ndarray,
    keys: np.ndarray,
    indices: np.ndarray,
    levels: int,
) -> None:
    # Down to the subtrees, which are finished whole, and up again.
    for stage in range(2 * levels + 1):
        level = min(stage, 2 * levels - stage)
        for job in prange(len(points) << level):
            run, first = np.int64(job) >> level, 0
            for bit in range(level):
                first = spans[first + 1, 2] if (np.int64(job) >> bit) & 1 else first + 1
            last = first if not finite[run] else spans[first, 2] if stage == levels else first + 1
            if stage <= levels:
                _split(points[run], agents[run], spans, boxes[run], keys[run], indices[run], first, last)
            if stage >= levels:
                _summarise(points[run], spans, moments[run], first, last)


@routine
def _split(
    points: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    all_keys: np.ndarray,
    indices: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Find each cell's box, and part its points between its children along the widest side."""
    d = points.shape[1]
    for cell in range(first, last):
        a, b = spans[cell, 0], spans[cell, 1]
        own, names, keys, order, spare = points[a:b], agents[a:b], all_keys[a:b], indices[0, a:b], indices[1, a:b]
        widest, width = 0, 0.0
        for axis in range(d):
            low = high = own[0, axis]
            for k in range(len(own)):
                value = own[k, axis]
                low, high = value if value < low else low, value if value > high else high
            boxes[cell, axis], boxes[cell, d + axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        if spans[cell, 2] == cell + 1 or width == 0:
            continue
        for k in range(len(own)):
            keys[k], order[k], spare[k] = own[k, widest], k, names[k]
        _select(keys, order, spans[cell + 1, 1] - a)
        for k in range(len(own)):
            names[k] = spare[order[k]]
        for axis in range(d):
            for k in range(len(own)):
                keys[k] = own[order[k], axis]
            for k in range(len(own)):
                own[k, axis] = keys[k]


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


@routine
def _summarise(points: np.ndarray, spans: np.ndarray, moments: np.ndarray, first: int, last: int) -> None:
    """Only differences are ever added, so equal points give their own value as the mean, and nothing else."""
    d = points.shape[1]
    for cell in range(last - 1, first - 1, -1):
        a, b, scatter = spans[cell, 0], spans[cell, 1], 0.0
        if spans[cell, 2] == cell + 1:
            for axis in range(d):
                origin, shift, squares = np.float64(points[a, axis]), 0.0, 0.0
                for k in range(a, b):
                    shift += points[k, axis] - origin
                shift /= b - a
                for k in range(a, b):
                    gap = (points[k, axis] - origin) - shift
                    squares += gap * gap
                scatter += squares
                moments[cell, axis], moments[cell, d + axis] = two_sum(origin, shift)
        else:
            left, right, middle = moments[cell + 1], moments[spans[cell + 1, 2]], spans[cell + 1, 1]
            share = (b - middle) / (b - a)
            for axis in range(d):
                gap = (right[axis] - left[axis]) + (right[d + axis] - left[d + axis])
                moments[cell, axis], moments[cell, d + axis] = two_sum(left[axis], left[d + axis] + gap * share)
                scatter += gap * gap
            scatter = scatter * (middle - a) * share + (left[2 * d] + right[2 * d])
        moments[cell, 2 * d] = scatter
