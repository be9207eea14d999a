"""The sorted engine on the CPU: its buffers, and the order of its passes."""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchsdn.engines.kernels import windows
from torchsdn.engines.kernels.groups import CHUNK, chunks, span
from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.passes import hand_out, in_order, mend, merge, recall, survey
from torchsdn.engines.problem import Sums

# A search reads this far past the last value.
_PADDING = 4


class Line:
    """Remembers each run's groups between calls, and keeps its scratch memory, which is costly to touch afresh."""

    def __init__(self, like: Tensor, bounds: Tensor) -> None:
        runs, n, _ = like.shape
        self._kind = like.shape, like.dtype, bounds.shape[1]
        self._all_runs = np.arange(runs)
        # For each run: each agent's group, a member of each group, the groups' sizes, and how many there are.
        self._memory: Any = (*(np.empty((runs, n), np.uint32) for _ in range(3)), np.zeros(runs, np.int64))
        self._scratch: list[Any] = []
        info = torch.finfo(like.dtype)
        self._precision = info.eps, 2 * math.sqrt(info.tiny)

    def fits(self, like: Tensor, bounds: Tensor) -> bool:
        return self._kind == (like.shape, like.dtype, bounds.shape[1])

    def sums(self, x: Tensor, bounds: Tensor, runs: Tensor | None, conflicting: bool) -> Sums:
        count, n, _ = x.shape
        states, reach = x.numpy().reshape(count, n), (bounds.detach() if bounds.requires_grad else bounds).numpy()
        force, degree = np.empty_like(states), np.empty_like(states)
        totals, ids = np.empty((count, 4)), self._all_runs if runs is None else runs.numpy()
        # Threads share out the runs where there are enough of them, and otherwise each run's agents.
        by_run = count > 1 and (n <= 4 * CHUNK or count >= 4 * torch.get_num_threads())
        workers = min(count, torch.get_num_threads()) if by_run else 1
        if not self._scratch or len(self._scratch[0]) < workers:
            self._scratch = [
                np.empty((workers, 2, n + _PADDING), states.dtype),
                # Rows of even length, so that two of them can hold a row of floats.
                np.empty((workers, 5, n + 2 - n % 2), np.uint32),
                np.empty((workers, n + 1, 3 if reach.shape[1] == 1 else 5)),
            ]
        settings = conflicting, *self._precision
        if by_run:
            kernel = _many_runs.sized(20 * states.size)
            kernel(states, reach, ids, *self._memory, *self._scratch, workers, *settings, degree, force, totals)
        else:
            kernel = _one_run.sized(n if n > CHUNK else 0)
            labels, members, sizes, counts = self._memory
            floats, integers, prefix = self._scratch
            for k, run in enumerate(ids.tolist()):
                own = states[k], reach[k % len(reach)], labels[run], members[run], sizes[run], counts[run]
                counts[run] = kernel(*own, floats[0], integers[0], prefix[0], *settings, degree[k], force[k], totals[k])
        bend = torch.from_numpy(degree[:, :, None])
        return Sums(torch.from_numpy(degree), torch.from_numpy(force[:, :, None]), bend, torch.from_numpy(totals))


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
def _tabulate(values: np.ndarray, sizes: np.ndarray, n: int, widest: float, out: Any, scratch: np.ndarray) -> Any:
    """Fill the prefix sums and the table that finds a value, side by side. Return the limbs' shifts."""
    (anchors, prefix, table), shifts = out, np.empty(2)
    for half in prange(2):
        if half:
            windows.index_values(values, scratch, table)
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
        own, scratch = bounds if shared else bounds[a:b], windows.window_scratch(x)
        windows.window_sums(same, x[a:b], own, a, shared, conflicting, scratch, degree[a:b], force[a:b], notes[chunk])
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


_one_run_serially = _one_run.serial


@Kernel
def _many_runs(
    x: np.ndarray,
    bounds: np.ndarray,
    ids: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    prefix: np.ndarray,
    workers: int,
    conflicting: bool,
    epsilon: float,
    underflow: float,
    degree: np.ndarray,
    force: np.ndarray,
    totals: np.ndarray,
) -> None:
    for worker in prange(workers):
        for k in range(np.int64(worker) * len(x) // workers, (np.int64(worker) + 1) * len(x) // workers):
            run = ids[k]
            counts[run] = _one_run_serially(
                x[k],
                bounds[k % len(bounds)],
                labels[run],
                members[run],
                sizes[run],
                counts[run],
                floats[worker],
                integers[worker],
                prefix[worker],
                conflicting,
                epsilon,
                underflow,
                degree[k],
                force[k],
                totals[k],
            )
