"""Steps as a differentiable function of the start, the parts' parameters and the rate."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsdn import _checks
from torchsdn._modes import (
    differentiating,
    outside_compiler,
    outside_inference_mode,
    plainly,
    warn_caller,
    without_autocast,
)
from torchsdn._torch_private import has_hooks, is_transformed, outside_transforms, plain
from torchsdn.engines.problem import Problem, as_runs
from torchsdn.lagrangian import Lagrangian, validation
from torchsdn.lagrangian.autograd import PairSums, PotentialSums, warmed
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.optim import clients
from torchsdn.optim.method import Method
from torchsdn.optim.view import Group, Slot, View
from torchsdn.readers.labels import row_labels
from torchsdn.run.arguments import check_pair, replaced_call


@outside_compiler
@outside_inference_mode
@without_autocast
def rollout(model: Lagrangian, optimizer: torch.optim.Optimizer, steps: int, x0: Any = None) -> Tensor:
    """The start and the state after each step, stacked on a new first axis. Changes neither model nor optimizer.

    It is differentiable to any order in ``x0``, in the parts' parameters and in a tensor ``lr`` or ``self_weight``, and
    ``torch.func`` works on it. For each step it keeps memory in proportion to the agents, and visits the pairs again on
    the way back. A sharp dual's links are constants, so a bound has a gradient only under a ``Transfer``.

    Args:
        model: The Lagrangian.
        optimizer: One of torchsdn's, or a ``Rule``; without line search or ``target``, and not ``Gossip``.
        steps: How many steps to take. All are taken, whether or not the state has settled.
        x0: The start. ``None`` is ``model.x``, which then gets the gradient.
    """
    model, optimizer = clients.unwrapped(model), clients.unwrapped(optimizer)
    steps = _checks.integer("steps", steps)
    check_pair(model, optimizer)
    start = model.evaluator().state if x0 is None else _start(model, x0)
    evaluator, (parameter, group) = model.evaluator(start), _member(model, optimizer, start)
    evaluator.check_order("x0", row_labels(x0))
    optimizer = differentiable_method("rollout", model, optimizer, parameter, group)
    _check_start(evaluator, optimizer, group, start)
    with plainly():
        evaluator = evaluator if start is evaluator.state else replace(evaluator, state=start.detach())
        problem = warmed(evaluator.problem(None, evaluator.state.detach()))
    dynamics = Dynamics(evaluator, problem, optimizer, group, parameter)
    dynamics.warn_of_missing_slopes(model)
    x, mu = as_runs(start).clone(memory_format=torch.contiguous_format), model.evaluator(start).stored(problem)
    if x0 is not None:
        x = evaluator.space.project(x)
    return torch.stack([x, *dynamics.states(x, mu, steps)]).view(steps + 1, *start.shape)


def differentiable_method(
    caller: str, model: Lagrangian, optimizer: torch.optim.Optimizer, parameter: Tensor, group: Group
) -> Method:
    """The optimizer, if ``Dynamics`` takes the steps that it would."""
    name = type(optimizer).__name__
    if not isinstance(optimizer, Method):
        raise ValueError(
            f"{caller} needs one of torchsdn's optimizers or a Rule, such as optim.BCD(model), got {name}; for plain "
            "gradient descent use optim.MirrorDescent(model, lr, mirror='euclidean')"
        )
    if (obstacle := optimizer.gradient_obstacle(group)) is not None:
        raise ValueError(f"{caller} needs a step that is a smooth function of the state, but {obstacle}")
    if (replaced := replaced_call(model, optimizer)) is not None:
        raise ValueError(
            f"{caller} steps from the model's parts, and would leave out {replaced}; write an extra loss as a "
            "potential, and a step of your own as a Rule's move"
        )
    if has_hooks(model, parameter, optimizer):
        warn_caller(f"{caller}'s steps call no hook of the model, its state or the optimizer")
    return optimizer


class Dynamics:
    """An optimizer's steps on one problem, taken by a copy of that optimizer."""

    def __init__(self, model: Evaluator, problem: Problem, optimizer: Method, group: Group, parameter: Tensor) -> None:
        self._model, self._problem, self._parameter, self._optimizer = model, problem, parameter, _twin(optimizer)
        lr = group["lr"].to(torch.float64).reshape(()) if isinstance(group["lr"], Tensor) else group["lr"]
        self._group = {**group, "lr": lr, "differentiable": True}
        self.pairs = PairSums(model, problem)
        self._potential = None if model.potential is None else PotentialSums(model, problem)

    def states(self, x: Tensor, mu: Tensor | None, steps: int) -> Iterator[Tensor]:
        for _ in range(steps):
            # Memory may be updated in place, as is usual in torch, while the graph still needs what it held.
            if isinstance(memory := self._optimizer.state.get(self._parameter), dict):
                memory.update({key: held.clone() for key, held in memory.items() if isinstance(held, Tensor)})
            move = self._optimizer.advance(_DifferentiableView(self, x, mu))
            x, mu = move.states[0], mu if move.duals is None else move.duals[0]
            yield x

    def slot(self, x: Tensor, mu: Tensor | None) -> Slot:
        y, curved = self._model.transformed(x), self._optimizer.uses_curvature
        degree, *slopes = self.pairs(y, mu, curved)
        if self._potential is not None:
            slopes = [of_pairs + own for of_pairs, own in zip(slopes, self._potential(y, curved), strict=True)]
        # A fixed step never reads the energy.
        totals = torch.full((len(y), 4), torch.nan, dtype=torch.float64, device=y.device)
        point = Point(self._problem, x, y, y, mu, degree, slopes[0], slopes[1] if curved else None, totals)
        return Slot(self._parameter, self._group, x, y, point.force, self._model, point)

    def warn_of_missing_slopes(self, module: nn.Module) -> None:
        dual = self._model.dual
        if not (differentiating() and (dual.sharp or dual.count is not None)):
            return
        names = {id(tensor): name for name, tensor in (*module.named_parameters(), *module.named_buffers())}
        if flat := [names.get(id(tensor), "a tensor inside g") for tensor in self.pairs.without_effect()]:
            warn_caller(
                f"the rollout has no gradient in {' or '.join(flat)}: under {type(dual).__name__} a link is either on "
                "or off, so a small change moves no agent. Use a smooth dual, such as Transfer.logistic(beta), or "
                "detach it"
            )


