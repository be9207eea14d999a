"""Which members of an ensemble are still going, and how the others ended. A single run is an ensemble of one."""

import numpy as np
import torch
from torch import Tensor

from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point

_ARRAYS = ("live", "ends", "ended_at", "near_ties")


class Members:
    def __init__(self, count: int) -> None:
        self.live = np.arange(count)
        self.ends, self.ended_at, self.near_ties = (np.zeros(count, np.int64) for _ in range(3))

    def runs(self, device: torch.device) -> Tensor | None:
        return None if len(self.live) == len(self.ends) else torch.from_numpy(self.live).to(device)

    def state_dict(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(getattr(self, name).copy()) for name in _ARRAYS}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for name in _ARRAYS:
            setattr(self, name, state[name].numpy().copy())


def among(model: Evaluator, point: Point, chosen: np.ndarray) -> Point:
    """Those of the point's runs that the mask marks."""
    positions = torch.from_numpy(np.flatnonzero(chosen)).to(point.x.device)
    return point.select(
        positions, model.problem(positions if point.problem.runs is None else point.problem.runs[positions])
    )


def put_back(model: Evaluator, point: Point, chosen: np.ndarray) -> None:
    if chosen.any():
        some = point if chosen.all() else among(model, point, chosen)
        model.write(some.x, some.mu, some.problem.runs)
