"""The few numbers about a step that leave the device: one row for each run."""

import numpy as np
import torch
from torch import Tensor

from torchsdn._point import ROUNDING_ULPS, Point
from torchsdn.engines.problem import MAGNITUDE, kernels, total, uses_kernels

# The first four columns are the new point's totals, with Σ |F|·|x| added to MAGNITUDE: rounding x moves L that much.
MOVED = 4  # how many numbers moved by more than the tolerance
BROKEN = 5  # how many are not finite
SQUARED_STEP = 6
BRACKETS = 7  # Σ ‖Δ_i‖²·(a·degree_i + b_i)
NEGATIVE_BRACKETS = 8  # among the agents that moved
DEGREES = 9
FINGERPRINT = 10  # of the new state, to notice an exact repeat
COLUMNS = 11

# Odd constants with well-mixed bits, as signed 64-bit integers.
POSITION_MIX, VALUE_MIX = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D


def measure(old: Point, new: Point, bracket: tuple[float, Tensor] | None, floor: Tensor, relative: float) -> np.ndarray:
    """A number has moved if it changed by more than its run's ``floor`` plus ``relative`` times its size."""
    slope, constant = bracket or (0.0, floor.new_zeros(1))
    if uses_kernels(new.y):
        rows = kernels("torchsdn.run.measures_kernel").measure(old, new, slope, constant, floor, relative)
    else:
        rows = _in_torch(old, new, slope, constant, floor, relative).cpu().numpy()
    if old.mu is not None and new.mu is not None:
        allowed = dual_tolerance(new.mu, floor, relative)
        about_mu = [total((new.mu - old.mu).abs() > allowed), total(~new.mu.isfinite()), _fingerprint(new.mu)]
        rows[:, [MOVED, BROKEN, FINGERPRINT]] += torch.stack(about_mu, 1).cpu().numpy()
    return rows


def dual_tolerance(mu: Tensor, floor: Tensor, relative: float) -> Tensor:
    """How far a stored dual may change in a quiet step. It rounds like a weight, whatever the state's scale."""
    return ROUNDING_ULPS * relative * (1 + mu) if relative else floor.view(-1, *[1] * (mu.ndim - 1))


def _in_torch(old: Point, new: Point, slope: float, constant: Tensor, floor: Tensor, relative: float) -> Tensor:
    step = new.y.double() - old.y
    squared = step.square().sum(2)
    bracket = torch.where(squared > 0, slope * old.degree.double() + constant, 0)
    columns = [
        total(step.abs() > floor[:, None, None] + relative * new.scale.abs()),
        total(~new.y.isfinite()),
        total(squared),
        total(squared * bracket),
        total(bracket < 0),
        total(new.degree),
        _fingerprint(new.y),
    ]
    rows = torch.cat([new.totals, torch.stack(columns, 1)], 1)
    rows[:, MAGNITUDE] += total((new.force.double() * new.scale).abs())
    return rows


def _fingerprint(values: Tensor) -> Tensor:
    bits = (values.double() + 0.0).flatten(1).view(torch.int64)
    mixed = bits + torch.arange(bits.shape[1], device=bits.device) * POSITION_MIX
    mixed = (mixed ^ (mixed >> 32)) * VALUE_MIX
    # 52 bits fit a float64 exactly.
    return ((mixed ^ (mixed >> 29)).sum(1) >> 12).double()
