"""The base of the optimizers: torch's contract here, and a step with its theorem in each subclass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import outside_compiler, outside_inference_mode, plainly, warn_caller
from torchsdn._origin import Subclassable
from torchsdn._torch_private import is_transformed
from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Fields, Program
from torchsdn.lagrangian import Lagrangian, owners, visits
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.optim import clients, in_place
from torchsdn.optim.symmetry import asymmetries
from torchsdn.optim.theorem import Setting, Theorem, no_theorem
from torchsdn.optim.torch_view import Call, TorchView, is_ordinary
from torchsdn.optim.view import Group, Member, Move, View

# Options of torch's own optimizers, which a group would accept without any effect, and what to do in their place.
_FOREIGN = {
    "maximize": "negate the loss, or use SaddleFlow, whose groups can ascend",
    "weight_decay": "add the penalty to the loss",
    "momentum": "write a Rule that keeps a velocity",
    "differentiable": "use rollout for gradients through the steps",
}


class Method(Subclassable, torch.optim.Optimizer):
    uses_curvature: ClassVar[bool] = False
    moves_dual: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = True
    #: Whether only some agents or pairs have a turn in a step.
    by_turns: ClassVar[bool] = False
    #: Whether a method that draws at random gives every run of an ensemble the draws of run 0. The search sets it.
    common_draws = False
    _reports: list[Move] | None = None
    _replicas: clients.Replicas | None = None

    def __init__(self, params: Any, **defaults: Any) -> None:
        # Holding the models lets a copy of the optimizer bring them along.
        self._models: list[owners.Owner] = []
        super().__init__(_parameters(params), self._checked(defaults))

    def advance(self, view: View) -> Move:
        """The step from ``view``. It writes nothing."""
        raise NotImplementedError

    def is_arithmetic(self, group: Group) -> bool:
        """Whether ``advance`` is the same formula for each agent at every step, so that it can be traced once."""
        return False

    def plan(self, program: Program, problem: Problem, group: Group, buffers: Fields) -> bool:
        """Or else, whether it has added its step as a call of a kernel of its own.

        That goes from ``y`` to ``out`` for the ``movers``, fills ``promised``, and
        finds ``state["step"]`` in ``step``.
        """
        return False

    def is_weighted_mean(self, group: Group) -> bool:
        """Whether on ``Distance`` each agent goes a share lr/m of the way to a mean with the group's self-weights."""
        return False

    def is_plain_mean(self, group: Group) -> bool:
        """Whether on ``Distance`` the step is −lr·F/(1 + degree), which exact arithmetic can repeat."""
        return False

    def is_smooth(self, group: Group) -> bool:
        """Whether the step is known to be a smooth function of the sums, with no memory."""
        return False

    def check_view(self, view: View) -> None:
        """Refuse a state that the method cannot step from. Kept apart, since ``advance`` reads no values."""

    @property
    def uses_degree(self) -> bool:
        return False

    def gradient_obstacle(self, group: Group) -> str | None:
        """Why ``advance`` is not a differentiable function of the view, or None if it is."""
        if not self.needs_gradient:
            return f"{type(self).__name__}'s is not; use BCD, or another method with a fixed step"
        user = self._closure_user(group)
        return user and f"with {user} its length comes from the loss; leave that option out"

    def theorem(self, setting: Setting) -> Theorem:
        """What is promised for each step in this setting."""
        model = setting.model
        if obstacle := model.measurement.theorem_obstacle or model.dual.theorem_obstacle or self._obstacle(setting):
            return no_theorem(setting, obstacle)
        obstacles = asymmetries(setting.model)
        return Theorem(obstacles) if all(obstacles) else self._theorem(setting, obstacles)

    def _obstacle(self, setting: Setting) -> str | None:
        """Why the method's theorem does not apply, even to a symmetric model."""
        return f"{type(self).__name__} makes no promise"

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        raise NotImplementedError

    def memoryless(self, group: Group) -> bool:
        """Whether the next step depends on the state alone, so that a repeated state repeats for ever."""
        return len(self.members()) == 1 and not any(self.state.values())

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> Tensor | bool:
        """Whether it rests only where the force vanishes; or where it does so, as a mask against the state."""
        return False

    def step_by_force(self, view: View) -> Tensor | None:
        """The step that the force alone would cause, if asking changes nothing. NaN where more decides it."""
        return None

    def hindrance(self, group: Group, model: Evaluator, point: Point, run: int, agent: int) -> str | None:
        """Why this agent does not follow its force, if the method has a reason of its own."""
        return None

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

    def _checked(self, group: Group) -> dict[str, Any]:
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
            self._checked(group)
            self.check_groups()
            for evaluator in [model.evaluator() for model in models]:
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
        loss, user = None, next(filter(None, map(self._closure_user, self.param_groups)), None)
        if closure is None and user is not None:
            raise ValueError(
                f"{user} needs a closure: call optimizer.step(closure), where closure() clears the gradients, "
                "computes the loss, calls backward() and returns the loss"
            )
        members = self.members()
        parameters = [parameter for parameter, _ in members]
        if closure is not None:
            with torch.enable_grad():
                loss = closure() if user is None else clients.call_on_clear_gradients(closure, parameters, user)
        if self._replicas is None:
            self._replicas = clients.Replicas()
        replicas = partial(self._replicas.group, parameters)
        with torch.no_grad():
            members = [member for member in members if self._takes_part(member[0])]
            self._move(Call(members, closure, self.uses_curvature, replicas), loss)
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


def _parameters(params: Any) -> Any:
    if not isinstance(model := clients.unwrapped(params), Lagrangian):
        return params
    state = model.evaluator().state
    # Under torch.func the state is no leaf. Only a rollout can step there, and it needs just the group.
    return [state.detach() if is_transformed(state) and not state.is_leaf else state]
