"""A graph laid out for the engines."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class LinkedPairs(NamedTuple):
    """The pairs i < j with a link in either direction, in ascending order."""

    i: Tensor
    j: Tensor
    #: a_ij and a_ji, in shape (pairs, 2). None where all are 1.
    weights: Tensor | None


class Links:
    """Compressed rows: agent i listens to ``j[starts[i]:starts[i + 1]]``, in ascending order.

    An undirected edge gives two links, and an edge of weight zero gives none.
    """

    def __init__(
        self, i: Tensor, j: Tensor, weight: Tensor | None, directed: bool, n: int, device: torch.device
    ) -> None:
        self.n, self.directed, self.edges = n, directed, len(i)
        edge = torch.arange(len(i), dtype=torch.int32, device=i.device)
        if weight is not None:
            i, j, edge = i[weight != 0], j[weight != 0], edge[weight != 0]
        if not directed:
            i, j, edge = torch.cat([i, j]), torch.cat([j, i]), torch.cat([edge, edge])
        order = (i * n + j).argsort(stable=True)
        edge = edge.index_select(0, order)
        #: On the host, so that cutting the rows into blocks never waits for a device.
        self.starts = np.concatenate([[0], np.cumsum(np.bincount(i.numpy(), minlength=n))])
        self.j = j.int().index_select(0, order).to(device)
        #: The edge that each link comes from.
        self.edge = edge.to(device)
        self.weight = None if weight is None else weight.index_select(0, edge).to(device)
        self.nonnegative = weight is None or bool((weight >= 0).all())

    @cached_property
    def i(self) -> Tensor:
        """The listener of each link."""
        return torch.from_numpy(np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.starts))).to(self.j.device)

    @cached_property
    def pairs(self) -> LinkedPairs:
        i, j = self.i.long(), self.j.long()
        keys, pair = (i.minimum(j) * self.n + i.maximum(j)).unique(return_inverse=True)
        weights = None
        if self.weight is not None or not self.symmetric:
            weights = keys.new_zeros((len(keys), 2), dtype=torch.float64)
            weights[pair, (i > j).long()] = 1.0 if self.weight is None else self.weight.double()
        return LinkedPairs(keys // self.n, keys % self.n, weights)

    @cached_property
    def symmetric(self) -> bool:
        if not self.directed:
            return True
        i, j = self.i.long(), self.j.long()
        reversed_keys, order = (j * self.n + i).sort()
        if not torch.equal(reversed_keys, i * self.n + j):
            return False
        return self.weight is None or torch.equal(self.weight, self.weight[order])
