"""The generated kernel of a step's meetings. A job is a run, and it draws the pairs that ``meetings.draw`` would."""

from functools import cache
from typing import NamedTuple

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import ZERO, Layout, setting_fields, table
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Entry, Fields, Program
from torchsdn.engines.splitmix import FIRST_MIX, GOLDEN, SECOND_MIX
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import DOUBLE, TRUTH, WHOLE, Expr, added, apply, load, substitute, symbol, where
from torchsdn.formulas.pairs import Terms
from torchsdn.formulas.tracing import Tape


class _Kind(NamedTuple):
    graph: bool
    weighted: bool
    held: bool


def plan(program: Program, problem: Problem, terms: Terms, ended: tuple[Expr, ...], tape: Tape, fields: Fields) -> None:
    """``ended`` is where a step from ``xi`` to the symbols ``led`` ends."""
    pairs, n, count = problem.links and problem.links.pairs, problem.like.shape[1], fields["meetings"]
    assert isinstance(count, int)
    fields = {**setting_fields(problem), **fields, "choices": n - 1}
    if pairs is not None:
        fields |= {"firsts": pairs.i, "seconds": pairs.j, "strengths": pairs.weights, "choices": len(pairs.i)}
    kind = _Kind(pairs is not None, fields.get("strengths") is not None, fields["movers"] is not None)
    program.add(
        _entry(terms, ended, Layout.of(problem), kind), problem.count, 10 * problem.count * (count + n), fields, tape
    )


def _shifted(bits: Expr, places: int) -> Expr:
    return apply("shr", bits, places) & (2 ** (64 - places) - 1)


def _splitmix(key: Expr, counter: Expr) -> Expr:
    bits = key + (counter + 1) * GOLDEN
    bits = (bits ^ _shifted(bits, 30)) * FIRST_MIX
    bits = (bits ^ _shifted(bits, 27)) * SECOND_MIX
    return bits ^ _shifted(bits, 31)


def _drawn(bits: Expr, kind: _Kind) -> tuple[Expr, Expr, Expr]:
    """The two agents, and on a graph their pair's number."""
    high, low = _shifted(bits, 32), apply("shr", (bits & (2**32 - 1)) * field("choices"), 32)
    if not kind.graph:
        i = apply("shr", high * field("n"), 32)
        return i, low + (low >= i).to(WHOLE), i
    pair = apply("shr", high * field("choices") + low, 32)
    return load(field("firsts"), pair, WHOLE), load(field("seconds"), pair, WHOLE), pair


@cache
def _entry(terms: Terms, ended: tuple[Expr, ...], layout: Layout, kind: _Kind) -> Entry:
    code, n, d, real, state = Code(2), field("n"), terms.d, terms.kind, field("out")
    own, other, led = ([symbol(name, real, axis) for axis in range(d)] for name in ("xi", "xj", "led"))
    with code.each(code.first, code.last) as run:
        with code.each(run * n * d, (run + 1) * n * d) as place:
            code.write(state, place, load(field("y"), place, real))
        key = code.now(
            _splitmix(_splitmix(field("seed"), load(field("streams"), run, WHOLE)), load(field("step"), 0, WHOLE))
        )
        promised = code.variable(ZERO)
        code.hoist([terms.weight, *terms.slopes, *ended])
        with code.each(0, where(field("choices") > 0, field("meetings"), 0)) as meeting:
            *agents, pair = _drawn(_splitmix(key, meeting), kind)
            states = [[code.read(state, (run * n + agent) * d + axis, real) for axis in range(d)] for agent in agents]
            for side in (0, 1):
                (i, j), (xi, xj) = (agents[side], agents[1 - side]), (states[side], states[1 - side])
                values = dict(
                    zip([*own, *other, symbol("i", WHOLE), symbol("j", WHOLE)], [*xi, *xj, i, j], strict=True)
                )
                weight, *slopes = substitute([terms.weight, *terms.slopes], values | layout.bound(real, run, i, j))
                weight = (
                    load(field("strengths"), 2 * pair + side, DOUBLE).to(real) * weight if kind.weighted else weight
                )
                share = field("lr", DOUBLE).to(real) * (
                    table("masses", real, run, j) * weight if layout.mass else weight
                )
                leads = [x - share * where(share.equals(0), 0, slope) for x, slope in zip(xi, slopes, strict=True)]
                for axis, end in enumerate(substitute(ended, values | dict(zip(led, leads, strict=True)))):
                    end = where(load(field("movers"), run * n + i, TRUTH), end, xi[axis]) if kind.held else end
                    code.write(state, (run * n + i) * d + axis, end)
                if not side:
                    gaps, t = [a.to(DOUBLE) - b.to(DOUBLE) for a, b in zip(xi, xj, strict=True)], share.to(DOUBLE)
                    squared, factor = (
                        added(gap * gap for gap in gaps),
                        where((t >= 0) & (t <= 1), t * (1 - t), float("nan")),
                    )
                    code[promised] += where(t.equals(0) | squared.equals(0), 0, factor * squared)
        code.write(field("promised"), run, code[promised])
    return generated(code)
