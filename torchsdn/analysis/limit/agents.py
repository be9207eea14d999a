"""One run's rules as plain float64 arrays, which is all that the proof knows of a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: Twice the largest relative error of one operation in float64, so that k·EPS bounds that of k in a row.
EPS = float(np.finfo(np.float64).eps)
#: More than one operation can lose to underflow.
TINY = float(np.finfo(np.float64).tiny)


class Pairs(NamedTuple):
    """``i`` listens to ``j``, with the graph's ``weight``, while they are within its bound.

    Where ``i`` is a class of agents, ``least`` and ``most`` are the extremes of its members' bounds.
    """

    i: np.ndarray
    j: np.ndarray
    weight: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def where(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(*(values[chosen] for values in self))


@dataclass(frozen=True)
class Agents:
    """A step moves agent i by rate·Σ a_ij·w_j·(x_j − x_i) / (Σ a_ij·w_j + s_i), over the j within its bound."""

    #: Each agent's widest bound. Infinite in a fixed network.
    bound: np.ndarray
    mass: np.ndarray
    self_weight: np.ndarray
    #: Who never moves.
    held: np.ndarray
    #: The pairs that may be linked, without those of agents whose bound is 0. None for all, each with weight 1.
    pairs: Pairs | None
    #: Whether every link is returned, with the same weight.
    mutual: bool
    rate: float
    #: The relative spacing of the floats that the run is made in.
    epsilon: float


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Euclidean, along the last axis, and without overflow."""
    return np.hypot.reduce(vectors, axis=-1, initial=0.0)


def sums(label: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The rows of ``values`` added up for each label."""
    return np.stack([np.bincount(label, column, count) for column in values.T], 1).astype(float, copy=False)


def largest(label: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The largest of each column of ``values`` for each label."""
    found = np.full((values.shape[1], count), -np.inf)
    for row, column in zip(found, values.T, strict=True):
        np.maximum.at(row, label, column)
    return found.T


def weighted_means(
    label: np.ndarray, weight: np.ndarray, values: np.ndarray, count: int, slack: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Each label's mean and a bound on its error, for positive weights with the relative error ``slack``.

    The mean of equal values is exact.
    """
    low, high = -largest(label, -values, count), largest(label, values, count)
    shares = weight / np.bincount(label, weight, count)[label]
    mean = low + sums(label, shares[:, None] * (values - low[label]), count)
    size = np.bincount(label, minlength=count)[:, None]
    error = (2 * slack + (size + 4) * EPS) * (high - low) + EPS * np.abs(mean) + size * TINY
    return mean, np.where(high == low, 0.0, error)
