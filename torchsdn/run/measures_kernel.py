"""The numbers of ``measures`` in one pass on the CPU."""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numba import carray
from torch import Tensor

from torchsdn.engines.kernels.entries import frame, pointer, written
from torchsdn.engines.kernels.jit import routine
from torchsdn.engines.kernels.tally import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Entry, Fields, Program
from torchsdn.run.measured import COLUMNS, MEASURES, POSITION_MIX, VALUE_MIX

REAL: Any = np.float64
_CHUNK = 2048
_FRAME = frame(
    "before after scale force old_degree degree totals constant constant_rows constant_columns masses mass_rows "
    "periods floor parts rows halt runs n d gathering",
    "slope relative",
)


def plan(
    program: Program, problem: Problem, step: Fields, bracket: tuple[float, Tensor], floor: Tensor, relative: float
) -> None:
    """``step`` has the two points' tensors, the ``rows`` to fill, and ``halt``, set by a step that may end a run."""
    (_, n, d), runs, masses, (slope, constant) = problem.like.shape, problem.count, problem.masses, bracket
    chunks, entry = -(-n // _CHUNK), _entry(problem.like.dtype)
    fields = {**step, "runs": runs, "n": n, "d": d, "slope": slope, "floor": floor, "relative": relative}
    fields |= {"constant": constant.contiguous(), "constant_rows": len(constant), "constant_columns": constant.shape[1]}
    fields |= {"masses": masses, "mass_rows": 0 if masses is None else len(masses)}
    fields["periods"] = floor.new_tensor(problem.space.periods(d)) if problem.space.wraps else None
    fields["parts"] = scratch(runs * chunks, COLUMNS)
    program.add(entry, runs * chunks, 2 * runs * n * d, {**fields, "gathering": 0})
    program.add(entry, runs, 0, {**fields, "gathering": 1})


@cache
def _entry(dtype: torch.dtype) -> Entry:
    return written(_measure, _FRAME, dtype)


@partial(routine, fastmath={"reassoc"})
def _chunk(
    steps: np.ndarray, new: Any, brackets: np.ndarray, masses: np.ndarray, limits: Any, offset: int, out: Any
) -> None:
    (after, scale, force), (floor, relative) = new, limits
    moved = broken = negative = 0
    fingerprint = np.int64(0)
    squared = promised = sensitivity = 0.0
    for k in range(len(after)):
        y, step = np.float64(after[k]), steps[k]
        bracket = brackets[k] if step * step > 0 else 0.0
        moved += abs(step) > floor + relative * abs(scale[k])
        broken += not abs(y) < np.inf
        negative += bracket < 0
        squared += step * step
        promised += step * step * bracket * masses[k]
        sensitivity += abs(np.float64(force[k]) * scale[k]) * masses[k]
        mixed = np.float64(0.0 if y == 0 else y).view(np.int64) + (offset + k) * POSITION_MIX
        mixed = (mixed ^ (mixed >> 32)) * VALUE_MIX
        fingerprint += mixed ^ (mixed >> 29)
    out.moved, out.broken, out.squared_step = moved, broken, squared
    out.bracketed, out.magnitude = np.nan if negative else promised, sensitivity
    out.fingerprint = np.int64(fingerprint).view(np.float64)


@partial(routine, fastmath={"reassoc"})
def _total(values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


@routine
def _steps(before: np.ndarray, after: np.ndarray, periods: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(after)):
        out[k] = np.float64(after[k]) - before[k]
    for axis in range(len(periods)):
        for k in range(axis, len(after) if periods[axis] < np.inf else 0, len(periods)):
            out[k] -= periods[axis] * np.rint(out[k] / periods[axis])


@routine
def _spread(values: np.ndarray, slope: float, constant: np.ndarray, d: int, out: np.ndarray) -> None:
    """slope·value + constant, for each of an agent's coordinates."""
    if d == 1 and len(constant) == 1:
        shared = constant[0]
        for i in range(len(values)):
            out[i] = slope * values[i] + shared
    else:
        for i in range(len(values)):
            for k in range(i * d, i * d + d):
                out[k] = slope * values[i] + constant[i if len(constant) > 1 else 0]


@routine
def _gather(totals: np.ndarray, parts: np.ndarray, row: Any) -> bool:
    """Return whether the step may end its run."""
    row.energy, row.lyapunov, row.magnitude, row.near_ties = totals[0], totals[1], totals[2], totals[3]
    row.moved = row.broken = row.squared_step = row.bracketed = row.degrees = 0.0
    fingerprint = np.int64(0)
    for part in parts:
        fingerprint += np.float64(part.fingerprint).view(np.int64)
        row.magnitude += part.magnitude
        row.moved += part.moved
        row.broken += part.broken
        row.squared_step += part.squared_step
        row.bracketed += part.bracketed
        row.degrees += part.degrees
    row.fingerprint = fingerprint >> 12
    return row.moved == 0 or row.broken > 0 or not abs(row.lyapunov) + row.magnitude < np.inf


def _measure(address: Any, first_job: int, last_job: int, worker: int) -> None:
    given = carray(address, 1, _FRAME)[0]
    runs, n, d, flat = given.runs, given.n, given.d, (given.runs, given.n * given.d)
    chunks = (n + _CHUNK - 1) // _CHUNK
    parts = carray(pointer(given.parts), (runs, chunks), MEASURES)
    if given.gathering:
        totals, rows = carray(pointer(given.totals), (runs, 4), np.float64), carray(pointer(given.rows), runs, MEASURES)
        for run in range(first_job, last_job):
            if _gather(totals[run], parts[run], rows[run]) and given.halt:
                carray(pointer(given.halt), 1, np.int64)[0] = 1
        return
    before, after = carray(pointer(given.before), flat, REAL), carray(pointer(given.after), flat, REAL)
    scale, force = carray(pointer(given.scale), flat, REAL), carray(pointer(given.force), flat, REAL)
    old_degree, degree = (
        carray(pointer(given.old_degree), (runs, n), REAL),
        carray(pointer(given.degree), (runs, n), REAL),
    )
    constant = carray(pointer(given.constant), (given.constant_rows, given.constant_columns), np.float64)
    masses, floor = (
        carray(pointer(given.masses), (given.mass_rows, n), REAL),
        carray(pointer(given.floor), runs, np.float64),
    )
    periods, work = (
        carray(pointer(given.periods), d * (given.periods != 0), np.float64),
        np.empty((3, min(n, _CHUNK) * d + 1)),
    )
    steps, brackets, weights, nothing = work[0], work[1], work[2], work[0, -1:]
    weights[:], nothing[0] = 1.0, 0.0
    for job in range(first_job, last_job):
        run, first = job // chunks, job % chunks * _CHUNK
        last, own = min(n, first + _CHUNK), constant[run % len(constant)]
        a, b, part = first * d, last * d, parts[run, job % chunks]
        _steps(before[run, a:b], after[run, a:b], periods, steps)
        _spread(old_degree[run, first:last], given.slope, own[first:last] if len(own) > 1 else own, d, brackets)
        if len(masses):
            _spread(masses[run % len(masses), first:last], 1.0, nothing, d, weights)
        new = after[run, a:b], scale[run, a:b], force[run, a:b]
        _chunk(steps, new, brackets, weights, (floor[run], given.relative), a, part)
        part.degrees = _total(degree[run, first:last])
