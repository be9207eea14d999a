"""Calling the user's callback, and noticing whether it changed anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.point import Point
from torchsdn.lagrangian.validation import same_edges
from torchsdn.optim.view import Group
from torchsdn.parts.graph import Graph
from torchsdn.run.readings import Reading, all_equal, equal, read, watch_for_change
from torchsdn.run.variation import Variants


class Answer(NamedTuple):
    stop: bool
    #: Whether the graph, a part or the optimizer's settings differ from before.
    changed_rules: bool
    #: Whether a part is another object than before, equal or not.
    replaced: bool
    #: Whether the model is sure to have the sums that it had before.
    untouched: bool


class Callback:
    def __init__(self, function: Callable[[int, Lagrangian], Any], variants: Variants) -> None:
        self._function = function
        self._drifts = [variant for variant in variants.each if variant.drifts and variants.traces_drift]
        self._last_switch, self._longest_hold = 0, 0
        #: Whether the last call assigned a graph that equals the one before.
        self.repeated_graph = False

    def __call__(self, step: int, model: Lagrangian, group: Group, point: Point, *, decisive: bool) -> Answer:
        """``point`` is that of the live runs. ``decisive`` says that one of them will end unless something changes."""
        # A run that has ended would not have seen the callback on its own.
        runs = point.problem.runs
        before = model.x.detach().clone()
        shape, graph, assigned, parts = model.x.shape, model.graph, model.graphs_assigned, _parts(model)
        rules, settings = _rules(model, group), [held.clone() for held in _settings(model, group)]
        has_changed = watch_for_change(lambda: self._reading(model, point)) if decisive else None
        try:
            with torch.enable_grad():
                returned = self._function(step, model)
        except KeyboardInterrupt:
            returned = True
        # A callback such as `lambda step, model: log.write(...)` returns something, but not a truth value.
        is_truth = isinstance(returned, bool | np.bool_) or getattr(returned, "dtype", None) == torch.bool
        if model.x.shape != shape:
            changed, model.x.data = model.x.shape, model.x.new_empty(shape)
            raise ValueError(f"the callback gave the state shape {tuple(changed)}, but it must stay {tuple(shape)}")
        if runs is not None:
            model.x.copy_(before.index_copy(0, runs, model.x.detach()[runs]))

        self.repeated_graph = False
        same = (
            not (assigned != model.graphs_assigned and self._switches(step, graph, model.graph))
            and rules == _rules(model, group)
            and all_equal(settings, _settings(model, group))
            and not (has_changed is not None and has_changed())
        )
        replaced = parts != _parts(model)
        untouched = same and not replaced and _all_in_view(model, point) and _identical(model.x, before)
        return Answer(is_truth and bool(returned), not same, replaced, untouched)

    def _reading(self, model: Lagrangian, point: Point) -> Reading:
        evaluator = model.evaluator()
        return read(evaluator, evaluator.problem(point.problem.runs), point.y, self._drifts)

    def _switches(self, step: int, before: Graph | None, after: Graph | None) -> bool:
        """A callback that has switched graphs may do so again, for as long as it has ever held one."""
        held = step - self._last_switch
        if not _same_graph(before, after):
            self._last_switch, self._longest_hold = step, max(self._longest_hold, held)
            return True
        self.repeated_graph = True
        return held < self._longest_hold


def _all_in_view(model: Lagrangian, point: Point) -> bool:
    """Whether the state, the rules and the settings are all that decides the sums."""
    problem, potential = point.problem, model.potential
    plain = problem.links is model.graph is point.mu is None and point.y is point.x and not problem.space.wraps
    return plain and problem.built_in and (potential is None or potential.built_in)


def _identical(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.device == second.device and first.equal(second)


def _parts(model: Lagrangian) -> list[Any]:
    return [model.measurement, model.potential, model.dual]


def _rules(model: Lagrangian, group: Group) -> list[Any]:
    plain = int | float | str | None
    attributes = [
        (type(part), {name: value for name, value in vars(part).items() if isinstance(value, plain)})
        for part in _parts(model)
        # The user's own part may count its calls in an attribute, so it is judged by its values.
        if part is not None and part.built_in
    ]
    options = [option for option in group.values() if isinstance(option, plain)]
    return [*map(type, _parts(model)), *attributes, getattr(model.space, "period", None), float(group["lr"]), *options]


def _settings(model: Lagrangian, group: Group) -> list[Tensor]:
    """Without the state and a stored dual, whose changes show in the run's fingerprint."""
    own = [held for name, held in (*model.named_parameters(), *model.named_buffers()) if name not in ("x", "dual.mu")]
    return [*own, *(option for option in group.values() if isinstance(option, Tensor))]


def _same_graph(first: Graph | None, second: Graph | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    weights = ((first.weight, second.weight), (first.self_weight, second.self_weight))
    return same_edges(first, second) and all(equal(*pair) for pair in weights)
