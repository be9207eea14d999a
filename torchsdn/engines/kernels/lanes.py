"""Short vectors as a Numba type, so that a kernel says for itself what happens side by side.

Each lane rounds as a lone number would, and nothing is reordered. A plain number beside a vector takes its dtype.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

# LLVM cuts a vector into as many registers as the processor needs.
LANES = 16

# Callers leave out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic


def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Any:
    """A NumPy array that starts on a cache line, as torch's memory does, so that no vector straddles two."""
    return torch.zeros(shape, dtype=dtype, device="cpu").numpy()


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


_MASK, _DOUBLES = Lanes(types.boolean), Lanes(types.float64)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, Lanes):
        return (builder.fpext if target == _DOUBLES else builder.fptrunc)(value, vector)
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    number = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(ir.Constant(vector, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, zeros)


def _first(kinds: Any) -> Lanes | None:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _binary(function: Any, emit: Callable[..., Any], result: Lanes | None = None) -> None:
    @type_callable(function)
    def typed(context: Any) -> Any:
        return lambda a, b: (result or _first((a, b))) if _first((a, b)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind: Any = _first(signature.args)
        return emit(
            builder, *(_convert(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        )

    for other in (types.Number, types.Boolean):
        lower_builtin(function, Lanes, other)(lower)
        lower_builtin(function, other, Lanes)(lower)
    lower_builtin(function, Lanes, Lanes)(lower)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _binary(getattr(operator, _prefix + _name), getattr(ir.IRBuilder, _instruction))
for _function, _instruction in ((operator.and_, "and_"), (operator.or_, "or_"), (operator.xor, "xor")):
    _binary(_function, getattr(ir.IRBuilder, _instruction))
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!=")):
    _binary(getattr(operator, _name), lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), _MASK)


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    name = f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * len(values)), name)
    return builder.call(function, values)


def _operation(result: Any, given: tuple[Any, ...], wanted: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, with its arguments converted to the ``wanted`` types first."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_convert(context, builder, *each) for each in zip(values, given, wanted, strict=True)))

    return result(*given), lower


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    kind = _first((a, b))
    return _operation(kind, (mask, a, b), (_MASK, kind, kind), ir.IRBuilder.select)


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """``b`` where either is NaN."""
    kind = _first((a, b))
    return _operation(kind, (a, b), (kind, kind), lambda at, a, b: at.select(at.fcmp_ordered(">", a, b), a, b))


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    return _operation(a, (a,), (a,), lambda builder, a: _call(builder, "fabs", a))


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""
    kind = _first((a, b, c))
    return _operation(kind, (a, b, c), (kind,) * 3, lambda builder, *values: _call(builder, "fmuladd", *values))


@intrinsic
def some(typing: Any, mask: Any) -> Any:
    bits = ir.IntType(LANES)
    return _operation(
        types.boolean, (mask,), (_MASK,), lambda at, mask: at.icmp_unsigned("!=", at.bitcast(mask, bits), bits(0))
    )


@intrinsic
def double(typing: Any, a: Any) -> Any:
    """A number or a vector, as a vector of float64."""
    return _operation(_DOUBLES, (a,), (_DOUBLES,), lambda builder, a: a)


@intrinsic
def like(typing: Any, other: Any, a: Any) -> Any:
    """``a`` as a vector of the type of ``other``."""
    return _operation(other, (other, a), (other, other), lambda builder, other, a: a)


@intrinsic
def as_exponent(typing: Any, a: Any) -> Any:
    """The float64 whose exponent field is the last bits of ``a``."""
    integers = ir.VectorType(ir.IntType(64), LANES)
    shift = ir.Constant(integers, [52] * LANES)
    return _operation(a, (a,), (_DOUBLES,), lambda at, a: at.bitcast(at.shl(at.bitcast(a, integers), shift), a.type))


def _address(context: Any, builder: Any, signature: Any, values: Any, indices: int) -> Any:
    kind, places = signature.args[0], zip(values[1 : 1 + indices], signature.args[1:], strict=False)
    index = [context.cast(builder, value, source, types.intp) for value, source in places]
    array = context.make_array(kind)(context, builder, values[0])
    if indices == kind.ndim:
        return cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.gep(builder.bitcast(array.data, context.get_value_type(Lanes(kind.dtype)).as_pointer()), index)


@intrinsic
def spread(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column]`` in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = builder.load(_address(context, builder, signature, values, 2))
        return _convert(context, builder, number, array.dtype, signature.return_type)

    return Lanes(array.dtype)(array, row, column), lower


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The ``index``-th vector in the memory of a contiguous matrix."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, 1), align=4)

    return Lanes(array.dtype)(array, index), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, a: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _convert(context, builder, values[2], a, Lanes(array.dtype))
        builder.store(vector, _address(context, builder, signature, values, 1), align=4)
        return context.get_dummy_value()

    return types.none(array, index, a), lower


@intrinsic
def prefetch(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Start to load ``array[row, column]`` into the cache."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values, 2), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, to be kept, as data.
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])
        return context.get_dummy_value()

    return types.none(array, row, column), lower
