"""The network at any state of a run that has ended."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsdn.engines.network import network
from torchsdn.engines.problem import Problem
from torchsdn.parts.transforms import Change


@dataclass
class Networks:
    problem: Problem
    change: Change | None
    run: int = 0

    @torch.no_grad()
    def at(self, state: Tensor) -> Tensor:
        """The sparse (n, n) network of one run's state, with the graph and the stored dual as the run left them."""
        x, problem, mu = state.reshape(1, len(state), -1), self.problem, None
        if (stored := problem.dual.stored) is not None:
            pairs = stored.mu.shape[-1 if problem.links else -2 :]
            mu = stored.mu.reshape(len(problem.like), *pairs)[self.run][None]
        one_run = replace(problem, runs=torch.tensor([self.run], device=x.device))
        return network(one_run, x if self.change is None else self.change(x), mu)[0].coalesce()
