"""Groups of agents that are linked by small gaps."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsdn.parts.spaces import FLAT, Space


class Cloud:
    """One run's agents, as points of shape (n, d) in float64."""

    def __init__(self, points: np.ndarray, space: Space = FLAT) -> None:
        self.points, self.space = points, space
        periods = space.periods(points.shape[1]) if space.wraps else ()
        self._periods = {axis: period for axis, period in enumerate(periods) if period < math.inf}

    @staticmethod
    def of(state: Tensor, space: Space = FLAT) -> "Cloud":
        return Cloud(state.detach().cpu().double().numpy().reshape(len(state), -1), space)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.points[:, -1])

    def labels(self, tol: float) -> np.ndarray:
        """Numbers from 0 up, equal for agents that are linked by gaps of at most ``tol``."""
        if not self._periods:
            return _components(self.points, self._order, tol)
        # An agent near a seam gets a twin beyond it.
        points, agents = self.points.copy(), np.arange(len(self.points))
        for axis, period in self._periods.items():
            points[:, axis] %= period
            near = points[:, axis] <= tol
            twins = points[near] + period * (np.arange(points.shape[1]) == axis)
            points, agents = np.concatenate([points, twins]), np.concatenate([agents, agents[near]])
        labels, n = _components(points, np.argsort(points[:, -1]), tol), len(self.points)
        return _joined(labels[:n], labels[agents[n:]], labels[n:])

    def offsets(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One member of each group, and each agent's offset from its group's."""
        member = np.empty(labels.max() + 1, np.int64)
        member[labels] = np.arange(len(labels))
        offsets = self.points - self.points[member][labels]
        for axis, period in self._periods.items():
            offsets[:, axis] -= period * np.round(offsets[:, axis] / period)
        return member, offsets

    def widest(self, labels: np.ndarray) -> float:
        """The largest extent of any group along any coordinate."""
        return float(self.widths(labels).max())

    def widths(self, labels: np.ndarray) -> np.ndarray:
        """The same for each group."""
        member, offsets = self.offsets(labels)
        widths = np.zeros(len(member))
        for column in offsets.T:
            low, high = np.zeros(len(member)), np.zeros(len(member))
            np.minimum.at(low, labels, column)
            np.maximum.at(high, labels, column)
            widths = np.maximum(widths, high - low)
        return widths


def find_clusters(
    state: Tensor, tol: float, mass: Tensor | None = None, space: Space = FLAT
) -> tuple[Tensor, Tensor, Tensor]:
    """The centers (k, d) in ascending order, the sizes, and each agent's label, for a state of shape (n,) or (n, d)."""
    return clusters_of(state, Cloud.of(state, space).labels(tol), mass, space)


def clusters_of(state: Tensor, labels: np.ndarray, mass: Tensor | None, space: Space) -> tuple[Tensor, Tensor, Tensor]:
    """The same, for groups that are known."""
    cloud, sizes = Cloud.of(state, space), np.bincount(labels)
    # Averaging offsets from a member gives a frozen cluster its exact place.
    (member, offsets), weights = cloud.offsets(labels), sizes
    if mass is not None:
        masses = mass.cpu().double().numpy()
        offsets, weights = offsets * masses[:, None], np.bincount(labels, masses)
    anchors = cloud.points[member]
    means = anchors + np.stack([np.bincount(labels, column) for column in offsets.T], 1) / weights[:, None]
    centers = torch.from_numpy(means)
    if space.confines:
        members = torch.from_numpy(anchors).to(state.dtype)
        centers = space.project(centers.to(state.dtype), members)
        # Agents all round a sphere have no mean direction.
        centers = torch.where(centers.isfinite(), centers, members).double()
    order = np.lexsort(centers.numpy().T[::-1])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    places, counts, own = (torch.from_numpy(array) for array in (centers.numpy()[order], sizes[order], rank[labels]))
    return places.to(state), counts.to(state.device), own.to(state.device)


def _joined(labels: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """With the groups ``first[k]`` and ``second[k]`` made one."""
    if not len(first):
        return labels
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = max(labels.max(), second.max()) + 1
    links = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1][labels].astype(np.int64)


def _components(points: np.ndarray, order: np.ndarray, tol: float) -> np.ndarray:
    """``order`` sorts the points by their last coordinate."""
    # No link crosses a gap wider than tol along any one axis.
    labels = np.zeros(len(points), np.int64)
    for k, column in enumerate(points.T[::-1]):
        if k:
            order = np.lexsort((column, labels)) if labels.any() else np.argsort(column)
        values, groups, begins = column[order], labels[order], np.ones(len(points), bool)
        begins[1:] = (groups[1:] != groups[:-1]) | (values[1:] - values[:-1] > tol)
        labels[order] = begins.cumsum() - 1
    if points.shape[1] == 1:
        return labels
    ordered, starts = points[order], np.flatnonzero(begins)
    widths = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
    with np.errstate(over="ignore"):
        loose = order[(np.square(widths).sum(1) > tol * tol)[labels[order]]]
    if not len(loose):
        return labels
    from torchsdn.run.clusters_kernel import flood

    labels[loose] = len(starts) + flood(points[loose], labels[loose], tol)
    return np.unique(labels, return_inverse=True)[1]
