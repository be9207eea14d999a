"""final.csv: where each agent began and ended. Its format is that of the summary.json beside it."""

import os
from collections.abc import Sequence

import numpy as np

from torchsdn.engines.problem import as_runs
from torchsdn.io.atomic import atomic_write
from torchsdn.run.record import Record

_ROWS_AT_ONCE = 50_000


def inert(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula (or if it starts with one)."""
    return "'" + text if text.startswith(("\t", "\r", "'")) or text.lstrip().startswith(tuple("=+-@")) else text


def save_final_table(result: Record, path: str | os.PathLike[str], ids: Sequence[str] | None = None) -> None:
    first, last = (as_runs(state).cpu().numpy() for state in (result.states[0], result.x))
    runs, n, d = last.shape
    labels = result.labels().reshape(runs, n).cpu().numpy()
    suffixes = [""] if d == 1 else [f"_{k}" for k in range(d)]
    header = ["id", *(name + suffix for name in ("first", "last") for suffix in suffixes), "cluster"]
    if result.is_ensemble:
        header.append("run")
    names = range(n) if ids is None else ['"' + inert(name).replace('"', '""') + '"' for name in ids]
    with atomic_write(path) as file:
        file.write((",".join(header) + "\n").encode())
        for run in range(runs):
            ending = f",{run}\n" if result.is_ensemble else "\n"
            for start in range(0, n, _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                columns = [_texts(column) for column in (*first[run, rows].T, *last[run, rows].T, labels[run, rows])]
                lines = map(",".join, zip(map(str, names[rows]), *columns, strict=True))
                file.write((ending.join(lines) + ending).encode())


def _texts(numbers: np.ndarray) -> list[str]:
    """With all their digits. Agents that have met share a number, which is then spelled out only once."""
    distinct, places = np.unique(numbers, return_inverse=True)
    return np.array(list(map(repr, distinct.tolist())), dtype=object)[places].tolist()
