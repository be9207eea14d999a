"""The part of a run that gets drawn: a bounded number of agents and states, in one or two dimensions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsdn.report.charts import Chart, chart_of
from torchsdn.report.tracks import MOST_STATES, Tracks, representatives, spaced
from torchsdn.run.record import Record


@dataclass
class Paths:
    steps: np.ndarray  # (states,)
    states: np.ndarray  # (states, agents, d)
    points: np.ndarray  # (states, agents, 1 or 2)
    n: int  # the agents in the run
    chart: Chart
    masses: np.ndarray | None  # as shares of the largest

    @property
    def caption(self) -> str:
        shown = self.points.shape[1]
        count = f"{shown:,} of {self.n:,} agents" if shown < self.n else counted(self.n, "agent")
        return count + " sized by mass" * (self.masses is not None)

    def areas(self, usual: float) -> np.ndarray:
        """Of the agents' dots: in proportion to their masses, down to a size that can still be seen."""
        return np.full(self.points.shape[1], usual) if self.masses is None else usual * (3 * self.masses).clip(0.1)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def states_of(result: Record) -> Tensor:
    """A single run's recorded states, of shape (states, n, d)."""
    return result.states.reshape(len(result.states), len(result.x), -1)


def paths_of(result: Record, tracks: Tracks | None) -> Paths:
    """Of a single run, from ``tracks`` where those hold more steps than the result does."""
    if tracks is not None and tracks.recorder is not None:
        earlier = [k for k, step in enumerate(tracks.recorder.steps) if step < result.steps]
        if len(earlier) + 1 >= min(len(result.states), MOST_STATES // 2):
            states = torch.stack([*(tracks.recorder.states[k] for k in earlier), tracks.pick(result.x)])
            steps = np.array([*(tracks.recorder.steps[k] for k in earlier), result.steps])
            return _flattened(result, steps, array(states), tracks.agents)
    return recorded_paths(result, spaced(len(result.states), MOST_STATES), representatives(states_of(result)[0]))


def recorded_paths(result: Record, frames: np.ndarray, agents: Tensor) -> Paths:
    """The chosen agents in the chosen recorded states of a single run."""
    rows = torch.from_numpy(frames).to(result.states.device)
    states = states_of(result)[rows[:, None], agents.to(rows.device)]
    return _flattened(result, result.state_steps.cpu().numpy()[frames], array(states), agents)


def _flattened(result: Record, steps: np.ndarray, states: np.ndarray, agents: Tensor) -> Paths:
    chart, shares = chart_of(states, result.space, result.pulled), None
    if result.mass is not None:
        shares = array(result.mass[agents.to(result.mass.device)] / result.mass.max())
    return Paths(steps, states, chart.project(states), len(result.x), chart, shares)
