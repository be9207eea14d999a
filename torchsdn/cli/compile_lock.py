"""Keeping jobs that share a machine from racing on Numba's cache.

Numba reads a function's index, adds to it and writes it back, so two processes can file different code under one
number. Taking turns also means that one job compiles a kernel, and the others load it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from numba.core import event

from torchsdn.cli.folders import locked

# Every job that shares the cache shares this folder, and a lock needs no right to write.
_KERNELS = Path(__file__).parents[1] / "engines" / "kernels"


class _Turn(event.Listener):
    """Holds a lock between processes for as long as Numba holds its own, which it takes repeatedly."""

    def __init__(self) -> None:
        self._depth, self._held = 0, ExitStack()

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._held.enter_context(locked(_KERNELS, wait=True))

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._held.close()


# One for the process: a second would wait for ever on the lock that the first holds.
_TURN = _Turn()


@contextmanager
def compiling_in_turn() -> Iterator[None]:
    with event.install_listener("numba:compiler_lock", _TURN):
        yield
