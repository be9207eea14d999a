"""A change of variable y = p(x), under which the Lagrangian is evaluated."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions.transforms import ComposeTransform, ExpTransform, Transform

from torchsdn import _checks
from torchsdn._modes import with_slopes_of
from torchsdn._torch_private import InverseTransform


class Change:
    """p, its inverse and its derivative, for an increasing elementwise torch transform."""

    def __init__(self, transform: Any) -> None:
        if isinstance(transform, str) and transform == "log":
            transform = ExpTransform().inv
        if not isinstance(transform, Transform) or transform.domain.event_dim or transform.codomain.event_dim:
            raise ValueError(
                "transform must be None, 'log' or an elementwise torch.distributions Transform, "
                f"got {_checks.brief(transform)}"
            )
        # A transform that remembers its last input would miss a change in place.
        self._transform = transform.with_cache(0)

    @property
    def is_log(self) -> bool:
        return type(self._transform.inv) is ExpTransform

    def __call__(self, x: Tensor) -> Tensor:
        return self._transform(x)

    def back(self, y: Tensor, old_y: Tensor, old_x: Tensor) -> Tensor:
        """The state whose image is ``y``. An agent that stays does not pick up the round trip's rounding."""
        # Some inverses would silently fold a y outside the transform's range back into it.
        x = self._transform.inv(y).where(self._transform.codomain.check(y), torch.nan)
        return with_slopes_of(x, torch.where(y == old_y, old_x, x))

    def slope(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            return torch.autograd.grad(self(leaf).sum(), leaf)[0]

    def check(self, name: str, x: Tensor) -> None:
        x = x.detach()
        _checks.refuse(name, x, ~self(x).isfinite(), "in the transform's domain (positive, for 'log')")
        _checks.refuse(name, x, ~(self.slope(x) > 0), "where the transform is increasing")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (_packed(self._transform),)


def _packed(transform: Transform) -> Any:
    """Copying or pickling an inverse transform loses what it is the inverse of, so that is stored in its place."""
    if isinstance(transform, InverseTransform):
        return (_packed(transform.inv),)
    return [_packed(part) for part in transform.parts] if isinstance(transform, ComposeTransform) else transform


def _unpacked(packed: Any) -> Transform:
    if isinstance(packed, tuple):
        return _unpacked(packed[0]).inv
    return ComposeTransform([_unpacked(part) for part in packed]) if isinstance(packed, list) else packed


def _rebuilt(packed: Any) -> Change:
    return Change(_unpacked(packed))
