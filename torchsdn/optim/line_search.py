"""Halving a step until the objective falls by what the step promises."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.lagrangian.point import ROUNDING_ULPS
from torchsdn.optim.method import Method
from torchsdn.optim.theorem import Check, Setting, Step, Theorem
from torchsdn.optim.view import Group, Move, Slot, View, for_each_run, lr_of

# From a slot and its step size: the new y, and the terms of the promised drop.
Trial = Callable[[Slot, Tensor | float], tuple[Tensor, Tensor]]

# Enough to take any float64 to zero.
_MOST_HALVINGS = 2200
# The share of the rounding allowance that is one unit in the last place.
_NOISE = 1 / ROUNDING_ULPS


class Accepted(Theorem):
    name = "the line search's test"
    advice = "something besides the line search has moved the state or changed the model"

    def check(self, step: Step) -> Check:
        promised = step.move.promised
        return Check(step.drop, None if promised is None else promised.cpu().numpy(), step.rounding)


class Searching(Method):
    """A method with the option ``line_search``, which alone gives it a promise."""

    def _check_options(self, group: Group) -> None:
        group["line_search"] = _checks.flag("line_search", group["line_search"])

    def _closure_user(self, group: Group) -> str | None:
        return "line_search=True" if group["line_search"] else None

    def _obstacle(self, setting: Setting) -> str | None:
        if setting.group["line_search"]:
            return None
        return f"{type(self).__name__} at a fixed step need not descend; line_search=True does"

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        return Accepted(obstacles)


def keep_to_space(view: View) -> None:
    """A search must not promise what only a step off the sphere could gain, so it follows the force along it."""
    for slot in view.slots:
        if slot.group["line_search"] and slot.model is not None:
            slot.force = slot.model.space.tangent(slot.y, slot.force)


def step(view: View, trial: Trial) -> Move:
    """Step every slot, with one search for the groups that ask for it. Each run of an ensemble has its own."""
    fixed = {
        index: slot.state_at(trial(slot, lr_of(slot.group))[0])
        for index, slot in enumerate(view.slots)
        if not slot.group["line_search"]
    }
    if len(fixed) == len(view.slots):
        return Move(list(fixed.values()))
    move = _search(view, trial)
    if fixed:
        return Move([fixed.get(index, state) for index, state in enumerate(move.states)])
    return move


class _Attempt(NamedTuple):
    """A trial of every slot. The tensors have one value for each run, or one for all."""

    ys: list[Tensor]
    promised: Tensor
    #: What it gains to first order.
    gain: Tensor
    #: Whether it moves by more than rounding.
    visible: Tensor


def _attempt(view: View, trial: Trial, share: Tensor) -> _Attempt:
    ys, promises, gains, visible = [], [], [], []
    for slot in view.slots:
        y, promise = _try(slot, trial, share)
        fall = slot.y - y
        last_place = torch.finfo(fall.dtype).eps * (slot.point.scale if slot.point else slot.y).abs()
        ys.append(y)
        promises.append(promise)
        gains.append(slot.force * fall)
        visible.append(~(fall.abs() <= last_place))
    return _Attempt(ys, _total(view, promises, share), _total(view, gains, share), _total(view, visible, share) > 0)


def _total(view: View, terms: list[Tensor], like: Tensor) -> Tensor:
    """Run by run if ``like`` goes by run, and otherwise over everything."""
    sums = view.total(terms)
    return sums if len(sums) == len(like) else sums.sum(0, keepdim=True)


def _states(view: View, ys: list[Tensor], chosen: Tensor) -> list[Tensor]:
    """The chosen runs at ``ys``, and the others where they are."""
    return [
        slot.state_at(torch.where(chosen[:, None, None].to(y.device), y, slot.y))
        for slot, y in zip(view.slots, ys, strict=True)
    ]


def _search(view: View, trial: Trial) -> Move:
    value, rounding = view.value()
    share = torch.ones_like(value)
    ys, promised, gain, visible = _attempt(view, trial, share)
    little_promised = promised <= rounding
    # A promise below rounding may still bring a drop above it, so only a flat slope ends the search before it starts.
    searching = ~(gain <= rounding)
    accepted = torch.zeros_like(visible)
    reached = None
    broken = ~_total(view, [slot.force for slot in view.slots], value).isfinite()
    # The most that a parabola through any trial could gain. NaN until a trial has told.
    attainable = torch.full_like(value, torch.nan)
    for _ in range(_MOST_HALVINGS):
        # A coordinate at zero never rounds, so the gain is asked too: any drop of such a trial is noise.
        searching &= visible & ~broken & ~(gain <= _NOISE * rounding)
        if not searching.any():
            break
        usable = searching & _total(view, ys, value).isfinite()
        if usable.any():
            reached = view.moved(_states(view, ys, usable | accepted))
            drop = value - reached.value()[0]
            accepted |= usable & drop.isfinite() & (drop >= promised) & (drop > 0)
            searching &= ~accepted
            attainable = torch.where(usable & drop.isfinite(), attainable.fmax(gain**2 / (gain - drop) / 4), attainable)
        share = torch.where(searching, share / 2, share)
        ys, promised, gain, visible = _attempt(view, trial, share)
    # At a smooth minimum a step that is far too long still promises more than rounding. On a kink the parabolas do too.
    exhausted = little_promised | (attainable <= rounding)
    return Move(
        _states(view, ys, accepted | broken),
        rate=share * float(view.slots[0].group["lr"]),
        promised=torch.where(accepted, promised, 0),
        settled=~accepted & ~broken & exhausted,
        stalled=~accepted & ~broken & ~exhausted,
        reached=reached if accepted.all() else None,
    )


def _try(slot: Slot, trial: Trial, share: Tensor) -> tuple[Tensor, Tensor]:
    if not slot.group["line_search"] or not slot.group["lr"]:
        return slot.y, torch.zeros_like(slot.y)
    return trial(slot, for_each_run(share * float(slot.group["lr"]), slot.y))
