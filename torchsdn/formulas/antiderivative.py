"""∫ from 0 to g of a transfer function, as an expression: a table of panels, and a short rule from the last edge."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchsdn.formulas.code import field
from torchsdn.formulas.elementary import bits
from torchsdn.formulas.expression import (
    DOUBLE,
    WHOLE,
    Expr,
    added,
    apply,
    larger,
    load,
    make,
    smaller,
    substitute,
    where,
)
from torchsdn.parts.quadrature import OCTAVES, integrate, lobatto, panels

# A number's leading bits name its cell, an eighth of an octave. Most cells are one panel, so no search is needed.
_BITS = 3
_CELLS = (2 * OCTAVES << _BITS) + 1


def integral(weight: Expr, g: Expr) -> tuple[Expr, Expr, Expr]:
    """The value, its error in units of the last place, and whether g lies beyond the table."""
    reach, side = abs(g), (g < 0).to(WHOLE) * (_CELLS + 1)
    cell = apply("shr", bits(reach.to(DOUBLE)), 52 - _BITS) - (((1023 - OCTAVES) << _BITS) - 1)
    cell = side + larger(smaller(cell, _CELLS - 1), 0)
    ends = (load(field("first_panels"), cell + later, WHOLE) for later in (0, 1))
    panel = make("panel", WHOLE, (field("panel_edges"), reach, *ends))
    edge, before, error = (load(field(name), panel, g.kind) for name in ("panel_edges", "integrals", "panel_errors"))
    edge, (places, shares) = where(g < 0, -edge, edge), lobatto()
    inner = (substitute([weight], {g: edge + place * (g - edge) if place else edge})[0] for place in places[:-1])
    value = before + added(share * height for share, height in zip(shares, [*inner, weight], strict=True)) * (g - edge)
    return value, abs(value) + error, reach >= 2.0**OCTAVES


@cache
def _cell_edges(dtype: torch.dtype) -> Tensor:
    steps = torch.arange(_CELLS, device="cpu")
    edges = torch.ldexp((1 + steps % 2**_BITS / 2**_BITS).to(dtype), (steps >> _BITS) - OCTAVES)
    return torch.cat([edges.new_zeros(1), edges])


def tabulated(weight: Callable[[Tensor], Tensor], dtype: torch.dtype) -> dict[str, Tensor]:
    """The fields that ``integral`` reads. They do not depend on the states."""
    sides, cells, start = [], _cell_edges(dtype), 0
    for sign in (1.0, -1.0):

        def outward(reach: Tensor, sign: float = sign) -> Tensor:
            return sign * weight(sign * reach)

        edges, errors = panels(outward, cells)
        pieces = integrate(outward, edges[:-1], edges[1:])
        before = torch.cat([pieces.new_zeros(1), pieces.cumsum(0, dtype=torch.float64).to(dtype)[:-1]])
        # A panel that holds a pole is still of use up to it.
        errors = (2 * errors.cumsum(0) / torch.finfo(dtype).eps).nan_to_num(0.0, 0.0)
        sides.append((start + torch.searchsorted(edges, cells), edges[:-1], before, errors))
        start += len(pieces)
    names = "first_panels", "panel_edges", "integrals", "panel_errors"
    return {name: torch.cat(both) for name, both in zip(names, zip(*sides, strict=True), strict=True)}
