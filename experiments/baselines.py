"""The fastest step that a user would write for one model, in NumPy, SciPy or torch. Each only moves the agents."""

import numpy as np
import torch
from scipy.spatial import KDTree


def all_pairs(x, eps):
    listens = np.abs(np.subtract.outer(x, x)) <= eps[:, None]
    return (listens @ x) / np.count_nonzero(listens, axis=1)


def prefix_sums(x, eps):
    rank = x.argsort()
    ascending, bound = x[rank], eps if np.isscalar(eps) else eps[rank]
    before = np.zeros(len(x) + 1)
    np.cumsum(ascending, out=before[1:])
    first, end = ascending.searchsorted(ascending - bound), ascending.searchsorted(ascending + bound, side="right")
    means = np.empty(len(x))
    means[rank] = (before[end] - before[first]) / (end - first)
    return means


def each_until_frozen(starts, eps, tol):
    ends = starts.copy()
    for x in ends[:, :, 0]:
        while np.abs((means := prefix_sums(x, eps)) - x).max() > tol:
            x[:] = means
    return ends


def _means_over_edges(x, first, second):
    sums, members = x.reshape(len(x), -1).T.copy(), np.ones(len(x))
    columns = sums.copy()
    for listener, speaker in ((first, second), (second, first)):
        members += np.bincount(listener, minlength=len(x))
        for total, column in zip(sums, columns, strict=True):
            total += np.bincount(listener, column[speaker], len(x))
    return (sums / members).T.reshape(x.shape)


def k_d_tree(x, eps):
    pairs = KDTree(x).query_pairs(eps, output_type="ndarray")
    return _means_over_edges(x, pairs[:, 0], pairs[:, 1])


def edge_list(x, eps, first, second):
    (close,) = np.nonzero(np.abs(x[first] - x[second]) <= eps)
    return _means_over_edges(x, first[close], second[close])


def logistic_blocks(x, eps, beta):
    x = torch.from_numpy(x)
    means = torch.empty_like(x)
    for first in range(0, len(x), 32):
        rows = slice(first, first + 32)
        weight = (x[rows, None] - x).square_().sub_(eps**2).mul_(-beta / 2).sigmoid_()
        weight.diagonal(first).fill_(1)
        means[rows] = weight @ x / weight.sum(1)
    return means.numpy()


def autograd_blocks(x, g):
    x = torch.from_numpy(x)
    moved = x.clone()
    for first in range(0, len(x), 32):
        own = x[first : first + 32, None].clone().requires_grad_()
        values = g(own, x)
        linked = (values <= 0).to(x)
        values.backward(linked)
        moved[first : first + 32] -= own.grad[:, 0] / linked.sum(1)
    return moved.numpy()


def gaussian_tree(x, width):
    """Blurring mean shift, without the weights that rounding would lose."""
    tree = KDTree(x)
    i, j = tree.query_pairs(width * np.sqrt(-2 * np.log(2.0**-53)), output_type="ndarray").T
    gaps = x[j] - x[i]
    weights = np.exp(np.einsum("pk,pk->p", gaps, gaps) / (-2 * width**2))
    pulls = [np.bincount(i, weights * gap, len(x)) - np.bincount(j, weights * gap, len(x)) for gap in gaps.T]
    return x + np.stack(pulls, 1) / (1 + np.bincount(i, weights, len(x)) + np.bincount(j, weights, len(x)))[:, None]
