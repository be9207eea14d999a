"""Calling the user's callback, and noticing whether it changed anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsdn.lagrangian import Lagrangian


class Answer(NamedTuple):
    stop: bool
    #: Whether it assigned a graph or changed the step size. Other changes show in the state or the Lyapunov value.
    changed_rules: bool


def call_back(
    callback: Callable[[int, Lagrangian], Any], step: int, model: Lagrangian, group: dict[str, Any]
) -> Answer:
    before = model._graphs_assigned, float(group["lr"])
    try:
        with torch.enable_grad():
            returned = callback(step, model)
    except KeyboardInterrupt:
        returned = True
    model._seen = None
    # A callback such as `lambda step, model: log.write(...)` returns something, but not a truth value.
    is_truth = isinstance(returned, bool | np.bool_) or getattr(returned, "dtype", None) == torch.bool
    return Answer(is_truth and bool(returned), before != (model._graphs_assigned, float(group["lr"])))
