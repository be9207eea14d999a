"""The dense and tree engines on the CPU: which generated kernels to call, and with what."""

import math
from functools import cache, partial

import torch
from torch import Tensor

from torchsdn.engines.kernels import cells
from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import Layout, add_up, setting_fields
from torchsdn.engines.kernels.tasks import Listing, Ranking, Summing
from torchsdn.engines.kernels.walk import LANES, Route, Walk, speaker_parts
from torchsdn.engines.memory import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Entry, Fields, Outputs, Program
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import DOUBLE, WHOLE, Expr, apply, constant, load, substitute, symbol
from torchsdn.formulas.pairs import Formula, Terms


class Packets:
    """Adds to the program what every walk needs first: the tree, and under ``Nearest`` each listener's last link."""

    def __init__(self, program: Program, problem: Problem, x: Buffer, mu: Tensor | None, tree: bool) -> None:
        assert isinstance(problem.formula, Formula)
        self._program, self._problem, self._formula = program, problem, problem.formula
        (_, n, d), runs, rows, terms = problem.like.shape, problem.count, problem.rows, problem.formula.terms
        self._route, self._by_rank = Route(tree, Layout.of(problem), tree and len(rows) < n), bool(problem.dual.count)
        self._ball = problem.dual.side if tree and problem.radius and not problem.space.wraps else 0
        self._packets, self._work = (
            -(-len(rows) // LANES),
            runs * len(rows) * n * d * (0.3 if problem.radius and terms.flat else 1),
        )
        if tree and (self._ball or terms.by_mean):
            # Only the cells on the edge of a listener's reach are opened.
            self._work *= min(1, 4 * (LANES / n) ** (1 / d))
        self._fields = {**setting_fields(problem), **problem.formula.tables, "points": x, "mu": mu}
        self._fields |= {"packets": self._packets, "rows": len(rows), "first_row": rows.start}
        if tree:
            self._grow(x, speaker_parts(terms, self._by_rank))
        if self._by_rank:
            last = {"last_g": scratch(runs, n, dtype=problem.like.dtype), "last_j": scratch(runs, n, dtype=torch.int64)}
            self._fields |= {"k": min(problem.dual.count or 0, n), **last}
            self._walk(_ranking(terms, self._route), {})

    def _grow(self, x: Buffer, parts: list[Expr]) -> None:
        problem, program = self._problem, self._program
        # Which places listen is known only once the tree stands.
        growing = Program() if self._route.some_rows else program
        forest = cells.grow(
            growing, problem, x, moments=bool(self._ball) or self._formula.terms.by_mean or problem.mass is not None
        )
        self._fields |= forest
        if self._route.some_rows:
            growing.run()
            agents, rows = forest["agents"], problem.rows
            assert isinstance(agents, Tensor)
            self._fields["places"] = ((agents >= rows.start) & (agents < rows.stop)).nonzero()[:, 1].contiguous()
        if parts:
            n = problem.like.shape[1]
            self._fields["ranges"] = scratch(problem.count, 2 * -(-n // LANES) - 1, len(parts), 2)
            program.add(_ranging(tuple(parts)), problem.count, 5 * problem.count * n, self._fields, self._formula.tape)

    def _walk(self, entry: Entry, more: Fields) -> None:
        self._program.add(
            entry, self._problem.count * self._packets, self._work, {**self._fields, **more}, self._formula.tape
        )

    def sum_into(self, out: Outputs) -> None:
        entry = _summing(self._formula.terms, self._route, out.curvature is not None, self._by_rank, self._ball)
        parts = scratch(self._problem.count, self._packets, 4)
        self._walk(entry, {"degree": out.degree, "force": out.force, "curvature": out.curvature, "parts": parts})
        add_up(self._program, parts, out.totals, 0.5)

    def list_into(self, program: Program, cursors: Tensor, speakers: Tensor | None, weights: Tensor | None) -> None:
        self._program, entry = program, _listing(self._formula.terms, self._route, self._by_rank)
        self._walk(entry, {"cursors": cursors, "speakers": speakers, "weights": weights})


@cache
def _summing(terms: Terms, route: Route, curvature: bool, by_rank: bool, ball: int) -> Entry:
    walk = Walk(terms, route, speaker_parts(terms, by_rank), constant(LANES * LANES, WHOLE))
    return generated(
        walk.write(
            lambda packet: Summing(packet, terms, route.layout, curvature, by_rank, ball, route.tree, walk.scratch)
        )
    )


@cache
def _ranking(terms: Terms, route: Route) -> Entry:
    walk = Walk(terms, route, speaker_parts(terms, True), field("k") * (2 * LANES))
    return generated(walk.write(partial(Ranking, terms=terms, scratch=walk.scratch)))


@cache
def _listing(terms: Terms, route: Route, by_rank: bool) -> Entry:
    return generated(
        Walk(terms, route, speaker_parts(terms, by_rank)).write(partial(Listing, terms=terms, by_rank=by_rank))
    )


@cache
def _ranging(parts: tuple[Expr, ...]) -> Entry:
    """The least and greatest of each part in each cell, from the leaves up. A job is a run."""
    code, cells, ranges = Code(2), field("cells"), field("ranges")
    with code.each(code.first, code.last) as run, code.each(0, cells) as back:
        cell = code.now(cells - 1 - back)
        first, last, after = (code.now(load(field("spans"), cell * 3 + column, WHOLE)) for column in range(3))
        ends = [(place, op) for place in range(len(parts)) for op in ("min", "max")]
        found = [code.variable(constant(math.inf if op == "min" else -math.inf, DOUBLE)) for _, op in ends]
        with code.when(after.equals(cell + 1)), code.each(first, last) as point:
            values = substitute(parts, {symbol("j", WHOLE): load(field("agents"), run * field("n") + point, "u32")})
            for variable, (place, op) in zip(found, ends, strict=True):
                code[variable] = apply(op, code[variable], values[place].to(DOUBLE))
        with code.when(after > cell + 1):
            children = cell + 1, load(field("spans"), (cell + 1) * 3 + 2, WHOLE)
            for column, (variable, (_, op)) in enumerate(zip(found, ends, strict=True)):
                both = (code.read(ranges, (run * cells + child) * len(ends) + column, DOUBLE) for child in children)
                code[variable] = apply(op, *both)
        for column, variable in enumerate(found):
            code.write(ranges, (run * cells + cell) * len(ends) + column, code[variable])
    return generated(code)
