"""What the generated kernels share: adding pairs to a listener's sums, and adding up the runs' totals."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from torch import Tensor

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.problem import MAGNITUDE, Problem, two_sum
from torchsdn.engines.program import Buffer, Entry, Fields, Program
from torchsdn.formulas.calculus import factored
from torchsdn.formulas.code import Code, Variable, field
from torchsdn.formulas.elementary import multiply_add
from torchsdn.formulas.expression import (
    DOUBLE,
    FALSE,
    TRUE,
    TRUTH,
    WHOLE,
    Expr,
    constant,
    load,
    ramp,
    smaller,
    substitute,
    symbol,
    where,
)
from torchsdn.formulas.machine import has_mask_registers
from torchsdn.formulas.pairs import Terms

ZERO = constant(0, DOUBLE)
_LARGEST = 2.0**1022


class Tally:
    """A running sum in float64. If ``exact``, it keeps what each addition rounds off."""

    def __init__(self, code: Code, exact: bool = True, wide: bool = True) -> None:
        self._code, self._sum = code, code.variable(ZERO, wide)
        self._lost = code.variable(ZERO, wide) if exact else None

    def add(self, value: Expr) -> None:
        code = self._code
        code[self._sum], rest = two_sum(code[self._sum], value.to(DOUBLE))
        if self._lost is not None:
            code[self._lost] += rest

    def total(self) -> Expr:
        return self._code[self._sum] if self._lost is None else self._code[self._sum] + self._code[self._lost]

    def even_if_infinite(self) -> Expr:
        return where(self.total().is_nan(), self._code[self._sum], self.total())


class Column(NamedTuple):
    """A pair adds ``factor``·``value`` where ``mask`` holds."""

    name: str
    mask: Expr
    factor: Expr
    value: Expr
    exact: bool = True


def columns_of(terms: Terms, curvature: bool, strength: Expr | None) -> list[Column]:
    """``strength`` is the pair's fixed weight times its speaker's mass. Two columns of one name add to one sum."""
    one = constant(1, terms.kind)
    fixed = one if strength is None else strength
    linked, weight = terms.linked, fixed * terms.factor
    bends = terms.bends if curvature else ()
    alive, pull, directions = factored(terms.slopes)
    columns = [
        Column("degree", linked, weight, one, weight is not one),
        *(Column(f"force{axis}", linked & alive, weight * pull, along) for axis, along in enumerate(directions)),
        *(Column(f"curvature{axis}", linked, weight, bend) for axis, bend in enumerate(bends)),
        Column("energy", TRUE, fixed, terms.energy),
        Column("size", linked, abs(weight), terms.g_size, False),
    ]
    if terms.other_size is not None:
        columns.append(Column("size", TRUE, abs(fixed), terms.other_size, False))
    if terms.lyapunov is not None:
        columns.append(Column("lyapunov", TRUE, fixed, terms.lyapunov))
    return columns if terms.near_tie is FALSE else [*columns, Column("ties", terms.near_tie, one, one, False)]


def bound_to(columns: list[Column], values: Mapping[Expr, Expr]) -> list[Column]:
    found = iter(substitute((expr for column in columns for expr in column[1:4]), values))
    return [Column(column.name, next(found), next(found), next(found), column.exact) for column in columns]


def add_pair(code: Code, sums: dict[str, Variable], columns: list[Column], active: Expr) -> None:
    for name, mask, factor, value, _ in columns:
        before = code[sums[name]]
        code[sums[name]] = _added(before, factor.to(before.kind), value.to(before.kind), active & mask)


def _added(before: Expr, factor: Expr, value: Expr, mask: Expr) -> Expr:
    plain = constant(1, before.kind) in (factor, value)
    if has_mask_registers():
        return where(mask, before + factor * value if plain else multiply_add(factor, value, before), before)
    # Clearing lanes costs less than choosing between two vectors.
    if plain:
        return before + _cleared(factor * value, mask)
    return multiply_add(_cleared(factor, mask), _cleared(value, mask), before)


def _cleared(value: Expr, mask: Expr) -> Expr:
    return value if mask is value.to(TRUTH) else where(mask, value, 0)


def write_totals(code: Code, job: Expr, totals: Mapping[str, Expr], terms: Terms | None = None) -> None:
    """One job's share of ``Sums.totals``, from a sum for each lane."""
    names = "energy", "lyapunov" if "lyapunov" in totals else "energy", "size", "ties"
    across = {name: code.across(totals[name]) for name in dict.fromkeys(names) if name in totals}
    if terms is not None and terms.energy_counts:
        across["size"] += abs(across["energy"])
    for column, name in enumerate(names):
        code.write(field("parts"), job * 4 + column, across.get(name, ZERO))


