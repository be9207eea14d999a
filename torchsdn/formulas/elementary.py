"""The elementary functions in plain arithmetic, so that a vector's lanes compute them side by side.

Each is computed in float64, to within a few units in the last place. Rare arguments go to the C library.
"""

import math
from collections.abc import Callable, Sequence

from torchsdn.formulas.expression import (
    DOUBLE,
    SINGLE,
    WHOLE,
    Expr,
    Operand,
    apply,
    constant,
    larger,
    make,
    smaller,
    where,
)

# Adding this rounds to a whole number, and leaves that number in the last bits as a biased exponent.
_ROUNDER = 1.5 * 2.0**52 + 1023
# log 2 in two parts, of which the first is short enough to multiply exactly; and π/2 in three.
_LOG2, _LOG2_REST = 0.6931471803691238, 1.9082149292705877e-10
_QUARTER_TURN = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
# exp(x²)·erfc(x) from 1 to 6, in powers of (x − 2.5)/(x + 2.5): a Chebyshev fit, to within 4e-17.
_SCALED_ERFC = (
    *(0.2108063640611436, -0.37173673394897294, 0.2517131932174488, -0.12503305237891782, 0.03992253907546523),
    *(-0.003993701160123029, -0.0026423659518134547, 0.0008759152875774328, 0.0002283799633257643),
    *(-0.00012887483134837842, -3.4175718896856294e-05, 1.8596747731144528e-05, 7.499735050763299e-06),
    *(-2.2328516517555215e-06, -1.587633893127344e-06),
)


def multiply_add(a: Operand, b: Operand, c: Operand) -> Expr:
    """a·b + c, fused where the processor can."""
    return apply("fmuladd", a, b, c)


def _series(coefficients: Sequence[float], t: Expr) -> Expr:
    """Lowest power first. The odd and the even powers need not wait for each other."""
    halves = []
    for own in (coefficients[1::2], coefficients[::2]):
        value = constant(own[-1], DOUBLE)
        for coefficient in reversed(own[:-1]):
            value = multiply_add(value, t * t, coefficient)
        halves.append(value)
    return multiply_add(halves[0], t, halves[1])


def bits(a: Expr) -> Expr:
    return make("bits", DOUBLE if a.kind == WHOLE else WHOLE, (a,))


def _unless(rare: Expr, value: Expr, function: str, *args: Expr) -> Expr:
    """``value``, but the C library's ``function`` where ``rare`` holds."""
    return make("library", DOUBLE, (rare, value, *args), function)


