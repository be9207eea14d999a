"""What one pair adds to the four sums, as expressions.

Their symbols are the coordinates of ``xi`` and ``xj``, the indices ``i`` and ``j``, a ball's ``bound``, and ``mu``.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

from torch import Tensor

from torchsdn.formulas.antiderivative import integral
from torchsdn.formulas.calculus import derivative, gradient, is_affine, rounding_reach, second_derivative
from torchsdn.formulas.expression import FALSE, TRUE, TRUTH, Expr, constant, larger, nodes, substitute, symbol, where
from torchsdn.formulas.intervals import Interval, enclose
from torchsdn.formulas.tracing import Tape, out_of_range


class Measured(NamedTuple):
    """The measurement's side. What is None follows from g."""

    g: Expr
    d: int
    test: Expr | None = None  # what the dual's weight is taken of
    slopes: tuple[Expr, ...] | None = None
    size: Expr | None = None
    near_tie: Expr = FALSE


class Weighed(NamedTuple):
    """The dual's side, in the symbols ``g`` and ``mu``."""

    weight: Expr
    energy: Expr | None  # None for quadrature
    built_in: bool
    #: Whether λ is 0 or 1, and ψ is λ·g.
    flat: bool
    sharp: bool = False
    penalty: Expr | None = None  # the factor of max(g, 0) in the Lyapunov value, under a stored dual


class Terms:
    """Without the pair's fixed weight and masses."""

    def __init__(self, measured: Measured, weighed: Weighed) -> None:
        self.g, self.d, self.kind, self.flat = measured.g, measured.d, measured.g.kind, weighed.flat
        g, own = symbol("g", self.kind), tuple(symbol("xi", self.kind, axis) for axis in range(self.d))
        self.slopes = measured.slopes or gradient(self.g, own)
        self._own, self._straight = own, measured.slopes is not None
        self.near_tie, self.stores = measured.near_tie, weighed.penalty is not None

        if weighed.energy is None:
            energy, energy_size, beyond = integral(weighed.weight, g)
        else:
            energy, beyond = weighed.energy, FALSE
            energy_size = abs(energy) if weighed.built_in else rounding_reach(energy)
        #: ψ and its size, in the symbol g.
        self.of_g = energy, energy_size
        (self.weight,) = substitute([weighed.weight], {g: self.g if measured.test is None else measured.test})
        self.energy, energy_size, beyond = substitute([energy, energy_size, beyond], {g: self.g})
        self.linked = TRUE if self.weight is constant(1, self.kind) else self.weight.to(TRUTH)
        #: λ, given that it is not 0.
        self.factor = constant(1, self.kind) if self.weight is self.linked.to(self.kind) else self.weight

        #: Whether |Σψ| is to be added to the sizes. Under a sharp dual all terms have one sign, so that saves work.
        self.energy_counts = weighed.sharp and measured.size is None
        self.g_size = rounding_reach(self.g, not self.energy_counts) if measured.size is None else measured.size
        #: The rest of a pair's magnitude, beside |λ|·g_size.
        self.other_size = None if self.flat else energy_size
        self.lyapunov = None
        if weighed.penalty is not None:
            self.lyapunov = weighed.penalty * larger(0, self.g)
            self.other_size = energy_size + where(self.g > 0, abs(weighed.penalty) * self.g_size, 0)
        #: Where this holds, the kernel's result is NaN, and torch must be asked.
        self.fault = beyond | out_of_range([self.g, self.weight])
        if self.fault is not FALSE:
            rest = constant(0, self.kind) if self.other_size is None else self.other_size
            self.other_size = where(self.fault, math.nan, rest)

        #: The largest parts that depend on j alone. A tree's cells keep the range of each.
        found = nodes([self.g, *self.slopes], lambda node: node.uses <= {"j"})
        self.of_speaker = [node for node in found if node.uses == {"j"}]
        self.uses = frozenset[str]().union(self.g.uses, self.weight.uses, *(slope.uses for slope in self.slopes))
        #: Whether speakers who are all linked add up to as many at their mean.
        self.by_mean = weighed.sharp and "j" not in self.uses and is_affine([self.g, *self.slopes], "xj")
        self.by_mean = self.by_mean and is_affine(list(self.bends), "xj")
        box = [*self.of_speaker, *(symbol("xj", self.kind, axis) for axis in range(self.d))]
        (bounds,) = enclose(
            [self.g], {node: Interval(node, symbol("high", node.kind, k)) for k, node in enumerate(box)}
        )
        #: Whether bounds on a box can ever show that it holds no link.
        self.prunable = bounds.doubt is not TRUE and self.linked is not TRUE and not self.stores

    @cached_property
    def bends(self) -> tuple[Expr, ...]:
        """The diagonal of the curvature, which most methods never ask for."""
        if self._straight:
            return tuple(map(derivative, self.slopes, self._own))
        return tuple(second_derivative(self.g, variable) for variable in self._own)


terms_of = lru_cache(maxsize=1024)(Terms)


@dataclass
class Formula:
    terms: Terms
    tape: Tape
    tables: dict[str, Tensor] = field(default_factory=dict)
