"""Predicting each observed state from the one before, with gradients through the step."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsdn.analysis.family import seeded
from torchsdn.engines.blocks import measure
from torchsdn.engines.probe import sample
from torchsdn.engines.problem import Problem
from torchsdn.engines.select import Engines
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim.method import Method
from torchsdn.parts.duals import Dual
from torchsdn.run.arguments import state_group
from torchsdn.run.rollout import Dynamics, differentiable_method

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

    def __init__(
        self, model: Lagrangian, optimizer: torch.optim.Optimizer, before: Tensor, after: Tensor, gap: int
    ) -> None:
        self.group = state_group(model, optimizer)
        # The model's own engine may refuse a softened dual.
        self.model = replace(model.evaluator(), engines=Engines("auto", None))
        self.before, self.after, self.gap = before, after, gap
        self.weights = torch.ones_like(after)
        #: The noise in the observations, in the units of a bound. ``weigh`` estimates it.
        self.noise = 0.0
        if not (isinstance(optimizer, Method) and optimizer.is_smooth(self.group)):
            raise ValueError(
                "fit needs a step that it knows to be a smooth function of the state alone: BCD, QuasiNewton or "
                f"MirrorDescent with a built-in mirror, without line search. This {type(optimizer).__name__} is not one"
            )
        self.optimizer = optimizer
        differentiable_method("fit", model, optimizer, model.x, self.group)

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
        return self._errors(width)

    @torch.no_grad()
    def weigh(self, width: float | None, rounding: float) -> None:
        """Trust a prediction less if noise in the state before would sway it, as at the edge of a large cluster."""
        predicted = self._predict(self.before, width)
        difference = self.model.space.difference
        noise = _MEDIAN_TO_DEVIATION * difference(predicted, self.after).abs().median()
        if not noise > rounding:
            return
        generator, sway = seeded(0), torch.zeros_like(predicted)
        for _ in range(_SHAKES):
            shaken = self.before + noise * torch.randn(sway.shape, generator=generator, device="cpu").to(sway)
            positive = not self.model.space.confines and (self.before > 0).all()
            shaken = shaken.abs() if positive else self.model.space.project(shaken)
            sway += (difference(self._predict(shaken, width), predicted) / noise).square().nan_to_num(0.0) / _SHAKES
        self.weights = (1 + _CAUTION * sway).rsqrt()
        shift = difference(self.model.transformed(shaken), self.model.transformed(self.before))
        self.noise = _MEDIAN_TO_DEVIATION * float(shift.abs().nanmedian())

    def backward(self, width: float | None, leaves: list[Tensor]) -> tuple[float, list[Tensor]]:
        """The sum of the squared errors, and its gradients."""
        with torch.enable_grad():
            loss = self._errors(width).double().square().sum()
            found = torch.autograd.grad(loss, leaves, allow_unused=True) if loss.requires_grad else [None] * len(leaves)
        slopes = [torch.zeros_like(leaf) if slope is None else slope for leaf, slope in zip(leaves, found, strict=True)]
        return loss.item(), slopes

    def _errors(self, width: float | None) -> Tensor:
        return self.model.space.difference(self._predict(self.before, width), self.after) * self.weights

    def _problem(self, count: int, width: float | None) -> Problem:
        """Observations of several steps are taken as more runs."""
        problem = self.model.problem(runs=torch.arange(self.before.shape[1], device=self.before.device).repeat(count))
        return problem if width is None else replace(problem, dual=_Softened(problem.dual, width))

    def _predict(self, observed: Tensor, width: float | None) -> Tensor:
        problem = self._problem(len(observed), width)
        dynamics = Dynamics(self.model, problem, self.optimizer, self.group, self.model.state)
        *_, last = dynamics.states(observed.flatten(0, 1), None, self.gap)
        return last.view(observed.shape)
