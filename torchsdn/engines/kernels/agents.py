"""The generated kernel of a formula for each agent."""

from functools import cache

from torch import Tensor

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import Tally, add_up, write_totals
from torchsdn.engines.memory import scratch
from torchsdn.engines.program import Buffer, Entry, Fields, Program
from torchsdn.formulas.agents import AgentFormula, AgentTerms
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import (
    DOUBLE,
    WHOLE,
    Expr,
    apply,
    load,
    nodes,
    ramp,
    smaller,
    substitute,
    symbol,
    where,
)

_LANES, _CHUNK = 8, 2048


def plan(
    program: Program,
    formula: AgentFormula,
    shape: tuple[int, int],
    runs: Tensor | None,
    buffers: Fields,
    totals: Buffer | None = None,
) -> None:
    """``buffers`` have ``shape`` in front, and hold those ``runs`` of the traced ones. ``totals`` is added to."""
    (count, n), chunks = shape, -(-shape[1] // _CHUNK)
    parts = None if totals is None else scratch(count, chunks, 4)
    fields = {**buffers, "n": n, "chunks": chunks, "runs": runs, "parts": parts}
    program.add(_entry(formula.terms), count * chunks, 2 * count * n * len(buffers), fields, formula.tape, even=True)
    if parts is not None and totals is not None:
        add_up(program, parts, totals, 1.0, totals)


@cache
def _entry(terms: AgentTerms) -> Entry:
    code, n, widths = Code(_LANES), field("n"), dict(terms.inputs)
    roots = [*(expr for _, columns in terms.outputs for expr in columns), *(terms.totals or ())]
    code.hoist(roots)
    with code.each(code.first, code.last) as job:
        place, top = code.now(job / field("chunks")), code.now(apply("fmod", job, field("chunks")) * _CHUNK)
        run = code.variable(place)
        with code.when(~field("runs").equals(0)):
            code[run] = load(field("runs"), place, WHOLE)
        own = substitute(roots, {symbol("run", WHOLE): code[run]})
        code.hoist(own)
        tallies = {name: Tally(code) for name in ("energy", "size") if terms.totals}

        def value(node: Expr, first: Expr, present: Expr) -> Expr:
            name, column = node.detail
            if name == "agent":
                return smaller(ramp(first), n - 1)
            return load(field(name), ramp(place * n + first) * widths[name] + column, node.kind, present)

        for first, present in code.vectors(top, smaller(top + _CHUNK, n)):
            row = ramp(place * n + first)
            # All is computed before anything is written, since an output may be an input too.
            given = {node: value(node, first, present) for node in nodes(own) if node.op == "symbol"}
            found = iter([code.now(expr) for expr in substitute(own, given)])
            for name, columns in terms.outputs:
                for column in range(len(columns)):
                    code.write(field(name), row * len(columns) + column, next(found), present)
            for tally in tallies.values():
                tally.add(where(present, next(found).to(DOUBLE), 0))
        if tallies:
            write_totals(code, job, {name: tally.total() for name, tally in tallies.items()})
    return generated(code)
