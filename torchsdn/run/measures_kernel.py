"""The numbers of ``measures`` in one pass on the CPU."""

from functools import partial

import numpy as np
from numba import prange
from torch import Tensor

from torchsdn.engines.kernels.jit import Kernel, inline, routine
from torchsdn.lagrangian.point import Point
from torchsdn.run.measured import MEASURES, POSITION_MIX, VALUE_MIX

_CHUNK = 4096


def measure(old: Point, new: Point, slope: float, constant: Tensor, floor: Tensor, relative: float) -> np.ndarray:
    after = new.y.numpy()
    rows = np.empty(len(after), MEASURES)
    _measure.sized(after.size / 2)(
        old.y.numpy(),
        after,
        after if new.scale is new.y else new.scale.numpy(),
        new.force.numpy(),
        old.degree.numpy(),
        new.degree.numpy(),
        new.totals.numpy(),
        slope,
        constant.numpy(),
        floor.numpy(),
        relative,
        rows,
    )
    return rows


@partial(routine, fastmath={"reassoc"})
def _chunk(
    before: np.ndarray,
    after: np.ndarray,
    new_scale: np.ndarray,
    new_force: np.ndarray,
    brackets: np.ndarray,
    degrees: np.ndarray,
    floor: float,
    relative: float,
    offset: int,
    out: np.void,
) -> np.int64:
    moved = broken = negative = 0
    fingerprint = np.int64(0)
    squared = promised = sensitivity = links = 0.0
    for k in range(len(after)):
        y = np.float64(after[k])
        step = y - before[k]
        bracket = brackets[k] if step * step > 0 else 0.0
        moved += abs(step) > floor + relative * abs(new_scale[k])
        broken += not abs(y) < np.inf
        negative += bracket < 0
        squared += step * step
        promised += step * step * bracket
        sensitivity += abs(np.float64(new_force[k]) * new_scale[k])
        mixed = np.float64(0.0 if y == 0 else y).view(np.int64) + (offset + k) * POSITION_MIX
        mixed = (mixed ^ (mixed >> 32)) * VALUE_MIX
        fingerprint += mixed ^ (mixed >> 29)
    for k in range(len(degrees)):
        links += degrees[k]
    out["moved"], out["broken"], out["squared_step"], out["degrees"] = moved, broken, squared, links
    out["bracketed"], out["magnitude"] = np.nan if negative else promised, sensitivity
    return fingerprint


@inline
def _brackets(degree: np.ndarray, slope: float, constant: np.ndarray, first: int, d: int) -> np.ndarray:
    """One for each coordinate."""
    brackets = np.empty(len(degree) * d)
    if d == 1 and len(constant) == 1:
        shared = constant[0]
        for i in range(len(degree)):
            brackets[i] = slope * degree[i] + shared
    else:
        for i in range(len(degree)):
            for k in range(i * d, i * d + d):
                brackets[k] = slope * degree[i] + constant[first + i if len(constant) > 1 else 0]
    return brackets


@Kernel
def _measure(
    before: np.ndarray,
    after: np.ndarray,
    new_scale: np.ndarray,
    new_force: np.ndarray,
    old_degree: np.ndarray,
    new_degree: np.ndarray,
    totals: np.ndarray,
    slope: float,
    constant: np.ndarray,
    floor: np.ndarray,
    relative: float,
    rows: np.ndarray,
) -> None:
    runs, n, d = after.shape
    chunks = (n + _CHUNK - 1) // _CHUNK
    sums, fingerprints = np.empty(runs * chunks, MEASURES), np.empty(runs * chunks, np.int64)
    for task in prange(runs * chunks):
        run, first = np.int64(task) // chunks, np.int64(task) % chunks * _CHUNK
        last = min(n, first + _CHUNK)
        fingerprints[task] = _chunk(
            before[run, first:last].ravel(),
            after[run, first:last].ravel(),
            new_scale[run, first:last].ravel(),
            new_force[run, first:last].ravel(),
            _brackets(old_degree[run, first:last], slope, constant[run % len(constant)], first, d),
            new_degree[run, first:last],
            floor[run],
            relative,
            first * d,
            sums[task],
        )
    _gather(totals, sums, fingerprints, chunks, rows)


@routine
def _gather(totals: np.ndarray, sums: np.ndarray, fingerprints: np.ndarray, chunks: int, rows: np.ndarray) -> None:
    for run in range(len(rows)):
        row, fingerprint = rows[run], 0
        row.energy, row.lyapunov, row.magnitude, row.near_ties = totals[run]
        row.moved = row.broken = row.squared_step = row.bracketed = row.degrees = 0.0
        for task in range(run * chunks, (run + 1) * chunks):
            part = sums[task]
            fingerprint += fingerprints[task]
            row.magnitude += part.magnitude
            row.moved += part.moved
            row.broken += part.broken
            row.squared_step += part.squared_step
            row.bracketed += part.bracketed
            row.degrees += part.degrees
        row.fingerprint = fingerprint >> 12
