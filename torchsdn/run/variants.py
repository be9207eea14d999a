"""Noise, drift, stubborn agents and asynchronous updates: changes to how any model takes its steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._origin import Subclassable
from torchsdn.readers.labels import row_labels


class Variant(Subclassable):
    """Draws come from a generator of its own on the CPU, so they are the same on every device."""

    holds_agents = True
    drifts = False
    #: The index of its mask, if that came from pandas.
    labels: list[object] | None = None

    @property
    def steady(self) -> bool:
        """Whether it does the same at every step."""
        return False

    @property
    def obstacle(self) -> str | None:
        """Why no theorem applies beside it."""
        return None

    @property
    def keeps_the_mean(self) -> bool:
        """Whether it does no more than hold the same agents still at every step, so that a mean stays a mean."""
        return self._ours and self.steady and not self.drifts

    def __init__(self, seed: int) -> None:
        # Different kinds with the same seed must not draw the same numbers.
        kind = sum(type(self).__name__.encode())
        self._generator = torch.Generator().manual_seed((_checks.integer("seed", seed) * 4099 + kind) % 2**63)

    def movers(self, steps: int, runs: int, n: int) -> Tensor | None:
        """Who may move in each of the next steps, as a mask of shape (steps, runs, n). None for all."""
        return None

    def kicks(self, steps: int, like: Tensor) -> Tensor | None:
        """What to add to each of the next steps."""
        return None

    def drift(self, x: Tensor) -> Tensor | None:
        """What to add to the state ``x`` that the optimizer's step has reached, for a variant that ``drifts``."""
        return None

    def check(self, n: int) -> None:
        """Refuse settings that do not fit n agents."""

    def _some(self, count: int, runs: int, n: int) -> Tensor:
        draws = torch.rand((runs, n), generator=self._generator, dtype=torch.float64, device="cpu")
        return torch.zeros_like(draws, dtype=torch.bool).scatter_(1, draws.topk(count, 1).indices, True)

    def state_dict(self) -> dict[str, Any]:
        return {"generator": self._generator.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._generator.set_state(state["generator"])


class Noise(Variant):
    """Adds independent noise to each agent that steps. No theorem then applies, and the run never converges.

    ``scale`` is the standard deviation of ``"normal"`` noise, or the half-width of ``"uniform"`` noise.
    """

    holds_agents = False

    def __init__(self, scale: float, *, distribution: str = "normal", seed: int = 0) -> None:
        super().__init__(seed)
        self.scale = _checks.number("the noise's scale", scale, least=0)
        self.distribution = _checks.choice("the noise's distribution", distribution, ["normal", "uniform"])

    @property
    def steady(self) -> bool:
        return not self.scale

    @property
    def obstacle(self) -> str | None:
        return "noise is added to every step" if self.scale else None

    def kicks(self, steps: int, like: Tensor) -> Tensor | None:
        if not self.scale:
            return None
        draws = torch.empty((steps, *like.shape), dtype=torch.float64, device="cpu")
        if self.distribution == "uniform":
            return draws.uniform_(-self.scale, self.scale, generator=self._generator).to(like)
        # torch pairs its normal draws within a call, so each step has a call of its own.
        for step in draws:
            step.normal_(0, self.scale, generator=self._generator)
        return draws.to(like)


class Drift(Variant):
    """After the optimizer's step, x becomes x + ``function(x)``. No theorem applies, but runs still converge or cycle.

    The function gets the state in shape (runs, n, d) and in the user's units, and returns what broadcasts against that.
    It must depend on the state alone; if it does not, pass ``stop_early=False``. Agents that may not step do not drift.
    """

    holds_agents, drifts, steady = False, True, True
    obstacle = "a drift is added to every step"

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        super().__init__(0)
        if not callable(function) or isinstance(function, type):
            raise ValueError(f"Drift takes a function of the state, got {_checks.brief(function)}")
        self.function = function

    def drift(self, x: Tensor) -> Tensor:
        returned = self.function(x.clone())
        if not isinstance(returned, Tensor | np.ndarray | np.number | int | float) or not _is_real(returned):
            raise ValueError(f"Drift's function must return a tensor of real numbers, got {_checks.brief(returned)}")
        drift = torch.as_tensor(returned, dtype=x.dtype, device=x.device).detach()
        if not _checks.broadcasts(drift.shape, x.shape):
            raise ValueError(
                f"Drift's function returned shape {tuple(drift.shape)}, but must return the shape that it gets, (runs, "
                f"n, d) = {tuple(x.shape)}, or one that broadcasts to it; a value for each agent needs the shape (n, 1)"
            )
        return drift.expand_as(x)


def _is_real(values: Any) -> bool:
    return not values.is_complex() if isinstance(values, Tensor) else np.asarray(values).dtype.kind in "iuf"


class Stubborn(Variant):
    """Agents that never move, though others still listen to them.

    Give their indices or a mask as ``agents``, or a ``fraction`` to be drawn at random for each run.
    After a run, ``mask`` marks them, in shape (runs, n).
    """

    steady = True

    def __init__(self, agents: Any = None, *, fraction: float | None = None, seed: int = 0) -> None:
        super().__init__(seed)
        if (agents is None) == (fraction is None):
            raise ValueError("Stubborn takes exactly one of agents (indices or a mask) and fraction")
        self.fraction = None if fraction is None else _checks.number("the stubborn fraction", fraction, least=0)
        if self.fraction is not None and self.fraction > 1:
            raise ValueError(f"the stubborn fraction must be between 0 and 1, got {fraction}")
        self.agents: Tensor | None = None
        self._mask_length: int | None = None
        if agents is not None:
            self.agents, self._mask_length = _indices(agents)
            self.labels = None if self._mask_length is None else row_labels(agents)
        self.mask: Tensor | None = None

    def check(self, n: int) -> None:
        if self._mask_length not in (None, n):
            raise ValueError(
                f"the stubborn mask has {self._mask_length} entries, but must have one for each of {n} agents"
            )
        if self.agents is not None:
            _checks.refuse("agents", self.agents, self.agents >= n, f"an agent's number, from 0 to {n - 1}")

    def movers(self, steps: int, runs: int, n: int) -> Tensor:
        if self.mask is None or self.mask.shape != (runs, n):
            self.mask = self._some(round((self.fraction or 0) * n), runs, n)
            if self.agents is not None:
                self.mask[:, self.agents] = True
        return (~self.mask).expand(steps, runs, n)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "mask": self.mask}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.mask = state["mask"]


