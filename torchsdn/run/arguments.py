"""Checking that a model, an optimizer and the rest of a run's arguments fit together."""

import inspect
from typing import Any

import torch

from torchsdn import _checks
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.optim.clients import unwrapped
from torchsdn.optim.method import Method
from torchsdn.optim.view import Group


def unwrap(model: Any, optimizer: Any, scheduler: Any = None) -> tuple[Any, Any, Any]:
    """Without what ``torch.compile``, ``DistributedDataParallel``, accelerate and Lightning put round them."""
    return unwrapped(model), unwrapped(optimizer), unwrapped(scheduler)


def check_pair(model: Any, optimizer: Any) -> None:
    if not isinstance(model, Lagrangian):
        raise ValueError(f"model must be a Lagrangian, got {_checks.brief(model)}")
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise ValueError(
            f"optimizer must be a torch optimizer, such as optim.BCD(model), got {_checks.brief(optimizer)}"
        )
    name = type(optimizer).__name__
    if model.dual.stored is not None and not (isinstance(optimizer, Method) and optimizer.moves_dual):
        raise ValueError(f"{name} cannot move the stored dual of {type(model.dual).__name__}; use optim.SaddleFlow")
    if isinstance(optimizer, Method):
        optimizer.check_groups()


def state_group(model: Any, optimizer: Any, scheduler: Any = None, closure: Any = None, callback: Any = None) -> Group:
    """The optimizer's parameter group that holds the model's state."""
    check_pair(model, optimizer)
    for argument, function in (("closure", closure), ("callback", callback)):
        if function is not None and not callable(function):
            raise ValueError(f"{argument} must be a function or None, got {_checks.brief(function)}")
    if scheduler is not None and unwrapped(getattr(scheduler, "optimizer", None)) is not optimizer:
        raise ValueError(f"scheduler must be a torch scheduler of this optimizer, got {_checks.brief(scheduler)}")
    if not model.evaluator().state.requires_grad:
        raise ValueError("model.x has requires_grad=False, so nothing can move it; call model.x.requires_grad_()")
    for group in optimizer.param_groups:
        if any(parameter is model.x for parameter in group["params"]):
            return group
    name = type(optimizer).__name__
    raise ValueError(f"the optimizer does not hold this model's state; build it as {name}(model.parameters())")


def replaced_call(model: Lagrangian, optimizer: torch.optim.Optimizer) -> str | None:
    """Which of ``model()`` and ``optimizer.step()`` is not the library's own, and so must really be called."""
    if type(model).forward is not Lagrangian.forward:
        return f"{type(model).__name__}.forward"
    if inspect.unwrap(type(optimizer).step) is not inspect.unwrap(Method.step):
        return f"{type(optimizer).__name__}.step"
    return None


def may_change_model(scheduler: Any, model: Evaluator) -> bool:
    """Whether it runs code of the user's, or the model does, which could read the rate."""
    own = not type(scheduler).__module__.startswith("torch.") or hasattr(scheduler, "lr_lambdas")
    return own or not all(part is None or part.built_in for part in (model.measurement, model.potential, model.dual))


def memoryless(optimizer: torch.optim.Optimizer, group: Group) -> bool:
    """Whether the next step depends on the state alone, so that a repeated state repeats for ever."""
    if isinstance(optimizer, Method):
        return optimizer.memoryless(group)
    return len(optimizer.param_groups) == len(group["params"]) == 1 and not any(optimizer.state.values())
