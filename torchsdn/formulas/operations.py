"""torch's arithmetic on tensors of expressions, in torch's own order and with its choices at kinks."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from torchsdn.formulas.calculus import sign
from torchsdn.formulas.elementary import bits
from torchsdn.formulas.expression import DOUBLE, TRUTH, WHOLE, Expr, added, apply, constant, make, where, with_slope
from torchsdn.formulas.layout import LAYOUT, as_value, unsqueeze
from torchsdn.formulas.values import Given, UntraceableError, Value, broadcast, filled, held, kind_of, mapped, stretched

Tensorlike = Value | Given
# The exponents that torch itself multiplies out, and 4. Any other is an argument of the kernel.
POWERS: dict[float, Callable[[Expr], Expr]] = {
    0: lambda a: constant(1, a.kind),
    1: lambda a: a,
    2: lambda a: _times(a, a),
    3: lambda a: _times(a, a) * a,
    4: lambda a: _times(a, a) * _times(a, a),
    0.5: lambda a: apply("sqrt", a),
    -0.5: lambda a: 1 / apply("sqrt", a),
    -1: lambda a: 1 / a,
    -2: lambda a: 1 / _times(a, a),
}


def _common_dtype(operands: Sequence[Tensorlike], real: bool) -> torch.dtype:
    def stand_in(operand: Tensorlike) -> Any:
        one = torch.ones((1,) * bool(operand.shape), dtype=operand.dtype, device="cpu")
        return one.item() if operand.shape is None else one

    dtype = reduce(torch.mul, map(stand_in, sorted(operands, key=lambda operand: operand.shape is None))).dtype
    return torch.get_default_dtype() if real and not dtype.is_floating_point else dtype


def _elementwise(function: Callable[..., Expr], *operands: Tensorlike, real: bool = False) -> Value:
    dtype, values = _common_dtype(operands, real), broadcast(*operands)
    entries = mapped(function, *(value.to(dtype).entries for value in values))
    if dtype in (torch.int8, torch.uint8, torch.int16) and entries.flat[0].kind != TRUTH:
        raise UntraceableError(f"in {dtype}, which overflows")
    return Value(entries, values[0].axes, torch.bool if entries.flat[0].kind == TRUTH else dtype)


def _times(a: Expr, b: Expr) -> Expr:
    if a.kind == TRUTH:
        return a & b
    # A squared norm is smooth where the norm is not.
    return with_slope(a * b, a.args[0]) if a is b and a.op == "root" else a * b


def _plus(a: Expr, b: Expr) -> Expr:
    return a | b if a.kind == TRUTH else a + b


def _extreme(op: str, a: Expr, b: Expr, share: float = 1) -> Expr:
    """At a tie ``share`` of the slope is a's."""
    if a.kind == TRUTH:
        return a | b if op == "max" else a & b
    tie = a if share == 1 else b if share == 0 else (a + b) * 0.5
    return with_slope(apply(op, a, b), where(a.equals(b), tie, where(a > b if op == "max" else a < b, a, b)))


def _extreme_of(op: str, entries: list[Expr]) -> Expr:
    """All that tie share the slope."""
    value = reduce(partial(_extreme, op), entries)
    if value.kind in (WHOLE, TRUTH) or len(entries) == 1:
        return value
    ties = added(entry.equals(value).to(value.kind) for entry in entries)
    return with_slope(value, added(where(entry.equals(value), entry, 0) for entry in entries) / ties)


def _first_extreme(op: str, value: Value, dim: int, keepdim: bool = False) -> list[Value]:
    def place(entries: list[Expr]) -> Expr:
        best, found = _extreme_of(op, entries), constant(0, WHOLE)
        for at in reversed(range(len(entries))):
            found = where(entries[at].equals(best), at, found)
        return found

    best = _reduced(partial(reduce, partial(_extreme, op)), value, dim, keepdim)
    return [best, Value(_reduced(place, value, dim, keepdim).entries, best.axes, torch.int64)]


def _place_of_extreme(op: str, value: Value, dim: int, keepdim: bool = False) -> Value:
    return _first_extreme(op, value, dim, keepdim)[1]


