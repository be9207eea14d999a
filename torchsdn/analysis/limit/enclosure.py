"""Where a fixed network leads, with a bound on the error that holds however badly the solves went.

Q below is the chain's pull: (Qh)_i = Σ_j share_ij·(h_j − h_i). A step is x + rate·Qx.
"""

import numpy as np

from torchsdn.analysis.limit.agents import EPS, TINY, largest, weighted_means
from torchsdn.analysis.limit.chain import Chain
from torchsdn.analysis.limit.classes import Classes
from torchsdn.analysis.limit.solver import solver

# The second solve mends the first, and its answer is kept apart, so that its digits are not lost to rounding.
_SOLVES = 2
#: Covers the rounding of the few operations that add up an error.
GENEROUS = 1 + 32 * EPS


def enclose(classes: Classes, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Each class's limit, and how far the true one can be from it, in each coordinate."""
    limit, error = (_mutual_means if classes.agents.mutual else _means)(classes, chain)
    error = GENEROUS * (error + largest(chain.group, classes.mean_error, chain.groups)[chain.group])
    return (limit, error) if chain.closed.all() else _followers(chain, limit, error)


def _mutual_means(classes: Classes, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Where links are returned, no step changes a closed group's mean under the weights mass·total."""
    slack = 2 * float(chain.slack.max())
    mean, error = weighted_means(chain.group, classes.mass * chain.total, classes.mean, chain.groups, slack)
    return mean[chain.group], error[chain.group]


def _means(classes: Classes, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """A closed group ends at a mean π·x whose weights have π·Q = 0.

    So for any h and any number μ, π·x − μ is a mean of x − μ + Qh. The solve finds those that make that nearly 0.
    """
    mixing = chain.closed & (chain.links > 0)
    limit, error = classes.mean.copy(), np.zeros(classes.mean.shape)
    if not mixing.any():
        return limit, error
    members, place = np.flatnonzero(mixing), np.cumsum(mixing) - 1
    roots = np.zeros(chain.groups, np.int64)
    roots[chain.group[members]] = members
    root = roots[chain.group[members]]
    # h is 0 at one class of each group, and μ is the unknown in its place.
    free = mixing.copy()
    free[root] = False
    rows, columns, values = _negated(chain, mixing, free)
    rows, columns = place[np.concatenate([rows, members])], place[np.concatenate([columns, root])]
    full = np.arange(len(rows)) >= len(values)
    solve = solver(rows, columns, np.concatenate([values, np.ones(len(members))]), len(members), full)

    base, h = classes.mean[root], np.zeros(limit.shape)
    rest = classes.mean[members] - base
    shift, doubt = np.zeros(rest.shape), EPS * np.abs(rest)
    for _ in range(_SOLVES):
        h[members] = solve(rest)
        mean = h[root]
        h[root] = 0
        pull, slip = chain.pull(h)
        rest, shift = rest - mean, shift + mean
        doubt += slip[members] + EPS * (np.abs(rest) + np.abs(shift))
        rest += pull[members]
        doubt += EPS * np.abs(rest)
    limit[members] = base + shift
    worst = largest(chain.group[members], np.abs(rest) + doubt, chain.groups)[chain.group[members]]
    error[members] = worst + EPS * np.abs(limit[members])
    return limit, error


def _followers(chain: Chain, limit: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Outside the closed groups the limit has Qx = 0.

    Take a wait w that is 0 on the closed groups and has −Qw ≥ σ > 0 elsewhere. By the maximum principle, a residual of
    at most ρ leaves an error of at most w·ρ/σ beyond that of the closed groups.
    """
    follows = ~chain.closed
    place = np.cumsum(follows) - 1
    rows, columns, values = _negated(chain, follows, follows)
    solve = solver(place[rows], place[columns], values, int(follows.sum()))

    limit = np.where(follows[:, None] & ~np.isfinite(limit), 0.0, limit)
    rest, doubt = chain.pull(limit)
    shift, change = np.zeros(limit.shape), np.zeros(limit.shape)
    moved = np.zeros(limit.shape)
    for _ in range(_SOLVES):
        change[follows] = solve(rest[follows])
        pull, slip = chain.pull(change)
        rest, shift = rest + pull, shift + change
        doubt += slip + EPS * np.abs(rest)
        moved += np.abs(shift)
    limit = limit + shift

    wait = np.zeros((chain.count, 1))
    wait[follows] = solve(np.ones((int(follows.sum()), 1)))
    pull, slip = chain.pull(wait)
    progress = -pull - slip
    ratio = np.where(progress > 0, (np.abs(rest) + doubt) / progress + TINY, np.inf)
    outside = follows[:, None]
    reached = chain.most_reached(np.hstack([np.where(outside, 0.0, error), np.where(outside, ratio, 0.0)]))
    inherited, ratio = np.hsplit(reached, 2)
    own = np.abs(wait) * ratio + EPS * (moved + np.abs(limit)) + TINY
    return limit, np.where(outside, GENEROUS * (inherited + own), error)


def _negated(chain: Chain, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of −Q in the rows and columns that are marked."""
    inside, diagonal = rows[chain.i] & columns[chain.j], np.flatnonzero(columns)
    leaving = np.bincount(chain.i, chain.share, chain.count)
    return (
        np.concatenate([chain.i[inside], diagonal]),
        np.concatenate([chain.j[inside], diagonal]),
        np.concatenate([-chain.share[inside], leaving[diagonal]]),
    )
