"""A problem's pairs, in blocks of bounded size. No block holds a pair with i = j, or one off the graph."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.pace import Pace
from torchsdn.engines.problem import Problem, total
from torchsdn.parts.links import Links
from torchsdn.parts.measurements import tie_margin
from torchsdn.parts.part import one_value_each
from torchsdn.parts.spaces import squared_norm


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
    #: The problem's masses.
    masses: Tensor | None = None
    #: A Distance's ε, where it is not to be looked up.
    bound: Tensor | None = None

    def pick(self, mu: Tensor | None) -> Tensor | None:
        if mu is None:
            return None
        return mu[self.runs, self.i, self.j] if self.edge is None else mu[self.runs].index_select(1, self.edge)

    def of_agents(self, values: Tensor, agents: Tensor) -> Tensor:
        """``values``, of shape (runs or 1, n or 1), at ``i`` or ``j``."""
        values = values if len(values) == 1 else values[self.runs]
        return values[:, agents] if values.shape[1] > 1 else values.reshape(-1, *[1] * agents.ndim)

    @property
    def _factor(self) -> Tensor | None:
        if self.masses is None:
            return self.weight
        heard = self.of_agents(self.masses, self.j)
        return heard if self.weight is None else self.weight * heard

    def weighted(self, values: Tensor) -> Tensor:
        """Times a, and the speaker's mass."""
        return values if (factor := self._factor) is None else factor * values

    def for_each_agent(self, values: Tensor) -> Tensor:
        if self.edge is None:
            return values.sum(2)
        sums = values.new_zeros((len(values), len(self.rows), *values.shape[2:]), dtype=torch.float64)
        return sums.index_add(1, self.i - self.rows.start, values.double())

    def for_each_run(self, values: Tensor) -> Tensor:
        """The sum, in which each listener counts by its mass."""
        values = values.sum(2, keepdim=True) if self.edge is None else values
        return total(values if self.masses is None else values * self.of_agents(self.masses, self.i))

    def lowest(self, g: Tensor, k: int) -> Tensor:
        """1 for each listener's k pairs of lowest g and then lowest j, and 0 for its others."""
        g = g.detach()
        if self.edge is None:
            by_index = self.j.argsort(1).expand_as(g)
            chosen = by_index.gather(2, g.gather(2, by_index).argsort(dim=2, stable=True)[:, :, :k])
            return torch.zeros_like(g).scatter_(2, chosen, 1)
        order = g.argsort(dim=1, stable=True)
        order = order.gather(1, self.i[order].argsort(dim=1, stable=True))
        rank = torch.arange(len(self.i), device=g.device) - torch.searchsorted(self.i, self.i)
        return torch.zeros_like(g).scatter_(1, order, (rank < k).to(g).expand_as(g))


def given(problem: Problem, block: Block, g: Tensor, mu: Tensor | None) -> Tensor | None:
    """What the dual is told of each pair besides g: its stored value, or whether it is among the nearest."""
    return block.pick(mu) if problem.dual.count is None else block.lowest(g, problem.dual.count)


def blocks(problem: Problem, x: Tensor) -> Iterator[Block]:
    pace = Pace()
    for block in _all_pairs(problem, x) if problem.links is None else _linked_pairs(problem, problem.links, x):
        pace.reach((block.rows.start - problem.rows.start) / len(problem.rows))
        yield block
    pace.close()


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
            xi = circle[runs, :, own, None].permute(0, 2, 3, 1).expand_as(xj)
            yield Block(runs, rows, i, j, xi, xj, masses=problem.masses)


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
            yield Block(runs, rows, i, j, xi, xj, weight, links.edge[span], problem.masses)


def bound(problem: Problem, block: Block) -> Tensor:
    """A Distance's ε for the block's pairs."""
    bounds = problem.bounds
    if block.bound is not None:
        return block.bound
    if bounds is None:
        assert problem.radius and problem.radius.of_pairs is not None
        return problem.radius.of_pairs[block.i, block.j].to(block.xi)
    return block.of_agents(bounds, block.i)


def measure(problem: Problem, block: Block) -> Tensor:
    """g for the block's pairs."""
    if problem.radius:
        return (squared_norm(problem.space.difference(block.xi, block.xj)) - bound(problem, block).square()) / 2
    return measure_to(problem, block, problem.space.nearest(block.xi, block.xj))


def measure_to(problem: Problem, block: Block, xj: Tensor) -> Tensor:
    """The measurement itself, with ``xj`` as the speakers' images in the space."""
    g = problem.measurement(block.xi, xj, block.i, block.j)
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


class Ball(NamedTuple):
    """A Distance, for a block's pairs."""

    difference: Tensor
    g: Tensor
    test: Tensor  # what the dual's weight is taken of
    size: Tensor  # of the terms that make up g
    near_tie: Tensor | None


def ball(problem: Problem, block: Block) -> Ball:
    difference, eps = problem.space.difference(block.xi, block.xj), bound(problem, block)
    reach, info = eps * eps, torch.finfo(difference.dtype)
    excess = squared_norm(difference) - reach
    g, near_tie = excess * 0.5, None
    if problem.dual.sharp:
        own = block.xi if block.edge is not None else block.xi[:, :, :1]
        near_tie = excess.abs() < tie_margin(eps.abs(), problem.space.scale(own).abs().sum(-1), info.eps)
    # Halving can round to zero, so a sharp dual tests the excess itself.
    return Ball(difference, g, excess if problem.dual.sharp else g, (reach + g.detach()).clamp_(max=info.max), near_tie)


def straight(problem: Problem, block: Block) -> Tensor | None:
    """The direction of the pull, where that is not g's slope."""
    if (along := problem.measurement.straight_pull(block.xi.shape[-1])) is None:
        return None
    gaps = zip(along, problem.space.difference(block.xi, block.xj).unbind(-1), strict=True)
    return torch.stack([gap if pulled else torch.zeros_like(gap) for pulled, gap in gaps], -1)
