"""Which Lagrangian a tensor's gradient came from, so that a step on that tensor knows its degree and curvature."""

import re
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from torchsdn._modes import outside_compiler
from torchsdn._torch_private import base_of, gradient_hooks
from torchsdn.engines.problem import Sums, as_runs, pick
from torchsdn.lagrangian import owners
from torchsdn.lagrangian.autograd import PairEnergy
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.focus import focus_on
from torchsdn.lagrangian.point import Pairs
from torchsdn.lagrangian.reads import nodes_behind

# Nodes of torch's graph that only choose, arrange or convert numbers.
_COPYING = re.compile(
    r"(Index|IndexSelect|Embedding|Gather|Select|Slice|Unbind|Split|Transpose|T|Permute"
    r"|Clone|ToCopy|(Unsafe)?View|ReshapeAlias|Squeeze|Unsqueeze)Backward\d"
)
_JOINING = re.compile(r"(Cat|Stack)Backward\d")


class Visit(NamedTuple):
    """A Lagrangian that was evaluated at a tensor."""

    model: Evaluator
    pairs: Pairs
    #: Whether the tensor is that model's state.
    own: bool
    #: Those of the same model, with other edges or settings, whose gradients were added up with this one's.
    earlier: tuple["Visit", ...] = ()


class _Visits:
    """Kept among the tensor's hooks, which live as long as it does and are neither copied nor saved."""

    changes_nothing = True

    def __init__(self, leaf: Tensor) -> None:
        self._leaf = weakref.ref(leaf)
        self.visits: list[Visit] = []
        self.in_part = self._pass_ended = False
        #: Whether the last backward pass came through a Lagrangian.
        self.recent = False
        #: Whether a step has used the visits.
        self.spent = False
        #: One that was made inside a ``torch.autograd.Function``, so that no hook can tell of its gradient.
        self.unseen: Visit | None = None

    def __call__(self, gradient: Tensor) -> None:
        if self.unseen is not None and (leaf := self._leaf()) is not None:
            self.add(self.unseen, leaf)
        if self.spent:
            self._forget()
        self.recent, self._pass_ended, self.unseen = not self._pass_ended, True, None

    def _forget(self) -> None:
        self.visits, self.in_part, self.spent = [], False, False

    def add(self, visit: Visit | None, leaf: Tensor) -> None:
        """None stands for a visit to a copy or a part of the tensor."""
        if self.spent or (self._pass_ended and leaf.grad is None):
            self._forget()
        if visit is None:
            self.in_part = True
        else:
            current = [other for other in self.visits if _is_current(other, leaf)]
            others = [other for other in current if other.model.engines is not visit.model.engines]
            last = next((other for other in current if other.model.engines is visit.model.engines), None)
            if last is not None and _is_another_batch(last, visit) and not self._was_zeroed(leaf):
                visit = visit._replace(earlier=(*last.earlier, last._replace(earlier=())))
            self.visits = [*others, visit]
        self._pass_ended = False

    def _was_zeroed(self, leaf: Tensor) -> bool:
        return self._pass_ended and leaf.grad is not None and not leaf.grad.to_dense().any()


def _is_another_batch(last: Visit, visit: Visit) -> bool:
    """The same sums again only scale the loss, which leaves the degrees as they are."""
    before, now = last.pairs.sums, visit.pairs.sums
    if before.force.shape != now.force.shape:
        return False
    return bool(last.earlier) or not (torch.equal(before.degree, now.degree) and torch.equal(before.force, now.force))


def _visits_of(leaf: Tensor) -> _Visits | None:
    return next((hook for hook in gradient_hooks(leaf) if isinstance(hook, _Visits)), None)


def _keep_visits_of(leaf: Tensor) -> _Visits:
    if (visits := _visits_of(leaf)) is None:
        leaf.register_hook(unserializable_hook(visits := _Visits(leaf)))
    return visits


def expect(state: Tensor, visit: Visit) -> None:
    """Note the visit when the next gradient reaches ``state``. A reentrant checkpoint differentiates only a copy."""
    _keep_visits_of(state).unseen = visit._replace(model=replace(visit.model, state=state.detach()))


