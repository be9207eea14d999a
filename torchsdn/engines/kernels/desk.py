"""The desk on which a worker lays out one run of the sorted engine, and the passes that go over it.

Rows are bare pointers, and a pass is called by its address. Numba compiles arrays slowly, and optimises a function
again inside each of its callers; and at twenty agents, handing arrays on would cost more than the work.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import extending, prange, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from torchsdn.engines.kernels.driver import call, intrinsic
from torchsdn.engines.kernels.jit import Kernel, callable_from_c, inline

#: The items that a thread takes at a time, and the floats that a pass may note about each such chunk.
CHUNK, NOTES = 8192, 3

Row = Any

_KINDS = {
    # Rows in the state's dtype: what is given, what is wanted, the states in some order, and the distinct ones.
    None: "x bounds masses degree force keys ordered spare anchors values group_sums",
    types.CPointer(types.int32): "labels members sizes index renamed new_members new_sizes table work parts",
    types.CPointer(types.float64): "totals notes prefix nodes weights answers",
    types.float64: "epsilon underflow period low high shift square_shift",
    types.int64: (
        # Agents, keys and groups; what the problem is like; what this call has found; the passes' addresses.
        "n items count shared weighed conflicting afresh settled tracked tied share "
        "recall check survey mend sort count_parts scatter_parts sort_parts count_distinct merge "
        "tabulate listen hear_groups hear_agents hand_out"
    ),
}
_FIELDS = {name: kind for kind, names in _KINDS.items() for name in names.split()}
#: A desk as NumPy sees it. Room is left, so that no two workers write to one cache line.
DESK = np.dtype([(name, "f8" if kind == types.float64 else "i8") for name, kind in _FIELDS.items()] + [("", "V128")])


class _Desk(types.Type):
    """Besides its fields it has ``real``, the state's dtype."""

    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(f"Desk_{real}")

    def kind(self, name: str) -> Any:
        return types.NumberClass(self.real) if name == "real" else _FIELDS[name] or types.CPointer(self.real)


extending.register_model(_Desk)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Typing(AttributeTemplate):
    key = _Desk

    def generic_resolve(self, own: _Desk, name: str) -> Any:  # type: ignore[override]
        return own.kind(name)


def _place(context: Any, builder: Any, own: _Desk, start: Any, name: str) -> Any:
    place = builder.gep(start, [cgutils.intp_t(8 * list(_FIELDS).index(name))])
    return builder.bitcast(place, context.get_value_type(own.kind(name)).as_pointer())


@extending.lower_getattr_generic(_Desk)
def _read(context: Any, builder: Any, own: _Desk, start: Any, name: str) -> Any:
    return context.get_dummy_value() if name == "real" else builder.load(_place(context, builder, own, start, name))


@extending.lower_setattr_generic(_Desk)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    own, given = signature.args
    builder.store(
        context.cast(builder, values[1], given, own.kind(name)), _place(context, builder, own, values[0], name)
    )


def _as_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.inttoptr(values[0], context.get_value_type(signature.return_type))


@intrinsic
def desk(typing: Any, address: Any, real: Any) -> Any:
    return _Desk(real.instance_type)(types.int64, real), _as_pointer


@intrinsic
def row(typing: Any, address: Any, kind: Any) -> Any:
    return types.CPointer(kind.instance_type)(types.int64, kind), _as_pointer


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, values: builder.ptrtoint(values[0], cgutils.intp_t)


@intrinsic
def onward(typing: Any, pointer: Any, first: Any) -> Any:
    """The row from its item ``first`` on."""
    return pointer(pointer, types.int64), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


@intrinsic
def stack(typing: Any, size: Any, kind: Any) -> Any:
    """A row of constant size that lasts until its function returns."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_data_type(kind.instance_type), size.literal_value)
        room.align = 64
        return room

    return (types.CPointer(kind.instance_type)(size, kind), lower) if isinstance(size, types.Literal) else None


@inline
def chunks(items: int) -> int:
    return (items + CHUNK - 1) // CHUNK


@inline
def each(run: Any, work: int, items: int, size: int) -> None:
    """Call a pass with (the desk, a chunk's number, its first item, its end), on threads if the run has any."""
    if items <= size:
        call(work, address_of(run), 0, 0, items)
    elif run.share:
        call(run.share, address_of(run), work, items, size)
    else:
        for chunk in range((items + size - 1) // size):
            call(work, address_of(run), chunk, chunk * size, min(items, (chunk + 1) * size))


@Kernel
def _on_threads(address: int, work: int, items: int, size: int) -> None:
    for chunk in prange((items + size - 1) // size):
        first = np.int64(chunk) * size
        call(work, address, np.int64(chunk), first, min(items, first + size))


def _share(address: int, work: int, items: int, size: int) -> None:
    _on_threads(address, work, items, size)


@cache
def compiled(work: Callable[..., None], real: type, threaded: bool = False) -> int:
    """The address of a pass, whose global ``REAL`` is the state's dtype."""
    return callable_from_c(work, numba.void(*[numba.int64] * 4), real, threaded)


def sharing() -> int:
    """For a desk's ``share``. It is all that is compiled for threads, so they cannot change a bit."""
    return compiled(_share, np.float64, True)
