"""Pairs that meet in turn: who meets, what a meeting does, and whether any could still move an agent."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchsdn.engines.agents import traceable
from torchsdn.engines.blocks import blocks
from torchsdn.engines.dense import derivative
from torchsdn.engines.formula import EACH, measured_on, one
from torchsdn.engines.problem import Problem, kernels, total
from torchsdn.engines.program import Fields, Program
from torchsdn.engines.splitmix import shifted, splitmix
from torchsdn.formulas.expression import FALSE, Expr
from torchsdn.formulas.pairs import Terms, Weighed, terms_of
from torchsdn.formulas.tracing import Tape, attempt
from torchsdn.formulas.values import kind_of
from torchsdn.parts.part import one_value_each
from torchsdn.parts.spaces import squared_norm


def plan(program: Program, problem: Problem, fields: Fields) -> bool:
    """Add a step's meetings as a call of a kernel, if they can be one. ``take_step`` names the fields."""
    tape = Tape()
    d, dtype = problem.like.shape[2], problem.like.dtype

    def trace() -> tuple[Terms, tuple[Expr, ...]]:
        measured = measured_on(tape, problem)
        weight = one(tape, problem.dual.weight(tape.input("g", EACH, dtype)).to(dtype))
        ended = problem.space.project(*(tape.input(name, (*EACH, d), dtype) for name in ("led", "xi")))
        return terms_of(measured, Weighed(weight, weight, True, True)), tape.entries(ended, (*EACH, d))

    if not traceable(problem.like) or isinstance(found := attempt(trace), str) or found[0].fault is not FALSE:
        return False
    kernels("torchsdn.engines.kernels.meetings").plan(program, problem, *found, tape, fields)
    return True


