"""Compiling kernels, caching them, and running them on torch's threads."""

import os
import sys
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from numba.core import event

from torchsdn import _checks
from torchsdn.engines import forks

# Numba's plainest threading layer ends the process if two threads use it at once.
_pool = threading.Lock()
_compiling = threading.RLock()
_turns: list[object] = []
_compiled: list[object] = []


@contextmanager
def in_turn() -> Iterator[None]:
    """Numba reads a function's index, adds to it and writes it back, so two processes could file different code under
    one number. Taking turns also means that one compiles a kernel, and the others load it."""
    with _compiling, ExitStack() as held:
        with suppress(ImportError, OSError):
            import fcntl

            if not _turns:
                # Every process that shares the cache shares this folder, and a lock needs no right to write.
                held.callback(os.close, folder := os.open(Path(__file__).parent, os.O_RDONLY))
                fcntl.flock(folder, fcntl.LOCK_EX)
        _turns.append(held)
        held.callback(_turns.pop)
        yield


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
                elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
                    # A compiled function, or an intrinsic, which may hold the layout of memory.
                    waiting.append(value.__wrapped__.__globals__)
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
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    dispatcher.compile = in_turn()(dispatcher.compile)
    return dispatcher


def callable_from_c(function: Callable[..., None], signature: Any, real: type, threaded: bool) -> int:
    """The address of ``function``, compiled with its global ``REAL`` as this type."""
    if threaded:
        _start_threads()
    twin = _twin(function, "parallel" if threaded else "serial", REAL=real)
    twin.__qualname__ += f"_{real.__name__}_{_stamp(twin)}"
    with in_turn():
        try:
            compiled = numba.cfunc(signature, cache=True, error_model="numpy")(twin)
        except RuntimeError:
            compiled = numba.cfunc(signature, error_model="numpy")(twin)
    _compiled.append(compiled)
    return compiled.address or 0


def inline(function: Callable[..., Any]) -> Any:
    """For a small function in a hot loop."""
    return _for_kernels(function, forceinline=True)


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """For a loop that allocates nothing. It counts no references, which makes it quicker to compile and to call."""
    return _for_kernels(function, _nrt=False, **options)


def _for_kernels(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the wrappers that a call from Python would need."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(**options)(function)
    # Numba would compile a copy for each constant that is passed, and for each variable that starts as one.
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: typed(tuple(map(numba.types.unliteral, given)), named)
    return dispatcher


@cache
def _start_threads() -> None:
    # Starting Numba's pool resets the OpenMP runtime that it shares with torch.
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


@contextmanager
def threads(wait: bool = False) -> Iterator[bool]:
    """Whether the block may use torch's number of threads. Unless it waits, not while another thread does."""
    count = torch.get_num_threads()
    if count == 1 or forks.happened() or not _pool.acquire(blocking=wait):
        yield False
        return
    try:
        _start_threads()
        numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        yield True
    finally:
        _pool.release()


def _twin(function: Any, version: str, **more: Any) -> Any:
    """A copy that calls this version of each Kernel. Numba's cache goes by name."""
    names = function.__globals__ | more if more else function.__globals__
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

    def run(self, threaded: bool, *arguments: Any) -> Any:
        if not threaded:
            return self.serial(*arguments)
        with threads() as granted:
            return (self.parallel if granted else self.serial)(*arguments)
