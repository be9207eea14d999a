"""The sorted engine on the CPU: its buffers, and the order of its passes."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import carray
from torch import Tensor

from torchsdn.engines.kernels import groups, moments, passes, sort, windows
from torchsdn.engines.kernels.desk import CHUNK, DESK, NOTES, compiled, desk, each, onward, row, sharing
from torchsdn.engines.kernels.entries import frame, written
from torchsdn.engines.kernels.jit import inline
from torchsdn.engines.memory import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Entry, Outputs, Program

REAL: Any = np.float64
_FRAME = frame(
    "x degree force totals bounds bounds_down masses masses_down ids memory counts desks conflicting share", "period"
)
_DESK_BYTES = DESK.itemsize
# In place of the number of remembered groups: there were too many for it to pay to track them.
_SCATTERED = -1


class Line:
    """Remembers each run's groups between calls, and keeps its scratch memory, which is costly to touch afresh."""

    def __init__(self, problem: Problem) -> None:
        runs, n, _ = problem.like.shape
        self._kind = _kind(problem)
        self._make_room(runs, n)
        self._ones = torch.ones(1, n, dtype=problem.like.dtype, device="cpu") if problem.space.wraps else None
        self._desks, self._rows = torch.empty(0, device="cpu"), list[Tensor]()

    def _make_room(self, runs: int, n: int) -> None:
        # For each run: each agent's group, a member of each group, the groups' sizes, and how many there are.
        self._memory, self._in_turn = scratch(runs, 3, n, dtype=torch.int32), torch.arange(runs, device="cpu")
        self._counts = torch.full_like(self._in_turn, _SCATTERED)

    def _places(self, problem: Problem) -> Tensor:
        """Where each run is remembered: by its number, unless one comes twice, since two threads could then meet."""
        if problem.runs is None:
            return self._in_turn
        ids = problem.runs.numpy()
        if (ids[1:] > ids[:-1]).all():
            return problem.runs.contiguous()
        if len(ids) > len(self._in_turn):
            self._make_room(len(ids), problem.like.shape[1])
        return self._in_turn

    def fits(self, problem: Problem) -> bool:
        return self._kind == _kind(problem)

    def plan(self, program: Program, problem: Problem, x: Buffer, out: Outputs) -> None:
        n, runs, bounds = problem.like.shape[1], problem.count, problem.bounds
        assert bounds is not None
        # Threads share out the runs where there are enough of them, and otherwise each run's agents.
        by_run = program.workers == 1 or n <= (4 * CHUNK if runs > 1 else CHUNK) or runs >= 4 * program.workers
        workers = min(runs, program.workers) if by_run else 1
        if len(self._desks) < workers:
            self._desks, self._rows = _desks(workers, *self._kind[1:5])
        masses, (period,) = self._ones if problem.masses is None else problem.masses, problem.space.periods(1)
        fields: dict[str, Any] = {"x": x, "degree": out.degree, "force": out.force, "totals": out.totals}
        fields |= {"bounds": bounds, "bounds_down": _down(bounds), "masses": masses, "masses_down": _down(masses)}
        fields |= {"ids": self._places(problem), "rows": self._rows}
        fields |= {"memory": self._memory, "counts": self._counts, "desks": self._desks}
        fields |= {"conflicting": problem.dual.side > 0, "period": period if period < math.inf else 0.0}
        fields["share"] = 0 if by_run else sharing()
        work = (20 if masses is None else 200) * runs * n
        program.add(_entry(problem.like.dtype), runs, work, fields, threads_itself=not by_run)


def _kind(problem: Problem) -> tuple[int, int, torch.dtype, bool, bool, bool]:
    (runs, n, _), wraps = problem.like.shape, problem.space.wraps
    shared = problem.bounds is not None and problem.bounds.shape[1] == 1
    return runs, n, problem.like.dtype, shared, wraps or problem.mass is not None, wraps


def _down(matrix: Tensor | None) -> int:
    return 0 if matrix is None or matrix.shape[0] == 1 else matrix.shape[1]


def _passes(n: int, dtype: torch.dtype, shared: bool, weighed: bool) -> dict[str, Any]:
    """The addresses of the passes that such a line needs. No others are compiled."""
    alike, listener = shared and not weighed, moments if weighed else windows
    needed = [groups.recall, groups.check, groups.survey, groups.mend, groups.merge, sort.sort]
    needed += [listener.tabulate, listener.listen, passes.hand_out if alike else passes.hear_agents]
    needed += [groups.count_distinct] if n > CHUNK else []
    needed += [sort.count_parts, sort.scatter_parts, sort.sort_parts] if n > groups.LONG else []
    named = {work.__name__: work for work in needed}
    named["hear_groups"] = passes.hear_alike if alike else passes.hear_groups
    real: Any = np.float64 if dtype == torch.float64 else np.float32
    return {name: compiled(work, real) for name, work in named.items()}


