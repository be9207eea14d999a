"""Running a function of torch's on tensors that hold expressions, through torch's dispatcher.

A function is traced again for each evaluation, which is what keeps a kernel from going stale. That is cheap, since each
operation's expressions are remembered, and the numbers and tensors that it met go on a tape and not into them.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsdn._torch_private import (
    Hollow,
    arguments_of,
    decomposition_of,
    forward_mode,
    hollow,
    in_own_function,
    is_plain,
    times_written,
)
from torchsdn.formulas.expression import FALSE, Expr, nodes, symbol
from torchsdn.formulas.operations import OPERATIONS, POWERS
from torchsdn.formulas.values import PAIRS, Axis, Given, UntraceableError, Value, Wide, broadcast, filled, held, kind_of

Found = TypeVar("Found")

_MOST_REMEMBERED = 50_000
_NUMBERS = {bool: torch.bool, int: torch.int64, float: torch.float64}
_MAKERS = {"new_zeros", "new_ones", "new_full", "new_empty"}
_FACTORIES = {torch.zeros, torch.ones, torch.full, torch.empty}
_INDICES = {("index", 1), ("index_put", 1), ("index_select", 2)}
_PLAINLY = {
    "_local_scalar_dense": "item() or a Python branch on a state",
    "_is_all_true": "torch.distributions without validate_args=False",
}
_remembered: dict[tuple[Any, ...], Any] = {}


class Tape:
    """The numbers and tensors that one trace met."""

    def __init__(self, wide: Sequence[Wide] = (PAIRS,)) -> None:
        self.givens: list[Any] = []
        self.wide = tuple(wide)
        #: Kept here, in case the function catches the error.
        self.failure: str | None = None
        self.differentiated = False
        self._tensors: dict[Hashable, Given] = {}
        # A kernel reads a tensor later, so it must still be as the function saw it.
        self._changes: dict[int, int] = {}

    def continued(self) -> "Tape":
        """A tape for more of the same trace, which leaves this one as it is."""
        tape = Tape(self.wide)
        tape.givens += self.givens
        return tape

    def input(self, name: str, axes: tuple[Axis, ...], dtype: torch.dtype) -> "Traced":
        """Its entries are the symbols (name, 0), (name, 1), …"""
        return _traced(value := _symbols(name, axes, dtype), self, value, is_input=True)

    def made(self, maker: str, tensor: Tensor) -> Tensor:
        """A new tensor with an entry for each pair is traced, so that the function may fill it in."""
        if PAIRS not in self.wide or PAIRS.size not in tensor.shape:
            return tensor
        value = _recalled("as_value", (self._tensor(tensor.zero_() if "empty" in maker else tensor),))
        return _traced(value, self, value)

    @contextmanager
    def as_autograd_would(self) -> Iterator[None]:
        """For a function whose slope is wanted. It runs with gradients on, so that it shows where it turns them off."""
        self.differentiated = True
        with torch.enable_grad(), forward_mode(), _Making(self) if PAIRS in self.wide else nullcontext():
            yield
        self.differentiated = False

    def entries(self, result: Tensor, axes: tuple[Axis, ...]) -> tuple[Expr, ...]:
        if self.failure is not None:
            raise UntraceableError(self.failure)
        if any(times_written(self.givens[place]) != changes for place, changes in self._changes.items()):
            raise UntraceableError("a tensor that it changes after use")
        return _entries(self.note(result), axes)

    def note(self, operand: Any) -> Any:
        if isinstance(operand, Traced):
            if operand.tape is not self:
                raise UntraceableError("on a value that an earlier call has kept")
            return operand.value
        if isinstance(operand, Tensor):
            return self._tensor(operand)
        if isinstance(operand, complex):
            raise UntraceableError("with a complex number")
        if type(operand) in _NUMBERS:
            self.givens.append(operand)
            return Given(len(self.givens) - 1, None, _NUMBERS[type(operand)])
        return tuple(map(self.note, operand)) if isinstance(operand, list | tuple) else operand

    def _tensor(self, tensor: Tensor) -> Given:
        if not (tensor.is_cpu and tensor.layout == torch.strided and is_plain(tensor)):
            raise UntraceableError("with a tensor that is not a plain one on the CPU")
        if PAIRS in self.wide and PAIRS.size in tensor.shape:
            first = tensor.narrow(tensor.shape.index(PAIRS.size), 0, 1)
            # A table with as many agents by chance must stay whole, so only its stride changes.
            tensor = first.expand_as(tensor) if bool((tensor == first).all()) else tensor
        key = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
        if key not in self._tensors:
            self._changes[len(self.givens)] = times_written(tensor)
            self.givens.append(tensor)
            repeats = tuple(size == PAIRS.size and not stride for size, stride in zip(key[1], key[2], strict=True))
            self._tensors[key] = Given(len(self.givens) - 1, tuple(tensor.shape), tensor.dtype, repeats)
        return self._tensors[key]

    def fact(self, place: int, what: str, axis: int) -> float:
        given = self.givens[place]
        if what in ("number", "address"):
            return given if what == "number" else given.data_ptr()
        if what in ("least", "most"):
            return (given.min() if what == "least" else given.max()).item()
        return given.stride(axis) if what == "stride" else given.shape[axis]

    def same_as(self, other: "Tape") -> bool:
        return len(self.givens) == len(other.givens) and all(map(_same, self.givens, other.givens))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a is b or (a.dtype == b.dtype and torch.equal(a, b))
    return type(a) is type(b) and a == b


class Traced(Hollow):
    tape: Tape
    #: Its value; or for a view, the tensor that it looks at and how.
    holds: "Value | _View"
    is_input: bool

    @property
    def value(self) -> Value:
        return self.holds if isinstance(self.holds, Value) else self.holds.look(self.holds.base.value)

    def overwrite(self, value: Value) -> None:
        if self.is_input or value.shape != self.shape:
            raise UntraceableError("in place, on a state or a shape")
        if isinstance(self.holds, Value):
            self.holds = _recalled("_to_copy", (value, self.dtype))
        else:
            base, look = self.holds
            places = look(_symbols("place", base.value.axes, base.dtype))
            base.overwrite(_recalled("scattered", (base.value, places, value)))

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        tape, kwargs = _tape_of([*args, *(kwargs or {}).values()]), kwargs or {}
        name, in_place, is_view, data = _about(op)
        if name in _MAKERS:
            return tape.made(name, op(torch.empty(0, dtype=args[0].dtype, device="cpu"), *args[1:], **kwargs))
        if tape.differentiated and in_own_function():
            tape.failure = "a torch.autograd.Function"
        detached = tape.differentiated and not torch.is_grad_enabled()
        try:
            if in_place and not isinstance(args[0], Traced):
                raise UntraceableError("in place, on a tensor of your own")
            if name not in OPERATIONS:
                if (composed := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return composed
                if (parts := decomposition_of(op)) is not None:
                    return parts(*args, **kwargs)
            operands, options = _noted(name, tape, data, args, kwargs)
            found = _recalled(name, operands, options)
            if in_place:
                args[0].overwrite(_recalled("with_slopes", (found, args[0].value)) if detached else found)
                return args[0]
        except Exception as error:
            detail = str(error) if isinstance(error, UntraceableError) and tape.failure is None else ""
            tape.failure = _PLAINLY.get(name) or f"{name} {detail}".strip()
            raise UntraceableError(tape.failure) from error
        if not is_view:
            found = _detached(found) if detached else found
            return _traced(found, tape, found) if isinstance(found, Value) else [_traced(v, tape, v) for v in found]

        def look(place: int | None, base: Value) -> Value:
            seen = _recalled(name, (base, *operands[1:]), options)
            seen = _detached(seen) if detached else seen
            return seen if place is None else seen[place]

        if isinstance(found, Value):
            return _traced(found, tape, _View(args[0], partial(look, None)))
        return [_traced(each, tape, _View(args[0], partial(look, place))) for place, each in enumerate(found)]

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<a traced tensor of shape {tuple(self.shape)}>"


class _View(NamedTuple):
    base: Traced
    look: Callable[[Value], Value]


class _Making(TorchFunctionMode):
    """Shows the tape what ``torch.zeros`` and its kin make, since no traced tensor takes part in those calls."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        return self._tape.made(func.__name__, result) if func in _FACTORIES else result


