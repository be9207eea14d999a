"""Targets for the arguments of a model or a method that depend on the start."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.cli.scene import Scene
from torchsdn.engines.problem import as_runs


def start(scene: Scene) -> Tensor:
    return scene.x0.clone()


def agent_bounds(scene: Scene, low: float, high: Any) -> Tensor:
    """The column ``init.bounds``, or else a draw for each agent of each run."""
    if scene.bounds is not None:
        scene.bounds_used = True
        return _checks.floats("init.bounds", scene.bounds, least=0)
    low = _checks.number("low", low, least=0)
    widest = _checks.floats("eps", high, least=low).numpy()
    shape = (scene.runs, scene.n) if scene.runs > 1 else (scene.n,)
    if not _checks.broadcasts(widest.shape, shape):
        raise ValueError(f"eps has {widest.size} values, but must be one number, or one for each of {scene.n} agents")
    return torch.from_numpy(scene.random("bounds").uniform(low, widest, shape))


def pair_bounds(scene: Scene, eps: float, path: str | None = None) -> Tensor:
    """A table's n by n bounds, or else symmetric ones, uniform on [eps/2, eps]."""
    if path is not None:
        return scene.table(path, "path")
    eps, n = _checks.number("eps", eps, least=0), scene.n
    _checks.require_memory(4 * 8.0 * n * n, f"a bound for each pair of {n:,} agents", "use fewer agents")
    upper = np.triu(scene.random("bounds").uniform(eps / 2, eps, (n, n)), 1)
    return torch.from_numpy(upper + upper.T)


def speaker_bounds(scene: Scene, low: float, high: Any) -> Tensor:
    """A bound for each pair: the one that ``agent_bounds`` gives the speaker, in the first run."""
    n = scene.n
    _checks.require_memory(2 * 8.0 * n * n, f"a bound for each pair of {n:,} agents", "use fewer agents")
    return agent_bounds(scene, low, high).reshape(-1, n)[0].repeat(n, 1)


def bell_curve(scene: Scene, width: float) -> Tensor:
    """Masses of mean 1 that follow a normal density round the middle of each run's start."""
    x, width = as_runs(scene.x0).double(), _checks.number("width", width, above=0)
    low, high = x.aminmax(dim=1, keepdim=True)
    offsets = ((x - (low + high) / 2) / (width * (high - low))).nan_to_num(0.0)
    return scene.n * (-offsets.square().sum(2) / 2).softmax(1).squeeze(0)


def share_of_mean(dt: float) -> float:
    """x + dt·mean points where this share of the way from x to the mean ends."""
    dt = _checks.number("dt", dt, least=0)
    return dt / (1 + dt)


def coupled_step(scene: Scene, dt: float, coupling: float) -> float:
    """dt·coupling/n. On a graph, n is one more than the largest degree."""
    strength = _checks.number("dt", dt, least=0) * _checks.number("coupling", coupling, least=0)
    return strength / (1 + _largest_degree(scene))


def mirror_map(scene: Scene) -> str:
    """The entropy, for a start that allows it."""
    if bool((scene.model.evaluator().transformed(scene.x0) > 0).all()):
        return "entropy"
    warnings.warn("the entropy needs positive states, so mirror descent takes method.mirror=euclidean", stacklevel=1)
    return "euclidean"


def inverse_square_spread(scene: Scene) -> float:
    return _spread(scene.x0) ** -2


def short_step(scene: Scene, share: float) -> float:
    """A share of the start's spread. Under a transform, at most the distance over which it changes by ½."""
    return min(_checks.number("share", share, above=0) * _spread(scene.x0), 0.5 / (_steepness(scene) or math.ulp(0)))


def stable_step(scene: Scene, rate: float = 0.0) -> float:
    """One over an estimate, at the start, of how fast the force and a stored dual's drift can change.

    It is made for ``Distance``, whose gradient is at most the spread. ``rate`` is that of the stored dual.
    """
    model, rate = scene.model, _checks.number("method.rate", rate, least=0)
    y = model.evaluator().transformed(scene.x0)
    degree, spread = _largest_degree(scene), _spread(y)
    own = getattr(model.potential, "m", 0.0)
    stiffness = 1.0 if own is None else float(torch.as_tensor(own).max())
    if (stored := model.dual.stored) is None:
        # The entropy's step is also in proportion to the state.
        return 1 / ((1 + stiffness + degree) * max(1.0, float(y.abs().max())))
    stiffness += degree * (stored.bound if math.isfinite(stored.bound) else 1.0)
    drift = spread * math.sqrt(2 * degree * rate)
    if stored.gain:
        stiffness += degree * stored.gain * spread**2
        drift += rate / stored.gain
    return 1 / (1 + max(1.0, _steepness(scene)) * stiffness + drift)


def _spread(states: Tensor) -> float:
    """The diagonal of the box around all runs' states, or 1 if that is a point."""
    low, high = as_runs(states).flatten(0, 1).double().aminmax(dim=0)
    return float((high - low).norm()) or 1.0


def _steepness(scene: Scene) -> float:
    change = scene.model.evaluator().change
    return 0.0 if change is None else float(change.slope(scene.x0).max())


def _largest_degree(scene: Scene) -> float:
    graph = scene.model.graph
    if graph is None:
        return scene.n - 1.0
    weight = None if graph.weight is None else graph.weight.abs()
    ends = (graph.i,) if graph.directed else (graph.i, graph.j)
    return float(torch.stack([torch.bincount(end, weight, scene.n) for end in ends]).sum(0).max())