def _exponentials(z: Expr, rest: Expr | None = None) -> tuple[Expr, Expr]:
    """e^z and e^z − 1. ``rest`` is what z could not hold of the argument."""
    # Results that underflow are slow to compute, so lanes that are sure to give 0 work on another number.
    vanishes = z < -746
    z = where(vanishes, -40, smaller(710, z))
    k = multiply_add(z, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = multiply_add(k, -_LOG2_REST, multiply_add(k, -_LOG2, z))
    r = r if rest is None else r + rest
    small = multiply_add(r * r, _series([1 / math.factorial(power) for power in range(2, 14)], r), r)
    # 2^k in two factors, so that the result overflows and underflows where it should.
    half = multiply_add(k, 0.5, _ROUNDER)
    first, second = (bits(apply("shl", bits(biased), 52)) for biased in (half, k - (half - _ROUNDER) + _ROUNDER))
    power, scale = multiply_add(small, first, first) * second, first * second
    return where(vanishes, 0, power), where(k > 60, power, multiply_add(small, scale, scale - 1))


def above_exp(z: Expr) -> Expr:
    """A power of two that is a little above e^z, or 0 where that is."""
    exponent = smaller(larger(multiply_add(z.to(DOUBLE), 1 / math.log(2), 0.51), -1022), 1024)
    return where(z < -746, 0, bits(apply("shl", bits(exponent + _ROUNDER), 52))).to(z.kind)


def _logarithm(x: Expr, rest: Expr | None = None) -> tuple[Expr, Expr]:
    """log x in two parts, of which the first is exact, for a positive finite x. ``rest`` is what x lost."""
    tiny = x < 2.0**-1022
    pattern = bits(where(tiny, x * 2.0**54, x))
    exponent = apply("shr", pattern - bits(constant(math.sqrt(0.5), DOUBLE)), 52)
    f = bits(pattern - apply("shl", exponent, 52)) - 1
    if rest is not None:
        f = multiply_add(rest, bits(apply("shl", 1023 - exponent, 52)), f)
    k = (bits(exponent + bits(constant(_ROUNDER, DOUBLE))) - _ROUNDER) - where(tiny, constant(54, DOUBLE), 0)
    # log(1 + f) = 2·atanh(s)
    s = f / (2 + f)
    tail = s * s * _series([2 / power for power in range(3, 23, 2)], s * s)
    return k * _LOG2, multiply_add(k, _LOG2_REST, multiply_add(s, tail - f, f))


def _log(x: Expr, lost: Expr | None = None) -> Expr:
    whole, rest = _logarithm(x, lost)
    return where((x > 0) & (x < math.inf), whole + rest, where(x.equals(0), -math.inf, where(x < 0, math.nan, x)))


def _log1p(x: Expr) -> Expr:
    rounded = 1 + x
    return _log(rounded, x - (rounded - 1))


def _pow(a: Expr, b: Expr) -> Expr:
    whole, rest = _logarithm(abs(a))
    first = b * whole
    z = multiply_add(b, rest, first)
    lost = apply("fma", b, rest, first - z) + apply("fma", b, whole, -first)
    size = _exponentials(z, where(abs(z) < 746, lost, 0))[0]
    even, integral = (apply("floor", power).equals(power) for power in (b * 0.5, b))
    of_negative = where(even, size, where(integral, -size, math.nan))
    of_zero = where(b > 0, 0, where(b < 0, constant(math.inf, DOUBLE), 1))
    of_zero = where(integral & ~even, apply("copysign", of_zero, a), of_zero)
    value = where(a > 0, size, where(a < 0, of_negative, of_zero))
    return _unless(~((abs(a) < math.inf) & (abs(b) < 16)), value, "pow", a, b)


def _wave(x: Expr, name: str) -> Expr:
    shifted = multiply_add(x, 2 / math.pi, 1.5 * 2.0**52)
    k, r = shifted - 1.5 * 2.0**52, x
    for part in _QUARTER_TURN:
        r = apply("fma", k, -part, r)
    terms = [(-1) ** (power // 2) / math.factorial(power) for power in range(18)]
    sine = multiply_add(r * (r * r), _series(terms[3::2], r * r), r)
    cosine = multiply_add(r * r, _series(terms[2::2], r * r), 1)
    quarter = bits(shifted) + (name == "cos")
    value = where((quarter & 1).equals(0), sine, cosine)
    return _unless(abs(x) > 2.0**30, where((quarter & 2).equals(0), value, -value), name, x)


def _atan2(y: Expr, x: Expr) -> Expr:
    near, far = smaller(abs(y), abs(x)), larger(abs(y), abs(x))
    turned = near > far * math.tan(math.pi / 8)
    t = where(turned, near - far, near) / where(turned, near + far, far)
    angle = multiply_add(t * (t * t), _series([(-1) ** (power // 2) / power for power in range(3, 43, 2)], t * t), t)
    angle = where(turned, angle + math.pi / 4, angle)
    angle = where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    ordinary = (far > 0) & (abs(x) + abs(y) < math.inf)
    return _unless(~ordinary, apply("copysign", where(x < 0, math.pi - angle, angle), y), "atan2", y, x)


def _fmod(a: Expr, b: Expr) -> Expr:
    times = apply("trunc", abs(a) / abs(b))
    rest = apply("fma", -times, abs(b), abs(a))
    # The quotient may have rounded up to a whole number.
    rest = where(rest < 0, apply("fma", 1 - times, abs(b), abs(a)), rest)
    return _unless(~((times < 2.0**52) & (abs(b) < math.inf)), apply("copysign", rest, a), "fmod", a, b)


def _tanh(x: Expr) -> Expr:
    less = _exponentials(-2 * abs(x))[1]
    return apply("copysign", less / (2 + less), x)


def _sigmoid(x: Expr) -> Expr:
    power = _exponentials(-abs(x))[0]
    return where(x > 0, 1, power) / (1 + power)


def _erf(x: Expr) -> Expr:
    taylor = [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(18)]
    size = smaller(6, abs(x))
    far = 1 - _exponentials(-(size * size))[0] * _series(_SCALED_ERFC, (size - 2.5) / (size + 2.5))
    return where(size < 1, x * _series(taylor, size * size), apply("copysign", far, x))


_IN_DOUBLE: dict[str, Callable[..., Expr]] = {
    "exp": lambda x: _exponentials(x)[0],
    "expm1": lambda x: _exponentials(x)[1],
    "log": _log,
    "log1p": _log1p,
    "pow": _pow,
    "sin": lambda x: _wave(x, "sin"),
    "cos": lambda x: _wave(x, "cos"),
    "atan2": _atan2,
    "asin": lambda x: _atan2(x, apply("sqrt", (1 - x) * (1 + x))),
    "acos": lambda x: _atan2(apply("sqrt", (1 - x) * (1 + x)), x),
    "fmod": _fmod,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "erf": _erf,
}


def _remainder(a: Expr, b: Expr) -> Expr:
    rest = apply("fmod", a, b)
    return where(~rest.equals(0) & ((rest < 0) ^ (b < 0)), rest + b, rest)


def taint(b: Expr) -> Expr:
    """Adding it changes no bit, unless b is NaN."""
    return where(b.is_nan(), b, -0.0)


def _extreme(beyond: Expr, a: Expr, b: Expr) -> Expr:
    """b where it lies beyond a, and NaN where either is."""
    if a.wide and not b.wide and b.kind in (DOUBLE, SINGLE):
        return where(beyond, b, a) + taint(b)
    return where(beyond | b.is_nan(), b, a)


_IN_PLACE: dict[str, Callable[..., Expr]] = {
    "with_slope": lambda value, _: value,
    "within": lambda value, *_: value,
    "root": lambda a: apply("sqrt", a),
    "max": lambda a, b: _extreme(b > a, a, b),
    "min": lambda a, b: _extreme(b < a, a, b),
    "remainder": _remainder,
    "index": lambda index, size: larger(smaller(where(index < 0, index + size, index), size - 1), 0),
}


def spelt_out(node: Expr) -> Expr | None:
    """The same in simpler operations, or None if the processor has this one."""
    if node.op in _IN_DOUBLE and node.kind != WHOLE:
        return _IN_DOUBLE[node.op](*(arg.to(DOUBLE) for arg in node.args)).to(node.kind)
    return _IN_PLACE[node.op](*node.args) if node.op in _IN_PLACE else None
