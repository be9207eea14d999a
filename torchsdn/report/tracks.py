"""A bounded sample of the agents, followed through a run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.problem import as_runs
from torchsdn.run.drive import Observer
from torchsdn.run.loop import Run
from torchsdn.run.recorder import Recorder

MOST_AGENTS = 1000
MOST_STATES = 512
_NUMBERS_IN_A_STATE = 8000


def spaced(count: int, most: int) -> np.ndarray:
    """At most ``most`` evenly spaced indices below ``count``, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def representatives(start: Tensor, most: int = MOST_AGENTS) -> Tensor:
    """Agents of an (n, d) state at evenly spaced quantiles of the first coordinate, in that order."""
    most = min(most, max(8, _NUMBERS_IN_A_STATE // start.shape[1]))
    order = np.argsort(start[:, 0].cpu().double().numpy())
    return torch.from_numpy(order[spaced(len(order), most)])


class Tracks(Observer):
    """Keeps the sampled agents of run 0 at every step, and at every second, fourth, … step once the run is long."""

    def __init__(self) -> None:
        self.agents = torch.empty(0, dtype=torch.int64, device="cpu")
        self.recorder: Recorder | None = None

    def start(self, run: Run) -> None:
        if self.recorder is not None and run.step:
            return
        # A resumed run whose tracks were not saved still has its own recorded states.
        first, *later = run.recorder.states
        self.agents = representatives(as_runs(first)[0])
        self.recorder = _recorder(self.pick(first))
        for step, state in zip(run.recorder.steps[1:], later, strict=True):
            self.recorder.offer(step, lambda state=state: self.pick(state))  # type: ignore[misc]

    def patience(self, run: Run) -> float:
        every = 0 if self.recorder is None else self.recorder.every
        return every - run.step % every if every else float("inf")

    def step(self, run: Run) -> None:
        if self.recorder is not None and run.step > self.recorder.steps[-1]:
            self.recorder.offer(run.step, lambda: self.now(run))

    def pick(self, state: Tensor) -> Tensor:
        """The sampled agents of a state, of shape (agents, d), in float64 on the CPU."""
        return as_runs(state.detach())[0].index_select(0, self.agents.to(state.device)).cpu().double()

    def now(self, run: Run) -> Tensor:
        # The model holds the runs that have ended. run.state() would copy the whole ensemble.
        return self.pick(run.point.x if len(run.members.live) and run.members.live[0] == 0 else run.model.x)

    def state_dict(self) -> dict[str, Any]:
        return {"agents": self.agents, "recorder": None if self.recorder is None else self.recorder.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.agents, self.recorder = state["agents"].cpu(), None
        if state["recorder"] is not None:
            self.recorder = _recorder(state["recorder"]["states"][0].cpu())
            self.recorder.load_state_dict(state["recorder"])


def _recorder(first: Tensor) -> Recorder:
    return Recorder(first, 1, MOST_STATES * first.numel() * first.element_size(), warn=False)