def _pad(value: Value, widths: Sequence[int], fill: float | Given = 0) -> Value:
    if len(widths) > 2 or min(widths) < 0:
        raise UntraceableError("that crops, or works on more than the last axis")
    before, after = (_full(Value(value.entries, (*value.axes[:-1], width), value.dtype), fill) for width in widths)
    return LAYOUT["cat"]([before, value, after], -1)


def _gather(value: Value, dim: int, index: Tensorlike, sparse_grad: bool = False) -> Value:
    dim = value.ordinary(dim)
    places = stretched(index, (*value.axes[:dim], (index.shape or ())[dim], *value.axes[dim + 1 :]))

    def entry(*at: int) -> Expr:
        found = make("index", WHOLE, (places.entries[at], constant(value.shape[dim], WHOLE)))
        first, *others = np.moveaxis(value.entries, dim, -1)[at[:dim] + at[dim + 1 :]]
        for place, other in enumerate(others, 1):
            first = where(found.equals(place), other, first)
        return first

    return Value(filled(places.entries.shape, entry), places.axes, value.dtype)


def _huber(a: Tensorlike, b: Tensorlike, reduction: int = 1, width: float = 1.0, *, scaled: bool) -> Value:
    """torch's own spelling goes through |a − b|, and so has no curvature where the two are equal."""

    def loss(a: Expr, b: Expr) -> Expr:
        near, far = 0.5 * (a - b) * (a - b), abs(a - b) - 0.5 * width
        return where(abs(a - b) < width, *((near, width * far) if scaled else (near / width, far)))

    if reduction:
        raise UntraceableError("across the pairs or agents")
    return _elementwise(loss, a, b)


def _clamp(value: Tensorlike, min: Tensorlike | None = None, max: Tensorlike | None = None) -> Tensorlike:
    for op, limit in (("max", min), ("min", max)):
        value = value if limit is None else _elementwise(partial(_extreme, op), value, limit)
    return value


def _where(condition: Tensorlike, yes: Tensorlike, no: Tensorlike, dtype: torch.dtype | None = None) -> Value:
    dtype, (mask, *values) = dtype or _common_dtype([yes, no], False), broadcast(condition, yes, no)
    return Value(mapped(where, mask.entries, *(value.to(dtype).entries for value in values)), mask.axes, dtype)


def _added(function: Callable[[Expr, Expr], Expr], a: Tensorlike, b: Tensorlike, alpha: Given | None = None) -> Value:
    if alpha is None:
        return _elementwise(function, a, b)
    return _elementwise(lambda a, b, alpha: function(a, b * alpha), a, b, alpha)


def _rest(op: str, a: Expr, b: Expr) -> Expr:
    # Dividing a whole number by zero would end the process.
    return apply(op, a, where(b.equals(0) | b.equals(-1), 1, b) if b.kind == WHOLE else b)


def _divide(a: Tensorlike, b: Tensorlike, rounding_mode: str | None = None) -> Value:
    def rounded(a: Expr, b: Expr) -> Expr:
        whole = a - _rest("remainder" if rounding_mode == "floor" else "fmod", a, b)
        return apply("round", whole / b) if a.kind != WHOLE else sign(b) * (whole / where(b.equals(0), 1, abs(b)))

    return _elementwise(rounded, a, b) if rounding_mode else _elementwise(Expr.__truediv__, a, b, real=True)


def _pow(a: Tensorlike, b: Tensorlike | float) -> Value:
    if isinstance(b, int | float):
        return _elementwise(POWERS[b], as_value(a), real=isinstance(b, float) or b < 0)
    if not _common_dtype([a, b], False).is_floating_point:
        raise UntraceableError("of whole numbers")
    return _elementwise(partial(apply, "pow"), a, b)


def _reduced(function: Callable[[list[Expr]], Expr], value: Value, dim: Any = None, keepdim: bool = False) -> Value:
    listed = [dim] if isinstance(dim, int) else dim or range(len(value.axes))
    dims = sorted(value.ordinary(each) for each in listed)
    last = np.moveaxis(value.entries, dims, range(-len(dims), 0))
    axes = tuple(1 if at in dims else axis for at, axis in enumerate(value.axes) if keepdim or at not in dims)
    entries = filled(last.shape[: -len(dims)], lambda *place: function(list(last[place].flat)))
    return Value(entries.reshape(held(axes)), axes, value.dtype)


