"""torch's operations that move entries about, on tensors of expressions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchsdn.formulas.expression import WHOLE, Expr, make, nodes, substitute, where
from torchsdn.formulas.values import (
    Axis,
    Given,
    UntraceableError,
    Value,
    Wide,
    broadcast,
    filled,
    held,
    kind_of,
    length,
    stretched,
)

# An unlikely length, for an axis whose true length depends on the states.
_MASKED = 1019


def as_value(operand: Value | Given) -> Value:
    return operand if isinstance(operand, Value) else broadcast(operand)[0]


def _along(value: Value, dim: int, change: Callable[[np.ndarray, int], np.ndarray]) -> Value:
    dim = value.ordinary(dim)
    entries = np.asarray(change(value.entries, dim), object)
    own = entries.shape[dim : dim + 1] if entries.ndim == len(value.axes) else ()
    return Value(entries, (*value.axes[:dim], *own, *value.axes[dim + 1 :]), value.dtype)


def _take(value: Value, dim: int, places: int | Sequence[int]) -> Value:
    return _along(value, dim, lambda entries, dim: entries.take(np.asarray(places, int), dim))


def _slice(value: Value, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1) -> Value:
    places = range(value.shape[dim])[start:end:step]
    return value if len(places) == value.shape[dim] else _take(value, dim, places)


def _split(value: Value, sizes: Sequence[int] | int, dim: int = 0) -> list[Value]:
    ends = range(sizes, value.shape[dim] + sizes, sizes) if isinstance(sizes, int) else np.cumsum(sizes).tolist()
    return [_slice(value, dim, start, end) for start, end in zip([0, *ends], ends, strict=False)]


def unsqueeze(value: Value, dim: int) -> Value:
    dim %= len(value.axes) + 1
    return Value(np.expand_dims(value.entries, dim), (*value.axes[:dim], 1, *value.axes[dim:]), value.dtype)


def _squeeze(value: Value, dims: int | Sequence[int] | None = None) -> Value:
    rank = len(value.axes)
    chosen = range(rank) if dims is None else {dim % max(1, rank) for dim in np.atleast_1d(dims)}
    axes = tuple(axis for dim, axis in enumerate(value.axes) if axis != 1 or dim not in chosen)
    return Value(value.entries.reshape(held(axes)), axes, value.dtype)


def _permute(value: Value, dims: Sequence[int]) -> Value:
    return Value(value.entries.transpose(dims), tuple(value.axes[dim] for dim in dims), value.dtype)


def _transpose(value: Value, first: int = 0, second: int = -1) -> Value:
    dims = list(range(len(value.axes)))
    dims[first], dims[second] = dims[second], dims[first]
    return _permute(value, dims)


def _view(value: Value, shape: Sequence[int]) -> Value:
    """Wide axes may be flattened together and parted again, but not mixed with ordinary ones."""
    sizes = [math.prod(value.shape) // -math.prod(shape) if size == -1 else size for size in shape]
    # Each wide axis, by the number of places in front of it.
    wide: dict[int, Wide] = {}
    before = 1
    for axis in value.axes:
        for part in (axis,) if isinstance(axis, int) else axis:
            if isinstance(part, Wide):
                wide[before] = part
            before *= part if isinstance(part, int) else part.size
    axes: list[Axis] = []
    before = 1
    for size in sizes:
        own = tuple(part for start, part in wide.items() if before <= start < before * size)
        if own and (length(own) != size or before not in wide):
            raise UntraceableError("across the pairs or agents")
        axes.append(own or size)
        before *= size
    return Value(value.entries.reshape(held(axes)), tuple(axes), value.dtype)


def _expand(value: Value, shape: Sequence[int], implicit: bool = False, *, wide: Sequence[Wide]) -> Value:
    """A new axis as long as the one over pairs is taken for it."""
    own = zip((1,) * (len(shape) - len(value.axes)) + value.axes, shape, strict=True)
    known: dict[int, Axis] = {axis.size: (axis,) for axis in wide if axis.place is None}
    return stretched(value, tuple(axis if size in (-1, length(axis)) else known.get(size, size) for axis, size in own))


def _cat(operands: Sequence[Value | Given], dim: int = 0) -> Value:
    like = next(operand for operand in operands if isinstance(operand, Value))
    dim, dtype = like.ordinary(dim), like.dtype
    for operand in operands:
        dtype = torch.promote_types(dtype, operand.dtype)
    parts = [
        stretched(operand, (*like.axes[:dim], (operand.shape or ())[dim], *like.axes[dim + 1 :])).to(dtype).entries
        for operand in operands
    ]
    return _along(like.to(dtype), dim, lambda _, dim: np.concatenate(parts, dim))


def _index(table: Value | Given, indices: Sequence[Any]) -> Value:
    """A tensor at traced indices, or a traced tensor at a list of coordinates."""
    dims = [dim for dim, index in enumerate(indices) if index is not None]
    if isinstance(table, Value):
        dim, index = _only_index(indices)
        return _take(table, dim, index) if isinstance(index, tuple) else _masked(table, index)
    shape, places = table.shape or (), broadcast(*(indices[dim] for dim in dims))
    if dims[-1] - dims[0] >= len(dims) or 0 in shape or {place.dtype for place in places} & {torch.bool, torch.uint8}:
        raise UntraceableError("with a mask, or with indices on axes that are not neighbours")
    axes = (*shape[: dims[0]], *places[0].axes, *shape[dims[-1] + 1 :])
    first, last = dims[0], dims[0] + len(places[0].axes)

    def entry(*at: int) -> Expr:
        each = zip(dims, places, strict=True)
        own = [make("index", WHOLE, (place.entries[at[first:last]], table.fact("size", dim))) for dim, place in each]
        return table.looked_up([*at[:first], *own, *at[last:]])

    return Value(filled(held(axes), entry), axes, table.dtype)


def _only_index(indices: Sequence[Any]) -> tuple[int, tuple[int, ...] | Value]:
    """Of a traced tensor: a list of coordinates, or a mask on its first axes."""
    (dim, index), *more = ((dim, index) for dim, index in enumerate(indices) if index is not None)
    if more or not (isinstance(index, tuple) or (isinstance(index, Value) and index.dtype == torch.bool and not dim)):
        raise UntraceableError("of a state, with several indices or with some that depend on the states")
    return dim, index


def _masked(table: Value, mask: Value) -> Value:
    """On a wide axis of the mask's own, which only an assignment under the same mask can undo.

    An entry lists what it stands for under each entry of the mask.
    """
    rest = table.axes[len(mask.axes) :]
    if table.axes != (*mask.axes, *rest):
        raise UntraceableError("with a mask across the pairs or agents")
    axes = ((Wide(repr((mask.axes, [id(entry) for entry in mask.entries.flat])), _MASKED),), *rest)
    columns, kind = table.entries.reshape(mask.entries.size, -1).T, kind_of(table.dtype)
    entries = filled((len(columns),), lambda at: make("masked", kind, tuple(columns[at])))
    return Value(entries.reshape(held(axes)), axes, table.dtype)


def _index_put(table: Value, indices: Sequence[Any], values: Value | Given, accumulate: bool = False) -> Value:
    dim, index = _only_index(indices)
    if accumulate:
        raise UntraceableError("that accumulates")
    new, entries = stretched(values, _index(table, indices).axes).to(table.dtype).entries, table.entries.copy()
    if isinstance(index, tuple):
        np.moveaxis(entries, dim, 0)[list(index)] = np.moveaxis(new, dim, 0)
        return Value(entries, table.axes, table.dtype)
    rows, listed = entries.reshape(index.entries.size, -1), [node for node in nodes(new.flat) if node.op == "masked"]
    for place, (row, chosen) in enumerate(zip(rows, index.entries.flat, strict=True)):
        own = substitute(new.flat, {node: node.args[place] for node in listed})
        row[:] = [where(chosen, *both) for both in zip(own, row, strict=True)]
    return Value(entries, table.axes, table.dtype)


def _scattered(base: Value, places: Value, values: Value) -> Value:
    """``base`` after a view of it has been given these values. ``places`` is that view of numbered symbols."""
    entries = base.entries.copy()
    for place, value in zip(places.entries.flat, values.to(base.dtype).entries.flat, strict=True):
        if place.op != "symbol":
            raise UntraceableError("in place, unseen by autograd")
        entries.flat[place.detail[1]] = value
    return Value(entries, base.axes, base.dtype)


def _diagonal(value: Value, offset: int = 0, first: int = 0, second: int = 1) -> Value:
    dims = value.ordinary(first), value.ordinary(second)
    entries, rest = value.entries.diagonal(offset, *dims), [a for dim, a in enumerate(value.axes) if dim not in dims]
    return Value(entries, (*rest, entries.shape[-1]), value.dtype)


def _flip(value: Value, dims: Sequence[int]) -> Value:
    for dim in dims:
        value = _along(value, dim, np.flip)
    return value


def _roll(value: Value, shifts: Sequence[int], dims: Sequence[int]) -> Value:
    for shift, dim in zip(shifts, dims, strict=True):
        value = _take(value, dim, np.roll(np.arange(value.shape[dim]), shift).tolist())
    return value


LAYOUT: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["alias", "clone", "lift_fresh"], lambda value, **_: value),
    **dict.fromkeys(["view", "_unsafe_view"], _view),
    **dict.fromkeys(["split", "split_with_sizes"], _split),
    **dict.fromkeys(["transpose", "t"], _transpose),
    "select": _take,
    "slice": _slice,
    "unbind": lambda value, dim=0: [_take(value, dim, place) for place in range(value.shape[dim])],
    "unsqueeze": unsqueeze,
    "squeeze": _squeeze,
    "permute": _permute,
    "expand": _expand,
    "cat": _cat,
    "stack": lambda operands, dim=0: _cat([unsqueeze(value, dim) for value in broadcast(*operands)], dim),
    "index": _index,
    "index_select": lambda table, dim, index: _index(table, [None] * (dim % len(table.shape)) + [index]),
    "embedding": lambda table, index, *_: _index(table, [index]),
    "flip": _flip,
    "roll": _roll,
    "diagonal": _diagonal,
    **dict.fromkeys(["copy", "fill"], lambda like, value, *_: stretched(value, like.axes)),
    "index_put": _index_put,
    # The tracer's own.
    "as_value": as_value,
    "scattered": _scattered,
}
