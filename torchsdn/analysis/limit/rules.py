"""Which models the proof covers, and their rules as arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks, optim
from torchsdn._torch_private import has_hooks
from torchsdn.analysis.limit.agents import Agents, Pairs
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim.method import Method
from torchsdn.optim.view import Group
from torchsdn.run.variation import Variants

# The error bounds multiply a weight by two masses, and take the product's error to be relative.
_LEAST_PRODUCT = 1e-290


def model_obstacle(model: Any) -> str | None:
    """What the proof needs, if the model lacks it. Without any of these, a step is not an average."""
    if not isinstance(model, Lagrangian):
        return f"a Lagrangian, but got {_checks.brief(model)}"
    if type(model).forward is not Lagrangian.forward:
        return f"a Lagrangian's own forward, but {type(model).__name__} replaces it"
    if model.measurement.ball_radius() is None:
        return f"the measurement Distance, but the model has {type(model.measurement).__name__}"
    if not (model.dual.side < 0 or model.dual.links_all):
        return f"the dual Aligned or Fixed, but the model has {type(model.dual).__name__}"
    if model.potential is not None:
        return f"a model without a potential, but this one has {type(model.potential).__name__}"
    if model.space is not None:
        return f"flat space, but the model is on a {type(model.space).__name__}"
    if model.evaluator().change is not None:
        return "a model without a transform; build one on the transformed start, and map its limit back"
    for weights in () if model.graph is None else (model.graph.weight, model.graph.self_weight):
        if weights is not None and (weights < 0).any():
            return f"a graph without negative weights, but this one has {weights.min():g}"
    return None


def step_obstacle(model: Lagrangian, optimizer: torch.optim.Optimizer, group: Group, variants: Variants) -> str | None:
    """The same for the way in which it steps."""
    if not (isinstance(optimizer, Method) and optimizer.is_weighted_mean(group)):
        return f"the method BCD, but got {type(optimizer).__name__}"
    if has_hooks(model, model.x, optimizer):
        return "a model and an optimizer without hooks, since a hook may change the step; remove them first"
    if not 0 < (rate := optim.BCD.rate_and_self_weights(group, model.evaluator())[0]) <= 1:
        return f"{'lr' if group['m'] is None else 'lr/m'} above 0 and at most 1, but got {rate}"
    for variant in variants.each:
        if not variant.keeps_the_mean:
            return f"the same average at every step, so no variant but Stubborn, but got {type(variant).__name__}"
    return None


class Rules:
    """``rules[k]`` is run k of a model that has no obstacle."""

    def __init__(self, model: Lagrangian, group: Group, variants: Variants) -> None:
        problem = model.evaluator().problem()
        like, shape, radius = problem.like, problem.like.shape[:2], problem.radius
        assert radius is not None
        self._rate, self_weights = optim.BCD.rate_and_self_weights(group, model.evaluator())
        fixed, self._epsilon = not model.dual.sharp, torch.finfo(like.dtype).eps
        # As in the engines, a bound is what the state's dtype makes of it.
        bounds = None if fixed or radius.of_agents is None else _array(radius.of_agents.to(like.dtype))
        of_pairs = None if fixed or radius.of_pairs is None else _array(radius.of_pairs.to(like.dtype))
        self._bound = np.broadcast_to(np.inf if bounds is None else bounds, shape)
        self._mass = np.broadcast_to(1.0 if problem.masses is None else _array(problem.masses), shape)
        own = np.broadcast_to(_array(self_weights), shape)
        # An agent whose bound is 0 hears only those at its own place.
        self._held = np.isinf(own) | (self._bound == 0)
        if (free := variants.free(problem)) is not None:
            self._held |= ~free[:, :, 0].cpu().numpy()
        self._self_weight = np.where(self._held, self._mass, own)

        self._of_pairs, self._links, self._mutual = of_pairs, None, of_pairs is None or (of_pairs == of_pairs.T).all()
        if (links := problem.links) is not None:
            i, j = (ends.long().cpu().numpy() for ends in (links.i, links.j))
            self._links = i, j, np.ones(len(i)) if links.weight is None else _array(links.weight)
            self._mutual &= links.symmetric
        elif of_pairs is not None:
            i, j = np.nonzero(~np.eye(shape[1], dtype=bool))
            self._links = i, j, np.ones(len(i))
        least = (1.0 if self._links is None else self._links[2].min(initial=1.0)) * self._mass.min(initial=1.0) ** 2
        if least < _LEAST_PRODUCT:
            raise ValueError(
                f"a limit cannot be proved with weights so small that they underflow: the least weight times the "
                f"least mass squared is {least:g}, but must be at least {_LEAST_PRODUCT:g}"
            )

    def typical_bound(self, run: int) -> float:
        bounds = self._bound[run] if self._of_pairs is None else self._of_pairs
        return float(np.median(bounds[bounds > 0])) if bounds.any() else np.inf

    def __getitem__(self, run: int) -> Agents:
        bound, pairs = self._bound[run], None
        if self._links is not None:
            i, j, weight = self._links
            bounds = bound[i] if self._of_pairs is None else self._of_pairs[i, j]
            pairs = Pairs(i, j, weight, bounds, bounds).where(bounds > 0)
        mutual = bool(self._mutual and (bound == bound[0]).all())
        own, held = self._self_weight[run], self._held[run]
        return Agents(bound, self._mass[run], own, held, pairs, mutual, self._rate, self._epsilon)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
