"""The averaging that a fixed network does, and who reaches whom in it."""

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from torchsdn.analysis.limit.agents import EPS, TINY, largest, sums
from torchsdn.analysis.limit.classes import Classes


class Chain:
    """Class ``i[k]`` moves the share ``rate·share[k]`` of the way to class ``j[k]`` in each step.

    A group is a largest set of classes that all reach each other. It is closed if it listens to no one outside.
    """

    def __init__(self, classes: Classes) -> None:
        pairs = classes.pairs()
        links = pairs.where(classes.linked(pairs) & (pairs.i != pairs.j) & ~classes.held[pairs.i])
        self.i, self.j, self.count = links.i, links.j, classes.count
        weight = links.weight * classes.mass[self.j]
        self.links = np.bincount(self.i, minlength=self.count)
        #: What each class divides by.
        self.total = np.where(self.links > 0, np.bincount(self.i, weight, self.count) + classes.self_weight, 1.0)
        self.share = weight / self.total[self.i]
        #: For each class, the relative error of its shares and of a sum over them.
        self.slack = 2 * classes.slack + (self.links + 8) * EPS
        self._graph = _matrix(self.i, self.j, np.ones(len(self.i)), self.count)
        self.groups, self.group = csgraph.connected_components(self._graph, connection="strong")
        self.group = self.group.astype(np.int64)
        leaves = self.group[self.i] != self.group[self.j]
        self._between = np.divmod(
            np.unique(self.group[self.j[leaves]] * self.groups + self.group[self.i[leaves]]), self.groups
        )
        #: For each class, whether its group is closed.
        self.closed = (np.bincount(self._between[1], minlength=self.groups) == 0)[self.group]

    def pull(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ_j share_ij·(values_j − values_i) for each class, and a bound on its error."""
        gaps = values[self.j] - values[self.i]
        doubts = (self.slack[self.i] * self.share + TINY)[:, None] * np.abs(gaps) + TINY
        return sums(self.i, self.share[:, None] * gaps, self.count), sums(self.i, doubts, self.count)

    def most_reached(self, values: np.ndarray) -> np.ndarray:
        """For each class, the largest of each column of ``values`` among the classes that it reaches, itself too."""
        groups, (heard, listener) = self.groups, self._between
        own = np.full((groups, values.shape[1]), -np.inf)
        np.maximum.at(own, self.group, np.where(np.isnan(values), np.inf, values))
        if not len(heard):
            return own[self.group]
        # Shortest paths find it in one pass. Each column gets a source, whose edge to a group costs that group's rank
        # in units that are longer than any path. These are whole numbers, so nothing rounds.
        order = np.argsort(-own, axis=0).T
        sources = groups + np.arange(len(order))
        graph = _matrix(
            np.concatenate([heard, np.repeat(sources, groups)]),
            np.concatenate([listener, order.ravel()]),
            np.concatenate([np.ones(len(heard)), np.tile(1.0 + groups * np.arange(groups), len(order))]),
            groups + len(order),
        )
        ranks = (csgraph.dijkstra(graph, indices=sources)[:, :groups].astype(np.int64) - 1) // groups
        return np.take_along_axis(own, np.take_along_axis(order, ranks, 1).T, 0)[self.group]

    def periodic(self, classes: Classes) -> np.ndarray:
        """The classes of closed groups whose cycles' lengths share a factor, so that states may go round for ever."""
        alone = self.links == 0
        # A class of three holds cycles of two and of three steps, and one of two lengthens any other cycle by one.
        mixes = classes.lingers | classes.held | np.where(alone, classes.size != 2, classes.size > 1)
        doubtful = self.closed & (np.bincount(self.group, mixes) == 0)[self.group]
        if doubtful.any():
            # Equal states have nothing to pass round.
            ends = largest(self.group, np.hstack([classes.high, -classes.low]), self.groups)
            doubtful &= np.add(*np.hsplit(ends, 2)).any(1)[self.group]
        if doubtful.any():
            roots = np.flatnonzero(doubtful)[np.unique(self.group[doubtful], return_index=True)[1]]
            depth = csgraph.dijkstra(self._graph, indices=roots, unweighted=True, min_only=True)
            i, j = self.i[doubtful[self.i]], self.j[doubtful[self.i]]
            period = np.zeros(self.groups, np.int64)
            np.gcd.at(period, self.group[i], (depth[i] + 1 - depth[j]).astype(np.int64))
            doubtful &= period[self.group] != 1
        return np.flatnonzero(doubtful)


def _matrix(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> csr_matrix:
    """For rows in ascending order, which saves most of what SciPy spends on a small matrix."""
    starts = np.searchsorted(rows, np.arange(size + 1)).astype(np.int32)
    return csr_matrix((values, columns.astype(np.int32), starts), shape=(size, size))
