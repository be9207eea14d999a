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
from torchsdn.engines.kernels.splitting import extent_along, split
from torchsdn.engines.kernels.walk import LANES
from torchsdn.engines.memory import scratch
from torchsdn.engines.program import Buffer, Entry, Fields, Program

REAL: Any = np.float64
_FRAME = frame(
    "x points agents finite spans boxes moments masses mass_rows keys indices parted runs n d cells levels stage"
)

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
    # On a line the root's pass parts every cell.
    levels = min(((program.workers - 1) // runs).bit_length(), (n * (d > 1) // (128 * LANES)).bit_length())
    fields = {**forest, "x": x, "masses": masses, "mass_rows": 0 if masses is None else len(masses), "levels": levels}
    fields |= {"keys": scratch(runs, n, dtype=dtype), "indices": scratch(runs, 2, n, dtype=torch.int32)}
    fields |= {"parted": scratch(runs, len(spans), dtype=torch.bool), "runs": runs, "n": n, "d": d}
    # Down to the subtrees, which are finished whole, and up again.
    for stage in range(2 * levels + 1):
        work = runs * n * d * (stage <= levels) * (20 if stage == levels else 5)
        program.add(_entry(dtype), runs << min(stage, 2 * levels - stage), work, {**fields, "stage": stage})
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
    spans = carray(pointer(given.spans), (cells, 3), np.int64)
    boxes = carray(pointer(given.boxes), (runs, cells, 2 * d), REAL)
    keys = carray(pointer(given.keys), (runs, n), REAL)
    indices = carray(pointer(given.indices), (runs, 2, n), np.uint32)
    parted = carray(pointer(given.parted), (runs, cells), np.bool_)
    moments = carray(pointer(given.moments), (runs, cells, 2 * d + 2), np.float64)
    masses = carray(pointer(given.masses), (max(1, given.mass_rows), n * (given.mass_rows > 0)), REAL)
    level = min(stage, 2 * levels - stage)
    for job in range(first_job, last_job):
        run, first = job >> level, 0
        if stage == 0:
            finite[run] = _begin(x[run].ravel(), points[run].ravel(), agents[run], parted[run])
        for bit in range(level):
            first = spans[first + 1, 2] if (job >> bit) & 1 else first + 1
        last = first if not finite[run] else spans[first, 2] if stage == levels else first + 1
        for cell in range(first, last if stage <= levels else first):
            if not parted[run, cell] and spans[cell, 2] > cell + 1:
                split(points[run], agents[run], spans, parted[run], keys[run], indices[run], cell)
        if stage >= levels:
            _enclose(points[run], spans, boxes[run], first, last)
        if stage >= levels and given.moments:
            _summarise(points[run], agents[run], masses[run % len(masses)], spans, moments[run], first, last)


@routine
def _begin(source: np.ndarray, target: np.ndarray, agents: np.ndarray, parted: np.ndarray) -> bool:
    broken = 0
    for k in range(len(source)):
        target[k] = source[k]
        broken += not abs(source[k]) < np.inf
    for k in range(len(agents)):
        agents[k] = k
    for cell in range(len(parted)):
        parted[cell] = False
    return broken == 0


@routine
def _enclose(points: np.ndarray, spans: np.ndarray, boxes: np.ndarray, first: int, last: int) -> None:
    d = points.shape[1]
    for cell in range(last - 1, first - 1, -1):
        for axis in range(d):
            if spans[cell, 2] == cell + 1:
                low, high = extent_along(points[spans[cell, 0] : spans[cell, 1]], axis)
            else:
                left, right = boxes[cell + 1], boxes[spans[cell + 1, 2]]
                low, high = min(left[axis], right[axis]), max(left[d + axis], right[d + axis])
            boxes[cell, axis], boxes[cell, d + axis] = low, high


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
