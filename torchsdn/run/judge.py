"""From what was measured of steps to their entries in the ledger."""

from typing import NamedTuple

import numpy as np
import torch

from torchsdn.engines.problem import MAGNITUDE, pick, total
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.theorem import Reference, Step
from torchsdn.optim.view import Move
from torchsdn.run import ledger
from torchsdn.run.certificate import Examiner


class Taken(NamedTuple):
    """Steps of the live runs, flattened to one axis on which the runs of a step are neighbours."""

    old: Point
    new: Point
    move: Move
    measured: np.ndarray


class Judge:
    def __init__(self, examiner: Examiner, reference: Reference | None) -> None:
        self._examiner, self._reference = examiner, reference

    def describe(self, point: Point, measured: np.ndarray) -> np.ndarray:
        entry = np.zeros(measured.shape, ledger.ENTRY)
        entry["value"], entry["degrees"] = measured["lyapunov"], measured["degrees"]
        entry["step_size"] = np.sqrt(measured["squared_step"])
        entry["value_error"] = ROUNDING_ULPS * torch.finfo(point.x.dtype).eps * point.totals.cpu().numpy()[:, MAGNITUDE]
        if self._reference is not None:
            offset = point.problem.space.difference(point.x.double(), pick(self._reference.x, point.problem.runs))
            entry["distance"] = total(offset.square()).sqrt().cpu().numpy()
        return entry

    def entries(self, taken: Taken, before: np.ndarray, live: np.ndarray, lr: float) -> np.ndarray:
        """``before`` was measured of the steps before, and ``live`` names each entry's run."""
        old, new, move, measured = taken
        entry = self.describe(new, measured)
        rounding = ROUNDING_ULPS * torch.finfo(new.x.dtype).eps * (before["magnitude"] + measured["magnitude"])
        drop = before["lyapunov"] - measured["lyapunov"]
        step = Step(old, new, move, measured["bracketed"], drop, rounding, lr)
        self._examiner.fill(entry, step, live)
        return entry

    def mark_rises(self, entry: np.ndarray, before: np.ndarray) -> None:
        if np.count_nonzero(rose := entry["value"] - before["lyapunov"] > entry["rounding"]):
            entry["rose"] = rose > (self._examiner.vouches_for_descent(entry) > entry["changed"])
