"""The few numbers about a step that leave the device: one row for each run."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.problem import MAGNITUDE, Problem, kernels, total, uses_kernels
from torchsdn.engines.program import Program
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.parts.spaces import FLAT
from torchsdn.run.measured import COLUMNS, MEASURES, OF_MOVES, POSITION_MIX, VALUE_MIX


def measure(old: Point, new: Point, bracket: tuple[float, Tensor] | None, floor: Tensor, relative: float) -> np.ndarray:
    """A number has moved if it changed by more than its run's ``floor`` plus ``relative`` times its size."""
    slope, constant = bracket or (0.0, floor.new_zeros((1, 1)))
    if uses_kernels(new.y):
        step = {"before": old.y, "after": new.y, "scale": new.scale, "force": new.force}
        step |= {"old_degree": old.degree, "degree": new.degree, "totals": new.totals}
        rows = _by_kernel(new.problem, step, (slope, constant), floor, relative)
    else:
        rows = _in_torch(old, new, slope, constant, floor, relative).cpu().numpy().view(MEASURES)[:, 0]
    if old.mu is not None and new.mu is not None and new.mu.numel():
        for name, values in zip(OF_MOVES, _about_mu(old.mu, new, new.mu, floor, relative), strict=True):
            rows[name] += values
    return rows


def _by_kernel(
    problem: Problem, step: dict[str, Tensor], bracket: tuple[float, Tensor], floor: Tensor, relative: float
) -> np.ndarray:
    program, numbers = Program(), floor.new_empty((problem.count, COLUMNS))
    fields = {name: each.contiguous() for name, each in step.items()} | {"rows": numbers, "halts": None}
    kernels("torchsdn.run.measures_kernel").plan(program, problem, fields, bracket, floor, relative)
    program.run()
    return numbers.numpy().view(MEASURES)[:, 0]


def _about_mu(old: Tensor, point: Point, new: Tensor, floor: Tensor, relative: float) -> Iterable[np.ndarray]:
    if not uses_kernels(new):
        moved = (new - old).abs() > dual_tolerance(new, floor, relative)
        return torch.stack([total(moved), total(~new.isfinite()), _fingerprint(new)]).cpu().numpy()
    # The kernel takes each entry for an agent on a line.
    problem = replace(point.problem, like=new.reshape(len(new), -1, 1), runs=None, mass=None, space=FLAT)
    step = {"before": old, "after": new, "scale": new, "totals": point.totals}
    share = ROUNDING_ULPS * relative
    rows = _by_kernel(
        problem, step, (0.0, floor.new_zeros((1, 1))), torch.full_like(floor, share) if share else floor, share
    )
    return [rows[name] for name in OF_MOVES]


def dual_tolerance(mu: Tensor, floor: Tensor, relative: float) -> Tensor:
    """How far a stored dual may change in a quiet step. It rounds like a weight, whatever the state's scale."""
    return ROUNDING_ULPS * relative * (1 + mu) if relative else floor.view(-1, *[1] * (mu.ndim - 1))


def _in_torch(old: Point, new: Point, slope: float, constant: Tensor, floor: Tensor, relative: float) -> Tensor:
    step = new.problem.space.difference(new.y.double(), old.y)
    squared = step.square().sum(2)
    bracket = torch.where(squared > 0, slope * old.degree.double() + constant, 0)
    columns = [
        total(step.abs() > floor[:, None, None] + relative * new.scale.abs()),
        total(~new.y.isfinite()),
        total(squared),
        total(new.problem.by_mass(squared * bracket.masked_fill(bracket < 0, torch.nan))),
        total(new.degree),
        _fingerprint(new.y),
    ]
    rows = torch.cat([new.totals, torch.stack(columns, 1)], 1)
    rows[:, MAGNITUDE] += total(new.problem.by_mass((new.force.double() * new.scale).abs()))
    return rows


def _fingerprint(values: Tensor) -> Tensor:
    bits = (values.double() + 0.0).flatten(1).view(torch.int64)
    mixed = bits + torch.arange(bits.shape[1], device=bits.device) * POSITION_MIX
    mixed = (mixed ^ (mixed >> 32)) * VALUE_MIX
    # 52 bits fit a float64 exactly.
    return ((mixed ^ (mixed >> 29)).sum(1) >> 12).double()
