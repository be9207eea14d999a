"""Predicting each observed state from the one before, with gradients through the step."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsdn import _checks, optim
from torchsdn.analysis.family import seeded
from torchsdn.engines.blocks import measure
from torchsdn.engines.dense import block_sums, derivative
from torchsdn.engines.probe import sample
from torchsdn.engines.problem import Problem, pure_torch
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.point import Point
from torchsdn.optim.view import Slot, View
from torchsdn.parts.duals import Dual
from torchsdn.run.arguments import state_group

# Autograd keeps a few numbers for each pair, so the pairs are taken in pieces.
_PAIRS_IN_A_PIECE = 2**20
_NUMBERS_FOR_A_PAIR = 12
_MEDIAN_TO_DEVIATION, _SHAKES = 1.4826, 8
# Above 1, because the agents of a cluster are swayed together.
_CAUTION = 4


class _Softened(Dual):
    """``Aligned`` or ``Conflicting``, with its jump spread over ``width`` of g."""

    def __init__(self, sharp: Dual, width: float) -> None:
        super().__init__()
        self._slope = sharp.side / width

    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        # Far tails would be subnormal numbers, which are slow.
        return torch.sigmoid((self._slope * g).clamp(min=-60))

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return g.detach()  # A fixed step never reads the energy.


class Steps:
    """Observed pairs of states, each of shape (pairs, runs, n, d), that lie ``gap`` steps apart.

    A ``width`` of None is the model as it is; any other softens a sharp dual.
    """

    def __init__(self, model: Lagrangian, optimizer: Any, before: Tensor, after: Tensor, gap: int) -> None:
        self.model, self.optimizer, self.group = model.evaluator(), optimizer, state_group(model, optimizer)
        self.before, self.after, self.gap = before, after, gap
        self.weights = torch.ones_like(after)
        #: The noise in the observations, in the units of a bound. ``weigh`` estimates it.
        self.noise = 0.0
        if not (
            type(optimizer) in (optim.BCD, optim.QuasiNewton, optim.MirrorDescent)
            and not self.group.get("line_search")
            and not callable(self.group.get("mirror"))
        ):
            raise ValueError(
                f"fit needs a step that is a smooth function of the state, which this {type(optimizer).__name__} is "
                "not; use BCD, QuasiNewton or MirrorDescent with a built-in mirror, without line search"
            )
        _, runs, n, d = before.shape
        links = self.model.problem().links
        self._pairs = max(1, runs * d * (n * n if links is None else len(links.j)))
        if gap > 1:
            _checks.require_memory(
                _NUMBERS_FOR_A_PAIR * gap * self._pairs * before.element_size(),
                f"fitting through {gap} steps between two observations",
                "observe every step, or fewer agents",
            )

    def spread_of_g(self) -> float:
        y = self.model.transformed(self.before.flatten(0, 1))
        problem = self._problem(len(self.before), None)
        with torch.no_grad():
            g = measure(problem, sample(problem, y, 2**12))
        g = g[g.isfinite()]
        return (float(g.std()) if len(g) > 1 else 0.0) or 1.0

    @torch.no_grad()
    def errors(self, width: float | None) -> Tensor:
        """Predicted less observed, times the weights."""
        return (self._predict(self.before, width, None) - self.after) * self.weights

    @torch.no_grad()
    def weigh(self, width: float | None, rounding: float) -> None:
        """Trust a prediction less if noise in the state before would sway it, as at the edge of a large cluster."""
        predicted = self._predict(self.before, width, None)
        noise = _MEDIAN_TO_DEVIATION * (predicted - self.after).abs().median()
        if not noise > rounding:
            return
        generator, sway = seeded(0), torch.zeros_like(predicted)
        for _ in range(_SHAKES):
            shaken = self.before + noise * torch.randn(sway.shape, generator=generator, device="cpu").to(sway)
            shaken = shaken.abs() if (self.before > 0).all() else shaken
            sway += ((self._predict(shaken, width, None) - predicted) / noise).square().nan_to_num(0.0) / _SHAKES
        self.weights = (1 + _CAUTION * sway).rsqrt()
        shift = self.model.transformed(shaken) - self.model.transformed(self.before)
        self.noise = _MEDIAN_TO_DEVIATION * float(shift.abs().nanmedian())

    def backward(self, width: float | None, leaves: list[Tensor]) -> tuple[float, list[Tensor]]:
        """The sum of the squared errors, and its gradients."""
        loss, slopes = 0.0, [torch.zeros_like(leaf) for leaf in leaves]
        with torch.enable_grad():
            for pairs, rows in self._pieces():
                errors = (self._predict(self.before[pairs], width, rows) - self.after[pairs]) * self.weights[pairs]
                piece = errors[:, :, rows.start : rows.stop].double().square().sum()
                loss += piece.item()
                found = torch.autograd.grad(piece, leaves, allow_unused=True) if piece.requires_grad else ()
                for slope, share in zip(slopes, found, strict=False):
                    slope += 0 if share is None else share
        return loss, slopes

    def _pieces(self) -> Iterator[tuple[slice, range]]:
        n, together = self.before.shape[2], max(1, _PAIRS_IN_A_PIECE // (self._pairs * self.gap))
        # A second step needs the first step of every agent.
        height = n if self.gap > 1 else max(1, n * _PAIRS_IN_A_PIECE // self._pairs)
        for first in range(0, len(self.before), together):
            for top in range(0, n, height):
                yield slice(first, first + together), range(top, min(n, top + height))

    def _problem(self, count: int, width: float | None) -> Problem:
        """Observations of several steps are taken as more runs."""
        problem = self.model.problem(runs=torch.arange(self.before.shape[1], device=self.before.device).repeat(count))
        return problem if width is None else replace(problem, dual=_Softened(problem.dual, width))

    def _predict(self, observed: Tensor, width: float | None, rows: range | None) -> Tensor:
        """Only the agents in ``rows`` are predicted."""
        model, x, n = self.model, observed.flatten(0, 1), observed.shape[2]
        problem, curved = self._problem(len(observed), width), self.optimizer.uses_curvature
        rows = problem.rows = range(n) if rows is None else rows
        for _ in range(self.gap):
            y = model.transformed(x)
            degree, force, bend, totals = block_sums(problem, y, None, curved)
            around = (rows.start, n - rows.stop)
            degree, force = pad(degree, around), pad(force, (0, 0, *around))
            bend = pad(bend, (0, 0, *around)) if curved and bend is not None else None
            if model.potential is not None:
                slope, second = self._potential(y, curved)
                force, bend = force + slope, None if bend is None else bend + second
            view = View()
            point = Point(problem, x, y, x, None, degree, force, bend, totals)
            view.slots = [Slot(model.state, self.group, x, y, force, model, point)]
            with pure_torch():
                x = self.optimizer.advance(view).states[0]
        return x.view(observed.shape)

    def _potential(self, y: Tensor, curved: bool) -> tuple[Tensor, Any]:
        """∇f, and diag ∇²f if ``curved``, both differentiable in turn."""
        model, problem = self.model, self.model.problem()
        with torch.enable_grad():
            own = y if y.requires_grad else y.detach().requires_grad_()
            steps = own.split(self.before.shape[1])
            slope = derivative(
                torch.cat([model.potential_values(problem, z, model.state.ndim) for z in steps]), own, True
            )
            axes = range(y.shape[2]) if curved else ()
            second = [derivative(slope[..., axis], own, True)[..., axis] for axis in axes]
        return slope, torch.stack(second, -1) if curved else 0
