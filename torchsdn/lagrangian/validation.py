"""Refusing a Lagrangian whose parts do not fit together."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsdn import _checks
from torchsdn._modes import has_tangent, plainly, warn_caller, without_autocast
from torchsdn._torch_private import is_batched, is_transformed
from torchsdn.engines import probe
from torchsdn.engines.problem import as_runs
from torchsdn.engines.split import Split
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.parts.duals import Stored
from torchsdn.parts.graph import Graph
from torchsdn.parts.spaces import Space, as_space
from torchsdn.parts.transforms import Change
from torchsdn.readers.labels import check_order


@without_autocast
@torch.no_grad()
def check_model(model: Evaluator, tensors: list[Tensor], name: str = "x0") -> None:
    """``tensors`` are all that the model holds."""
    if model.change is not None:
        model.change.check(name, model.state)
    model.measurement.check_precision(model.state.dtype)
    problem = model.problem()
    k, n = model.dual.count, problem.like.shape[1]
    if k is not None and k >= n:
        raise ValueError(f"Nearest has k = {k}, but each of {n} agents has only {n - 1} others")
    if model.engines.requested != "auto":
        model.engines.serving(problem, True)
    y = model.transformed(problem.like)
    probe.check_parts(problem, y)
    if model.potential is not None and model.potential.signature() is None:
        with torch.enable_grad(), probe.in_torch("the potential f", "x", "agents"):
            values = model.potential_values(problem, y.detach().requires_grad_(), model.state.ndim)
        probe.warn_if_flat(values, "the potential f")
    if (ranks := model.engines.ranks) is None:
        return
    links = [] if problem.links is None else [problem.links.j, problem.links.weight]
    ranks.check_same([*tensors, *(part for part in links if part is not None)])
    if not isinstance(engine := model.engines.serving(problem, True), Split):
        futile = f"the {engine.name} engine cannot share one run, so each of them does all the work"
    elif model.dual.stored is not None:
        futile = "each of them holds and moves the whole stored dual, so only the forces are shared"
    else:
        return
    if ranks.rank == 0 and ranks.count > 1:
        warn_caller(f"{ranks.count} processes will gain little or nothing: {futile}")


def refuse_misplaced(name: str, parts: Mapping[str, nn.Module | None]) -> None:
    """An attribute of the model that nothing would read, where a part's setting or a fixed argument was meant."""
    for owner, part in parts.items():
        for path, module in () if part is None else part.named_modules(prefix=owner):
            if name in getattr(module, "least_settings", ()):
                raise ValueError(f"model.{name} would change nothing; assign model.{path}.{name}")
    if name == "transform":
        raise ValueError("model.transform would change nothing; build a new Lagrangian with transform=")


def state(name: str, state: Any) -> Tensor:
    if not isinstance(state, Tensor) or not state.is_floating_point():
        raise ValueError(f"{name} must be a floating tensor, got {_checks.brief(state)}")
    if not 1 <= state.ndim <= 3 or not state.numel():
        raise ValueError(
            f"{name} has shape {tuple(state.shape)}, but must be (n,), (n, d) or (runs, n, d), and not empty"
        )
    return state


def start(x0: Any) -> Any:
    """A parameter. Under ``torch.func`` a start that varies stays in its place, as with ``functional_call``."""
    if isinstance(x0, Tensor) and is_transformed(x0) and (x0.requires_grad or is_batched(x0) or has_tangent(x0)):
        return state("x0", _checks.floats("x0", x0)).clone()
    if isinstance(x0, nn.Parameter):
        state("x0", _checks.floats("x0", x0))
        return x0
    with plainly():
        # Detached first, so that it is copied.
        return nn.Parameter(state("x0", _checks.floats("x0", x0.detach() if isinstance(x0, Tensor) else x0)))


def fixed_mass(mass: Any) -> None:
    if isinstance(mass, Tensor) and mass.requires_grad:
        raise ValueError("mass needs a gradient, but masses are fixed; pass mass.detach()")
    if isinstance(mass, Tensor) and is_batched(mass):
        raise ValueError("vmap cannot batch mass; use an ensemble, with masses of shape (runs, n)")


def mass(mass: Any, state: Tensor | None) -> Tensor | None:
    if mass is None:
        return None
    masses = _checks.floats("mass", mass)
    # Without a state, the masses alone say how many agents there are.
    state = torch.atleast_2d(masses)[..., None] if state is None else state
    runs, n = as_runs(state).shape[:2]
    if masses.shape not in ((n,), (runs, n)):
        for_runs = f" or ({runs}, {n})" if runs > 1 else ""
        raise ValueError(f"mass has shape {tuple(masses.shape)}, but {n} agents need shape ({n},){for_runs}")
    masses = masses.to(state.device, state.dtype)
    _checks.refuse("mass", masses, (masses <= 0) | masses.isinf(), f"positive and finite in {state.dtype}")
    return masses


def stored_dual(dual: Stored, state: Tensor | None, graph: Graph | None) -> Stored:
    """The dual, or a copy if another model has it, with a μ for each pair."""
    if state is None:
        raise ValueError(f"{type(dual).__name__} stores a value for each pair of the model's state, but x0 is None")
    if dual.mu is not None:
        # Another model keeps its own mu, and shares whatever is learnt.
        learnt = {id(held): held for held in (*dual.parameters(), *dual.buffers()) if held.requires_grad}
        dual = copy.deepcopy(dual, learnt)
    n = as_runs(state).shape[1]
    pairs = (n, n) if graph is None else (len(graph.i),)
    with plainly():
        dual.allocate(tuple(state.shape[:-2]), pairs, state.detach())
    return dual


def space(space: Any, state: Tensor | None, change: Change | None) -> Space:
    space = as_space(space)
    if space.confines and change is not None:
        raise ValueError(f"a transform cannot be combined with {space}; give the transformed states as x0")
    if state is not None:
        space.check("x0", as_runs(state.detach()))
    return space


def in_space(space: Space, state: Tensor) -> Tensor:
    if not space.confines:
        return state
    x = as_runs(state)
    # Dividing by a power of two changes no direction, and keeps the squares in range.
    x = x if space.wraps else x / x.abs().amax(2, keepdim=True).log2().floor().exp2()
    return space.project(x).view(state.shape)


def graph(graph: Any) -> Graph | None:
    if graph is not None and not isinstance(graph, Graph):
        raise ValueError(
            f"graph must be None or a Graph (see Graph.from_matrix and Graph.from_networkx), got {_checks.brief(graph)}"
        )
    return graph


def same_order(graph: Graph | None, labels: dict[str, list[object] | None], start: list[object] | None = None) -> None:
    """``labels`` are those of the values that came from pandas, by their names, and ``start`` those of x0."""
    for name, own in labels.items():
        check_order(name, own, None if graph is None else graph.nodes, start)


def same_edges(first: Graph | None, second: Graph | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.directed == second.directed and torch.equal(first.i, second.i) and torch.equal(first.j, second.j)