Options = tuple[tuple[str, Any], ...]


def _noted(name: str, tape: Tape, data: dict[int | str, bool], args: Any, kwargs: Any) -> tuple[Any, Options]:
    def noted(place: int | str, operand: Any) -> Any:
        if not data[place] or (name == "pow" and place == 1 and type(operand) in _NUMBERS and operand in POWERS):
            return tuple(operand) if isinstance(operand, list) else operand
        if name == "linalg_vector_norm" and place:
            return operand
        if (name, place) in _INDICES and isinstance(args[0], Traced):
            # A function of the whole state may ask how many a mask has picked, and a trace cannot know.
            return _coordinates(operand, masks=name == "index_put" or PAIRS in tape.wide or tape.differentiated)
        return tape.note(operand)

    operands = tuple([noted(*each) for each in enumerate(args)])
    options = tuple([(key, noted(key, operand)) for key, operand in kwargs.items()])
    return operands, (*options, ("wide", tape.wide)) if name == "expand" else options


def _recalled(name: str, operands: tuple[Any, ...], options: Options = ()) -> Any:
    key = name, operands, options, name == "pow" and type(operands[1]), torch.get_default_dtype()
    if (found := _remembered.get(key)) is None:
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = OPERATIONS[name](*operands, **dict(options))
    return found


