"""What a method's theorem is told, and what it answers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.blocks import Block, blocks, given, measure
from torchsdn.engines.formula import formula_of
from torchsdn.engines.problem import as_runs
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.view import Group, Move
from torchsdn.parts.rounding import traced_size


class Reference(NamedTuple):
    """A minimiser or saddle point that the user knows."""

    x: Tensor
    mu: Tensor | None


class Setting(NamedTuple):
    """What decides whether a theorem applies."""

    model: Evaluator
    group: Group
    reference: Reference | None
    everyone_moves: bool


@dataclass(slots=True)
class Step:
    """One step of the live runs. ``drop`` and ``rounding`` are those of the Lyapunov value."""

    old: Point
    new: Point
    move: Move
    #: The sum that ``move.bracket`` asks for; NaN where a moving agent's bracket is negative.
    bracketed: np.ndarray
    drop: np.ndarray
    rounding: np.ndarray
    lr: float


class Check(NamedTuple):
    """For each live run: the two drops, and how far rounding can separate them."""

    observed: np.ndarray
    promised: np.ndarray | None
    rounding: np.ndarray


class Theorem:
    """The base promises nothing. ``obstacles`` holds, for each run, why the theorem does not apply, or None."""

    quantity = "the Lyapunov value"
    name = ""
    advice = ""
    #: Why a step has no promise, where the theorem applies otherwise.
    lapse = "The optimizer did not report the step that it took."

    def __init__(self, obstacles: list[str | None]) -> None:
        self.obstacles = obstacles

    def check(self, step: Step) -> Check:
        return Check(step.drop, None, step.rounding)

    def doubts(self, values: np.ndarray) -> dict[int, str]:
        """The runs whose Lyapunov values, of shape (steps + 1, runs), show that a premise is false; and how."""
        return {}

    def overlooked(self, step: Step) -> Tensor:
        """Rounding that ``check`` may have missed. Slow, so it is asked only about a step that looks violated."""
        return rounding_inside_g(step.old) + rounding_inside_g(step.new)


def no_theorem(setting: Setting, why: str) -> Theorem:
    return Theorem([f"No theorem applies: {why}."] * len(as_runs(setting.model.state)))


def rounding_inside_g(point: Point) -> Tensor:
    """For each run, from every pair. Without a kernel the allowance samples, and can miss a small group far away."""
    problem, sizes = point.problem, point.totals.new_zeros(len(point.y))
    for block in () if problem.radius or formula_of(problem) else blocks(problem, point.y):

        def g(xi: Tensor, xj: Tensor, block: Block = block) -> Tensor:
            return measure(problem, replace(block, xi=xi, xj=xj))

        values = measure(problem, block)
        weight = block.weighted(problem.dual.weight(values, given(problem, block, values, point.mu)))
        sizes[block.runs] += block.for_each_run(weight.double() * traced_size(g, block.xi, block.xj)) / 2
    return ROUNDING_ULPS * torch.finfo(point.y.dtype).eps * sizes
