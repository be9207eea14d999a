"""The view of a ``step(closure)``: forces come from ``.grad``, and looking elsewhere calls the closure there."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsdn.engines.problem import as_runs, pick
from torchsdn.lagrangian import owners
from torchsdn.lagrangian.point import ROUNDING_ULPS, Pairs
from torchsdn.optim.view import Group, Slot, View

Member = tuple[Tensor, Group]


class TorchView(View):
    def __init__(
        self,
        members: list[Member],
        closure: Callable[[], Any] | None,
        loss: Any,
        curvature: bool,
        by_run: bool | None = None,
    ) -> None:
        self._members, self._closure, self._loss, self._curvature = members, closure, loss, curvature
        self._by_run = by_run
        self._pairs: dict[int, Pairs] = {}
        self.slots = [self._slot(*member) for member in members]

    def _slot(self, parameter: Tensor, group: Group) -> Slot:
        owner = owners.owner(parameter)
        grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.detach().to_dense()
        if owner is None:
            if parameter.is_complex():
                parameter_as_real, grad = torch.view_as_real(parameter), torch.view_as_real(grad.resolve_conj())
            else:
                parameter_as_real = parameter
            shape = (1, len(parameter) if parameter.ndim else 1, -1)
            x, force = (_own_copy(tensor).view(shape) for tensor in (parameter_as_real, grad))
            return Slot(parameter, group, x, x, force)
        model, pairs = owner.evaluator(), owner.pairs_behind_gradient(self._curvature)
        self._pairs[id(parameter)] = pairs
        # The force is in .grad already, so the potential is looked at again only for its curvature.
        point = model.whole(pairs, self._curvature, rounding=False, potential=self._curvature)
        force = _own_copy(pick(as_runs(grad), pairs.problem.runs))
        if pairs.problem.masses is not None:
            force /= pairs.problem.masses.unsqueeze(2)
        if model.change is not None:
            force /= model.change.slope(pairs.x)
        return Slot(parameter, group, pairs.x, point.y, force, model, point)

    def value(self) -> tuple[Tensor, Tensor]:
        if self._loss is None:
            raise ValueError("the closure must return the loss, but it returned None")
        like = self.slots[0].x
        loss = torch.as_tensor(self._loss, dtype=torch.float64, device=like.device).detach().reshape(1)
        last_place = ROUNDING_ULPS * torch.finfo(like.dtype).eps
        points = [slot.model.whole(self._pairs[id(slot.parameter)]) for slot in self.slots if slot.model is not None]
        rounding = last_place * loss.abs() + sum(point.rounding().sum().to(loss) for point in points)
        if len(self.slots) > 1 or not points:
            return loss, rounding
        # Where the loss is the Lagrangian alone, the model knows it for each run and in float64.
        energy = points[0].energy
        extra = loss - energy.sum()
        plain = bool(extra.abs() <= rounding)
        if self._by_run is None:
            self._by_run = plain
        if not self._by_run:
            return loss, rounding
        return energy if plain or not energy.isfinite().all() else energy + extra, points[0].rounding()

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
        return TorchView(self._members, self._closure, loss, self._curvature, self._by_run)

    def write(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None) -> None:
        for slot, x, mu in zip(self.slots, states, duals or [None] * len(states), strict=True):
            if slot.model is not None and slot.point is not None:
                slot.model.write(x, mu, slot.point.problem.runs)
            else:
                target = torch.view_as_real(slot.parameter) if slot.parameter.is_complex() else slot.parameter
                target.copy_(x.view(target.shape))


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
