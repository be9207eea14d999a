"""The sorted engine on the CPU: its buffers, and the order of its passes."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import carray, prange
from torch import Tensor

from torchsdn.engines.kernels import windows
from torchsdn.engines.kernels.entries import frame, pointer, written
from torchsdn.engines.kernels.groups import CHUNK, chunks, span
from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.passes import hand_out, in_order, mend, merge, recall, survey
from torchsdn.engines.kernels.tally import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Entry, Outputs, Program

# A search reads this far past the last value.
_PADDING = 4


REAL: Any = np.float64
_FRAME = frame(
    "x bounds bound_rows bound_columns ids labels members sizes counts floats integers prefix degree force totals "
    "all_runs runs n workers conflicting",
    "epsilon underflow",
)


class Line:
    """Remembers each run's groups between calls, and keeps its scratch memory, which is costly to touch afresh."""

    def __init__(self, problem: Problem) -> None:
        runs, n, _ = problem.like.shape
        self._kind, self._all_runs = _kind(problem), torch.arange(runs, device="cpu")
        # For each run: each agent's group, a member of each group, the groups' sizes, and how many there are.
        self._memory = {name: scratch(runs, n, dtype=torch.int32) for name in ("labels", "members", "sizes")}
        self._memory["counts"] = torch.zeros_like(self._all_runs)
        self._scratch: dict[str, Tensor] = {}
        info = torch.finfo(problem.like.dtype)
        self._precision = {"epsilon": info.eps, "underflow": 2 * math.sqrt(info.tiny)}

    def fits(self, problem: Problem) -> bool:
        return self._kind == _kind(problem)

    def plan(self, program: Program, problem: Problem, x: Buffer, out: Outputs) -> None:
        (all_runs, n, _), runs, bounds, dtype = problem.like.shape, problem.count, problem.bounds, problem.like.dtype
        assert bounds is not None
        # Threads share out the runs where there are enough of them, and otherwise each run's agents.
        by_run = program.workers == 1 or n <= (4 * CHUNK if runs > 1 else CHUNK) or runs >= 4 * program.workers
        workers = min(runs, program.workers) if by_run else 1
        if not self._scratch or len(self._scratch["floats"]) < workers:
            self._scratch = {
                "floats": scratch(workers, 2, n + _PADDING, dtype=dtype),
                # Rows of even length, so that two of them can hold a row of floats.
                "integers": scratch(workers, 5, n + 2 - n % 2, dtype=torch.int32),
                "prefix": scratch(workers, n + 1, 3 if bounds.shape[1] == 1 else 5),
            }
        fields = {**self._memory, **self._scratch, **self._precision, "x": x, "bounds": bounds, "workers": workers}
        fields |= {"bound_rows": len(bounds), "bound_columns": bounds.shape[1], "conflicting": problem.dual.side > 0}
        fields |= {"ids": self._all_runs if problem.runs is None else problem.runs.contiguous(), "all_runs": all_runs}
        fields |= {"runs": runs, "n": n, "degree": out.degree, "force": out.force, "totals": out.totals}
        program.add(_entry(dtype, not by_run), runs, 20 * runs * n, fields, threads_itself=not by_run)


def _kind(problem: Problem) -> tuple[Any, ...]:
    return problem.like.shape, problem.like.dtype, problem.bounds is not None and problem.bounds.shape[1]


@cache
def _entry(dtype: torch.dtype, threaded: bool) -> Entry:
    return written(_some_runs, _FRAME, dtype, threaded)


@routine
def _widest(bounds: np.ndarray) -> float:
    widest = bounds[0] * bounds[0]
    for k in range(len(bounds)):
        widest = max(widest, bounds[k] * bounds[k])
    return np.float64(widest)


@routine
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(min(len(source), len(out))):
        out[k] = source[k]


@routine
def _fill(out: np.ndarray, value: float) -> None:
    for k in range(len(out)):
        out[k] = value


@Kernel
def _tabulate(values: np.ndarray, sizes: np.ndarray, n: int, widest: float, out: Any, buckets: np.ndarray) -> Any:
    """Fill the prefix sums and the table that finds a value, side by side. Return the limbs' shifts."""
    (anchors, prefix, table), shifts = out, np.empty(2)
    for half in prange(2):
        if half:
            windows.index_values(values, buckets, table)
        else:
            shifts[0], shifts[1] = windows.prefix_sums(values, sizes, n, widest, anchors, prefix)
    return shifts[0], shifts[1]


