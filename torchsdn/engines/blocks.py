"""A problem's pairs, in blocks of bounded size. No block holds a pair with i = j, or one off the graph."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.problem import Problem, total
from torchsdn.parts.links import Links
from torchsdn.parts.measurements import squared_norm
from torchsdn.parts.part import one_value_each


def block_numbers(x: Tensor) -> int:
    """The size of one temporary: small enough for a CPU's cache, or large enough to be worth a launch on a GPU."""
    return 2**17 if x.is_cpu else 2**21


@dataclass
class Block:
    """Pairs of shape (runs, rows, n − 1) without a graph, or (runs, links) on one."""

    runs: slice
    rows: range
    i: Tensor
    j: Tensor
    xi: Tensor
    xj: Tensor
    weight: Tensor | None = None
    edge: Tensor | None = None

    def pick(self, mu: Tensor | None) -> Tensor | None:
        if mu is None:
            return None
        return mu[self.runs, self.i, self.j] if self.edge is None else mu[self.runs].index_select(1, self.edge)

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else self.weight * values

    def for_each_agent(self, values: Tensor) -> Tensor:
        if self.edge is None:
            return values.sum(2)
        sums = values.new_zeros((len(values), len(self.rows), *values.shape[2:]), dtype=torch.float64)
        return sums.index_add(1, self.i - self.rows.start, values.double())

    def for_each_run(self, values: Tensor) -> Tensor:
        return total(values.sum(2) if self.edge is None else values)


def blocks(problem: Problem, x: Tensor) -> Iterator[Block]:
    return _all_pairs(problem, x) if problem.links is None else _linked_pairs(problem, problem.links, x)


def run_slices(x: Tensor, pairs: int, numbers: int | None = None) -> Iterator[slice]:
    together = max(1, (numbers or block_numbers(x)) // (pairs * x.shape[2]))
    return (slice(start, start + together) for start in range(0, len(x), together))


def _all_pairs(problem: Problem, x: Tensor) -> Iterator[Block]:
    _, n, d = x.shape
    if n == 1:
        return
    # Agent i's partners are i + 1, …, i + n − 1 around a circle: a view that skips the diagonal without a copy.
    circle = torch.cat([x, x], 1).transpose(1, 2).contiguous()
    agents = torch.arange(2 * n, device=x.device) % n
    height = max(1, block_numbers(x) // ((n - 1) * d))
    for first in range(0, len(problem.rows), height):
        rows = problem.rows[first : first + height]
        own, others = slice(rows.start, rows.stop), slice(rows.start + 1, rows.stop + n - 1)
        i, j = agents[own, None], agents[others].unfold(0, n - 1, 1)
        for runs in run_slices(x, len(rows) * (n - 1)):
            xj = circle[runs, :, others].unfold(2, n - 1, 1).permute(0, 2, 3, 1)
            yield Block(runs, rows, i, j, circle[runs, :, own, None].permute(0, 2, 3, 1).expand_as(xj), xj)


def _linked_pairs(problem: Problem, links: Links, x: Tensor) -> Iterator[Block]:
    first = problem.rows.start
    while first < problem.rows.stop:
        fitting = int(np.searchsorted(links.starts, links.starts[first] + block_numbers(x) // x.shape[2], "right")) - 1
        rows = range(first, min(max(fitting, first + 1), problem.rows.stop))
        first = rows.stop
        span = slice(links.starts[rows.start], links.starts[rows.stop])
        i, j = links.i[span].long(), links.j[span].long()
        weight = None if links.weight is None else links.weight[span].to(x)
        for runs in run_slices(x, len(i)) if len(i) else ():
            xi, xj = x[runs].index_select(1, i), x[runs].index_select(1, j)
            yield Block(runs, rows, i, j, xi, xj, weight, links.edge[span])


def bound(problem: Problem, block: Block) -> Tensor:
    """A Distance's ε for the block's pairs."""
    bounds = problem.bounds
    if bounds is None:
        assert problem.radius and problem.radius.of_pairs is not None
        return problem.radius.of_pairs[block.i, block.j].to(block.xi)
    bounds = bounds if len(bounds) == 1 else bounds[block.runs]
    return bounds[:, block.i] if bounds.shape[1] > 1 else bounds.reshape(-1, *[1] * block.i.ndim)


def measure(problem: Problem, block: Block) -> Tensor:
    """g for the block's pairs."""
    if problem.radius:
        return (squared_norm(block.xi - block.xj) - bound(problem, block).square()) / 2
    g = problem.measurement(block.xi, block.xj, block.i, block.j)
    return one_value_each(g, block.xi.shape[:-1], "the measurement g", "pair").to(block.xi.dtype)


def pair_values(problem: Problem, x: Tensor) -> Tensor:
    """g in the shape of a stored dual. The two directions of an undirected edge are averaged."""
    links, n = problem.links, x.shape[1]
    values = x.new_zeros((len(x), n, n) if links is None else (len(x), links.edges))
    for block in blocks(problem, x):
        g = measure(problem, block)
        if block.edge is None:
            values[block.runs, block.i, block.j] = g
        else:
            values[block.runs].index_add_(1, block.edge.long(), g)
    return values if links is None or links.directed else values / 2


def network(problem: Problem, x: Tensor, mu: Tensor | None) -> Tensor:
    """a·λ as a sparse tensor of shape (runs, n, n)."""
    indices, values = [x.new_empty((3, 0), dtype=torch.int64)], [x.new_empty(0)]
    for block in blocks(problem, x):
        weight = block.weighted(problem.dual.weight(link_test(problem, block), block.pick(mu)))
        run, *place = weight.nonzero().unbind(1)
        i, j = (ends.expand(weight.shape[1:])[tuple(place)] for ends in (block.i, block.j))
        indices.append(torch.stack([run + block.runs.start, i, j]))
        values.append(weight[(run, *place)])
    n = x.shape[1]
    return torch.sparse_coo_tensor(
        torch.cat(indices, 1), torch.cat(values), (len(x), n, n), device=x.device, check_invariants=False
    ).coalesce()


def link_test(problem: Problem, block: Block) -> Tensor:
    """What the dual's weight is taken of: g, or 2g where only its sign counts, since halving can round to zero."""
    if problem.radius and problem.dual.sharp:
        return squared_norm(block.xi - block.xj) - bound(problem, block).square()
    return measure(problem, block)
