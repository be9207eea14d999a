"""The user's own measures of the state, taken at the start and after every step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import as_runs


class Watcher:
    def __init__(self, functions: Any) -> None:
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping):
            raise ValueError(f'watch must be a dict such as {{"name": function}}, got {_checks.brief(functions)}')
        for name, function in functions.items():
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise ValueError(f"a name in watch must be one line of text, got {_checks.brief(name)}")
            if not callable(function):
                raise ValueError(f"watch[{name!r}] must be a function of the state, got {_checks.brief(function)}")
        self.functions: dict[str, Callable[[Tensor], Any]] = dict(functions)
        #: For each state so far, the values in shape (names, runs).
        self.rows: list[np.ndarray] = []

    def take(self, state: Tensor, live: np.ndarray) -> None:
        """The runs that are not in ``live`` repeat their last values."""
        # Each gets a copy, so that one which sorts in place changes nothing.
        x = as_runs(state)
        row = np.stack([_one_each(name, function(x.clone()), len(x)) for name, function in self.functions.items()])
        if len(live) < len(x):
            row, taken = self.rows[-1].copy(), row
            row[:, live] = taken[:, live]
        self.rows.append(row)

    def series(self) -> dict[str, Tensor]:
        """In float64, of shape (steps + 1, runs)."""
        return dict(zip(self.functions, torch.from_numpy(np.stack(self.rows, 1)), strict=True)) if self.rows else {}

    def state_dict(self) -> dict[str, Tensor]:
        return self.series()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        if list(state) != list(self.functions):
            raise ValueError(f"the saved run watched {list(state)}, but this one watches {list(self.functions)}")
        self.rows = list(torch.stack(list(state.values()), 1).numpy()) if state else []


def _one_each(name: str, values: Any, runs: int) -> np.ndarray:
    if isinstance(values, Tensor) and not values.is_complex():
        values = values.detach().double().cpu().numpy()
    numbers = np.asarray(values) if isinstance(values, int | float | list | np.generic | np.ndarray) else None
    if numbers is None or numbers.dtype.kind not in "biuf":
        raise ValueError(f"watch[{name!r}] must return a real number for each run, got {_checks.brief(values)}")
    if numbers.size != runs:
        raise ValueError(
            f"watch[{name!r}] must return one number for each run, {runs} in all, but returned shape {numbers.shape}; "
            "it gets the state in shape (runs, n, d), so reduce over the last two axes, as in x.mean((1, 2))"
        )
    return numbers.reshape(runs).astype(np.float64)
