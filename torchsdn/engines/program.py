"""Calls of kernels, listed so that compiled code can make them: once, or for many steps in a row."""

import struct
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines import forks
from torchsdn.engines.pace import Pace
from torchsdn.engines.problem import kernels
from torchsdn.formulas.expression import DOUBLE, Expr
from torchsdn.formulas.tracing import Tape

# In nanoseconds on one thread, roughly: what is worth waking the others for, a thread's turn, and a long call.
_SHARED_WORK, _TURN_WORK, _LONG_WORK = 80_000, 20_000, 4e8
_SLICE_SECONDS = 0.1
_NUMBERS = frozenset([int, float, bool])


class Moving(NamedTuple):
    """``rows[first]`` in a program's first step, and the next row in each later one. Two rows take turns."""

    rows: Tensor
    first: int = 0


Buffer = Tensor | Moving


class Outputs(NamedTuple):
    """Where an engine puts the fields of ``Sums``."""

    degree: Buffer
    force: Buffer
    curvature: Buffer | None
    totals: Buffer


class Entry:
    """A compiled ``(frame, first job, last job, worker)``. Its frame holds a word for each of ``leaves``."""

    def __init__(self, address: int, leaves: Sequence[Expr]) -> None:
        self.address, self.keys = address, [leaf.detail for leaf in leaves]
        self.layout = struct.Struct("q" * 5 + "".join("d" if leaf.kind == DOUBLE else "q" for leaf in leaves))


Fields = Mapping[str, Buffer | float | None]


class Program:
    """Jobs are cut in the same way for any number of threads, so that the bits are the same."""

    def __init__(self) -> None:
        self.workers = 1 if forks.happened() else torch.get_num_threads()
        self.work = 0.0
        self._calls: list[tuple[bytes, float]] = []
        # What is added to a word after an even step, and after an odd one.
        self._moves: dict[int, tuple[int, int]] = {}
        self._words, self._threaded, self._needs_pool = 0, False, False
        # The memory that the frames point to.
        self._kept: list[object] = []

    def add(
        self,
        entry: Entry,
        jobs: int,
        work: float,
        fields: Fields,
        tape: Tape | None = None,
        *,
        threads_itself: bool = False,
        even: bool = False,
    ) -> None:
        """``work`` is a generous guess at all the jobs' nanoseconds. It changes no result.

        If the jobs are ``even`` in cost, each thread takes one stretch, and finds it in its own cache at the next call.
        """
        self._needs_pool |= threads_itself
        shared = not threads_itself and jobs > 1 and work >= _SHARED_WORK and self.workers > 1
        turn = shared and max(1, min(int(_TURN_WORK * jobs / work), jobs // (2 * self.workers)))
        turn = -(-jobs // self.workers) if shared and even and work <= _LONG_WORK else turn
        # The driver's head of a call: its address, first and last job, the jobs in a thread's turn, its frame's length.
        words: list[float] = [entry.address, 0, jobs, turn, len(entry.keys)]
        for key in entry.keys:
            value: Any = fields[key] if tape is None or type(key) is str else tape.fact(*key)
            if (kind := type(value)) is Moving:
                move = value.rows.stride(0) * value.rows.element_size()
                forth = -move if value.first and len(value.rows) == 2 else move
                self._moves[self._words + len(words)] = forth, -forth if len(value.rows) == 2 else forth
                value = value.rows.data_ptr() + move * value.first
            elif kind not in _NUMBERS:
                value = 0 if value is None else value.data_ptr() if isinstance(value, Tensor) else value
            words.append(value)
        self._calls.append((entry.layout.pack(*words), work))
        self._words, self._threaded, self.work = self._words + len(words), self._threaded or shared, self.work + work
        self._kept += fields, tape

    def run(self) -> None:
        if self.work <= _LONG_WORK:
            self._once(self._joined())
            return
        for call, work in self._calls:
            self._in_slices(np.frombuffer(bytearray(call), np.int64), work)

    def repeat(self, steps: int, halts: np.ndarray, enough: int) -> int:
        """Return the steps taken: fewer, soon after ``halts``, which has a number for each run, sums to ``enough``."""
        words, runs, workers = self._joined(), len(halts), self.workers
        moves = np.array([(place, *both) for place, both in self._moves.items()], np.int64).reshape(-1)
        if self._needs_pool or runs < 2 * workers or runs % workers > runs / 4:
            return _driver().start(self._threaded, self._needs_pool, words, moves, steps, workers, halts, enough)
        turn = max(1, min(int(_TURN_WORK * runs / (self.work + 1)), runs // (2 * workers)))
        # The room that is left keeps two workers off one cache line.
        copies, threaded = np.empty((workers, len(words) + 16), np.int64), self.work * steps >= _SHARED_WORK
        return _driver().by_run.run(threaded, words, moves, steps, copies, halts, enough, turn)

    def _joined(self) -> np.ndarray:
        return np.frombuffer(bytearray().join(call for call, _ in self._calls), np.int64)

    def _once(self, words: np.ndarray) -> None:
        _driver().start(self._threaded, self._needs_pool, words, _NO_WORDS, 1, self.workers, _NO_WORDS, 1)

    def _in_slices(self, words: np.ndarray, work: float) -> None:
        """Python runs between the slices, so Ctrl-C is heard and progress can be shown."""
        jobs, done, pace = int(words[2]), 0, Pace()
        size = max(self.workers, int(jobs * _LONG_WORK / 4 / max(work, 1)))
        while done < jobs:
            words[1:3], start = (done, done := min(jobs, done + size)), time.monotonic()
            self._once(words)
            size = max(self.workers, int(min(8, _SLICE_SECONDS / (time.monotonic() - start + 1e-9)) * size))
            pace.reach(done / jobs)
        pace.close()


def _driver() -> Any:
    return kernels("torchsdn.engines.kernels.driver")


_NO_WORDS = np.zeros(0, np.int64)
