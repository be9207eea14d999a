"""Expressions of single numbers. Equal ones are one object, so ``is`` compares them, and a shared part is done once."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import reduce
from typing import Any, TypeVar, Union

# The kinds of number, by LLVM's names.
DOUBLE, SINGLE, WHOLE, TRUTH = "double", "float", "i64", "i1"

Operand = Union["Expr", float]
Found = TypeVar("Found")


class Expr:
    """``uses`` names the symbols that it depends on. It is ``wide`` if it differs between the lanes of a vector."""

    __slots__ = ("args", "detail", "kind", "op", "uses", "wide")

    def __init__(self, op: str, kind: str, args: tuple["Expr", ...], detail: Any, wide: bool) -> None:
        self.op, self.kind, self.args, self.detail, self.wide = op, kind, args, detail, wide
        own = {detail[0]} if op == "symbol" else ()
        self.uses: frozenset[str] = frozenset(own).union(*(arg.uses for arg in args))

    def __add__(self, other: Operand) -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> "Expr":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> "Expr":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Expr":
        return apply("div", other, self)

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    def __abs__(self) -> "Expr":
        return self if nonnegative(self) else apply("abs", self)

    def __lt__(self, other: Operand) -> "Expr":
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> "Expr":
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> "Expr":
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> "Expr":
        return apply("le", other, self)

    def __and__(self, other: Operand) -> "Expr":
        return apply("and", self, other)

    def __or__(self, other: Operand) -> "Expr":
        return apply("or", self, other)

    def __xor__(self, other: Operand) -> "Expr":
        return apply("xor", self, other)

    def __invert__(self) -> "Expr":
        return self ^ (1 if self.kind == TRUTH else -1)

    def equals(self, other: Operand) -> "Expr":
        return apply("eq", self, other)

    def is_nan(self) -> "Expr":
        return ~self.equals(self) if self.kind in (DOUBLE, SINGLE) else FALSE

    def to(self, kind: str) -> "Expr":
        if kind == self.kind:
            return self
        if self.op == "cast" and self.args[0].kind == TRUTH:
            return self.args[0].to(kind)
        if self.op == "given" and self.kind == WHOLE and kind != TRUTH:
            # So that a 2 which becomes 2.5 leaves the expression as it is.
            return make("given", DOUBLE, (), self.detail).to(kind)
        if self.op == "constant" and self is constant(1, self.kind):
            return constant(1, kind)
        return ~self.equals(0) if kind == TRUTH else make("cast", kind, (self,))

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value")


_known: dict[Hashable, Expr] = {}


def make(op: str, kind: str, args: tuple[Expr, ...] = (), detail: Hashable = None, wide: bool | None = None) -> Expr:
    wide = any(arg.wide for arg in args) if wide is None else wide
    key = op, kind, args, detail, wide
    return _known[key] if key in _known else _known.setdefault(key, Expr(op, kind, args, detail, wide))


def symbol(name: str, kind: str, coordinate: int = 0) -> Expr:
    return make("symbol", kind, (), (name, coordinate))


def constant(value: float, kind: str) -> Expr:
    # As text, since 0.0 equals −0.0 and NaN equals nothing.
    return make("constant", kind, (), float(value).hex() if kind in (DOUBLE, SINGLE) else int(value))


TRUE, FALSE = constant(1, TRUTH), constant(0, TRUTH)
_NEUTRAL = {("and", TRUE), ("or", FALSE), ("add", constant(0, WHOLE))}
_ABSORBING = {("and", FALSE), ("or", TRUE), ("mul", constant(0, WHOLE))}


def _alike(*operands: Operand) -> tuple[Expr, ...]:
    (kind,) = {operand.kind for operand in operands if isinstance(operand, Expr)} or {WHOLE}
    return tuple(operand if isinstance(operand, Expr) else constant(operand, kind) for operand in operands)


def apply(op: str, *operands: Operand) -> Expr:
    """An operation on operands of one kind. It is simplified only where that changes no bit."""
    args = _alike(*operands)
    first, last, kind = args[0], args[-1], args[0].kind
    for own, other in ((first, last), (last, first)) if len(args) == 2 else ():
        if (op == "mul" and other is constant(1, kind)) or (op, other) in _NEUTRAL:
            return own
        if (op, other) in _ABSORBING:
            return other
        if op == "add" and own.op == "ramp" and not other.wide:
            return ramp(own.args[0] + other)
    if op == "xor" and last is TRUE and (first in (TRUE, FALSE) or (first.op == "xor" and first.args[1] is TRUE)):
        return first.args[0] if first.args else constant(not first.detail, TRUTH)
    if op == "mul" and first is last:
        return make("square", kind, (first,))
    return make(op, TRUTH if op in ("lt", "le", "eq", "unordered") else kind, args)


def where(condition: Expr, yes: Operand, no: Operand) -> Expr:
    yes, no = _alike(yes, no)
    if condition is TRUE or yes is no:
        return yes
    return no if condition is FALSE else make("where", yes.kind, (condition, yes, no))


def larger(a: Operand, b: Operand) -> Expr:
    """``b`` where either is NaN."""
    a, b = _alike(a, b)
    return where(a > b, a, b)


def smaller(a: Operand, b: Operand) -> Expr:
    a, b = _alike(a, b)
    return where(a < b, a, b)


def ramp(first: Expr) -> Expr:
    """first, first + 1, … across the lanes."""
    return make("ramp", WHOLE, (first,), wide=True)


def load(address: Expr, offset: Operand, storage: str, mask: Expr = TRUE) -> Expr:
    """An element of an array that does not change. ``storage`` is a kind, or a narrower integer such as ``u32``."""
    (offset,) = _alike(offset)
    kind = storage if storage in (DOUBLE, SINGLE, TRUTH) else WHOLE
    return make("load", kind, (address, offset, mask if offset.wide else TRUE), storage)


def with_slope(value: Expr, surrogate: Expr) -> Expr:
    """``value``, with the derivatives of ``surrogate``. That is how torch's choices at a kink are kept."""
    return make("with_slope", value.kind, (value, surrogate)) if value.kind in (DOUBLE, SINGLE) else value


