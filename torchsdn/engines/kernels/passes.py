"""From the groups of a line to each agent's sums and the totals, in batches whose rows stay in the fastest cache.

One member listens for its whole group. With a bound for each agent, it also learns between which bounds it would hear
the same agents. A member whose bound is outside these is a *stray*: it listens for itself, and is a group of its own at
the next call. So the agents fall into classes that move as one. An answer is the same whoever asks, and the totals are
added agent by agent, so the classes change no bit.
"""

from typing import Any

import numpy as np

from torchsdn.engines import problem
from torchsdn.engines.kernels.desk import CHUNK, NOTES, Row, address_of, chunks, desk, onward, stack
from torchsdn.engines.kernels.driver import call
from torchsdn.engines.kernels.jit import inline, routine

REAL: Any = np.float64
BATCH = 128
# Where each row of a batch starts: at fixed distances the compiler sees that they do not overlap, and vectorises.
STRIDE = BATCH + 8
# The desk's ``listen`` is called with (the desk, a batch, its length, 0). From each listener's state, bound and group
# it finds an answer: the degree, the force, Σ gap², the size of the terms behind that, and the bounds that share it.
X, BOUND, GROUP, DEGREE, FORCE, SQUARES, SIZE, LEAST, MOST, _ROWS = range(0, 10 * STRIDE, STRIDE)
ANSWER = 6
# What each listener counts for, and a running sum for each place in the batch.
_WEIGHT, _ENERGY, _LOST, _MAGNITUDE, _ALL_ROWS = range(_ROWS, _ROWS + 5 * STRIDE, STRIDE)

two_sum = inline(problem.two_sum)


@inline
def alike(run: Any) -> bool:
    """Whether a group's members are all the same, so that the totals can be added group by group."""
    return run.shared > run.weighed


@inline
def share_answer(run: Any, rows: Row, k: int, inner: float, outer: float, size: float) -> None:
    """The bounds between the farthest agent within a window and the nearest beyond it, and no near tie with either."""
    slack, bound = 32 * run.epsilon, rows[BOUND + k]
    doubt = slack * size + 4 * run.underflow
    least, most = inner * (1 + slack) + doubt, min(outer * (1 - slack) - doubt, 1 / run.underflow)
    rows[LEAST + k], rows[MOST + k] = (least, most) if least <= bound <= most else (bound, bound)


@routine
def _add(rows: Row, count: int, first: bool) -> None:
    for k in range(count if first else 0):
        rows[_ENERGY + k] = rows[_LOST + k] = rows[_MAGNITUDE + k] = 0.0
    for k in range(min(count, BATCH)):
        weight, threshold = rows[_WEIGHT + k], rows[DEGREE + k] * (rows[BOUND + k] * rows[BOUND + k])
        rows[_ENERGY + k], dropped = two_sum(rows[_ENERGY + k], weight * (rows[SQUARES + k] - threshold))
        rows[_LOST + k] += dropped
        rows[_MAGNITUDE + k] += weight * (rows[SIZE + k] + threshold)


@routine
def _note(rows: Row, lanes: int, notes: Row) -> None:
    """Fold the running sums in halves."""
    lanes = min(lanes, BATCH)
    while lanes > 1:
        folded, lanes = lanes >> 1, (lanes + 1) >> 1
        other = onward(rows, lanes)
        for k in range(folded):
            rows[_ENERGY + k], dropped = two_sum(rows[_ENERGY + k], other[_ENERGY + k])
            rows[_LOST + k] += dropped + other[_LOST + k]
            rows[_MAGNITUDE + k] += other[_MAGNITUDE + k]
    notes[0], notes[1], notes[2] = rows[_ENERGY], rows[_LOST], rows[_MAGNITUDE]


@routine
def add_totals(run: Any, items: int) -> None:
    notes, totals = run.notes, run.totals
    energy = lost = magnitude = 0.0
    for k in range(0, NOTES * chunks(items), NOTES):
        energy, dropped = two_sum(energy, notes[k])
        lost, magnitude = lost + dropped + notes[k + 1], magnitude + notes[k + 2]
    energy = (energy + lost) / 4
    if energy < 0 if run.conflicting else energy > 0:
        energy = 0.0
    totals[0], totals[1], totals[2], totals[3] = energy, energy, magnitude / 4, run.tied


def hear_alike(address: int, chunk: int, a: int, b: int) -> None:
    """The desk's ``hear_groups`` where members are alike: each group's degree and force, and the totals."""
    run, rows = desk(address, REAL), stack(_ALL_ROWS, np.float64)
    values, sizes, sums, bound = run.values, run.sizes, run.group_sums, abs(run.bounds[0])
    for first in range(a, b, BATCH):
        count = min(BATCH, b - first)
        for k in range(count):
            rows[X + k], rows[BOUND + k] = values[first + k], bound
            rows[GROUP + k], rows[_WEIGHT + k] = first + k, sizes[first + k]
        call(run.listen, address, address_of(rows), count, 0)
        _add(rows, count, first == a)
        # Side by side, so that an agent fetches both at once.
        for k in range(count):
            sums[2 * (first + k)], sums[2 * (first + k) + 1] = rows[DEGREE + k], rows[FORCE + k]
    _note(rows, b - a, onward(run.notes, NOTES * chunk))


