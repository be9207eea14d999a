"""A state together with its four sums."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchsdn.engines.problem import MAGNITUDE, Problem, total

# Rounding, in units of the last place of the terms' magnitudes.
ROUNDING_ULPS = 4


@dataclass(slots=True)
class Point:
    """Tensors have a first axis over the problem's runs, and are never changed in place."""

    problem: Problem
    x: Tensor  # (runs, n, d), in the user's units
    y: Tensor  # the transformed state; x itself without a transform
    scale: Tensor  # y rounds like a number of this size
    mu: Tensor | None
    degree: Tensor
    force: Tensor  # the potential's part included, as in curvature and totals
    curvature: Tensor | None
    totals: Tensor

    def rounding(self) -> Tensor:
        """For each run, how far rounding the state or the sums can move the Lagrangian."""
        size = self.totals[:, MAGNITUDE] + total((self.force * self.scale).abs())
        return ROUNDING_ULPS * torch.finfo(self.x.dtype).eps * size

    def select(self, positions: Tensor, problem: Problem) -> "Point":
        picked: dict[int, Any] = {id(None): None}
        parts = [getattr(self, field.name) for field in fields(self)[1:]]
        for part in parts:
            if id(part) not in picked:
                picked[id(part)] = part.index_select(0, positions)
        return Point(problem, *(picked[id(part)] for part in parts))
