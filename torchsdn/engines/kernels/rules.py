"""The dual rules that store nothing, for a vector of pairs at once."""

import math
from typing import Any

from torchsdn.engines.kernels import lanes
from torchsdn.engines.kernels.jit import inline
from torchsdn.engines.kernels.lanes import absolute, double, larger, like, multiply_add, some, where
from torchsdn.engines.problem import Problem
from torchsdn.parts import measurements
from torchsdn.parts.transfer import Steep

# The values of Dual.kernel.
ALIGNED, CONFLICTING, FIXED, EXPONENTIAL, LOGISTIC = range(5)

# Below these, e^z rounds to 0, and 1 + e^z to 1.
_UNDERFLOW, _FLAT = -750.0, -38.0
# Adding this rounds to a whole number, and leaves that number in the last bits as a biased exponent.
_ROUNDER = 1.5 * 2.0**52 + 1023
# log 2 in two parts, of which the first is short enough to multiply exactly.
_LOG2, _LOG2_REST = 0.6931471803691238, 1.9082149292705877e-10
# (e^r − 1 − r)/r² for |r| ≤ log(2)/2, and (atanh(s) − s)/s³ in powers of s² ≤ 1/9. Highest power first.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, 1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(33, 1, -2))

tie_margin = inline(measurements.tie_margin)


def rule_of(problem: Problem) -> tuple[int, float]:
    """The dual's number, and its steepness in the state's precision."""
    dual = problem.dual
    return dual.kernel or 0, dual.beta.to(problem.like).item() if isinstance(dual, Steep) else 1.0


@inline
def weigh(rule: int, beta: float, excess: Any) -> tuple[Any, Any]:
    """λ in the state's dtype and ψ in float64, where g is half of ``excess``."""
    g, one = double(excess) * 0.5, like(excess, 1.0)
    if rule == ALIGNED:
        return where(excess <= 0.0, one, 0.0), where(excess > 0.0, 0.0, g)
    if rule == CONFLICTING:
        return where(excess > 0.0, one, 0.0), larger(0.0, g)
    if rule == FIXED:
        return one, g
    z = g * -beta
    # Work is skipped where no lane needs it. That changes no bit, so a lane never depends on the others.
    exponent, power, less_one = z if rule == EXPONENTIAL else 0.0 - absolute(z), double(0.0), double(-1.0)
    if some((exponent < _UNDERFLOW) ^ True):
        power, less_one = _exponentials(exponent)
    if rule == EXPONENTIAL:
        return like(excess, power), less_one * (-1 / beta)
    weight, logarithm, steep = where(z > 0.0, 1.0, power), double(-math.log(2)), (exponent < _FLAT) ^ True
    if some(steep):
        # log((1 + e^z)/2) = max(z, 0) + 2·atanh(s)
        s = less_one / (4.0 + less_one)
        logarithm = where(steep, 2.0 * multiply_add(s * s * s, _series(_ATANH_SERIES, s * s), s), logarithm)
        weight /= 1.0 + power
    return like(excess, weight), (logarithm + larger(0.0, z)) * (-1 / beta)


@inline
def _exponentials(z: Any) -> tuple[Any, Any]:
    """e^z and e^z − 1."""
    z = larger(_UNDERFLOW, where(z > 710.0, 710.0, z))
    k = multiply_add(z, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = multiply_add(k, -_LOG2_REST, multiply_add(k, -_LOG2, z))
    small = multiply_add(r * r, _series(_EXP_SERIES, r), r)
    # 2^k in two factors, so that the result overflows and underflows where it should.
    half = multiply_add(k, 0.5, _ROUNDER)
    first, second = lanes.as_exponent(half), lanes.as_exponent(k - (half - _ROUNDER) + _ROUNDER)
    power, scale = multiply_add(small, first, first) * second, first * second
    return power, where(k > 60.0, power, multiply_add(small, scale, scale - 1.0))


@inline
def _series(coefficients: tuple[float, ...], t: Any) -> Any:
    # The odd and the even powers need not wait for each other.
    square, odd, even = t * t, double(coefficients[0]), double(coefficients[1])
    for k in range(1, len(coefficients) // 2):
        odd, even = multiply_add(odd, square, coefficients[2 * k]), multiply_add(even, square, coefficients[2 * k + 1])
    return multiply_add(odd, t, even)