def _desks(workers: int, n: int, dtype: torch.dtype, shared: bool, weighed: bool) -> tuple[Tensor, list[Tensor]]:
    """A desk for each worker, and the memory that they point to."""
    info, chunks, fields = torch.finfo(dtype), -(-n // CHUNK), _passes(n, dtype, shared, weighed)
    fields |= {"n": n, "shared": shared, "weighed": weighed, "epsilon": info.eps, "underflow": 2 * math.sqrt(info.tiny)}
    # Memory decides how many agents fit, so a row whose contents are no longer needed serves a later pass.
    layout = [
        ("keys group_sums", dtype, n + 8 * n // dtype.itemsize),  # new_members and new_sizes follow the keys
        ("values", dtype, n + groups.PADDING),
        ("index table", torch.int32, n + 1),
        ("renamed", torch.int32, n),
        ("work", torch.int32, n),
        ("parts", torch.int32, (chunks + 1) * sort.PARTS),
        ("notes", torch.float64, NOTES * chunks),
        ("answers", torch.float64, passes.ANSWER * n if weighed or not shared else 0),
        ("prefix", torch.float64, 0 if weighed else (3 if shared else 5) * (n + 1)),
        ("nodes", torch.float64, 2 * moments.NODE * n if weighed else 0),
        ("weights", torch.float64, 2 * n if weighed else 0),
    ]
    desks, rows = np.zeros(workers, DESK), []
    for names, kind, length in layout:
        # The room that is left keeps two workers off one cache line.
        rows.append(own := scratch(workers, length + 32, dtype=kind))
        fields |= dict.fromkeys(names.split(), own.data_ptr() + np.arange(workers) * (own.nbytes // workers))
    after_keys = fields["keys"] + n * dtype.itemsize
    for name, value in (fields | {"new_members": after_keys, "new_sizes": after_keys + 4 * n}).items():
        desks[name] = value
    return torch.from_numpy(desks.view(np.uint8).reshape(workers, -1)), rows


@cache
def _entry(dtype: torch.dtype) -> Entry:
    return written(_some_runs, _FRAME, dtype)


@inline
def _one_run(run: Any, remembered: int) -> int:
    """Fill ``degree``, ``force`` and ``totals``, and return the number of groups that the run then remembers."""
    n, always = run.n, run.shared or run.weighed
    run.tracked, run.tied = always or remembered != _SCATTERED, 0
    if not groups.regroup(run, remembered):
        for k in range(n):
            run.degree[k] = run.force[k] = np.nan
        run.totals[0] = run.totals[1] = run.totals[2] = run.totals[3] = np.nan
        return _SCATTERED
    alike = passes.alike(run)
    # Of the two rows, the one that is not written while the groups listen.
    run.anchors = run.force if alike else run.keys
    each(run, run.tabulate, 2, 1 if run.count > CHUNK else 2)
    if run.tracked:
        each(run, run.hear_groups, run.count, CHUNK)
    each(run, run.hand_out if alike else run.hear_agents, n, CHUNK)
    passes.add_totals(run, run.count if alike else n)
    if alike:
        return run.count
    if not always and 4 * run.count > n:
        return _SCATTERED
    return passes.part_strays(run) if run.tracked else 0


def _some_runs(address: Any, first: int, last: int, worker: int) -> None:
    given = carray(address, 1, _FRAME)[0]
    run, counts = desk(given.desks + worker * _DESK_BYTES, REAL), row(given.counts, np.int64)
    n, run.conflicting, run.period, run.share = run.n, given.conflicting, given.period, given.share
    for k in range(first, last):
        run.x, run.totals = onward(row(given.x, REAL), k * n), onward(row(given.totals, np.float64), 4 * k)
        run.degree, run.force = onward(row(given.degree, REAL), k * n), onward(row(given.force, REAL), k * n)
        run.bounds = onward(row(given.bounds, REAL), k * given.bounds_down)
        run.masses = onward(row(given.masses, REAL), k * given.masses_down)
        own = row(given.ids, np.int64)[k]
        run.labels = onward(row(given.memory, np.int32), 3 * n * own)
        run.members, run.sizes = onward(run.labels, n), onward(run.labels, 2 * n)
        counts[own] = _one_run(run, counts[own])
