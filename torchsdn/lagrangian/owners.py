"""Which Lagrangian a parameter belongs to.

An attribute on the parameter would be lost by ``deepcopy`` and would drag the model into every saved tensor.
"""

import weakref
from collections.abc import Iterator
from typing import Protocol

from torch import Tensor

from torchsdn.lagrangian.evaluator import Evaluator


class Owner(Protocol):
    @property
    def x(self) -> Tensor: ...
    def parameters(self) -> Iterator[Tensor]: ...
    def evaluator(self) -> Evaluator: ...
    def expect_curvature(self, wanted: bool) -> None: ...


_by_state: "weakref.WeakValueDictionary[int, Owner]" = weakref.WeakValueDictionary()
_models: "weakref.WeakValueDictionary[int, Owner]" = weakref.WeakValueDictionary()


def register(model: Owner) -> None:
    _models[id(model)] = model
    if model.x is not None and owner(model.x) is None:
        _by_state[id(model.x)] = model


def owner(parameter: Tensor) -> Owner | None:
    """The Lagrangian whose state this is, or None."""
    model = _by_state.get(id(parameter))
    return model if model is not None and model.x is parameter else None


def part_parameters() -> set[int]:
    """The ids of the parameters that belong to some Lagrangian's measurement, potential or dual."""
    # A copy, since another thread may be adding a model.
    models = [model for reference in _models.valuerefs() if (model := reference()) is not None]
    return {id(held) for model in models for held in model.parameters() if held is not model.x}