@Kernel
def _listen(line: Any, x: np.ndarray, bounds: np.ndarray, conflicting: bool, out: Any) -> None:
    """The sums of the listeners at ``x``: the groups under a shared bound, and otherwise the agents."""
    (degree, force, totals), notes, shared = out, np.empty((chunks(len(x)), 4)), len(bounds) == 1
    # Threads are handed arrays, but no tuples of them.
    values, count, sizes, anchors, table, prefix, shift, square_shift, epsilon, underflow, one_stretch = line
    for chunk in prange(len(notes)):
        a, b = span(chunk, len(x))
        same = values, count, sizes, anchors, table, prefix, shift, square_shift, epsilon, underflow, one_stretch
        own, rows = bounds if shared else bounds[a:b], windows.window_scratch(x)
        windows.window_sums(same, x[a:b], own, a, shared, conflicting, rows, degree[a:b], force[a:b], notes[chunk])
    windows.add_totals(notes, conflicting, totals)


@Kernel
def _one_run(
    x: np.ndarray,
    bounds: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    sizes: np.ndarray,
    m: int,
    floats: np.ndarray,
    integers: np.ndarray,
    prefix: np.ndarray,
    conflicting: bool,
    epsilon: float,
    underflow: float,
    degree: np.ndarray,
    force: np.ndarray,
    totals: np.ndarray,
) -> int:
    """Fill ``degree``, ``force`` and ``totals``, and return the number of groups; ``m`` is the last call's, or 0."""
    n, shared = len(x), len(bounds) == 1
    tracked = n if shared else 0
    labels, members = labels[:tracked], members[:tracked]
    # Memory decides how many agents fit, so a row whose contents are no longer needed serves a later pass.
    keys = anchors = group_degree = floats[0]
    table, renamed, new_members, new_sizes, work = integers[0], integers[1], integers[2], integers[3], integers[4]
    values, index, group_force = floats[1], table[:tracked], integers[2:4].reshape(-1).view(x.dtype)

    afresh = not recall(x, labels, members[:m], keys)
    keys = keys[: n if afresh else m]
    index = index[: len(keys)]
    low, high, descents = survey(x, afresh, (labels, members, sizes), keys, index)
    if math.isnan(descents):
        _fill(degree, np.nan)
        _fill(force, np.nan)
        _fill(totals, np.nan)
        return 0
    if descents > 0 and not (not afresh and descents < len(keys) / 8 and mend(x, members, keys, index)):
        keys = in_order(keys, index, low, high, (force, renamed, work))
    count = merge(keys, index, (members, sizes), (values, new_members, new_sizes), renamed, work)
    _copy(new_members[:count], members)
    _copy(new_sizes[:count], sizes)
    _fill(values[count : count + _PADDING], np.inf)

    widest = np.inf if conflicting else _widest(bounds)
    shift, square_shift = _tabulate(values[:count], sizes, n, widest, (anchors, prefix, table), work)
    one_stretch = anchors[0] == anchors[count - 1]
    line = values, count, sizes, anchors, table, prefix, shift, square_shift, epsilon, underflow, one_stretch
    out = (group_degree, group_force, totals) if shared else (degree, force, totals)
    _listen(line, values[:count] if shared else x, bounds, conflicting, out)
    hand_out(labels, renamed, (group_degree, group_force), degree, force)
    return count


def _some_runs(address: Any, first: int, last: int, worker: int) -> None:
    given = carray(address, 1, _FRAME)[0]
    runs, n, everyone, workers = given.runs, given.n, (given.all_runs, given.n), given.workers
    x, ids = carray(pointer(given.x), (runs, n), REAL), carray(pointer(given.ids), runs, np.int64)
    bounds = carray(pointer(given.bounds), (given.bound_rows, given.bound_columns), REAL)
    labels, members = (
        carray(pointer(given.labels), everyone, np.uint32),
        carray(pointer(given.members), everyone, np.uint32),
    )
    sizes, counts = (
        carray(pointer(given.sizes), everyone, np.uint32),
        carray(pointer(given.counts), given.all_runs, np.int64),
    )
    floats = carray(pointer(given.floats), (workers, 2, n + _PADDING), REAL)[worker]
    integers = carray(pointer(given.integers), (workers, 5, n + 2 - n % 2), np.uint32)[worker]
    prefix = carray(pointer(given.prefix), (workers, n + 1, 3 if given.bound_columns == 1 else 5), np.float64)[worker]
    degree, force = carray(pointer(given.degree), (runs, n), REAL), carray(pointer(given.force), (runs, n), REAL)
    totals, settings = (
        carray(pointer(given.totals), (runs, 4), np.float64),
        (given.conflicting > 0, given.epsilon, given.underflow),
    )
    for k in range(first, last):
        run = ids[k]
        known = labels[run], members[run], sizes[run], counts[run]
        out = degree[k], force[k], totals[k]
        counts[run] = _one_run(x[k], bounds[k % len(bounds)], *(known + (floats, integers, prefix) + settings + out))  # noqa: RUF005
