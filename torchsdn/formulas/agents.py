"""A function of the state that treats each agent alone, as expressions."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn.formulas.expression import FALSE, WHOLE, Expr, symbol
from torchsdn.formulas.tracing import Tape, out_of_range
from torchsdn.formulas.values import Axis, UntraceableError, Wide

Columns = tuple[Expr, ...]


class AgentTerms(NamedTuple):
    #: The symbols' names, each with its numbers for an agent.
    inputs: tuple[tuple[str, int], ...]
    outputs: tuple[tuple[str, Columns], ...]
    #: A value and its size, to be added up over each run.
    totals: tuple[Expr, Expr] | None = None


class AgentFormula(NamedTuple):
    terms: AgentTerms
    tape: Tape


class Agents:
    """One trace on tensors shaped like ``like``, of shape (runs, n, d)."""

    def __init__(self, like: Tensor) -> None:
        wide = [Wide(name, size, symbol(name, WHOLE)) for name, size in zip(("run", "agent"), like.shape, strict=False)]
        self._axes: tuple[Axis, ...] = tuple((axis,) if axis.size > 1 else 1 for axis in wide)
        self.tape, self._dtype = Tape(wide), like.dtype
        self._inputs: dict[str, int] = {}

    def input(self, name: str, width: int | None, dtype: torch.dtype | None = None) -> Tensor:
        """Of shape (runs, n, width), or (runs, n)."""
        self._inputs[name] = width or 1
        return self.tape.input(name, (*self._axes, width) if width else self._axes, dtype or self._dtype)

    def columns(self, values: Tensor) -> Columns:
        return self.tape.entries(values, (*self._axes, *values.shape[2:]))

    def formula(self, outputs: Mapping[str, Columns], totals: tuple[Expr, Expr] | None = None) -> AgentFormula:
        if _may_fail((*(expr for columns in outputs.values() for expr in columns), *(totals or ()))):
            raise UntraceableError("an index that depends on the state")
        return AgentFormula(AgentTerms(tuple(self._inputs.items()), tuple(outputs.items()), totals), self.tape)


@lru_cache(maxsize=1024)
def _may_fail(roots: Columns) -> bool:
    return out_of_range(roots) is not FALSE
