"""The model: parts, an engine and autograd, as one ``nn.Module``."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsdn import _checks, _owners, _validation
from torchsdn._autograd import pair_energy
from torchsdn._evaluator import as_runs, evaluate, pick, potential_values, transformed
from torchsdn._modes import outside_inference_mode
from torchsdn._point import Point
from torchsdn.engines import blocks
from torchsdn.engines.problem import LYAPUNOV, Engine, Problem, Sums
from torchsdn.engines.select import ENGINES, select
from torchsdn.engines.split import Ranks, Split
from torchsdn.parts.duals import Dual, as_dual
from torchsdn.parts.graph import Graph
from torchsdn.parts.measurements import Measurement, as_measurement
from torchsdn.parts.potentials import Potential, as_potential
from torchsdn.parts.stored import Stored
from torchsdn.parts.transforms import Change

_PARTS: dict[str, Any] = {"measurement": as_measurement, "potential": as_potential, "dual": as_dual}


class _Seen(NamedTuple):
    """What ``model()`` last computed, kept so that the optimizer's step need not compute it again."""

    problem: Problem
    x: Tensor
    mu: Tensor | None
    sums: Sums


class Lagrangian(nn.Module):
    """L = Σ f(x_i) + ½ ΣΣ a_ij·ψ(g(x_i, x_j)), with the state ``x`` as its parameter.

    ``model()`` rebuilds the network from the state and returns L. Its ``backward()`` adds the force to ``x.grad``;
    that is the gradient of L where g and the graph are symmetric.

    Args:
        x0: The start, of shape (n,), (n, d), or (runs, n, d) for independent runs. An ``nn.Parameter`` is adopted;
            anything else is copied.
        measurement: ``Distance``, ``Product``, a ``Measurement``, or a function ``g(xi, xj)``.
        potential: ``Quadratic``, a ``Potential``, or a function ``f(x)``.
        dual: The rule from g to the network. ``None`` is ``Aligned()``.
        graph: Limits and weights the pairs. ``None`` is every pair, with weight 1.
        transform: ``"log"`` or an increasing elementwise torch ``Transform`` p. L is then taken at p(x).
        engine: How the sums are computed. ``"auto"`` picks the fastest way that applies.
        group: A torch.distributed process group to share the sums between. Every rank must build the same model and
            make the same calls. ``model(z)`` is not shared.
    """

    measurement: Measurement
    potential: Potential | None
    dual: Dual

    @outside_inference_mode
    def __init__(
        self,
        x0: Any,
        measurement: Any,
        potential: Any = None,
        dual: Any = None,
        graph: Graph | None = None,
        *,
        transform: Any = None,
        engine: str = "auto",
        group: Any = None,
    ) -> None:
        super().__init__()
        self._requested = _checks.choice("engine", engine, ["auto", *ENGINES])
        self._ranks = None if group is None else Ranks(group)
        self._engine: Engine | None = None
        self._seen: _Seen | None = None
        self._graph: Graph | None = None
        self._graphs_assigned = 0
        self._needs_curvature = False
        # Set by simulate: the runs that are still going, and whether model() may trust _seen once.
        self._live: Tensor | None = None
        self._primed = False

        state = _validation.state("x0", _checks.floats("x0", x0))
        if _owners.owner(state) is not None:
            raise ValueError("x0 is already the state of another Lagrangian; pass x0.detach() to start from a copy")
        if not isinstance(state, nn.Parameter):
            state = nn.Parameter(state.detach().clone() if state.requires_grad else state)
        self._change = None if transform is None else Change(transform)
        self._graph = _validation.graph(graph)
        self.x = state
        try:
            self.measurement, self.potential, self.dual = measurement, potential, dual
            _validation.check_model(self)
        except Exception:
            # A refused model must not keep an adopted parameter.
            self._parameters["x"] = None
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS and not (name == "potential" and value is None):
            value = _PARTS[name](value).to(self.x.device)
            if isinstance(value, Stored):
                value = self._with_mu(value)
        super().__setattr__(name, value)

    def _with_mu(self, dual: Stored) -> Stored:
        if dual.mu is not None:
            # Another model keeps its own mu, and shares whatever is learnt.
            learnt = {id(held): held for held in (*dual.parameters(), *dual.buffers()) if held.requires_grad}
            dual = copy.deepcopy(dual, learnt)
        n = as_runs(self.x).shape[1]
        pairs = (n, n) if self._graph is None else (len(self._graph.i),)
        dual._allocate(tuple(self.x.shape[:-2]), pairs, self.x.detach())
        return dual

    @property
    def engine(self) -> str:
        """The name of the engine that serves the model's own state."""
        return select(self._requested, self._problem()).name

    @property
    def graph(self) -> Graph | None:
        """The fixed weights a. May be assigned between steps."""
        return self._graph

    @graph.setter
    def graph(self, graph: Graph | None) -> None:
        before, self._graph = self._graph, _validation.graph(graph)
        try:
            if isinstance(self.dual, Stored) and not _validation.same_edges(before, graph):
                raise ValueError(
                    f"{type(self.dual).__name__} stores a value for each edge, so a new graph may change the weights "
                    "but not the edges; build a new Lagrangian for other edges"
                )
            self._engine_for(self._problem())
        except ValueError:
            self._graph = before
            raise
        self._graphs_assigned += 1
        self._seen = None

    @outside_inference_mode
    def forward(self, z: Tensor | None = None) -> Tensor:
        """L at the model's state, or at ``z``; summed over the runs of an ensemble."""
        state, runs = (self.x, self._live) if z is None or z is self.x else (_validation.state("z", z), None)
        primed, self._primed = self._primed and z is None, False
        x = pick(as_runs(state), runs).contiguous()
        y = transformed(self, x)
        if primed and self._seen is not None:
            problem, _, mu, sums = self._seen
        else:
            problem = self._problem(state, runs)
            mu = self._mu(problem)
            with torch.no_grad():
                sums = self._engine_for(problem).sums(problem, y.detach(), mu, self._needs_curvature)
            self._seen = _Seen(problem, x.detach().clone(), mu, sums) if state is self.x else None
        value = pair_energy(problem, y, mu, sums)
        if self.potential is not None:
            value = value + potential_values(self, problem, y, state.ndim).sum(dtype=torch.float64)
        return value.to(state.dtype)

    def lyapunov(self) -> Tensor:
        """The Lyapunov value, without gradient: shape (), or (runs,) in an ensemble."""
        return self._for_user(self._point(rounding=False).totals[:, LYAPUNOV].to(self.x.dtype))

    def degree(self) -> Tensor:
        """The total weight of each agent's links: shape (n,), or (runs, n)."""
        return self._for_user(self._point(rounding=False).degree)

    @torch.no_grad()
    def network(self) -> Tensor:
        """The links' weights, sparse, of shape (n, n) or (runs, n, n). Row i holds those that i listens to."""
        problem = self._problem()
        network = blocks.network(problem, transformed(self, problem.like), self._mu(problem))
        return network if self.x.ndim == 3 else network[0].coalesce()

    def extra_repr(self) -> str:
        graph = "" if self._graph is None else f", graph={self._graph}"
        return f"x of shape {tuple(self.x.shape)}, engine={self.engine!r}{graph}"

    def _for_user(self, for_each_run: Tensor) -> Tensor:
        return for_each_run if self.x.ndim == 3 else for_each_run[0]

    def _problem(self, state: Tensor | None = None, runs: Tensor | None = None) -> Problem:
        like = as_runs((self.x if state is None else state).detach())
        n = like.shape[1]
        self.measurement._check(like)
        links = None if self._graph is None else self._graph._links(n, like.device)
        return Problem(self.measurement, self.dual, links, like, runs, range(n))

    def _engine_for(self, problem: Problem) -> Engine:
        if problem.engine is None:
            kind = select(self._requested, problem)
            if type(self._engine) is not kind:
                self._engine = kind()
            problem.engine = self._engine
            # Another tensor than the state may differ between ranks.
            is_own = self._ranks is not None and problem.like.data_ptr() == self.x.data_ptr()
            if is_own and self._ranks and self._engine and (kind.shares_agents or len(problem.like) > 1):
                problem.engine = Split(self._engine, self._ranks)
        assert problem.engine is not None
        return problem.engine

    def _mu(self, problem: Problem) -> Tensor | None:
        """A copy of the stored dual, for the problem's runs."""
        if not isinstance(self.dual, Stored):
            return None
        if problem.like.shape[:2] != as_runs(self.x).shape[:2]:
            raise ValueError(
                f"the dual stores a value for each pair, so z must hold the same agents as x, {tuple(self.x.shape)}"
            )
        mu = self.dual.mu if self.x.ndim == 3 else self.dual.mu[None]
        return pick(mu, problem.runs).to(problem.like, copy=True)

    @outside_inference_mode
    @torch.no_grad()
    def _point(self, runs: Tensor | None = None, **options: Any) -> Point:
        """The sums at the model's state, computed afresh."""
        problem = self._problem(runs=runs)
        x = pick(problem.like, runs).clone(memory_format=torch.contiguous_format)
        return evaluate(self, problem, x, self._mu(problem), **options)

    def _behind_gradient(self, curvature: bool) -> _Seen:
        """The sums that the gradient came from, unless the state has moved since. Call with gradients off."""
        seen, x = self._seen, pick(as_runs(self.x.detach()), self._live)
        if (
            seen is None
            or (seen.x.dtype, seen.x.device) != (x.dtype, x.device)
            or not torch.equal(seen.x, x)
            or (curvature and seen.sums.curvature is None)
        ):
            problem = self._problem(runs=self._live)
            x, mu = x.clone(memory_format=torch.contiguous_format), self._mu(problem)
            sums = self._engine_for(problem).sums(problem, transformed(self, x), mu, curvature)
            seen = self._seen = _Seen(problem, x, mu, sums)
        return seen

    @torch.no_grad()
    def _write(self, x: Tensor, mu: Tensor | None, runs: Tensor | None) -> None:
        """Put some runs' states and stored duals into the model."""
        targets = [(as_runs(self.x), x)]
        if mu is not None:
            stored: Any = self.dual.mu
            targets.append((stored if self.x.ndim == 3 else stored[None], mu))
        for target, values in targets:
            target.copy_(values) if runs is None else target.index_copy_(0, runs, values)
        self._seen = None

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if name == "x" and param is not None:
            _owners.register(self)

    def _apply(self, fn: Any, recurse: bool = True) -> "Lagrangian":
        # Moving to another device can replace the parameter.
        super()._apply(fn, recurse)
        _owners.register(self)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_seen": None, "_live": None, "_primed": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _owners.register(self)
