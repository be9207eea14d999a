"""Two ways to get a step out of an optimizer. They give the same states."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsdn import optim
from torchsdn._evaluator import as_runs, evaluate
from torchsdn._point import Point
from torchsdn.engines.problem import ENERGY
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim._method import Method
from torchsdn.optim._view import Move, Slot, View


class _PointView(View):
    def __init__(self, stepper: "Direct", point: Point, movers: Tensor | None) -> None:
        self._stepper, self.point, self._movers = stepper, point, movers
        force = point.force if movers is None else point.force * movers
        self.slots = [Slot(stepper.state, stepper.group, point.x, point.y, force, stepper.model, point)]

    def value(self) -> tuple[Tensor, Tensor]:
        return self.point.totals[:, ENERGY], self.point.rounding()

    def moved(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None = None) -> "_PointView":
        stepper, mu = self._stepper, self.point.mu if duals is None else duals[0]
        point = evaluate(stepper.model, self.point.problem, states[0], mu, curvature=stepper.curvature)
        return _PointView(stepper, point, self._movers)


class Direct:
    """Hands one of our methods the sums, without autograd and without writing to the model."""

    def __init__(self, model: Lagrangian, optimizer: Method, group: dict[str, Any]) -> None:
        self.model, self.state, self.optimizer, self.group = model, model.x, optimizer, group
        self.curvature = optimizer._uses_curvature

    def step(self, point: Point, movers: Tensor | None) -> tuple[Move, Point]:
        view = _PointView(self, point, movers)
        move = self.optimizer._advance(view)
        reached = move.reached if isinstance(move.reached, _PointView) else view.moved(move.states, move.duals)
        return move, reached.point


class ThroughTorch:
    """Calls ``optimizer.step(closure)``, as a training loop would."""

    def __init__(self, model: Lagrangian, optimizer: torch.optim.Optimizer, closure: Callable[[], Any] | None) -> None:
        self.model, self.optimizer, self.closure = model, optimizer, closure
        self.curvature = model._needs_curvature

    def step(self, point: Point, movers: Tensor | None) -> tuple[Move, Point]:
        model, optimizer, runs = self.model, self.optimizer, point.problem.runs
        before = None if runs is None and movers is None else as_runs(model.x.detach()).clone()
        moving = None if before is None else _moving(before, runs, movers)

        def closure() -> Any:
            if self.closure is not None:
                loss = self.closure()
                if model.x.grad is None:
                    raise ValueError("the closure left model.x without a gradient; it must call backward() on its loss")
            else:
                optimizer.zero_grad()
                loss = model()
                loss.backward()
            if moving is not None and model.x.grad is not None:
                as_runs(model.x.grad).mul_(moving)
            return loss

        ours = isinstance(optimizer, Method)
        model._live, model._primed = runs, self.closure is None and not _has_pre_hooks(optimizer)
        if ours:
            vars(optimizer).update(_keeps_move=True, _last_move=None)
        try:
            with torch.enable_grad():
                optimizer.step(closure)
            move = getattr(optimizer, "_last_move", None) or Move([])
        finally:
            model._live, model._primed = None, False
            if ours:
                vars(optimizer).update(_keeps_move=False, _last_move=None)
        if before is not None and moving is not None:
            # Momentum would carry on with agents and runs that must stay.
            model._write(torch.where(moving, as_runs(model.x), before), None, None)
        model._seen, model._live = None, runs
        try:
            problem, x, mu, sums = model._behind_gradient(self.curvature)
        finally:
            model._live = None
        return move, evaluate(model, problem, x, mu, curvature=self.curvature, known=sums)


def _moving(state: Tensor, runs: Tensor | None, movers: Tensor | None) -> Tensor:
    moving = torch.zeros_like(state[:, :, :1], dtype=torch.bool)
    moving[slice(None) if runs is None else runs] = True if movers is None else movers
    return moving


def _has_pre_hooks(optimizer: torch.optim.Optimizer) -> bool:
    return bool(optimizer._optimizer_step_pre_hooks)


def stepper(
    model: Lagrangian, optimizer: torch.optim.Optimizer, group: dict[str, Any], closure: Callable[[], Any] | None
) -> Direct | ThroughTorch:
    """``Direct``, unless something could tell that ``model()`` and ``optimizer.step()`` were not called."""
    from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

    watched = (
        closure is not None
        or type(model).forward is not Lagrangian.forward
        or "step" in vars(optimizer)
        or model._forward_hooks
        or model._forward_pre_hooks
        or model.x._backward_hooks
        or model.x._post_accumulate_grad_hooks
        or optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
    )
    is_ours = type(optimizer) in [getattr(optim, name) for name in optim.__all__]
    if not watched and is_ours and isinstance(optimizer, Method) and len(optimizer._members()) == 1:
        return Direct(model, optimizer, group)
    return ThroughTorch(model, optimizer, closure)
