"""A run's row in TensorBoard's HParams table."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchsdn._torch_private import add_summary
from torchsdn.engines.problem import as_runs
from torchsdn.run.loop import Run


def settings_of(run: Run) -> dict[str, Any]:
    """What tells one call of ``simulate`` from another."""
    model = run.model
    runs, n, d = as_runs(model.x).shape
    bounds = run.point.problem.bounds
    return {
        "method": type(run.optimizer).__name__,
        "lr": float(run.group["initial_lr" if "initial_lr" in run.group else "lr"]),
        "measurement": type(model.measurement).__name__,
        "eps": bounds.item() if bounds is not None and bounds.numel() == 1 else None,
        "dual": type(model.dual).__name__,
        "n": n,
        "d": d,
        "runs": runs,
    }


def write_hparams(writer: Any, settings: Mapping[str, Any]) -> None:
    if not isinstance(writer, SummaryWriter):
        writer.add_hparams(dict(_flat(settings)), {})
        return
    # add_hparams would open a second event file, after which TensorBoard may stop reading the first. It would also
    # fix the table's columns to one run's keys; without its experiment summary they are those of all the runs.
    _, session, _ = hparams(dict(_flat(settings)), {})
    add_summary(writer, session)


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float | str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
            yield f"{prefix}{key}", value if number else str(value)
