"""Dual rules that store a value μ for each pair, which ``SaddleFlow`` moves."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.duals import Stored


class Continuous(Stored):
    """A stored dual: each link has a memory μ, which ``SaddleFlow`` moves.

    λ = q(μ), where μ grows while g > 0 and shrinks while g < 0, within [0, bound].

    The flow is stable but may orbit for ever; ``Augmented`` converges.
    ``q`` is elementwise and increasing, with q(0) = 0.
    """

    def __init__(self, init: Any = 0.0, bound: float = 1.0, q: Callable[[Tensor], Tensor] | None = None) -> None:
        super().__init__(init, bound)
        if q is not None and not callable(q):
            raise ValueError(f"q must be None or an increasing function of mu, got {_checks.brief(q)}")
        self.q = q

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        return self.strength(mu)

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        return self.strength(mu) * g

    def strength(self, mu: Tensor) -> Tensor:
        return mu if self.q is None else self.q(mu)

    def drift(self, g: Tensor, mu: Tensor) -> Tensor:
        return g

    def check_on(self, g: Tensor) -> None:
        mu = torch.linspace(0, min(self.bound, 1e3), 33, dtype=g.dtype, device=g.device)
        strength = self.strength(mu)
        if not isinstance(strength, Tensor) or strength.shape != mu.shape:
            raise ValueError(f"q must return a tensor in the shape of mu, got {_checks.brief(strength)}")
        if not strength[0].abs() <= torch.finfo(g.dtype).eps:
            raise ValueError(f"q(0) must be 0, got {strength[0]:g}")
        if (wrong := ~(strength[1:] >= strength[:-1])).any():
            raise ValueError(f"q must be increasing on [0, bound], but falls after mu = {mu[:-1][wrong][0]:g}")


class Augmented(Stored):
    """A stored dual whose links also respond to g at once, with the gain ``rho``.

    λ = clamp(μ + rho·g, 0, bound): the augmented Lagrangian. It has no kinks, and its flow converges.

    Each link's memory μ starts at ``init``, and ``SaddleFlow`` moves it within [0, bound].
    """

    least_settings: ClassVar = {"rho": 0.0}
    rho: Any

    def __init__(self, rho: Any, init: Any = 0.0, bound: float = 1.0) -> None:
        super().__init__(init, bound)
        _checks.scalar("rho", rho, above=0)
        self.rho = rho

    @property
    def gain(self) -> float:
        return float(self.rho)

    def _rho(self, like: Tensor) -> Tensor:
        return self.rho.to(like).reshape(())

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        return (mu + self._rho(g) * g).clamp(0, self.bound)

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        weight = self.weight(g, mu)
        return weight * g - (weight - mu).square() / (2 * self._rho(g))

    def drift(self, g: Tensor, mu: Tensor) -> Tensor:
        # This is (λ − μ)/rho, without the cancellation in λ − μ.
        rho = self._rho(g)
        return g.clamp(-mu / rho, (self.bound - mu) / rho)
