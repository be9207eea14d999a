"""From a run to the plain record of what happened."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.memory import fresh
from torchsdn.engines.problem import Problem, as_runs
from torchsdn.engines.select import select
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import ROUNDING_ULPS
from torchsdn.optim.theorem import rounding_inside_g
from torchsdn.run.arguments import memoryless
from torchsdn.run.clusters import Cloud
from torchsdn.run.earshot import earshot, in_doubt
from torchsdn.run.hints import hints_of
from torchsdn.run.loop import Run
from torchsdn.run.networks import Networks
from torchsdn.run.record import Record, Story
from torchsdn.run.resolution import SHARE_OF_SPREAD, Motion, Resolution, Resolutions, resolve, rounding_of
from torchsdn.run.rest import bounds_of
from torchsdn.run.stopping import Status

# While a run goes on, this many of its latest steps tell how fast it settles.
_RECENT = 256


def record_of(run: Run) -> Record:
    model, last = run.evaluator, run.model.x.detach().clone(memory_format=torch.contiguous_format)
    states, state_steps = run.recorder.ending_with(run.step, last)
    whole, problem = run.ledger.table(), model.problem()
    stories, table = stories_of(run, whole), whole if last.ndim == 3 else whole[:, 0]

    def column(name: str, first: int = 0) -> Tensor:
        return torch.from_numpy(table[name][first:].copy()).to(last.device)

    first = as_runs(states[0])
    sizes = whole["step_size"][1:].copy()
    motions = _motions(run, problem)
    given = run.cluster_tol

    resting = np.array([story.status == "converged" for story in stories])
    if len(sizes):
        resting |= (run.members.ends == Status.RUNNING) & (sizes[-1] <= SHARE_OF_SPREAD * run.stopping.gaps)
    doubted = in_doubt(model, problem, first, as_runs(last), resting)

    def resolution(k: int) -> Resolution:
        ends, asked = (first[k], as_runs(last)[k]), problem if doubted[k] else None
        return _resolve(model, asked, ends, sizes[: stories[k].steps, k], motions()[k], given)

    resolutions = Resolutions(len(stories), resolution)
    # These call the user's g, which may be another by the time that the clusters are wanted.
    for k in np.flatnonzero(doubted).tolist():
        resolutions[k]

    return Record(
        x=last,
        states=torch.stack(states, out=fresh(last, (len(states), *last.shape))),
        state_steps=torch.tensor(state_steps, device=last.device),
        lyapunov=column("value"),
        rose=column("rose", 1) > 0,
        step_sizes=column("step_size", 1),
        edges=column("degrees") / 2,
        distance=None if run.reference is None else column("distance"),
        engine=select(model.engines.requested, run.point.problem).name,
        promised=column("promised", 1),
        observed=column("observed", 1),
        violated=column("violated", 1) > 0,
        quantity=run.examiner.quantity,
        stories=stories,
        resolutions=resolutions,
        transformed=None if model.change is None else model.transformed(last),
        mass=None if run.model.mass is None else run.model.mass.clone(),
        space=run.model.space,
        pulled=model.measurement.straight_pull(first.shape[2]),
        watched={name: series.view(table.shape).to(last.device) for name, series in run.watcher.series().items()},
        hints=hints_of(run, problem, whole),
        networks=Networks(problem, model.change),
    )


def stories_of(run: Run, table: np.ndarray | None = None) -> list[Story]:
    """Of a run whose model holds its state. ``table`` is the ledger's."""
    members, ulps = run.members, ROUNDING_ULPS * torch.finfo(run.model.x.dtype).eps
    ends = np.where(members.ends, members.ends, Status.STOPPED if run.stop_requested else Status.MAX_STEPS).tolist()
    steps = np.where(members.ends, members.ended_at, run.step)

    def inside_g() -> np.ndarray:
        if run.point.problem.radius:
            return np.zeros(len(steps))
        return rounding_inside_g(run.evaluator.point(rounding=False)).cpu().numpy()

    findings = run.examiner.conclude(run.ledger.table() if table is None else table, steps, ulps, inside_g)
    each = zip(ends, steps.tolist(), run.stopping.periods.tolist(), members.near_ties.tolist(), findings, strict=True)
    return [
        Story(_NAMES[end], taken, period if end == Status.CYCLE else None, ties, *finding, members.causes.get(k, ""))
        for k, (end, taken, period, ties, finding) in enumerate(each)
    ]


