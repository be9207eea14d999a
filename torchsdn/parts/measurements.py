"""Measurements: the function g of two agents' states that decides their link."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.part import Part
from torchsdn.parts.spaces import squared_norm


class Radius(NamedTuple):
    """The ε of g = (‖xi − xj‖² − ε²)/2. One of the two is set."""

    of_agents: Tensor | None
    of_pairs: Tensor | None


class Measurement(Part):
    """Base class for a measurement of your own. Define ``forward(xi, xj, i, j)``.

    ``xi`` and ``xj`` are states with the coordinates on their last axis, and ``i`` and ``j`` are the agents' indices.
    Return one value for each pair. Certificates rest on three optional attributes:

    - ``m`` bounds the norm of every second derivative of g, own and mixed.
    - ``symmetric`` says that g_ij(a, b) = g_ji(b, a). It is probed if left out, and checked if true.
    - ``convex`` says that g is convex in both states together.
    """

    m: float | None = None
    symmetric: bool | None = None
    convex: bool | None = None
    #: Why no theorem of the paper's applies with it.
    theorem_obstacle: ClassVar[str | None] = None

    def forward(self, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(xi, xj, i, j)")

    def check_state(self, state: Tensor) -> None:
        """Refuse a state, of shape (runs, n, d), that the settings do not fit."""

    def check_precision(self, dtype: torch.dtype) -> None:
        """Refuse settings that would overflow."""

    def ball_radius(self) -> Radius | None:
        """Set where g tests whether xj lies in a ball round xi, whose sums have closed forms."""
        return None

    def straight_pull(self, d: int) -> tuple[bool, ...] | None:
        """Set where the pull is xi − xj and not g's slope: for each coordinate, whether there is one along it."""
        return None


class Distance(Measurement):
    """g = (‖xi − xj‖² − ε²)/2: bounded confidence.

    ``eps`` is a number, or broadcasts against (runs, n) to give each run or each agent its own bound.
    ``pair_eps`` is an (n, n) matrix with a bound for each pair. Either may be an ``nn.Parameter``.
    """

    m = 1.0
    convex = True
    least_settings: ClassVar = {"eps": 0.0, "pair_eps": 0.0}
    length_settings = ("eps", "pair_eps")
    eps: Any
    pair_eps: Any

    def __init__(self, eps: Any = None, *, pair_eps: Any = None) -> None:
        super().__init__()
        if (eps is None) == (pair_eps is None):
            raise ValueError("Distance takes exactly one of eps (a bound, or one for each agent) and pair_eps (n by n)")
        self.eps = eps
        self.pair_eps = pair_eps

    def forward(self, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> Tensor:
        if self.pair_eps is not None:
            bound = self.pair_eps[i, j]
        else:
            bound = self.eps.reshape(()) if self.eps.numel() == 1 else self.eps[i]
        bound = bound.to(xi)
        return (squared_norm(xi - xj) - bound * bound) / 2

    def ball_radius(self) -> Radius | None:
        return Radius(self.eps, self.pair_eps) if self._ours else None

    def check_state(self, state: Tensor) -> None:
        runs, n, _ = state.shape
        if self.pair_eps is not None and self.pair_eps.shape != (n, n):
            raise ValueError(f"pair_eps has shape {tuple(self.pair_eps.shape)}, but {n} agents need shape {(n, n)}")
        if self.eps is not None and not _checks.broadcasts(self.eps.shape, (runs, n)):
            for_runs = f", ({runs}, 1) or ({runs}, {n})" if runs > 1 else ""
            raise ValueError(
                f"eps has shape {tuple(self.eps.shape)}, but {n} agents need a number or shape ({n},){for_runs}"
            )

    def check_precision(self, dtype: torch.dtype) -> None:
        name, bounds = ("eps", self.eps) if self.pair_eps is None else ("pair_eps", self.pair_eps)
        limit = math.sqrt(torch.finfo(dtype).max) / 2
        _checks.refuse(
            name, bounds, bounds.double() > limit, f"at most {limit:.1e}, so that its square fits in {dtype}"
        )


class Product(Measurement):
    """g = ⟨xi, xj⟩ − threshold: agents listen to those that do not already agree with them strongly."""

    m = 1.0
    symmetric = True
    convex = False
    least_settings: ClassVar = {"threshold": None}
    threshold: Any

    def __init__(self, threshold: Any = 1.0) -> None:
        super().__init__()
        _checks.scalar("threshold", threshold)
        self.threshold = threshold

    def forward(self, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> Tensor:
        return (xi * xj).sum(-1) - self.threshold.to(xi).reshape(())


class FunctionMeasurement(Measurement):
    """A plain ``g(xi, xj)``."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function
        for name in ("m", "symmetric", "convex"):
            setattr(self, name, getattr(function, name, None))

    def forward(self, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> Tensor:
        return self.function(xi, xj)


def as_measurement(value: Any) -> Measurement:
    if isinstance(value, Measurement):
        return value
    if isinstance(value, type | Part) or not callable(value):
        raise ValueError(
            "measurement must be Distance(eps), Product(), a Measurement or a function g(xi, xj), "
            f"got {_checks.brief(value)}"
        )
    return FunctionMeasurement(value)


def tie_margin(bound: Any, size: Any, epsilon: float) -> Any:
    """A pair is a near tie when |‖xi − xj‖² − bound²| is below this. ``size`` is the 1-norm of xi."""
    return 4 * epsilon * bound * (size + bound)
