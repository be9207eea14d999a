"""Halving a step until the objective falls by what the step promises."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsdn.optim._view import Move, Slot, View, for_each_run

# From a slot and its step size: the new y, and the terms of the promised drop.
Trial = Callable[[Slot, Tensor | float], tuple[Tensor, Tensor]]

# Enough to take any float64 to zero.
_MOST_HALVINGS = 2200


def step(view: View, trial: Trial) -> Move:
    """Step every slot, with one search for the groups that ask for it. Each run of an ensemble has its own."""
    fixed = {
        index: slot.state_at(trial(slot, float(slot.group["lr"]))[0])
        for index, slot in enumerate(view.slots)
        if not slot.group["line_search"]
    }
    if len(fixed) == len(view.slots):
        return Move(list(fixed.values()))
    move = _search(view, trial)
    if fixed:
        return Move([fixed.get(index, state) for index, state in enumerate(move.states)])
    return move


def _search(view: View, trial: Trial) -> Move:
    value, rounding = view.value()

    def total(terms: list[Tensor]) -> Tensor:
        sums = view.total(terms)
        return sums if len(sums) == len(value) else sums.sum(0, keepdim=True)

    def attempt(share: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        ys, promises = zip(*(_try(slot, trial, share) for slot in view.slots), strict=True)
        visible = [
            ~((y - slot.y).abs() <= torch.finfo(y.dtype).eps * (slot.point.scale if slot.point else slot.y).abs())
            for slot, y in zip(view.slots, ys, strict=True)
        ]
        return list(ys), total(list(promises)), total(visible) > 0

    def states(ys: list[Tensor], chosen: Tensor) -> list[Tensor]:
        return [
            slot.state_at(torch.where(chosen[:, None, None].to(y.device), y, slot.y))
            for slot, y in zip(view.slots, ys, strict=True)
        ]

    share = torch.ones_like(value)
    ys, promised, visible = attempt(share)
    little_promised = promised <= rounding
    # A promise below rounding may still bring a drop above it, so only a flat slope ends the search before it starts.
    slope = total([slot.force * (slot.y - y) for slot, y in zip(view.slots, ys, strict=True)])
    searching, accepted, reached = ~(slope <= rounding), torch.zeros_like(visible), None
    broken = ~total([slot.force for slot in view.slots]).isfinite()
    for _ in range(_MOST_HALVINGS):
        searching &= visible & ~broken
        if not searching.any():
            break
        usable = searching & total(ys).isfinite()
        if usable.any():
            reached = view.moved(states(ys, usable | accepted))
            drop = value - reached.value()[0]
            accepted |= usable & drop.isfinite() & (drop >= promised) & (drop > 0)
            searching &= ~accepted
        share = torch.where(searching, share / 2, share)
        ys, promised, visible = attempt(share)
    return Move(
        states(ys, accepted | broken),
        rate=share * float(view.slots[0].group["lr"]),
        promised=torch.where(accepted, promised, 0),
        settled=~accepted & ~broken & little_promised,
        stalled=~accepted & ~broken & ~little_promised,
        reached=reached if accepted.all() else None,
    )


def _try(slot: Slot, trial: Trial, share: Tensor) -> tuple[Tensor, Tensor]:
    if not slot.group["line_search"] or not slot.group["lr"]:
        return slot.y, torch.zeros_like(slot.y)
    return trial(slot, for_each_run(share * float(slot.group["lr"]), slot.y))