class Asynchronous(Variant):
    """Only ``size`` agents move in each step: drawn at random, or taken in turn with ``order="cyclic"``."""

    def __init__(self, size: int = 1, *, order: str = "random", seed: int = 0) -> None:
        super().__init__(seed)
        self.size = _checks.integer("the size of the group that updates", size, least=1)
        self.order = _checks.choice("order", order, ["random", "cyclic"])
        self._next = 0

    def check(self, n: int) -> None:
        if self.size > n:
            raise ValueError(f"the size of the group that updates is {self.size}, but must be at most the {n} agents")

    def movers(self, steps: int, runs: int, n: int) -> Tensor:
        if self.order == "random":
            return self._some(self.size, steps * runs, n).view(steps, runs, n)
        firsts = self._next + self.size * torch.arange(steps, device="cpu")
        self._next = (self._next + self.size * steps) % n
        return ((torch.arange(n, device="cpu") - firsts[:, None, None]) % n < self.size).expand(steps, runs, n)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "next": self._next}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._next = state["next"]


def _indices(agents: Any) -> tuple[Tensor, int | None]:
    """The agents' numbers, and the length of the mask if they came as one."""
    numbers = _checks.floats("agents", agents, least=0).cpu().reshape(-1)
    if np.asarray(agents.cpu() if isinstance(agents, Tensor) else agents).dtype == bool:
        return numbers.nonzero().flatten(), len(numbers)
    _checks.refuse("agents", numbers, numbers != numbers.round(), "an agent's number")
    return numbers.long(), None