def nonnegative(expr: Expr) -> bool:
    if expr.op in ("add", "mul"):
        return nonnegative(expr.args[1]) and nonnegative(expr.args[0])
    if expr.op == "constant":
        return not str(expr.detail).startswith("-")
    from_truth = expr.op == "cast" and expr.args[0].kind == TRUTH
    return from_truth or expr.op in ("square", "abs", "sqrt", "root", "exp", "sigmoid")


def added(terms: Iterable[Expr]) -> Expr:
    return reduce(Expr.__add__, terms)


def _never(node: Expr) -> bool:
    return False


def nodes(roots: Iterable[Expr], stop: Callable[[Expr], bool] = _never) -> list[Expr]:
    """Each subexpression once, after its arguments. What lies below a node that ``stop`` marks is left out."""
    order: dict[Expr, None] = {}
    waiting = [(root, False) for root in reversed(list(roots))]
    while waiting:
        node, opened = waiting.pop()
        if opened or stop(node):
            order[node] = None
        elif node not in order:
            waiting += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(order)


def fold(roots: Iterable[Expr], rule: Callable[..., Found], stop: Callable[[Expr], bool] = _never) -> list[Found]:
    """For each root, ``rule(node, *what it gave for the node's arguments)``; where ``stop`` holds, ``rule(node)``."""
    found: dict[Expr, Found] = {}
    roots = list(roots)
    for node in nodes(roots, stop):
        found[node] = rule(node, *(() if stop(node) else (found[arg] for arg in node.args)))
    return [found[root] for root in roots]


def rebuilt(node: Expr, args: tuple[Expr, ...]) -> Expr:
    if args == node.args:
        return node
    if node.op in ("add", "mul", "and", "or", "xor"):
        return apply(node.op, *args)
    if node.op == "cast":
        return args[0].to(node.kind)
    return where(*args) if node.op == "where" else make(node.op, node.kind, args, node.detail)


def substitute(roots: Iterable[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    return fold(roots, lambda node, *args: values[node] if node in values else rebuilt(node, args), values.__contains__)