def watch(state: Tensor, y: Tensor, visit: Visit, energy: PairEnergy) -> None:
    """Note the visit when a gradient passes ``y`` on its way to ``state``, or to the tensor that it reshapes."""
    leaf = state if state.is_leaf else base_of(state)
    reshaped = leaf is not None and leaf.numel() == state.numel() and leaf.is_contiguous() and state.is_contiguous()
    whole = leaf is not None and leaf.is_leaf and leaf.requires_grad and (leaf is state or reshaped)
    if not (sources := [leaf] if whole and leaf is not None else _copied_from(state)):
        return
    noted = list(map(_keep_visits_of, sources))
    visit = visit._replace(model=replace(visit.model, state=state.detach()))

    def arrived(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        for visits, source in zip(noted, sources, strict=True):
            visits.add(visit if whole else None, source)
        gated = whole and gradient.requires_grad
        return Gate.apply(gradient, Passage(sources[0], visit, energy.factor)) if gated else None

    y.register_hook(partial(_hidden, arrived))


@outside_compiler
def _hidden(hook: Callable[[Tensor | None], Tensor | None], gradient: Tensor | None) -> Tensor | None:
    return hook(gradient)


def _copied_from(state: Tensor) -> list[Tensor]:
    leaves, seen = [], set()
    waiting: list[Any] = [state.grad_fn]
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            leaves.append(node.variable)
        elif _JOINING.fullmatch(node.name()):
            waiting += [child for child, _ in node.next_functions]
        elif _COPYING.fullmatch(node.name()):
            waiting.append(node.next_functions[0][0])
    return leaves


def seen_in_part(parameter: Tensor) -> bool:
    """Whether its gradient came from a Lagrangian at some of its numbers, or at a copy of them."""
    return (noted := _visits_of(parameter)) is not None and noted.in_part


def behind_gradient(parameter: Tensor) -> list[Visit]:
    """The Lagrangians that ``parameter.grad`` came from. Its own model, if it is among them, counts alone.

    Call with gradients off.
    """
    if (noted := _visits_of(parameter)) is None:
        return []
    noted.spent = True
    visits = [visit for visit in noted.visits if _is_current(visit, parameter)]
    if owners.owner(parameter) is None:
        moved = noted.visits if noted.recent and not visits else []
        visits += [_afresh(visit, parameter) for visit in moved if visit.model.state.numel() == parameter.numel()]
    elif len(visits) > 1 or noted.in_part or not noted.recent:
        visits = [visit for visit in visits if visit.own]
    return [visit for visit in visits if visit.own][-1:] or visits


def _afresh(visit: Visit, parameter: Tensor) -> Visit:
    """For a tensor that has been changed between the backward pass and the step."""
    model = replace(visit.model, state=parameter.detach().reshape(visit.model.state.shape))
    pairs = model.pairs(model.problem(None, model.state.detach()))
    return Visit(model, pairs, visit.own, tuple(_afresh(each, parameter) for each in visit.earlier))


def at_parameter(parameter: Tensor, visit: Visit | None, curvature: bool) -> tuple[Evaluator, Pairs]:
    """The model and sums to step on. Without a visit they are the owner's, taken afresh. Call with gradients off."""
    if (owner := owners.owner(parameter)) is not None:
        owner.expect_curvature(curvature)
    if visit is None:
        assert owner is not None
        model = owner.evaluator()
        return model, model.pairs(model.problem(focus_on(parameter).runs), curvature)
    shape, sums = visit.model.state.shape, _sums_of(visit, curvature)
    for earlier in visit.earlier:
        degree, force, bend, totals = _sums_of(earlier, curvature)
        bend = None if bend is None or sums.curvature is None else bend + sums.curvature
        sums = Sums(sums.degree + degree, sums.force + force, bend, sums.totals + totals)
    model = replace(visit.model, state=parameter if parameter.shape == shape else parameter.view(shape))
    return model, visit.pairs._replace(sums=sums)


def _sums_of(visit: Visit, curvature: bool) -> Sums:
    model, (problem, x, mu, sums) = visit.model, visit.pairs
    return model.sums(problem, model.transformed(x), mu, True) if curvature and sums.curvature is None else sums


def _is_current(visit: Visit, leaf: Tensor) -> bool:
    like = visit.model.state
    if leaf.numel() != like.numel():
        return False
    return taken_at(visit.pairs, leaf.detach().reshape(like.shape), focus_on(leaf).runs)


def taken_at(pairs: Pairs, state: Tensor, runs: Tensor | None) -> bool:
    x = pick(as_runs(state.detach()), runs)
    return (pairs.x.dtype, pairs.x.device) == (x.dtype, x.device) and torch.equal(pairs.x, x)


@dataclass(slots=True)
class Passage:
    """A Lagrangian's part in a gradient that has a graph of its own."""

    leaf: Tensor
    visit: Visit
    #: The Lagrangian's factor in the loss.
    factor: Tensor | float
    #: While it is closed, a second derivative leaves the Lagrangian out.
    closed: bool = False


class Gate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, passage: Passage) -> Tensor:
        ctx.passage = passage
        return gradient.view_as(gradient)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, None]:
        return None if ctx.passage.closed else outer, None


def passages(gradient: Tensor, leaf: Tensor, model: Evaluator) -> list[Passage]:
    """Those of this model at this tensor, in the gradient's graph."""
    found = [node.passage for node in nodes_behind(gradient) if isinstance(getattr(node, "passage", None), Passage)]
    return [passage for passage in found if passage.leaf is leaf and passage.visit.model.engines is model.engines]
