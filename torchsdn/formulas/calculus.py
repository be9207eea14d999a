"""An expression's derivatives, and how far rounding reaches inside it. Both rest on one table of partials."""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

from torchsdn.formulas.expression import (
    DOUBLE,
    SINGLE,
    TRUE,
    Expr,
    Operand,
    added,
    apply,
    constant,
    fold,
    nodes,
    nonnegative,
    rebuilt,
    where,
    with_slope,
)

# From the result and the arguments to the factors of the partial derivative in each argument.
_PARTIALS: dict[str, Callable[..., list[list[Operand]]]] = {
    "add": lambda r, a, b: [[], []],
    "sub": lambda r, a, b: [[], [-1]],
    "mul": lambda r, a, b: [[b], [a]],
    "div": lambda r, a, b: [[1 / b], [-1, r, 1 / b]],
    "neg": lambda r, a: [[-1]],
    "square": lambda r, a: [[2, a]],
    "abs": lambda r, a: [[sign(a)]],
    "sqrt": lambda r, a: [[0.5, 1 / r]],
    # The square root in a norm, whose slope at zero torch takes as zero.
    "root": lambda r, a: [[0.5, where(r.equals(0), 0, 1 / r)]],
    "exp": lambda r, a: [[r]],
    "expm1": lambda r, a: [[r + 1]],
    "log": lambda r, a: [[1 / a]],
    "log1p": lambda r, a: [[1 / (1 + a)]],
    "sin": lambda r, a: [[apply("cos", a)]],
    "cos": lambda r, a: [[-1, apply("sin", a)]],
    "tanh": lambda r, a: [[1 - r * r]],
    "sigmoid": lambda r, a: [[r * (1 - r)]],
    "erf": lambda r, a: [[2 / math.sqrt(math.pi), apply("exp", -(a * a))]],
    "atan2": lambda r, a, b: [[b / (a * a + b * b)], [-1, a / (a * a + b * b)]],
    "asin": lambda r, a: [[1 / apply("sqrt", 1 - a * a)]],
    "acos": lambda r, a: [[-1, 1 / apply("sqrt", 1 - a * a)]],
    "pow": lambda r, a, b: [
        [b, where(b.equals(0), 0, apply("pow", a, b - 1))],
        [where(a.equals(0) & (b >= 0), 0, r * apply("log", a))],
    ],
    "fmod": lambda r, a, b: [[], [-1, apply("trunc", a / b)]],
    "remainder": lambda r, a, b: [[], [-1, apply("floor", a / b)]],
}


def sign(a: Expr) -> Expr:
    return (a > 0).to(a.kind) - (a < 0).to(a.kind)


def _product(factors: list[Any], kind: str) -> Expr:
    return reduce(lambda product, factor: product * factor, factors, constant(1, kind))


class _Slope(NamedTuple):
    """A product. The factor that is the same for every pair is kept apart, so that it is computed once."""

    fixed: Expr
    varying: Expr
    #: Where this fails, another branch was chosen. No factor counts then, even one that is infinite or NaN.
    alive: Expr = TRUE

    def whole(self) -> Expr:
        return where(self.alive, self.fixed * self.varying, 0)

    def only_if(self, condition: Expr) -> "_Slope":
        return self._replace(alive=self.alive & condition)

    def times(self, factors: list[Operand]) -> "_Slope":
        fixed, varying, alive = self
        for factor in factors:
            if isinstance(factor, Expr) and factor.uses:
                varying = varying * factor
            else:
                fixed = fixed * factor
        return _Slope(fixed, varying, alive)

    def plus(self, other: "_Slope") -> "_Slope":
        if self.fixed is other.fixed and self.alive is other.alive:
            return self._replace(varying=self.varying + other.varying)
        return _Slope(constant(1, self.fixed.kind), self.whole() + other.whole(), self.alive | other.alive)


def _passed_back(node: Expr, slope: _Slope) -> list[_Slope | None]:
    """From the slope in a node to that in each of its arguments."""
    if node.op == "with_slope":
        return [None, slope]
    if node.op == "where":
        return [None, slope.only_if(node.args[0]), slope.only_if(~node.args[0])]
    if node.op == "cast":
        return [_Slope(slope.fixed.to(kind := node.args[0].kind), slope.varying.to(kind), slope.alive)]
    slope = slope.only_if(~node.equals(0)) if node.op == "root" else slope
    return [slope.times(factors) for factors in _partials(node)]


