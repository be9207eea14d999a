"""The tree and dense engines on the CPU: listeners go in packets, through a tree or past every agent.

An agent's sums do not depend on which others share its packet.
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchsdn.engines.kernels import cells, lanes
from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.lanes import LANES, absolute, double, like, load, some, store, where
from torchsdn.engines.kernels.pairs import DEGREE, FORCE, SQUARES, TILE, count, settle, visit_sharp, visit_smooth
from torchsdn.engines.kernels.rules import ALIGNED, CONFLICTING, EXPONENTIAL, rule_of, tie_margin
from torchsdn.engines.kernels.tally import ENERGY, SIZE, TIES, add_up, close, take
from torchsdn.engines.problem import Problem, Sums

# Threads take turns at this many packets, which evens out crowded and empty regions.
_TURN = 4


def sums(problem: Problem, x: Tensor, tree: bool) -> Sums:
    (runs, n, d), rows, states = x.shape, problem.rows, x.detach().contiguous().numpy()
    bounds: Any = problem.bounds
    finite = np.isfinite(states).all((1, 2))
    rule, beta = rule_of(problem)
    # A transfer function costs less where a whole packet is far from its steep part, so like goes with like.
    forest = cells.grow(states, finite) if tree else cells.no_cells(states, ordered=rule >= EXPONENTIAL)
    places = np.arange(n)[None]
    if len(rows) < n:
        places = (np.flatnonzero((forest.agents >= rows.start) & (forest.agents < rows.stop)) % n).reshape(
            -1, len(rows)
        )
    degree, force = np.empty((runs, len(rows)), states.dtype), np.empty((runs, len(rows), d), states.dtype)
    parts, totals = np.empty((runs, 3, -(-len(rows) // LANES))), np.empty((runs, 4))
    workers = torch.get_num_threads()
    # The spare rows keep the threads' scratch on separate cache lines.
    scratch = lanes.zeros(workers, d + TILE + 8, LANES, dtype=x.dtype), lanes.zeros(workers, 2 * (FORCE + d) + 8, LANES)
    listeners = places, rows.start, bounds.detach().numpy(), finite
    settings = rule, beta, torch.finfo(x.dtype).eps
    _listen.sized(force.size * n / 4)(*forest, *listeners, *settings, *scratch, degree, force, parts, totals)
    if not finite.all():
        degree[~finite] = force[~finite] = totals[~finite] = np.nan
    return Sums(*(torch.from_numpy(values) for values in (degree, force, degree[:, :, None], totals)))


@Kernel
def _listen(
    points: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    moments: np.ndarray,
    places: np.ndarray,
    first_row: int,
    bounds: np.ndarray,
    finite: np.ndarray,
    rule: int,
    beta: float,
    epsilon: float,
    scratch: np.ndarray,
    tallies: np.ndarray,
    degree: np.ndarray,
    force: np.ndarray,
    parts: np.ndarray,
    totals: np.ndarray,
) -> None:
    packets, workers = parts.shape[2], len(scratch)
    for worker in prange(workers):
        for job in range(len(points) * packets):
            run, packet = job // packets, job % packets
            if job // _TURN % workers == worker and finite[run]:
                _packet(
                    points[run],
                    agents[run % len(agents)],
                    spans,
                    boxes[run],
                    moments[run],
                    places[run % len(places), packet * LANES : (packet + 1) * LANES],
                    first_row,
                    bounds[run % len(bounds)],
                    rule,
                    beta,
                    epsilon,
                    scratch[worker],
                    tallies[worker],
                    degree[run],
                    force[run],
                )
                close(tallies[worker], parts[run], packet)
    add_up(parts, totals)


@routine
def _packet(
    points: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    moments: np.ndarray,
    places: np.ndarray,
    first_row: int,
    bounds: np.ndarray,
    rule: int,
    beta: float,
    epsilon: float,
    scratch: np.ndarray,
    tally: np.ndarray,
    degree: np.ndarray,
    force: np.ndarray,
) -> None:
    """Write these listeners' degrees and forces, and leave their share of the totals in the tally."""
    (n, d), spare = points.shape, len(tally) - 1
    own, weights = scratch[: d + 1], scratch[d + 1 :]
    for lane in range(LANES):
        place = places[min(lane, len(places) - 1)]
        for axis in range(d):
            own[axis, lane] = points[place, axis]
        own[d, lane] = bounds[agents[place] if len(bounds) > 1 else 0]
        tally[spare, lane] = place if lane < len(places) else -1
    bound, positions = absolute(load(own, d)), load(tally, spare)
    size, reach, present = like(bound, 0.0), bound * bound, positions >= 0.0
    for axis in range(d):
        size += absolute(load(own, axis))
    margin = tie_margin(bound, size, epsilon)
    listeners = own, weights, reach, margin

    if rule <= CONFLICTING:
        _walk(points, spans, boxes, moments, listeners, rule == CONFLICTING, tally)
        # Each listener has met itself.
        links, squares = take(tally, DEGREE) - (rule == ALIGNED), take(tally, SQUARES)
        ties = take(tally, TIES) - where(reach < margin, double(1.0), 0.0)
        energy, magnitude = (squares - links * reach) * 0.5, (squares + links * reach) * 0.5
        energy = where((energy > 0.0) ^ (rule == CONFLICTING), 0.0 * energy, energy)
    else:
        for a in range(0, n, TILE):
            visit_smooth(points, a, min(a + TILE, n), listeners, positions, rule, beta, tally)
        links, energy, magnitude, ties = take(tally, DEGREE), take(tally, ENERGY), take(tally, SIZE), double(0.0)
    count(tally, ENERGY, where(present, energy, 0.0))
    count(tally, SIZE, where(present, magnitude, 0.0))
    count(tally, TIES, ties)

    store(own, d, links)
    for axis in range(d):
        store(own, axis, take(tally, FORCE + axis))
    for lane in range(len(places)):
        row = agents[places[lane]] - first_row
        degree[row] = own[d, lane]
        for axis in range(d):
            force[row, axis] = own[axis, lane]


@routine
def _walk(
    points: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    moments: np.ndarray,
    listeners: Any,
    conflicting: bool,
    tally: np.ndarray,
) -> None:
    """Settle for each listener the largest cells that lie on one side of its bound, and visit the other leaves."""
    # A lane that has settled a cell sits out that cell's descendants.
    cell, resume, n = 0, double(0.0), len(points)
    while cell < (len(spans) or (n + TILE - 1) // TILE):
        # Without a tree there are only leaves, and all are visited.
        a, b, end, undecided = cell * TILE, min((cell + 1) * TILE, n), cell + 1, resume <= cell
        if len(spans):
            a, b, end = spans[cell, 0], spans[cell, 1], spans[cell, 2]
            settled = settle(boxes, moments, cell, b - a, listeners, undecided, conflicting, tally)
            resume, undecided = where(settled, end, resume), undecided ^ settled
        if not some(undecided):
            cell = end
            continue
        cell += 1
        if cell == end:
            visit_sharp(points, a, b, listeners, undecided, conflicting, tally)
