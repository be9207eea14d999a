"""Whether a step ends its run, and why."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.blocks import pair_values
from torchsdn.engines.problem import Problem, total
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.view import Group, Move
from torchsdn.run import measures


class Status(IntEnum):
    """Checkpoints hold these numbers. The step on which a run ends counts only up to ``CYCLE``."""

    RUNNING, CYCLE, CONVERGED, STALLED, DIVERGED, MAX_STEPS, STOPPED = range(7)


LONGEST_PERIOD = 1024
# A step size below this may be a warm-up, even without a scheduler.
_ORDINARY_RATE = 0.01
_SAMPLE = 32


class Stopping:
    def __init__(
        self,
        start: Point,
        tol: float | None,
        group: Group,
        drift: Callable[[Problem, Tensor], Tensor] | None = None,
        *,
        scheduled: bool = False,
    ) -> None:
        epsilon, gaps = torch.finfo(start.y.dtype).eps, _typical_gap(start.y)
        self.tol, self.gaps, self._drift, self._scheduled = tol, gaps.cpu().numpy(), drift, scheduled
        # A state rounds relative to itself, and a force relative to the gaps between agents.
        self.relative = epsilon if tol is None else 0.0
        floors = ROUNDING_ULPS * epsilon * gaps
        self.floors = floors if tol is None else torch.full_like(floors, tol)
        self.full_rate = max(float(group.get("initial_lr", 0)), _ORDINARY_RATE)
        self.periods = np.zeros(len(start.y), np.int64)
        self._fingerprints = np.empty((LONGEST_PERIOD, len(start.y)))
        self._remembered = 0

    def forget(self) -> None:
        """The rules have changed, so returning to an earlier state is no cycle."""
        self._remembered = 0

    def remember(self, rows: np.ndarray, live: np.ndarray) -> None:
        """One step, or several on a first axis."""
        if (prints := rows["fingerprint"]).ndim == 1:
            self._fingerprints[self._remembered % LONGEST_PERIOD, live] = prints
            self._remembered += 1
            return
        steps = np.arange(self._remembered, self._remembered + len(prints))[-LONGEST_PERIOD:]
        self._fingerprints[steps[:, None] % LONGEST_PERIOD, live] = prints[-LONGEST_PERIOD:]
        self._remembered += len(prints)

    def before_a_repeat(self, rows: np.ndarray, live: np.ndarray) -> int:
        """How many of the steps with these fingerprints come before the first that returns to an earlier state."""
        seen = self._fingerprints[: self._remembered, live]
        prints = np.concatenate([seen, rows]).T.copy()
        if np.diff(np.sort(prints)).all():
            return len(rows)
        order = prints.argsort(kind="stable")
        later = order[:, 1:][np.diff(np.take_along_axis(prints, order, 1)) == 0] - len(seen)
        return int(later[later >= 0].min(initial=len(rows)))

    def note_rate(self, lr: float) -> None:
        self.full_rate = max(self.full_rate, lr)

    def ends(
        self, rows: np.ndarray, live: np.ndarray, old: Point, move: Move, lr: float, *, free: Tensor | None, whole: bool
    ) -> np.ndarray | None:
        """A status for each live run, or None if all go on.

        ``free`` marks the agents that could move, and ``whole`` says that all of them were allowed to in this step.
        """
        self.note_rate(lr)
        quiet = rows["moved"] == 0
        finite = sound(rows)
        seen = self._fingerprints[: self._remembered]
        repeats = (seen if len(live) == seen.shape[1] else seen[:, live]) == rows["fingerprint"]
        if np.count_nonzero(finite > quiet) == len(live) and not np.count_nonzero(repeats):
            return None

        ends = np.zeros(len(live), np.int64)
        ages = (self._remembered - 1 - np.arange(len(seen)))[:, None] % LONGEST_PERIOD + 1
        periods = np.where(repeats, ages, LONGEST_PERIOD + 1).min(0, initial=LONGEST_PERIOD + 1)
        cycling = (periods <= LONGEST_PERIOD) & ~quiet
        ends[cycling], self.periods[live] = Status.CYCLE, periods
        rate = lr if move.rate is None else move.rate.cpu().numpy() if isinstance(move.rate, Tensor) else move.rate
        ends[quiet & (rate >= self.full_rate) & whole & (move.at_rest is None)] = Status.CONVERGED
        if move.settled is not None and move.stalled is not None and whole:
            ends[move.settled.cpu().numpy() & (lr >= self.full_rate) & quiet] = Status.CONVERGED
            ends[move.stalled.cpu().numpy() & quiet] = Status.STALLED
        # Quiet for a small step size or few movers, or going round among neighbouring floats: ask the force.
        if (doubtful := (quiet & (ends == Status.RUNNING)) | cycling).any():
            ends[doubtful & self._at_rest(old, live, free, move, doubtful) & self._undrifted(old, live, free)] = (
                Status.CONVERGED
            )
            # A drift can balance a force, and then only the step itself tells, unless chance had a part in it.
            if self._drift is not None and whole and lr and not self._scheduled and move.at_rest is None:
                squared = total(self._allowed(old, live).square().expand_as(old.y)).cpu().numpy()
                ends[quiet | (cycling & (rows["squared_step"] <= squared))] = Status.CONVERGED
        ends[~finite] = Status.DIVERGED
        return ends if ends.any() else None

    def _allowed(self, point: Point, live: np.ndarray) -> Tensor:
        floors = self.floors[live.tolist()][:, None, None]
        return ROUNDING_ULPS * (floors + self.relative * point.scale.abs()) if self.relative else floors

    def _undrifted(self, point: Point, live: np.ndarray, free: Tensor | None) -> np.ndarray | bool:
        if self._drift is None:
            return True
        drift = point.problem.space.tangent(point.y, self._drift(point.problem, point.x))
        return (
            ((drift if free is None else drift * free).abs() <= self._allowed(point, live))
            .flatten(1)
            .all(1)
            .cpu()
            .numpy()
        )

    def _at_rest(
        self, point: Point, live: np.ndarray, free: Tensor | None, move: Move, asked: np.ndarray
    ) -> np.ndarray:
        floors, allowed = self.floors[live.tolist()][:, None, None], self._allowed(point, live)
        if move.at_rest is not None:
            limits = allowed.expand_as(point.y) if free is None else allowed.expand_as(point.y).where(free, torch.inf)
            return move.at_rest(point, self.full_rate, limits, torch.from_numpy(asked).to(floors.device)).cpu().numpy()
        force = point.problem.space.tangent(point.y, point.force)
        resting = self.full_rate * force.abs() / (1 + point.degree.abs().unsqueeze(2)) <= allowed
        at_rest = (resting if free is None else resting | ~free).flatten(1).all(1)
        if point.mu is not None and (dual := point.problem.dual.stored) is not None:
            drift = self.full_rate * dual.drift(pair_values(point.problem, point.y), point.mu)
            change = ((point.mu + drift).clamp(0, dual.bound) - point.mu).abs().flatten(1)
            at_rest &= (change <= measures.dual_tolerance(point.mu, floors, self.relative).flatten(1)).all(1)
        return at_rest.cpu().numpy()

    def state_dict(self) -> dict[str, Any]:
        return {
            "floors": self.floors.cpu(),
            "full_rate": self.full_rate,
            "periods": torch.from_numpy(self.periods.copy()),
            "fingerprints": torch.from_numpy(self._fingerprints[: self._remembered].copy()),
            "remembered": self._remembered,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.relative:
            self.floors = state["floors"].to(self.floors)
        self.full_rate, self._remembered = state["full_rate"], state["remembered"]
        self.periods = state["periods"].numpy().copy()
        self._fingerprints[: self._remembered] = state["fingerprints"].numpy()


def sound(rows: np.ndarray) -> np.ndarray:
    """For each run, whether its state and value are finite."""
    return np.isfinite(rows["lyapunov"]) > rows["broken"]


def _typical_gap(y: Tensor) -> Tensor:
    """For each run, a median gap between unequal agents, which an outlier does not change. Zero if all are equal."""
    agents = y[:, :: max(1, y.shape[1] // _SAMPLE)].double()
    gaps = (agents - agents.roll(agents.shape[1] // 2, 1)).abs().amax(2)
    return gaps.masked_fill(gaps == 0, torch.nan).nanmedian(1).values.nan_to_num(0.0, 0.0)
