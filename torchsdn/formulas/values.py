"""A tensor of expressions. An axis over pairs, agents or runs is *wide*: one entry stands for all of its places."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchsdn.formulas.expression import DOUBLE, SINGLE, TRUTH, WHOLE, Expr, added, constant, load, make

STORAGE = {
    torch.float64: DOUBLE,
    torch.float32: SINGLE,
    torch.bool: TRUTH,
    torch.int64: WHOLE,
    torch.int32: "i32",
    torch.int16: "i16",
    torch.int8: "i8",
    torch.uint8: "u8",
}
# Every entry is code of its own.
MOST_ENTRIES = 512
_SMALL_TABLE = 4096


class UntraceableError(Exception):
    """Its text names the operation."""


def kind_of(dtype: torch.dtype) -> str:
    if dtype not in STORAGE:
        raise UntraceableError(f"the dtype {dtype}")
    return STORAGE[dtype] if dtype.is_floating_point or dtype == torch.bool else WHOLE


class Wide(NamedTuple):
    """``place`` is the index along the axis, where that means something."""

    name: str
    size: int
    place: Expr | None = None


# An unlikely length, so that a tensor which the function makes in the shape of its arguments is recognised.
PAIRS = Wide("pairs", 1021)

# An ordinary axis's length, or the wide axes that have been flattened into this one.
Axis = int | tuple[Wide, ...]


def length(axis: Axis) -> int:
    return axis if isinstance(axis, int) else math.prod(wide.size for wide in axis)


def held(axes: Sequence[Axis]) -> tuple[int, ...]:
    shape = tuple(axis if isinstance(axis, int) else 1 for axis in axes)
    if math.prod(shape) > MOST_ENTRIES:
        raise UntraceableError(f"on more than {MOST_ENTRIES} numbers for each pair or agent")
    return shape


@dataclass(eq=False)
class Value:
    entries: np.ndarray
    axes: tuple[Axis, ...]
    dtype: torch.dtype

    def __post_init__(self) -> None:
        self.shape = tuple(map(length, self.axes))

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        return Value(mapped(lambda entry: entry.to(kind_of(dtype)), self.entries), self.axes, dtype)

    def ordinary(self, dim: int) -> int:
        """``dim`` counted from the front. What works along it must not mix pairs or agents."""
        if not self.axes or not isinstance(self.axes[dim], int):
            raise UntraceableError("across the pairs or agents")
        return dim % len(self.axes)


def mapped(function: Callable[..., Expr], *arrays: np.ndarray) -> np.ndarray:
    alike = np.broadcast_arrays(*arrays)
    return filled(alike[0].shape, lambda *place: function(*(array[place] for array in alike)))


def filled(shape: tuple[int, ...], entry: Callable[..., Expr]) -> np.ndarray:
    array = np.empty(shape, object)
    for place in np.ndindex(shape):
        array[place] = entry(*place)
    return array


class Given(NamedTuple):
    """A number or a tensor that the traced function used. Only its place on the tape enters the expression."""

    place: int
    shape: tuple[int, ...] | None  # None for a Python number
    dtype: torch.dtype
    repeats: tuple[bool, ...] = ()  # for each axis, whether it only repeats one entry for every pair

    def fact(self, what: str, axis: int = 0, kind: str = WHOLE) -> Expr:
        return make("given", kind, (), (self.place, what, axis))

    def at(self, indices: Sequence[Expr | int]) -> Expr:
        kind = kind_of(self.dtype)
        if self.shape is None:
            return self.fact("number", kind=DOUBLE if self.dtype.is_floating_point else WHOLE).to(kind)
        offsets = (self.fact("stride", axis) * index for axis, index in enumerate(indices))
        return load(self.fact("address"), added([constant(0, WHOLE), *offsets]), STORAGE[self.dtype])

    def looked_up(self, indices: Sequence[Expr | int]) -> Expr:
        """At traced indices. The entry of a small table comes with the table's range, which bounds it."""
        entry = self.at(indices)
        if math.prod(self.shape or ()) > _SMALL_TABLE:
            return entry
        ends = (self.fact(end, kind=DOUBLE if self.dtype.is_floating_point else WHOLE) for end in ("least", "most"))
        return make("within", entry.kind, (entry, *(end.to(entry.kind) for end in ends)))


def broadcast(*operands: Value | Given) -> list[Value]:
    """On common axes. A tensor that meets a wide axis is looked up at that axis's index."""
    axes: list[Axis] = list(np.broadcast_shapes(*(operand.shape or () for operand in operands)))
    for operand in operands:
        own = operand.axes if isinstance(operand, Value) else [(PAIRS,) if each else 1 for each in operand.repeats]
        for dim, axis in enumerate(own, -len(own)):
            if not isinstance(axis, int) and isinstance(axes[dim], int):
                axes[dim] = axis
    return [stretched(operand, tuple(axes)) for operand in operands]


def stretched(operand: Value | Given, axes: tuple[Axis, ...]) -> Value:
    own = operand.axes if isinstance(operand, Value) else operand.shape or ()
    met = list(zip(own, axes[len(axes) - len(own) :], strict=True))
    if isinstance(operand, Value):
        if any(axis not in (1, other) for axis, other in met):
            raise UntraceableError("across the pairs or agents")
        return Value(np.broadcast_to(operand.entries, held(axes)), axes, operand.dtype)

    def index(size: Axis, axis: Axis, place: int) -> Expr | int:
        if size == 1 or isinstance(axis, int):
            return 0 if size == 1 else place
        if len(axis) > 1 or axis[0].place is None:
            raise UntraceableError("with a tensor that has an entry for each pair of a block")
        return axis[0].place

    def entry(*place: int) -> Expr:
        each = zip(met, place[len(axes) - len(own) :], operand.repeats, strict=True)
        return operand.at([0 if repeats else index(*both, at) for both, at, repeats in each])

    return Value(filled(held(axes), entry), axes, operand.dtype)
