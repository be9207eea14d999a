"""Which theorem covers a model and an optimizer, and what it promises for a step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn._evaluator import transformed
from torchsdn._point import ROUNDING_ULPS, Point
from torchsdn.engines import probe
from torchsdn.engines.blocks import Block, blocks, measure
from torchsdn.engines.problem import total
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim._view import Move
from torchsdn.parts.measurements import Product
from torchsdn.parts.rounding import traced_size
from torchsdn.run import measures

_MU_DRIFT_ULPS = 1024
_TOO_LONG = "BCD promises no descent for a step this long: lower lr, or raise m or self_weight."


@dataclass(slots=True)
class Step:
    """One step of the live runs. ``drop`` and ``rounding`` are those of the Lyapunov value."""

    old: Point
    new: Point
    move: Move
    rows: np.ndarray
    drop: np.ndarray
    rounding: np.ndarray
    lr: float


class Theorem:
    """The base promises nothing. ``obstacles`` holds, for each run, why the theorem does not apply, or None."""

    quantity = "the Lyapunov value"
    name = ""
    advice = ""
    #: Why a step has no promise, where the theorem applies otherwise.
    lapse = "The optimizer did not report the step that it took."

    def __init__(self, obstacles: list[str | None]) -> None:
        self.obstacles = obstacles

    def check(self, step: Step) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """For each live run: the observed drop, the promised drop, and how far rounding can separate them."""
        return step.drop, None, step.rounding

    def overlooked(self, step: Step) -> Tensor:
        """Rounding that ``check`` may have missed. Slow, so it is asked only about a step that looks violated."""
        return rounding_inside_g(step.old) + rounding_inside_g(step.new)


class Majorization(Theorem):
    name = "BCD's descent bound"
    advice = "m may be too small: it must bound every second derivative of g and f"

    def check(self, step: Step) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        self.lapse = Theorem.lapse if step.move.bracket is None else _TOO_LONG
        if step.move.bracket is None:
            return super().check(step)
        promised = np.where(step.rows[:, measures.NEGATIVE_BRACKETS], np.nan, step.rows[:, measures.BRACKETS])
        return step.drop, promised, step.rounding


class LineSearch(Theorem):
    name = "the line search's test"
    advice = "something besides the line search has moved the state or changed the model"

    def check(self, step: Step) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        promised = step.move.promised
        return step.drop, None if promised is None else promised.cpu().numpy(), step.rounding


def rounding_inside_g(point: Point) -> Tensor:
    """For each run, from every pair. The usual allowance samples the pairs, and can miss a small group far away."""
    problem, sizes = point.problem, point.totals.new_zeros(len(point.y))
    for block in () if problem.is_distance else blocks(problem, point.y):

        def g(xi: Tensor, xj: Tensor, block: Block = block) -> Tensor:
            return measure(problem, replace(block, xi=xi, xj=xj))

        weight = block.weighted(problem.dual.weight(measure(problem, block), block.pick(point.mu)))
        sizes[block.runs] += total(weight.double() * traced_size(g, block.xi, block.xj)) / 2
    return ROUNDING_ULPS * torch.finfo(point.y.dtype).eps * sizes


def asymmetries(model: Lagrangian) -> list[str | None]:
    """For each run, why the model is outside every theorem, or None."""
    problem = model._problem()
    runs, links, measurement = len(problem.like), problem.links, model.measurement
    why: Any = None
    if links is not None and not links.nonnegative:
        return ["No theorem applies: the graph has negative weights."] * runs
    if links is not None and not links.symmetric:
        why = "its graph is directed"
    elif (mu := model._mu(problem)) is not None and not _mirrored(mu, links):
        why = "its stored dual differs between the two directions of a pair"
    elif problem.bounds is not None:
        low, high = problem.bounds.abs().aminmax(dim=1)
        uneven = (low != high).expand(runs).tolist()
        return [_not_symmetric("its agents have different bounds") if flag else None for flag in uneven]
    elif problem.is_distance:
        bounds: Any = measurement.pair_eps
        i, j = (links.i, links.j) if links is not None else (slice(None), slice(None))
        why = None if torch.equal(bounds[i, j], bounds.T[i, j]) else "pair_eps differs from its transpose"
    elif measurement.symmetric is not None and not measurement.symmetric:
        why = "its measurement says so"
    elif type(measurement) is not Product:
        why = probe.asymmetry(problem, transformed(model, problem.like))
    return [why and _not_symmetric(why)] * runs


def _not_symmetric(why: str) -> str:
    return f"No theorem applies: the model is not symmetric, since {why}."


def _mirrored(mu: Tensor, links: Any) -> bool:
    if links is None:
        forth, back = mu, mu.transpose(1, 2)
    elif links.directed and len(links.edge):
        forth = mu.index_select(1, links.edge)
        back = forth[:, (links.j.long() * links.n + links.i).argsort()]
    else:
        return True
    # A g that is symmetric only up to rounding lets the two directions drift a little apart.
    return bool((forth - back).abs().max() <= _MU_DRIFT_ULPS * torch.finfo(mu.dtype).eps * forth.max())
