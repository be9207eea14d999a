"""A measurement that decides who is linked, but not the direction of the pull."""

from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.measurements import Measurement, Radius, as_measurement


class Averaging(Measurement):
    """Each agent is pulled straight towards those that it listens to. No theorem applies, and L is only a diagnostic.

    Args:
        g: A function or a ``Measurement``. It decides who is linked and how strongly, and needs no derivative.
        coordinates: The coordinates along which agents are pulled. ``None`` is all of them.
    """

    m = 1.0
    theorem_obstacle = "under Averaging the pull is not the slope of g"

    def __init__(self, g: Any, coordinates: Any = None) -> None:
        super().__init__()
        self.g = as_measurement(g)
        if coordinates is not None:
            listed = _checks.floats("coordinates", coordinates).reshape(-1)
            _checks.refuse("coordinates", listed, listed != listed.round(), "a coordinate's number")
            if not len(listed):
                raise ValueError("coordinates is empty, so nothing could move; list at least one, or pass None")
            coordinates = tuple(listed.long().tolist())
        self.coordinates: tuple[int, ...] | None = coordinates

    @property
    def built_in(self) -> bool:
        return self._ours and self.g.built_in

    def forward(self, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> Tensor:
        return self.g(xi, xj, i, j)

    def ball_radius(self) -> Radius | None:
        return self.g.ball_radius() if self.coordinates is None and self._ours else None

    def straight_pull(self, d: int) -> tuple[bool, ...]:
        return tuple(self.coordinates is None or not {axis, axis - d}.isdisjoint(self.coordinates) for axis in range(d))

    def check_state(self, state: Tensor) -> None:
        d, radius = state.shape[2], self.g.ball_radius()
        if wrong := [axis for axis in self.coordinates or () if not -d <= axis < d]:
            raise ValueError(f"coordinates holds {wrong[0]}, but the states have only the coordinates 0 to {d - 1}")
        bounds = radius and radius.of_agents
        if bounds is not None and bounds.ndim > 1 and self.ball_radius() is None:
            raise ValueError(f"with coordinates, eps must be a number or have shape (n,), not {tuple(bounds.shape)}")
        self.g.check_state(state)

    def check_precision(self, dtype: torch.dtype) -> None:
        self.g.check_precision(dtype)
