"""Bounds on an expression while some of its symbols range over a box.

They enclose the very numbers that a kernel would compute. Arithmetic and roots round monotonically, so their bounds
need no margin. Those of the other functions are widened by a few units in the last place.
"""

import math
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

from torchsdn.formulas.elementary import above_exp
from torchsdn.formulas.expression import (
    DOUBLE,
    FALSE,
    SINGLE,
    TRUE,
    TRUTH,
    WHOLE,
    Expr,
    apply,
    constant,
    fold,
    larger,
    nonnegative,
    rebuilt,
    smaller,
    where,
)

_MARGIN = {DOUBLE: 2.0**-48, SINGLE: 2.0**-21}
_EXACTLY_RISING = {"add", "floor", "ceil", "trunc", "round", "cast", "max", "min"}
# Monotone functions, with the least and the greatest argument of each.
_MONOTONE = {
    **dict.fromkeys(["exp", "expm1", "tanh", "sigmoid", "erf"], (None, None)),
    **dict.fromkeys(["sqrt", "root", "log"], (0, None)),
    **dict.fromkeys(["asin", "acos"], (-1, 1)),
    "log1p": (-1, None),
}
# A bound that is NaN gives these a bound that is NaN or a doubt, so it need not be looked for yet.
_KEEPING_NAN = {"add", "sub", "neg", "mul", "div", "square", "abs", "sqrt", "root", "exp", "expm1"}


class Interval(NamedTuple):
    """A truth is sure if ``low`` holds, and possible if ``high`` does. Where ``doubt`` holds, neither counts."""

    low: Expr
    high: Expr
    doubt: Expr = FALSE

    def unsure(self) -> Expr:
        """``doubt``, or a bound that is NaN."""
        return self.doubt | apply("unordered", self.low, self.high) if self.low.kind in _MARGIN else self.doubt

    def size(self) -> Expr:
        return larger(-self.low, self.high)


def enclose(roots: Iterable[Expr], box: Mapping[Expr, Interval]) -> list[Interval]:
    names = frozenset[str]().union(*(node.uses for node in box))

    def rule(node: Expr, *args: Interval) -> Interval:
        if not args:
            return box.get(node, Interval(node, node))
        if node.op == "with_slope":
            return args[0]
        if node.op == "within":
            return Interval(args[1].low, args[2].high)
        if node.op == "where":
            return _where(*args)
        low, high, doubt = _bounds(node, *args)
        inherited = (arg.doubt if node.op in _KEEPING_NAN else arg.unsure() for arg in args)
        return Interval(low, high, reduce(Expr.__or__, inherited, doubt))

    return fold(roots, rule, lambda node: node in box or not node.uses & names)


def ceiling(root: Expr, box: Mapping[Expr, Interval]) -> tuple[Expr, Expr]:
    """A bound on the size alone, which may be three times too large if that is cheaper, and the doubt."""
    while root.op == "with_slope":
        root = root.args[0]
    if root.op in ("exp", "sigmoid"):
        (argument,) = enclose(root.args, box)
        return above_exp(argument.high), argument.unsure()
    (bounds,) = enclose([root], box)
    return bounds.high if nonnegative(root) else bounds.size(), bounds.unsure()


def _where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    sure, possible = condition.low, condition.high
    if yes.low.kind == TRUTH:
        both = yes.low & no.low, yes.high | no.high
    else:
        both = smaller(yes.low, no.low), larger(yes.high, no.high)
    low, high = (where(sure, a, where(possible, either, b)) for a, b, either in zip(yes[:2], no[:2], both, strict=True))
    return Interval(low, high, condition.doubt | (possible & yes.unsure()) | (~sure & no.unsure()))


def _hull(values: list[Expr]) -> Interval:
    values = list(dict.fromkeys(values))
    if len(values) == 2:
        # Either's NaN comes out in a bound.
        return Interval(smaller(*values), larger(*reversed(values)))
    pairs = zip(values[::2], [*values[1::2], values[0]], strict=False) if values[0].kind in _MARGIN else ()
    doubt = reduce(Expr.__or__, (apply("unordered", a, b) for a, b in pairs), FALSE)
    return Interval(reduce(smaller, values), reduce(larger, values), doubt)


