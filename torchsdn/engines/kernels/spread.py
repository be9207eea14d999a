"""The numbers of ``meetings.spread_change`` in two passes on the CPU. A job is one coordinate of one run."""

from functools import cache

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import ZERO, Tally
from torchsdn.engines.program import Entry
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import DOUBLE, Expr, apply, larger, load, ramp, where

_LANES = 8


@cache
def entry(kind: str, d: int) -> Entry:
    code, n = Code(_LANES), field("n")
    with code.each(code.first, code.last) as job:
        start = code.now(job / d * n * d + apply("fmod", job, d))

        def column(name: str, first: Expr) -> Expr:
            return load(field(name), ramp(first) * d + start, kind, ramp(first) < n).to(DOUBLE)

        total, drop = Tally(code), Tally(code)
        with code.each(0, n, _LANES) as first:
            total.add(column("old", first))
        mean = code.now(code.across(total.total()) / n.to(DOUBLE))
        radius, size = code.variable(ZERO, True), code.variable(ZERO, True)
        with code.each(0, n, _LANES) as first:
            old, new = column("old", first), column("new", first)
            drop.add((old - new) * ((old - mean) + (new - mean)))
            code[radius] = larger(where(ramp(first) < n, abs(old - mean), 0), code[radius])
            code[size] = larger(abs(column("scale", first)), code[size])
        found = code.across(drop.total()) * 0.5, code.across(code[radius], "max"), code.across(code[size], "max")
        for place, value in enumerate(found):
            code.write(field("out"), job * 3 + place, value)
    return generated(code)
