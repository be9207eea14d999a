"""Every pair, for any model. ``block_sums``, in pure torch, is the reference that the other engines are held to."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn.engines.blocks import Block, ball, blocks, given, measure, straight
from torchsdn.engines.engine import Engine
from torchsdn.engines.problem import Problem, Sums, kernels, two_sum
from torchsdn.engines.program import Buffer, Outputs, Program
from torchsdn.parts.duals import Dual


class Dense(Engine):
    name = "dense"

    def plan(self, program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
        in_matrix = mu is not None or (problem.radius and problem.bounds is None and not problem.dual.count)
        plain = problem.links is problem.mass is None and problem.bounds is not None and not problem.space.wraps
        if plain and problem.dual.links_all:
            kernels("torchsdn.engines.kernels.everyone").plan(program, problem, x, out)
        elif problem.links is None and not in_matrix:
            kernels("torchsdn.engines.kernels.packets").Packets(program, problem, x, mu, tree=False).sum_into(out)
        else:
            kernels("torchsdn.engines.kernels.links").plan(program, problem, x, mu, out)

    def in_torch(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        return block_sums(problem, x, mu, curvature)


class _Pairs(NamedTuple):
    g: Tensor
    weight: Tensor  # a·λ
    pull: Tensor  # a·λ·∇g
    bend: Tensor | None  # a·λ·diag ∇²g, or None where that equals the weight
    size: Tensor | None  # of the terms that make up g; None where the energy is as large
    near_tie: Tensor | None
    mu: Tensor | None  # what the dual was given


def block_sums(
    problem: Problem,
    x: Tensor,
    mu: Tensor | None,
    curvature: bool,
    derivatives: Callable[[Problem, Block, bool], tuple[Tensor, Tensor, Tensor | None]] | None = None,
    *,
    with_totals: bool = True,
) -> Sums:
    """The four sums. Where gradients are enabled they are differentiable, at the price of memory for every pair."""
    runs, rows = len(x), problem.rows
    degree, force = x.new_zeros((runs, len(rows))), x.new_zeros((runs, len(rows), x.shape[2]))
    bend = torch.zeros_like(force) if curvature and problem.radius is None else None
    totals = x.new_zeros((runs, 4), dtype=torch.float64)
    lost, averages = torch.zeros_like(totals), problem.measurement.straight_pull(x.shape[2])
    lean = x.is_cpu and problem.links is None and not (curvature or averages or derivatives or torch.is_grad_enabled())
    for block in blocks(problem, x):
        if problem.radius:
            pairs = _distance(problem, block, mu)
        elif lean and (found := _in_one_backward_pass(problem, block, mu)):
            pairs = found
        else:
            g, slope, second = (_straight if averages else derivatives or _autograd)(problem, block, curvature)
            pairs = weigh(problem.dual, block, given(problem, block, g, mu), g, slope, second)
        own = block.runs, slice(block.rows.start - rows.start, block.rows.stop - rows.start)
        degree[own] = block.for_each_agent(pairs.weight)
        force[own] = block.for_each_agent(pairs.pull)
        if bend is not None and pairs.bend is not None:
            bend[own] = block.for_each_agent(pairs.bend)
        if not with_totals:
            continue
        # There may be thousands of blocks, so what each addition loses is kept.
        totals[block.runs], rest = two_sum(totals[block.runs], _totals(problem, block, pairs))
        lost[block.runs] += rest.detach().nan_to_num(0.0)
    return Sums(degree, force, degree.unsqueeze(2) if problem.radius else bend, totals + lost)


def _distance(problem: Problem, block: Block, mu: Tensor | None) -> _Pairs:
    difference, g, test, size, near_tie = ball(problem, block)
    mu = given(problem, block, g, mu)
    weight = block.weighted(problem.dual.weight(test, mu))
    return _Pairs(g, weight, weight.unsqueeze(-1) * difference, None, size, near_tie, mu)


def _in_one_backward_pass(problem: Problem, block: Block, mu: Tensor | None) -> _Pairs | None:
    """Autograd adds up each listener's pull. None where a pair without a link has passed on a NaN."""
    with torch.enable_grad():
        own = block.xi[:, :, :1].detach().requires_grad_()
        g = measure(problem, replace(block, xi=own.expand_as(block.xj)))
    mu = given(problem, block, values := g.detach(), mu)
    weight = block.weighted(problem.dual.weight(values, mu))
    pull = torch.autograd.grad(g, own, weight, retain_graph=True, allow_unused=True)[0] if g.requires_grad else None
    if pull is None or not pull.isfinite().all():
        return None
    size = None if problem.dual.sharp else values.abs().clamp_(max=torch.finfo(g.dtype).max)
    return _Pairs(values, weight, pull, None, size, None, mu)


