"""A problem's pairs as a formula, traced from the same torch code that blocks of pairs go through."""

from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsdn._modes import warn_caller
from torchsdn.engines.blocks import Block, ball, measure_to, straight
from torchsdn.engines.problem import Problem, uses_kernels
from torchsdn.formulas.antiderivative import tabulated
from torchsdn.formulas.expression import FALSE, Expr, nodes
from torchsdn.formulas.known import known
from torchsdn.formulas.pairs import Formula, Measured, Weighed, terms_of
from torchsdn.formulas.symmetry import is_symmetric
from torchsdn.formulas.tracing import Tape, attempt
from torchsdn.formulas.values import PAIRS

EACH = (1, (PAIRS,))
# Each coordinate is code of its own, and Distance's is short.
_MOST_COORDINATES = 256
# Each listener's nearest are kept on the stack.
_MOST_NEAREST = 512
_PAIRS_WORTH_A_WARNING = 250_000
_MOST_TABLES = 16

_tables: dict[Hashable, dict[str, Tensor]] = {}


def formula_of(problem: Problem) -> Formula | None:
    """None where torch must do the work."""
    if not uses_kernels(problem.like):
        return None
    if problem.formula is None:
        problem.formula = attempt(lambda: _formula(problem))
    return None if isinstance(problem.formula, str) else problem.formula


def is_plainly_symmetric(problem: Problem) -> bool:
    """Whether g's formula shows it, for all states."""
    if problem.radius or not uses_kernels(problem.like) or problem.like.shape[2] > _MOST_COORDINATES:
        return False
    # A g that draws or counts has other numbers for the other side.
    tapes = Tape(), Tape()
    first, second = (attempt(partial(measured_on, tape, problem)) for tape in tapes)
    return not isinstance(first, str) and first == second and Tape.same_as(*tapes) and is_symmetric(first.g)


def warn_if_slow(problem: Problem, warned: set[str]) -> None:
    runs, n, _ = problem.like.shape
    pairs = runs * (n * n if problem.links is None else len(problem.links.j))
    if isinstance(why := problem.formula, str) and why and pairs >= _PAIRS_WORTH_A_WARNING and why not in warned:
        warned.add(why)
        warn_caller(
            f"the measurement or the dual uses {why}, which cannot be made into a kernel, so this model runs in plain "
            "torch, many times more slowly; docs/performance.md lists the operations that can"
        )


def _formula(problem: Problem) -> Formula | str:
    """An empty text where nothing that the user wrote is to blame."""
    d, dual, measurement = problem.like.shape[2], problem.dual, problem.measurement
    most = _MOST_COORDINATES * (2 if problem.radius else 1)
    if d > most and not measurement.built_in:
        return f"more than {most} coordinates"
    if d > most or (dual.count and (dual.count > _MOST_NEAREST or problem.links is not None)):
        return ""
    # A ball's radius is an input of the formula, and no part of it.
    own = ("ball", measurement.straight_pull(d)) if problem.radius else measurement.signature()
    weighing = dual.signature()
    key = own, weighing, d, problem.like.dtype, type(problem.space), problem.space.periods(d)
    return known(None if own is None or weighing is None else key, lambda: _traced(problem))


def _traced(problem: Problem) -> Formula:
    tape, dual = Tape(), problem.dual
    measured = measured_on(tape, problem)
    g, mu = (tape.input(name, EACH, problem.like.dtype) for name in ("g", "mu"))
    given = mu if dual.count or dual.stored is not None else None
    weight = one(tape, dual.weight(g, given).to(g.dtype))
    energy = None if dual.by_quadrature else one(tape, dual.energy(g, given).to(g.dtype))
    penalty = one(tape, dual.stored.penalty(problem.like)) if dual.stored is not None else None
    terms = terms_of(
        measured,
        Weighed(weight, energy, dual.built_in, dual.sharp or dual.links_all or bool(dual.count), dual.sharp, penalty),
    )
    return Formula(terms, tape, _table(problem, weight, tape) if energy is None else {})


def one(tape: Tape, values: Tensor) -> Expr:
    return tape.entries(values, EACH)[0]


def measured_on(tape: Tape, problem: Problem) -> Measured:
    d, dtype = problem.like.shape[2], problem.like.dtype
    xi, xj = (tape.input(name, (*EACH, d), dtype) for name in ("xi", "xj"))
    i, j = (tape.input(name, EACH[1:], torch.int64) for name in "ij")
    block = Block(slice(None), problem.rows, i, j, xi, xj, edge=i)
    if problem.radius is None:
        image, pull = problem.space.nearest(xi, xj), straight(problem, block)
        with tape.as_autograd_would() if pull is None and not problem.measurement.built_in else nullcontext():
            g = measure_to(problem, block, image)
        return Measured(one(tape, g), d, slopes=None if pull is None else tape.entries(pull, (*EACH, d)))
    difference, g, test, size, near_tie = ball(problem, replace(block, bound=tape.input("bound", EACH, dtype)))
    tie = FALSE if near_tie is None else one(tape, near_tie)
    return Measured(one(tape, g), d, one(tape, test), tape.entries(difference, (*EACH, d)), one(tape, size), tie)


def _table(problem: Problem, weight: Expr, tape: Tape) -> dict[str, Tensor]:
    """It is made again when a number in the transfer function has changed."""
    used = (tape.givens[node.detail[0]] for node in nodes([weight]) if node.op == "given")
    key = weight, repr([value.tolist() if isinstance(value, Tensor) else value for value in used])
    if (table := _tables.get(key)) is None:
        if len(_tables) >= _MOST_TABLES:
            _tables.clear()
        table = _tables[key] = tabulated(problem.dual.weight, problem.like.dtype)
    return table
