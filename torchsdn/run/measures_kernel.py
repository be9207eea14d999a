"""The numbers of ``measures`` in one pass on the CPU."""

import math
from functools import cache

from torch import Tensor

from torchsdn.engines.kernels.entries import generated
from torchsdn.engines.kernels.tally import ZERO, table, table_fields
from torchsdn.engines.memory import scratch
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Entry, Fields, Program
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.elementary import bits
from torchsdn.formulas.expression import DOUBLE, WHOLE, Expr, apply, constant, larger, load, ramp, smaller, where
from torchsdn.formulas.values import kind_of
from torchsdn.run.measured import COLUMNS, MEASURES, OF_MOVES, POSITION_MIX, VALUE_MIX

_LANES, _CHUNK = 8, 2048
_NAMES = MEASURES.names or ()
_SUMS = "magnitude", "moved", "broken", "squared_step", "bracketed", "degrees", "fingerprint"


def plan(
    program: Program, problem: Problem, step: Fields, bracket: tuple[float, Tensor], floor: Tensor, relative: float
) -> None:
    """``step`` has the two points' tensors and the ``rows`` to fill. If it has ``halts``, a run's entry becomes 1 on
    a quiet step, and more than any number of runs on one that is not finite. Without a ``force``, only
    ``OF_MOVES`` are found."""
    (_, n, d), runs, masses, (slope, constants) = problem.like.shape, problem.count, problem.masses, bracket
    chunks = -(-n * d // _CHUNK)
    fields = {**step, **table_fields("constants", constants), **table_fields("masses", masses)}
    fields |= {"n": n, "d": d, "chunks": chunks, "slope": slope, "floor": floor, "relative": relative}
    fields["periods"] = floor.new_tensor(problem.space.periods(d)) if problem.space.wraps else None
    fields["parts"] = scratch(runs * chunks, len(_SUMS))
    kind = kind_of(problem.like.dtype), d == 1, constants.shape[1] == 1, masses is not None, problem.space.wraps
    program.add(_measuring(*kind, "force" in step), runs * chunks, runs * n * d, fields, even=True)
    program.add(_gathering(), runs, 0, fields)


def _zero(name: str) -> Expr:
    return constant(0, WHOLE) if name == "fingerprint" else ZERO


@cache
def _measuring(kind: str, on_line: bool, one_constant: bool, weighted: bool, wraps: bool, in_full: bool) -> Entry:
    code, n, d = Code(_LANES), field("n"), field("d")
    lanes_mixed = code.now(ramp(constant(0, WHOLE)) * POSITION_MIX)
    with code.each(code.first, code.last) as job:
        run, top = code.now(job / field("chunks")), code.now(apply("fmod", job, field("chunks")) * _CHUNK)
        sums, floor = (
            {name: code.variable(_zero(name), True) for name in _SUMS},
            code.now(load(field("floor"), run, DOUBLE)),
        )
        for first, present in code.vectors(top, smaller(top + _CHUNK, n * d)):
            place = ramp(first)
            agent = place if on_line else ((place.to(DOUBLE) + 0.5) * (1 / d.to(DOUBLE))).to(WHOLE)
            before, after, scale, force = (
                load(field(name), place + run * n * d, kind, present).to(DOUBLE)
                for name in ("before", "after", "scale", "force")
            )
            old_degree, degree = (
                load(field(name), agent + run * n, kind, present).to(DOUBLE) for name in ("old_degree", "degree")
            )
            step, mass = after - before, table("masses", kind, run, agent, present).to(DOUBLE) if weighted else 1
            if wraps:
                period = load(field("periods"), constant(0, WHOLE) if on_line else place - agent * d, DOUBLE, present)
                step = where(period < math.inf, step - period * apply("round", step / period), step)
            own = table("constants", DOUBLE, run, constant(0, WHOLE) if one_constant else agent, present)
            bracket, squared = field("slope", DOUBLE) * old_degree + own, step * step
            mixed = bits(after + 0.0) + (lanes_mixed + first * POSITION_MIX)
            mixed = (mixed ^ apply("shr", mixed, 32)) * VALUE_MIX
            terms: dict[str, tuple[Expr, Expr | float]] = {
                "magnitude": (present, abs(force * scale) * mass),
                "moved": (present & (abs(step) > floor + field("relative", DOUBLE) * abs(scale)), 1),
                "broken": (present & ~(abs(after) < math.inf), 1),
                "squared_step": (present, squared),
                "bracketed": (present & (squared > 0), where(bracket < 0, math.nan, squared * bracket * mass)),
                "degrees": (present if on_line else present & place.equals(agent * d), degree),
                "fingerprint": (present, mixed ^ apply("shr", mixed, 29)),
            }
            for name, (mask, term) in terms.items():
                if in_full or name in OF_MOVES:
                    code[sums[name]] += where(mask, term, _zero(name))
        for column, variable in enumerate(sums.values()):
            code.write(field("parts"), job * len(_SUMS) + column, code.across(code[variable]))
    return generated(code)


@cache
def _gathering() -> Entry:
    code, chunks = Code(2), field("chunks")
    with code.each(code.first, code.last) as run:
        row = {name: load(field("totals"), run * 4 + column, DOUBLE) for column, name in enumerate(_NAMES[:4])}
        sums = {name: code.variable(row.get(name, _zero(name))) for name in _SUMS}
        with code.each(run * chunks, (run + 1) * chunks) as job:
            for column, variable in enumerate(sums.values()):
                code[variable] += load(field("parts"), job * len(_SUMS) + column, variable.kind)
        row |= {name: code[variable] for name, variable in sums.items()}
        row["fingerprint"] = apply("shr", row["fingerprint"], 12).to(DOUBLE)
        for column, name in enumerate(_NAMES):
            code.write(field("rows"), run * COLUMNS + column, row[name])
        unsound = (row["broken"] > 0) | ~(abs(row["lyapunov"]) + row["magnitude"] < math.inf)
        with code.when((unsound | row["moved"].equals(0)) & ~field("halts").equals(0)):
            earlier = code.read(field("halts"), run, WHOLE)
            code.write(field("halts"), run, where(unsound, 2**32, larger(earlier, 1)))
    return generated(code)
