"""Building a k-d tree for each run, with sums in its cells.

Cells are numbered depth first, so a cell's first child follows it. Cell c holds the points ``spans[c, 0]`` to
``spans[c, 1]``, and its descendants end at ``spans[c, 2]``. The shape depends on the number of agents alone.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from numba import carray
from torch import Tensor

from torchsdn.engines import problem as problems
from torchsdn.engines.kernels.entries import frame, pointer, written
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.tally import scratch
from torchsdn.engines.kernels.walk import LANES
from torchsdn.engines.program import Buffer, Entry, Fields, Program

REAL: Any = np.float64
_FRAME = frame("x points agents finite spans boxes moments masses mass_rows keys indices runs n d cells levels stage")

two_sum = inline(problems.two_sum)


def grow(program: Program, problem: problems.Problem, x: Buffer, moments: bool) -> Fields:
    (_, n, d), runs, dtype, masses = problem.like.shape, problem.count, problem.like.dtype, problem.masses
    spans = _spans(n)
    forest: Fields = {
        "points": scratch(runs, n, d, dtype=dtype),  # in the order of the leaves
        "agents": scratch(runs, n, dtype=torch.int32),  # whose state each point is
        "finite": scratch(runs, dtype=torch.bool),
        "spans": spans,
        "cells": len(spans),
        "boxes": scratch(runs, len(spans), 2 * d, dtype=dtype),  # the lowest corner, and the highest
        # The mean, what rounding took from it, Σ mass·‖x − mean‖², and the mass.
        "moments": scratch(runs, len(spans), 2 * d + 2) if moments else None,
    }
    # Split level by level until every thread has a subtree of its own. The tree is the same either way.
    levels = min(((program.workers - 1) // runs).bit_length(), (n // (128 * LANES)).bit_length())
    fields = {**forest, "x": x, "masses": masses, "mass_rows": 0 if masses is None else len(masses), "levels": levels}
    fields |= {"keys": scratch(runs, n, dtype=dtype), "indices": scratch(runs, 2, n, dtype=torch.int32)}
    # Down to the subtrees, which are finished whole, and up again.
    for stage in range(2 * levels + 1 if moments else levels + 1):
        jobs, work = (
            runs << min(stage, 2 * levels - stage),
            runs * n * d * (stage <= levels) * (30 if stage == levels else 5),
        )
        program.add(_entry(dtype), jobs, work, {**fields, "runs": runs, "n": n, "d": d, "stage": stage})
    return forest


@cache
def _entry(dtype: torch.dtype) -> Entry:
    return written(_grow, _FRAME, dtype)


@lru_cache(maxsize=4)
def _spans(n: int) -> Tensor:
    leaves = -(-n // LANES)
    spans = np.empty((2 * leaves - 1, 3), np.int64)
    cell, a, b = np.array([[0], [0], [leaves]])
    while len(cell):
        spans[cell] = np.stack([a * LANES, np.minimum(b * LANES, n), cell + 2 * (b - a) - 1], 1)
        cell, a, b = (values[b - a > 1] for values in (cell, a, b))
        middle = (a + b + 1) // 2
        cell, a, b = np.concatenate([[cell + 1, a, middle], [cell + 2 * (middle - a), middle, b]], 1)
    return torch.from_numpy(spans)


def _grow(address: Any, first_job: int, last_job: int, worker: int) -> None:
    given = carray(address, 1, _FRAME)[0]
    runs, n, d, cells, levels, stage = given.runs, given.n, given.d, given.cells, given.levels, given.stage
    x, points = carray(pointer(given.x), (runs, n, d), REAL), carray(pointer(given.points), (runs, n, d), REAL)
    agents, finite = carray(pointer(given.agents), (runs, n), np.uint32), carray(pointer(given.finite), runs, np.bool_)
    spans, boxes = (
        carray(pointer(given.spans), (cells, 3), np.int64),
        carray(pointer(given.boxes), (runs, cells, 2 * d), REAL),
    )
    keys, indices = (
        carray(pointer(given.keys), (runs, n), REAL),
        carray(pointer(given.indices), (runs, 2, n), np.uint32),
    )
    moments = carray(pointer(given.moments), (runs, cells, 2 * d + 2), np.float64)
    masses = carray(pointer(given.masses), (max(1, given.mass_rows), n * (given.mass_rows > 0)), REAL)
    level = min(stage, 2 * levels - stage)
    for job in range(first_job, last_job):
        run, first = job >> level, 0
        if stage == 0:
            finite[run] = _begin(x[run].ravel(), points[run].ravel(), agents[run])
        for bit in range(level):
            first = spans[first + 1, 2] if (job >> bit) & 1 else first + 1
        last = first if not finite[run] else spans[first, 2] if stage == levels else first + 1
        if stage <= levels:
            _split(points[run], agents[run], spans, boxes[run], keys[run], indices[run], first, last)
        if stage >= levels and given.moments:
            _summarise(points[run], agents[run], masses[run % len(masses)], spans, moments[run], first, last)


@routine
def _begin(source: np.ndarray, target: np.ndarray, agents: np.ndarray) -> bool:
    broken = 0
    for k in range(len(source)):
        target[k] = source[k]
        broken += not abs(source[k]) < np.inf
    for k in range(len(agents)):
        agents[k] = k
    return broken == 0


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
def _summarise(
    points: np.ndarray,
    agents: np.ndarray,
    masses: np.ndarray,
    spans: np.ndarray,
    moments: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Only differences are ever added, so equal points give their own value as the mean, and nothing else."""
    d, weighted = points.shape[1], len(masses) > 0
    for cell in range(last - 1, first - 1, -1):
        a, b, scatter, mass = spans[cell, 0], spans[cell, 1], 0.0, 0.0
        if spans[cell, 2] == cell + 1:
            for axis in range(d):
                origin, shift, mass = np.float64(points[a, axis]), 0.0, 0.0
                for k in range(a, b):
                    own = np.float64(masses[agents[k]]) if weighted else 1.0
                    shift, mass = shift + own * (points[k, axis] - origin), mass + own
                shift /= mass
                for k in range(a, b):
                    gap = (points[k, axis] - origin) - shift
                    scatter += (np.float64(masses[agents[k]]) if weighted else 1.0) * gap * gap
                moments[cell, axis], moments[cell, d + axis] = two_sum(origin, shift)
        else:
            left, right = moments[cell + 1], moments[spans[cell + 1, 2]]
            mass = left[2 * d + 1] + right[2 * d + 1]
            share = right[2 * d + 1] / mass
            for axis in range(d):
                gap = (right[axis] - left[axis]) + (right[d + axis] - left[d + axis])
                moments[cell, axis], moments[cell, d + axis] = two_sum(left[axis], left[d + axis] + gap * share)
                scatter += gap * gap
            scatter = scatter * left[2 * d + 1] * share + (left[2 * d] + right[2 * d])
        moments[cell, 2 * d], moments[cell, 2 * d + 1] = scatter, mass
