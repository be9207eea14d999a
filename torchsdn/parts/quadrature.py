"""Integrals of a monotone elementwise function, with an estimate of their error."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

_NODES = 7
OCTAVES = 64
_MOST_PANELS = 4096
# Lopsided, since a symmetric rule is exact for any sigmoid in the middle of a panel, however steep.
_CUTS = (0.23, 0.46, 0.71)


@cache
def lobatto() -> tuple[list[float], list[float]]:
    """Nodes and weights on [0, 1]. The rule includes both ends, so a jump cannot hide beside one."""
    legendre = np.polynomial.Legendre.basis(_NODES - 1)
    nodes = np.concatenate(([-1.0], legendre.deriv().roots(), [1.0]))
    weights = 1 / legendre(nodes) ** 2
    return ((nodes + 1) / 2).tolist(), (weights / weights.sum()).tolist()


def integrate(function: Callable[[Tensor], Tensor], start: Tensor, stop: Tensor) -> Tensor:
    """The integral from each ``start`` to its ``stop``. ``function`` gets the nodes on a new first axis."""
    width = stop - start
    nodes, weights = width.new_tensor(lobatto()).view(2, -1, *[1] * width.ndim)
    return (weights * function(start + nodes * width)).sum(0) * width


def refined(function: Callable[[Tensor], Tensor], start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The integral over a few pieces, how far the plain rule is from it, and the cuts between the pieces."""
    cuts = start + start.new_tensor(_CUTS).view(-1, *[1] * start.ndim) * (stop - start)
    pieces = integrate(function, torch.cat([start[None], cuts, start[None]]), torch.cat([cuts, stop[None], stop[None]]))
    fine = pieces[:-1].sum(0)
    return fine, (fine - pieces[-1]).abs(), cuts


def antiderivative(function: Callable[[Tensor], Tensor], g: Tensor) -> tuple[Tensor, Tensor]:
    """∫ from 0 to g, and its error. Differentiable twice, in g and in whatever ``function`` holds."""
    upper = g.detach()
    value, error = torch.zeros_like(upper), torch.zeros_like(upper)
    for sign in (1.0, -1.0):
        side = (sign * upper > 0) & upper.isfinite()
        if side.any():
            reach = sign * upper[side]
            part, part_error = _from_zero(lambda t, sign=sign: function(sign * t), reach)  # type: ignore[misc]
            value, error = value.masked_scatter(side, sign * part), error.masked_scatter(side, part_error)
    # Zero, but with the integral's exact first two derivatives. It also passes on a g that is not finite.
    shift = g - upper
    return value + shift * function(upper + shift / 2), error


def _from_zero(function: Callable[[Tensor], Tensor], reach: Tensor) -> tuple[Tensor, Tensor]:
    """Tabulate the integral on panels that resolve ``function``, then finish each value from its panel's edge."""
    with torch.no_grad():
        # The function's scale is unknown, so the panels start as octaves.
        octaves = torch.logspace(-OCTAVES, 0, OCTAVES + 1, base=2.0, dtype=reach.dtype, device=reach.device)
        edges, errors = panels(function, torch.cat([reach.new_zeros(1), reach.max() * octaves]).unique())
    pieces = integrate(function, edges[:-1], edges[1:])
    table = torch.cat([pieces.new_zeros(1), pieces.cumsum(0, dtype=torch.float64).to(pieces)])
    panel = torch.searchsorted(edges, reach).clamp(1, len(pieces)) - 1
    return table[panel] + integrate(function, edges[panel], reach), 2 * errors.cumsum(0)[panel]


def panels(function: Callable[[Tensor], Tensor], edges: Tensor) -> tuple[Tensor, Tensor]:
    """Cut each panel until cutting changes nothing. Return the new edges, and each panel's error."""
    while True:
        start, stop = edges[:-1], edges[1:]
        values, errors, cuts = refined(function, start, stop)
        rough = errors > 4 * torch.finfo(edges.dtype).eps * values.abs().cumsum(0)
        finer = torch.cat([edges, cuts[:, rough].flatten()]).unique()
        if len(edges) > _MOST_PANELS or len(finer) == len(edges):
            return edges, errors
        edges = finer
