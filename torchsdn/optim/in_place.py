"""Steps on ordinary parameters with no copy of them, and with sparse gradients left sparse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import torch
from torch import Tensor

from torchsdn._torch_private import foreach_add_, foreach_norm
from torchsdn.optim.view import Group, Member

# A temporary of this many numbers stays in a CPU's cache.
_CACHED = 2**17


@dataclass(slots=True)
class Bundle:
    """Parameters of one group, device and dtype, as real numbers, and their gradients."""

    group: Group
    parameters: list[Tensor]
    values: list[Tensor]
    gradients: list[Tensor]

    def among(self, chosen: list[bool]) -> "Bundle":
        def kept(tensors: list[Tensor]) -> list[Tensor]:
            return list(compress(tensors, chosen))

        return Bundle(self.group, kept(self.parameters), kept(self.values), kept(self.gradients))

    def add(self, factor: float) -> None:
        """Add this multiple of the gradients."""
        limits = torch.finfo(self.values[0].dtype)
        if limits.tiny <= abs(factor) <= limits.max and limits.bits >= 32:
            foreach_add_(self.values, self.gradients, alpha=factor)
        elif factor:
            for value, gradient in zip(self.values, self.gradients, strict=True):
                # The factor itself would be rounded to the parameter's dtype.
                wide = torch.float32 if 1e-30 < abs(factor) < 1e30 else torch.float64
                value.add_((gradient.to(wide) * factor).to(value.dtype))

    def multiply_by_exp(self, factor: float) -> None:
        # On some processors torch's exp takes four times as long as its exp2.
        factor /= math.log(2)
        self._coalesce()
        for value, gradient in zip(self.values, self.gradients, strict=True):
            if gradient.is_sparse:
                grown = _rows(value, gradient).mul_((gradient.values() * factor).exp2_())
                value.index_put_(tuple(gradient.indices()), grown)
            elif value.is_cpu and value.numel() > _CACHED and value.is_contiguous() and gradient.is_contiguous():
                for some, slopes in zip(value.view(-1).split(_CACHED), gradient.view(-1).split(_CACHED), strict=True):
                    some.mul_((slopes * factor).exp2_())
            else:
                value.mul_((gradient * factor).exp2_())

    def _coalesce(self) -> None:
        self.gradients = [gradient.coalesce() if gradient.is_sparse else gradient for gradient in self.gradients]

    def least(self) -> Tensor:
        """Of the numbers that have a gradient."""
        self._coalesce()
        pairs = zip(self.values, self.gradients, strict=True)
        moving = [_rows(value, gradient) if gradient.is_sparse else value for value, gradient in pairs]
        least = [values.amin() if values.numel() else values.sum() for values in moving]
        return least[0] if len(least) == 1 else torch.stack(least).amin()

    def norm(self) -> Tensor:
        """Of the gradients, in float64."""
        self._coalesce()
        dense = [gradient.values() if gradient.is_sparse else gradient for gradient in self.gradients]
        return torch.linalg.vector_norm(torch.stack(foreach_norm(dense, 2, dtype=torch.float64)))


def _rows(value: Tensor, gradient: Tensor) -> Tensor:
    indices = gradient.indices()
    return value.index_select(0, indices[0]) if len(indices) == 1 else value[tuple(indices)]


def fits(parameter: Tensor) -> bool:
    gradient = parameter.grad
    assert gradient is not None
    dense = gradient.layout == torch.strided
    return parameter.layout == torch.strided and (dense or (gradient.is_sparse and not parameter.is_complex()))


def bundles(members: list[Member]) -> list[Bundle]:
    found: dict[tuple[int, torch.device, torch.dtype], Bundle] = {}
    for parameter, group in members:
        value, gradient = parameter, parameter.grad
        assert gradient is not None
        if parameter.is_complex():
            value, gradient = torch.view_as_real(parameter), torch.view_as_real(gradient.resolve_conj())
        key = id(group), value.device, value.dtype
        if key not in found:
            found[key] = Bundle(group, [], [], [])
        bundle = found[key]
        bundle.parameters.append(parameter)
        bundle.values.append(value)
        bundle.gradients.append(gradient)
    return list(found.values())


def read(*lists: Sequence[Tensor | float]) -> list[list[float]]:
    """The numbers in these lists, with one wait for all that are on a device."""
    away = [value for values in lists for value in values if isinstance(value, Tensor) and not value.is_cpu]
    gathered = [value.reshape(()).to(away[0].device, torch.float64) for value in away]
    brought = dict(zip(map(id, away), torch.stack(gathered).tolist() if away else (), strict=True))
    return [[brought[id(value)] if id(value) in brought else float(value) for value in values] for values in lists]


def rates(found: list[Bundle]) -> list[Tensor | float]:
    return [bundle.group["lr"] for bundle in found]
