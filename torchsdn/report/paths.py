"""The part of a run that gets drawn: a bounded number of agents and states, in one or two dimensions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsdn.report.canvas import LARGEST
from torchsdn.report.tracks import MOST_STATES, Tracks, representatives, spaced
from torchsdn.run.record import Record


@dataclass
class Paths:
    steps: np.ndarray  # (states,)
    points: np.ndarray  # (states, agents, 1 or 2)
    n: int  # the agents in the run
    labels: list[str]  # of the drawn coordinates
    basis: np.ndarray | None = None  # (d, 2), where the states are projected
    projection: str = ""

    @property
    def caption(self) -> str:
        shown = self.points.shape[1]
        return f"{shown:,} of {self.n:,} agents" if shown < self.n else counted(self.n, "agent")

    def project(self, states: np.ndarray) -> np.ndarray:
        return states if self.basis is None else states @ self.basis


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
            return _flattened(steps, array(states), len(result.x))
    return recorded_paths(result, spaced(len(result.states), MOST_STATES), representatives(states_of(result)[0]))


def recorded_paths(result: Record, frames: np.ndarray, agents: Tensor) -> Paths:
    """The chosen agents in the chosen recorded states of a single run."""
    rows = torch.from_numpy(frames).to(result.states.device)
    states = states_of(result)[rows[:, None], agents.to(rows.device)]
    return _flattened(result.state_steps.cpu().numpy()[frames], array(states), len(result.x))


def _flattened(steps: np.ndarray, states: np.ndarray, n: int) -> Paths:
    d = states.shape[2]
    if d <= 2:
        return Paths(steps, states, n, ["state"] if d == 1 else ["coordinate 0", "coordinate 1"])
    # Principal axes of the first and last states, scaled so that nothing overflows.
    ends = np.nan_to_num(states[[0, -1]].reshape(-1, d))
    ends = ends / (np.abs(ends).max() or 1)
    _, lengths, axes = np.linalg.svd(ends - ends.mean(0), full_matrices=False)
    basis = axes[:2].T * np.sign(axes[[0, 1], np.abs(axes[:2]).argmax(1)])
    share = np.square(lengths[:2] / lengths[0]).sum() / np.square(lengths / lengths[0]).sum() if lengths[0] else 1
    projection = f"projected from {d:,} dimensions, with {share:.0%} of the variance"
    return Paths(
        steps, states.clip(-LARGEST, LARGEST) @ basis, n, ["principal axis 1", "principal axis 2"], basis, projection
    )
