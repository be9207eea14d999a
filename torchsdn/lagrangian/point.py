"""A state together with its four sums."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn.engines.problem import ENERGY, LYAPUNOV, MAGNITUDE, Problem, Sums, total

# Rounding, in units of the last place of the terms' magnitudes.
ROUNDING_ULPS = 4


class Pairs(NamedTuple):
    """The engine's part of a point, and where it was taken."""

    problem: Problem
    x: Tensor
    mu: Tensor | None
    sums: Sums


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

    @property
    def energy(self) -> Tensor:
        return self.totals[:, ENERGY]

    @property
    def lyapunov(self) -> Tensor:
        return self.totals[:, LYAPUNOV]

    @property
    def magnitude(self) -> Tensor:
        return self.totals[:, MAGNITUDE]

    def rounding(self) -> Tensor:
        """For each run, how far rounding the state or the sums can move the Lagrangian."""
        size = self.magnitude + total(self.problem.by_mass((self.force * self.scale).abs()))
        return ROUNDING_ULPS * torch.finfo(self.x.dtype).eps * size

    def select(self, positions: Tensor, problem: Problem) -> "Point":
        """Some of the runs. Tensors that are one and the same stay so."""
        tensors: list[Tensor] = [getattr(self, field.name) for field in fields(self)[1:]]
        distinct = {id(tensor): tensor for tensor in tensors}
        picked = {
            key: tensor if tensor is None else tensor.index_select(0, positions) for key, tensor in distinct.items()
        }
        return Point(problem, *(picked[id(tensor)] for tensor in tensors))
