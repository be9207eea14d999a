"""The reference engine: every pair, in pure torch, for any model."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn.engines.blocks import Block, blocks, bound, measure
from torchsdn.engines.problem import Engine, Problem, Sums, two_sum
from torchsdn.parts.measurements import squared_norm, tie_margin
from torchsdn.parts.stored import Stored


class Dense(Engine):
    name = "dense"

    def sums(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        with torch.no_grad():
            return block_sums(problem, x.detach(), mu, curvature)


class _Pairs(NamedTuple):
    g: Tensor
    weight: Tensor  # a·λ
    pull: Tensor  # a·λ·∇g
    bend: Tensor | None  # a·λ·diag ∇²g, or None where that equals the weight
    size: Tensor  # of the terms that make up g
    near_tie: Tensor | None


def block_sums(problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
    """The four sums. Where gradients are enabled they are differentiable, at the price of memory for every pair."""
    runs, rows = len(x), problem.rows
    degree, force = x.new_zeros((runs, len(rows))), x.new_zeros((runs, len(rows), x.shape[2]))
    bend = torch.zeros_like(force) if curvature and not problem.is_distance else None
    totals = x.new_zeros((runs, 4), dtype=torch.float64)
    lost = torch.zeros_like(totals)
    for block in blocks(problem, x):
        stored = block.pick(mu)
        pairs = (
            _distance(problem, block, stored) if problem.is_distance else _autograd(problem, block, stored, curvature)
        )
        own = block.runs, slice(block.rows.start - rows.start, block.rows.stop - rows.start)
        degree[own] = block.for_each_agent(pairs.weight)
        force[own] = block.for_each_agent(pairs.pull)
        if bend is not None and pairs.bend is not None:
            bend[own] = block.for_each_agent(pairs.bend)
        # There may be thousands of blocks, so what each addition loses is kept.
        totals[block.runs], rest = two_sum(totals[block.runs], _totals(problem, block, pairs, stored))
        lost[block.runs] += rest.detach().nan_to_num(0.0)
    return Sums(degree, force, degree.unsqueeze(2) if problem.is_distance else bend, totals + lost)


def _distance(problem: Problem, block: Block, mu: Tensor | None) -> _Pairs:
    difference, eps = block.xi - block.xj, bound(problem, block)
    squared, reach = squared_norm(difference), eps * eps
    excess = squared - reach
    g, near_tie = excess / 2, None
    if problem.dual._sharp:
        own = block.xi if block.edge is not None else block.xi[:, :, :1]
        near_tie = excess.abs() < tie_margin(eps.abs(), own.abs().sum(-1), torch.finfo(g.dtype).eps)
    # Halving can round to zero, so a sharp dual tests the excess itself.
    weight = block.weighted(problem.dual.weight(excess if problem.dual._sharp else g, mu))
    size = torch.add(reach, g.detach()).clamp_(max=torch.finfo(g.dtype).max)
    return _Pairs(g, weight, weight.unsqueeze(-1) * difference, None, size, near_tie)


def _autograd(problem: Problem, block: Block, mu: Tensor | None, curvature: bool) -> _Pairs:
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each pair has its own copy of xi, so a pair without a link cannot pass a NaN to the others.
        own = block.xi if keep and block.xi.requires_grad else block.xi.detach().requires_grad_()
        g = measure(problem, replace(block, xi=own))
        problem.note_graph(g, own)
        slope = derivative(g, own, keep or curvature)
        bend = diagonal(slope, own) if curvature else None
    weight = block.weighted(problem.dual.weight(g, mu))
    factor = weight.unsqueeze(-1)
    unlinked = factor == 0
    pull = factor * slope.masked_fill(unlinked, 0)
    bend = None if bend is None else factor * bend.masked_fill(unlinked, 0)
    return _Pairs(g, weight, pull, bend, g.abs().clamp(max=torch.finfo(g.dtype).max), None)


def _totals(problem: Problem, block: Block, pairs: _Pairs, mu: Tensor | None) -> Tensor:
    dual = problem.dual
    psi, error = dual._energy_and_error(pairs.g, mu)
    terms = block.weighted(psi)
    energy = lyapunov = block.for_each_run(terms)
    sizes = pairs.weight.abs() * pairs.size
    if not dual._sharp:
        sizes = sizes + terms.abs()
    if error is not None:
        sizes = sizes + block.weighted(error).abs() / torch.finfo(psi.dtype).eps
    if isinstance(dual, Stored):
        penalty = dual._penalty(psi)
        lyapunov = block.for_each_run(block.weighted(penalty * pairs.g.relu()))
        sizes = sizes + block.weighted(penalty * pairs.size * (pairs.g > 0)).abs()
    ties = torch.zeros_like(energy) if pairs.near_tie is None else pairs.near_tie.flatten(1).any(1).double()
    return torch.stack([energy / 2, lyapunov / 2, block.for_each_run(sizes) / 2, ties], 1)


def derivative(values: Tensor, of: Tensor, keep_graph: bool) -> Tensor:
    """The gradient of the sum of ``values``, which is zero where they do not depend on ``of``."""
    if not values.requires_grad:
        return torch.zeros_like(of)
    (slope,) = torch.autograd.grad(
        values, of, torch.ones_like(values), retain_graph=True, create_graph=keep_graph, allow_unused=True
    )
    return torch.zeros_like(of) if slope is None else slope


def diagonal(slope: Tensor, of: Tensor) -> Tensor:
    """The second derivative along each coordinate, where each row of ``slope`` depends on the same row of ``of``."""
    return torch.stack([derivative(slope[..., axis], of, False)[..., axis] for axis in range(of.shape[-1])], -1)
