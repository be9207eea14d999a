"""Groups of agents that are linked by small gaps."""

import numpy as np
import torch
from torch import Tensor

_SHARE_OF_SPREAD = 1e-6


def default_tolerance(first: Tensor, last: Tensor) -> float:
    spread = max(float((state.amax(0).double() - state.amin(0)).max()) for state in (first, last))
    return max(_SHARE_OF_SPREAD * spread, 4 * torch.finfo(last.dtype).eps * float(last.abs().max()))


def find_clusters(state: Tensor, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The centers (k, d) in ascending order, the sizes, and each agent's label, for a state of shape (n,) or (n, d)."""
    points = state.detach().cpu().double().numpy().reshape(len(state), -1)
    labels = _components(points, tol)
    sizes = np.bincount(labels)
    member = np.empty(len(sizes), np.int64)
    member[labels] = np.arange(len(labels))
    # Averaging offsets from a member gives a frozen cluster its exact place.
    offsets = points - points[member][labels]
    centers = points[member] + np.stack([np.bincount(labels, column) for column in offsets.T], 1) / sizes[:, None]
    order = np.lexsort(centers.T[::-1])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    places, counts, members = (torch.from_numpy(array) for array in (centers[order], sizes[order], rank[labels]))
    return places.to(state), counts.to(state.device), members.to(state.device)


def _components(points: np.ndarray, tol: float) -> np.ndarray:
    # No link crosses a gap wider than tol along any one axis.
    labels = np.zeros(len(points), np.int64)
    for column in points.T[::-1]:
        order = np.lexsort((column, labels)) if labels.any() else np.argsort(column)
        begins = np.concatenate([[True], (np.diff(labels[order]) != 0) | (np.diff(column[order]) > tol)])
        labels[order] = np.cumsum(begins) - 1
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
