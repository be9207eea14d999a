"""The progress bar of runs and analyses."""

import warnings
from typing import Any

from torchsdn import _checks


def progress_bar(total: int, unit: str, progress: bool | None, initial: int = 0) -> Any:
    """A context that gives the bar. With ``progress=None`` it shows after a second, if a person is likely to see it."""
    with warnings.catch_warnings():
        # In a notebook without widgets the bar is text, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    shown = _checks.watched() if progress is None else _checks.flag("progress", progress)
    return tqdm(total=total, initial=initial, unit=unit, delay=0 if progress else 1, leave=False, disable=not shown)
