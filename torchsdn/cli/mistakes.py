"""Errors and warnings as a few lines for a person."""

import difflib
import errno
import os
import sys
import traceback
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchsdn.engines.split import RankLostError

_MOST_NAMES = 4


def wants_traceback() -> bool:
    return os.environ.get("HYDRA_FULL_ERROR") == "1"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A question that names the nearest choice, with a space before it, or nothing if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    word = word.lower()
    near = difflib.get_close_matches(word, by_lower, 1) or [
        choice for choice in by_lower if min(len(word), len(choice)) > 2 and (word in choice or choice in word)
    ]
    return f" Did you mean {by_lower[near[0]]}?" if near else ""


def explain(error: BaseException) -> str:
    text = str(error).strip()
    if type(error).__module__.startswith(("hydra", "omegaconf")):
        return _from_hydra(error)
    if isinstance(error, OSError) and error.strerror:
        place = f" {os.fsdecode(error.filename)}" if isinstance(error.filename, str | bytes) else " the run's files"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"cannot write{place}: {error.strerror}. Any earlier checkpoint is intact: make room, and resume."
        return f"cannot use{place}: {error.strerror}"
    if isinstance(error, MemoryError) or "can't allocate memory" in text or "out of memory" in text:
        return f"out of memory; use fewer agents or runs, or dtype=float32. {_first_lines(text, 1)}".strip()
    if isinstance(error, ValueError | RankLostError):
        return text
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {_first_lines(text, 3)}{place}\nSet HYDRA_FULL_ERROR=1 to see the calls."


def _from_hydra(error: BaseException) -> str:
    key = getattr(error, "full_key", None)
    if type(error).__name__ == "MissingMandatoryValue":
        return f"{key} is needed: add {key}=..."
    lines = str(error).partition("Config search path")[0].strip().splitlines()
    text = " ".join(line.strip() for line in lines[: 1 if key else 4])
    cause = "" if key or error.__cause__ is None else f": {_first_lines(str(error.__cause__), 1)}"
    return f"{key}: {text}" if key else text + cause


def _first_lines(text: str, count: int) -> str:
    return "\n".join(text.splitlines()[:count])


def failures(reasons: Mapping[str, str]) -> Iterator[str]:
    """A line for each distinct reason, from the reason of each job that failed."""
    jobs = defaultdict(list)
    for name, reason in reasons.items():
        jobs[reason].append(name)
    for reason, names in jobs.items():
        more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
        yield f"job{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMES])}{more} failed: {reason}"


class _ShowOnce:
    """Stands in for ``warnings.showwarning``. Within another, it leaves the printing to that one."""

    def __init__(self, seen: list[str]) -> None:
        self._seen, self._outer = seen, warnings.showwarning

    def __call__(self, message: Any, *details: Any, **named: Any) -> None:
        if str(message) in self._seen:
            return
        self._seen.append(str(message))
        if isinstance(self._outer, _ShowOnce):
            self._outer(message, *details, **named)
        else:
            print(f"torchsdn: warning: {message}", file=sys.stderr)


@contextmanager
def plain_warnings(seen: list[str] | None = None) -> Iterator[None]:
    """Show each warning once, as its text alone, and add it to ``seen``."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, append=False)
        warnings.showwarning = _ShowOnce([] if seen is None else seen)
        yield
