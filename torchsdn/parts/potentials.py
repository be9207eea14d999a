"""Potentials: the private cost f of one agent's state."""

from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.part import Part


class Potential(Part):
    """Base class for a potential of your own. Define ``forward(x)``.

    ``x`` has shape (n, d), or (runs, n, d) in an ensemble. Return one value for each agent, which depends on that
    agent's state alone. Certificates rest on two optional attributes: ``m`` bounds the second derivative (a number, or
    one for each agent), and ``convex`` says that f is convex.
    """

    m: Any = None
    convex: bool | None = None

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def at_state(self, state: Tensor) -> Tensor:
        """f at a state in the user's own shape."""
        return self(state.unsqueeze(-1) if state.ndim == 1 else state)


class Quadratic(Potential):
    """A potential that draws each agent towards a point.

    f = weight·‖x − center‖²/2.

    ``center`` broadcasts to the state's shape. ``weight`` is a number, or one for each agent.
    """

    convex = True
    least_settings: ClassVar = {"center": None, "weight": 0.0}
    length_settings = ("center",)
    center: Any
    weight: Any

    def __init__(self, center: Any = 0.0, weight: Any = 1.0) -> None:
        super().__init__()
        if center is None or weight is None:
            raise ValueError(f"Quadratic needs numbers or arrays, got center={center} and weight={weight}")
        self.center = center
        self.weight = weight

    @property
    def m(self) -> Tensor:
        return self.weight.detach()

    def forward(self, x: Tensor) -> Tensor:
        if not _checks.broadcasts(self.center.shape, x.shape):
            raise ValueError(
                f"center has shape {tuple(self.center.shape)}, which does not broadcast to the state's {tuple(x.shape)}"
            )
        squares = (x - self.center.to(x)).square()
        squares = squares if x.ndim == 1 else squares.sum(-1)
        n = squares.shape[-1]
        if not _checks.broadcasts(self.weight.shape, (n,)):
            raise ValueError(
                f"weight has shape {tuple(self.weight.shape)}, but {n} agents need a number or shape ({n},)"
            )
        return self.weight.to(x) * squares / 2

    def at_state(self, state: Tensor) -> Tensor:
        # The center broadcasts against the user's shape, so a scalar state gets no axis of coordinates.
        return self(state)


class FunctionPotential(Potential):
    """A plain ``f(x)``."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function
        for name in ("m", "convex"):
            setattr(self, name, getattr(function, name, None))

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def as_potential(value: Any) -> Potential:
    if isinstance(value, Potential):
        return value
    if isinstance(value, type | Part) or not callable(value):
        raise ValueError(
            f"potential must be None, Quadratic(), a Potential or a function f(x), got {_checks.brief(value)}"
            + ("; pass a dual as dual=" if isinstance(value, Part) else "")
        )
    return FunctionPotential(value)
