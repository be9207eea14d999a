"""A k-d tree. On the CPU it leaves out the cells in which bounds on any traced g show no link.

Under ``Distance`` and a sharp dual, on any device, a cell on one side of an agent's bound is settled by its sums.
Rounding is monotone, so a box's corners bound the very numbers that the test of a pair would see, and no cell is
settled wrongly. A cell keeps its mean in two parts and its scatter about that mean, so nothing cancels far from the
origin, and equal agents pull each other with a force of exactly zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn.engines.blocks import block_numbers
from torchsdn.engines.dense import block_sums
from torchsdn.engines.engine import Engine
from torchsdn.engines.formula import formula_of
from torchsdn.engines.problem import Problem, Sums, kernels, total, two_sum
from torchsdn.engines.program import Buffer, Outputs, Program
from torchsdn.parts.measurements import tie_margin
from torchsdn.parts.spaces import squared_norm

_LEAF = 32


class Tree(Engine):
    name = "tree"

    @staticmethod
    def refusal(problem: Problem) -> str | None:
        if problem.links is not None or (problem.radius and problem.bounds is None):
            return "a model without a graph or pair_eps"
        formula = None if _settles_in_torch(problem) else formula_of(problem)
        if not _settles_in_torch(problem) and (formula is None or not formula.terms.prunable):
            return "Distance(eps) and a sharp dual, or on the CPU a g and a dual whose bounds can rule out links"
        return None

    def plan(self, program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
        kernels("torchsdn.engines.kernels.packets").Packets(program, problem, x, mu, tree=True).sum_into(out)

    def in_torch(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        if not _settles_in_torch(problem):
            return block_sums(problem, x, mu, curvature)
        assert problem.bounds is not None
        rows, conflicting = slice(problem.rows.start, problem.rows.stop), problem.dual.side > 0
        runs = zip(x, problem.bounds.abs().expand(x.shape[:2]), strict=True)
        each = [_Walk(state, rows, own[rows], conflicting).sums() for state, own in runs]
        degree, force, totals = (torch.stack(values) for values in zip(*each, strict=True))
        return Sums(degree, force, degree.unsqueeze(2), totals)


def worth_a_tree(problem: Problem) -> bool:
    _, n, d = problem.like.shape
    # A tree prunes little until it has split every coordinate.
    # Off the CPU it costs many small launches, so it must save more.
    return n >= (128 if problem.like.is_cpu else 2048) << d and Tree.refusal(problem) is None


def _settles_in_torch(problem: Problem) -> bool:
    return problem.bounds is not None and problem.dual.sharp and problem.mass is None and not problem.space.wraps


class _Cells(NamedTuple):
    """One level of the tree. The children of cell c are 2c and 2c + 1."""

    low: Tensor
    high: Tensor
    members: Tensor
    mean: Tensor
    rest: Tensor  # what rounding took from the mean
    scatter: Tensor  # Σ ‖x − mean‖²


def _leaves(x: Tensor) -> tuple[Tensor, Tensor]:
    """The states in leaves of one size, (leaves, size, d), and which of them are not copies that only fill up."""
    n, d = x.shape
    depth = ((n - 1) // _LEAF).bit_length()
    order = torch.arange(-(-n >> depth) << depth, device=x.device)
    for level in range(depth):
        cells = x.index_select(0, order % n).view(2**level, -1, d)
        widest = (cells.amax(1) - cells.amin(1)).argmax(1)
        keys = cells.take_along_dim(widest[:, None, None], 2).squeeze(2)
        order = order.view_as(keys).gather(1, keys.argsort(dim=1, stable=True)).flatten()
    return x.index_select(0, order % n).view(2**depth, -1, d), (order < n).view(2**depth, -1)


def _levels(points: Tensor, real: Tensor) -> list[_Cells]:
    members, origin, copies = real.sum(1).double(), points[:, 0].double(), ~real.unsqueeze(2)
    offsets = (points - origin.unsqueeze(1)).masked_fill(copies, 0)
    shift = offsets.sum(1) / members.clamp(min=1).unsqueeze(1)
    scatter = squared_norm((offsets - shift.unsqueeze(1)).masked_fill(copies, 0)).sum(1)
    levels = [_Cells(points.amin(1), points.amax(1), members, *two_sum(origin, shift), scatter)]
    while len(levels[0].members) > 1:
        left, right = (_Cells(*(values[side::2] for values in levels[0])) for side in (0, 1))
        members, gap = left.members + right.members, (right.mean - left.mean) + (right.rest - left.rest)
        share = right.members / members.clamp(min=1)
        mean = two_sum(left.mean, left.rest + gap * share.unsqueeze(1))
        scatter = squared_norm(gap) * left.members * share + (left.scatter + right.scatter)
        levels.insert(0, _Cells(left.low.minimum(right.low), left.high.maximum(right.high), members, *mean, scatter))
    return levels


class _Walk:
    """Takes pairs of a listener and a cell down one run's tree, in batches. The host sees only the batches' sizes."""

    def __init__(self, x: Tensor, rows: slice, bounds: Tensor, conflicting: bool) -> None:
        # A state that is not finite would leave every cell undecided.
        self.finite = x.isfinite().all()
        x = torch.where(self.finite, x, 0)
        points, self.real = _leaves(x)
        self.levels, self.columns = _levels(points, self.real), points.transpose(1, 2).contiguous()
        self.own, self.reach, self.conflicting = x[rows], bounds * bounds, conflicting
        self.margin = tie_margin(bounds, self.own.abs().sum(1), torch.finfo(x.dtype).eps)
        self.force = torch.zeros_like(self.own, dtype=torch.float64)
        # Each listener will meet itself.
        self.degree = torch.full_like(self.reach, 0 if conflicting else -1, dtype=torch.float64)
        self.ties = -(self.reach < self.margin).sum().double()
        self.squares = self.lost = self.force.new_zeros(1)

    def sums(self) -> tuple[Tensor, Tensor, Tensor]:
        everyone = torch.arange(len(self.own), device=self.own.device)
        self._descend(0, everyone, torch.zeros_like(everyone))
        squares, thresholds = (self.squares + self.lost)[0], total((self.degree * self.reach)[None])[0]
        energy = (squares - thresholds) / 4
        energy = energy.clamp(min=0) if self.conflicting else energy.clamp(max=0)
        totals = torch.stack([energy, energy, (squares + thresholds) / 4, (self.ties > 0).double()])
        degree, force, totals = (values.where(self.finite, torch.nan) for values in (self.degree, self.force, totals))
        return degree.to(self.own), force.to(self.own), totals

    def _descend(self, level: int, listeners: Tensor, cells: Tensor) -> None:
        size = max(1, block_numbers(self.own) // (2 * self.own.shape[1]))
        for i, cell in zip(listeners.split(size), cells.split(size), strict=True):
            i, cell = _take(self._settle(self.levels[level], i, cell).nonzero().squeeze(1), i, cell)
            if len(i) and level + 1 < len(self.levels):
                self._descend(level + 1, torch.cat([i, i]), torch.cat([2 * cell, 2 * cell + 1]))
            elif len(i):
                few = max(1, 2 * block_numbers(self.own) // self.columns[0].numel())
                for pairs in zip(i.split(few), cell.split(few), strict=True):
                    self._visit(*pairs)

    def _settle(self, cells: _Cells, i: Tensor, cell: Tensor) -> Tensor:
        """Add the cells whose sums will do, and mark those that must be opened."""
        own, reach, margin = _take(i, self.own, self.reach, self.margin)
        low, high, members = _take(cell, cells.low, cells.high, cells.members)
        above, below = own - low, high - own
        near, far = squared_norm(above.minimum(below).clamp(max=0)), squared_norm(above.maximum(below))
        clear = (reach - far >= margin) | ((near > reach) & (near - reach >= margin))
        settled = clear | (near == far)
        self.ties += (members * (settled & ~clear)).sum()
        linked = (settled & ((far <= reach) ^ self.conflicting)).nonzero().squeeze(1)
        i, cell, own, members = _take(linked, i, cell, own, members)
        mean, rest, scatter = _take(cell, cells.mean, cells.rest, cells.scatter)
        gap = (own - mean) - rest
        self._add(i, members, members.unsqueeze(1) * gap, members * squared_norm(gap) + scatter)
        return ~settled

    def _visit(self, i: Tensor, leaf: Tensor) -> None:
        own, reach, margin = (values.unsqueeze(-1) for values in _take(i, self.own, self.reach, self.margin))
        others, real = _take(leaf, self.columns, self.real)
        gaps = own - others
        squared = squared_norm(gaps.transpose(1, 2))
        self.ties += (((squared - reach).abs() < margin) & real).count_nonzero()
        linked = (squared > reach if self.conflicting else squared <= reach) & real
        weight = linked.to(gaps)
        self._add(i, weight.sum(1), (gaps * weight.unsqueeze(1)).sum(2), squared.where(linked, 0).sum(1))

    def _add(self, i: Tensor, degree: Tensor, force: Tensor, squares: Tensor) -> None:
        self.degree.index_add_(0, i, degree.double())
        for axis, values in enumerate(force.double().unbind(1)):
            self.force[:, axis].index_add_(0, i, values)
        self.squares, rest = two_sum(self.squares, total(squares[None]))
        self.lost = self.lost + rest


def _take(index: Tensor, *tensors: Tensor) -> list[Tensor]:
    return [tensor.index_select(0, index) for tensor in tensors]