def add_up(program: Program, parts: Tensor, totals: Buffer, share: float, earlier: Buffer | None = None) -> None:
    """``share`` of the sum of each run's parts, of shape (runs, jobs, 4), and the earlier totals if there are any."""
    fields: Fields = {"parts": parts, "jobs": parts.shape[1], "totals": totals, "share": share, "earlier": earlier}
    program.add(_adding_up(), len(parts), parts.numel(), fields)


@cache
def _adding_up() -> Entry:
    code, jobs = Code(4), field("jobs")
    with code.each(code.first, code.last) as run:
        tally, row = Tally(code), ramp(run * 4)
        with code.each(run * jobs, (run + 1) * jobs) as job:
            tally.add(load(field("parts"), ramp(job * 4), DOUBLE))
        earlier = load(field("earlier"), row, DOUBLE, ~field("earlier").equals(0))
        total = earlier + tally.even_if_infinite() * field("share", DOUBLE)
        # The magnitude overflows a little before the energy does.
        code.write(
            field("totals"), row, where(ramp(constant(0, WHOLE)).equals(MAGNITUDE), smaller(_LARGEST, total), total)
        )
    return generated(code)


def table(name: str, kind: str, row: Expr, column: Expr, mask: Expr = TRUE) -> Expr:
    """An entry of the matrix that ``table_fields`` describes."""
    return load(field(name), row * field(f"{name}_down") + column * field(f"{name}_along"), kind, mask)


def table_fields(name: str, matrix: Tensor | None) -> Fields:
    """An axis of length 1 serves for every index."""
    if matrix is None:
        return {}
    (down, along), (rows, columns) = matrix.stride(), matrix.shape
    return {name: matrix, f"{name}_down": down * (rows > 1), f"{name}_along": along * (columns > 1)}


class Layout(NamedTuple):
    """Which of a problem's settings a kernel looks up."""

    mass: bool
    pair_bounds: bool

    @staticmethod
    def of(problem: Problem) -> "Layout":
        return Layout(problem.mass is not None, problem.radius is not None and problem.bounds is None)

    def bound(self, kind: str, run: Expr, i: Expr, j: Expr, mask: Expr = TRUE) -> dict[Expr, Expr]:
        of_pair = load(field("bounds"), j + i * field("n"), kind, mask)
        return {symbol("bound", kind): of_pair if self.pair_bounds else table("bounds", kind, run, i, mask)}

    def listener_bound(self, kind: str, run: Expr, i: Expr) -> dict[Expr, Expr]:
        """The bound if it is known before the speakers are, and otherwise nothing."""
        return {} if self.pair_bounds else self.bound(kind, run, i, i)

    def pair_bound(self, kind: str, run: Expr, i: Expr, j: Expr, mask: Expr) -> dict[Expr, Expr]:
        """What ``listener_bound`` has left open."""
        return self.bound(kind, run, i, j, mask) if self.pair_bounds else {}


def setting_fields(problem: Problem) -> Fields:
    bounds = problem.bounds
    if bounds is None and problem.radius and problem.radius.of_pairs is not None:
        bounds = problem.radius.of_pairs.to(problem.like).contiguous()
    return {**table_fields("bounds", bounds), **table_fields("masses", problem.masses), "n": problem.like.shape[1]}
