"""Compiling kernels, caching them, and running them on torch's threads."""

import os
import types
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import torch

# Below this many elementary operations, waking other threads costs more than it saves.
_PARALLEL_WORK = 20_000
_forked = False


def _note_fork() -> None:
    # GNU OpenMP does not survive a fork.
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk where that can be written."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """For a small function in a hot loop."""
    return numba.njit(error_model="numpy", forceinline=True)(function)


@cache
def _start_threads() -> None:
    # Starting Numba's pool resets the OpenMP runtime that it shares with torch.
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


class Kernel:
    """A function with ``numba.prange`` loops, compiled once for one thread and once for many.

    Its loops must cut the work in the same way for any number of threads, so that both give the same bits.
    """

    def __init__(self, function: Any, **options: Any) -> None:
        self.serial = jit(function, **options)
        # Numba's cache goes by name.
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__ + "_parallel")
        twin.__qualname__ = function.__qualname__ + "_parallel"
        # Only the explicit loops: array expressions would be split by thread.
        only_prange = dict.fromkeys(
            ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"), False
        )
        self._parallel = jit(twin, parallel={**only_prange, "fusion": False, "prange": True}, **options)

    def sized(self, work: float) -> Any:
        """The version to call for about this many elementary operations."""
        if work < _PARALLEL_WORK or _forked or (threads := torch.get_num_threads()) == 1:
            return self.serial
        _start_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        return self._parallel
