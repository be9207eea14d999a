"""The tensors that a model's parts read besides the state, and a way to run the parts on others in their place.

A plain function can hold tensors unseen, and ``functional_call`` has put the old ones back by the time of a backward
pass. So they are found by watching a small call, and known by their order.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchsdn._modes import Swapping, differentiating, has_tangent, outside_checkpoint, warn_caller, without_autocast
from torchsdn._torch_private import (
    computed_since,
    graph_clock,
    held_tensors,
    is_transformed,
    outside_transforms,
    plain,
    times_written,
)


class Reads:
    """``varying`` are those that are differentiated or batched. ``probe`` calls the user's functions, if any.

    ``passed`` is a tensor of theirs that the caller passes a copy of, so that it may change.
    """

    def __init__(
        self, parts: Sequence[nn.Module], probe: Callable[[], Sequence[Tensor]] | None, passed: Tensor | None = None
    ) -> None:
        self._parts, self._probe = parts, probe
        self._tensors, results = self._found(None) if differentiating() else ([], ())
        self._places = [place for place, tensor in enumerate(self._tensors) if _varies(tensor)]
        # TorchScript cannot be watched, but its parameters show in the graph. A leaf needs no stand-in.
        unseen = _leaves_beyond(results, self._tensors) if results else []
        self.varying = [*(self._tensors[place] for place in self._places), *unseen]
        self._results = results
        self._writes = [(held, times_written(held)) for held in self._tensors if held is not passed]

    @without_autocast
    def warn_if_changed(self) -> None:
        """A backward pass calls the parts again, so they must be what they were."""
        same = all(times_written(held) == writes for held, writes in self._writes)
        if same and self._results:
            with outside_transforms():
                results = zip(self._results, self._found([*map(plain, self._tensors)])[1], strict=True)
                same = all(torch.allclose(*pair, atol=0, equal_nan=True) for pair in results)
        if not same:
            warn_caller(
                "a part of the model has changed since the forward pass, or draws at random, so this gradient is "
                "wrong. Call backward() first; or keep the changing number in a tensor, and assign a new one each time"
            )

    def swaps(self, varying: Sequence[Tensor]) -> dict[int, Tensor]:
        """From the id of each tensor that the parts would read now to the one that they should, where those differ."""
        if not self._tensors:
            return {}
        wanted = list(self._tensors)
        for place, tensor in zip(self._places, varying, strict=False):
            wanted[place] = tensor
        present = self._found(wanted)[0]
        # A function that keeps a cache reads more tensors the second time.
        present = present if len(present) == len(wanted) else self._tensors
        return {id(old): new for old, new in zip(present, wanted, strict=True) if old is not new}

    def _found(self, stand_ins: list[Tensor] | None) -> tuple[list[Tensor], Sequence[Tensor]]:
        found = {id(held): held for part in self._parts for held in held_tensors(part) if held.is_floating_point()}
        if self._probe is None:
            return list(found.values()), ()
        made: dict[int, Tensor] = {}

        def swap(tensor: Tensor) -> Tensor:
            # What TorchScript computes is not seen being made, but its node is newer than the call.
            inside = id(tensor) in made or (not is_transformed(tensor) and computed_since(tensor, start))
            if id(tensor) not in found and (inside or not tensor.is_floating_point()):
                return plain(tensor)
            found[id(tensor)] = tensor
            place = list(found).index(id(tensor))
            read = stand_ins[place] if stand_ins and place < len(stand_ins) else plain(tensor)
            return read.detach() if read.requires_grad else read

        start, watching = graph_clock(), Swapping(swap, lambda tensor: made.setdefault(id(tensor), tensor))
        with outside_transforms(), outside_checkpoint(), torch.enable_grad(), watching:
            results = self._probe()
        return list(found.values()), results


def swapped(swaps: dict[int, Tensor]) -> AbstractContextManager[object]:
    return Swapping(lambda tensor: swaps.get(id(tensor), tensor)) if swaps else nullcontext()


def nodes_behind(result: Tensor) -> Iterator[Any]:
    seen, waiting = set(), [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            waiting += [child for child, _ in node.next_functions]


def _leaves_beyond(results: Sequence[Tensor], known: list[Tensor]) -> list[Tensor]:
    leaves = [node.variable for result in results for node in nodes_behind(result) if hasattr(node, "variable")]
    return list({id(leaf): leaf for leaf in leaves if not any(leaf is tensor for tensor in known)}.values())


def _varies(tensor: Tensor) -> bool:
    return tensor.requires_grad or is_transformed(tensor) or has_tangent(tensor)
