"""Which members of an ensemble are still going, and how the others ended. A single run is an ensemble of one."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point

_ARRAYS = ("live", "ends", "ended_at", "near_ties", "moves", "sizes", "pulls")


class Members:
    def __init__(self, count: int) -> None:
        self.live = np.arange(count)
        self.ends, self.ended_at, self.near_ties = (np.zeros(count, np.int64) for _ in range(3))
        #: How each was moving when it ended, or when the run was saved: see ``Motion``.
        self.moves, self.sizes, self.pulls = np.full(count, np.nan), np.zeros(count), np.full(count, np.nan)
        #: Why those that stalled did.
        self.causes: dict[int, str] = {}
        #: For those that ``tol`` ended, each agent's pull.
        self.leads: dict[int, Tensor] = {}

    def runs(self, device: torch.device) -> Tensor | None:
        return None if len(self.live) == len(self.ends) else torch.from_numpy(self.live).to(device)

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.from_numpy(getattr(self, name).copy()) for name in _ARRAYS}
        return {"causes": dict(self.causes), "leads": dict(self.leads), **arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.causes, self.leads = dict(state["causes"]), dict(state.get("leads", {}))
        for name in _ARRAYS:
            setattr(self, name, state[name].numpy().copy())


class LastStep(NamedTuple):
    """Where the runs that took the latest step came from."""

    y: Tensor
    runs: np.ndarray

    def farthest(self, point: Point, live: np.ndarray) -> np.ndarray:
        """The longest way that an agent went, for the runs ``live`` that are now at ``point``."""
        before = self.y if len(live) == len(self.runs) else self.y[np.searchsorted(self.runs, live).tolist()]
        return point.problem.space.difference(point.y, before).double().norm(dim=2).amax(1).cpu().numpy()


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
