"""The engines' interface: a Problem and a state in, the four sums out.

Inside the library every state has shape (runs, n, d) and is contiguous.
"""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsdn._torch_private import is_plain
from torchsdn.formulas.agents import AgentFormula
from torchsdn.formulas.expression import Expr
from torchsdn.formulas.pairs import Formula
from torchsdn.formulas.tracing import Tape
from torchsdn.parts.duals import Dual
from torchsdn.parts.links import Links
from torchsdn.parts.measurements import Measurement, Radius
from torchsdn.parts.spaces import FLAT, Space

# The columns of Sums.totals. Each is a sum over the listening agents, so shares of the agents add up.
ENERGY = 0  # ½ Σ a·ψ
LYAPUNOV = 1  # the same, except under a stored dual
MAGNITUDE = 2  # the size of the terms behind them: their error is a few units in its last place
NEAR_TIES = 3  # positive if a pair of a Distance model under a sharp dual is within tie_margin of its bound


class Sums(NamedTuple):
    """The pairs' part of the four sums, for the problem's rows. Tensors are new, contiguous and never changed."""

    degree: Tensor  # (runs, rows), in the state's dtype
    force: Tensor  # (runs, rows, d)
    curvature: Tensor | None  # broadcasts against the force; may be None unless asked for
    totals: Tensor  # (runs, 4), in float64


@dataclass
class Problem:
    """The parts that decide the pair sums. It caches what it reads from them: make a new one if they change."""

    measurement: Measurement
    dual: Dual
    links: Links | None
    like: Tensor  # the whole state, for its shape, dtype and device
    runs: Tensor | None  # which of an ensemble's runs the engine is given, in order; None for all
    rows: range  # the agents whose sums are wanted
    shared: bool = False  # whether every rank of a group asks for these same sums
    mass: Tensor | None = None  # of all the runs, in shape (runs or 1, n)
    space: Space = FLAT
    #: The last trace of the pairs, or what it could not follow.
    formula: Formula | str | None = field(default=None, init=False)
    #: A stored dual's step, for each rate, where no function of the user's could change it.
    dual_steps: dict[float, tuple[Expr | str, Tape]] = field(default_factory=dict, init=False)
    #: The last trace of the potential, with and without its curvature.
    potentials: dict[bool, AgentFormula | str] = field(default_factory=dict, init=False)

    @cached_property
    def radius(self) -> Radius | None:
        return self.measurement.ball_radius()

    @cached_property
    def built_in(self) -> bool:
        """Whether no function of the user's takes part, which could change unseen."""
        return self.measurement.built_in and self.dual.built_in

    @cached_property
    def bounds(self) -> Tensor | None:
        """The listeners' radii in the state's dtype, of shape (runs or 1, n or 1), where the measurement has any."""
        eps = self.radius and self.radius.of_agents
        if eps is None:
            return None
        with torch.enable_grad():
            eps = torch.atleast_2d(eps.to(self.like)).contiguous()
            return eps if self.runs is None or len(eps) == 1 else eps.index_select(0, self.runs)

    @cached_property
    def count(self) -> int:
        """Of its runs."""
        return (self.like if self.runs is None else self.runs).shape[0]

    @cached_property
    def masses(self) -> Tensor | None:
        """Of the problem's runs, in the state's dtype."""
        if self.mass is None:
            return None
        return pick(self.mass.to(self.like), None if len(self.mass) == 1 else self.runs).contiguous()

    def by_mass(self, values: Tensor) -> Tensor:
        """Values of shape (runs, n) or (runs, n, d), each times its agent's mass."""
        if self.masses is None:
            return values
        return values * (self.masses if values.ndim == 2 else self.masses.unsqueeze(2))


_kernels_allowed = True


def uses_kernels(x: Tensor) -> bool:
    """Whether kernels take over from torch for this state."""
    return _kernels_allowed and x.is_cpu and x.dtype in (torch.float64, torch.float32) and is_plain(x)


# Imports a module of kernels when it is first needed, at less cost for each call than an import statement.
kernels = cache(importlib.import_module)


@contextmanager
def pure_torch() -> Iterator[None]:
    """Take on the CPU the path that other devices take."""
    global _kernels_allowed
    before, _kernels_allowed = _kernels_allowed, False
    try:
        yield
    finally:
        _kernels_allowed = before


def as_runs(state: Tensor) -> Tensor:
    """A state of shape (n,), (n, d) or (runs, n, d), seen as (runs, n, d)."""
    return state[None, :, None] if state.ndim == 1 else state[None] if state.ndim == 2 else state


def pick(tensor: Tensor, runs: Tensor | None) -> Tensor:
    return tensor if runs is None else tensor.index_select(0, runs)


def total(values: Tensor) -> Tensor:
    """Each run's sum in float64, added in an order that does not depend on the number of threads."""
    flat = values.flatten(1) if values.ndim > 1 else values[:, None]
    # torch splits a long sum between its threads, but never one of many short ones.
    while flat.shape[1] > 4096:
        whole = flat.shape[1] // 1024 * 1024
        pieces = flat[:, :whole].unflatten(1, (-1, 1024)).sum(2, dtype=torch.float64)
        flat = torch.cat([pieces, flat[:, whole:].sum(1, keepdim=True, dtype=torch.float64)], 1)
    return flat.sum(1, dtype=torch.float64)


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """a + b, and exactly what rounding took from it."""
    rounded = a + b
    from_b = rounded - a
    return rounded, (a - (rounded - from_b)) + (b - from_b)