def _widened(bounds: Interval) -> Interval:
    low, high, doubt = bounds
    less, more = 1 - _MARGIN[low.kind], 1 + _MARGIN[low.kind]
    return Interval(where(low < 0, low * more, low * less), where(high < 0, high * less, high * more), doubt)


def _bounds(node: Expr, *args: Interval) -> Interval:
    op, a, b = node.op, args[0], args[-1]

    def at(*values: Expr) -> Expr:
        return rebuilt(node, values)

    if op in ("sub", "neg"):
        return Interval(a.low - b.high, a.high - b.low) if op == "sub" else Interval(-a.high, -a.low)
    if op in ("square", "abs"):
        return Interval(at(larger(0, larger(-a.high, a.low))), at(a.size()))
    if op in _EXACTLY_RISING or (op in ("and", "or") and node.kind == TRUTH):
        return Interval(at(*(arg.low for arg in args)), at(*(arg.high for arg in args)))
    if op in _MONOTONE:
        least, most = _MONOTONE[op]
        doubt = (FALSE if least is None else a.low < least) | (FALSE if most is None else a.high > most)
        bounds = Interval(at(a.high), at(a.low), doubt) if op == "acos" else Interval(at(a.low), at(a.high), doubt)
        return bounds if op in ("sqrt", "root") else _widened(bounds)
    if op in ("lt", "le"):
        return Interval(at(a.high, b.low), at(a.low, b.high))
    if op == "eq" and a.low.kind != TRUTH:
        if node.args[0] is node.args[1]:
            return Interval(TRUE, TRUE)
        return Interval((a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high))
    if op in ("xor", "eq") and node.kind == TRUTH:
        differ = Interval((a.low & ~b.high) | (~a.high & b.low), (a.high & ~b.low) | (~a.low & b.high))
        return differ if op == "xor" else Interval(~differ.high, ~differ.low)
    if op in ("mul", "div", "pow"):
        return _by_corners(op, [at(first, second) for first in a[:2] for second in b[:2]], a, b)
    if op in ("sin", "cos"):
        return _wave(a, _widened(_hull([at(a.low), at(a.high)])), 0.25 if op == "sin" else 0.0)
    if op in ("remainder", "fmod") and b.low is b.high and node.kind != WHOLE:
        low, high, period = at(a.low, b.low), at(a.high, b.low), abs(b.low)
        unbroken = (a.high - a.low < period * 0.75) & (low <= high)
        bottom, top = (-period, period) if op == "fmod" else (smaller(b.low, 0), larger(b.low, 0))
        return Interval(where(unbroken, low, bottom), where(unbroken, high, top), apply("unordered", low, high))
    if op == "atan2":
        return _widened(Interval(constant(-math.pi, node.kind), constant(math.pi, node.kind)))
    if op in ("load", "panel"):
        return Interval(constant(0, node.kind), constant(0, node.kind), TRUE)
    # Anything else is known only where its arguments are.
    value = at(*(arg.low for arg in args))
    return Interval(value, value, reduce(Expr.__or__, (~arg.low.equals(arg.high) for arg in args)))


def _by_corners(op: str, corners: list[Expr], a: Interval, b: Interval) -> Interval:
    low, high, doubt = hull = _hull(corners)
    if op == "mul":
        return Interval(low, high, doubt)
    if op == "div":
        return Interval(low, high, doubt | ((b.low <= 0) & (b.high >= 0)))
    across = (a.low < 0) & (a.high >= 0)
    doubt = hull.unsure() | (across & (b.low <= 0)) | ((a.low < 0) & (b.low < b.high))
    return _widened(Interval(where(across, smaller(low, 0), low), high, doubt))


def _wave(angle: Interval, ends: Interval, crest: float) -> Interval:
    """``crest`` is where the function is 1, in turns."""
    first, last, _ = _widened(Interval(angle.low * (0.5 / math.pi), angle.high * (0.5 / math.pi)))

    def passes(turn: float) -> Expr:
        margin = _MARGIN[first.kind]
        return apply("ceil", first - (turn + margin)) <= last - (turn - margin)

    return Interval(where(passes(crest + 0.5), -1, ends.low), where(passes(crest), 1, ends.high), ends.unsure())
