"""A guess at the network, over classes of agents that listen to the same agents and are heard by the same.

The guess needs no care for rounding. The proof tests every pair over boxes that hold the present states, so a wrong
guess fails it.
"""

import itertools

import numpy as np

from torchsdn.analysis.limit.agents import EPS, Agents, Pairs, largest, lengths, weighted_means

#: The most pairs of classes that are held in memory, at some 150 bytes each.
MOST_PAIRS = 10_000_000
# Up to this many places, trying all pairs is quicker than a tree, and merging places saves nothing.
_FEW = 128
_QUERIES = 512


class TooMany(Exception):
    """More than ``MOST_PAIRS`` pairs would have to be held."""


class Classes:
    """The agents of a class are linked to each other, and their mean steps as one agent of their total mass would.

    Their states may differ, as they do for ever when lr < 1. ``move`` is the size of the run's latest step, and
    agents nearer to each other than that may be taken for one place. Where the pairs are listed, as on a graph, each
    agent is a class.
    """

    def __init__(self, agents: Agents, x: np.ndarray, move: float) -> None:
        self.agents = agents
        self.label: np.ndarray
        self.label, place = (np.arange(len(x)), x) if agents.pairs is not None else _lumped(agents, x, move)
        self.count = count = int(self.label.max()) + 1
        self.size = np.bincount(self.label)
        by_bound, ends = np.lexsort((agents.bound, self.label)), np.cumsum(self.size)
        #: The members with the least and the largest bound.
        self.narrowest, self.widest = by_bound[ends - self.size], by_bound[ends - 1]
        self.place, self.held = place[self.widest], agents.held[self.widest]
        self.low, self.high = -largest(self.label, -x, count), largest(self.label, x, count)
        self.mean, self.mean_error = weighted_means(self.label, agents.mass, x, count)
        self.mass = np.bincount(self.label, agents.mass)
        own, mass = agents.self_weight[self.widest], agents.mass[self.widest]
        #: What a member puts on itself and on the rest of its class.
        self.self_weight = np.where(own == mass, self.mass, own + (self.size - 1) * mass)
        #: The relative error of those two.
        self.slack = EPS * (2 if (agents.mass == 1).all() else 2 + int(self.size.max()))
        #: Whether a member keeps a share of its own state in each step.
        self.lingers = (own > 0) | (agents.rate < 1)

    def pairs(self, reach: np.ndarray | None = None) -> Pairs:
        """All pairs that can be linked while each class stays within ``reach`` of its place in every coordinate."""
        if self.agents.pairs is not None:
            return self.agents.pairs
        least, most = self.agents.bound[self.narrowest], self.agents.bound[self.widest]
        i, j = _near(self.place, most if reach is None else most + reach + reach.max())
        kept = (most[i] > 0) & ((i != j) | (self.size[i] > 1))
        i, j = i[kept], j[kept]
        return Pairs(i, j, np.ones(len(i)), least[i], most[i])

    def linked(self, pairs: Pairs) -> np.ndarray:
        return lengths(self.place[pairs.i] - self.place[pairs.j]) <= pairs.most


def _lumped(agents: Agents, x: np.ndarray, move: float) -> tuple[np.ndarray, np.ndarray]:
    """Each agent's class and place."""
    spot = _numbered(*x.T)
    if spot.max() >= _FEW and move > 0:
        cells = np.floor((x - x.min(0)) / (move / agents.rate))
        # Agents that never move never merge.
        spot = _numbered(np.where(agents.held, spot, -1), *cells.T)
    places = np.empty((spot.max() + 1, x.shape[1]))
    places[spot] = x
    i, j = _near(places, largest(spot, agents.bound[:, None], len(places))[:, 0])
    # Complex numbers sort by their real parts first, so this finds how many places each agent hears.
    listed = np.sort(_complex(i, lengths(places[i] - places[j])))
    heard = np.searchsorted(listed, _complex(spot, agents.bound), side="right")
    # Members must divide by the same total weight.
    unusual = agents.self_weight != agents.mass
    own, mass = np.where(unusual, agents.self_weight, -1), np.where(unusual, agents.mass, -1)
    return _numbered(spot, heard, agents.held, agents.bound == 0, own, mass), places[spot]


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    return np.stack([real, imaginary], 1).view(complex)[:, 0]


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each row, which equal rows share."""
    varying = [column for column in columns if (column != column[0]).any()] or [columns[0]]
    order = np.lexsort(varying)
    begins = np.logical_or.reduce([(ordered := column[order])[1:] != ordered[:-1] for column in varying])
    numbers = np.zeros(len(order), np.int64)
    numbers[order[1:]] = np.cumsum(begins)
    return numbers


def _near(places: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At least every pair (i, j) that differs by at most ``radius[i]`` in each coordinate."""
    count = len(places)
    if count <= _FEW:
        return np.divmod(np.arange(count * count), count)
    from scipy.spatial import KDTree

    # In the maximum norm the tree only subtracts and compares, so this much covers its rounding and the radius's own.
    radius = radius * (1 + 16 * EPS)
    tree, found, total = KDTree(places), [], 0
    for first in range(0, count, _QUERIES):
        some = slice(first, first + _QUERIES)
        found.append(tree.query_ball_point(places[some], radius[some], p=np.inf, return_length=True))
        if (total := total + int(found[-1].sum())) > MOST_PAIRS:
            raise TooMany
    lists = (
        tree.query_ball_point(places[first : first + _QUERIES], radius[first : first + _QUERIES], p=np.inf)
        for first in range(0, count, _QUERIES)
    )
    flat = itertools.chain.from_iterable(itertools.chain.from_iterable(lists))
    return np.repeat(np.arange(count), np.concatenate(found)), np.fromiter(flat, np.int64, total)
