"""The pairs' energy as a node of torch's graph, whose gradient in the state is the force."""

from typing import Any

import torch
from torch import Tensor

from torchsdn.engines.blocks import blocks, given, measure
from torchsdn.engines.dense import block_sums
from torchsdn.engines.probe import sample
from torchsdn.engines.problem import ENERGY, Problem, Sums, leaves_of


def pair_energy(problem: Problem, y: Tensor, mu: Tensor | None, sums: Sums) -> Tensor:
    """The energy in ``sums``, added over the runs, in float64."""
    learnable = _learnable(problem, y) if torch.is_grad_enabled() else []
    return _PairEnergy.apply(problem, mu, sums, y, *learnable)


def _held(problem: Problem) -> list[Tensor]:
    parts = problem.measurement, problem.dual
    return [tensor for part in parts for tensor in (*part.parameters(), *part.buffers()) if tensor.requires_grad]


def _is_built_in(problem: Problem) -> bool:
    """Whether no function of the user's takes part, which could use tensors that the parts do not hold."""
    return problem.radius is not None and problem.dual.built_in


def _learnable(problem: Problem, y: Tensor) -> list[Tensor]:
    """The tensors besides the state that the energy depends on and that need a gradient."""
    held = _held(problem)
    if _is_built_in(problem) and len(held) <= 1:
        return held
    # One setting may be computed from another, and only the graph's leaves are sure to be counted once.
    found = [leaf for tensor in held for leaf in ([tensor] if tensor.is_leaf else leaves_of(tensor))]
    if not _is_built_in(problem):
        if problem.leaves is None:
            problem.note_graph(measure(problem, sample(problem, y.detach(), 1)), y)
        g = y.new_zeros(1)
        found += [*(problem.leaves or ()), *leaves_of(problem.dual.weight(g, g))]
    return list({id(tensor): tensor for tensor in found if tensor.requires_grad}.values())


class _PairEnergy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, mu: Tensor | None, sums: Sums, y: Tensor, *learnable: Tensor) -> Tensor:
        ctx.problem, ctx.mu, ctx.sums, ctx.learnable = problem, mu, sums, learnable
        ctx.save_for_backward(y, *learnable)
        return sums.totals[:, ENERGY].sum()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        y, sums = ctx.saved_tensors[0], ctx.sums
        if torch.is_grad_enabled():
            sums = block_sums(ctx.problem, y, ctx.mu, curvature=False)
            slopes = _slopes(sums.totals[:, ENERGY].sum(), ctx.learnable, keep_graph=True)
        else:
            slopes = _slopes_by_block(ctx.problem, y.detach(), ctx.mu, sums, ctx.learnable)
        return None, None, None, *(outer.to(slope) * slope for slope in (ctx.problem.by_mass(sums.force), *slopes))


def _slopes(energy: Tensor, learnable: tuple[Tensor, ...], keep_graph: bool) -> list[Tensor]:
    if not (learnable and energy.requires_grad):
        return [torch.zeros_like(tensor) for tensor in learnable]
    slopes = torch.autograd.grad(energy, learnable, retain_graph=True, create_graph=keep_graph, allow_unused=True)
    return [
        torch.zeros_like(tensor) if slope is None else slope for tensor, slope in zip(learnable, slopes, strict=True)
    ]


def _slopes_by_block(
    problem: Problem, y: Tensor, mu: Tensor | None, sums: Sums, learnable: tuple[Tensor, ...]
) -> list[Tensor]:
    if not learnable:
        return []
    with torch.enable_grad():
        held = _held(problem)
        if (
            _is_built_in(problem)
            and problem.bounds is not None
            and len(held) == 1
            and problem.radius is not None
            and held[0] is problem.radius.of_agents
        ):
            # dψ/dg = λ under every dual, so the degree holds all that a bound's gradient needs.
            return _slopes(
                -(problem.by_mass(sums.degree) * problem.bounds.square()).sum() / 4, learnable, keep_graph=False
            )
        slopes = [torch.zeros_like(tensor) for tensor in learnable]
        for block in blocks(problem, y):
            g = measure(problem, block)
            energy = block.for_each_run(block.weighted(problem.dual.energy(g, given(problem, block, g, mu)))).sum() / 2
            for slope, share in zip(slopes, _slopes(energy, learnable, keep_graph=False), strict=True):
                slope += share
    return slopes
