"""A stored dual's step, for every pair."""

from functools import partial

import torch
from torch import Tensor

from torchsdn.engines.blocks import pair_values
from torchsdn.engines.formula import EACH, measured_on, one
from torchsdn.engines.problem import Problem, kernels, uses_kernels
from torchsdn.engines.program import Program
from torchsdn.formulas.expression import FALSE, Expr
from torchsdn.formulas.pairs import Formula
from torchsdn.formulas.tracing import Tape, attempt
from torchsdn.parts.stored import Stored

# Below this many pairs, tracing costs more than torch does.
_WORTH_A_KERNEL = 10_000


def moved_dual(
    problem: Problem, y: Tensor, mu: Tensor, start: Tensor, rate: float | Tensor, g: Tensor | None
) -> Tensor:
    """From ``start``, at the velocity that it has at (y, mu). ``g`` may be known already."""
    dual, formula, tape = problem.dual, problem.formula, Tape()
    assert isinstance(dual, Stored)

    def moved(g: Tensor, mu: Tensor, start: Tensor) -> Tensor:
        return (start + rate * dual.drift(g, mu)).clamp(0, dual.bound)

    def trace() -> tuple[Expr, Expr]:
        symbols = map(partial(tape.input, axes=EACH, dtype=y.dtype), ("g", "mu", "start"))
        return measured_on(tape, problem).g, one(tape, moved(*symbols))

    large = problem.links is None and y.shape[1] ** 2 >= _WORTH_A_KERNEL and not torch.is_grad_enabled()
    traced = large and uses_kernels(y) and isinstance(formula, Formula) and formula.terms.fault is FALSE
    if g is not None or not traced or isinstance(found := attempt(trace), str):
        return moved(pair_values(problem, y) if g is None else g, mu, start)
    program, out = Program(), mu.new_empty(mu.shape)
    buffers = {"points": y.contiguous(), "mu": mu.contiguous(), "start": start.contiguous(), "out": out}
    kernels("torchsdn.engines.kernels.stored").plan(program, problem, *found, tape, buffers)
    program.run()
    return out
