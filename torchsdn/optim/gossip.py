"""Stochastic gradient descent on L, one pair at a time."""

from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines import meetings
from torchsdn.engines.problem import Problem, pick, total
from torchsdn.engines.program import Fields, Program
from torchsdn.lagrangian import owners
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import ROUNDING_ULPS, Point
from torchsdn.optim.method import Method
from torchsdn.optim.reference import on_host
from torchsdn.optim.theorem import Check, Setting, Step, Theorem
from torchsdn.optim.view import Group, Move, View


class Gossip(Method):
    """Random pairs meet in turn, and both move: x_i by −lr·a_ij·w_j·λ_ij·∇₁g_ij. With ``Distance``: Deffuant's model.

    L can rise. What falls, under a symmetric ``Distance`` without masses, is the spread ½Σ‖x_i − x̄‖²: by exactly
    t(1 − t)·‖x_i − x_j‖² at each meeting, with t = lr·a·λ. A run has converged when no pair that can meet would move.
    It takes its slopes pair by pair, so ``step()`` needs no ``backward()`` and reads no ``.grad``.

    Args:
        params: A ``Lagrangian``, or its parameters.
        lr: The share of the gap that each of the two closes. At ½ they meet in the middle.
        meetings: How many pairs meet in one step: any two agents, or the two ends of an edge. ``None`` is n.
        seed: With the number of steps taken, it decides who meets, on any device. ``state_dict()`` holds both.
    """

    needs_gradient = False
    by_turns = True

    def __init__(self, params: Any, lr: float | Tensor = 0.5, meetings: int | None = None, seed: int = 0) -> None:
        super().__init__(params, lr=lr, meetings=meetings, seed=seed)

    def _check_options(self, group: Group) -> None:
        group["seed"] = _checks.integer("seed", group["seed"])
        if group["meetings"] is not None:
            group["meetings"] = _checks.integer("meetings", group["meetings"], least=1)
        for parameter in group.get("params", ()):
            if owners.owner(parameter) is None and id(parameter) not in owners.part_parameters():
                raise ValueError(
                    f"Gossip moves the agents of a Lagrangian, but was given a parameter of shape "
                    f"{tuple(parameter.shape)} that is the state of none; pass the model, as in Gossip(model)"
                )

    def check_model(self, group: Group, model: Evaluator) -> None:
        dual = type(model.dual).__name__
        if model.potential is not None:
            raise ValueError(
                "Gossip moves agents only when they meet, and a potential belongs to no pair; leave it out and give "
                "its pull as a Drift, or use BCD"
            )
        if model.dual.stored is not None:
            raise ValueError(f"Gossip cannot move the stored dual of {dual}; use optim.SaddleFlow")
        if model.dual.count is not None:
            raise ValueError(
                f"in Gossip a pair decides on its link alone, but {dual} compares it with all others; use BCD"
            )

    def advance(self, view: View) -> Move:
        states, promised = [], None
        for slot in view.slots:
            assert slot.model is not None and slot.point is not None
            group, problem = slot.group, slot.point.problem
            state = self.state[slot.parameter]
            # The parts may have been replaced since the optimizer was built.
            self.check_model(group, slot.model)
            # A Python int, because load_state_dict would cast a tensor to the parameter's dtype.
            step = state.get("step", 0)
            draws = group["seed"], self.streams(problem), step, _count(group, slot.y)
            y, promised = meetings.take_step(problem, slot.y, *draws, float(group["lr"]), slot.movers)
            state["step"] = step + 1
            states.append(y if slot.model.change is None else slot.state_at(y))
        return Move(states, promised=promised, at_rest=_at_rest)

    def plan(self, program: Program, problem: Problem, group: Group, buffers: Fields) -> bool:
        draws = {
            "seed": group["seed"] % 2**63,
            "streams": self.streams(problem),
            "meetings": _count(group, problem.like),
        }
        return self._ours and meetings.plan(program, problem, {**buffers, **draws, "lr": float(group["lr"])})

    def streams(self, problem: Problem) -> Tensor:
        """For each live run, the number that sets its draws apart: its own in the whole ensemble."""
        runs = pick(torch.arange(len(problem.like), device=problem.like.device), problem.runs)
        return torch.zeros_like(runs) if self.common_draws else runs

    def memoryless(self, group: Group) -> bool:
        return False

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> bool:
        # The force adds up an agent's meetings.
        return self._ours

    def hints(self, group: Group, problem: Problem) -> dict[str, str]:
        share = 0.0 if problem.mass is None else float(group["lr"]) * float(problem.mass.max())
        if share <= 1:
            return {}
        return {
            "masses": f"lr times the largest mass is {share:.3g}, so a meeting can carry an agent past the other; "
            "divide the masses by the largest, or lower lr"
        }

    def _obstacle(self, setting: Setting) -> str | None:
        model = setting.model
        if model.measurement.ball_radius() is None:
            return "Gossip's theorem needs the measurement Distance"
        if model.space.confines:
            return (
                f"Gossip's theorem is about the spread round the mean, and a {type(model.space).__name__} has no mean"
            )
        if model.mass is not None:
            return "Gossip's theorem is for agents without masses"
        return None if setting.everyone_moves else "Gossip's theorem needs both agents of every meeting to move"

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        return Spread(obstacles, setting.group)


class Spread(Theorem):
    quantity = "the spread round the mean"
    name = "Gossip's identity"
    advice = "something besides the meetings has moved the state"
    lapse = "Gossip promises nothing for a meeting in which lr times the link's weight is not between 0 and 1."

    def __init__(self, obstacles: list[str | None], group: Group) -> None:
        super().__init__(obstacles)
        self._group = group

    def check(self, step: Step) -> Check:
        drops, radius, size = meetings.spread_change(step.old.y, step.new.y, step.old.scale)
        observed, promised = total(drops), step.move.promised
        # No meeting leaves the hull of the old states, and each rounds two of them.
        last_place = torch.finfo(step.old.y.dtype).eps * size
        rounding = 2 * ROUNDING_ULPS * _count(self._group, step.old.y) * total(last_place * (radius + last_place))
        return on_host(observed, torch.full_like(observed, torch.nan) if promised is None else promised, rounding)

    def overlooked(self, step: Step) -> Tensor:
        return torch.zeros_like(step.old.energy)


def _count(group: Group, y: Tensor) -> int:
    return group["meetings"] or y.shape[1]


def _at_rest(point: Point, lr: float, allowed: Tensor, asked: Tensor) -> Tensor:
    """For the runs that are asked about, whether no meeting would move a coordinate by more than is allowed."""
    problem, n = point.problem, point.y.shape[1]
    # The force adds up an agent's meetings, so a large one settles the question without a look at the pairs.
    force = problem.space.tangent(point.y, point.force).abs()
    rounding = ROUNDING_ULPS * torch.finfo(point.y.dtype).eps * (point.degree.unsqueeze(2) * point.scale).abs()
    asked = asked & (lr * (force - rounding) <= 2 * n * allowed).flatten(1).all(1)
    resting = torch.zeros_like(asked)
    for run in asked.nonzero().flatten().tolist():
        resting[run] = not meetings.would_move(problem, point.y, run, lr, allowed)
    return resting
