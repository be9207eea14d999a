"""Common things to watch. Each takes states of shape (runs, n, d), with the model's masses and space."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsdn.parts.spaces import Space

_PAIRS_AT_ONCE = 2**20


def mean(x: Tensor, mass: Tensor | None, space: Space) -> Tensor:
    """Of the first coordinate."""
    return _center(x.double(), mass, space)[:, 0, 0]


def variance(x: Tensor, mass: Tensor | None, space: Space) -> Tensor:
    """The mean squared distance from the mean."""
    x = x.double()
    return _average(space.difference(x, _center(x, mass, space)).square().sum(2, keepdim=True), mass)[:, 0, 0]


def diameter(x: Tensor, mass: Tensor | None, space: Space) -> Tensor:
    """The largest distance between two agents."""
    if x.shape[2] == 1 and not space.wraps:
        return x.amax((1, 2)).double() - x.amin((1, 2))
    return torch.stack([_diameter(points.double(), space) for points in x])


BUILT_IN: dict[str, Callable[[Tensor, Tensor | None, Space], Tensor]] = {
    function.__name__: function for function in (mean, variance, diameter)
}


def _average(values: Tensor, mass: Tensor | None) -> Tensor:
    if mass is None:
        return values.mean(1, keepdim=True)
    weights = torch.atleast_2d(mass).unsqueeze(2).double()
    return (values * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)


def _center(x: Tensor, mass: Tensor | None, space: Space) -> Tensor:
    """On a coordinate that wraps, the mean direction."""
    center = _average(x, mass)
    for axis, period in enumerate(space.periods(x.shape[2])):
        if period < math.inf:
            angles = x[..., axis, None] * (math.tau / period)
            direction = torch.atan2(_average(angles.sin(), mass), _average(angles.cos(), mass))
            center[..., axis, None] = direction * (period / math.tau)
    return space.project(center) if space.wraps else center


def _diameter(points: Tensor, space: Space) -> Tensor:
    def distances(some: Tensor, others: Tensor) -> Tensor:
        return space.difference(some[:, None], others).norm(dim=2)

    if points.shape[1] == 1:
        # On a circle, the agent farthest from another is the one nearest to the opposite point.
        ring = points[:, 0].sort().values
        after = torch.searchsorted(ring, space.project(points + space.periods(1)[0] / 2)[:, 0])
        return space.difference(points, ring[torch.stack([after - 1, after], 1) % len(ring)]).abs().max()
    # Two agents are no farther apart than the sum of their distances from any third point.
    radii = distances(points.mean(0, keepdim=True), points)[0]
    longest = distances(points[radii.argmax()][None], points).max()
    points = points[radii + radii.max() > longest]
    for some in points.split(max(1, _PAIRS_AT_ONCE // len(points))) if len(points) else ():
        longest = longest.maximum(distances(some, points).max())
    return longest
