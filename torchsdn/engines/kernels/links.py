"""One listener at a time, with its speakers in the lanes: for a graph, and where each pair has a value in a matrix."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import (
    ZERO,
    Column,
    Layout,
    Tally,
    add_pair,
    add_up,
    bound_to,
    columns_of,
    setting_fields,
    table,
    write_totals,
)
from torchsdn.engines.memory import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Entry, Outputs, Program
from torchsdn.formulas.code import Code, Variable, field
from torchsdn.formulas.expression import DOUBLE, TRUE, WHOLE, Expr, apply, constant, load, ramp, smaller, symbol
from torchsdn.formulas.machine import has_mask_registers
from torchsdn.formulas.pairs import Formula, Terms
from torchsdn.formulas.values import STORAGE

_LANES, _ROWS = 8 if has_mask_registers() else 4, 64
# So many vectors of links are added plainly.
_VECTORS = 16
# On a large graph the states are far apart in memory, so they are sent for this many links ahead.
_AHEAD, _STATES_IN_CACHE = 64, 2**16


class _Graph(NamedTuple):
    strengths: str | None
    large: bool


def plan(program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
    links, formula, rows, (_, n, d) = problem.links, problem.formula, problem.rows, problem.like.shape
    assert isinstance(formula, Formula)
    parts, pairs = scratch(problem.count, -(-len(rows) // _ROWS), 4), n * n if links is None else len(links.j)
    fields = {**setting_fields(problem), **formula.tables, "points": x, "mu": mu}
    fields |= {"chunks": parts.shape[1], "rows": len(rows), "first_row": rows.start}
    fields |= {"degree": out.degree, "force": out.force, "curvature": out.curvature, "parts": parts}
    graph = None
    if links is not None:
        fields |= {"starts": torch.from_numpy(links.starts), "speakers": links.j, "links": pairs}
        fields |= {"strengths": links.weight, "edge": links.edge, "edges": links.edges}
        graph = _Graph(None if links.weight is None else STORAGE[links.weight.dtype], n * d > _STATES_IN_CACHE)
    entry = _summing(formula.terms, Layout.of(problem), out.curvature is not None, graph)
    work = problem.count * d * (2 * pairs + 10 * n)
    program.add(entry, problem.count * parts.shape[1], work, fields, formula.tape, even=links is None)
    add_up(program, parts, out.totals, 0.5)


def _state(terms: Terms, name: str, place: Expr, mask: Expr = TRUE) -> dict[Expr, Expr]:
    kind, d = terms.kind, terms.d
    return {symbol(name, kind, axis): load(field("points"), place * d + axis, kind, mask) for axis in range(d)}


def _speakers(
    code: Code, terms: Terms, layout: Layout, graph: _Graph | None, run: Expr, i: Expr, link: Expr, present: Expr
) -> dict[Expr, Expr]:
    """What the symbols stand for in a vector of a listener's links."""
    kind, start, links = terms.kind, run * field("n"), ramp(link)
    fixed = constant(1, kind)
    if graph is None:
        j, stored = links, links + (start + i) * field("n")
    else:
        for lane in range(_LANES * graph.large):
            coming = load(field("speakers"), smaller(link + (_AHEAD + lane), field("links") - 1), "i32")
            code.prefetch(field("points"), (coming + start) * terms.d, kind)
        j, edge = (load(field(name), links, "i32", present) for name in ("speakers", "edge"))
        stored = edge + run * field("edges")
        fixed = load(field("strengths"), links, graph.strengths, present).to(kind) if graph.strengths else fixed
    values = {symbol("j", WHOLE): j, **_state(terms, "xj", j + start, present)}
    values[symbol("strength", kind)] = fixed * table("masses", kind, run, j, present) if layout.mass else fixed
    values[symbol("mu", kind)] = load(field("mu"), stored, kind, present)
    return values | layout.pair_bound(kind, run, i, j, present)


def _meet(
    code: Code, sums: dict[str, Variable], pairs: list[Column], link: Expr, present: Expr, own: Expr | None
) -> None:
    """``own`` is the listener's place among its links, if it has one. Only that vector must look out for it."""
    if own is None:
        add_pair(code, sums, pairs, present)
        return
    for careful in code.either((link <= own) & (own < link + _LANES)) if present is TRUE else [True]:
        add_pair(code, sums, pairs, present & ~ramp(link).equals(own) if careful else present)


@cache
def _summing(terms: Terms, layout: Layout, curvature: bool, graph: _Graph | None) -> Entry:
    code, kind, d, chunks = Code(_LANES), terms.kind, terms.d, field("chunks")
    columns = columns_of(
        terms, curvature, symbol("strength", kind) if layout.mass or (graph and graph.strengths) else None
    )
    code.hoist(expr for column in columns for expr in column[1:4])
    with code.each(code.first, code.last) as job:
        run, top = code.now(job / chunks), code.now(apply("fmod", job, chunks) * _ROWS)
        totals = {
            name: Tally(code, exact) for name, *_, exact in columns if name in ("energy", "lyapunov", "size", "ties")
        }
        with code.each(top, smaller(top + _ROWS, field("rows"))) as row:
            i = code.now(row + field("first_row"))
            listener = {symbol("i", WHOLE): i, **_state(terms, "xi", run * field("n") + i)}
            own = bound_to(columns, listener | layout.listener_bound(kind, run, i))
            code.hoist(expr for column in own for expr in column[1:4])
            mass = code.now(table("masses", kind, run, i).to(DOUBLE)) if layout.mass else 1
            sums = {column.name: code.variable(ZERO, True) for column in columns if column.name not in totals}
            first, last = constant(0, WHOLE), field("n")
            if graph is not None:
                first, last = (code.now(load(field("starts"), i + later, WHOLE)) for later in (0, 1))
            with code.each(first, last, _LANES * _VECTORS) as batch:
                partial = {name: code.variable(ZERO, True) for name in [*sums, *totals]}
                for link, present in code.vectors(batch, smaller(batch + _LANES * _VECTORS, last), bool(graph)):
                    pairs = bound_to(own, _speakers(code, terms, layout, graph, run, i, link, present))
                    _meet(code, partial, pairs, link, present, i if graph is None else None)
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
        write_totals(code, job, {name: tally.total() for name, tally in totals.items()}, terms)
    return generated(code)
