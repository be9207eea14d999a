"""Running sums that keep what each addition rounds off. In a tally, sum k is row 2k plus row 2k + 1."""

from typing import Any

import numpy as np

from torchsdn.engines import problem
from torchsdn.engines.kernels import lanes
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.lanes import double, load, store

# The first three sums of a tally: Σ a·ψ, the size of its terms, and the number of near ties.
ENERGY, SIZE, TIES = range(3)

two_sum = inline(problem.two_sum)


@inline
def add(tally: np.ndarray, k: int, values: Any) -> None:
    rounded, rest = two_sum(load(tally, 2 * k), values)
    store(tally, 2 * k, rounded)
    store(tally, 2 * k + 1, load(tally, 2 * k + 1) + rest)


@inline
def take(tally: np.ndarray, k: int) -> Any:
    """Sum k, which then starts again from zero."""
    values = load(tally, 2 * k) + load(tally, 2 * k + 1)
    lanes.store(tally, 2 * k, double(0.0))
    lanes.store(tally, 2 * k + 1, double(0.0))
    return values


@routine
def close(tally: np.ndarray, parts: np.ndarray, part: int) -> None:
    """Move the first three sums, added over the lanes, to a column of ``parts``."""
    for k in range(3):
        store(tally, 2 * k, take(tally, k))
        parts[k, part] = _sum(tally[2 * k])
        store(tally, 2 * k, 0.0)


@routine
def add_up(parts: np.ndarray, totals: np.ndarray) -> None:
    """Each run's row of ``Sums.totals``, from the columns that ``close`` has filled."""
    for run in range(len(parts)):
        totals[run, problem.ENERGY] = totals[run, problem.LYAPUNOV] = _sum(parts[run, ENERGY]) / 2
        totals[run, problem.MAGNITUDE] = _sum(parts[run, SIZE]) / 2
        totals[run, problem.NEAR_TIES] = _sum(parts[run, TIES]) > 0


@routine
def _sum(values: np.ndarray) -> float:
    rounded = lost = 0.0
    for k in range(len(values)):
        rounded, rest = two_sum(rounded, values[k])
        lost += rest
    return rounded + lost
