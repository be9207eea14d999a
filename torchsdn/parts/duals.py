"""Dual rules: from a measurement g to the network weight λ and the pair energy ψ, with dψ/dg = λ."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.part import Part

# A step holds μ, its midpoint, its next value, g and a few temporaries.
_COPIES_IN_A_STEP = 6


class Dual(Part):
    """The rule's two functions. ``mu`` is the pairs' stored value, and None for a rule that stores nothing."""

    _side = 0
    # Whether ψ is concave, so that freezing the network bounds L from above. BCD's theorem rests on that.
    concave = False
    # Whether ψ is convex and increasing, so that a convex g gives a convex L.
    convex = False
    #: Set where each agent listens to so many others. ``mu`` is then 1 for those, and 0 for the rest.
    count: int | None = None
    #: Why no theorem of the paper's applies with it.
    theorem_obstacle: str | None = None

    @property
    def side(self) -> int:
        """−1 if λ is 1 where g ≤ 0 and else 0, +1 for the reverse, and 0 for any other rule."""
        return self._side if self._side and self.built_in else 0

    @property
    def title(self) -> str:
        """Its name within a sentence."""
        return type(self).__name__

    @property
    def sharp(self) -> bool:
        return self.side != 0

    @property
    def links_all(self) -> bool:
        """Whether λ = 1 and ψ = g."""
        return self.concave and self.convex and self.built_in

    @property
    def stored(self) -> "Stored | None":
        """What holds μ and says how it moves, or None if λ follows from the state alone."""
        return None

    @property
    def by_quadrature(self) -> bool:
        """Whether ψ is known only as the integral of λ."""
        return False

    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def energy_and_error(self, g: Tensor, mu: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """ψ, and a bound on its error beyond rounding where there is any."""
        return self.energy(g, mu), None

    def check_on(self, g: Tensor) -> None:
        """Refuse a rule that breaks its own conditions on this sample of measurements."""

    def fault(self, before: Tensor, after: Tensor) -> str | None:
        """Which of its own conditions it breaks, if any, while some pairs' g goes from ``before`` to ``after``."""
        try:
            self.check_on(torch.cat([before, after]))
        except ValueError as error:
            return str(error)
        return None


class Aligned(Dual):
    """A link where g ≤ 0, as between agents within their bound. This is the default."""

    _side, concave = -1, True

    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return (g <= 0).to(g.dtype)

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return g.clamp(max=0)


class Conflicting(Dual):
    """A link where g > 0, as between agents beyond their bound."""

    _side, convex = 1, True

    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return (g > 0).to(g.dtype)

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return g.relu()


class Fixed(Dual):
    """A link for every pair, whatever the states. The graph alone shapes the network."""

    concave = convex = True

    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return torch.ones_like(g)

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return g


class Nearest(Dual):
    """Each agent listens to the k others with the lowest g, among its graph's. A tie goes to the lower index.

    The network is not symmetric, so no theorem applies.
    """

    theorem_obstacle = "under Nearest the network is not symmetric"

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = k

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _checks.integer("k", value, least=1) if name == "k" else value)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.k

    def weight(self, g: Tensor, mu: Any = None) -> Tensor:
        return mu

    def energy(self, g: Tensor, mu: Any = None) -> Tensor:
        return torch.where((mu == 0) & ~g.isnan(), 0, g)

    def extra_repr(self) -> str:
        return f"k={self.k}"


class Stored(Dual):
    """A rule that keeps a value μ for each pair, within [0, bound]."""

    mu: Any

    def __init__(self, init: Any, bound: float) -> None:
        super().__init__()
        init, bound = _checks.constant("init", init), _checks.constant("bound", bound)
        self.bound = (
            math.inf if isinstance(bound, float) and bound == math.inf else _checks.number("bound", bound, above=0)
        )
        self._init = _checks.floats("init", init, least=0).detach()
        _checks.refuse("init", self._init, self._init > self.bound, f"at most bound, {self.bound:g}")
        self.register_buffer("mu", None)

    @property
    def stored(self) -> "Stored":
        return self

    @property
    def gain(self) -> float:
        """How strongly λ responds to g at once."""
        return 0.0

    @property
    def init(self) -> Tensor:
        return self._init

    def allocate(self, runs: tuple[int, ...], pairs: tuple[int, ...], like: Tensor) -> None:
        shape = (*runs, *pairs)
        if self._init.shape not in ((), pairs, shape):
            raise ValueError(
                f"init has shape {tuple(self._init.shape)}, but must be a number or have mu's shape {shape}"
            )
        _checks.require_memory(
            _COPIES_IN_A_STEP * math.prod(shape) * like.element_size(),
            f"{type(self).__name__} with mu of shape {shape}",
            "give the model a graph, so that mu has one value for each edge, or use fewer agents",
        )
        self.mu = self._init.to(like).expand(shape).clone(memory_format=torch.contiguous_format)
        if len(pairs) == 2 and not self._init.ndim:
            self.mu.diagonal(dim1=-2, dim2=-1).zero_()

    def strength(self, mu: Tensor) -> Tensor:
        """q(μ)."""
        return mu

    def penalty(self, like: Tensor) -> Tensor:
        """The factor of max(g, 0) in the Lyapunov value."""
        return like.new_zeros(()) if self.bound == math.inf else self.strength(like.new_full((), self.bound))

    def drift(self, g: Tensor, mu: Tensor) -> Tensor:
        """The velocity of μ at rate 1, before projection."""
        raise NotImplementedError


def as_dual(value: Any) -> Dual:
    if value is None:
        return Aligned()
    if not isinstance(value, Dual):
        raise ValueError(
            "dual must be Aligned(), Conflicting(), Fixed(), a Transfer, Nearest(k), Continuous() or Augmented(rho), "
            f"got {_checks.brief(value)}"
        )
    return value