@lru_cache(maxsize=4096)
def gradient(of: Expr, variables: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """By reverse mode, so all of it costs a few times what the value does."""
    names, varying = frozenset[str]().union(*(variable.uses for variable in variables)), dict.fromkeys(variables)
    for node in nodes([of], lambda node: not node.uses & names):
        if node.kind in (DOUBLE, SINGLE) and any(arg in varying for arg in node.args):
            varying[node] = None
    slopes = {of: _Slope(constant(1, of.kind), constant(1, of.kind))}
    for node in reversed(varying):
        for arg, slope in zip(node.args, _passed_back(node, slopes[node]) if node in slopes else (), strict=False):
            if slope and arg in varying:
                slopes[arg] = slopes[arg].plus(slope) if arg in slopes else slope
    return tuple(slopes[each].whole() if each in slopes else constant(0, each.kind) for each in variables)


def derivative(of: Expr, variable: Expr) -> Expr:
    return gradient(of, (variable,))[0]


def factored(products: tuple[Expr, ...]) -> tuple[Expr, Expr, tuple[Expr, ...]]:
    """A condition without which all are 0, the factor that they share, and what is left of each."""
    first, alive, shared = products[0], TRUE, constant(1, products[0].kind)
    while len(products) > 1 and all(each.op == first.op and each.args[:1] == first.args[:1] for each in products):
        if first.op == "mul":
            shared = shared * first.args[0]
        elif first.op == "where" and all(each.args[2] is constant(0, first.kind) for each in products):
            alive = alive & first.args[0]
        else:
            break
        first, *_ = products = tuple(each.args[1] for each in products)
    return alive, shared, products


def is_affine(roots: list[Expr], name: str) -> bool:
    """Whether each is a constant plus a linear function of the symbols with this name."""

    def degree(node: Expr, *degrees: float) -> float:
        if name not in node.uses or node.op == "symbol":
            return float(name in node.uses)
        if node.op in ("add", "sub", "neg") or (node.op == "div" and not degrees[1]):
            return max(degrees)
        return sum(degrees) if node.op == "mul" else math.inf

    return max(fold(roots, degree)) <= 1


@lru_cache(maxsize=4096)
def second_derivative(of: Expr, variable: Expr) -> Expr:
    """Zero where there is none. Where a norm vanishes it is taken from one side, which is right for (norm / 2)**2."""

    def from_one_side(node: Expr, *args: Expr) -> Expr:
        node = rebuilt(node, args)
        if node.op != "root":
            return node
        # Along the variable, the norm then grows at this rate.
        rate = apply("sqrt", derivative(derivative(node.args[0], variable), variable).to(node.kind) * 0.5)
        flat = with_slope(rate, constant(0, node.kind))
        return with_slope(node, where(node.equals(0), flat * variable.to(node.kind), node))

    (sided,) = fold([of], from_one_side)
    bend = derivative(derivative(sided, variable), variable)
    exists = bend.equals(bend) if sided is of else abs(bend) < math.inf
    return where(exists, bend, 0) if bend.uses else bend


def _partials(node: Expr) -> list[list[Operand]]:
    """Empty for what is flat between its jumps."""
    return _PARTIALS[node.op](node, *node.args) if node.op in _PARTIALS else []


class _Error(NamedTuple):
    """``relative`` times the value's size, plus ``absolute``. Most operations need only the first, which is free."""

    relative: float = 0
    absolute: Expr | None = None

    def of(self, node: Expr) -> Expr:
        terms = [self.relative * abs(node)] if self.relative else []
        return added([*terms, *([] if self.absolute is None else [self.absolute])] or [constant(0, node.kind)])

    def exact(self) -> bool:
        return not self.relative and self.absolute is None


# What an operation makes of its arguments' relative errors.
_RELATIVE = {"mul": 1, "div": 1, "neg": 1, "abs": 1, "square": 2, "sqrt": 0.5, "root": 0.5}


@lru_cache(maxsize=4096)
def rounding_reach(of: Expr, last: bool = True) -> Expr:
    """Σ |t·∂f/∂t| over every intermediate t of f: its error in units of the last place. Zero if that is not finite.

    Without ``last``, |f| itself is left out.
    """

    def rule(node: Expr, *errors: _Error) -> _Error:
        op, args = node.op, node.args
        if not node.uses or node.kind not in (DOUBLE, SINGLE):
            return _Error()
        if op == "with_slope":
            return errors[0]
        if op == "cast":
            if errors[0].exact():
                return errors[0]
            # A last place of float32 is 2²⁹ of float64's.
            if node.kind == DOUBLE:
                return _Error(0, errors[0].of(args[0]).to(DOUBLE) * 2.0**29)
            return _Error(1, (errors[0].of(args[0]) * 2.0**-29).to(SINGLE))
        if op in ("where", "max", "min"):
            chosen = args[0] if op == "where" else node.equals(args[0])
            yes, no = (error.of(arg) for error, arg in zip(errors[-2:], args[-2:], strict=True))
            return _Error() if all(error.exact() for error in errors) else _Error(0, where(chosen, yes, no))
        if op not in _PARTIALS:
            return _Error()
        relative = 0.0 if op in ("neg", "abs") else 1.0
        if op in _RELATIVE or (op == "add" and nonnegative(node)):
            shares = [error.relative for error in errors]
            relative += _RELATIVE[op] * sum(shares) if op in _RELATIVE else max(shares)
            errors = tuple(_Error(0, error.absolute) for error in errors)
        terms = [
            _product([*(abs(factor) for factor in factors if op != "abs"), error.of(arg)], node.kind)
            for error, arg, factors in zip(errors, args, _partials(node), strict=True)
            if not error.exact()
        ]
        return _Error(relative, added(terms) if terms else None)

    (error,) = fold([of], rule)
    reach = _Error(max(error.relative, 1) - (not last), error.absolute).of(of)
    poles = any(node.op in ("div", "pow", "log", "exp") and node.uses for node in nodes([reach]))
    return where(reach < math.inf, reach, 0) if poles else reach
