"""Ctrl-C and SIGTERM as requests to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# A sweep listens around the jobs that run in its own process, and a signal is meant for both.
_listeners: list[tuple[Callable[[], None], list[int]]] = []


def _handle(number: int, _: Any) -> None:
    for request, received in _listeners:
        received.append(number)
        request()
    if number == signal.SIGINT and was_interrupted(_listeners[0][1]):
        raise KeyboardInterrupt


def was_interrupted(received: list[int]) -> bool:
    """A second Ctrl-C does not wait for the step to end."""
    return received.count(signal.SIGINT) > 1


@contextmanager
def on_stop_signal(request: Callable[[], None]) -> Iterator[list[int]]:
    """Call ``request`` at either signal, and yield the list of those received."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    _listeners.append((request, received))
    before = {number: signal.signal(number, _handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _listeners.pop()