_NAMES = [status.name.lower() for status in Status]


def clusters_among(run: Run, agents: Tensor) -> int:
    """How many groups these agents of run 0 form so far."""
    now = run.model.x.detach() if run.members.ends[0] else run.point.x
    first, last = (as_runs(state)[0, agents.to(state.device)] for state in (run.recorder.states[0], now))
    steps = int(run.members.ended_at[0]) if run.members.ends[0] else run.step
    motion = _motions(run, problem := run.evaluator.problem())()[0]
    motion = motion._replace(leads=None if motion.leads is None else motion.leads[agents.cpu()])
    doubt = in_doubt(
        run.evaluator,
        replace(problem, runs=agents.new_zeros(1, device=now.device)),
        first[None],
        last[None],
        np.array([motion.settled]),
    )
    sizes = run.ledger.sizes(steps, _RECENT)
    found = _resolve(
        run.evaluator, problem if doubt[0] else None, (first, last), sizes, motion, run.cluster_tol, agents
    )
    assert found.labels is not None
    return int(found.labels.max()) + 1


@torch.no_grad()
def _resolve(
    model: Evaluator,
    problem: Problem | None,
    ends: tuple[Tensor, Tensor],
    sizes: np.ndarray,
    motion: Motion,
    given: float | None,
    agents: Tensor | None = None,
) -> Resolution:
    """``ends`` are one run's first and last state, of all its agents or of these ``agents``.

    With a ``problem``, its g is asked about the groups.
    """
    first, last = ends
    y = model.transformed(last)
    start, rounding = Cloud.of(model.transformed(first)).points, rounding_of(model.scale(last, y))
    found = resolve(start, cloud := Cloud.of(y, model.space), rounding, sizes, motion, given)
    while problem and found.finest and found.labels is not None:
        if (distance := earshot(problem, y, cloud, found.labels, agents)) >= motion.earshot:
            break
        motion = motion._replace(earshot=distance)
        found = resolve(start, cloud, rounding, sizes, motion, given)
    return found


def _motions(run: Run, problem: Problem) -> Callable[[], list[Motion]]:
    """The passes over the agents wait until the clusters are wanted, and do not keep the run alive."""
    members, variants, model, point, rest = run.members, run.variants, run.evaluator, run.point, run.rest
    live, settled, group = members.live, members.ends == Status.CONVERGED, dict(run.group)
    moves, sizes, pulls = members.moves.copy(), members.sizes.copy(), members.pulls.copy()
    bounds, free = bounds_of(problem, len(settled)), variants.free(point.problem) if len(live) else None
    last_step, floors = run.last_step, run.stopping.floors
    forgets, stop_early = bool(len(live)) and memoryless(run.optimizer, group), run.stop_early
    steady, leads = variants.steady and not rest.by_turns, dict(members.leads)
    kind = steady, variants.noisy, run.stopping.tol is None

    @cache
    @torch.no_grad()
    def motions() -> list[Motion]:
        if len(live):
            if last_step is not None:
                moves[live] = last_step.farthest(point, live)
            if not variants.noisy and point.mu is None:
                found = rest.pulls(model, group, point, free)
                # A run that stops early would have ended on a step that moved nothing, if that meant rest.
                unmoved = (moves[live] == 0) & np.isnan(found) & steady & (not stop_early)
                if unmoved.any():
                    unmoved &= rest.has_eased(model, group, point, free, live)
                resting = ((found <= floors.cpu().numpy()[live]) & (forgets or moves[live] == 0)) | unmoved
                still = live[resting]
                settled[still], moves[still], pulls[live] = True, 0, found
                if (vectors := rest.leads(model, group, point, free)) is not None:
                    leads.update(zip(live.tolist(), vectors, strict=True))
        columns = (settled, moves, sizes, pulls, bounds)
        return [
            Motion._make((*numbers, *kind, leads.get(k), math.inf))
            for k, numbers in enumerate(zip(*(column.tolist() for column in columns), strict=True))
        ]

    return motions
