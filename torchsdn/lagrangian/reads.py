"""The tensors that a model's parts read besides the state, and a way to run the parts on others in their place.

A plain function can hold tensors unseen, and ``functional_call`` has put the old ones back by the time of a backward
pass. So they are found by watching a small call, and known by their order.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchsdn._modes import Swapping, differentiating
from torchsdn._torch_private import is_transformed, outside_transforms, plain


class Reads:
    """``varying`` are the ones that are differentiated or batched. ``probe`` calls the user's functions, if any."""

    def __init__(self, parts: Sequence[nn.Module], probe: Callable[[], Any] | None) -> None:
        self._parts, self._probe = parts, probe
        self._tensors = self._found(None) if differentiating() else []
        self._places = [place for place, tensor in enumerate(self._tensors) if _varies(tensor)]
        self.varying = [self._tensors[place] for place in self._places]

    def swaps(self, varying: Sequence[Tensor]) -> dict[int, Tensor]:
        """From the id of each tensor that the parts would read now to the one that they should, where those differ."""
        if not self._tensors:
            return {}
        wanted = list(self._tensors)
        for place, tensor in zip(self._places, varying, strict=True):
            wanted[place] = tensor
        present = self._found(wanted)
        # A function that keeps a cache reads more tensors the second time.
        present = present if len(present) == len(wanted) else self._tensors
        return {id(old): new for old, new in zip(present, wanted, strict=True) if old is not new}

    def _found(self, stand_ins: list[Tensor] | None) -> list[Tensor]:
        found = {id(tensor): tensor for part in self._parts for _, tensor in sorted(_held(part).items())}
        if self._probe is None:
            return list(found.values())
        made: dict[int, Tensor] = {}

        def swap(tensor: Tensor) -> Tensor:
            if id(tensor) not in found and (id(tensor) in made or not tensor.is_floating_point()):
                return plain(tensor)
            found[id(tensor)] = tensor
            place = list(found).index(id(tensor))
            return stand_ins[place] if stand_ins and place < len(stand_ins) else plain(tensor)

        with outside_transforms(), Swapping(swap, lambda tensor: made.setdefault(id(tensor), tensor)):
            self._probe()
        return list(found.values())


def swapped(swaps: dict[int, Tensor]) -> AbstractContextManager[Any]:
    return Swapping(lambda tensor: swaps.get(id(tensor), tensor)) if swaps else nullcontext()


def _held(part: nn.Module) -> dict[str, Tensor]:
    named = (*part.named_parameters(), *part.named_buffers())
    return {name: tensor for name, tensor in named if tensor.is_floating_point()}


def _varies(tensor: Tensor) -> bool:
    return tensor.requires_grad or is_transformed(tensor) or unpack_dual(tensor).tangent is not None
