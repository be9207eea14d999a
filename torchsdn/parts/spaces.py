"""Spaces: how two states differ, and where a step ends."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import with_slopes_of


class Space:
    """Flat space, which the others change. States have their coordinates on the last axis."""

    #: Whether ``difference`` is not the plain one.
    wraps = False
    #: Whether a step can end elsewhere than where it leads.
    confines = False

    def periods(self, d: int) -> tuple[float, ...]:
        return (math.inf,) * d

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return a - b

    def nearest(self, xi: Tensor, xj: Tensor) -> Tensor:
        """The image of xj that lies nearest to xi."""
        return xj

    def project(self, y: Tensor, old: Tensor | None = None) -> Tensor:
        """Where a step from ``old`` to ``y`` ends."""
        return y

    def tangent(self, y: Tensor, force: Tensor) -> Tensor:
        """The part of a force that can move an agent at y."""
        return force

    def scale(self, y: Tensor) -> Tensor:
        """Differences from y round like a number of this size."""
        return y

    def stretch(self, y: Tensor) -> Tensor | None:
        """For each agent, the factor that projecting y gives to BCD's descent bound. None for 1."""
        return None

    def lacks(self, y: Tensor) -> Tensor:
        """For each agent, whether ``project`` has no place for it."""
        return torch.zeros_like(y[..., 0], dtype=torch.bool)

    def check(self, name: str, state: Tensor) -> None:
        """Refuse a state, of shape (runs, n, d), that cannot be brought into the space."""


FLAT = Space()


class Torus(Space):
    """Coordinates that wrap round: a circle in one dimension. Every step ends in [0, period).

    ``period`` is one number, or one for each coordinate, with ``inf`` for a coordinate that does not wrap. A
    measurement sees the image of ``xj`` that is nearest to ``xi``.
    """

    wraps = confines = True

    def __init__(self, period: Any = 1.0) -> None:
        periods = _checks.floats("period", period, infinite=True)
        if periods.ndim > 1 or not periods.numel() or periods.requires_grad:
            raise ValueError(f"period must be a fixed number, or one for each coordinate, got {_checks.brief(period)}")
        _checks.refuse("period", periods, periods <= 0, "greater than 0")
        self.period: float | tuple[float, ...] = tuple(periods.tolist()) if periods.ndim else periods.item()

    def periods(self, d: int) -> tuple[float, ...]:
        return self.period if isinstance(self.period, tuple) else (self.period,) * d

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return self._wrapped(lambda period, gap: gap - period * (gap / period).round(), a - b)

    def nearest(self, xi: Tensor, xj: Tensor) -> Tensor:
        return self._wrapped(lambda period, b, a: b + period * ((a - b) / period).round().detach(), xj, xi)

    def project(self, y: Tensor, old: Tensor | None = None) -> Tensor:
        def within(period: float, values: Tensor) -> Tensor:
            # Just below zero, the remainder rounds up to the period.
            rest = values.remainder(period)
            return torch.where(rest >= period, rest - period, rest)

        return self._wrapped(within, y)

    def scale(self, y: Tensor) -> Tensor:
        return self._wrapped(lambda period, values: values.abs().clamp(min=period), y)

    def check(self, name: str, state: Tensor) -> None:
        if len(periods := self.periods(d := state.shape[-1])) != d:
            raise ValueError(f"the Torus has {len(periods)} periods, but {name} has {d} coordinates; give one or {d}")

    def _wrapped(self, function: Callable[..., Tensor], *states: Tensor) -> Tensor:
        """The function on the coordinates that wrap, and the first state on the others."""
        if not isinstance(self.period, tuple):
            return states[0] if self.period == math.inf else function(self.period, *states)
        columns = zip(self.period, *(state.unbind(-1) for state in torch.broadcast_tensors(*states)), strict=True)
        return torch.stack([own[0] if period == math.inf else function(period, *own) for period, *own in columns], -1)

    def __repr__(self) -> str:
        return f"Torus(period={self.period})"


class Sphere(Space):
    """The unit sphere: a start is normalised, and so is every step's end. Distances are chords."""

    confines = True

    def project(self, y: Tensor, old: Tensor | None = None) -> Tensor:
        if old is not None:
            # The mean of two opposite agents has no direction.
            y = torch.where(self.lacks(y).unsqueeze(-1), old, y)
        ended = y / _length(y).unsqueeze(-1)
        # An agent that stays does not pick up the rounding.
        return ended if old is None else with_slopes_of(ended, old.where((y == old).all(-1, keepdim=True), ended))

    def tangent(self, y: Tensor, force: Tensor) -> Tensor:
        return force - y * (force * y).sum(-1, keepdim=True)

    def scale(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def stretch(self, y: Tensor) -> Tensor:
        return (1 + _length(y.double())) / 2

    def lacks(self, y: Tensor) -> Tensor:
        return (y == 0).all(-1)

    def check(self, name: str, state: Tensor) -> None:
        if state.shape[-1] < 2:
            raise ValueError(f"a Sphere needs at least 2 coordinates, but {name} has 1; for angles use Torus(2 * pi)")
        if (zero := self.lacks(state)).any():
            raise ValueError(f"agent {int(zero.nonzero()[0, 1])} of {name} is the zero vector, which has no direction")

    def __repr__(self) -> str:
        return "Sphere()"


def _length(y: Tensor) -> Tensor:
    # torch's sqrt is sometimes a last place off, and its rsqrt rounds as a kernel does.
    return 1 / squared_norm(y).rsqrt()


def squared_norm(difference: Tensor) -> Tensor:
    """The squares added in coordinate order, which is what makes every engine agree on ties."""
    first, *others = (difference * difference).unbind(-1)
    return sum(others, first)


def as_space(value: Any) -> Space:
    if value is not None and not isinstance(value, Space):
        raise ValueError(f"space must be None, Torus(period) or Sphere(), got {_checks.brief(value)}")
    return value or FLAT