def _sum(value: Value, dim: Any = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Value:
    dtype = dtype or (value.dtype if value.dtype.is_floating_point else torch.int64)
    return _reduced(added, value.to(dtype), dim, keepdim)


def _mean(value: Value, dim: Any = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Value:
    return _reduced(lambda entries: added(entries) / len(entries), value.to(dtype or value.dtype), dim, keepdim)


def _variance(value: Value, dim: Any = None, correction: Given | bool | None = None, keepdim: bool = False) -> Value:
    """A truth in place of the correction is torch's older ``unbiased``."""

    def variance(entries: list[Expr]) -> Expr:
        gaps = [entry - added(entries) / len(entries) for entry in entries]
        fewer = correction.at([]).to(gaps[0].kind) if isinstance(correction, Given) else correction is not False
        return added(gap * gap for gap in gaps) / (len(entries) - fewer)

    return _reduced(variance, value, dim, keepdim)


def _norm(value: Value, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Value:
    def norm(entries: list[Expr]) -> Expr:
        if ord == 2:
            return apply("root", added(entry * entry for entry in entries))
        sizes = [abs(entry) for entry in entries]
        if math.isinf(ord):
            return _extreme_of("max" if ord > 0 else "min", sizes)
        if ord in (0, 1):
            return added(size if ord else size.to(TRUTH).to(size.kind) for size in sizes)
        found = apply("pow", added(apply("pow", size, ord) for size in sizes), 1 / ord)
        return with_slope(found, where(found.equals(0), 0, found))

    return _reduced(norm, value.to(dtype or value.dtype), dim, keepdim)


def _product(a: Tensorlike, b: Tensorlike) -> Value:
    """Of matrices, or of stacks of them."""
    return _sum(_elementwise(_times, unsqueeze(as_value(a), -1), unsqueeze(as_value(b), -3)), -2)


def _full(like: Value, fill: float | Given, dtype: torch.dtype | None = None, **_: Any) -> Value:
    kind = kind_of(dtype or like.dtype)
    entry = fill.at([]).to(kind) if isinstance(fill, Given) else constant(fill, kind)
    return Value(filled(held(like.axes), lambda *_: entry), like.axes, dtype or like.dtype)


def _logical(function: Callable[..., Expr]) -> Callable[..., Value]:
    return partial(_elementwise, lambda *entries: function(*(entry.to(TRUTH) for entry in entries)))


def _rounded(op: str, a: Expr) -> Expr:
    return a if a.kind == WHOLE else apply(op, a)


def _round(value: Value, decimals: int = 0) -> Value:
    def rounded(a: Expr) -> Expr:
        scale = 10.0 ** abs(decimals)
        return apply("round", a * scale) / scale if decimals > 0 else apply("round", a / scale) * scale

    return _elementwise(rounded if decimals else partial(_rounded, "round"), value)


def _asinh(a: Expr) -> Expr:
    """Odd, so it is worked out on the side where a + √(1 + a²) does not cancel."""
    side = where(a < 0, constant(-1, a.kind), constant(1, a.kind))
    size, root = side * a, apply("sqrt", 1 + a * a)
    near = with_slope(apply("log1p", size + a * a / (1 + root)), apply("log", size + root))
    return side * where(size > 1e9, apply("log", size) + math.log(2), near)


_PLAIN: dict[str, Callable[..., Expr]] = {
    "mul": _times,
    "neg": Expr.__neg__,
    "abs": abs,
    **dict.fromkeys(["sign", "sgn"], sign),
    **{name: partial(_rounded, name) for name in ("floor", "ceil", "trunc")},
    **{name: partial(_rest, name) for name in ("remainder", "fmod")},
    **{name: getattr(Expr, f"__{name}__") for name in ("lt", "le", "gt", "ge")},
    **{f"bitwise_{name}": getattr(Expr, f"__{name}__") for name in ("and", "or", "xor")},
    "bitwise_not": Expr.__invert__,
    "eq": Expr.equals,
    "ne": lambda a, b: ~a.equals(b),
    "isnan": Expr.is_nan,
    "signbit": lambda a: bits(a.to(DOUBLE)) < 0,
    "isinf": lambda a: abs(a).equals(math.inf),
    "maximum": partial(_extreme, "max", share=0.5),
    "minimum": partial(_extreme, "min", share=0.5),
    "fmax": lambda a, b: where((a >= b) | b.is_nan(), a, b),
    "fmin": lambda a, b: where((a <= b) | b.is_nan(), a, b),
    "with_slopes": with_slope,
    "relu": lambda a: _extreme("max", a, constant(0, a.kind), 0),
    "detach": lambda a: with_slope(a, constant(0, a.kind)),
}
_REAL: dict[str, Callable[..., Expr]] = {
    **{name: partial(apply, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "tanh", "sigmoid", "erf")},
    **{name: partial(apply, name) for name in ("sin", "cos", "asin", "acos", "atan2")},
    "reciprocal": POWERS[-1],
    "rsqrt": POWERS[-0.5],
    "exp2": lambda a: apply("pow", 2, a),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "atan": lambda a: apply("atan2", a, 1),
    "sinh": lambda a: (apply("expm1", a) - apply("expm1", -a)) * 0.5,
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) * 0.5,
    "asinh": _asinh,
    "acosh": lambda a: apply("log1p", (a - 1) + apply("sqrt", (a - 1) * (a + 1))),
    "atanh": lambda a: (apply("log1p", a) - apply("log1p", -a)) * 0.5,
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
}

OPERATIONS: dict[str, Callable[..., Any]] = {
    **LAYOUT,
    **{name: partial(_elementwise, function) for name, function in _PLAIN.items()},
    **{name: partial(_elementwise, function, real=True) for name, function in _REAL.items()},
    **{f"logical_{name}": _logical(_PLAIN[f"bitwise_{name}"]) for name in ("and", "or", "xor", "not")},
    "add": partial(_added, _plus),
    "sub": partial(_added, Expr.__sub__),
    "rsub": lambda a, b, alpha=None: _added(Expr.__sub__, b, a, alpha),
    "round": _round,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "pow": _pow,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda value, limit: _clamp(value, None, limit),
    "where": _where,
    "masked_fill": lambda value, mask, fill: _where(mask, fill, value, value.dtype),
    "_to_copy": lambda value, dtype=None, **_: value.to(dtype or value.dtype),
    **dict.fromkeys(["zeros_like", "empty_like", "zero"], partial(_full, fill=0)),
    "ones_like": partial(_full, fill=1),
    "full_like": _full,
    "sum": _sum,
    "mean": _mean,
    "var": _variance,
    "var_mean": lambda value, dim=None, correction=None, keepdim=False: [
        _variance(value, dim, correction, keepdim),
        _mean(value, dim, keepdim),
    ],
    "std": lambda *args, **options: _elementwise(partial(apply, "root"), _variance(*args, **options)),
    "prod": partial(_reduced, partial(reduce, _times)),
    "all": lambda value, *rest: _reduced(partial(reduce, _times), value.to(torch.bool), *rest),
    "any": lambda value, *rest: _reduced(partial(reduce, _plus), value.to(torch.bool), *rest),
    **{f"a{op}": partial(_reduced, partial(_extreme_of, op)) for op in ("max", "min")},
    **{op: partial(_first_extreme, op) for op in ("max", "min")},
    **{f"arg{op}": partial(_place_of_extreme, op) for op in ("max", "min")},
    "gather": _gather,
    "constant_pad_nd": _pad,
    "linalg_vector_norm": _norm,
    "huber_loss": partial(_huber, scaled=True),
    "smooth_l1_loss": partial(_huber, scaled=False),
    **dict.fromkeys(["mm", "bmm"], _product),
    "mv": lambda a, b: _sum(_elementwise(_times, a, b), -1),
    "addmm": lambda bias, a, b: _elementwise(_plus, bias, _product(a, b)),
}
