"""Calling the user's callback, and noticing whether it changed anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsdn.lagrangian import Lagrangian


class Answer(NamedTuple):
    stop: bool
    #: Whether it assigned a graph, or changed a part's or the optimizer's settings.
    changed_rules: bool


def call_back(
    callback: Callable[[int, Lagrangian], Any], step: int, model: Lagrangian, group: dict[str, Any]
) -> Answer:
    shape, before, settings = model.x.shape, _rules(model, group), [held.clone() for held in _settings(model)]
    try:
        with torch.enable_grad():
            returned = callback(step, model)
    except KeyboardInterrupt:
        returned = True
    model._seen = None
    # A callback such as `lambda step, model: log.write(...)` returns something, but not a truth value.
    is_truth = isinstance(returned, bool | np.bool_) or getattr(returned, "dtype", None) == torch.bool
    if model.x.shape != shape:
        changed, model.x.data = model.x.shape, model.x.new_empty(shape)
        raise ValueError(f"the callback gave the state shape {tuple(changed)}, but it must stay {tuple(shape)}")
    same = before == _rules(model, group) and all(map(torch.equal, settings, _settings(model)))
    return Answer(is_truth and bool(returned), not same)


def _rules(model: Lagrangian, group: dict[str, Any]) -> list[Any]:
    options = [option for option in group.values() if isinstance(option, int | float | str | None)]
    return [model._graphs_assigned, model.measurement, model.potential, model.dual, float(group["lr"]), *options]


def _settings(model: Lagrangian) -> list[torch.Tensor]:
    """Without the state and a stored dual, whose changes show in the run's fingerprint."""
    return [held for name, held in (*model.named_parameters(), *model.named_buffers()) if name not in ("x", "dual.mu")]
