"""Proving from its formula that g is the same from both sides of a pair."""

from collections.abc import Hashable
from functools import lru_cache

from torchsdn.formulas.expression import Expr, fold

_OTHER_SIDE = {"xi": "xj", "xj": "xi", "i": "j", "j": "i"}
_EVEN = {"square", "abs", "cos"}
_ODD = {"sin", "tanh", "erf", "asin", "round", "trunc", "cast"}
_COMMUTING = {"max", "min", "and", "or", "xor", "eq"}

# The number of a form, and a sign.
Signed = tuple[int, int]


@lru_cache(maxsize=1024)
def is_symmetric(g: Expr) -> bool:
    """Whether swapping the agents only turns signs and operands about, which changes no value. False proves nothing."""
    forms: dict[Hashable, int] = {}

    def signed(swapped: bool) -> Signed:
        def rule(node: Expr, *args: Signed) -> Signed:
            if node.op in ("neg", "with_slope"):
                return args[0][0], -args[0][1] if node.op == "neg" else args[0][1]
            form, sign = _form(node, args)
            detail = node.detail
            if swapped and node.op == "symbol":
                detail = _OTHER_SIDE[detail[0]], detail[1]
            return forms.setdefault((form, node.kind, detail), len(forms)), sign

        return fold([g], rule)[0]

    return signed(False) == signed(True)


def _form(node: Expr, args: tuple[Signed, ...]) -> tuple[Hashable, int]:
    op = node.op
    if op in _EVEN | _ODD:
        return (op, args[0][0]), 1 if op in _EVEN else args[0][1]
    if op in ("add", "sub"):
        (a, first), (b, second) = sorted([args[0], (args[1][0], -args[1][1] if op == "sub" else args[1][1])])
        return ("add", a, b, first * second), first
    if op in ("mul", "div"):
        (a, first), (b, second) = sorted(args) if op == "mul" else args
        return (op, a, b), first * second
    return (op, *(sorted(args) if op in _COMMUTING else args)), 1
