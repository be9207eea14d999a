"""Adding a potential's share to the pairs' sums, by a kernel."""

from collections.abc import Callable

from torch import Tensor

from torchsdn.engines.agents import plan_agents
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Buffer, Outputs, Program
from torchsdn.formulas.agents import AgentFormula, Agents
from torchsdn.formulas.calculus import gradient, rounding_reach, second_derivative
from torchsdn.formulas.expression import DOUBLE


def traced_potential(problem: Problem, values: Callable[[Tensor], Tensor], curvature: bool) -> AgentFormula:
    agents, d = Agents(problem.like), problem.like.shape[2]
    own, forces = agents.columns(y := agents.input("y", d)), agents.columns(agents.input("pairs_force", d))
    with agents.tape.as_autograd_would():
        (value,) = agents.columns(values(y).to(y.dtype))
    slopes = gradient(value, own)
    outputs = {"force": tuple(force + slope for force, slope in zip(forces, slopes, strict=True))}
    if curvature:
        bends = agents.columns(agents.input("pairs_curvature", 1 if problem.radius else d))
        outputs["curvature"] = tuple(bends[k % len(bends)] + second_derivative(value, own[k]) for k in range(d))
    mass = 1 if problem.masses is None else agents.columns(problem.masses)[0].to(DOUBLE)
    return agents.formula(outputs, (value.to(DOUBLE) * mass, rounding_reach(value).to(DOUBLE) * mass))


def plan_potential(
    program: Program, formula: AgentFormula, problem: Problem, y: Buffer, pairs: Outputs, out: Outputs
) -> None:
    """``out.totals`` must hold the pairs' totals already."""
    buffers = {"y": y, "pairs_force": pairs.force, "force": out.force, "curvature": out.curvature}
    buffers["pairs_curvature"] = pairs.degree if problem.radius else pairs.curvature
    plan_agents(program, formula, (problem.count, problem.like.shape[1]), problem.runs, buffers, out.totals)
