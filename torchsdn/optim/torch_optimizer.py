"""torch's contract for an optimizer: parameter groups, and a ``step`` that writes what ``advance`` returns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import outside_compiler, outside_inference_mode, plainly, warn_caller
from torchsdn._origin import Subclassable
from torchsdn._torch_private import is_transformed
from torchsdn.lagrangian import Lagrangian, owners, visits
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.optim import clients, in_place
from torchsdn.optim.torch_view import Call, TorchView, is_ordinary
from torchsdn.optim.view import Group, Member, Move, View
from torchsdn.readers.labels import row_labels

# Options of torch's own optimizers, which a group would accept without any effect, and what to do in their place.
_FOREIGN = {
    "maximize": "negate the loss, or use SaddleFlow, whose groups can ascend",
    "weight_decay": "add the penalty to the loss",
    "momentum": "write a Rule that keeps a velocity",
    "differentiable": "use rollout for gradients through the steps",
}


class TorchOptimizer(Subclassable, torch.optim.Optimizer):
    uses_curvature: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = True
    _reports: list[Move] | None = None
    _replicas: clients.Replicas | None = None

    def __init__(self, params: Any, **defaults: Any) -> None:
        # Holding the models lets a copy of the optimizer bring them along.
        self._models: list[owners.Owner] = []
        labels = _labels(defaults)
        super().__init__(_parameters(params), self._checked(defaults))
        _check_order(self._models, labels)

    def advance(self, view: View) -> Move:
        """The step from ``view``. It writes nothing."""
        raise NotImplementedError

    def check_view(self, view: View) -> None:
        """Refuse a state that the method cannot step from. Kept apart, since ``advance`` reads no values."""

    @property
    def uses_degree(self) -> bool:
        return False

    def _check_options(self, group: Group) -> None:
        """Refuse bad options, and make the rest plain enough for ``weights_only=True``."""

    def check_model(self, group: Group, model: Evaluator) -> None:
        """Refuse a Lagrangian that the group's options do not fit."""

    def _closure_user(self, group: Group) -> str | None:
        """What in this group needs the closure, if anything does."""
        return None

    def _steps_in_place(self, groups: list[Group]) -> bool:
        """Whether ``_step_in_place`` can move these groups' ordinary parameters."""
        return False

    def _step_in_place(self, bundles: list[in_place.Bundle], loss: Callable[[], Tensor], view: View | None) -> None:
        """``advance`` and its writing in one, with at most one wait for the host. ``view`` has any other parameters."""
        raise NotImplementedError

    def _checked(self, group: Group) -> Group:
        _checks.scalar("lr", group["lr"], least=0)
        if not isinstance(group["lr"], Tensor):
            group["lr"] = _checks.number("lr", group["lr"])
        given = dict(group)
        # A checkpoint with a NumPy number does not load with weights_only=True.
        group.update({name: value.item() for name, value in given.items() if isinstance(value, np.generic)})
        with plainly():
            self._check_options(group)
        for name, value in given.items():
            if group[name] is not value:
                _checks.constant(name, value)
        return group

    def check_groups(self) -> None:
        """A group can also be changed in place, or loaded."""
        for group in self.param_groups:
            if self._ours and (lost := self.defaults.keys() - {*group, *_FOREIGN}):
                raise ValueError(
                    f"a group has no {min(lost)}, which {type(self).__name__} needs; load a state that was saved by "
                    f"{type(self).__name__}, and not by another optimizer"
                )
            for option, remedy in _FOREIGN.items():
                # torch adds "differentiable" to the defaults of a copy.
                if (option == "differentiable" or option not in self.defaults) and group.get(option):
                    raise ValueError(
                        f"a group has {option}={group[option]}, but {type(self).__name__} has no such option; {remedy}"
                    )

    def was_built_on(self, model: Lagrangian) -> bool:
        return any(model is own for own in self._models)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict) and isinstance(param_group.get("params"), torch.nn.Module):
            param_group = {**param_group, "params": _parameters(param_group["params"])}
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        models = [model for parameter in group["params"] if (model := owners.owner(parameter)) is not None]
        try:
            _check_order(models, _labels(group))
            self._checked(group)
            self.check_groups()
            for model in models:
                evaluator = model.evaluator()
                with plainly():
                    self.check_model(group, evaluator)
        except ValueError:
            self.param_groups.pop()
            raise
        self._models += models

    def members(self) -> list[Member]:
        """The parameters that this optimizer may move: all but those of a Lagrangian's parts."""
        members = [(parameter, group) for group in self.param_groups for parameter in group["params"]]
        if all(owners.owner(parameter) is not None for parameter, _ in members):
            return members
        parts = owners.part_parameters()
        return [member for member in members if id(member[0]) not in parts and member[0].numel()]

    @outside_compiler
    @outside_inference_mode
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in ``.grad``, after calling ``closure`` if there is one."""
        self.check_groups()
        user = next(filter(None, map(self._closure_user, self.param_groups)), None)
        if closure is None and user is not None:
            raise ValueError(
                f"{user} needs a closure: call optimizer.step(closure), where closure() clears the gradients, "
                "computes the loss, calls backward() and returns the loss"
            )
        members = self.members()
        parameters = [parameter for parameter, _ in members]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure() if user is None else clients.call_on_clear_gradients(closure, parameters, user)
        if self._replicas is None:
            self._replicas = clients.Replicas()
        replicas = partial(self._replicas.group, parameters)
        with torch.no_grad():
            members = [member for member in members if self._takes_part(member[0])]
            reads_sums = self.uses_degree or self.uses_curvature or user is not None
            self._move(Call(members, closure, self.uses_curvature, replicas, reads_sums), loss)
        return loss

    def _takes_part(self, parameter: Tensor) -> bool:
        return parameter.grad is not None if self.needs_gradient else parameter.requires_grad

    def _move(self, call: Call, loss: Any) -> None:
        noted = {id(parameter): self._models_behind(parameter) for parameter, _ in call.members}
        ordinary = [(p, group) for p, group in call.members if is_ordinary(p, noted[id(p)]) and in_place.fits(p)]
        bundles = in_place.bundles(ordinary)
        if bundles and self._steps_in_place([bundle.group for bundle in bundles]):
            taken = {id(parameter) for parameter, _ in ordinary}
            call = call._replace(members=[own for own in call.members if id(own[0]) not in taken], bundles=bundles)
        move = view = None
        if call.members:
            view = TorchView(call, loss, None, [noted[id(parameter)] for parameter, _ in call.members])
            self.check_view(view)
            move = self.advance(view)
        # The view writes last, since this may still refuse the step.
        if call.bundles:
            self._step_in_place(bundles, lambda: call.value(loss, ordinary[0][0]), view)
        if view is not None and move is not None:
            view.write(move.states, move.duals)
            if self._reports is not None:
                self._reports.append(move)

    def _models_behind(self, parameter: Tensor) -> list[visits.Visit]:
        found, name = visits.behind_gradient(parameter), type(self).__name__
        if not self.needs_gradient:
            return [visit for visit in found if visit.own]
        if len(found) > 1 and self.uses_degree:
            raise ValueError(
                f"{name} steps by an agent's degree, but the gradient of a parameter of shape {tuple(parameter.shape)} "
                f"comes from {len(found)} Lagrangians; make it the state of one of them, or use MirrorDescent or a "
                "stock optimizer"
            )
        if visits.seen_in_part(parameter) and self.uses_degree and is_ordinary(parameter, found):
            warn_caller(
                f"a Lagrangian was called on a part or a copy of a parameter of shape {tuple(parameter.shape)}, so "
                f"{name} knows no degrees and takes a plain gradient step, which can overshoot; call it on the "
                "parameter itself"
            )
        return found

    @contextmanager
    def reporting(self) -> Iterator[list[Move]]:
        """Collect the steps that are taken within the block."""
        self._reports = []
        try:
            yield self._reports
        finally:
            del self._reports

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_models": self._models}


def _labels(options: Group) -> dict[str, list[object]]:
    return {name: labels for name, value in options.items() if (labels := row_labels(value)) is not None}


def _check_order(models: list[owners.Owner], labels: dict[str, list[object]]) -> None:
    for model, name in product(models, labels):
        model.evaluator().check_order(name, labels[name])


def _parameters(params: Any) -> Any:
    if not isinstance(model := clients.unwrapped(params), Lagrangian):
        return params
    state = model.evaluator().state
    # Under torch.func the state is no leaf. Only a rollout can step there, and it needs just the group.
    return [state.detach() if is_transformed(state) and not state.is_leaf else state]
