"""The sorted engine on the CPU: its buffers, and the order of its passes."""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchsdn.engines.kernels import groups, windows
from torchsdn.engines.kernels.groups import CHUNK, PARTS, chunks, span
from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.sort import MOST_BUCKETS, insertion_sort, sort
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

    def sums(self, x: Tensor, bounds: Tensor, runs: Tensor | None, conflicting: bool, curvature: bool) -> Sums:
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
        bend = torch.from_numpy(degree[:, :, None]) if curvature else None
        return Sums(torch.from_numpy(degree), torch.from_numpy(force[:, :, None]), bend, torch.from_numpy(totals))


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
    # Memory decides how many agents fit, so a row whose contents are no longer needed serves the next pass.
    keys, values, spare = floats[0], floats[1], force
    tracked, m = n if shared else 0, m if shared else 0
    labels, members, index = labels[:tracked], members[:tracked], integers[0, :tracked]
    renamed, new_members, new_sizes = integers[1], integers[2], integers[3]
    work, notes = integers[4], np.empty((chunks(n), 4))

    for chunk in prange(chunks(m)):
        a, b = span(chunk, m)
        groups.gather(x, members[a:b], keys[a:b])
    for chunk in prange(chunks(n) if 0 < m < n else 0):
        a, b = span(chunk, n)
        notes[chunk, 0] = groups.still_together(x[a:b], labels[a:b], keys)
    afresh = m == 0 or (m < n and not _all(notes[:, 0]))
    items = n if afresh else m
    for chunk in prange(chunks(items)):
        a, b = span(chunk, items)
        if afresh:
            groups.start_afresh(x[a:b], a, keys[a:b], labels[a:b], members[a:b], sizes[a:b])
        previous = -np.inf if a == 0 else np.float64(x[a - 1] if afresh else keys[a - 1])
        groups.survey(keys[a:b], previous, a, index[a:b], notes[chunk])
    low, high, descents = _extremes(notes[: chunks(items)])
    if math.isnan(descents):
        _fill_nan(degree, force, totals)
        return 0

    if not afresh and 0 < descents < items / 8:
        # Mostly neighbours that rounding has swapped. Each chunk is mended alone, and then the joins.
        for chunk in prange(chunks(items)):
            a, b = span(chunk, items)
            notes[chunk, 0] = insertion_sort(keys[a:b], index[a:b], 2 * (b - a))
        if _all(notes[: chunks(items), 0]) and insertion_sort(keys[:items], index[:items], items):
            descents = 0.0
        else:
            groups.gather(x, members[:items], keys[:items])
            _count_from(0, index[:items])

    ordered = keys
    if descents > 0 and items <= 4 * CHUNK:
        sort(keys[:items], index[:items], spare, renamed, work, np.empty(MOST_BUCKETS + 1, np.uint32))
    elif descents > 0:
        counts, starts = np.empty((chunks(items), PARTS), np.uint32), np.empty(PARTS + 1, np.int64)
        for chunk in prange(chunks(items)):
            a, b = span(chunk, items)
            groups.count_parts(keys[a:b], low, high, work[a:b], counts[chunk])
        groups.place_parts(counts, starts)
        for chunk in prange(chunks(items)):
            a, b = span(chunk, items)
            groups.scatter_parts(keys[a:b], a, work[a:b], counts[chunk], spare, index)
        for chunk in prange(chunks(items)):
            a, b = span(chunk, items)
            groups.sort_parts(starts, a, b, spare, index, keys, renamed, work, np.empty(MOST_BUCKETS + 1, np.uint32))
        ordered = spare

    firsts = np.empty(chunks(items) + 1, np.int64)
    for chunk in prange(chunks(items)):
        a, b = span(chunk, items)
        firsts[chunk + 1] = groups.count_distinct(ordered[a:b], np.float64(ordered[a - 1]) if a else np.nan)
    count = _accumulate(firsts)
    for chunk in prange(chunks(items)):
        a, b = span(chunk, items)
        old, new = (members, sizes), (values, new_members, new_sizes)
        groups.merge(ordered[:items], index, a, b, firsts[chunk], old, new, renamed, work)

    anchors, table, shifts = keys, integers[0], np.empty(2)
    for half in prange(2):
        if half:
            _keep(new_members[:count], new_sizes[:count], members, sizes, values[count : count + _PADDING])
            windows.index_values(values[:count], work, table)
        else:
            widest = np.inf if conflicting else _widest(bounds)
            shifts[0], shifts[1] = windows.prefix_sums(values[:count], new_sizes, n, widest, anchors, prefix)

    listeners, one_stretch = count if shared else n, anchors[0] == anchors[count - 1]
    group_degree, group_force = anchors, integers[2:4].reshape(-1).view(x.dtype)
    for chunk in prange(chunks(listeners)):
        a, b = span(chunk, listeners)
        line = values, count, sizes, anchors, table, prefix, shifts[0], shifts[1], epsilon, underflow, one_stretch
        if shared:
            own, own_bounds, links, pulls = values[a:b], bounds, group_degree[a:b], group_force[a:b]
        else:
            own, own_bounds, links, pulls = x[a:b], bounds[a:b], degree[a:b], force[a:b]
        scratch = windows.window_scratch(x)
        windows.window_sums(line, own, own_bounds, a, shared, conflicting, scratch, links, pulls, notes[chunk])
    for chunk in prange(chunks(n) if shared else 0):
        a, b = span(chunk, n)
        groups.gather(renamed, labels[a:b], work[a:b])
        _copy(work[a:b], labels[a:b])
        groups.gather(group_degree, labels[a:b], degree[a:b])
        groups.gather(group_force, labels[a:b], force[a:b])
    windows.add_totals(notes[: chunks(listeners)], conflicting, totals)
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


@routine
def _all(flags: np.ndarray) -> bool:
    count = 0.0
    for k in range(len(flags)):
        count += flags[k]
    return count == len(flags)


@routine
def _extremes(notes: np.ndarray) -> tuple[float, float, float]:
    low, high, descents = np.inf, -np.inf, 0.0
    for k in range(len(notes)):
        low, high, descents = min(low, notes[k, 0]), max(high, notes[k, 1]), descents + notes[k, 2]
    return low, high, descents


@routine
def _accumulate(firsts: np.ndarray) -> int:
    firsts[0] = 0
    for k in range(1, len(firsts)):
        firsts[k] += firsts[k - 1]
    return firsts[len(firsts) - 1]


@routine
def _widest(bounds: np.ndarray) -> float:
    widest = bounds[0] * bounds[0]
    for k in range(len(bounds)):
        widest = max(widest, bounds[k] * bounds[k])
    return np.float64(widest)


@routine
def _fill_nan(degree: np.ndarray, force: np.ndarray, totals: np.ndarray) -> None:
    for k in range(len(degree)):
        degree[k] = force[k] = np.nan
    for k in range(len(totals)):
        totals[k] = np.nan


@routine
def _keep(
    new_members: np.ndarray, new_sizes: np.ndarray, members: np.ndarray, sizes: np.ndarray, padding: np.ndarray
) -> None:
    for k in range(len(new_members)):
        sizes[k] = new_sizes[k]
    for k in range(min(len(members), len(new_members))):
        members[k] = new_members[k]
    for k in range(len(padding)):
        padding[k] = np.inf


@routine
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(source)):
        out[k] = source[k]


@routine
def _count_from(first: int, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = first + k
