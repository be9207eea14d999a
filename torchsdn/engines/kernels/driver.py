"""The loop that makes a Program's calls, step after step, and shares their jobs between threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, prange, types

from torchsdn.engines.kernels.jit import Kernel, threads

# The words in front of each call's frame.
_HEAD = 5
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


@Kernel
def _drive(words: np.ndarray, moves: np.ndarray, steps: int, workers: int, halt: np.ndarray) -> int:
    start = np.int64(words.ctypes.data)
    for step in range(steps):
        at = 0
        while at < len(words):
            address, first, last, turn, frame = (
                words[at],
                words[at + 1],
                words[at + 2],
                words[at + 3],
                start + 8 * (at + _HEAD),
            )
            if turn == 0:
                call(address, frame, first, last, 0)
            else:
                for worker in prange(workers):
                    for job in range(first + np.int64(worker) * turn, last, workers * turn):
                        call(address, frame, job, min(job + turn, last), np.int64(worker))
            at += _HEAD + words[at + 4]
        if len(halt) and halt[0]:
            return step + 1
        for k in range(0, len(moves), 3):
            words[moves[k]] += moves[k + 1 + step % 2]
    return steps


def start(threaded: bool, needs_pool: bool, *arguments: Any) -> int:
    if not needs_pool:
        return _drive.run(threaded, *arguments)
    with threads(wait=True):
        return _drive.serial(*arguments)
