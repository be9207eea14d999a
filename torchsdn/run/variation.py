"""All of a run's variants, as one change to its steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.agents import each_agent
from torchsdn.engines.problem import Problem, pick
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.run.variants import Variant


class Variants:
    """A run's variants together. Masks have the shape (runs, n, 1), for the problem's runs."""

    def __init__(self, variants: Any, n: int, traces_drift: bool = True) -> None:
        #: Tracing calls a function more often than there are steps, so it is for one of the state alone.
        self.traces_drift = traces_drift
        self.each = list(variants) if isinstance(variants, Sequence) else [] if variants is None else [variants]
        for variant in self.each:
            if not isinstance(variant, Variant):
                raise ValueError(
                    f"variants must be Noise, Drift, Stubborn or Asynchronous objects, got {_checks.brief(variant)}"
                )
            variant.check(n)
        self.steady = all(variant.steady for variant in self.each)
        self.drifts = any(variant.drifts for variant in self.each)
        self.noisy = any(not (variant.steady or variant.holds_agents) for variant in self.each)
        self.everyone_moves = not any(variant.holds_agents for variant in self.each)
        self.obstacle = next((variant.obstacle for variant in self.each if variant.obstacle), None)

    def draw(self, problem: Problem, steps: int) -> tuple[Tensor | None, Tensor | None]:
        """Who may move in each of the next steps, and the noise that is added, with the steps on a first axis."""
        kicks = [kick for variant in self.each if (kick := variant.kicks(steps, problem.like)) is not None]
        return _allowed_by(self.each, problem, steps), _of_runs(sum(kicks[1:], kicks[0]), problem) if kicks else None

    def free(self, problem: Problem) -> Tensor | None:
        """Who may ever move."""
        masks = _allowed_by([variant for variant in self.each if variant.steady], problem, 1)
        return None if masks is None else masks[0]

    def next_step(self, model: Evaluator, problem: Problem) -> tuple[Tensor | None, Callable[[Tensor], Tensor] | None]:
        """Who may move, and ``carried`` for that step if it does anything."""
        movers, kick = (None if drawn is None else drawn[0] for drawn in self.draw(problem, 1))
        return movers, partial(self.carried, model, problem, movers, kick) if self.drifts or kick is not None else None

    def carried(
        self, model: Evaluator, problem: Problem, movers: Tensor | None, kick: Tensor | None, x: Tensor
    ) -> Tensor:
        """From where the optimizer's step leads, to where drift and noise then take the agents."""
        if self.drifts:
            drift = self.drift(problem, x)
            x = model.space.project(x + (drift if movers is None else drift.where(movers, 0)), x)
        if kick is not None:
            y = model.transformed(x)
            x = model.state_at(y + (kick if movers is None else kick * movers), y, x)
        return x.contiguous()

    def drift(self, problem: Problem, x: Tensor) -> Tensor:
        """For the problem's runs. A function may hold something for each run, so it always sees them all."""

        def added(whole: Tensor) -> Tensor:
            first, *others = (drift for variant in self.each if (drift := variant.drift(whole)) is not None)
            return sum(others, first)

        whole = x if problem.runs is None else problem.like.index_copy(0, problem.runs, x)
        return pick(each_agent(added, whole) if self.traces_drift else added(whole), problem.runs)

    def state_dict(self) -> list[dict[str, Any]]:
        return [variant.state_dict() for variant in self.each]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        for variant, saved in zip(self.each, state, strict=True):
            variant.load_state_dict(saved)


def _allowed_by(variants: list[Variant], problem: Problem, steps: int) -> Tensor | None:
    masks = [mask for variant in variants if (mask := variant.movers(steps, *problem.like.shape[:2])) is not None]
    return _of_runs(torch.stack(masks).all(0).unsqueeze(3).to(problem.like.device), problem) if masks else None


def _of_runs(steps: Tensor, problem: Problem) -> Tensor:
    return steps if problem.runs is None else steps.index_select(1, problem.runs)
