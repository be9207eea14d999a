"""Functions of each agent's state, by kernels. One step at a time then rounds exactly as many in one call do."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsdn.engines.problem import kernels, uses_kernels
from torchsdn.engines.program import Buffer, Fields, Program
from torchsdn.formulas.agents import AgentFormula, Agents, Columns
from torchsdn.formulas.tracing import attempt

# Each coordinate is code of its own.
_MOST_COORDINATES = 32


def traceable(x: Tensor) -> bool:
    return x.ndim == 3 and x.shape[2] <= _MOST_COORDINATES and not torch.is_grad_enabled() and uses_kernels(x)


def plan_agents(
    program: Program,
    formula: AgentFormula,
    shape: tuple[int, int],
    runs: Tensor | None,
    buffers: Fields,
    totals: Buffer | None = None,
) -> None:
    kernels("torchsdn.engines.kernels.agents").plan(program, formula, shape, runs, buffers, totals)


def each_agent(
    function: Callable[..., Tensor], *states: Tensor, traced: Callable[[Agents, Tensor], Columns] | None = None
) -> Tensor:
    """``function`` of tensors of one shape, which gives another. ``traced`` stands in for one that uses autograd."""
    like, names = states[0], [f"state{place}" for place in range(len(states))]

    def trace() -> AgentFormula:
        agents = Agents(like)
        own = [agents.input(name, like.shape[2]) for name in names]
        found = traced(agents, own[0]) if traced else agents.columns(function(*own).to(like.dtype).expand(like.shape))
        return agents.formula({"found": found})

    if not (like.numel() and all(map(traceable, states))) or isinstance(formula := attempt(trace), str):
        return function(*states).contiguous()
    program, found = Program(), like.new_empty(like.shape)
    buffers = {name: state.to(like).contiguous() for name, state in zip(names, states, strict=True)}
    plan_agents(program, formula, (len(like), like.shape[1]), None, {**buffers, "found": found})
    program.run()
    return found
