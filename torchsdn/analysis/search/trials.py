"""Running cases, telling a rise from rounding, and climbing towards one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn.analysis.family import as_member, build_optimizer, call, wanted
from torchsdn.analysis.search.space import Cases, Space
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.point import ROUNDING_ULPS
from torchsdn.optim import Rule
from torchsdn.optim.method import Method
from torchsdn.parts.rounding import traced_size
from torchsdn.parts.spaces import FLAT
from torchsdn.run.arguments import memoryless, state_group
from torchsdn.simulation import simulate

_PARENTS, _CHILDREN = 8, 248
# Far above rounding and far below any rise worth reporting, as a share of the numbers' size.
_NUDGE = 1e-11


@dataclass
class Outcome:
    """``states`` and ``values`` have a row for the start and each step; the others a row for each step."""

    cases: Cases
    states: np.ndarray
    values: np.ndarray
    rose: np.ndarray
    #: Two measures of how near a step came to rising, on a first axis. Each has dead ends that the other has not.
    scores: np.ndarray
    promised: np.ndarray

    def find(self, cost: np.ndarray | None = None) -> "Find | None":
        """The earliest rise; among those the one of least cost, and then the clearest."""
        if not self.rose.any():
            return None
        step = int(self.rose.any(1).argmax())
        runs = np.flatnonzero(self.rose[step])
        run = runs[np.lexsort([-self.scores[0, step, runs], *([] if cost is None else [cost[runs]])])[0]]
        return Find(
            self.cases[run],
            step + 1,
            self.states[: step + 2, run],
            self.values[: step + 2, run],
            self.promised[step, run],
        )


@dataclass
class Find:
    case: Cases
    step: int
    states: np.ndarray
    values: np.ndarray
    promised: float


class Trials:
    def __init__(self, family: Any, method: Any, candidate: Callable[..., Any] | None, space: Space) -> None:
        self.family, self.method, self.candidate, self.space = family, method, candidate, space
        self.starts = self.steps = 0
        self.memoryless = True
        self._geometry = FLAT
        #: Whether the claim is a rule's own promise. Breaking it then counts as the rise.
        self.tests_promise = False

    def build(self, cases: Cases) -> tuple[Lagrangian, torch.optim.Optimizer]:
        x0, parameters = self.space.unpack(cases)
        model = as_member(call(self.family, x0, parameters), x0)
        optimizer = build_optimizer(self.method, self.family, model, parameters)
        if isinstance(optimizer, Method):
            # A find must repeat outside its ensemble.
            optimizer.common_draws = True
        return model, optimizer

    def leave_out_refused_ends(self) -> None:
        """An end such as x = 0 under the entropy, or beta = 0, is left out of its range."""
        space, middle = self.space, self.space.draw(1, self.space.fewest)
        self._geometry = self.build(middle)[0].evaluator().space
        for name, ends in (("agents", space.ends), ("shared", space.shared_ends)):
            for side, column in np.ndindex(ends.shape):
                numbers = getattr(middle, name).copy()
                numbers[..., column] = ends[side, column]
                try:
                    self.build(replace(middle, **{name: numbers}))
                except ValueError:
                    ends[side, column] += 1e-9 * (ends[1 - side, column] - ends[side, column])

    def _admitted(self, cases: Cases) -> Cases:
        """Rounding can give a sphere the zero vector. Such an agent goes to a corner of the range instead."""
        d, ends = self.space.d, self.space.ends
        refused = self._geometry.lacks(torch.from_numpy(cases.agents[:, :, :d])).numpy()
        if not refused.any():
            return cases
        agents = cases.agents.copy()
        agents[refused, :d] = ends[int(ends[1, 0] != 0), :d]
        return replace(cases, agents=agents)

    def run(self, cases: Cases, steps: int) -> Outcome:
        cases = self._admitted(cases)
        model, optimizer = self.build(cases)
        result = simulate(model, optimizer, steps, progress=False)
        if "stopped" in result.status:
            raise KeyboardInterrupt
        self.starts, self.steps = self.starts + len(cases), self.steps + int(result.steps.sum())
        self.memoryless &= memoryless(optimizer, state_group(model, optimizer)) and model.dual.stored is None
        values, rose, states = result.lyapunov, result.rose, result.states
        promised = torch.zeros_like(result.promised)
        self.tests_promise = self.candidate is None and isinstance(optimizer, Rule) and optimizer.conjectures
        if self.candidate is not None:
            values, rose = self._own_candidate(model, self.space.unpack(cases)[1], states)
        elif self.tests_promise and result.violated is not None:
            promised, rose = result.promised, result.violated
        taken = torch.arange(len(rose), device=rose.device)[:, None] < result.steps
        change = values.diff(dim=0) + promised
        scores = torch.stack([change / (values[1:].abs() + values[:-1].abs()), change / result.step_sizes.square()])
        scores = scores.masked_fill(~(taken & scores.isfinite()), -torch.inf)
        if (rose := rose & taken).any() and result.near_ties.any():
            # Where floats may have chosen the network, a rise shows nothing. A tie after the rise does no harm.
            first = int(rose.any(1).int().argmax()) + 1
            if first < len(rose):
                rose[first:] &= result.near_ties == 0
                rose[first - 1] &= simulate(*self.build(cases), first, record=0, progress=False).near_ties == 0
            else:
                rose &= result.near_ties == 0
        return Outcome(cases, *(tensor.cpu().numpy() for tensor in (states, values, rose, scores, promised)))

    def _own_candidate(self, model: Lagrangian, parameters: dict[str, Any], states: Tensor) -> tuple[Tensor, Tensor]:
        candidate = self.candidate
        assert candidate is not None
        offered = {**parameters, "model": model}

        def value(x: Tensor) -> Tensor:
            if wanted(candidate, {"model": model}):
                model.evaluator().write(x.detach())
            values = call(candidate, x.clone(), offered)
            if not isinstance(values, Tensor) or values.shape not in ((len(x),), (len(x), 1), (len(x), 1, 1)):
                got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
                raise ValueError(
                    f"candidate gets x of shape (runs, n, d) = {tuple(x.shape)} and must return a tensor with one "
                    f"value for each run, but returned {got}; sum over the agents with .sum((1, 2))"
                )
            return values.reshape(-1)

        def rounding(x: Tensor, at: Tensor) -> Tensor:
            """What the candidate's own arithmetic can lose, and how much it feels a nudge of the state."""
            nudge = _NUDGE * x.abs().amax((1, 2), keepdim=True) * x.new_tensor(self.space.random.normal(size=x.shape))
            felt = sum((value(x + sign * nudge).double() - at).abs() for sign in (1, -1))
            last_place = ROUNDING_ULPS * torch.finfo(precision).eps
            try:
                size = traced_size(value, x)
            except RuntimeError:  # It leaves torch's graph.
                size = at.abs()
            return felt + last_place * size + _NUDGE * at.abs()

        with torch.no_grad():
            values = torch.stack([value(x) for x in states])
            precision = values.dtype if values.is_floating_point() else torch.float64
            values = values.double()
            rose = values.diff(dim=0) > 0
            if rose.any():
                slack = torch.stack([rounding(x, at) for x, at in zip(states, values, strict=True)])
                rose = values.diff(dim=0) > slack[1:] + slack[:-1]
        return values, rose & values[1:].isfinite()

    def climb(self, outcome: Outcome, steps: int, generations: int, measure: int, *, eager: bool = True) -> Find | None:
        """Breed from the cases that came nearest to rising. Unless ``eager``, go on after a find, to widen it."""
        found, record = outcome.find(), -np.inf
        parents = outcome.cases[:_PARENTS]
        for _ in range(generations):
            if found is not None and eager:
                break
            scores = outcome.scores[measure]
            if scores.size and scores.max() >= record:
                record, parents, found = scores.max(), self._best(outcome, scores), outcome.find() or found
            outcome = self.run(self.space.vary(parents, _CHILDREN), 1 if self.memoryless else steps)
            if eager:
                found = outcome.find()
        return found

    def _best(self, outcome: Outcome, scores: np.ndarray) -> Cases:
        runs = np.argsort(-scores.max(0), kind="stable")[:_PARENTS]
        best = outcome.cases[runs]
        if self.memoryless:
            # The most promising step becomes the first.
            best.agents[:, :, : self.space.d] = outcome.states[scores.argmax(0)[runs], runs]
        return replace(best, agents=np.clip(best.agents, *self.space.ends))
