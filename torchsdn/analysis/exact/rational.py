"""One step of HK, and its Lyapunov value, on integers over a common denominator.

Sums and comparisons of integers need no greatest common divisor, which is what makes fractions slow.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from types import ModuleType
from typing import Any, NamedTuple

Number = Any
"""An integer or a rational of gmpy2."""


def backend() -> ModuleType:
    try:
        import gmpy2
    except ImportError:
        raise ImportError('Exact arithmetic needs gmpy2, from the extra "exact": pip install ".[exact]"') from None
    return gmpy2


class State(NamedTuple):
    """Coordinate k of agent i is axes[k][i] / denominator. In lowest terms, so equal states are equal tuples."""

    axes: tuple[tuple[Number, ...], ...]
    denominator: Number

    @classmethod
    def of(cls, axes: list[list[Number]]) -> "State":
        denominator = backend().lcm(*{value.denominator for axis in axes for value in axis})
        scaled = (tuple(value.numerator * (denominator // value.denominator) for value in axis) for axis in axes)
        return cls(tuple(scaled), denominator)

    def rationals(self, scalar: bool) -> list[Any]:
        mpq = backend().mpq
        values = {value: mpq(value, self.denominator) for value in set().union(*self.axes)}
        if scalar:
            return [values[value] for value in self.axes[0]]
        return [[values[value] for value in point] for point in zip(*self.axes, strict=True)]

    def bits(self) -> int:
        return max(self.denominator, *(max(max(axis), -min(axis)) for axis in self.axes)).bit_length()


@dataclass(frozen=True)
class Rule:
    """Agent i's bound is bounds[bound_of[i]]. Under `conflicting` it listens to those beyond the bound."""

    bounds: list[Number]
    bound_of: list[int]
    conflicting: bool

    def step(self, state: State) -> State:
        """Each agent moves to the mean of itself and those that it listens to."""
        gmpy2 = backend()
        sizes, sums = self._sums(state, state.axes)
        common = gmpy2.lcm(*set(sizes))
        factors = {size: common // size for size in set(sizes)}
        axes = [[total * factors[size] for total, size in zip(axis, sizes, strict=True)] for axis in sums]
        denominator = state.denominator * common
        divisor = gmpy2.gcd(denominator, *(value for axis in axes for value in axis))
        if divisor > 1:
            axes = [[value // divisor for value in axis] for axis in axes]
        return State(tuple(map(tuple, axes)), denominator // divisor)

    def lyapunov(self, state: State) -> Number:
        """L = ½ Σ_i Σ_j (‖x_i − x_j‖² − ε_i²)/2, over the j that i listens to."""
        norms = tuple(map(sum, zip(*([value * value for value in axis] for axis in state.axes), strict=True)))
        sizes, (norm_sums, *sums) = self._sums(state, (norms, *state.axes))
        squares = sum(norm_sums) + sum(size * norm for size, norm in zip(sizes, norms, strict=True))
        for axis, totals in zip(state.axes, sums, strict=True):
            squares -= 2 * sum(value * total for value, total in zip(axis, totals, strict=True))
        pairs = [0] * len(self.bounds)
        for bound, size in zip(self.bound_of, sizes, strict=True):
            pairs[bound] += size - 1
        reach = sum(number * bound**2 for number, bound in zip(pairs, self.bounds, strict=True))
        return (backend().mpq(squares, state.denominator**2) - reach) / 4

    def _sums(self, state: State, columns: tuple[tuple[Number, ...], ...]) -> tuple[list[int], list[list[Number]]]:
        """For each agent: how many it averages, itself included, and the sum of each column over them."""
        near = self._sorted_sums if len(state.axes) == 1 else self._pair_sums
        sizes, sums = near(state, columns)
        if self.conflicting:
            sizes = [len(sizes) - size + 1 for size in sizes]
            sums = [
                [whole - total + own for total, own in zip(totals, column, strict=True)]
                for whole, totals, column in zip(map(sum, columns), sums, columns, strict=True)
            ]
        return sizes, sums

    def _sorted_sums(self, state: State, columns: tuple[tuple[Number, ...], ...]) -> tuple[list[int], list[Any]]:
        x = state.axes[0]
        order = sorted(range(len(x)), key=x.__getitem__)
        ascending = [x[i] for i in order]
        windows = [
            (bisect_left(ascending, value - reach), bisect_right(ascending, value + reach))
            for value, reach in zip(x, self._reaches(state, power=1), strict=True)
        ]
        prefixes = (list(accumulate((column[i] for i in order), initial=0)) for column in columns)
        sums = [[prefix[stop] - prefix[start] for start, stop in windows] for prefix in prefixes]
        return [stop - start for start, stop in windows], sums

    def _pair_sums(self, state: State, columns: tuple[tuple[Number, ...], ...]) -> tuple[list[int], list[Any]]:
        points = list(zip(*state.axes, strict=True))
        near = [
            [j for j, q in enumerate(points) if sum((a - b) ** 2 for a, b in zip(p, q, strict=True)) <= reach]
            for p, reach in zip(points, self._reaches(state, power=2), strict=True)
        ]
        return list(map(len, near)), [[sum(column[j] for j in agents) for agents in near] for column in columns]

    def _reaches(self, state: State, power: int) -> Iterator[Number]:
        """Each agent's bound in the state's units. Distances are integers, so rounding it down changes no test."""
        reaches = [(bound.numerator * state.denominator) ** power // bound.denominator**power for bound in self.bounds]
        return map(reaches.__getitem__, self.bound_of)