def hand_out(address: int, chunk: int, a: int, b: int) -> None:
    """Give each agent its new group's label and sums."""
    run = desk(address, REAL)
    labels, renamed, degree, force = run.labels, run.renamed, run.degree, run.force
    sums = run.group_sums
    for k in range(a, b):
        labels[k] = group = renamed[labels[k]]
        degree[k], force[k] = sums[2 * group], sums[2 * group + 1]


def hear_groups(address: int, chunk: int, a: int, b: int) -> None:
    """Fill ``answers`` with what one member of each group hears."""
    run, rows = desk(address, REAL), stack(_ROWS, np.float64)
    values, members, bounds, answers, own = run.values, run.members, run.bounds, run.answers, 1 - run.shared
    for first in range(a, b, BATCH):
        count = min(BATCH, b - first)
        for k in range(count):
            group = first + k
            rows[X + k], rows[BOUND + k], rows[GROUP + k] = values[group], abs(bounds[own * members[group]]), group
        call(run.listen, address, address_of(rows), count, 0)
        for k in range(count):
            for column in range(ANSWER):
                answers[ANSWER * (first + k) + column] = rows[DEGREE + column * STRIDE + k]


def hear_agents(address: int, chunk: int, a: int, b: int) -> None:
    """Each agent's sums, and the totals. The chunk's strays are listed in ``work``, up to a −1 or the chunk's end."""
    run, rows, strays = desk(address, REAL), stack(_ALL_ROWS, np.float64), a
    x, bounds, degree, force = run.x, run.bounds, run.degree, run.force
    for k in range(min(BATCH, b - a)):
        rows[_WEIGHT + k], rows[BOUND + k] = 1.0, abs(bounds[0])
    for first in range(a, b, BATCH):
        count = min(BATCH, b - first)
        for k in range(0 if run.shared else count):
            rows[BOUND + k] = abs(bounds[first + k])
        if run.tracked:
            strays += _look_up(run, rows, first, count, onward(run.work, strays))
        else:
            for k in range(count):
                rows[X + k] = x[first + k]
            call(run.listen, address, address_of(rows), count, 0)
        if run.weighed:
            _weigh(run, rows, first, count)
        _add(rows, count, first == a)
        for k in range(count):
            degree[first + k], force[first + k] = rows[DEGREE + k], rows[FORCE + k]
    if strays < b:
        run.work[strays] = -1
    _note(rows, b - a, onward(run.notes, NOTES * chunk))


@routine
def _look_up(run: Any, rows: Row, first: int, count: int, strays: Row) -> int:
    """Give a batch of agents their groups' answers, and the strays their own. Return the number of strays."""
    labels, renamed, answers, found = onward(run.labels, first), run.renamed, run.answers, 0
    for k in range(0 if run.settled else count):
        labels[k] = renamed[labels[k]]
    for k in range(count):
        answer, bound = onward(answers, ANSWER * labels[k]), rows[BOUND + k]
        rows[DEGREE + k], rows[FORCE + k] = answer[0], answer[1]
        rows[SQUARES + k], rows[SIZE + k] = answer[2], answer[3]
        if not answer[4] <= bound <= answer[5]:
            strays[found] = first + k
            found += 1
    if found:
        own = stack(_ROWS, np.float64)
        for k in range(found):
            place = strays[k] - first
            own[X + k], own[BOUND + k], own[GROUP + k] = run.x[strays[k]], rows[BOUND + place], labels[place]
        call(run.listen, address_of(run), address_of(own), found, 0)
        for k in range(found):
            for column in range(DEGREE, LEAST, STRIDE):
                rows[column + strays[k] - first] = own[column + k]
    return found


@routine
def _weigh(run: Any, rows: Row, first: int, count: int) -> None:
    """An agent counts by its mass. An answer leaves out the listener's group, whose other members are added here."""
    for k in range(count):
        rows[_WEIGHT + k] = mass = run.masses[first + k]
        if not run.conflicting:
            whole = onward(run.weights, 2 * run.labels[first + k])
            rows[DEGREE + k] += (whole[0] - mass) + whole[1]


@routine
def part_strays(run: Any) -> int:
    """Make each stray a group of its own, and return the number of groups."""
    labels, members, sizes, count = run.labels, run.members, run.sizes, run.count
    for first in range(0, run.n, CHUNK):
        for k in range(first, min(run.n, first + CHUNK)):
            agent = run.work[k]
            if agent < 0:
                break
            # A bound that is NaN makes a stray of the very member that listened.
            if members[labels[agent]] != agent:
                sizes[labels[agent]] -= 1
                labels[agent], members[count], sizes[count] = count, agent, 1
                count += 1
    return count
