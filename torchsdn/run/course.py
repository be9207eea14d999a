"""A run in progress: what it was given, where it stands, and what it has on record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._torch_private import has_hooks
from torchsdn.engines.problem import as_runs, pick
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.point import Point
from torchsdn.optim.method import Method
from torchsdn.optim.reference import as_reference
from torchsdn.optim.theorem import Setting, Theorem, no_theorem
from torchsdn.run import ledger, measures
from torchsdn.run.arguments import memoryless, state_group, unwrap
from torchsdn.run.callbacks import Callback
from torchsdn.run.certificate import Examiner
from torchsdn.run.judge import Judge
from torchsdn.run.members import LastStep, Members, among
from torchsdn.run.recorder import Recorder
from torchsdn.run.rest import Rest
from torchsdn.run.steppers import stepper
from torchsdn.run.stopping import Stopping
from torchsdn.run.variants import Variant
from torchsdn.run.variation import Variants
from torchsdn.run.watch import Watcher


@dataclass(slots=True)
class Attempt:
    """A step of the live runs, before it is known for which of them it counts."""

    point: Point
    measured: np.ndarray  # of dtype MEASURES
    entry: np.ndarray  # of dtype ENTRY
    ends: np.ndarray | None  # a Status for each, or None if all go on
    changed: bool = False  # by the callback
    replaced: bool = False  # a part, perhaps by an equal one


class Course:
    """Takes ``simulate``'s arguments. Call its methods with gradients off.

    ``point`` is the state of the members that are still going, and ``measured`` has their numbers. The model holds the
    state of the others, and of all after ``sync()``.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: Lagrangian,
        optimizer: torch.optim.Optimizer,
        *,
        tol: float | None = None,
        scheduler: Any = None,
        closure: Callable[[], Any] | None = None,
        callback: Callable[[int, Lagrangian], Any] | None = None,
        record: int = 1,
        record_bytes: float | None = None,
        warn_when_thinning: bool = True,
        reference: Any = None,
        variants: Variant | Sequence[Variant] = (),
        cluster_tol: float | None = None,
        stop_early: bool = True,
        watch: Mapping[str, Callable[[Tensor], Any]] | None = None,
    ) -> None:
        model, optimizer, scheduler = unwrap(model, optimizer, scheduler)
        self.group = state_group(model, optimizer, scheduler, closure, callback)
        tol = None if tol is None else _checks.number("tol", tol, least=0)
        self.cluster_tol = None if cluster_tol is None else _checks.number("cluster_tol", cluster_tol, least=0)
        self.stop_early, self.watcher = _checks.flag("stop_early", stop_early), Watcher(watch)
        record = _checks.integer("record", record)
        room = min(2**31, _checks.memory() / 4) if record_bytes is None else record_bytes
        room = _checks.number("record_bytes", room, least=0)
        self.model, self.optimizer, self.evaluator = model, optimizer, model.evaluator()
        self.scheduler, self.closure = scheduler, closure
        self.variants = Variants(variants, as_runs(model.x).shape[1], traces_drift=self.stop_early)
        self.callback = None if callback is None else Callback(callback, self.variants)
        for variant in self.variants.each:
            self.evaluator.check_order("the stubborn mask", variant.labels)
        self.reference = None if reference is None else as_reference(self.evaluator, reference)
        self.stepper = stepper(model, optimizer, self.group, closure)
        self.curvature = isinstance(optimizer, Method) and optimizer.uses_curvature
        self.examiner = Examiner(self.theorem())
        self.judge = Judge(self.examiner, self.reference)

        self.point = self.evaluator.point(None, self.curvature)
        self.step, self.stop_requested, self.members = 0, False, Members(len(self.point.x))
        self.last_step: LastStep | None = None
        drift = self.variants.drift if self.variants.drifts else None
        self.stopping = Stopping(self.point, tol, self.group, drift, scheduled=scheduler is not None)
        guided = self._has_own_loss() or has_hooks(model, model.x, optimizer) or self.variants.drifts
        self.rest = Rest(self.evaluator, optimizer, self.point, self.stopping, plain=not guided)
        self.measured = self.measure(self.point, self.point)
        if not np.isfinite(value := self.measured["lyapunov"]).all():
            raise ValueError(
                f"the Lyapunov value at the start is {value[~np.isfinite(value)][0]}, but must be finite; check "
                "that the state is, and that the measurement, potential and dual are defined there and do not overflow"
            )
        self.stopping.remember(self.measured, self.members.live)
        self.ledger = ledger.Ledger(self.judge.describe(self.point, self.measured))
        self.recorder = Recorder(self.state(), record, room, warn_when_thinning)
        self.watch(self.members.live)

    def may_rest(self) -> bool:
        return self.stop_early and not self.variants.noisy

    def may_cycle(self) -> bool:
        unchanging = self.variants.steady and self.closure is self.scheduler is None
        return self.may_rest() and unchanging and memoryless(self.optimizer, self.group)

    def measure(self, old: Point, new: Point, bracket: tuple[float, Tensor] | None = None) -> np.ndarray:
        return measures.measure(old, new, bracket, pick(self.stopping.floors, new.problem.runs), self.stopping.relative)

    def watch(self, live: np.ndarray) -> None:
        if self.watcher.functions:
            self.watcher.take(self.state(), live)

    def _has_own_loss(self) -> bool:
        return self.closure is not None or type(self.model).forward is not Lagrangian.forward

    def theorem(self) -> Theorem:
        optimizer, obstacle = self.optimizer, self.variants.obstacle
        setting = Setting(self.evaluator, self.group, self.reference, self.variants.everyone_moves)
        if self._has_own_loss():
            return no_theorem(setting, "the steps follow a closure or a forward of your own, not the Lagrangian alone")
        if not isinstance(optimizer, Method):
            return no_theorem(setting, f"{type(optimizer).__name__} is not one of torchsdn's optimizers")
        if len(optimizer.members()) > 1:
            return no_theorem(setting, "the optimizer moves other parameters besides the state")
        return optimizer.theorem(setting) if obstacle is None else no_theorem(setting, obstacle)

    def state(self) -> Tensor:
        """The present state in the user's shape. It will not change."""
        x = self.point.x
        return x.view(self.evaluator.state.shape) if self.point.problem.runs is None else self.whole(x[None])[0]

    def whole(self, states: Tensor) -> Tensor:
        """States of the live runs, stacked on a first axis, with those that have ended and in the user's shape."""
        runs, state = self.point.problem.runs, self.evaluator.state
        if runs is not None:
            states = as_runs(state.detach()).expand(len(states), -1, -1, -1).index_copy(1, runs, states)
        return states.view(-1, *state.shape)

    def sync(self) -> None:
        self.evaluator.write(self.point.x, self.point.mu, self.point.problem.runs)

    def should_stop(self) -> bool:
        """Whether a stop has been requested, in any process of a shared run."""
        if (ranks := self.evaluator.engines.ranks) is None:
            return self.stop_requested
        # A signal may set the flag at any moment, so only the value that every rank has seen decides.
        agreed = ranks.any(self.stop_requested, self.point.x)
        self.stop_requested |= agreed
        return agreed

    def state_dict(self) -> dict[str, Any]:
        """Everything that the run has done, as tensors and plain values: the model and the optimizer too."""
        self.sync()
        if self.last_step is not None and len(live := self.members.live):
            self.members.moves[live] = self.last_step.farthest(self.point, live)
        pieces = {name: getattr(self, name).state_dict() for name in _PIECES}
        return {"step": self.step, **self.members.state_dict(), **pieces}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from ``state``, in a run that was built with the same arguments."""
        self.step, self.last_step = state["step"], None
        self.members.load_state_dict(state)
        for name in _PIECES:
            getattr(self, name).load_state_dict(state[name])
        # Loading replaces the optimizer's groups.
        self.group = state_group(self.model, self.optimizer)
        self.stepper = stepper(self.model, self.optimizer, self.group, self.closure)
        if len(self.members.live):
            self.point = self.evaluator.point(self.members.runs(self.point.x.device), self.curvature)
            self.measured = self.measure(self.point, self.point)
        else:
            self.point = among(self.evaluator, self.point, np.zeros(len(self.members.ends), bool))


_PIECES = ("model", "optimizer", "stopping", "ledger", "recorder", "examiner", "variants", "watcher")
