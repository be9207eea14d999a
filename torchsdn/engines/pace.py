"""Telling a person how far one long pass over the pairs has come."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchsdn import _checks

_PATIENCE = 2.0
_SECONDS_BETWEEN_LINES = 10.0


class _Audience:
    def __init__(self, wanted: bool | None) -> None:
        self.wanted, self.told = wanted, False


_audience: ContextVar[_Audience | None] = ContextVar("audience", default=None)


@contextmanager
def pace_shown(wanted: bool | None) -> Iterator[None]:
    """``None``: as the enclosing block has it, or else on a terminal or in a notebook."""
    token = _audience.set((_audience.get() if wanted is None else None) or _Audience(wanted))
    try:
        yield
    finally:
        _audience.reset(token)


class Pace:
    """Silent for the first seconds. Then it says how long the pass takes, once in a run, and shows its share done."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._due, self._in_place = self._start + _PATIENCE, False

    def reach(self, share: float) -> None:
        if (now := time.monotonic()) < self._due or not share:
            return
        audience, live = _audience.get() or _Audience(None), _checks.watched()
        self._due = now + (0.2 if live else _SECONDS_BETWEEN_LINES)
        if not (live if audience.wanted is None else audience.wanted):
            return
        whole = (now - self._start) / share
        if not audience.told and _audience.get():
            audience.told = True
            start = "\r" if live else ""
            print(
                f"{start}torchsdn: one step takes about {_duration(whole)}; Ctrl-C twice leaves at once",
                file=sys.stderr,
            )
        line, self._in_place = f"this step: {share:.1%} done, {_duration(whole * (1 - share))} left", live
        print(f"\r{line:<60}" if live else line, end="" if live else "\n", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._in_place:
            print(f"\r{'':<60}\r", end="", file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 100
        else f"{seconds / 60:.0f} min"
        if seconds < 6000
        else f"{seconds / 3600:.1f} h"
    )
