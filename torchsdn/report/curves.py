"""From the ledger to TensorBoard's curves, in a number of points that grows with the logarithm of the run's length."""

import math
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from torchsdn._torch_private import add_summary
from torchsdn.run import ledger
from torchsdn.run.loop import Run

FLOAT32_MAX = float(np.finfo(np.float32).max)
_FLOAT32_TINY = float(np.finfo(np.float32).tiny)


def is_due(step: int, every_until: int, per_doubling: int) -> bool:
    """True of each step up to ``every_until``, and then of ``per_doubling`` steps each time the count doubles."""
    return step <= every_until or step % ((1 << step.bit_length() - 1) // per_doubling) == 0


def write_scalars(writer: Any, points: dict[str, Any], step: int) -> None:
    storable = [_in_float32(tag, float(value)) for tag, value in points.items() if math.isfinite(value)]
    if type(writer) is SummaryWriter:
        # Nearly all the cost is for each event, so a step's values share one.
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in storable]
        add_summary(writer, Summary(value=values), step)
        return
    for tag, value in storable:
        writer.add_scalar(tag, value, step)


def _in_float32(tag: str, value: float) -> tuple[str, float]:
    """Too large a value goes to a chart of logarithms, and a tiny one stays apart from zero."""
    if abs(value) > FLOAT32_MAX:
        return f"{tag}_log10_abs", math.log10(abs(value))
    return tag, value and math.copysign(max(abs(value), _FLOAT32_TINY), value)


class Curves:
    """Reads every step of the ledger, whether or not it writes it. An ensemble's curves are means over its runs."""

    def __init__(self, writer: Any, run: Run) -> None:
        self._writer, self._run = writer, run
        self._step, self._rows = 0, run.ledger.start
        self._worst_rise, self._rises, self._violations = 0.0, 0, 0
        if run.step:
            self.catch_up(write=False)
        else:
            self._write(0, self._rows, 0.0, 0, 0)

    @np.errstate(all="ignore")
    def catch_up(self, write: bool = True) -> None:
        """Write the latest step. Of those passed over, write the largest rise and the worst violation too."""
        if self._run.step == self._step:
            return
        table = self._run.ledger.last(self._run.step - self._step, self._rows)
        rows = table[1:]
        rose, violated = rows["rose"] > 0, rows["violated"] > 0
        rise = np.where(rose, np.diff(table["value"], axis=0), 0).max(1)
        shortfall = np.where(violated, rows["promised"] - rows["observed"], 0).max(1)
        worst = np.maximum.accumulate(rise).clip(min=self._worst_rise)
        rises, violations = self._rises + rose.sum(1).cumsum(), self._violations + violated.sum(1).cumsum()
        notable = {len(rows) - 1, *(int(size.argmax()) for size in (rise, shortfall) if size.any())}
        for k in sorted(notable) if write else ():
            self._write(self._step + 1 + k, rows[k], worst[k], rises[k], violations[k])
        self._step, self._rows = self._run.step, rows[-1].copy()
        self._worst_rise, self._rises, self._violations = worst[-1], rises[-1], violations[-1]

    def _write(self, step: int, rows: np.ndarray, worst_rise: float, rises: int, violations: int) -> None:
        mean = dict(zip(ledger.ENTRY.fields or (), (ledger.numbers(rows) / len(rows)).sum(0).tolist(), strict=True))
        points = {
            "descent/lyapunov": mean["value"],
            "descent/worst_rise": worst_rise,
            "descent/rises": rises,
            "network/edges": mean["degrees"] / 2,
        }
        if step:
            points["descent/observed_drop"] = mean["observed"]
            points["descent/promised_drop"] = mean["promised"]
            points["descent/step_size"] = mean["step_size"]
        if violations:
            points["descent/violations"] = violations
        if self._run.reference is not None:
            points["descent/distance"] = mean["distance"]
        if (watcher := self._run.watcher).functions:
            points |= {
                f"watch/{name}": row.mean() for name, row in zip(watcher.functions, watcher.rows[step], strict=True)
            }
        write_scalars(self._writer, points, step)
