"""The edges engine on the CPU: one listener at a time, with its links in the lanes."""

from functools import cache

import torch
from torch import Tensor

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import (
    ZERO,
    Layout,
    Tally,
    add_pair,
    add_up,
    bound_to,
    columns_of,
    scratch,
    setting_fields,
    table,
    write_totals,
)
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Entry, Outputs, Program
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import DOUBLE, WHOLE, Expr, apply, constant, load, ramp, smaller, symbol
from torchsdn.formulas.pairs import Formula, Terms
from torchsdn.formulas.values import STORAGE

_LANES, _ROWS = 8, 64
# So many vectors of links are added plainly.
_VECTORS = 16
# On a large graph the states are far apart in memory, so they are sent for this many links ahead.
_AHEAD, _STATES_IN_CACHE = 64, 2**16


def plan(program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
    links, formula, rows, (_, n, d) = problem.links, problem.formula, problem.rows, problem.like.shape
    assert links is not None and isinstance(formula, Formula)
    parts = scratch(problem.count, -(-len(rows) // _ROWS), 4)
    fields = {**setting_fields(problem), **formula.tables, "points": x, "mu": mu, "edges": links.edges}
    fields |= {"starts": torch.from_numpy(links.starts), "speakers": links.j, "links": len(links.j), "edge": links.edge}
    fields |= {"strengths": links.weight, "chunks": parts.shape[1], "rows": len(rows), "first_row": rows.start}
    fields |= {"degree": out.degree, "force": out.force, "curvature": out.curvature, "parts": parts}
    strengths = None if links.weight is None else STORAGE[links.weight.dtype]
    entry = _summing(formula.terms, Layout.of(problem), out.curvature is not None, strengths, n * d > _STATES_IN_CACHE)
    program.add(
        entry, problem.count * parts.shape[1], problem.count * d * (2 * len(links.j) + 10 * n), fields, formula.tape
    )
    add_up(program, parts, out.totals, 0.5)


@cache
def _summing(terms: Terms, layout: Layout, curvature: bool, strengths: str | None, large: bool) -> Entry:
    code, kind, d, chunks = Code(_LANES), terms.kind, terms.d, field("chunks")
    strength = symbol("strength", kind) if strengths or layout.mass else None
    columns = columns_of(terms, curvature, strength)
    code.hoist(expr for column in columns for expr in column[1:4])
    with code.each(code.first, code.last) as job:
        run, top = code.now(job / chunks), code.now(apply("fmod", job, chunks) * _ROWS)
        start = code.now(run * field("n"))
        totals = {
            name: Tally(code, exact) for name, *_, exact in columns if name in ("energy", "lyapunov", "size", "ties")
        }

        def state(name: str, agent: Expr) -> dict[Expr, Expr]:
            return {
                symbol(name, kind, axis): load(field("points"), (agent + start) * d + axis, kind) for axis in range(d)
            }

        with code.each(top, smaller(top + _ROWS, field("rows"))) as row:
            i = code.now(row + field("first_row"))
            own = bound_to(
                columns, {symbol("i", WHOLE): i, **state("xi", i), **layout.bound(kind, run, i, symbol("j", WHOLE))}
            )
            code.hoist(expr for column in own for expr in column[1:4])
            mass = code.now(table("masses", kind, run, i).to(DOUBLE)) if layout.mass else 1
            sums = {column.name: code.variable(ZERO, True) for column in columns if column.name not in totals}
            first, last = (code.now(load(field("starts"), i + later, WHOLE)) for later in (0, 1))
            with code.each(first, last, _LANES * _VECTORS) as batch:
                partial = {name: code.variable(ZERO, True) for name in [*sums, *totals]}
                with code.each(batch, smaller(batch + _LANES * _VECTORS, last), _LANES) as link:
                    for lane in range(_LANES * large):
                        coming = load(field("speakers"), smaller(link + (_AHEAD + lane), field("links") - 1), "i32")
                        code.prefetch(field("points"), (coming + start) * d, kind)
                    # A lane without a link reads agent 0 and edge 0.
                    active = code.now(ramp(link) < last)
                    j = load(field("speakers"), ramp(link), "i32", active)
                    fixed = (
                        load(field("strengths"), ramp(link), strengths, active).to(kind)
                        if strengths
                        else constant(1, kind)
                    )
                    edge = load(field("edge"), ramp(link), "i32", active)
                    speaker = {symbol("j", WHOLE): j, **state("xj", j)}
                    speaker[symbol("strength", kind)] = fixed * table("masses", kind, run, j) if layout.mass else fixed
                    speaker[symbol("mu", kind)] = load(field("mu"), edge + run * field("edges"), kind)
                    add_pair(code, partial, bound_to(own, speaker), active)
                for name, variable in sums.items():
                    code[variable] += code[partial[name]]
                for name, tally in totals.items():
                    tally.add(code[partial[name]] * mass)
            place = run * field("rows") + row
            for column, variable in enumerate(sums.values(), -1):
                name = "degree" if column < 0 else "force" if column < d else "curvature"
                code.write(
                    field(name), place if column < 0 else place * d + column % d, code.across(code[variable]).to(kind)
                )
        write_totals(code, job, {name: tally.total() for name, tally in totals.items()})
    return generated(code)
