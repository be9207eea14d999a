"""What can be learnt about the user's own functions from a sample of pairs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.blocks import Block, block_numbers, measure
from torchsdn.engines.dense import derivative
from torchsdn.engines.formula import is_plainly_symmetric
from torchsdn.engines.problem import Problem, total
from torchsdn.parts.part import one_value_each
from torchsdn.parts.rounding import traced_size

_SYMMETRY_PAIRS = 2**18
_ROUNDING_PAIRS = 2**12
_FAINT = 1e-3
_ONE_AT_A_TIME = (
    "{function} gets many {many} at once, with the coordinates on the last axis, so write {state}[..., 0] for "
    "{state}[0], .sum(-1) for .sum(), and torch.where for an if"
)
_SIGNS_OF_ONE_AT_A_TIME = ("is ambiguous", "only one element tensors", "cannot be converted to Scalar", "to unpack")


def sample(problem: Problem, x: Tensor, most: int, part: slice = slice(None)) -> Block:
    """Every pair if there are at most ``most``, and otherwise that many, spread over the agents; or a part of those."""
    n, links = x.shape[1], problem.links
    count = n * (n - 1) if links is None else len(links.j)
    picks = torch.arange(*part.indices(min(count, most)), device=x.device)
    if links is None:
        i = picks % n if most >= n else picks * n // most
        j = (i + 1 + picks * max(1, count // most) // n % max(1, n - 1)) % n
        edge, weight = picks, None
    else:
        picks = picks * count // max(1, min(count, most))
        i, j, edge = links.i[picks].long(), links.j[picks].long(), links.edge[picks]
        weight = None if links.weight is None else links.weight[picks].to(x)
    xi, xj = x.index_select(1, i), x.index_select(1, j)
    return Block(slice(0, len(x)), problem.rows, i, j, xi, xj, weight, edge, problem.masses)


def every_listener(problem: Problem, x: Tensor) -> Block:
    """A fixed sample of pairs, in which every agent listens at least once."""
    return sample(problem, x, max(_ROUNDING_PAIRS, x.shape[1]))


def steepness(problem: Problem, x: Tensor) -> Tensor:
    """For each run, the most that g's slope is for a unit of a pair's distance, on a sample. 0 if it tells nothing."""
    block = sample(problem, x, _ROUNDING_PAIRS)
    if not len(block.i):
        return x.new_zeros(len(x))
    with torch.enable_grad():
        own = block.xi.detach().requires_grad_()
        slope = derivative(measure(problem, replace(block, xi=own)), own, False)
    distance = problem.space.difference(block.xi, block.xj).abs().amax(2)
    return (slope.abs().amax(2) / distance).nan_to_num(0, 0).amax(1)


def out_of_earshot(problem: Problem, i: Tensor, j: Tensor, xi: Tensor, xj: Tensor) -> Tensor:
    """For pairs of one run, whether their distance has cost them all or nearly all of their link."""
    apart = Block(slice(0, 1), problem.rows, i, j, xi[None], xj[None])
    near, far = (problem.dual.weight(measure(problem, each))[0] for each in (replace(apart, xj=apart.xi), apart))
    return far.abs() < _FAINT * near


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
    if is_plainly_symmetric(problem):
        return None
    most, size = max(_SYMMETRY_PAIRS, x.shape[1]), max(1, block_numbers(x) // x.shape[2])
    # The start may be special, with all agents equal, so nearby states are tried too.
    for nudged in (False, True):
        for first in range(0, most, size):
            pairs = sample(problem, x[:1], most, slice(first, first + size))
            if not len(pairs.i):
                break
            if nudged:
                nudge = torch.arange(pairs.xi.numel(), device=x.device).view_as(pairs.xi).mul(0.618).frac().to(x)
                pairs = replace(pairs, xi=pairs.xi + nudge * (pairs.xj.abs() + 1) / 8)
            if found := _asymmetry_among(problem, pairs):
                return found
    return None


def _asymmetry_among(problem: Problem, pairs: Block) -> str | None:
    swapped = replace(pairs, i=pairs.j, j=pairs.i, xi=pairs.xj, xj=pairs.xi)
    forth, back = measure(problem, pairs)[0], measure(problem, swapped)[0]
    differs = (forth - back).abs() > 0
    if differs.any():
        differs = (forth - back).abs() > 16 * torch.finfo(forth.dtype).eps * _sizes(problem, pairs)[0]
    if not differs.any():
        return None
    at = int(differs.nonzero()[0])
    i, j = int(pairs.i[at]), int(pairs.j[at])
    return f"g is {forth[at]:g} for agents ({i}, {j}) and {back[at]:g} for ({j}, {i})"


def check_parts(problem: Problem, x: Tensor) -> None:
    """Refuse a measurement of the wrong shape, a false declaration, or a dual that breaks its conditions."""
    measurement = problem.measurement
    if measurement.m is not None:
        _checks.number("the measurement's m", measurement.m, least=0)
    if problem.built_in:
        return
    block = sample(problem, x[:1], _ROUNDING_PAIRS)
    if len(block.i):
        if problem.radius is None:
            _check_function(problem, block)
        problem.dual.check_on(measure(problem, block).flatten())
    if measurement.symmetric and not measurement.built_in and (pair := asymmetry(problem, x)):
        raise ValueError(f"{type(measurement).__name__} declares symmetric = True, but {pair}")


def _check_function(problem: Problem, block: Block) -> None:
    # Where g only decides the links, it needs no derivative.
    differentiated = problem.measurement.straight_pull(block.xi.shape[-1]) is None
    with torch.enable_grad(), in_torch("the measurement g", "xi", "pairs"):
        g = problem.measurement(block.xi.detach().requires_grad_(differentiated), block.xj, block.i, block.j)
        if isinstance(g, Tensor) and g.shape == block.xi.shape[1:] != (1, 1):
            raise IndexError("it took a run for a coordinate")
        one_value_each(g, block.xi.shape[:-1], "the measurement g", "pair")
    if g.numel() != len(block.i):
        raise ValueError(
            f"the measurement g must return one value for each pair, but returned shape {tuple(g.shape)} for states of "
            f"shape {tuple(block.xi.shape)}; sum over the coordinates with .sum(-1)"
        )
    if differentiated:
        warn_if_flat(g, "the measurement g")
    if not problem.measurement.built_in:
        _check_pairs_apart(problem, block, g.detach().reshape(-1))


def _check_pairs_apart(problem: Problem, block: Block, values: Tensor) -> None:
    """A pair's g must not depend on the others that it is given with, as it does through xi[0] or xi.mean()."""

    def gives(expected: Tensor, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> bool:
        try:
            found = measure(problem, replace(block, xi=xi, xj=xj, i=i, j=j))[-1]
        except (RuntimeError, IndexError, ValueError):
            return False
        # Only a clear difference counts, since another shape may round in another order.
        size = expected.abs().nan_to_num(0, 0).max()
        return not ((found - expected.to(found)).abs() > torch.finfo(found.dtype).eps ** 0.25 * size).any()

    xi, xj, i, j, some = block.xi, block.xj, block.i, block.j, slice(min(1, len(values) - 1), len(values) // 2 + 2)
    within_run = gives(values[some], xi[:, some], xj[:, some], i[some], j[some])
    across_runs = gives(values, torch.cat([xi * 1.5, xi]), torch.cat([xj * 0.75, xj]), i, j)
    # A g that draws at random differs from itself.
    if (within_run and across_runs) or not all(gives(values, xi, xj, i, j) for _ in range(32)):
        return
    advice = _ONE_AT_A_TIME.format(function="the measurement g", state="xi", many="pairs")
    if not within_run:
        raise ValueError(f"a pair's value depends on the other pairs that g is given: {advice}")
    message = f"g reads the first axis of xi or xj, which counts the runs: {advice}"
    # With one run and one coordinate, it comes to the same.
    if len(problem.like) > 1 or xi.shape[-1] > 1:
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


@contextmanager
def in_torch(function: str, state: str, many: str) -> Iterator[None]:
    """Explain the errors of a function that was written for NumPy, or for one agent at a time."""
    advice = _ONE_AT_A_TIME.format(function=function, state=state, many=many)
    try:
        yield
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        text = str(error).partition("\n")[0]
        if "numpy" in text.lower() or "unexpected keyword argument 'axis'" in text or "axis=" in text:
            raise ValueError(
                f"{function} passes the state to NumPy, where autograd cannot follow it; write it in torch, such as "
                "torch.abs for np.abs and .sum(-1) for np.sum"
            ) from error
        if isinstance(error, IndexError) or any(sign in text for sign in _SIGNS_OF_ONE_AT_A_TIME):
            raise ValueError(f"{function} failed ({text}): {advice}") from error
        raise


def warn_if_flat(values: Tensor, function: str) -> None:
    if not values.requires_grad:
        warnings.warn(f"autograd sees no state in {function}, so it exerts no force; write it in torch", stacklevel=2)
