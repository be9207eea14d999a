"""Calling the user's callback, and noticing whether it changed anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsdn.lagrangian import Lagrangian
from torchsdn.optim.view import Group


class Answer(NamedTuple):
    stop: bool
    #: Whether it assigned a graph, or changed a part's or the optimizer's settings.
    changed_rules: bool


def call_back(
    callback: Callable[[int, Lagrangian], Any], step: int, model: Lagrangian, group: Group, runs: torch.Tensor | None
) -> Answer:
    """Only ``runs`` keep what it does to the state: one that has ended would not have seen the callback on its own."""
    ended = None if runs is None else model.x.detach().clone()
    shape, before, settings = model.x.shape, _rules(model, group), [held.clone() for held in _settings(model)]
    try:
        with torch.enable_grad():
            returned = callback(step, model)
    except KeyboardInterrupt:
        returned = True
    # A callback such as `lambda step, model: log.write(...)` returns something, but not a truth value.
    is_truth = isinstance(returned, bool | np.bool_) or getattr(returned, "dtype", None) == torch.bool
    if model.x.shape != shape:
        changed, model.x.data = model.x.shape, model.x.new_empty(shape)
        raise ValueError(f"the callback gave the state shape {tuple(changed)}, but it must stay {tuple(shape)}")
    if ended is not None and runs is not None:
        model.x.copy_(ended.index_copy_(0, runs, model.x.detach()[runs]))
    same = before == _rules(model, group) and all(map(torch.equal, settings, _settings(model)))
    return Answer(is_truth and bool(returned), not same)


def _rules(model: Lagrangian, group: Group) -> list[Any]:
    options = [option for option in group.values() if isinstance(option, int | float | str | None)]
    return [model.graphs_assigned, model.measurement, model.potential, model.dual, float(group["lr"]), *options]


def _settings(model: Lagrangian) -> list[torch.Tensor]:
    """Without the state and a stored dual, whose changes show in the run's fingerprint."""
    return [held for name, held in (*model.named_parameters(), *model.named_buffers()) if name not in ("x", "dual.mu")]
