"""Where no bound is declared, asking the model whether a cluster joins agents that cannot hear each other."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines import probe
from torchsdn.engines.problem import Problem
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.run.clusters import Cloud
from torchsdn.run.resolution import SHARE_OF_SPREAD
from torchsdn.run.rest import bounds_of

# Agents that have met are nearer than so many units in their last place.
_ULPS = 1024


def in_doubt(model: Evaluator, problem: Problem, first: Tensor, last: Tensor, resting: np.ndarray) -> np.ndarray:
    """For each run, whether it is ``resting`` with agents that are apart, and yet may be within the finest gap."""
    if not resting.any() or model.dual.stored is not None or model.dual.count or (problem.radius and model.dual.sharp):
        return np.zeros_like(resting)
    if not (resting := resting & np.isinf(bounds_of(problem, len(resting)))).any():
        return resting
    start, end = (model.transformed(state).cpu().double().numpy() for state in (first, last))
    end = np.sort(end, 1)
    finest, gaps = SHARE_OF_SPREAD * np.ptp(start, 1).max(1)[:, None, None], np.diff(end, axis=1)
    return resting & ((gaps <= finest) & (gaps > _ULPS * torch.finfo(last.dtype).eps * abs(end[:, 1:]))).any((1, 2))


def earshot(problem: Problem, y: Tensor, cloud: Cloud, labels: np.ndarray, agents: Tensor | None) -> float:
    """The least distance at which an agent does not hear a fixed member of its own group."""
    members, offsets = cloud.offsets(labels)
    distances, rounding = np.abs(offsets).max(1), _ULPS * torch.finfo(y.dtype).eps * np.abs(cloud.points).max(1)
    if not len(rows := np.flatnonzero(distances > rounding)):
        return math.inf
    i, j = (torch.from_numpy(each).to(y.device) for each in (rows, members[labels[rows]]))
    numbers = (i, j) if agents is None else (agents.to(y.device)[i], agents.to(y.device)[j])
    unheard = probe.out_of_earshot(problem, *numbers, y[i], y[j]).cpu().numpy()
    return float(distances[rows[unheard]].min(initial=math.inf))
