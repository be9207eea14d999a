"""What every engine does: the four sums, by kernels where they apply and in torch elsewhere."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsdn.engines.formula import formula_of
from torchsdn.engines.memory import fresh
from torchsdn.engines.problem import MAGNITUDE, Problem, Sums, uses_kernels
from torchsdn.engines.program import Buffer, Outputs, Program
from torchsdn.formulas.expression import FALSE


class Engine:
    """An instance serves one model, and may keep buffers and hints between calls, for each thread.

    Its results depend on its arguments alone: not on those hints, the other runs, or the number of threads.
    """

    name: ClassVar[str]
    #: Whether it can compute some of a run's rows for less than all of them cost.
    shares_agents: ClassVar[bool] = True

    @staticmethod
    def refusal(problem: Problem) -> str | None:
        """What the engine needs, if this problem lacks it."""
        return None

    def sums(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        """``x`` and ``mu`` hold the problem's runs only. A state that is not finite must not crash or hang."""
        if uses_kernels(x) and self.has_kernels(problem):
            rows, program = (problem.count, len(problem.rows)), Program()
            degree, force = fresh(x, rows), fresh(x, (*rows, x.shape[2]))
            bend = torch.empty_like(force) if curvature and problem.radius is None else None
            totals = x.new_empty((problem.count, 4), dtype=torch.float64)
            out = Outputs(degree, force, bend, totals)
            self.plan(program, problem, x.contiguous(), None if mu is None else mu.contiguous(), out)
            program.run()
            formula = problem.formula
            if (
                isinstance(formula, str | None)
                or formula.terms.fault is FALSE
                or not totals[:, MAGNITUDE].isnan().any()
            ):
                return Sums(degree, force, degree.unsqueeze(2) if problem.radius else bend, totals)
        with torch.no_grad():
            return self.in_torch(problem, x.detach(), mu, curvature)

    def has_kernels(self, problem: Problem) -> bool:
        return formula_of(problem) is not None

    def plan(self, program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
        """Add the calls that fill ``out``."""
        raise NotImplementedError

    def in_torch(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        # Buffers are not worth copying or storing.
        return type(self), ()
