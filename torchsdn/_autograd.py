"""The pairs' energy as a node of torch's graph, whose gradient in the state is the force."""

from typing import Any

import torch
from torch import Tensor

from torchsdn.engines.blocks import blocks, measure
from torchsdn.engines.dense import block_sums
from torchsdn.engines.probe import sample
from torchsdn.engines.problem import ENERGY, Problem, Sums, leaves_of
from torchsdn.parts.stored import Continuous
from torchsdn.parts.transfer import Transfer


def pair_energy(problem: Problem, y: Tensor, mu: Tensor | None, sums: Sums) -> Tensor:
    """The energy in ``sums``, added over the runs, in float64."""
    learnable = _learnable(problem, y, mu) if torch.is_grad_enabled() else []
    return _PairEnergy.apply(problem, mu, sums, y, *learnable)


def _learnable(problem: Problem, y: Tensor, mu: Tensor | None) -> list[Tensor]:
    """The tensors besides the state that the energy depends on and that need a gradient."""
    measurement, dual = problem.measurement, problem.dual
    holds_functions = type(dual) is Transfer or (isinstance(dual, Continuous) and dual.q is not None)
    if problem.is_distance and not holds_functions:
        held = [tensor for part in (measurement, dual) for tensor in (*part.parameters(), *part.buffers())]
        return [tensor for tensor in held if tensor.requires_grad]
    g = y.new_zeros(1)
    if problem.leaves is None:
        problem.note_graph(measure(problem, sample(problem, y.detach(), 1)), y)
    found = [*(problem.leaves or ()), *leaves_of(dual.weight(g, g)), *measurement.parameters(), *dual.parameters()]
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
        return None, None, None, *(outer.to(slope) * slope for slope in (sums.force, *slopes))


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
        if problem.bounds is not None and len(learnable) == 1 and learnable[0] is problem.measurement.eps:
            # dψ/dg = λ under every dual, so the degree holds all that a bound's gradient needs.
            return _slopes(-(sums.degree * problem.bounds.square()).sum() / 4, learnable, keep_graph=False)
        slopes = [torch.zeros_like(tensor) for tensor in learnable]
        for block in blocks(problem, y):
            energy = block.weighted(problem.dual.energy(measure(problem, block), block.pick(mu))).sum() / 2
            for slope, share in zip(slopes, _slopes(energy, learnable, keep_graph=False), strict=True):
                slope += share
    return slopes
