"""The network among a few of the agents, at a cost that does not grow with n²."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import as_runs
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.links import Links
from torchsdn.report.paths import states_of
from torchsdn.report.tracks import representatives
from torchsdn.run.networks import Networks
from torchsdn.run.record import Record


class NetworkSample:
    """Chooses at most ``most`` agents of a single run. Without a model to ask, ``known`` is false."""

    def __init__(self, result: Record, model: Any, run: int, most: int) -> None:
        start = states_of(result)[0]
        self.agents = representatives(start, most)
        whole = result.networks or (None if model is None else _network_of(model, start, run))
        self.known, self.stored = whole is not None, False
        if whole is None:
            return
        problem = whole.problem
        if problem.links is not None and len(self.agents) < len(start):
            self.agents = _with_neighbours(start, problem.links, len(self.agents))
        self._place = torch.full((len(start),), -1, device="cpu")
        self._place[self.agents] = torch.arange(len(self.agents), device="cpu")
        self.stored, self._like = problem.dual.stored is not None, problem.like
        # A stored dual is laid out by the model's own pairs.
        if not self.stored:
            problem = replace(problem, links=self._pairs(problem.links, problem.dual.count is not None))
        self._networks = replace(whole, problem=problem)

    def _pairs(self, links: Links | None, with_rivals: bool) -> Links:
        """Whether an agent is among another's nearest depends on those that are not drawn too."""
        heard = torch.ones_like(self._place, dtype=torch.bool) if with_rivals else self._place >= 0
        if links is None:
            i, j = torch.cartesian_prod(self.agents, heard.nonzero()[:, 0]).unbind(1)
            kept, weight = i != j, None
        else:
            i, j = links.i.cpu().long(), links.j.cpu().long()
            kept = (self._place[i] >= 0) & heard[j]
            weight = None if links.weight is None else links.weight.cpu()[kept]
        with torch.device("cpu"):
            return Links(i[kept], j[kept], weight, True, len(self._place), self._like.device)

    def strengths(self, state: Tensor) -> np.ndarray:
        """Entry (a, b) is the size of the link by which the a-th chosen agent listens to the b-th."""
        found = np.zeros((len(self.agents), len(self.agents)))
        if self.known:
            network = self._networks.at(state.to(self._like)).cpu()
            i, j = self._place[network.indices()].numpy()
            kept = (i >= 0) & (j >= 0)
            found[i[kept], j[kept]] = network.values().abs().double().numpy()[kept]
        return found


def _network_of(model: Any, start: Tensor, run: int) -> Networks:
    if not isinstance(model, Lagrangian):
        raise ValueError(f"model must be the Lagrangian that was simulated, got {_checks.brief(model)}")
    runs, *shape = as_runs(model.x).shape
    if shape != list(start.shape):
        raise ValueError(f"model has (n, d) = {tuple(shape)}, but the result has {tuple(start.shape)}")
    evaluator = model.evaluator()
    return Networks(evaluator.problem(), evaluator.change, min(run, runs - 1))


def _with_neighbours(start: Tensor, links: Links, most: int) -> Tensor:
    """Agents spread over a sparse graph are seldom linked, so each brings some of those that it listens to."""
    chosen: dict[int, None] = {}
    seeds = representatives(start, max(1, most // 4)).tolist()
    for agent in seeds:
        chosen |= dict.fromkeys([agent, *links.j[links.starts[agent] : links.starts[agent + 1]][:3].tolist()])
    chosen |= dict.fromkeys(representatives(start, most).tolist())
    agents = torch.tensor(list(chosen)[:most], device="cpu")
    return agents[start[agents, 0].cpu().argsort(stable=True)]
