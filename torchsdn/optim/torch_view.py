"""The view of a ``step(closure)``: forces come from ``.grad``, and looking elsewhere calls the closure there."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsdn.engines.problem import Sums, as_runs, pick
from torchsdn.lagrangian import owners, visits
from torchsdn.lagrangian.focus import focus_on
from torchsdn.lagrangian.point import ROUNDING_ULPS, Pairs
from torchsdn.optim import clients, curvature
from torchsdn.optim.in_place import Bundle
from torchsdn.optim.view import Group, Member, Slot, View


class Call(NamedTuple):
    """What stays the same for all the views of one step."""

    members: list[Member]
    closure: Callable[[], Any] | None
    curvature: bool
    #: The process group of the parameters' replicas, or None.
    replicas: Callable[[], "torch.distributed.ProcessGroup | None"]
    #: Whether the step rests on a Lagrangian's sums, and not on its gradient alone.
    reads_sums: bool
    #: The ordinary parameters that step in place, and so have no slot.
    bundles: Sequence[Bundle] = ()

    def value(self, loss: Any, like: Tensor) -> Tensor:
        """The same on every replica."""
        if loss is None:
            raise ValueError("the closure must return the loss, but it returned None")
        value = torch.as_tensor(loss, dtype=torch.float64, device=like.device).detach()
        if value.numel() != 1:
            raise ValueError(f"the closure must return the loss as one number, but returned shape {tuple(value.shape)}")
        return clients.mean_over(self.replicas(), value.reshape(1))

    def shared(self, sums: Sums) -> Sums:
        """The mean over the replicas, as the gradient is. Each may have edges of its own."""
        if not self.reads_sums or (group := self.replicas()) is None:
            return sums
        bend = sums.curvature if self.curvature else None
        bend = None if bend is None else clients.mean_over(group, bend.expand_as(sums.force).contiguous())
        return Sums(clients.mean_over(group, sums.degree), sums.force, bend, clients.mean_over(group, sums.totals))


class TorchView(View):
    """``noted`` holds, for each member, the Lagrangians behind its gradient, if those have been looked up."""

    def __init__(
        self, call: Call, loss: Any, by_run: bool | None = None, noted: list[list[visits.Visit]] | None = None
    ) -> None:
        self._call, self._loss, self._by_run = call, loss, by_run
        self._pairs: dict[int, Pairs] = {}
        noted = [visits.behind_gradient(parameter) for parameter, _ in call.members] if noted is None else noted
        self.slots = [self._slot(member, found) for member, found in zip(call.members, noted, strict=True)]

    def _slot(self, member: Member, noted: list[visits.Visit]) -> Slot:
        parameter, group = member
        curved = self._call.curvature
        grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.detach().to_dense()
        if is_ordinary(parameter, noted):
            return _ordinary_slot(parameter, group, grad)
        model, pairs = visits.at_parameter(parameter, noted[0] if noted else None, curved)
        pairs = self._pairs[id(parameter)] = pairs._replace(sums=self._call.shared(pairs.sums))
        # The force is in .grad already, so the potential is looked at again only for its curvature.
        point = model.whole(pairs, curved, rounding=False, potential=curved)
        force = _own_copy(pick(as_runs(grad.reshape(model.state.shape)), pairs.problem.runs))
        if pairs.problem.masses is not None:
            force /= pairs.problem.masses.unsqueeze(2)
        if model.change is not None:
            force /= model.change.slope(pairs.x)
        return Slot(parameter, group, pairs.x, point.y, force, model, point, focus_on(parameter).movers)

    def curvature(self, slot: Slot, state: dict[Tensor, Any]) -> Tensor:
        grad = slot.parameter.grad
        if slot.point is not None and (grad is None or not grad.requires_grad):
            return super().curvature(slot, state)
        if self._call.replicas() is not None:
            raise ValueError(
                "DistributedDataParallel does not average second derivatives, so with create_graph=True the replicas "
                "would drift apart; use a method that needs no curvature, such as MirrorDescent with line search"
            )
        return curvature.of_the_loss(slot, state[slot.parameter])

    def squared_force(self) -> Tensor:
        squared = super().squared_force()
        for bundle in self._call.bundles:
            squared = squared.sum(0, keepdim=True) + bundle.norm().to(squared.device).square()
        return squared

    def value(self) -> tuple[Tensor, Tensor]:
        like = self.slots[0].x
        loss = self._call.value(self._loss, like)
        last_place = ROUNDING_ULPS * torch.finfo(like.dtype).eps
        points = [slot.model.whole(self._pairs[id(slot.parameter)]) for slot in self.slots if slot.model is not None]
        rounding = last_place * loss.abs() + sum(point.rounding().sum().to(loss) for point in points)
        if len(self.slots) > 1 or self._call.bundles or not points:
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
        assert self._call.closure is not None
        self.write(states, duals)
        for slot in self.slots:
            slot.parameter.grad = None
        try:
            with torch.enable_grad():
                loss = self._call.closure()
        except BaseException:
            self.write([slot.x for slot in self.slots], [getattr(slot.point, "mu", None) for slot in self.slots])
            raise
        return TorchView(self._call, loss, self._by_run)

    def write(self, states: Sequence[Tensor], duals: Sequence[Tensor | None] | None) -> None:
        for slot, x, mu in zip(self.slots, states, duals or [None] * len(states), strict=True):
            if slot.model is not None and slot.point is not None:
                slot.model.write(x, mu, slot.point.problem.runs)
            else:
                target = torch.view_as_real(slot.parameter) if slot.parameter.is_complex() else slot.parameter
                target.copy_(x.view(target.shape))


def _ordinary_slot(parameter: Tensor, group: Group, grad: Tensor) -> Slot:
    """One run of real numbers, with an agent for each row."""
    values = parameter
    if parameter.is_complex():
        values, grad = torch.view_as_real(parameter), torch.view_as_real(grad.resolve_conj())
    shape = (1, len(parameter) if parameter.ndim else 1, -1)
    x = _own_copy(values).view(shape)
    return Slot(parameter, group, x, x, _own_copy(grad).view(shape))


def is_ordinary(parameter: Tensor, noted: list[visits.Visit]) -> bool:
    """Whether it has no neighbours: it is no model's state, and its gradient did not come from just one Lagrangian."""
    return len(noted) != 1 and owners.owner(parameter) is None


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
