"""Whether a run that moves no more is at rest, or only held up while a large force remains."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines import probe
from torchsdn.engines.problem import Problem, pick, total
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.optim.method import Method
from torchsdn.optim.view import Group
from torchsdn.run.steppers import PointView
from torchsdn.run.stopping import Stopping

KINK = "the line search found no way down, as on a kink"
# A pull is large above this share of the distances at the start, and this many times rounding and the tolerance.
_LARGE, _ROUNDINGS, _TOLERANCES = 1e-2, 16, 128
_SAMPLE = 1024
# Few runs ask for the pulls at the start, but a larger start is not worth its memory until then.
_MOST_KEPT = 2**22


class Rest:
    """A pull is a force divided by the stiffness behind it: for HK, the distance to the neighbours' mean.

    ``plain`` says that nothing but the optimizer moves the state, and nothing but the model's force guides it.
    """

    def __init__(
        self, model: Evaluator, optimizer: torch.optim.Optimizer, start: Point, stopping: Stopping, *, plain: bool
    ) -> None:
        self._optimizer, self._stopping, self.plain = optimizer, stopping, plain
        self._start: Point | np.ndarray = replace(start, mu=None)
        self._flatness: Tensor | None = None
        if start.y.numel() > _MOST_KEPT:
            self._first_pulls(model)
        self.by_turns = isinstance(optimizer, Method) and optimizer.by_turns

    def pulls(self, model: Evaluator, group: Group, point: Point, free: Tensor | None) -> np.ndarray:
        """The largest in each run. NaN where the force does not tell how far the agents have to go."""
        force = self._force(model, group, point, free)
        return np.full(len(point.y), np.nan) if force is None else _known(model, _largest(_pull(model, point, force)))

    def leads(self, model: Evaluator, group: Group, point: Point, free: Tensor | None) -> Tensor | None:
        """Each agent's pull as a vector, on the CPU."""
        force = self._force(model, group, point, free)
        return None if force is None else (force / _stiffness(model, point).unsqueeze(2)).cpu()

    def has_eased(
        self, model: Evaluator, group: Group, point: Point, free: Tensor | None, runs: np.ndarray
    ) -> np.ndarray:
        """Whether little is left of the force at the start, or else that force tells nothing. It needs no units."""
        if (force := self._force(model, group, point, free)) is None:
            return np.ones(len(runs), bool)
        little = np.maximum(_LARGE * self._first_pulls(model), self._stopping.floors.cpu().numpy())
        return _largest(_pull(model, point, force)) <= little[runs]

    def examine(
        self, model: Evaluator, group: Group, point: Point, free: Tensor | None, runs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, dict[int, str]]:
        """For runs whose step of size ``sizes`` was quiet: their pulls, and why those that stalled did."""
        if (force := self._force(model, group, point, free)) is None:
            return np.full(len(runs), np.nan), self._guided_stalls(model, group, point, free, runs, sizes)
        pull = self._scaled_pull(model, point, force)
        largest = _largest(pull)
        if (lengths := self._large(model, point, pull, largest, runs)) is None:
            return _known(model, largest), {}
        causes = self._stalls(model, group, point, force, lengths, runs, sizes)
        # A force that gives way at once is on a kink or a stiff spring, and is no measure of the distance to go.
        return np.where((pull > lengths).any(1).cpu().numpy(), np.nan, _known(model, largest)), causes

    def _large(
        self, model: Evaluator, point: Point, pull: Tensor, largest: np.ndarray, runs: np.ndarray
    ) -> Tensor | None:
        """For each agent, above what length its pull is large. None if no pull is."""
        if not largest.any():
            return None
        large = _LARGE * np.minimum(self._stopping.gaps[runs], bounds_of(point.problem, len(runs)))
        if (largest <= large).all():
            return None
        flatness = 1 if self._flatness is None else self._flatness.cpu().double().numpy()[runs, 0]
        large = np.maximum(large, _LARGE * self._first_pulls(model)[runs] / flatness)
        large = large.clip(min=_TOLERANCES * (self._stopping.tol or 0))
        rounding = _ROUNDINGS * torch.finfo(point.y.dtype).eps * point.scale.abs().amax(2)
        lengths = rounding.maximum(torch.from_numpy(large).to(rounding)[:, None])
        return lengths if (pull > lengths).any() else None

    def _stalls(
        self,
        model: Evaluator,
        group: Group,
        point: Point,
        force: Tensor,
        lengths: Tensor,
        runs: np.ndarray,
        sizes: np.ndarray,
    ) -> dict[int, str]:
        pull = self._scaled_pull(model, point, force)
        if not (stuck := pull > lengths).any():
            return {}
        stalled = _persists(model, point, force * stuck.unsqueeze(2), lengths)
        agents = (pull * stuck).argmax(1).tolist()
        return {
            int(runs[k]): self._cause(model, group, point, k, agents[k], moved=sizes[k] > 0)
            for k in np.flatnonzero(stalled).tolist()
        }

    def _guided_stalls(
        self, model: Evaluator, group: Group, point: Point, free: Tensor | None, runs: np.ndarray, sizes: np.ndarray
    ) -> dict[int, str]:
        """Something of the user's may balance the force. But not one whose step would be too small to show anyway."""
        if not isinstance(self._optimizer, Method):
            return {}
        force = model.space.tangent(point.y, point.force) * (1 if free is None else free)
        pull = self._scaled_pull(model, point, force)
        if (lengths := self._large(model, point, pull, _largest(pull), runs)) is None:
            return {}
        if (step := self._optimizer.step_by_force(PointView(model, group, point, free))) is None:
            return {}
        quiet = self._stopping.floors[runs.tolist()][:, None, None] + self._stopping.relative * point.scale.abs()
        return self._stalls(model, group, point, force * (step.abs() <= quiet), lengths, runs, sizes)

    def _scaled_pull(self, model: Evaluator, point: Point, force: Tensor) -> Tensor:
        """A g without m may be very flat in the state's units, and its small force then stands for a long way."""
        if model.measurement.m or model.potential is not None or not force.any():
            return _pull(model, point, force)
        if self._flatness is None:
            # Once the start is given up, the present point stands in for it.
            start = self._start.y if isinstance(self._start, Point) else model.transformed(point.problem.like)
            steepness = probe.steepness(model.problem(), start)
            self._flatness = steepness.where(steepness > torch.finfo(steepness.dtype).tiny, 1).clamp(max=1)[:, None]
        return _pull(model, point, force) / pick(self._flatness, point.problem.runs)

    def _first_pulls(self, model: Evaluator) -> np.ndarray:
        if isinstance(self._start, Point):
            self._start = _largest(_pull(model, self._start, self._start.force))
        return self._start

    @cached_property
    def _is_stock(self) -> bool:
        return type(self._optimizer).__module__.startswith("torch.optim.")

    def _force(self, model: Evaluator, group: Group, point: Point, free: Tensor | None) -> Tensor | None:
        """The part of the force that vanishes where this method is at rest, if that is known."""
        follows: Tensor | bool
        if not self.plain:
            return None
        if isinstance(self._optimizer, Method):
            follows = self._optimizer.follows_force(group, model, point)
        else:
            follows = self._is_stock and not any(group.get(key) for key in ("weight_decay", "lambd", "maximize"))
        if follows is False:
            return None
        force = model.space.tangent(point.y, point.force)
        for mask in (follows, free):
            force = force * mask if isinstance(mask, Tensor) else force
        return force

    def _cause(self, model: Evaluator, group: Group, point: Point, run: int, agent: int, *, moved: bool) -> str:
        optimizer, dtype = self._optimizer, str(point.y.dtype).removeprefix("torch.")
        name, wider = type(optimizer).__name__, point.y.dtype != torch.float64
        force = f"the force on agent {agent} is {float(point.force[run, agent].double().norm()):.3g}"
        if isinstance(optimizer, Method) and (why := optimizer.hindrance(group, model, point, run, agent)):
            return f"{force}, but {why}"
        if group.get("line_search") and not moved:
            return f"{force}, but {_too_coarse(point, run)}"
        lower = "".join(f", or lower {key}" for key in ("m", "self_weight") if group.get(key) is not None)
        if moved and self._stopping.tol:
            return f"{force}, but {name}'s step is below tol; raise lr{lower}, or lower tol"
        remedy = f"raise lr{lower}{', or use float64' * wider}"
        return f"{force}, but {name}'s step is lost in the rounding of {dtype}; {remedy}"


