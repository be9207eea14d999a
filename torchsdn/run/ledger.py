"""What is kept of every step: a few numbers for each run that took it."""

from typing import Any

import numpy as np
import torch

_FIELDS = (
    "value",  # the Lyapunov value after the step
    "rose",  # by more than rounding
    "observed",  # the drop of the certificate's quantity
    "promised",  # NaN where nothing is
    "violated",
    "step_size",
    "degrees",
    "distance",
    "rounding",  # of the drop in the Lyapunov value
    "allowance",  # for rounding, between the observed and the promised drop
    "value_error",  # of computing the Lyapunov value at this state
    "changed",  # by the callback: 0, REVALUED or MOVED
)
# The callback changed the model so that the same state has another value; or it changed the state.
REVALUED, MOVED = 1, 2
ENTRY = np.dtype([(name, np.float64) for name in _FIELDS])
# These describe the state, not the step. A run that has stopped repeats them, and has zero for the rest.
OF_STATE = ["value", "degrees", "distance", "value_error"]


def numbers(entries: np.ndarray) -> np.ndarray:
    """The same memory, with the fields as a last axis. NumPy copies that many times faster."""
    return entries[..., None].view(np.float64)


class Ledger:
    """Step 0 is the start. A stopped run takes no room."""

    def __init__(self, start: np.ndarray) -> None:
        self.start = start
        self._pages: list[tuple[np.ndarray, np.ndarray]] = []

    def append(self, live: np.ndarray, entries: np.ndarray) -> None:
        """``entries`` has the shape (steps, live runs)."""
        self._pages.append((live, numbers(entries)))

    def table(self) -> np.ndarray:
        """Of shape (steps + 1, runs)."""
        return self.last(sum(len(page) for _, page in self._pages), self.start)

    def last(self, steps: int, before: np.ndarray) -> np.ndarray:
        """The end of the table: ``before``, and the ``steps`` that follow it."""
        first, found = len(self._pages), 0
        while found < steps:
            first, found = first - 1, found + len(self._pages[first - 1][1])
        table, carried = np.zeros((found + 1, len(before), len(_FIELDS))), np.isin(_FIELDS, OF_STATE)
        table[0], step = numbers(before), 1
        for live, page in self._pages[first:]:
            rows = table[step : step + len(page)]
            if len(live) == len(before):
                rows[:] = page
            else:
                np.copyto(rows, table[step - 1], where=carried)
                rows[:, live] = page
            step += len(page)
        return table[found - steps :].view(ENTRY)[..., 0]

    def sizes(self, steps: int, most: int) -> np.ndarray:
        """‖Δ‖ for the latest ``most`` of the ``steps`` that run 0 has taken."""
        found: list[np.ndarray] = []
        wanted, column = min(steps, most), _FIELDS.index("step_size")
        for live, page in reversed(self._pages):
            if wanted <= 0:
                break
            if live[0] == 0:
                found.append(page[-wanted:, 0, column])
                wanted -= len(page)
        return np.concatenate([np.empty(0), *found[::-1]])

    def state_dict(self) -> dict[str, Any]:
        pages = [(np.arange(len(self.start)), numbers(self.start[None])), *self._pages]
        return {
            "counts": torch.from_numpy(np.concatenate([np.full(len(page), len(live)) for live, page in pages])),
            "live": torch.from_numpy(np.concatenate([np.tile(live, len(page)) for live, page in pages])),
            "rows": torch.from_numpy(np.concatenate([page.reshape(-1, len(_FIELDS)) for _, page in pages])),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        cuts = state["counts"].numpy().cumsum()[:-1]
        lives, (start, *steps) = np.split(state["live"].numpy(), cuts), np.split(state["rows"].numpy(), cuts)
        self.start = start.view(ENTRY)[:, 0]
        self._pages = [(live, rows[None]) for live, rows in zip(lives[1:], steps, strict=True)]
