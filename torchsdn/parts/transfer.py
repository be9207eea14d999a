"""Transfer functions: dual rules whose weight is a function of g."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import differentiating
from torchsdn.parts.duals import Dual
from torchsdn.parts.quadrature import antiderivative
from torchsdn.parts.rounding import traced_size

Elementwise = Callable[[Tensor], Tensor]

# Enough to tell a slip in a formula from the error of either side.
_INTEGRAL_TOLERANCE = 1e-3
_IF_MEANT = "; if that is meant, pass decreasing=False"


class Transfer(Dual):
    """Links whose weight is a function of your own, in place of being on or off.

    λ = phi(g), for an elementwise ``phi`` that is nonnegative and decreasing.

    ``integral`` is an antiderivative of ``phi``. Without one the energy comes from quadrature, which is several times
    slower, and whose error the certificate allows for. With ``decreasing=False``, ``phi`` may rise and may be negative,
    and BCD's theorem does not apply.
    """

    decreasing = True

    def __init__(self, phi: Elementwise, integral: Elementwise | None = None, decreasing: bool = True) -> None:
        super().__init__()
        if not callable(phi) or not (integral is None or callable(integral)):
            raise ValueError(
                f"Transfer takes functions of g, got phi={_checks.brief(phi)} and integral={_checks.brief(integral)}"
            )
        self.phi = phi
        self.integral = integral
        self.decreasing = _checks.flag("decreasing", decreasing)

    @property
    def concave(self) -> bool:  # type: ignore[override]
        return self.decreasing

    @property
    def title(self) -> str:
        return super().title if self.decreasing else "a Transfer with decreasing=False"

    @staticmethod
    def exponential(beta: Any) -> "Transfer":
        """λ = exp(−beta·g). With ``Distance(0)`` this is a Gaussian kernel of bandwidth 1/√beta."""
        return Exponential(beta)

    @staticmethod
    def logistic(beta: Any) -> "Transfer":
        """λ = sigmoid(−beta·g), which tends to ``Aligned`` as beta grows."""
        return Logistic(beta)

    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        weight = self.phi(g)
        if not isinstance(weight, Tensor) or weight.shape != g.shape:
            raise ValueError(
                f"phi must return a tensor in the shape of g, {tuple(g.shape)}, got {_checks.brief(weight)}"
            )
        return weight.to(g.dtype)

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        if self.integral is None:
            return antiderivative(self.weight, g)[0]
        return self.integral(g) - self.integral(g.new_zeros(1))

    @property
    def by_quadrature(self) -> bool:
        return type(self).energy is Transfer.energy and self.integral is None

    def energy_and_error(self, g: Tensor, mu: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.integral is None:
            return antiderivative(self.weight, g)
        zero = g.new_zeros(1)
        error = torch.finfo(g.dtype).eps * (self._integral_size(g) + self._integral_size(zero))
        return self.energy(g), error

    def _integral_size(self, g: Tensor) -> Tensor:
        """An antiderivative such as g − log(1 + exp(g)) rounds like its terms, even where it is itself tiny."""
        integral: Any = self.integral
        try:
            return traced_size(integral, g)
        except RuntimeError:
            # A function from SciPy cannot be looked into.
            return integral(g.detach()).abs() + self.weight(g.new_zeros(1)).detach() * g.detach().abs()

    def check_on(self, g: Tensor) -> None:
        g = g[g.isfinite()].sort().values
        weight = self.weight(g).detach()
        if (wrong := weight.isnan()).any():
            raise ValueError(f"phi must be defined wherever g can be, but phi({g[wrong][0]:g}) is nan")
        if self.decreasing and len(g):
            self._check_decrease(g, weight)
        if self.integral is not None and len(g):
            self._check_integral(g)

    def _check_decrease(self, g: Tensor, weight: Tensor) -> None:
        slack = math.sqrt(torch.finfo(g.dtype).eps) * weight.abs()
        if (wrong := weight < 0).any():
            raise ValueError(f"phi must be nonnegative, but phi({g[wrong][0]:g}) is {weight[wrong][0]:g}{_IF_MEANT}")
        if (wrong := weight.diff() > slack[1:] + torch.finfo(g.dtype).eps * weight.max()).any():
            at = int(wrong.nonzero()[0])
            raise ValueError(
                f"phi must be decreasing, but phi({g[at]:g}) is {weight[at]:g} "
                f"and phi({g[at + 1]:g}) is {weight[at + 1]:g}{_IF_MEANT}"
            )

    def fault(self, before: Tensor, after: Tensor) -> str | None:
        # A rise may lie between the two values of a pair. Look where ψ ends furthest above its tangent.
        excess = self.energy(after) - self.energy(before) - self.weight(before) * (after - before)
        worst = excess.nan_to_num(0.0).argmax()
        between = before[worst].lerp(after[worst], torch.linspace(0, 1, 1025, dtype=after.dtype, device=after.device))
        return super().fault(torch.cat([before, between]), after)

    def _check_integral(self, g: Tensor) -> None:
        integral: Any = self.integral
        if not isinstance(values := integral(g), Tensor) or values.shape != g.shape:
            raise ValueError(
                f"integral must return a tensor in the shape of g, {tuple(g.shape)}, got {_checks.brief(values)}"
            )
        (given, rounding), (true, error) = self.energy_and_error(g, None), antiderivative(self.weight, g)
        allowed = _INTEGRAL_TOLERANCE * true.abs() + 16 * (error if rounding is None else error + rounding)
        if (wrong := ~((given - true).abs() <= allowed + torch.finfo(g.dtype).tiny) & true.isfinite()).any():
            raise ValueError(
                f"integral must be an antiderivative of phi, but from 0 to {g[wrong][0]:g} it changes by "
                f"{given[wrong][0]:g}, and phi integrates to {true[wrong][0]:g}; leave it out to use quadrature"
            )


class Steep(Transfer):
    """A built-in transfer function with a steepness, which may be an ``nn.Parameter``."""

    least_settings: ClassVar = {"beta": 0.0}
    beta: Any

    def __init__(self, beta: Any) -> None:
        Dual.__init__(self)
        _checks.scalar("beta", beta, above=0)
        self.beta = beta

    def _beta(self, like: Tensor) -> Tensor:
        return self.beta.to(like).reshape(())

    def energy_and_error(self, g: Tensor, mu: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return self.energy(g), None

    def check_on(self, g: Tensor) -> None:
        """The built-in functions are right by construction."""


class Exponential(Steep):
    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return torch.exp(-(self._beta(g) * g))

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        beta = self._beta(g)
        return torch.expm1(-(beta * g)) * (-1 / beta)


class Logistic(Steep):
    def weight(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        return torch.sigmoid(-(self._beta(g) * g))

    def energy(self, g: Tensor, mu: Tensor | None = None) -> Tensor:
        # log((1 + e^z)/2) = max(z, 0) + log((1 + e^−|z|)/2) never overflows, and keeps its digits near z = 0.
        beta = self._beta(g)
        z = -(beta * g)
        positive = z.clamp(min=0)
        # The two are equal. The first has the right slopes at 0, and a kernel shares the second with the weight.
        falling = z - 2 * positive if differentiating() else -z.abs()
        return (positive + torch.log1p(torch.expm1(falling) * 0.5)) * (-1 / beta)
