"""What shows only over several steps. Each function reads a whole table of the ledger, of shape (steps + 1, runs).

The error in computing the Lyapunov value cancels between one step's drop and the next. Only the rounding of the states
adds up. So changes that each hide within a step's allowance can together exceed that of their stretch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """The steps ``first`` to ``last``, counted from 1."""

    first: int
    last: int

    @property
    def rows(self) -> slice:
        return slice(self.first, self.last + 1)


def hidden_rises(table: np.ndarray, among: np.ndarray, overlooked: Callable[[], np.ndarray]) -> dict[int, Stretch]:
    """Where the Lyapunov value rose by more than rounding over the steps that ``among`` marks."""
    values = table["value"]
    return _worst(table, values[1:] - values[:-1], among, overlooked)


def hidden_shortfalls(
    table: np.ndarray, among: np.ndarray, overlooked: Callable[[], np.ndarray], ulps: float
) -> dict[int, Stretch]:
    """Where the drops fell short of the promises. ``ulps`` is the allowance for a number of size 1."""
    steps = table[1:]
    shortfall, promised = steps["promised"] - steps["observed"], abs(steps["promised"])
    if not (shortfall > 0).any():
        return {}
    # A promise is that of an exact step, and the force behind the step was rounded.
    return _worst(table, shortfall - ulps * promised - np.sqrt(ulps * promised * steps["rounding"]), among, overlooked)


def _worst(
    table: np.ndarray, changes: np.ndarray, among: np.ndarray, overlooked: Callable[[], np.ndarray]
) -> dict[int, Stretch]:
    if not (among & (changes > 0)).any():
        return {}
    steps, error = table[1:], table["value_error"]
    # A callback that changes the state breaks the chain of drops, so no error cancels there.
    carried = np.where(steps["changed"], steps["rounding"] + error[1:], steps["rounding"] - error[:-1] - error[1:])
    excess = changes - carried.clip(min=0)
    excess = np.where(among & ~np.isnan(excess + error[:-1]), excess, -np.inf)
    runs = np.flatnonzero(excess.clip(min=0).sum(0) > 0)
    excess, error = excess[:, runs], np.nan_to_num(error[:, runs], nan=np.inf)
    totals = _best_ending_at(excess, -error[:-1]) - error[1:]
    if not (totals > 0).any():
        return {}
    found, slack = {}, overlooked()
    for k, run in enumerate(runs.tolist()):
        last = int(totals[:, k].argmax())
        if totals[last, k] > slack[run]:
            backwards = excess[last::-1, k].cumsum() - error[last::-1, k]
            found[run] = Stretch(last - int(backwards.argmax()) + 1, last + 1)
    return found


def _best_ending_at(terms: np.ndarray, opening: np.ndarray) -> np.ndarray:
    """For each t, the largest ``opening[s] + terms[s : t + 1].sum()``.

    By doubling. Differences of one running sum would lose the late, small terms beside the early ones.
    """
    best, sums, span = opening + terms, terms.copy(), 1
    while span < len(terms):
        best[span:] = np.maximum(best[span:], best[:-span] + sums[span:])
        sums[span:] = sums[span:] + sums[:-span]
        span *= 2
    return best
