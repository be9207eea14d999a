"""Dual rules: from a measurement g to the network weight λ and the pair energy ψ, with dψ/dg = λ."""

from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.part import Part


class Dual(Part):
    """The rule's two functions. ``mu`` is the pairs' stored value, and None for a rule that stores nothing."""

    # Whether λ jumps at g = 0 and ψ is proportional to g on each side.
    _sharp = False
    # Whether ψ is concave, so that freezing the network bounds L from above. BCD's theorem rests on that.
    _concave = False
    # Whether ψ is convex and increasing, so that a convex g gives a convex L.
    _convex = False

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        raise NotImplementedError

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        raise NotImplementedError

    def _energy_and_error(self, g: Tensor, mu: Any) -> tuple[Tensor, Tensor | None]:
        """ψ, and a bound on its error beyond rounding where there is any."""
        return self.energy(g, mu), None

    def _check_on(self, g: Tensor) -> None:
        """Refuse a rule that breaks its own conditions on this sample of measurements."""


class Aligned(Dual):
    """A link where g ≤ 0. The network and the states lower the same function."""

    _sharp = _concave = True

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        return (g <= 0).to(g.dtype)

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        return g.clamp(max=0)


class Conflicting(Dual):
    """A link where g > 0. The network raises the function that the states lower."""

    _sharp = _convex = True

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        return (g > 0).to(g.dtype)

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        return g.relu()


class Fixed(Dual):
    """A link for every pair, whatever the states. The graph alone shapes the network."""

    _concave = _convex = True

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        return torch.ones_like(g)

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        return g


def as_dual(value: Any) -> Dual:
    if value is None:
        return Aligned()
    if not isinstance(value, Dual):
        raise ValueError(
            "dual must be Aligned(), Conflicting(), Fixed(), a Transfer, Continuous() or Augmented(rho), "
            f"got {_checks.brief(value)}"
        )
    return value