def _straight(problem: Problem, block: Block, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    slope = straight(problem, block)
    assert slope is not None
    along = slope.new_tensor(problem.measurement.straight_pull(slope.shape[-1])) if curvature else None
    return measure(problem, block), slope, None if along is None else along.expand_as(slope)


def _autograd(problem: Problem, block: Block, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each pair has its own copy of xi, so a pair without a link cannot pass a NaN to the others.
        own = block.xi if keep and block.xi.requires_grad else block.xi.detach().requires_grad_()
        g = measure(problem, replace(block, xi=own))
        slope = derivative(g, own, keep or curvature)
        bend = diagonal(lambda xi: measure(problem, replace(block, xi=xi)), own, slope, keep) if curvature else None
        return g, slope, bend


def weigh(dual: Dual, block: Block, mu: Tensor | None, g: Tensor, slope: Tensor, bend: Tensor | None) -> _Pairs:
    weight = block.weighted(dual.weight(g, mu))
    factor = weight.unsqueeze(-1)
    unlinked = factor == 0
    pull = factor * slope.masked_fill(unlinked, 0)
    bend = None if bend is None else factor * bend.masked_fill(unlinked, 0)
    return _Pairs(g, weight, pull, bend, g.abs().clamp(max=torch.finfo(g.dtype).max), None, mu)


def pair_terms(dual: Dual, block: Block, pairs: _Pairs) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's term of the energy, of the Lyapunov value, and of the magnitude."""
    psi, error = dual.energy_and_error(pairs.g, pairs.mu)
    terms = lyapunov = block.weighted(psi)
    if pairs.size is None:
        return terms, lyapunov, terms
    sizes = pairs.weight.abs() * pairs.size
    if not (dual.sharp or dual.links_all):
        sizes = sizes + terms.abs()
    if error is not None:
        sizes = sizes + block.weighted(error).abs() / torch.finfo(psi.dtype).eps
    if dual.stored is not None:
        penalty = dual.stored.penalty(psi)
        lyapunov = block.weighted(penalty * pairs.g.relu())
        sizes = sizes + block.weighted(penalty * pairs.size * (pairs.g > 0)).abs()
    return terms, lyapunov, sizes


def _totals(problem: Problem, block: Block, pairs: _Pairs) -> Tensor:
    terms, penalties, sizes = pair_terms(problem.dual, block, pairs)
    energy = block.for_each_run(terms)
    lyapunov = energy if penalties is terms else block.for_each_run(penalties)
    ties = torch.zeros_like(energy) if pairs.near_tie is None else pairs.near_tie.flatten(1).any(1).double()
    size = energy.abs() if sizes is terms else block.for_each_run(sizes)
    return torch.stack([energy / 2, lyapunov / 2, size / 2, ties], 1)


def derivative(values: Tensor, of: Tensor, keep_graph: bool) -> Tensor:
    """The gradient of the sum of ``values``, which is zero where they do not depend on ``of``."""
    if not values.requires_grad:
        return torch.zeros_like(of)
    (slope,) = torch.autograd.grad(
        values, of, torch.ones_like(values), retain_graph=True, create_graph=keep_graph, allow_unused=True
    )
    return torch.zeros_like(of) if slope is None else slope


def diagonal(function: Callable[[Tensor], Tensor], at: Tensor, slope: Tensor, keep_graph: bool = False) -> Tensor:
    """The second derivative along each coordinate, where each row of ``slope`` depends on the same row of ``at``."""
    bend = _second(slope, at, keep_graph)
    undefined = bend.isnan()
    if not undefined.any():
        return bend
    # Autograd has none for norm(a − b)**2 where agents coincide. Take the limit from nearby, or 0 where there is none.
    offset = torch.finfo(at.dtype).eps ** 0.5 * (at.detach().abs() + 1)
    beside = [(at.detach() + times * offset).requires_grad_() for times in (1, 4)]
    near, far = (_second(derivative(function(place), place, True), place, False) for place in beside)
    return torch.where(undefined, near.where((near - far).abs() <= near.abs() / 8, 0), bend)


def _second(slope: Tensor, of: Tensor, keep_graph: bool) -> Tensor:
    return torch.stack([derivative(slope[..., axis], of, keep_graph)[..., axis] for axis in range(of.shape[-1])], -1)
