"""A state in, a Point out: the engine's sums, the potential's, and the transform."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsdn._modes import outside_inference_mode
from torchsdn.engines import probe
from torchsdn.engines.agents import each_agent, traceable
from torchsdn.engines.dense import derivative, diagonal
from torchsdn.engines.memory import fresh
from torchsdn.engines.problem import Problem, Sums, as_runs, pick, total, uses_kernels
from torchsdn.engines.program import Outputs, Program
from torchsdn.engines.select import Engines
from torchsdn.formulas.agents import AgentFormula, Agents, Columns
from torchsdn.formulas.calculus import derivative as derivative_of
from torchsdn.formulas.expression import substitute
from torchsdn.formulas.known import known
from torchsdn.formulas.pairs import Formula
from torchsdn.formulas.tracing import attempt
from torchsdn.lagrangian.point import Pairs, Point
from torchsdn.lagrangian.potential import plan_potential, traced_potential
from torchsdn.parts.duals import Dual
from torchsdn.parts.graph import Graph
from torchsdn.parts.measurements import Measurement
from torchsdn.parts.part import one_value_each
from torchsdn.parts.potentials import Potential
from torchsdn.parts.rounding import traced_size
from torchsdn.parts.spaces import Space
from torchsdn.parts.transforms import Change
from torchsdn.readers.labels import check_order


@dataclass(slots=True)
class Evaluator:
    """A model's parts as they stood when it was asked for them. Call its methods with gradients off."""

    state: Tensor  # model.x itself
    measurement: Measurement
    potential: Potential | None
    dual: Dual
    graph: Graph | None
    change: Change | None
    engines: Engines
    mass: Tensor | None  # (runs or 1, n)
    space: Space
    #: The start's index, if it came from pandas.
    labels: list[object] | None = None

    def check_order(self, name: str, labels: list[object] | None) -> None:
        """Refuse a value for each agent whose pandas index has the agents in another order."""
        check_order(name, labels, None if self.graph is None else self.graph.nodes, self.labels)

    def problem(self, runs: Tensor | None = None, state: Tensor | None = None) -> Problem:
        """For some runs of the model's state, or of another tensor, which may differ between ranks."""
        like = as_runs((self.state if state is None else state).detach())
        n = like.shape[1]
        self.measurement.check_state(like)
        links = None if self.graph is None else self.graph.links_for(n, like.device)
        if self.mass is not None and (self.mass.shape[1] != n or len(self.mass) not in (1, len(like))):
            raise ValueError(f"mass has shape {tuple(self.mass.shape)}, so z must hold the same agents as x")
        shared = state is None or state is self.state
        return Problem(self.measurement, self.dual, links, like, runs, range(n), shared, self.mass, self.space)

    def transformed(self, x: Tensor) -> Tensor:
        return x if self.change is None else each_agent(self.change, x)

    def scale(self, x: Tensor, y: Tensor) -> Tensor:
        """The transformed state y rounds like a number of this size."""
        if (change := self.change) is None:
            return self.space.scale(y)
        return each_agent(lambda x: change(x).abs() + (x * change.slope(x)).abs(), x, traced=self.traced_scale)

    def traced_scale(self, agents: Agents, x: Tensor) -> Columns:
        if self.change is None:
            return agents.columns(self.space.scale(x))
        # The slope is taken in a symbol of its own, since x may be any expression.
        own = agents.input("before the transform", x.shape[2])
        symbols, ys = agents.columns(own), agents.columns(self.change(own))
        scales = [abs(y) + abs(each * derivative_of(y, each)) for each, y in zip(symbols, ys, strict=True)]
        return tuple(substitute(scales, dict(zip(symbols, agents.columns(x), strict=True))))

    def state_at(self, y: Tensor, old_y: Tensor, old_x: Tensor) -> Tensor:
        """The state after a step from ``old_y`` to ``y``, in the user's units."""
        return self.space.project(y, old_y) if self.change is None else each_agent(self.change.back, y, old_y, old_x)

    def stored(self, problem: Problem) -> Tensor | None:
        """A copy of the stored dual, for the problem's runs."""
        if (stored := self.dual.stored) is None:
            return None
        if problem.like.shape[:2] != as_runs(self.state).shape[:2]:
            raise ValueError(
                f"the dual stores a value for each pair, so z must hold the same agents as x, {tuple(self.state.shape)}"
            )
        mu = stored.mu if self.state.ndim == 3 else stored.mu[None]
        mu = pick(mu, problem.runs)
        return fresh(problem.like, mu.shape).copy_(mu) if uses_kernels(problem.like) else mu.to(problem.like, copy=True)

    def sums(self, problem: Problem, y: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        if not problem.built_in:
            problem.formula = None
        return self.engines.serving(problem, problem.shared).sums(problem, y, mu, curvature)

    def pairs(self, problem: Problem, curvature: bool = False) -> Pairs:
        """At a copy of the problem's own state."""
        x, mu = pick(problem.like, problem.runs).clone(memory_format=torch.contiguous_format), self.stored(problem)
        return Pairs(problem, x, mu, self.sums(problem, self.transformed(x), mu, curvature))

    def potential_values(self, problem: Problem, y: Tensor, ndim: int, *, sizes: bool = False) -> Tensor:
        """f, or the size of the terms inside it, for each agent. ``ndim`` counts the axes of the user's state."""
        if problem.runs is not None:
            # A potential may hold something for each run, so it always sees them all.
            y = self.transformed(problem.like).index_copy(0, problem.runs, y)

        def potential(state: Tensor) -> Tensor:
            assert self.potential is not None
            values = self.potential.at_state(state[:, 0] if ndim == 1 else state)
            return one_value_each(values, state.shape[:-1], "the potential f", "agent")

        state = y if ndim == 3 else y[0]
        values = traced_size(potential, state) if sizes else potential(state)
        return pick(values.reshape(y.shape[:2]), problem.runs)

    def potential_formula(self, problem: Problem, curvature: bool) -> AgentFormula | None:
        """None where torch must do the work."""
        assert self.potential is not None
        if not traceable(problem.like):
            return None
        if curvature not in problem.potentials or not self.potential.built_in:
            problem.potentials[curvature] = attempt(lambda: self._traced_potential(problem, curvature))
        return None if isinstance(formula := problem.potentials[curvature], str) else formula

    def _traced_potential(self, problem: Problem, curvature: bool) -> AgentFormula:
        assert self.potential is not None
        whole, own = replace(problem, runs=None), self.potential.signature()
        key = own, self.state.ndim, problem.like.shape, problem.like.dtype, curvature, problem.radius is None
        return known(
            None if own is None or problem.mass is not None else key,
            lambda: traced_potential(whole, lambda y: self.potential_values(whole, y, self.state.ndim), curvature),
        )

    def at(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool = False) -> Point:
        return self.whole(Pairs(problem, x, mu, self.sums(problem, self.transformed(x), mu, curvature)), curvature)

    @outside_inference_mode
    @torch.no_grad()
    def point(self, runs: Tensor | None = None, curvature: bool = False, *, rounding: bool = True) -> Point:
        """At the model's state, computed afresh."""
        return self.whole(self.pairs(self.problem(runs), curvature), curvature, rounding=rounding)

    def whole(self, pairs: Pairs, curvature: bool = False, *, rounding: bool = True, potential: bool = True) -> Point:
        """``rounding=False`` skips the look inside the user's functions that sizes their error."""
        problem, x, mu, sums = pairs
        y = self.transformed(x)
        scale = self.scale(x, y)
        if rounding and problem.radius is None and not isinstance(problem.formula, Formula):
            hidden = probe.hidden_magnitude(problem, y, sums.degree)
            sums = sums._replace(totals=_add(sums.totals, torch.zeros_like(sums.totals[:, 0]), hidden))
        if potential and self.potential is not None:
            if formula := self.potential_formula(problem, curvature):
                sums = _with_traced_potential(formula, problem, y, sums, curvature)
            else:
                sums = self._with_potential(problem, y, sums, curvature, rounding and not self.potential.built_in)
        degree, force, bend, totals = sums
        return Point(problem, x, y, scale, mu, degree, force, bend if curvature else None, totals)

    def _with_potential(self, problem: Problem, y: Tensor, sums: Sums, curvature: bool, look_inside: bool) -> Sums:
        """By autograd. ``look_inside`` sizes the terms within f, and not just its value."""
        bend, ndim = sums.curvature, self.state.ndim
        with torch.enable_grad():
            own = y.detach().requires_grad_()
            values = self.potential_values(problem, own, ndim)
            slope = derivative(values, own, curvature)
            if curvature and bend is not None:
                bend = bend + diagonal(lambda at: self.potential_values(problem, at, ndim), own, slope)
        sizes = self.potential_values(problem, y, ndim, sizes=True) if look_inside else values.abs()
        totals = _add(sums.totals, total(problem.by_mass(values)), total(problem.by_mass(sizes)))
        return Sums(sums.degree, (sums.force + slope).contiguous(), bend, totals)

    @torch.no_grad()
    def write(self, x: Tensor, mu: Tensor | None = None, runs: Tensor | None = None) -> None:
        """Put some runs' states and stored duals into the model."""
        targets = [(as_runs(self.state), x)]
        if mu is not None and (stored := self.dual.stored) is not None:
            targets.append((stored.mu if self.state.ndim == 3 else stored.mu[None], mu))
        for target, values in targets:
            if runs is None:
                target.copy_(values)
            else:
                target.index_copy_(0, runs, values)


def _with_traced_potential(formula: AgentFormula, problem: Problem, y: Tensor, sums: Sums, curvature: bool) -> Sums:
    bend = None if sums.curvature is None else sums.curvature.contiguous()
    before = Outputs(sums.degree, sums.force.contiguous(), bend, sums.totals)
    after = Sums(sums.degree, torch.empty_like(y), torch.empty_like(y) if curvature else None, sums.totals.clone())
    program = Program()
    plan_potential(program, formula, problem, y.contiguous(), before, Outputs(*after))
    program.run()
    return after


def _add(totals: Tensor, value: Tensor, magnitude: Tensor) -> Tensor:
    return totals + torch.stack([value, value, magnitude, torch.zeros_like(value)], 1)
