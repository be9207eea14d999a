"""A claim as a comparison of two arrays, kept at the case that is worst for it."""

from typing import NamedTuple

import numpy as np

# The models here have values of order 1 to 1000, in float64.
ROUNDING = 1e-11


class Size(NamedTuple):
    instances: int  # models that are run one by one
    starts: int  # runs of an ensemble
    agents: int  # in simulation 1, which takes every pair


class Finding(NamedTuple):
    claim: str
    cases: int
    relation: str
    promised: float
    observed: float
    holds: bool
    expected: bool = True

    def refuted(self):
        """Mark a claim that the docs call false."""
        return self._replace(expected=False)


def _flat(values):
    pieces = values if isinstance(values, list) else [values]
    return np.concatenate([np.asarray(piece, dtype=float).ravel() for piece in pieces])


def _compare(claim, relation, observed, promised, slack, room):
    observed, promised = np.broadcast_arrays(_flat(observed), _flat(promised))
    margin = room(observed - promised) + slack
    # A case that is all rounding says little, so margins are compared as shares. A NaN is the worst of all.
    worst = np.argmin(margin / (abs(observed) + abs(promised) + max(slack, 1e-300)))
    return Finding(claim, len(observed), relation, promised[worst], observed[worst], bool((margin >= 0).all()))


def at_least(claim, observed, promised, slack=ROUNDING):
    return _compare(claim, ">=", observed, promised, slack, np.positive)


def at_most(claim, observed, promised, slack=ROUNDING):
    return _compare(claim, "<=", observed, promised, slack, np.negative)


def equal(claim, observed, promised, slack=ROUNDING):
    return _compare(claim, "==", observed, promised, slack, lambda gap: -abs(gap))


def certified(claim, *results):
    """The certificates' own verdicts, with their rounding allowance, beside their tightest step."""
    certificates = [result.certificate for result in results]
    finding = at_least(claim, [c.observed for c in certificates], [c.promised for c in certificates])
    return finding._replace(holds=all(c.verdict == "holds" for c in certificates))


def drops(result):
    return -result.lyapunov.diff(dim=0)


def squared_steps(states):
    """‖Δ‖² for each step and run, from states of shape (steps + 1, runs, n, d)."""
    return states.diff(dim=0).square().sum((2, 3))
