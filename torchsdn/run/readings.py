"""The numbers that the user's functions read, wherever they keep them.

A bound in a closure or a plain attribute may change for many steps before it changes a link or a force.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsdn.engines import probe
from torchsdn.engines.blocks import measure
from torchsdn.engines.problem import Problem
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.run.variants import Variant


def readings(model: Evaluator, problem: Problem, y: Tensor, drifts: Sequence[Variant]) -> list[Tensor]:
    """What the user's g, dual, potential and drifts pass to torch, and what they return."""
    pairs = None if problem.built_in else probe.every_listener(problem, y)
    results: list[Tensor | None] = []
    with _Noting() as noting:
        if pairs is not None and len(pairs.i):
            g = measure(problem, pairs)
            results += [g, None if problem.dual.built_in else problem.dual.weight(g, torch.ones_like(g))]
        if model.potential is not None and not model.potential.built_in:
            results.append(model.potential_values(problem, y, model.state.ndim))
        results += [variant.drift(problem.like) for variant in drifts]
    numbers = torch.tensor(noting.numbers, dtype=torch.float64, device="cpu")
    return [numbers, *noting.tensors, *(result.clone() for result in results if result is not None)]


class _Noting(TorchFunctionMode):
    """Keeps a copy of every operand that was not computed inside it."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: list[float] = []
        self.tensors: list[Tensor] = []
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
            self.numbers.append(float(operand))
        elif isinstance(operand, np.ndarray) and operand.dtype.kind in "fiub":
            self.tensors.append(torch.from_numpy(operand.astype(np.float64)))
        elif isinstance(operand, Tensor) and id(operand) not in self._known and operand.layout == torch.strided:
            self._known[id(operand)] = operand
            self.tensors.append(operand.detach().clone())
