"""Two ways to get a step out of an optimizer. They give the same states."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchsdn._torch_private import has_hooks, has_pre_hooks
from torchsdn.engines.problem import as_runs, pick
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.focus import Focus, focused
from torchsdn.lagrangian.point import Pairs, Point
from torchsdn.optim.method import Method
from torchsdn.optim.view import Group, Move, Slot, View
from torchsdn.run.arguments import replaced_call

# What drift and noise make of the state that the optimizer has reached.
Afterwards = Callable[[Tensor], Tensor] | None


class PointView(View):
    def __init__(self, model: Evaluator, group: Group, point: Point, movers: Tensor | None) -> None:
        self._model, self._group, self.point, self._movers = model, group, point, movers
        force = point.force if movers is None else point.force * movers
        self.slots = [Slot(model.state, group, point.x, point.y, force, model, point, movers)]

    def value(self) -> tuple[Tensor, Tensor]:
        return self.point.energy, self.point.rounding()

    def moved(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None = None) -> "PointView":
        mu = self.point.mu if duals is None else duals[0]
        point = self._model.at(self.point.problem, states[0], mu, self.point.curvature is not None)
        return PointView(self._model, self._group, point, self._movers)


class Direct:
    """Hands one of our methods the sums, without autograd and without writing to the model."""

    def __init__(self, optimizer: Method, group: Group) -> None:
        self._optimizer, self._group = optimizer, group

    def step(self, model: Evaluator, point: Point, movers: Tensor | None, afterwards: Afterwards) -> tuple[Move, Point]:
        view = PointView(model, self._group, point, movers)
        self._optimizer.check_view(view)
        move = self._optimizer.advance(view)
        if afterwards is not None:
            return move, view.moved([afterwards(move.states[0])], move.duals).point
        reached = move.reached if isinstance(move.reached, PointView) else view.moved(move.states, move.duals)
        return move, reached.point


class ThroughTorch:
    """Calls ``optimizer.step(closure)``, as a training loop would."""

    def __init__(self, module: Lagrangian, optimizer: torch.optim.Optimizer, closure: Callable[[], Any] | None) -> None:
        self._module, self._optimizer, self._closure = module, optimizer, closure
        self._last: tuple[Point, Pairs] | None = None

    def step(self, model: Evaluator, point: Point, movers: Tensor | None, afterwards: Afterwards) -> tuple[Move, Point]:
        optimizer, state, runs = self._optimizer, model.state, point.problem.runs
        before = None if runs is None and movers is None else as_runs(state.detach()).clone()
        moving = None if before is None else _moving(before, runs, movers)

        def closure() -> Any:
            if self._closure is not None:
                loss = self._closure()
                if state.grad is None:
                    raise ValueError("the closure left model.x without a gradient; it must call backward() on its loss")
            else:
                optimizer.zero_grad()
                loss = self._module()
                loss.backward()
            if moving is not None and state.grad is not None:
                as_runs(state.grad).mul_(moving)
            return loss

        # The user's code could change the model before it is called.
        untouched = self._closure is None and not has_pre_hooks(optimizer)
        known = self._last[1] if untouched and self._last and self._last[0] is point else None
        reporting: AbstractContextManager[list[Move]]
        reporting = optimizer.reporting() if isinstance(optimizer, Method) else nullcontext([])
        with focused(Focus(state, runs, known, movers)), reporting as moves, torch.enable_grad():
            optimizer.step(closure)
        if before is not None and moving is not None:
            # Momentum would carry on with agents and runs that must stay.
            model.write(torch.where(moving, as_runs(state), before))
        if model.space.confines and not isinstance(optimizer, Method):
            model.write(model.space.project(pick(as_runs(state.detach()), runs), point.x), None, runs)
        if afterwards is not None:
            model.write(afterwards(pick(as_runs(state.detach()), runs)), None, runs)
        model, curvature = self._module.evaluator(), point.curvature is not None
        pairs = model.pairs(model.problem(runs), curvature)
        self._last = model.whole(pairs, curvature), pairs
        return moves[-1] if moves else Move([]), self._last[0]


def _moving(state: Tensor, runs: Tensor | None, movers: Tensor | None) -> Tensor:
    moving = torch.zeros_like(state[:, :, :1], dtype=torch.bool)
    moving[slice(None) if runs is None else runs] = True if movers is None else movers
    return moving


def stepper(
    model: Lagrangian, optimizer: torch.optim.Optimizer, group: Group, closure: Callable[[], Any] | None
) -> Direct | ThroughTorch:
    """``Direct``, unless something could tell that ``model()`` and ``optimizer.step()`` were not called."""
    watched = (
        closure is not None
        or replaced_call(model, optimizer)
        or "step" in vars(optimizer)
        or has_hooks(model, model.x, optimizer)
    )
    if not watched and isinstance(optimizer, Method) and len(optimizer.members()) == 1:
        return Direct(optimizer, group)
    return ThroughTorch(model, optimizer, closure)
