"""The generated kernel that moves a stored dual without a graph: a row at a time, with its columns in the lanes."""

from functools import cache

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import Layout, setting_fields
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Entry, Fields, Program
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import WHOLE, Expr, apply, load, ramp, substitute, symbol, where
from torchsdn.formulas.tracing import Tape

_LANES = 8


def plan(program: Program, problem: Problem, g: Expr, moved: Expr, tape: Tape, buffers: Fields) -> None:
    _, n, d = problem.like.shape
    entry, rows = _entry(g, moved, d, Layout.of(problem)), problem.count * n
    program.add(entry, rows, rows * n * d, {**setting_fields(problem), **buffers}, tape, even=True)


@cache
def _entry(g: Expr, moved: Expr, d: int, layout: Layout) -> Entry:
    code, n, kind, j = Code(_LANES), field("n"), g.kind, symbol("j", WHOLE)
    with code.each(code.first, code.last) as row:
        run, i = code.now(row / n), code.now(apply("fmod", row, n))
        own = {symbol("xi", kind, axis): load(field("points"), row * d + axis, kind) for axis in range(d)}
        own |= {symbol("i", WHOLE): i} | layout.listener_bound(kind, run, i)
        (measured,) = substitute([g], own)
        code.hoist([measured, moved])
        for first, present in code.vectors(0, n):
            place, other = ramp(row * n + first), ramp(run * n + first) * d
            values = {symbol("xj", kind, axis): load(field("points"), other + axis, kind, present) for axis in range(d)}
            (value,) = substitute(
                [measured], values | {j: ramp(first)} | layout.pair_bound(kind, run, i, ramp(first), present)
            )
            values = {symbol(name, kind): load(field(name), place, kind, present) for name in ("mu", "start")}
            (found,) = substitute([moved], values | {symbol("g", kind): where(ramp(first).equals(i), 0, value)})
            code.write(field("out"), place, found, present)
    return generated(code)
