"""The base of the five optimizers: torch's contract here, and one formula in each subclass."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsdn import _checks, _owners
from torchsdn._modes import outside_inference_mode
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim._torch_view import TorchView
from torchsdn.optim._view import Move, View


class Method(torch.optim.Optimizer):
    _uses_curvature: ClassVar[bool] = False

    def __init__(self, params: Any, **defaults: Any) -> None:
        # Holding the models lets a copy of the optimizer bring them along.
        self._models: list[Lagrangian] = []
        self._last_move: Move | None = None
        self._keeps_move = False
        super().__init__([params.x] if isinstance(params, Lagrangian) else params, self._checked(defaults))

    def _check_options(self, group: dict[str, Any]) -> None:
        """Refuse bad options, and make the rest plain enough for ``weights_only=True``."""

    def _check_model(self, group: dict[str, Any], model: Lagrangian) -> None:
        """Refuse a Lagrangian that the group's options do not fit."""

    def _closure_user(self, group: dict[str, Any]) -> str | None:
        """What in this group needs the closure, if anything does."""
        return None

    def _advance(self, view: View) -> Move:
        raise NotImplementedError

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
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
        models = [model for parameter in group["params"] if (model := _owners.owner(parameter)) is not None]
        try:
            self._checked(group)
            for model in models:
                self._check_model(group, model)
        except ValueError:
            self.param_groups.pop()
            raise
        for model in models:
            model._needs_curvature |= self._uses_curvature
        self._models += models

    def _members(self) -> list[tuple[Tensor, dict[str, Any]]]:
        """The parameters that this optimizer may move: all but those of a Lagrangian's parts."""
        members = [(parameter, group) for group in self.param_groups for parameter in group["params"]]
        if all(_owners.owner(parameter) is not None for parameter, _ in members):
            return members
        parts = _owners.part_parameters()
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
            members = [member for member in self._members() if member[0].grad is not None]
            if members:
                view = TorchView(members, closure, loss, self._uses_curvature)
                move = self._advance(view)
                view.write(move.states, move.duals)
                if self._keeps_move:
                    self._last_move = move
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_models": self._models, "_last_move": None, "_keeps_move": False}
