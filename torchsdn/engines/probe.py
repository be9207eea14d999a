"""What can be learnt about the user's own functions from a sample of pairs."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.blocks import Block, measure
from torchsdn.engines.problem import Problem, total
from torchsdn.parts.rounding import traced_size

_SYMMETRY_PAIRS = 2**18
_ROUNDING_PAIRS = 2**12


def sample(problem: Problem, x: Tensor, most: int) -> Block:
    """Every pair if there are at most ``most``, and otherwise that many, spread over the agents."""
    n, links = x.shape[1], problem.links
    count = n * (n - 1) if links is None else len(links.j)
    picks = torch.arange(min(count, most), device=x.device)
    if links is None:
        i = picks % n if most >= n else picks * n // most
        j = (i + 1 + picks * max(1, count // most) // n % max(1, n - 1)) % n
        edge, weight = picks, None
    else:
        picks = picks * count // max(1, len(picks))
        i, j, edge = links.i[picks].long(), links.j[picks].long(), links.edge[picks]
        weight = None if links.weight is None else links.weight[picks].to(x)
    xi, xj = x.index_select(1, i), x.index_select(1, j)
    return Block(slice(0, len(x)), problem.rows, i, j, xi, xj, weight, edge, problem.masses)


def _sizes(problem: Problem, block: Block) -> Tensor:
    return traced_size(lambda xi, xj: measure(problem, replace(block, xi=xi, xj=xj)), block.xi, block.xj)


def hidden_magnitude(problem: Problem, x: Tensor, degree: Tensor) -> Tensor:
    """For each run, the size of the terms inside g, summed over the links as the energy is."""
    block = sample(problem, x, _ROUNDING_PAIRS)
    if not len(block.i):
        return x.new_zeros(len(x), dtype=torch.float64)
    sizes = _sizes(problem, block)
    g = measure(problem, block)
    weight = block.weighted(problem.dual.weight(g, torch.ones_like(g))).abs()
    linked = total(weight)
    typical = torch.where(linked > 0, total(weight * sizes) / linked, sizes.amin(1))
    return typical * total(problem.by_mass(degree.abs())) / 2


def asymmetry(problem: Problem, x: Tensor) -> str | None:
    """A pair on which g_ij(a, b) differs from g_ji(b, a), if the sample has one."""
    block = sample(problem, x[:1], max(_SYMMETRY_PAIRS, x.shape[1]))
    if not len(block.i):
        return None
    # The start may be special, with all agents equal, so nearby states are tried too.
    nudge = torch.arange(block.xi[0].numel(), device=x.device).view_as(block.xi).mul(0.618).frac().to(x)
    nudged = replace(block, xi=block.xi + nudge * (block.xj.abs() + 1) / 8)
    for pairs in (block, nudged):
        swapped = replace(pairs, i=pairs.j, j=pairs.i, xi=pairs.xj, xj=pairs.xi)
        forth, back = measure(problem, pairs)[0], measure(problem, swapped)[0]
        differs = (forth - back).abs() > 0
        if differs.any():
            differs = (forth - back).abs() > 16 * torch.finfo(x.dtype).eps * _sizes(problem, pairs)[0]
        if differs.any():
            at = int(differs.nonzero()[0])
            i, j = int(pairs.i[at]), int(pairs.j[at])
            return f"g is {forth[at]:g} for agents ({i}, {j}) and {back[at]:g} for ({j}, {i})"
    return None


def check_parts(problem: Problem, x: Tensor) -> None:
    """Refuse a measurement of the wrong shape, a false declaration, or a dual that breaks its conditions."""
    measurement = problem.measurement
    if measurement.m is not None:
        _checks.number("the measurement's m", measurement.m, least=0)
    block = sample(problem, x[:1], _ROUNDING_PAIRS)
    if len(block.i):
        problem.dual.check_on(measure(problem, block).flatten())
        if problem.radius is None:
            _check_function(problem, block)
    if measurement.symmetric and not measurement.built_in and (pair := asymmetry(problem, x)):
        raise ValueError(f"{type(measurement).__name__} declares symmetric = True, but {pair}")


def _check_function(problem: Problem, block: Block) -> None:
    with torch.enable_grad():
        g = problem.measurement(block.xi.detach().requires_grad_(), block.xj, block.i, block.j)
    if g.numel() != len(block.i):
        raise ValueError(
            f"the measurement g must return one value for each pair, but returned shape {tuple(g.shape)} for states of "
            f"shape {tuple(block.xi.shape)}; sum over the coordinates with .sum(-1)"
        )
    if problem.measurement.straight_pull(block.xi.shape[-1]) is None:
        warn_if_flat(g, "the measurement g")


def warn_if_flat(values: Tensor, function: str) -> None:
    if not values.requires_grad:
        warnings.warn(f"autograd sees no state in {function}, so it exerts no force; write it in torch", stacklevel=2)
