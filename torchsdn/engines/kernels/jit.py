"""Compiling kernels, caching them, and running them on torch's threads."""

import os
import sys
import types
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from numba.core import event
from numba.core.dispatcher import Dispatcher

from torchsdn import _checks

# Below this many elementary operations, waking other threads costs more than it saves.
_PARALLEL_WORK = 20_000
_forked = False


def _note_fork() -> None:
    # GNU OpenMP does not survive a fork.
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class _Notice(event.Listener):
    """Tells a person who is watching why their first run pauses."""

    given = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith("torchsdn")
        if ours and not self.given and _checks.watched():
            self.given = True
            print(
                "torchsdn: compiling kernels, which takes up to a minute and is cached for later runs", file=sys.stderr
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def _stamp(function: Any) -> str:
    """A checksum of the package's files that hold kernels which this function's module can reach."""
    files, waiting = set(), [function.__globals__]
    while waiting:
        names = waiting.pop()
        if names["__name__"].startswith("torchsdn") and names["__file__"] not in files:
            files.add(names["__file__"])
            for value in list(names.values()):
                if isinstance(value, types.ModuleType):
                    waiting.append(vars(value))
                elif isinstance(value, Dispatcher):
                    waiting.append(value.py_func.__globals__)
    return f"{sum(_checksum(file) for file in files) % 2**32:08x}"


@cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk where that can be written."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    # Numba notices a change in a function's own file only. The name keys its cache, so it carries the callees' too.
    function.__qualname__ += "_" + _stamp(function)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """For a small function in a hot loop."""
    return _for_kernels(function, forceinline=True)


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """For a loop that allocates nothing. It counts no references, which makes it quicker to compile and to call."""
    return _for_kernels(function, _nrt=False, **options)


def _for_kernels(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the wrappers that a call from Python would need."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **options}
    return numba.njit(**options)(function)


@cache
def _start_threads() -> None:
    # Starting Numba's pool resets the OpenMP runtime that it shares with torch.
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


def _twin(function: Any, version: str) -> Any:
    """A copy that calls this version of each Kernel. Numba's cache goes by name."""
    names = function.__globals__
    if called := {name: names[name] for name in function.__code__.co_names if isinstance(names.get(name), Kernel)}:
        names = names | {name: getattr(kernel, version) for name, kernel in called.items()}
    twin = types.FunctionType(function.__code__, names, f"{function.__name__}_{version}")
    twin.__qualname__ = f"{function.__qualname__}_{version}"
    return twin


class Kernel:
    """A function with ``numba.prange`` loops, compiled once for one thread and once for many.

    Its loops must cut the work in the same way for any number of threads, so that both give the same bits. One
    that calls another Kernel must stand below all that it calls.
    """

    def __init__(self, function: Any, **options: Any) -> None:
        self.serial = jit(_twin(function, "serial"), **options)
        # Only the explicit loops: array expressions would be split by thread.
        only_prange = dict.fromkeys(
            ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"), False
        )
        threaded = "prange" in function.__code__.co_names and {**only_prange, "fusion": False, "prange": True}
        self.parallel = jit(_twin(function, "parallel"), parallel=threaded, **options)

    def __call__(self, *arguments: Any) -> Any:
        return self.serial(*arguments)

    def sized(self, work: float) -> Any:
        """The version to call for about this many elementary operations."""
        if work < _PARALLEL_WORK or _forked or (threads := torch.get_num_threads()) == 1:
            return self.serial
        _start_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        return self.parallel
