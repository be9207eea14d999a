"""From a model's parts and a state to a Point: the engine's sums, the potential's, and the transform."""

from typing import Any

import torch
from torch import Tensor

from torchsdn._point import Point
from torchsdn.engines import probe
from torchsdn.engines.dense import derivative, diagonal
from torchsdn.engines.problem import Problem, Sums, total
from torchsdn.parts.part import one_value_each
from torchsdn.parts.potentials import Quadratic
from torchsdn.parts.rounding import traced_size


def as_runs(state: Tensor) -> Tensor:
    """A state of shape (n,), (n, d) or (runs, n, d), seen as (runs, n, d)."""
    return state[None, :, None] if state.ndim == 1 else state[None] if state.ndim == 2 else state


def pick(tensor: Tensor, runs: Tensor | None) -> Tensor:
    return tensor if runs is None else tensor.index_select(0, runs)


def transformed(model: Any, x: Tensor) -> Tensor:
    return x if model._change is None else model._change(x).contiguous()


def potential_values(model: Any, problem: Problem, y: Tensor, ndim: int, *, sizes: bool = False) -> Tensor:
    """f, or the size of the terms inside it, for each agent. ``ndim`` counts the axes of the user's state."""
    if problem.runs is not None:
        # A potential may hold something for each run, so it always sees them all.
        y = transformed(model, problem.like).index_copy(0, problem.runs, y)

    def potential(state: Tensor) -> Tensor:
        values = model.potential._at(state[:, 0] if ndim == 1 else state)
        return one_value_each(values, state.shape[:-1], "the potential f", "agent")

    state = y if ndim == 3 else y[0]
    values = traced_size(potential, state) if sizes else potential(state)
    return pick(values.reshape(y.shape[:2]), problem.runs)


def evaluate(
    model: Any,
    problem: Problem,
    x: Tensor,
    mu: Tensor | None,
    *,
    curvature: bool = False,
    rounding: bool = True,
    potential: bool = True,
    known: Sums | None = None,
) -> Point:
    """Call with gradients off. ``rounding=False`` skips the look inside the user's functions that sizes their error."""
    y = scale = x
    if model._change is not None:
        y = transformed(model, x)
        scale = y.abs() + (x * model._change.slope(x)).abs()
    degree, force, bend, totals = known or model._engine_for(problem).sums(problem, y, mu, curvature)
    if rounding and not problem.is_distance:
        totals = _add(totals, torch.zeros_like(totals[:, 0]), probe.hidden_magnitude(problem, y, degree))
    if potential and model.potential is not None:
        ndim = model.x.ndim
        with torch.enable_grad():
            own = y.detach().requires_grad_()
            values = potential_values(model, problem, own, ndim)
            slope = derivative(values, own, curvature)
            if curvature and bend is not None:
                bend = bend + diagonal(lambda at: potential_values(model, problem, at, ndim), own, slope)
        sizes = values.abs()
        if rounding and type(model.potential) is not Quadratic:
            sizes = potential_values(model, problem, y, ndim, sizes=True)
        force, totals = (force + slope).contiguous(), _add(totals, total(values), total(sizes))
    return Point(problem, x, y, scale, mu, degree, force, bend if curvature else None, totals)


def _add(totals: Tensor, value: Tensor, magnitude: Tensor) -> Tensor:
    return totals + torch.stack([value, value, magnitude, torch.zeros_like(value)], 1)
