"""The loop that makes a Program's calls, step after step, and shares their jobs between threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, prange, types

from torchsdn.engines.kernels.jit import Kernel, inline, routine, threads

# The words in front of each call's frame.
_HEAD = 5
# Even, since two rows take turns.
_LAP = 8
# Callers leave out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic


@intrinsic
def call(typing: Any, address: Any, frame: Any, first: Any, last: Any, worker: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer(), *[ir.IntType(64)] * 3])
        pointer = builder.inttoptr(values[1], kind.args[0])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [pointer, *values[2:]])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 5), lower


@intrinsic
def _draw(typing: Any, address: Any, count: Any) -> Any:
    """Add to the number at this address, as one step for all threads, and return what it was."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(
            "add", builder.inttoptr(values[0], ir.IntType(64).as_pointer()), values[1], "monotonic"
        )

    return types.int64(types.int64, types.int64), lower


@routine
def _take_turns(address: int, frame: int, job: int, last: int, turn: int, queue: int, worker: int) -> None:
    """After its own first turn a thread takes the next that is free, so one on a slower core holds no one up."""
    while job < last:
        call(address, frame, job, min(job + turn, last), worker)
        job = _draw(queue, turn)


@inline
def _move_on(words: np.ndarray, moves: np.ndarray, step: int) -> None:
    for k in range(0, len(moves), 3):
        words[moves[k]] += moves[k + 1 + step % 2]


@inline
def _halted(halts: np.ndarray, enough: int) -> bool:
    for run in range(len(halts)):
        enough -= halts[run]
    return enough <= 0


@Kernel
def by_call(words: np.ndarray, moves: np.ndarray, steps: int, workers: int, halts: np.ndarray, enough: int) -> int:
    """The threads share each call's jobs, and wait for each other after it."""
    start, queue = np.int64(words.ctypes.data), np.empty(1, np.int64)
    for step in range(steps):
        at = 0
        while at < len(words):
            address, first, last, turn = words[at], words[at + 1], words[at + 2], words[at + 3]
            frame = start + 8 * (at + _HEAD)
            if turn == 0:
                call(address, frame, first, last, 0)
            else:
                queue[0] = first + workers * turn
                for thread in prange(workers):
                    worker = np.int64(thread)
                    _take_turns(address, frame, first + worker * turn, last, turn, np.int64(queue.ctypes.data), worker)
            at += _HEAD + words[at + 4]
        if _halted(halts, enough):
            return step + 1
        _move_on(words, moves, step)
    return steps


@routine
def _alone(words: np.ndarray, moves: np.ndarray, steps: int, first: int, last: int, runs: int, worker: int) -> None:
    """Some steps of some runs. Every call has the same number of jobs for each run, in the order of the runs."""
    for step in range(steps):
        at = 0
        while at < len(words):
            each = words[at + 2] // runs
            call(words[at], np.int64(words.ctypes.data) + 8 * (at + _HEAD), first * each, last * each, worker)
            at += _HEAD + words[at + 4]
        _move_on(words, moves, step)


@Kernel
def by_run(
    words: np.ndarray, moves: np.ndarray, steps: int, copies: np.ndarray, halts: np.ndarray, enough: int, turn: int
) -> int:
    """A thread takes ``turn`` runs through a lap of steps, so they stay in its cache and it seldom waits."""
    runs, workers = len(halts), len(copies)
    for done in range(0, steps, _LAP):
        lap = min(_LAP, steps - done)
        for thread in prange(workers):
            worker = np.int64(thread)
            for first in range(worker * turn, runs, workers * turn):
                for k in range(len(words)):
                    copies[worker, k] = words[k]
                _alone(copies[worker, : len(words)], moves, lap, first, min(first + turn, runs), runs, worker)
        if _halted(halts, enough):
            return done + lap
        for step in range(lap):
            _move_on(words, moves, step)
    return steps


def start(threaded: bool, needs_pool: bool, *arguments: Any) -> int:
    if not needs_pool:
        return by_call.run(threaded, *arguments)
    with threads(wait=True):
        return by_call.serial(*arguments)
