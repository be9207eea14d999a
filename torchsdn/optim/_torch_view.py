"""The view of a ``step(closure)``: forces come from ``.grad``, and looking elsewhere calls the closure there."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsdn import _owners
from torchsdn._evaluator import as_runs, evaluate, pick
from torchsdn._point import ROUNDING_ULPS, Point
from torchsdn.engines.problem import ENERGY
from torchsdn.optim._view import Slot, View

Member = tuple[Tensor, dict[str, Any]]


class TorchView(View):
    def __init__(self, members: list[Member], closure: Callable[[], Any] | None, loss: Any, curvature: bool) -> None:
        self._members, self._closure, self._loss, self._curvature = members, closure, loss, curvature
        self._by_run: bool | None = None
        self.slots = [self._slot(*member) for member in members]

    def _slot(self, parameter: Tensor, group: dict[str, Any]) -> Slot:
        model = _owners.owner(parameter)
        grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.detach().to_dense()
        if model is None:
            if parameter.is_complex():
                parameter_as_real, grad = torch.view_as_real(parameter), torch.view_as_real(grad.resolve_conj())
            else:
                parameter_as_real = parameter
            shape = (1, len(parameter) if parameter.ndim else 1, -1)
            x, force = (_own_copy(tensor).view(shape) for tensor in (parameter_as_real, grad))
            return Slot(parameter, group, x, x, force)
        problem, x, mu, sums = model._behind_gradient(self._curvature)
        # The force is in .grad already, so the potential is looked at again only for its curvature.
        point = evaluate(
            model, problem, x, mu, curvature=self._curvature, rounding=False, known=sums, potential=self._curvature
        )
        force = _own_copy(pick(as_runs(grad), problem.runs))
        if model._change is not None:
            force /= model._change.slope(x)
        return Slot(parameter, group, x, point.y, force, model, point)

    def value(self) -> tuple[Tensor, Tensor]:
        if self._loss is None:
            raise ValueError("the closure must return the loss, but it returned None")
        like = self.slots[0].x
        loss = torch.as_tensor(self._loss, dtype=torch.float64, device=like.device).detach().reshape(1)
        last_place = ROUNDING_ULPS * torch.finfo(like.dtype).eps
        points = [self._whole_point(slot) for slot in self.slots if slot.model is not None]
        rounding = last_place * loss.abs() + sum(point.rounding().sum().to(loss) for point in points)
        if len(self.slots) > 1 or not points:
            return loss, rounding
        # Where the loss is the Lagrangian alone, the model knows it for each run and in float64.
        energy = points[0].totals[:, ENERGY]
        extra = loss - energy.sum()
        plain = bool(extra.abs() <= rounding)
        if self._by_run is None:
            self._by_run = plain
        if not self._by_run:
            return loss, rounding
        return energy if plain or not energy.isfinite().all() else energy + extra, points[0].rounding()

    def _whole_point(self, slot: Slot) -> Point:
        problem, x, mu, sums = slot.model._behind_gradient(False)
        return evaluate(slot.model, problem, x, mu, known=sums)

    def moved(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None = None) -> View:
        assert self._closure is not None
        self.write(states, duals)
        for slot in self.slots:
            slot.parameter.grad = None
        try:
            with torch.enable_grad():
                loss = self._closure()
        except BaseException:
            self.write([slot.x for slot in self.slots], [getattr(slot.point, "mu", None) for slot in self.slots])
            raise
        view = TorchView(self._members, self._closure, loss, self._curvature)
        view._by_run = self._by_run
        return view

    def write(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None) -> None:
        for slot, x, mu in zip(self.slots, states, duals or [None] * len(states), strict=True):
            if slot.point is not None:
                slot.model._write(x, mu, slot.point.problem.runs)
            else:
                target = torch.view_as_real(slot.parameter) if slot.parameter.is_complex() else slot.parameter
                target.copy_(x.view(target.shape))


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
