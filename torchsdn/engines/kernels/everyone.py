"""``Distance`` where everyone listens to everyone: the mean and the scatter round it give all the sums, in O(n)."""

from functools import cache

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import Tally, add_up, setting_fields, table, write_totals
from torchsdn.engines.memory import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Entry, Outputs, Program
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import DOUBLE, Expr, added, load, ramp, where
from torchsdn.formulas.values import kind_of

_LANES = 8


def plan(program: Program, problem: Problem, x: Buffer, out: Outputs) -> None:
    (_, n, d), rows, parts = problem.like.shape, problem.rows, scratch(problem.count, 1, 4)
    fields = {**setting_fields(problem), "points": x, "degree": out.degree, "force": out.force, "parts": parts}
    fields |= {"first_row": rows.start, "rows": len(rows)}
    program.add(_entry(kind_of(problem.like.dtype), d), problem.count, problem.count * n * d, fields)
    add_up(program, parts, out.totals, 0.25)


@cache
def _entry(kind: str, d: int) -> Entry:
    # With many coordinates, a second copy of each loop would take long to compile.
    code, n, few = Code(_LANES), field("n"), d > _LANES
    with code.each(code.first, code.last) as run:
        count, origin = (
            code.now(n.to(DOUBLE)),
            [code.now(load(field("points"), run * n * d + k, kind)) for k in range(d)],
        )

        def offsets(agents: Expr, present: Expr) -> list[Expr]:
            """Only differences are added, so equal agents pull each other with a force of exactly zero."""
            states = (load(field("points"), (agents + run * n) * d + k, kind, present) for k in range(d))
            return [where(present, x.to(DOUBLE) - first.to(DOUBLE), 0) for x, first in zip(states, origin, strict=True)]

        sums, squares = [Tally(code) for _ in range(d)], Tally(code)
        for first, present in code.vectors(0, n, few):
            for tally, offset in zip(sums, offsets(ramp(first), present), strict=True):
                tally.add(offset)
        shifts = [code.now(code.across(tally.total()) / count) for tally in sums]

        def gaps(agents: Expr, present: Expr) -> list[Expr]:
            return [offset - shift for offset, shift in zip(offsets(agents, present), shifts, strict=True)]

        for first, present in code.vectors(0, n, few):
            squares.add(where(present, added(gap * gap for gap in gaps(ramp(first), present)), 0))
        scatter, energy, size = code.across(squares.total()), Tally(code), Tally(code, False)
        for first, present in code.vectors(0, field("rows"), few):
            agents = ramp(first + field("first_row"))
            own, row = gaps(agents, present), ramp(first + run * field("rows"))
            code.write(field("degree"), row, (count - 1).to(kind), present)
            for axis, gap in enumerate(own):
                code.write(field("force"), row * d + axis, (count * gap).to(kind), present)
            bound = table("bounds", kind, run, agents, present)
            spread, threshold = (
                count * added(gap * gap for gap in own) + scatter,
                (count - 1) * (bound * bound).to(DOUBLE),
            )
            energy.add(where(present, spread - threshold, 0))
            size.add(where(present, spread + threshold, 0))
        write_totals(code, run, {"energy": energy.total(), "size": size.total()})
    return generated(code)
