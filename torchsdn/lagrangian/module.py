"""The model as an ``nn.Module``: it holds the state and the parts, and hands out an evaluator of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsdn import _checks
from torchsdn._modes import (
    autocast_devices,
    outside_compiler,
    outside_inference_mode,
    plainly,
    warn_caller,
    without_autocast,
)
from torchsdn._torch_private import transforming
from torchsdn.engines.network import network
from torchsdn.engines.problem import as_runs
from torchsdn.engines.select import ENGINES, Engines, select
from torchsdn.engines.split import Ranks
from torchsdn.lagrangian import owners, validation
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.value import value_at
from torchsdn.parts.duals import Dual, as_dual
from torchsdn.parts.graph import Graph
from torchsdn.parts.measurements import Measurement, as_measurement
from torchsdn.parts.potentials import Potential, as_potential
from torchsdn.parts.spaces import FLAT, Space
from torchsdn.parts.transforms import Change
from torchsdn.readers.labels import row_labels

_PARTS: dict[str, Callable[[Any], Any]] = {"measurement": as_measurement, "potential": as_potential, "dual": as_dual}


class Lagrangian(nn.Module):
    """A model: the agents' states, and the parts that say who listens to whom.

    L = Σ f(x_i) + ½ ΣΣ a_ij·ψ(g(x_i, x_j)), with the state ``x`` as its parameter.

    ``model()`` rebuilds the network from the state and returns L. Its ``backward()`` adds the force to ``x.grad``;
    that is the gradient of L where g and the graph are symmetric.

    Args:
        x0: The start, of shape (n,), (n, d), or (runs, n, d) for independent runs. It is copied, unless it is an
            ``nn.Parameter``, which is then moved itself. ``None`` makes a model that is only a loss, ``model(z)``.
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

    x: nn.Parameter  # None if x0 is
    measurement: Measurement
    potential: Potential | None
    dual: Dual
    mass: Tensor | None
    # Whether the last step asked for the curvature, as the next one then will.
    _curved = False
    # Whether the parts have been tried on a state.
    _checked = True
    _x0_labels: list[object] | None = None

    @outside_compiler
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
        self._graphs_assigned = 0
        if x0 is None and group is not None:
            raise ValueError("a group shares the sums of a model's own state, but x0 is None; leave group out")
        state = None if x0 is None else validation.start(x0)
        if state is not None and owners.owner(state) is not None:
            raise ValueError("x0 is already the state of another Lagrangian; pass x0.detach() to start from a copy")
        self._change = None if transform is None else Change(transform)
        self._graph = validation.graph(graph)
        self._x0_labels = row_labels(x0)
        validation.same_order(self._graph, {"x0": self._x0_labels})
        with plainly():
            self._space = validation.space(space, state, self._change)
        # Until the parts are accepted, the model neither owns the state nor shows itself to other threads.
        self._parameters["x"] = state
        self.register_buffer("mass", None)
        self.mass = mass
        self.measurement, self.potential, self.dual = measurement, potential, dual
        self._checked = state is not None
        if state is not None:
            self._accept(state)
        owners.register(self)

    def _accept(self, state: Tensor) -> None:
        """Try the parts on the start, and only then move it into the space."""
        evaluator = self.evaluator()
        with plainly():
            start = validation.in_space(self._space, state.detach())
            validation.check_model(replace(evaluator, state=start), [*self.parameters(), *self.buffers()])
        if not self._space.confines:
            return
        if isinstance(state, nn.Parameter):
            with plainly():
                state.detach().copy_(start)
        else:
            self._parameters["x"] = self._space.project(as_runs(state)).view_as(state)  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS and not (name == "potential" and value is None):
            value = _PARTS[name](value)
            value = value if self.x is None else value.to(self.x.device)
            validation.same_order(self._graph, value.row_labels, self._x0_labels)
            if name == "dual" and value.stored is not None:
                value = validation.stored_dual(value, self.x, self._graph)
        elif name == "mass":
            validation.same_order(self._graph, {"mass": row_labels(value)}, self._x0_labels)
            validation.fixed_mass(value)
            with plainly():
                value = validation.mass(value, self.x)
        elif type(self) is Lagrangian and not name.startswith("_"):
            # A subclass may keep whatever it likes.
            validation.refuse_misplaced(name, {part: self._modules.get(part) for part in _PARTS})
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name == "x":
            raise ValueError(
                "model.x cannot be removed or parametrized; use transform= or space=, or call model(z) on the result"
            )
        super().__delattr__(name)

    @property
    def engine(self) -> str:
        """The name of the engine that serves the model's own state."""
        if self.x is None:
            return self._engines.requested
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
            if self.dual.stored is not None and not validation.same_edges(before, graph):
                raise ValueError(
                    f"{type(self.dual).__name__} stores a value for each edge, so a new graph may change the weights "
                    "but not the edges; build a new Lagrangian for other edges"
                )
            if self.x is not None:
                select(self._engines.requested, self.evaluator().problem())
        except ValueError:
            self._graph = before
            raise
        self._graphs_assigned += 1

    @property
    def space(self) -> Space | None:
        return self._space if self._space.confines else None

    @property
    def graphs_assigned(self) -> int:
        return self._graphs_assigned

    def evaluator(self, z: Tensor | None = None) -> Evaluator:
        """For the library's optimizers, loop and analyses. In a model without a state, ``z`` stands in for it."""
        own, mass = self._parameters["x"], self._buffers["mass"]
        if (state := z if own is None else own) is None:
            raise ValueError(
                "this Lagrangian was built with x0=None, so it has no state and is only a loss; call it on a tensor, "
                "as in model(z), or build it with a start"
            )
        if mass is not None:
            validation.fixed_mass(mass)
            with plainly():
                mass = torch.atleast_2d(mass).detach()
        parts = self.measurement, self.potential, self.dual, self._graph, self._change
        evaluator = Evaluator(state, *parts, self._engines, mass, self._space, self._x0_labels)
        if not self._checked:
            with plainly():
                self._space.check("z", as_runs(state.detach()))
                validation.check_model(replace(evaluator, state=state.detach()), [], "z")
            self._checked = True
        return evaluator

    @outside_compiler
    @outside_inference_mode
    def forward(self, z: Tensor | None = None) -> Tensor:
        """L at the model's state, or at ``z``; summed over the runs of an ensemble.

        Under autocast it is computed and returned in at least float32, as torch's own losses are.
        """
        state = self._parameters["x"] if z is None else validation.state("z", z)
        state = given = self.evaluator().state if state is None else state
        if state.element_size() < 4 and state.device.type in autocast_devices():
            state = state.float()
        own = state is self.x
        exact = value_at(self.evaluator(state), state, own, self._curved and own, given)
        value = exact.to(state.dtype)
        if state.dtype == torch.float16 and not transforming() and value.isinf() & exact.isfinite():
            warn_caller(f"L is {exact:.6g}, which overflows float16; pass z.float(), or use autocast")
        return value

    def expect_curvature(self, wanted: bool) -> None:
        """So that ``model()`` computes it together with the force."""
        if wanted != self._curved:
            self._curved = wanted

    @outside_compiler
    @without_autocast
    def lyapunov(self) -> Tensor:
        """The Lyapunov value, without gradient: shape (), or (runs,) in an ensemble."""
        return self._for_user(self.evaluator().point(rounding=False).lyapunov.to(self.x.dtype))

    @outside_compiler
    @without_autocast
    def degree(self) -> Tensor:
        """The total weight of each agent's links: shape (n,), or (runs, n)."""
        return self._for_user(self.evaluator().point(rounding=False).degree)

    @outside_compiler
    @without_autocast
    @torch.no_grad()
    def network(self) -> Tensor:
        """The links' weights, sparse, of shape (n, n) or (runs, n, n). Row i holds those that i listens to."""
        evaluator = self.evaluator()
        problem = evaluator.problem()
        links = network(problem, evaluator.transformed(problem.like), evaluator.stored(problem))
        return links if self.x.ndim == 3 else links[0].coalesce()

    def extra_repr(self) -> str:
        space = "" if self.space is None else f", space={self.space}"
        graph = "" if self._graph is None else f", graph={self._graph}"
        state = "no state" if self.x is None else f"x of shape {tuple(self.x.shape)}"
        return f"{state}, engine={self.engine!r}{graph}{space}"

    def _for_user(self, for_each_run: Tensor) -> Tensor:
        return for_each_run if self.x.ndim == 3 else for_each_run[0]

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if name == "x" and param is not None:
            owners.register(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Lagrangian":
        # Moving to another device can replace the parameter.
        super()._apply(fn, recurse)
        owners.register(self)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_original": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles hold the engine's name alone.
        engines = Engines(state.get("_requested", "auto"), state.get("_ranks"))
        super().__setstate__({"_engines": engines, "_space": FLAT, **state})
        self._buffers.setdefault("mass", None)
        owners.register(self)
        if self.x is not None and (original := owners.owner(self.x)) is not self:
            # A shallow copy shares the state, and keeps its owner alive.
            self.__dict__["_original"] = original
