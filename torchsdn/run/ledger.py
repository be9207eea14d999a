"""What is kept of every step: a few numbers for each run that took it."""

from typing import Any

import numpy as np
import torch

VALUE = 0  # the Lyapunov value after the step
ROSE = 1  # by more than rounding
OBSERVED = 2  # the drop of the certificate's quantity
PROMISED = 3  # NaN where nothing is
VIOLATED = 4
STEP_SIZE = 5
DEGREES = 6
DISTANCE = 7
COLUMNS = 8

# A run that has stopped repeats these, and has zero for the rest.
_CARRIED = [VALUE, DEGREES, DISTANCE]


class Ledger:
    """Entry 0 is the start. A stopped run takes no room."""

    def __init__(self, start: np.ndarray) -> None:
        self.entries: list[tuple[np.ndarray, np.ndarray]] = [(np.arange(len(start)), start)]

    def append(self, live: np.ndarray, rows: np.ndarray) -> None:
        self.entries.append((live, rows))

    def table(self) -> np.ndarray:
        """Of shape (steps + 1, runs, COLUMNS)."""
        runs = len(self.entries[0][0])
        if len(self.entries[-1][0]) == runs:
            return np.stack([rows for _, rows in self.entries])
        table = np.zeros((len(self.entries), runs, COLUMNS))
        carried = np.isin(np.arange(COLUMNS), _CARRIED)
        for step, (live, rows) in enumerate(self.entries):
            np.copyto(table[step], table[step - 1], where=carried)
            table[step, live] = rows
        return table

    def state_dict(self) -> dict[str, Any]:
        return {
            "counts": torch.from_numpy(np.array([len(live) for live, _ in self.entries])),
            "live": torch.from_numpy(np.concatenate([live for live, _ in self.entries])),
            "rows": torch.from_numpy(np.concatenate([rows for _, rows in self.entries])),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        cuts = state["counts"].numpy().cumsum()[:-1]
        self.entries = list(
            zip(np.split(state["live"].numpy(), cuts), np.split(state["rows"].numpy(), cuts), strict=True)
        )
