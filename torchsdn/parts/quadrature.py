"""Integrals of a monotone elementwise function, with an estimate of their error."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

_NODES = 7
_OCTAVES = 64
_MOST_PANELS = 4096


@cache
def _lobatto() -> list[tuple[float, float]]:
    """Nodes and weights on [0, 1]. The rule includes both ends, so a jump cannot hide beside one."""
    legendre = np.polynomial.Legendre.basis(_NODES - 1)
    nodes = np.concatenate(([-1.0], legendre.deriv().roots(), [1.0]))
    weights = 1 / legendre(nodes) ** 2
    return list(zip(((nodes + 1) / 2).tolist(), (weights / weights.sum()).tolist(), strict=True))


def integrate(function: Callable[[Tensor], Tensor], start: Tensor, stop: Tensor, panels: int = 1) -> Tensor:
    """The integral from each ``start`` to its ``stop``, over equal panels."""
    width = (stop - start) / panels
    total = torch.zeros_like(width)
    for panel in range(panels):
        for node, weight in _lobatto():
            total = total + weight * function(start + (panel + node) * width)
    return total * width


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
        edges, errors = _panels(function, reach.max())
    pieces = integrate(function, edges[:-1], edges[1:])
    table = torch.cat([pieces.new_zeros(1), pieces.cumsum(0, dtype=torch.float64).to(pieces)])
    panel = torch.searchsorted(edges, reach).clamp(1, len(pieces)) - 1
    return table[panel] + integrate(function, edges[panel], reach), 2 * errors.cumsum(0)[panel]


def _panels(function: Callable[[Tensor], Tensor], top: Tensor) -> tuple[Tensor, Tensor]:
    """Start from octaves, since the function's scale is unknown, and halve each panel until halving changes nothing."""
    octaves = torch.logspace(-_OCTAVES, 0, _OCTAVES + 1, base=2.0, dtype=top.dtype, device=top.device)
    edges = torch.cat([top.new_zeros(1), top * octaves]).unique()
    while True:
        start, stop = edges[:-1], edges[1:]
        middle = (start + stop) / 2
        halves = integrate(function, torch.stack([start, middle]), torch.stack([middle, stop])).sum(0)
        errors = (halves - integrate(function, start, stop)).abs()
        rough = (errors > 2 * torch.finfo(top.dtype).eps * halves.abs().cumsum(0)) & (start < middle) & (middle < stop)
        if len(edges) > _MOST_PANELS or not rough.any():
            return edges, errors
        edges = torch.cat([edges, middle[rough]]).sort().values
