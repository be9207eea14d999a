"""A sum of pieces as one node of torch's graph, which never holds more than one piece's intermediates.

Its derivative is a sum of pieces too, so that holds for every order. ``torch.func`` unwraps a node's inputs before it
runs, so a piece may use kernels, autograd and branches on values.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsdn._modes import differentiating, outside_checkpoint, outside_compiler, without_autocast
from torchsdn._torch_private import forward_mode
from torchsdn.lagrangian.reads import Reads

Piece = Callable[..., Sequence[Tensor]]
Derivatives = Sequence[Tensor | None]


class Summed:
    """Every piece takes all the tensors, and returns its share of each output. ``whole`` is a faster way to the sum.

    ``reads`` is what else the pieces use.
    """

    def __init__(self, pieces: Sequence[Piece], whole: Piece | None = None, reads: Reads | None = None) -> None:
        self._pieces, self._whole, self._reads = pieces, whole, reads

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _Node.apply(self, *tensors) if differentiating() else self.value(*tensors)

    @without_autocast
    def value(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        first, *others = self._pieces if self._whole is None else [self._whole]
        sums = first(*tensors)
        for piece in others:
            sums = [before + share for before, share in zip(sums, piece(*tensors), strict=True)]
        # A node marks its outputs, which must not be tensors that others hold.
        return tuple(total.detach() if self._whole or total.requires_grad else total for total in sums)

    def pulled_back(self, inputs: Sequence[Tensor], outer: Sequence[Tensor], wanted: Sequence[bool]) -> Derivatives:
        """The gradients of the wanted inputs, from those of the outputs."""
        if not any(wanted):
            return [None] * len(wanted)
        if self._reads is not None:
            self._reads.warn_if_changed()
        pieces = [partial(_pulled_back, piece, wanted) for piece in self._pieces]
        found = iter(Summed(pieces, reads=self._reads)(*inputs, *outer))
        return [next(found) if want else None for want in wanted]

    def pushed_forward(self, inputs: Sequence[Tensor], tangents: Derivatives) -> Sequence[Tensor]:
        moving = [tangent is not None for tangent in tangents]
        pieces = [partial(_pushed_forward, piece, moving) for piece in self._pieces]
        return Summed(pieces)(*inputs, *(tangent for tangent in tangents if tangent is not None))


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(summed: Summed, *tensors: Tensor) -> tuple[Tensor, ...]:
        with outside_checkpoint():
            return summed.value(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.summed, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    @outside_compiler
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.summed.pulled_back(ctx.saved_tensors, outer, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        # torch switches forward mode off here, which would leave a jacfwd of a jacfwd without this node.
        with forward_mode():
            inputs = [unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
            return tuple(ctx.summed.pushed_forward(inputs, tangents))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], summed: Summed, *tensors: Tensor) -> tuple[Any, int]:
        size = info.batch_size
        members = [[t] * size if axis is None else t.unbind(axis) for t, axis in zip(tensors, axes[1:], strict=True)]
        outputs = [summed(*member) for member in zip(*members, strict=True)]
        return tuple(map(torch.stack, zip(*outputs, strict=True))), 0


# torch reads this signature at every call, which otherwise takes longer than a small model's sums.
_Node.forward.__signature__ = inspect.signature(_Node.forward)  # type: ignore[attr-defined]


def _pulled_back(piece: Piece, wanted: Sequence[bool], *tensors: Tensor) -> Sequence[Tensor]:
    keep, inputs = torch.is_grad_enabled(), _leaves(tensors[: len(wanted)], wanted)
    with torch.enable_grad():
        return _gradients(piece(*inputs), _chosen(inputs, wanted), tensors[len(wanted) :], keep)


def _pushed_forward(piece: Piece, moving: Sequence[bool], *tensors: Tensor) -> Sequence[Tensor]:
    keep, inputs = torch.is_grad_enabled(), _leaves(tensors[: len(moving)], moving)
    with torch.enable_grad():
        # A pull-back is linear in what it pulls, and its transpose is the push forward.
        outputs = piece(*inputs)
        outer = [torch.zeros_like(output, requires_grad=True) for output in outputs]
        pulled = _gradients(outputs, _chosen(inputs, moving), outer, True)
        return _gradients(pulled, outer, tensors[len(moving) :], keep)


def _chosen(tensors: Sequence[Tensor], marks: Sequence[bool]) -> list[Tensor]:
    return [tensor for tensor, mark in zip(tensors, marks, strict=True) if mark]


def _leaves(tensors: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor]:
    """Distinct leaves, so that an input which was computed from another is not counted twice."""
    leaves: list[Tensor] = []
    for tensor, want in zip(tensors, wanted, strict=True):
        usable = tensor.is_leaf and tensor.requires_grad >= want and not any(tensor is leaf for leaf in leaves)
        leaves.append(tensor if usable else tensor.detach().requires_grad_(want))
    return leaves


def _gradients(outputs: Sequence[Tensor], of: list[Tensor], outer: Sequence[Tensor], keep: bool) -> Sequence[Tensor]:
    varying = [output.requires_grad for output in outputs]
    if not any(varying):
        return [torch.zeros_like(tensor) for tensor in of]
    found = torch.autograd.grad(
        _chosen(outputs, varying), of, _chosen(outer, varying), retain_graph=True, create_graph=keep, allow_unused=True
    )
    return [torch.zeros_like(tensor) if slope is None else slope for tensor, slope in zip(of, found, strict=True)]
