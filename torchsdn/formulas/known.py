"""Formulas of built-in parts, which need tracing only once for each value of their settings."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

from torch import Tensor

from torchsdn.formulas.tracing import Tape


class _Taped(Protocol):
    @property
    def tape(self) -> Tape: ...


Found = TypeVar("Found", bound=_Taped)

_MOST = 256
_known: dict[Hashable, Any] = {}


def known(key: tuple[object, ...] | None, trace: Callable[[], Found]) -> Found:
    """What ``trace`` gave for this key before. Without a key it is traced afresh."""
    if key is None:
        return trace()
    if (formula := _known.get(key)) is None:
        if len(_known) >= _MOST:
            _known.clear()
        formula = trace()
        # The part that was traced may change its settings in place.
        givens = formula.tape.givens
        givens[:] = [given.detach().clone() if isinstance(given, Tensor) else given for given in givens]
        _known[key] = formula
    return formula
