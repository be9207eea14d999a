"""Keeping states along the way, within a bound on memory."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsdn._modes import warn_caller
from torchsdn.engines.memory import fresh


class Recorder:
    """Keeps every ``every``-th state. When they would outgrow ``most_bytes``, it keeps half as many from then on."""

    def __init__(self, first: Tensor, every: int, most_bytes: float, warn: bool = True) -> None:
        self.states, self.steps, self.every = [first], [0], every
        self._most_bytes, self._warn = most_bytes, warn

    def offer(self, step: int, state: Callable[[], Tensor]) -> None:
        if not self.every or step % self.every:
            return
        first = self.states[0]
        # Room is left for the last state, which is always kept.
        if (len(self.states) + 2) * first.numel() * first.element_size() > self._most_bytes:
            if self._warn:
                warn_caller(
                    f"the recorded states would take more than {self._most_bytes / 1e6:,.0f} MB of memory, so fewer "
                    "are kept (see result.state_steps); pass a larger record=, record=0, or a larger record_bytes="
                )
            self._warn, self.every = False, 2 * self.every
            self.states, self.steps = self.states[::2], self.steps[::2]
            # States that came in one block would keep all of it alive.
            for place, kept in enumerate(self.states):
                self.states[place] = kept.clone() if kept.untyped_storage().nbytes() > kept.nbytes else kept
            if step % self.every or (len(self.states) + 2) * first.numel() * first.element_size() > self._most_bytes:
                return
        self.states.append(state())
        self.steps.append(step)

    def offer_each(self, first: int, states: Tensor, whole: Callable[[Tensor], Tensor]) -> None:
        """Consecutive steps. ``whole`` makes the states to keep from a copy of some of these."""
        due = range(-first % self.every, len(states), self.every) if self.every else range(0)
        if (len(self.states) + len(due) + 2) * self.states[0].nbytes > self._most_bytes:
            for place in due:
                self.offer(first + place, lambda place=place: whole(states[place][None].clone())[0])  # type: ignore[misc]
        elif due:
            kept = states[due.start :: due.step]
            self.states += whole(fresh(kept, kept.shape).copy_(kept)).unbind()
            self.steps += range(first + due.start, first + len(states), due.step)

    def ending_with(self, step: int, last: Tensor) -> tuple[list[Tensor], list[int]]:
        earlier = len(self.steps) - (self.steps[-1] == step)
        return [*self.states[:earlier], last], [*self.steps[:earlier], step]

    def state_dict(self) -> dict[str, Any]:
        return {"states": [state.cpu() for state in self.states], "steps": list(self.steps), "every": self.every}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.states = [saved.to(self.states[0]) for saved in state["states"]]
        self.steps, self.every = list(state["steps"]), state["every"]
