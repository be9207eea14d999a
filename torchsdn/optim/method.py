"""The base of the optimizers: torch's contract here, and a step with its theorem in each subclass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import outside_inference_mode
from torchsdn.lagrangian import Lagrangian, owners
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.optim.symmetry import asymmetries
from torchsdn.optim.theorem import Setting, Theorem, no_theorem
from torchsdn.optim.torch_view import Member, TorchView
from torchsdn.optim.view import Group, Move, View


class Method(torch.optim.Optimizer):
    uses_curvature: ClassVar[bool] = False
    moves_dual: ClassVar[bool] = False
    _reports: list[Move] | None = None

    def __init__(self, params: Any, **defaults: Any) -> None:
        # Holding the models lets a copy of the optimizer bring them along.
        self._models: list[owners.Owner] = []
        super().__init__([params.x] if isinstance(params, Lagrangian) else params, self._checked(defaults))

    def advance(self, view: View) -> Move:
        """The step from ``view``. It writes nothing."""
        raise NotImplementedError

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

    def _check_options(self, group: Group) -> None:
        """Refuse bad options, and make the rest plain enough for ``weights_only=True``."""

    def _check_model(self, group: Group, model: Evaluator) -> None:
        """Refuse a Lagrangian that the group's options do not fit."""

    def _closure_user(self, group: Group) -> str | None:
        """What in this group needs the closure, if anything does."""
        return None

    def _checked(self, group: Group) -> dict[str, Any]:
        lr = _checks.number("lr", group["lr"], least=0)
        if not isinstance(group["lr"], Tensor):
            group["lr"] = lr
        self._check_options(group)
        return group

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict) and isinstance(param_group.get("params"), Lagrangian):
            param_group = {**param_group, "params": [param_group["params"].x]}
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        models = [model for parameter in group["params"] if (model := owners.owner(parameter)) is not None]
        try:
            self._checked(group)
            for model in models:
                self._check_model(group, model.evaluator())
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

    @outside_inference_mode
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in ``.grad``, after calling ``closure`` if there is one."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups if closure is None else ():
            if (user := self._closure_user(group)) is not None:
                raise ValueError(
                    f"{user} needs a closure: call optimizer.step(closure), where closure() clears the gradients, "
                    "computes the loss, calls backward() and returns the loss"
                )
        with torch.no_grad():
            members = [member for member in self.members() if member[0].grad is not None]
            if members:
                view = TorchView(members, closure, loss, self.uses_curvature)
                move = self.advance(view)
                view.write(move.states, move.duals)
                if self._reports is not None:
                    self._reports.append(move)
        return loss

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