class _DifferentiableView(View):
    def __init__(self, dynamics: Dynamics, x: Tensor, mu: Tensor | None) -> None:
        self._dynamics, self._mu, self.slots = dynamics, mu, [dynamics.slot(x, mu)]

    def moved(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None = None) -> View:
        return _DifferentiableView(self._dynamics, states[0], self._mu if duals is None else duals[0])

    def _pair_values(self, slot: Slot) -> Tensor:
        return self._dynamics.pairs.values(slot.y)


def _start(model: Lagrangian, x0: Any) -> Tensor:
    start = validation.state("x0", _checks.floats("x0", x0))
    return start if isinstance(x0, Tensor) or model.x is None else start.to(model.x.device, model.x.dtype)


def _member(model: Lagrangian, optimizer: torch.optim.Optimizer, start: Tensor) -> tuple[Tensor, Group]:
    """The parameter whose options and memory the steps use, and its group."""
    members = [(parameter, group) for group in optimizer.param_groups for parameter in group["params"]]
    found = [member for wanted in (model.x, start) for member in members if member[0] is wanted]
    # functional_call puts another tensor in the state's place.
    stands_in = model.x is None or is_transformed(model.x)
    stands_in = stands_in or (isinstance(optimizer, Method) and optimizer.was_built_on(model))
    if not found and stands_in and len(optimizer.param_groups) == 1:
        found = members
    if not found:
        raise ValueError(
            f"the optimizer does not hold this model's state; build it as {type(optimizer).__name__}(model)"
        )
    return found[0]


def _check_start(model: Evaluator, optimizer: Method, group: Group, start: Tensor) -> None:
    with outside_transforms():
        every = plain(start, whole=True).detach()
        if model.change is not None:
            model.change.check("x0", every)
    with plainly(), torch.no_grad():
        first = start.detach()
        model.space.check("x0", as_runs(first))
        optimizer.check_model(group, replace(model, state=first))


def _twin(optimizer: Method) -> Method:
    twin = type(optimizer).__new__(type(optimizer))
    shared = {"param_groups", "_models"}
    own = {name: value if name in shared else _own(value) for name, value in optimizer.__getstate__().items()}
    twin.__setstate__({**own, "state": defaultdict(dict, own["state"])})
    return twin


def _own(value: Any) -> Any:
    """A copy of a method's memory. Whatever is learnt is shared, so that it gets its gradient."""
    if isinstance(value, Tensor):
        return value if value.requires_grad else value.clone()
    if isinstance(value, dict):
        copied = copy.copy(value)
        copied.update({key: _own(item) for key, item in value.items()})
        return copied
    if type(value) in (list, tuple):
        return type(value)(map(_own, value))
    return value if callable(value) else copy.deepcopy(value)
