"""limit.csv: where each agent began, and where it is proved to end."""

import csv
import io
import os
from collections.abc import Sequence

from torch import Tensor

from torchsdn.analysis.limit.result import Limit
from torchsdn.engines.problem import as_runs
from torchsdn.io.atomic import atomic_write
from torchsdn.io.final_table import inert

FORMAT = 1


def save_limit_table(limit: Limit, start: Tensor, path: str | os.PathLike[str], ids: Sequence[str] | None) -> None:
    """A run without a proof leaves ``limit``, ``error`` and ``cluster`` empty."""
    starts = as_runs(start.detach())
    _, n, d = starts.shape
    suffixes = [""] if d == 1 else [f"_{k}" for k in range(d)]
    states = [name + suffix for name in ("first", "reached", "limit") for suffix in suffixes]
    names = range(n) if ids is None else [inert(name) for name in ids]
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(["id", *states, "error", "cluster", "run", "status", "steps", "format"])
        for run, first in enumerate(starts):
            one = limit[run] if start.ndim == 3 else limit
            columns = [*first.T.tolist(), *one.reached.reshape(n, d).T.tolist()]
            if one.proved:
                columns += [*one.x.reshape(n, d).T.tolist(), [one.error] * n, one.labels().tolist()]
            rest = [*[""] * (0 if one.proved else d + 2), run, one.status, one.steps, FORMAT]
            writer.writerows([*cells, *rest] for cells in zip(names, *columns, strict=True))
        text.detach()
