"""A stored dual's step, for every pair."""

import torch
from torch import Tensor

from torchsdn.engines.blocks import pair_values
from torchsdn.engines.formula import EACH, one
from torchsdn.engines.memory import fresh
from torchsdn.engines.problem import Problem, kernels, uses_kernels
from torchsdn.engines.program import Program
from torchsdn.formulas.expression import FALSE
from torchsdn.formulas.pairs import Formula
from torchsdn.formulas.tracing import attempt


def moved_dual(
    problem: Problem, y: Tensor, mu: Tensor, start: Tensor, rate: float | Tensor, g: Tensor | None
) -> Tensor:
    """From ``start``, at the velocity that it has at (y, mu). ``g`` may be known already."""
    dual, formula = problem.dual.stored, problem.formula
    assert dual is not None

    def moved(g: Tensor, mu: Tensor, start: Tensor) -> Tensor:
        return (start + rate * dual.drift(g, mu)).clamp(0, dual.bound)

    by_kernel = g is None and problem.links is None and not torch.is_grad_enabled() and uses_kernels(y)
    if by_kernel and isinstance(formula, Formula) and formula.terms.fault is FALSE:
        if not (problem.built_in and float(rate) in problem.dual_steps):
            tape = formula.tape.continued()
            symbols = [tape.input(name, EACH, y.dtype) for name in ("g", "mu", "start")]
            problem.dual_steps = {float(rate): (attempt(lambda: one(tape, moved(*symbols))), tape)}
        found, tape = problem.dual_steps[float(rate)]
        if not isinstance(found, str):
            program, out = Program(), fresh(mu, mu.shape)
            buffers = {"points": y.contiguous(), "mu": mu.contiguous(), "start": start.contiguous(), "out": out}
            kernels("torchsdn.engines.kernels.stored").plan(program, problem, formula.terms.g, found, tape, buffers)
            program.run()
            return out
    return moved(pair_values(problem, y) if g is None else g, mu, start)
