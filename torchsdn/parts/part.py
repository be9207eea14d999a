"""What measurements, potentials and duals share: numeric settings, and calls to the user's functions."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsdn import _checks
from torchsdn._origin import Subclassable
from torchsdn._torch_private import has_forward_hooks, is_plain
from torchsdn.readers.labels import row_labels

_PLAIN = int, float, str


class Part(Subclassable, nn.Module):
    """A module whose numeric settings may be numbers, arrays or parameters, and may be assigned later."""

    # For each setting, the least value that it may take.
    least_settings: ClassVar[dict[str, float | None]] = {}
    #: The settings that are in the units of the states.
    length_settings: ClassVar[tuple[str, ...]] = ()

    @property
    def built_in(self) -> bool:
        """Whether its formulas are all the library's own, so that what it declares needs no probing."""
        return self._ours and not self._holds_function()

    def signature(self) -> tuple[Hashable, ...] | None:
        """Equal for parts with the same formulas. None unless those are built in and each setting is one number."""
        if not self.built_in or self._modules or has_forward_hooks(self):
            return None
        settings = {**self._parameters, **self._buffers}
        if settings.keys() != self.least_settings.keys():
            return None
        found: list[Hashable] = [type(self)]
        found += [attribute for attribute in vars(self).items() if isinstance(attribute[1], _PLAIN)]
        for name, value in settings.items():
            if value is None or value.ndim or not (value.is_cpu and is_plain(value)):
                return None
            found.append((name, value.dtype, value.item()))
        return tuple(found)

    @property
    def row_labels(self) -> dict[str, list[object] | None]:
        """For each setting that came from pandas, its index."""
        return self.__dict__.get("_row_labels", {})

    def _holds_function(self) -> bool:
        return bool(self._modules) or any(map(callable, vars(self).values()))

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.least_settings and self._ours:
            for inner, part in self.__dict__.get("_modules", {}).items():
                if name in getattr(part, "least_settings", ()):
                    raise ValueError(f"{type(self).__name__}'s {name} would change nothing; assign its {inner}.{name}")
        if name not in self.least_settings or value is None:
            super().__setattr__(name, value)
            return
        tensor = _checks.floats(name, value, least=self.least_settings[name])
        if (labels := row_labels(value)) is not None or name in self.row_labels:
            self.__dict__["_row_labels"] = {**self.row_labels, name: labels}
        for store in (self.__dict__, self._buffers, self._parameters):
            store.pop(name, None)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def extra_repr(self) -> str:
        settings = {name: value for name in self.least_settings if (value := getattr(self, name, None)) is not None}
        return ", ".join(
            f"{name}={value.item():g}" if value.numel() == 1 else f"{name} of shape {tuple(value.shape)}"
            for name, value in settings.items()
        )


def one_value_each(values: Any, shape: Sequence[int], function: str, each: str) -> Tensor:
    """What a user's function returned, in the shape of the pairs or agents that it was given."""
    if not isinstance(values, Tensor):
        raise ValueError(f"{function} must return a torch tensor, got {_checks.brief(values)}")
    if not values.is_floating_point():
        advice = "; in place of a test such as a <= b, return a - b" * (values.dtype == torch.bool)
        raise ValueError(f"{function} must return floats, but returned {values.dtype}{advice}")
    squeezed = values.squeeze(-1) if values.ndim == len(shape) + 1 else values
    if not values.ndim and math.prod(shape) > 1:
        raise ValueError(f"{function} must return one value for each {each}, not their total; use .sum(-1), not .sum()")
    # A function of one of the two states, or of the indices alone, may return less than the pairs' whole shape.
    if not _checks.broadcasts(squeezed.shape, shape):
        raise ValueError(
            f"{function} must return one value for each {each}, in shape {tuple(shape)} or {(*shape, 1)}, but returned "
            f"shape {tuple(values.shape)}; the last axis of a state holds its coordinates, so sum over it with .sum(-1)"
        )
    return squeezed.expand(*shape)