def take_step(
    problem: Problem, y: Tensor, seed: int, streams: Tensor, step: int, count: int, lr: float, movers: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``meet`` for ``draw``'s pairs."""
    if traceable(y):
        program, out, promised = Program(), y.new_empty(y.shape), y.new_empty(len(y), dtype=torch.float64)
        held = None if movers is None else movers.expand(*y.shape[:2], 1).contiguous()
        tensors = {
            "y": y.contiguous(),
            "out": out,
            "promised": promised,
            "step": streams.new_tensor([step]),
            "movers": held,
        }
        if plan(program, problem, {**tensors, "seed": seed % 2**63, "streams": streams, "meetings": count, "lr": lr}):
            program.run()
            return out, promised
    return meet(problem, y, *draw(problem, seed, streams, step, count), lr, movers)


def draw(problem: Problem, seed: int, runs: Tensor, step: int, count: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """Who meets in a step: i and j of shape (runs, count), and on a graph a_ij and a_ji on a last axis.

    A meeting depends on the seed, the number that ``runs`` gives its run, the step and its own number alone.
    """
    device, n, links = problem.like.device, problem.like.shape[1], problem.links
    choices = n - 1 if links is None else len(links.pairs.i)
    key = splitmix(splitmix(torch.full_like(runs, seed % 2**63), runs), torch.full_like(runs, step))
    bits = splitmix(key[:, None], torch.arange(count if choices else 0, device=device))
    high, low = shifted(bits, 32), bits & (2**32 - 1)
    if links is None:
        i, j = high * n >> 32, low * choices >> 32
        return i, j + (j >= i), None
    pairs, chosen = links.pairs, (high * choices + (low * choices >> 32)) >> 32
    return pairs.i[chosen], pairs.j[chosen], None if pairs.weights is None else pairs.weights[chosen]


def meet(
    problem: Problem, y: Tensor, i: Tensor, j: Tensor, weights: Tensor | None, lr: float | Tensor, movers: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The state after ``draw``'s meetings, and each run's Σ t(1 − t)·‖y_i − y_j‖², which is NaN if a t is off [0, 1].

    t is lr times the weight with which i hears j. Both agents move from their old states.
    """
    runs, n, d = y.shape
    state, terms = y.reshape(-1, d).clone(), y.new_zeros(i.numel(), dtype=torch.float64)
    ends = torch.stack([i, j]).flatten(1)
    places = ends + n * torch.arange(runs, device=y.device).repeat_interleave(i.shape[1])
    for batch in _disjoint(places):
        own, agents = places[:, batch].flatten(), ends[:, batch]
        xi = state[own]
        xj = xi.roll(len(batch), 0)
        a = None if weights is None else weights.flatten(0, 1)[batch].T.flatten().to(y)
        moved, share = _met(problem, own // n, agents.flatten(), agents.flip(0).flatten(), xi[None], xj[None], a, lr)
        state[own] = moved[0] if movers is None else moved[0].where(movers.expand(runs, n, 1).reshape(-1, 1)[own], xi)
        t, squared = share.detach()[0].double(), squared_norm(xi.detach().double() - xj.detach())
        term = torch.where((t == 0) | (squared == 0), 0, (t * (1 - t)).where((t >= 0) & (t <= 1), torch.nan) * squared)
        terms[batch] = term[: len(batch)]
    return state.view(y.shape), terms.view(i.shape).sum(1)


def _disjoint(places: Tensor) -> tuple[Tensor, ...]:
    """Batches in which no agent meets twice, in an order that keeps each agent's own."""
    rounds: list[int] = []
    busy_until: dict[int, int] = {}
    for first, second in zip(*places.tolist(), strict=True):
        rounds.append(max(busy_until.get(first, 0), busy_until.get(second, 0)))
        busy_until[first] = busy_until[second] = rounds[-1] + 1
    numbers = torch.tensor(rounds, dtype=torch.int64, device="cpu")
    return numbers.argsort(stable=True).to(places.device).split(numbers.bincount().tolist()) if rounds else ()


def _met(
    problem: Problem, run: Tensor, i: Tensor, j: Tensor, xi: Tensor, xj: Tensor, a: Tensor | None, lr: float | Tensor
) -> tuple[Tensor, Tensor]:
    """Where meeting j takes i, and the factor t of the pull."""
    g, slope = _measured(problem, run, i, j, xi, xj)
    weight = problem.dual.weight(g)
    weight = weight if a is None else a * weight
    share = lr * (weight if problem.masses is None else _of(problem.masses, run, j) * weight)
    factor = share.unsqueeze(-1)
    return problem.space.project(xi - factor * slope.masked_fill(factor == 0, 0), xi), share


def _measured(problem: Problem, run: Tensor, i: Tensor, j: Tensor, xi: Tensor, xj: Tensor) -> tuple[Tensor, Tensor]:
    """What the dual's weight is taken of, and the direction of the pull."""
    space, measurement = problem.space, problem.measurement
    if radius := problem.radius:
        bounds, of_pairs = problem.bounds, radius.of_pairs
        bound = _of(bounds, run, i) if bounds is not None else cast(Tensor, of_pairs)[i, j].to(xi)
        difference = space.difference(xi, xj)
        excess = squared_norm(difference) - bound * bound
        return excess if problem.dual.sharp else excess / 2, difference

    def measure(own: Tensor) -> Tensor:
        g = measurement(own, space.nearest(own, xj), i, j)
        return one_value_each(g, own.shape[:-1], "the measurement g", "pair").to(own.dtype)

    if straight := measurement.straight_pull(xi.shape[-1]):
        return measure(xi), xi.new_tensor(straight) * space.difference(xi, xj)
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        # A copy, so that the slope is in the first argument alone even where xj was made from xi.
        own = xi.clone() if keep and xi.requires_grad else xi.detach().requires_grad_()
        g = measure(own)
        slope = derivative(g, own, keep)
    return g if keep else g.detach(), slope


def _of(values: Tensor, run: Tensor, agent: Tensor) -> Tensor:
    """From a tensor of shape (runs or 1, n or 1)."""
    return values[run if len(values) > 1 else 0, agent if values.shape[1] > 1 else 0]


def spread_change(old: Tensor, new: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
    """For each run and coordinate: the drop of ½Σ(x − mean)², and the largest |old − mean| and |scale|.

    Both spreads are taken round the old mean, so a mean that moves counts against the drop.
    """
    if not traceable(old):
        old, new = old.double(), new.double()
        mean = old.mean(1, keepdim=True)
        drops = ((old - new) * ((old - mean) + (new - mean))).transpose(1, 2).flatten(0, 1)
        return total(drops).view(len(old), -1) / 2, (old - mean).abs().amax(1), scale.abs().amax(1).double()
    (runs, n, d), program = old.shape, Program()
    out = old.new_empty((runs, d, 3), dtype=torch.float64)
    fields: Fields = {"old": old.contiguous(), "new": new.contiguous(), "scale": scale.contiguous(), "n": n, "out": out}
    program.add(kernels("torchsdn.engines.kernels.spread").entry(kind_of(old.dtype), d), runs * d, old.numel(), fields)
    program.run()
    return out.unbind(2)


def would_move(problem: Problem, y: Tensor, run: int, lr: float, allowed: Tensor) -> bool:
    """Whether a meeting could move a coordinate of one run by more than ``allowed``, which is shaped like ``y``."""
    state, limits, number = y[run], allowed[run], torch.tensor(run, device=y.device)
    few = problem.bounds is not None and problem.bounds.shape[1] == 1
    if few and problem.links is problem.masses is None:
        # Equal agents then meet the same fate, and a run near its end has few different ones.
        state, limits = torch.cat([state, limits], 1).unique(dim=0).chunk(2, 1)
    for block in blocks(replace(problem, rows=range(len(state)), mass=None), state[None]):
        moved, _ = _met(problem, number, block.i, block.j, block.xi, block.xj, block.weight, lr)
        if not (problem.space.difference(moved, block.xi).abs() <= limits[block.i]).all():
            return True
    return False
