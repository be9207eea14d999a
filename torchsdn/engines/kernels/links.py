"""The edges engine on the CPU, for Distance.

Rows are short and uneven, so links go in batches that ignore them: gather the states, weigh, and add to the rows.
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchsdn.engines.kernels import lanes
from torchsdn.engines.kernels.jit import Kernel, routine
from torchsdn.engines.kernels.lanes import LANES, absolute, double, like, load, store, where
from torchsdn.engines.kernels.rules import CONFLICTING, rule_of, tie_margin, weigh
from torchsdn.engines.kernels.tally import ENERGY, SIZE, TIES, add, add_up, close
from torchsdn.engines.problem import Problem, Sums

# Listeners in one job, and vectors of links in one batch.
_ROWS, _VECTORS = 512, 16
_BATCH = _VECTORS * LANES
# A batch's rows: the links' bounds, a, and a·λ; then for each coordinate the listeners' states and the speakers'.
_BOUND, _STRENGTH, _WEIGHT, _STATES = range(4)


def sums(problem: Problem, x: Tensor) -> Sums:
    (runs, _, d), rows, states = x.shape, problem.rows, x.detach().contiguous().numpy()
    links: Any = problem.links
    bounds: Any = problem.bounds
    degree, force = np.empty((runs, len(rows)), states.dtype), np.empty((runs, len(rows), d), states.dtype)
    parts, totals = np.empty((runs, 3, -(-len(rows) // _ROWS))), np.empty((runs, 4))
    workers = torch.get_num_threads()
    # The spare rows keep the threads' scratch on separate cache lines.
    scratch = (
        lanes.zeros(workers, _STATES + 2 * d + 1, _BATCH, dtype=x.dtype),
        np.empty((workers, d + 2, min(_ROWS, len(rows)))),
        lanes.zeros(workers, 12, LANES),
    )
    graph = (
        links.starts[rows.start : rows.stop + 1],
        *(ends.numpy().view(np.uint32) for ends in (links.i, links.j)),
        np.empty(0) if links.weight is None else links.weight.numpy(),
    )
    settings = rows.start, bounds.detach().numpy(), *rule_of(problem), torch.finfo(x.dtype).eps
    _listen.sized(states.size + runs * d * len(links.j))(
        states, *graph, *settings, *scratch, degree, force, parts, totals
    )
    return Sums(*(torch.from_numpy(values) for values in (degree, force, degree[:, :, None], totals)))


@Kernel
def _listen(
    x: np.ndarray,
    starts: np.ndarray,
    i: np.ndarray,
    j: np.ndarray,
    strengths: np.ndarray,
    first_row: int,
    bounds: np.ndarray,
    rule: int,
    beta: float,
    epsilon: float,
    batches: np.ndarray,
    row_sums: np.ndarray,
    tallies: np.ndarray,
    degree: np.ndarray,
    force: np.ndarray,
    parts: np.ndarray,
    totals: np.ndarray,
) -> None:
    chunks, workers = parts.shape[2], len(batches)
    for worker in prange(workers):
        for job in range(np.int64(worker), len(x) * chunks, workers):
            run, chunk = job // chunks, job % chunks
            a, b = chunk * _ROWS, min((chunk + 1) * _ROWS, degree.shape[1])
            batch, own_sums, own_bounds = batches[worker], row_sums[worker], bounds[run % len(bounds)]
            _begin(own_bounds[0], batch, own_sums)
            for start in range(starts[a], starts[b], _BATCH):
                stop = min(start + _BATCH, starts[b])
                _gather(x[run], i[start:stop], j[start:stop], strengths[start:stop], own_bounds, batch)
                _weigh(batch, stop - start, x.shape[2], rule, beta, epsilon, tallies[worker])
                _scatter(batch, i[start:stop], first_row + a, own_sums, x[run], j[stop:])
            _finish(own_sums, degree[run, a:b], force[run, a:b])
            close(tallies[worker], parts[run], chunk)
    add_up(parts, totals)


@routine
def _begin(bound: float, batch: np.ndarray, sums: np.ndarray) -> None:
    for k in range(_BATCH):
        batch[_BOUND, k], batch[_STRENGTH, k] = bound, 1
    for column in range(len(sums)):
        for row in range(sums.shape[1]):
            sums[column, row] = 0


@routine
def _gather(
    x: np.ndarray, i: np.ndarray, j: np.ndarray, strengths: np.ndarray, bounds: np.ndarray, batch: np.ndarray
) -> None:
    for axis in range(x.shape[1]):
        own, other = batch[_STATES + 2 * axis], batch[_STATES + 2 * axis + 1]
        for k in range(len(j)):
            own[k], other[k] = x[i[k], axis], x[j[k], axis]
    for k in range(len(i) if len(bounds) > 1 else 0):
        batch[_BOUND, k] = bounds[i[k]]
    for k in range(len(strengths)):
        batch[_STRENGTH, k] = strengths[k]
    # A job's last batch is filled up with links that add nothing.
    for k in range(len(j), len(j) + -len(j) % LANES):
        for row in range(len(batch)):
            batch[row, k] = 0


@routine
def _weigh(batch: np.ndarray, links: int, d: int, rule: int, beta: float, epsilon: float, tally: np.ndarray) -> None:
    """Find each link's a·λ, put xi − xj in the place of xi, and add to the totals."""
    energy = size = ties = double(0.0)
    for k in range((links + LANES - 1) // LANES):
        bound, strength = absolute(load(batch, _BOUND * _VECTORS + k)), load(batch, _STRENGTH * _VECTORS + k)
        squared = norm = like(bound, 0.0)
        for axis in range(d):
            at = (_STATES + 2 * axis) * _VECTORS + k
            gap = load(batch, at) - load(batch, at + _VECTORS)
            norm += absolute(load(batch, at))
            squared += gap * gap
            store(batch, at, gap)
        excess = squared - bound * bound
        weight, psi = weigh(rule, beta, excess)
        weight, psi = weight * strength, psi * strength
        store(batch, _WEIGHT * _VECTORS + k, weight)
        energy += psi
        size += where(weight != 0.0, double(absolute(weight)) * (squared + bound * bound) * 0.5, 0.0)
        if rule <= CONFLICTING:
            ties = where(absolute(excess) < tie_margin(bound, norm, epsilon), 1.0, ties)
        else:
            size += absolute(psi)
    add(tally, ENERGY, energy)
    add(tally, SIZE, size)
    add(tally, TIES, ties)


@routine
def _scatter(
    batch: np.ndarray, i: np.ndarray, first_row: int, sums: np.ndarray, x: np.ndarray, coming: np.ndarray
) -> None:
    """Add the batch to its rows, and meanwhile send for the states that the next batch will need."""
    weights, first = batch[_WEIGHT], np.uint64(first_row)
    degree, force, gaps = sums[0], sums[1], batch[_STATES]
    for k in range(len(i)):
        if k < len(coming):
            lanes.prefetch(x, coming[k], 0)
        row, weight = i[k] - first, np.float64(weights[k])
        degree[row] += weight
        force[row] += weight * gaps[k]
    for axis in range(1, x.shape[1]):
        force, gaps = sums[1 + axis], batch[_STATES + 2 * axis]
        for k in range(len(i)):
            force[i[k] - first] += np.float64(weights[k]) * gaps[k]


@routine
def _finish(sums: np.ndarray, degree: np.ndarray, force: np.ndarray) -> None:
    for row in range(len(degree)):
        degree[row] = sums[0, row]
    for axis in range(force.shape[1]):
        for row in range(len(degree)):
            force[row, axis] = sums[1 + axis, row]
