"""The numbers that the user's functions read, wherever they keep them.

A bound in a closure or a plain attribute may change for many steps before it changes a link or a force.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsdn._torch_private import is_transformed, outside_transforms
from torchsdn.engines import probe
from torchsdn.engines.blocks import measure
from torchsdn.engines.problem import Problem
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.run.variants import Variant


class Reading(NamedTuple):
    results: list[Tensor]
    #: What they passed to torch and did not compute. Each number and each tensor is an entry.
    operands: list[float | Tensor]


def read(model: Evaluator, problem: Problem, y: Tensor, drifts: Sequence[Variant]) -> Reading:
    """Of the user's g, dual, potential and drifts."""
    pairs = None if problem.built_in else probe.every_listener(problem, y)
    results: list[Tensor | None] = []
    with _Noting() as noting:
        if pairs is not None and len(pairs.i):
            g = measure(problem, pairs)
            results += [g, None if problem.dual.built_in else problem.dual.weight(g, torch.ones_like(g))]
        if model.potential is not None and not model.potential.built_in:
            results.append(model.potential_values(problem, y, model.state.ndim))
        results += [variant.drift(problem.like) for variant in drifts]
    return Reading([result.clone() for result in results if result is not None], noting.operands)


def watch_for_change(reading: Callable[[], Reading]) -> Callable[[], bool]:
    """A function that tells whether anything has changed since now.

    Operands that change by being read, as a counter, a cache or scratch memory does, are left out.
    """
    if not reading().results:
        return lambda: bool(reading().results)
    warm, before = reading(), reading()

    def has_changed() -> bool:
        after = reading()
        if not all_equal(before.results, after.results):
            return True
        if len(warm.operands) != len(before.operands):
            return False
        if len(after.operands) != len(before.operands):
            return True
        each = zip(warm.operands, before.operands, after.operands, strict=True)
        return any(_same(first, second) and not _same(second, third) for first, second, third in each)

    return has_changed


def equal(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())


def all_equal(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(map(equal, first, second))


def _same(first: float | Tensor, second: float | Tensor) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.device == second.device and equal(first, second)
    return type(first) is type(second) and repr(first) == repr(second)


class _Noting(TorchFunctionMode):
    """Keeps a copy of every operand that was not computed inside it."""

    def __init__(self) -> None:
        super().__init__()
        self.operands: list[float | Tensor] = []
        # The tensors are held, so that no other takes their id.
        self._known: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._note([*args, *(kwargs or {}).values()])
        result = func(*args, **(kwargs or {}))
        for made in result if isinstance(result, tuple | list) else [result]:
            if isinstance(made, Tensor):
                self._known[id(made)] = made
        return result

    def _note(self, operand: object) -> None:
        if isinstance(operand, list | tuple):
            for each in operand:
                self._note(each)
        elif isinstance(operand, int | float | np.integer | np.floating):
            self.operands.append(float(operand))
        elif isinstance(operand, np.ndarray) and operand.dtype.kind in "fiub":
            self.operands.append(torch.from_numpy(operand.astype(np.float64)))
        elif isinstance(operand, Tensor) and id(operand) not in self._known and operand.layout == torch.strided:
            self._known[id(operand)] = operand
            if not is_transformed(operand):
                with outside_transforms():
                    self.operands.append(operand.detach().clone())