def search_failure(model: Evaluator, point: Point, run: int) -> str:
    """Why a line search found no way down, although the slope promised one."""
    gain = total(point.problem.by_mass(_pull(model, point, point.force) * point.force.abs().sum(2)))
    return _too_coarse(point, run) if gain[run] <= _ROUNDINGS * point.rounding()[run] else KINK


def _too_coarse(point: Point, run: int) -> str:
    dtype = str(point.y.dtype).removeprefix("torch.")
    return (
        f"{dtype} rounds the Lyapunov value, {float(point.energy[run]):.3g}, too coarsely for the line search to see a "
        f"drop; {'use float64, or ' * (dtype != 'float64')}use Fixed() if the bound is far wider than the spread"
    )


def bounds_of(problem: Problem, runs: int) -> np.ndarray:
    """Each run's median confidence bound. Infinite where it has none."""
    if (bounds := problem.bounds) is None:
        return np.full(runs, math.inf)
    some = bounds.detach()[:, :: max(1, bounds.shape[1] // _SAMPLE)].double().cpu().numpy()
    middle = np.sort(some, 1)[:, some.shape[1] // 2]
    return np.where(middle > 0, middle, math.inf) + np.zeros(runs)


def _pull(model: Evaluator, point: Point, force: Tensor) -> Tensor:
    return force.abs().amax(2) / _stiffness(model, point)


def _stiffness(model: Evaluator, point: Point) -> Tensor:
    masses, potential = point.problem.masses, model.potential
    stiffness = point.degree.abs() + (1 if masses is None else masses)
    if (m := model.measurement.m) and m != 1:
        stiffness = stiffness * float(m)
    if potential is not None and potential.m is not None:
        own = torch.as_tensor(potential.m, device=point.y.device).detach().to(point.y)
        stiffness = stiffness + (own.reshape(-1) if own.numel() == point.y.shape[1] else own.max())
    return stiffness


def _largest(pull: Tensor) -> np.ndarray:
    return pull.amax(1).double().cpu().numpy()


def _known(model: Evaluator, pulls: np.ndarray) -> np.ndarray:
    """Without the bounds m, a pull is in the units of g and not those of the state."""
    bounded = model.measurement.m and (model.potential is None or model.potential.m is not None)
    return pulls if bounded else np.where(pulls == 0, 0, np.nan)


def _persists(model: Evaluator, point: Point, force: Tensor, lengths: Tensor) -> np.ndarray:
    """Whether the force is still there after the agents have given way to it a little."""
    step = force / force.abs().amax(2, keepdim=True).where(force.any(2, keepdim=True), 1) * lengths.unsqueeze(2) / 4
    there = model.at(point.problem, model.state_at(point.y - step, point.y, point.x).contiguous(), point.mu)
    before = total(step.double() * force)
    return ((total(step.double() * there.force) > before / 4) & (before > 0)).cpu().numpy()
