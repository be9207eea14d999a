"""Many steps in one call. The step is traced from the code that takes single ones, so the bits are the same.

Every step's point goes into a row of a ring, and the run then judges the rows as if they were more runs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.agents import plan_agents, traceable
from torchsdn.engines.formula import formula_of
from torchsdn.engines.memory import fresh
from torchsdn.engines.problem import Problem, kernels, pick
from torchsdn.engines.program import Fields, Moving, Outputs, Program
from torchsdn.formulas.agents import AgentFormula, Agents
from torchsdn.formulas.known import known
from torchsdn.formulas.pairs import Formula
from torchsdn.formulas.tracing import Tape, Traced, attempt
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.lagrangian.potential import plan_potential
from torchsdn.optim.method import Method
from torchsdn.optim.view import Group, Move
from torchsdn.parts.spaces import Space
from torchsdn.run.judge import Taken
from torchsdn.run.measured import COLUMNS, MEASURES
from torchsdn.run.steppers import PointView
from torchsdn.run.variation import Variants

# A ring should stay in the processor's cache, and a stride should not keep Ctrl-C waiting.
_RING_BYTES, MOST_STEPS, _MOST_WORK = 2**24, 4096, 1e8
FEWEST_STEPS = 4


class Rules(NamedTuple):
    """All that decides a step."""

    model: Evaluator
    optimizer: Method
    group: Group
    variants: Variants
    floors: Tensor
    relative: float
    #: Whether a step that moves nothing may end a run.
    halts: bool
    #: Whether the forces at every step will be looked at. Otherwise only the last two are kept.
    keeps_forces: bool
    #: Whether such a step is sure to end its run, so that the others need not wait for that to be seen to.
    decisive: bool

    def signature(self) -> tuple[object, ...] | None:
        """Equal for rules with the same step. None unless built-in parts and plain numbers are all that it can read."""
        model, options = self.model, {**self.group, "params": None, "the measurement's m": self.model.measurement.m}
        bare = model.change is model.mass is model.graph is None and type(model.space) is Space
        plain = all(isinstance(value, float | int | str | None) for value in options.values())
        if self.variants.each or not (bare and plain):
            return None
        parts = [part.signature() for part in (model.measurement, model.dual, model.potential) if part is not None]
        return None if None in parts else (type(self.optimizer), *options.items(), *parts)


class _TracedStep(NamedTuple):
    formula: AgentFormula
    bracket: tuple[float, Tensor] | None

    @property
    def tape(self) -> Tape:
        return self.formula.tape


def room_for(like: Tensor, runs: int) -> int:
    """The steps that a ring holds, or 0 where Python's share of a step is small anyway."""
    steps = min(MOST_STEPS, _RING_BYTES // (runs * (like.shape[1] * like.shape[2] * like.element_size() + 512)))
    return steps if steps >= FEWEST_STEPS and traceable(like) else 0


class Stride:
    """A program for the runs of one problem. It has ``room`` for so many steps, if it is ``possible`` at all."""

    def __init__(self, rules: Rules, start: Point, earlier: "Stride | None") -> None:
        #: The step is traced for all the runs, so it outlives those that end.
        self.traced: _TracedStep | str | None = earlier.traced if earlier else None
        self.problem, self._rules, self._program = start.problem, rules, Program()
        self.halts, self.decisive = rules.halts, rules.decisive
        self.room, self._own_kernel = room_for(start.problem.like, len(start.x)), False
        self._rings: dict[str, Tensor] = {}
        #: Fresh memory is costly to touch, so the next stride takes this over.
        self.memory: dict[str, Tensor] = earlier.memory if earlier else {}
        self._halts = start.totals.new_zeros(len(start.x), dtype=torch.int64)
        if self.room and not self._plan(start):
            self.room = 0
        self.possible = self.room > 0
        self.room = min(self.room, int(_MOST_WORK / (self._program.work + 1)))

    def _ring(self, name: str, like: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        rows = 2 if name in _FORCES and not self._rules.keeps_forces else self.room + 1
        if name not in self._rings:
            size = (rows, *(shape or like.shape))
            if name not in self.memory or self.memory[name].numel() < math.prod(size):
                self.memory[name] = fresh(like, [math.prod(size) * 9 // 8])
            self._rings[name] = self.memory[name][: math.prod(size)].view(size)
        return self._rings[name]

    def _plan(self, start: Point) -> bool:
        (model, _, _, _, floors, relative, halts, *_), problem, program = self._rules, self.problem, self._program
        curved, rings = start.curvature is not None, self._rings
        potential = None if model.potential is None else model.potential_formula(problem, curved)
        engine = model.engines.serving(problem, False)
        if not (
            engine.has_kernels(problem)
            and (model.potential is None or potential)
            and _steady(model, problem, potential, curved)
        ):
            return False
        rings["y"] = self._ring("x", start.x) if model.change is None else self._ring("y", start.y)
        rings["scale"] = rings["y"] if start.scale is start.y else self._ring("scale", start.y)
        for name in ("x", "degree", "force", "totals"):
            self._ring(name, getattr(start, name))
        if curved:
            rings["curvature"] = (
                rings["degree"].unsqueeze(3) if problem.radius and not potential else self._ring("curvature", start.y)
            )
        if (bracket := self._plan_step(start)) is None:
            return False
        new = {name: Moving(rows, 1) for name, rows in rings.items()}
        out = Outputs(new["degree"], new["force"], new.get("curvature"), new["totals"])
        engine.plan(program, problem, new["y"], None, Outputs(*out[:2], None, out.totals) if problem.radius else out)
        if potential:
            plan_potential(program, potential, problem, new["y"], out, out)
        step: Fields = {name: new[name] for name in ("scale", "force", "degree", "totals")}
        step = {**step, "before": Moving(rings["y"]), "after": new["y"], "old_degree": Moving(rings["degree"])}
        rows = Moving(self._ring("measured", start.totals, (len(start.x), COLUMNS)))
        step = {**step, "rows": rows, "halts": self._halts if halts else None}
        kernels("torchsdn.run.measures_kernel").plan(
            program, problem, step, bracket, pick(floors, problem.runs), relative
        )
        return True

    def _plan_step(self, start: Point) -> tuple[float, Tensor] | None:
        """Add the calls that fill the next row of x, y and scale, and return the bracket of the promise."""
        (model, optimizer, group, variants, *_), problem, rings = self._rules, self.problem, self._rings
        shape, self._bracketed = (len(start.x), start.x.shape[1]), False
        if not variants.everyone_moves:
            self._ring("movers", self._halts.bool(), (*shape, 1))
        if variants.noisy:
            self._ring("kick", start.x)
        plain = model.change is None and not (variants.noisy or variants.drifts or model.space.confines)
        led = Moving(rings["x"], 1) if plain else torch.empty_like(start.y)
        if not optimizer.is_arithmetic(group):
            self._ring("step", self._halts, (1,))
            self._ring("promised", start.energy)
            own = {name: Moving(rings[name]) if name in rings else None for name in ("y", "movers", "step", "promised")}
            self._own_kernel = optimizer.plan(self._program, problem, group, {**own, "out": led})
            if not self._own_kernel or plain:
                return (0.0, start.totals.new_zeros((1, 1))) if self._own_kernel else None
        found = self.traced = self.traced or attempt(lambda: self._known_step(start))
        if isinstance(found, str):
            return None
        formula, bracket = found
        self._bracketed, (slope, constant) = bracket is not None, bracket or (0.0, start.totals.new_zeros((1, 1)))
        buffers: dict[str, Tensor | Moving] = {name: Moving(rows) for name, rows in rings.items()}
        buffers |= {f"new {name}": Moving(rings[name], 1) for name in ("x", "y", "scale")}
        buffers |= {"led": led, "constant": (constants := start.totals.new_empty(shape))}
        plan_agents(self._program, formula, shape, problem.runs, buffers)
        if isinstance(constant, Traced):
            return slope, constants
        return slope, constant if len(constant) == 1 else pick(constant, problem.runs)

    def _known_step(self, start: Point) -> _TracedStep:
        rules, like = self._rules.signature(), self.problem.like
        return known(rules and (rules, like.shape, like.dtype, *self._rings), lambda: self._traced_step(start))

    def _traced_step(self, start: Point) -> _TracedStep:
        (model, optimizer, group, variants, *_), rings = self._rules, self._rings
        problem, agents, d = replace(self.problem, runs=None), Agents(self.problem.like), start.x.shape[2]
        x = agents.input("x", d)
        y = x if model.change is None else agents.input("y", d)
        movers, kick, bend = (
            agents.input(name, rings[name].shape[3], rings[name].dtype) if name in rings else None
            for name in ("movers", "kick", "curvature")
        )
        if self._own_kernel:
            led = agents.input("led", d)
            move = Move([led if model.change is None else model.state_at(led, y, x)])
        else:
            point = Point(
                problem, x, y, y, None, agents.input("degree", None), agents.input("force", d), bend, start.totals
            )
            move = optimizer.advance(PointView(model, group, point, movers))
        x = variants.carried(model, problem, movers, kick, move.states[0])
        outputs = {"new x": agents.columns(x)}
        if model.change is not None:
            outputs["new y"] = agents.columns(model.transformed(x))
        if rings["scale"] is not rings["y"]:
            outputs["new scale"] = model.traced_scale(agents, x)
        if move.bracket and isinstance(move.bracket[1], Traced):
            outputs["constant"] = agents.columns(move.bracket[1])
        return _TracedStep(agents.formula(outputs), move.bracket)

    def take(self, start: Point, steps: int) -> None:
        """At most so many, of which ``measured`` then tells. Nothing counts until ``keep``."""
        (model, optimizer, _, variants, *_), rings = self._rules, self._rings
        for name in ("x", "y", "scale", "degree", "force", "curvature", "totals"):
            if name in rings:
                rings[name][0] = getattr(start, name)
        self._drawn_from = None if variants.steady else variants.state_dict()
        for name, drawn in zip(("movers", "kick"), variants.draw(self.problem, steps), strict=True):
            if drawn is not None:
                rings[name][:steps] = drawn
        if self._own_kernel:
            first = optimizer.state[model.state].get("step", 0)
            rings["step"][:, 0] = torch.arange(first, first + len(rings["step"]), device="cpu")
        self._drawn, halts = steps, self._halts.zero_().numpy()
        self._taken = self._program.repeat(steps, halts, -(-len(halts) // 2) if self.decisive else 1)
        self.measured = rings["measured"][: self._taken].numpy().view(MEASURES).reshape(-1)

    def first(self, steps: int) -> Taken:
        runs, rings = self.problem.runs, self._rings
        each = np.arange(len(self.problem.like)) if runs is None else runs.numpy()
        flat = replace(self.problem, runs=torch.from_numpy(np.tile(each, steps)))
        flat.formula = self.problem.formula
        old, new = (
            self._point(
                flat,
                {
                    name: rows[k : k + steps * (len(rows) > 2)].flatten(0, 1)
                    for name, rows in rings.items()
                    if name in _FIELDS
                },
            )
            for k in (0, 1)
        )
        move = self._move()
        move.promised = rings["promised"][:steps].flatten() if self._own_kernel else None
        return Taken(old, new, move, self.measured[: len(new.x)])

    def _move(self) -> Move:
        # Only whether there is a bracket is asked of a step that has been measured.
        return Move([], bracket=(0.0, self._halts) if self._bracketed else None)

    def keep(self, steps: int) -> tuple[Point, Taken | None]:
        """Count the first steps of those taken. Return where they end, and the next one if it can serve as it is."""
        (model, optimizer, _, variants, *_), rings = self._rules, self._rings
        if self._drawn_from is not None and steps < self._drawn:
            variants.load_state_dict(self._drawn_from)
            variants.draw(self.problem, steps)
        if self._own_kernel:
            optimizer.state[model.state]["step"] = int(rings["step"][steps])
        if steps < self._taken - 1 and not self._rules.keeps_forces:
            return model.at(self.problem, rings["x"][steps].clone(), None, "curvature" in rings), None
        old, measured = self._copy(steps), self.measured[steps * self.problem.count :].copy()
        serves = (
            steps == self._taken - 1
            and variants.steady
            and not self._own_kernel
            and np.isfinite(measured["magnitude"]).all()
        )
        return old, Taken(old, self._copy(steps + 1), self._move(), measured) if serves else None

    def _copy(self, steps: int) -> Point:
        rings = self._rings
        copies = {id(rows): rows[steps % len(rows)].clone() for name, rows in rings.items() if name in _FIELDS}
        return self._point(self.problem, {name: copies[id(rings[name])] for name in _FIELDS if name in rings})

    def _point(self, problem: Problem, tensors: dict[str, Tensor]) -> Point:
        return Point(problem, mu=None, **{"curvature": None, **tensors})  # type: ignore[arg-type]


_FORCES = "degree", "force", "curvature"
_FIELDS = "x", "y", "scale", "totals", *_FORCES


def _steady(model: Evaluator, problem: Problem, potential: AgentFormula | None, curved: bool) -> bool:
    """Whether tracing the user's functions again finds the same numbers, as it does unless they count or draw."""
    again = None if model.potential is None else model.potential_formula(problem, curved)
    pairs = [(potential, again), (problem.formula, None if problem.built_in else formula_of(replace(problem)))]
    return all(
        first.terms == second.terms and first.tape.same_as(second.tape)
        for first, second in pairs
        if isinstance(first, Formula | AgentFormula) and second is not None
    )