def _detached(found: Any) -> Any:
    return _recalled("detach", (found,)) if isinstance(found, Value) else [_detached(each) for each in found]


def _coordinates(index: Any, masks: bool) -> Any:
    """Which coordinates are picked is part of the expression."""
    if isinstance(index, list | tuple):
        return tuple(_coordinates(each, masks) for each in index)
    if isinstance(index, Traced):
        return index.value if masks else "unknown"
    if index is None or index.ndim != 1:
        return None if index is None else "unknown"
    return tuple((index.nonzero()[:, 0] if index.dtype == torch.bool else index).tolist())


@cache
def _about(op: Any) -> tuple[str, bool, bool, dict[int | str, bool]]:
    """Its name, whether it works in place or gives a view, and which of its arguments are data and not structure."""
    name = op.overloadpacket.__name__
    data: dict[int | str, bool] = {}
    for place, (argument, kind) in enumerate(arguments_of(op)):
        data[place] = data[argument] = "Tensor" in kind or "number" in kind
    in_place = name.endswith("_") and not name.startswith("__")
    return name.removesuffix("_") if in_place else name, in_place, op.is_view, data


def _tape_of(operands: Sequence[Any]) -> Tape:
    for operand in operands:
        if isinstance(operand, Traced):
            return operand.tape
    return _tape_of([each for operand in operands if isinstance(operand, list | tuple) for each in operand])


def _traced(like: Value, tape: Tape, holds: Value | _View, is_input: bool = False) -> Traced:
    tensor = hollow(Traced, like.shape, like.dtype)
    tensor.tape, tensor.holds, tensor.is_input = tape, holds, is_input
    return tensor


@lru_cache(maxsize=1024)
def _symbols(name: str, axes: tuple[Axis, ...], dtype: torch.dtype) -> Value:
    shape, kind = held(axes), kind_of(dtype)
    return Value(filled((math.prod(shape),), lambda place: symbol(name, kind, place)).reshape(shape), axes, dtype)


@lru_cache(maxsize=1024)
def _entries(result: Value | Given, axes: tuple[Axis, ...]) -> tuple[Expr, ...]:
    value = broadcast(result, _symbols("", axes, torch.bool))[0]
    if value.axes != axes:
        raise UntraceableError(f"a result of shape {value.shape}")
    return tuple(value.entries.flat)


def attempt(trace: Callable[[], Found]) -> Found | str:
    """What ``trace`` returns, or else the name of what it could not follow. A real mistake shows again in torch."""
    try:
        with torch.no_grad():
            return trace()
    except UntraceableError as error:
        return str(error)
    except Exception as error:
        text = str(error).strip().partition("\n")[0]
        return "NumPy" if "numpy" in text.lower() else f"{type(error).__name__}: {text}"


def out_of_range(roots: Sequence[Expr]) -> Expr:
    """Whether some index lies outside its tensor. A kernel then reads the nearest entry, and must not be believed."""
    found = FALSE
    for index, size in (node.args for node in nodes(roots) if node.op == "index"):
        found = found | (index < -size) | (index >= size)
    return found
