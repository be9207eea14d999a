"""The model: parts, an engine and autograd, as one ``nn.Module``."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsdn import _checks
from torchsdn._modes import outside_inference_mode
from torchsdn.engines import blocks
from torchsdn.engines.problem import as_runs, pick
from torchsdn.engines.select import ENGINES, Engines, select
from torchsdn.engines.split import Ranks
from torchsdn.lagrangian import owners, validation
from torchsdn.lagrangian.autograd import pair_energy
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.focus import focus_on
from torchsdn.lagrangian.point import Pairs
from torchsdn.parts.duals import Dual, as_dual
from torchsdn.parts.graph import Graph
from torchsdn.parts.measurements import Measurement, as_measurement
from torchsdn.parts.potentials import Potential, as_potential
from torchsdn.parts.spaces import FLAT, Space
from torchsdn.parts.stored import Stored
from torchsdn.parts.transforms import Change
from torchsdn.readers.labels import row_labels

_PARTS: dict[str, Any] = {"measurement": as_measurement, "potential": as_potential, "dual": as_dual}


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
        mass: Positive, of shape (n,) or (runs, n). An agent of mass w counts w times, for itself too.
        space: ``Torus`` or ``Sphere``. ``None`` is flat space.
    """

    measurement: Measurement
    potential: Potential | None
    dual: Dual
    mass: Tensor | None
    # Whether the last step asked for the curvature, as the next one then will.
    _curved = False
    _x0_labels: list[object] | None = None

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
        mass: Any = None,
        space: Any = None,
    ) -> None:
        super().__init__()
        ranks = None if group is None else Ranks(group)
        self._engines = Engines(_checks.choice("engine", engine, ["auto", *ENGINES]), ranks)
        # What model() last computed, so that the optimizer's step need not compute it again.
        self._seen: Pairs | None = None
        self._graphs_assigned = 0
        state = validation.state("x0", _checks.floats("x0", x0))
        if owners.owner(state) is not None:
            raise ValueError("x0 is already the state of another Lagrangian; pass x0.detach() to start from a copy")
        if not isinstance(state, nn.Parameter):
            state = nn.Parameter(state.detach().clone() if state.requires_grad else state)
        self._change = None if transform is None else Change(transform)
        self._graph = validation.graph(graph)
        self._x0_labels = row_labels(x0)
        validation.same_order(self._graph, {"x0": self._x0_labels})
        self._space = validation.space(space, state, self._change)
        self.x = state
        try:
            self.register_buffer("mass", None)
            self.mass = mass
            self.measurement, self.potential, self.dual = measurement, potential, dual
            start = validation.in_space(self._space, state.detach())
            validation.check_model(replace(self.evaluator(), state=start), [*self.parameters(), *self.buffers()])
            if self._space.confines:
                state.detach().copy_(start)
        except Exception:
            # A refused model must not keep an adopted parameter.
            self._parameters["x"] = None
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS and not (name == "potential" and value is None):
            value = _PARTS[name](value).to(self.x.device)
            validation.same_order(self._graph, value.row_labels)
            if isinstance(value, Stored):
                value = self._with_mu(value)
        elif name == "mass":
            validation.same_order(self._graph, {"mass": row_labels(value)})
            value = validation.mass(value, self.x)
        super().__setattr__(name, value)

    def _with_mu(self, dual: Stored) -> Stored:
        if dual.mu is not None:
            # Another model keeps its own mu, and shares whatever is learnt.
            learnt = {id(held): held for held in (*dual.parameters(), *dual.buffers()) if held.requires_grad}
            dual = copy.deepcopy(dual, learnt)
        n = as_runs(self.x).shape[1]
        pairs = (n, n) if self._graph is None else (len(self._graph.i),)
        dual.allocate(tuple(self.x.shape[:-2]), pairs, self.x.detach())
        return dual

    @property
    def engine(self) -> str:
        """The name of the engine that serves the model's own state."""
        return select(self._engines.requested, self.evaluator().problem()).name

    @property
    def graph(self) -> Graph | None:
        """The fixed weights a. May be assigned between steps."""
        return self._graph

    @graph.setter
    def graph(self, graph: Graph | None) -> None:
        before, self._graph = self._graph, validation.graph(graph)
        try:
            validation.same_order(graph, {"x0": self._x0_labels})
            for part in filter(None, (self.measurement, self.potential, self.dual)):
                validation.same_order(graph, part.row_labels)
            if isinstance(self.dual, Stored) and not validation.same_edges(before, graph):
                raise ValueError(
                    f"{type(self.dual).__name__} stores a value for each edge, so a new graph may change the weights "
                    "but not the edges; build a new Lagrangian for other edges"
                )
            select(self._engines.requested, self.evaluator().problem())
        except ValueError:
            self._graph = before
            raise
        self._graphs_assigned += 1
        self._seen = None

    @property
    def space(self) -> Space | None:
        return self._space if self._space.confines else None

    @property
    def graphs_assigned(self) -> int:
        return self._graphs_assigned

    def evaluator(self) -> Evaluator:
        """For the library's optimizers, loop and analyses."""
        parts, mass = (self.measurement, self.potential, self.dual, self._graph, self._change), self.mass
        return Evaluator(self.x, *parts, self._engines, None if mass is None else torch.atleast_2d(mass), self._space)

    @outside_inference_mode
    def forward(self, z: Tensor | None = None) -> Tensor:
        """L at the model's state, or at ``z``; summed over the runs of an ensemble."""
        evaluator, state = self.evaluator(), self.x if z is None else validation.state("z", z)
        _, runs, pairs = focus_on(state)
        if pairs is None or not _taken_at(pairs, state, runs):
            with torch.no_grad():
                pairs = evaluator.pairs(evaluator.problem(runs, state), self._curved and state is self.x)
        self._seen = pairs if state is self.x else None
        y = evaluator.transformed(pick(as_runs(state), runs).contiguous())
        value = pair_energy(pairs.problem, y, pairs.mu, pairs.sums)
        if self.potential is not None:
            own = evaluator.potential_values(pairs.problem, y, state.ndim)
            value = value + pairs.problem.by_mass(own).sum(dtype=torch.float64)
        return value.to(state.dtype)

    def pairs_behind_gradient(self, curvature: bool) -> Pairs:
        """The sums that ``x.grad`` came from, unless the state has moved since. Call with gradients off."""
        seen, runs, self._curved = self._seen, focus_on(self.x).runs, curvature
        if seen is None or not _taken_at(seen, self.x, runs) or (curvature and seen.sums.curvature is None):
            evaluator = self.evaluator()
            seen = self._seen = evaluator.pairs(evaluator.problem(runs), curvature)
        return seen

    def lyapunov(self) -> Tensor:
        """The Lyapunov value, without gradient: shape (), or (runs,) in an ensemble."""
        return self._for_user(self.evaluator().point(rounding=False).lyapunov.to(self.x.dtype))

    def degree(self) -> Tensor:
        """The total weight of each agent's links: shape (n,), or (runs, n)."""
        return self._for_user(self.evaluator().point(rounding=False).degree)

    @torch.no_grad()
    def network(self) -> Tensor:
        """The links' weights, sparse, of shape (n, n) or (runs, n, n). Row i holds those that i listens to."""
        evaluator = self.evaluator()
        problem = evaluator.problem()
        network = blocks.network(problem, evaluator.transformed(problem.like), evaluator.stored(problem))
        return network if self.x.ndim == 3 else network[0].coalesce()

    def extra_repr(self) -> str:
        space = "" if self.space is None else f", space={self.space}"
        graph = "" if self._graph is None else f", graph={self._graph}"
        return f"x of shape {tuple(self.x.shape)}, engine={self.engine!r}{graph}{space}"

    def _for_user(self, for_each_run: Tensor) -> Tensor:
        return for_each_run if self.x.ndim == 3 else for_each_run[0]

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if name == "x" and param is not None:
            owners.register(self)

    def _apply(self, fn: Any, recurse: bool = True) -> "Lagrangian":
        # Moving to another device can replace the parameter.
        super()._apply(fn, recurse)
        owners.register(self)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_seen": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles hold the engine's name alone.
        engines = Engines(state.get("_requested", "auto"), state.get("_ranks"))
        super().__setstate__({"_engines": engines, "_space": FLAT, **state})
        self._buffers.setdefault("mass", None)
        owners.register(self)


def _taken_at(pairs: Pairs, state: Tensor, runs: Tensor | None) -> bool:
    x = pick(as_runs(state.detach()), runs)
    return (pairs.x.dtype, pairs.x.device) == (x.dtype, x.device) and torch.equal(pairs.x, x)
