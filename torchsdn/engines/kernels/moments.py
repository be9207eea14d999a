"""Windows among agents with masses, on a line or a circle.

Masses may differ by hundreds of orders, which differences of prefix sums would not survive. So a window is put together
from the nodes of a binary tree over the distinct states. On a circle, the states whose nearest image is the same number
of turns away lie side by side, and hold one window. A listener has at most two such laps among states within a period.
"""

from typing import Any

import numpy as np

from torchsdn.engines.kernels.desk import Row, desk, onward, row
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.passes import BOUND, DEGREE, FORCE, GROUP, SIZE, SQUARES, X, share_answer, two_sum
from torchsdn.engines.kernels.sort import bucket_scale
from torchsdn.engines.kernels.windows import guess_place, index_values, tie_margin

REAL: Any = np.float64
#: A node holds its lowest state, its mass, and its first and second moments about that state.
NODE = 4
_FIRST, _LAST, _END = range(3)


def tabulate(address: int, chunk: int, a: int, b: int) -> None:
    """Two jobs that threads can do side by side."""
    run = desk(address, REAL)
    if a == 0:
        _grow(run)
    if b == 2:
        index_values(run)


@routine
def _grow(run: Any) -> None:
    """``weights`` gets each group's mass and its rounding. Node k has children 2k and 2k + 1, and node 0 is empty."""
    m, weights, nodes, masses, labels, renamed = run.count, run.weights, run.nodes, run.masses, run.labels, run.renamed
    for k in range(2 * m):
        weights[k] = 0.0
    for k in range(run.n):
        whole = onward(weights, 2 * renamed[labels[k]])
        whole[0], dropped = two_sum(whole[0], np.float64(masses[k]))
        whole[1] += dropped
    for k in range(m):
        leaf = onward(nodes, NODE * (m + k))
        leaf[0], leaf[1], leaf[2], leaf[3] = run.values[k], weights[2 * k] + weights[2 * k + 1], 0.0, 0.0
    for k in range(m - 1, 0, -1):
        node, left, right = onward(nodes, NODE * k), onward(nodes, NODE * 2 * k), onward(nodes, NODE * (2 * k + 1))
        gap = right[0] - left[0]
        moment = right[2] + right[1] * gap
        node[0], node[1], node[2] = left[0], left[1] + right[1], left[2] + moment
        node[3] = left[3] + right[3] + gap * (right[2] + moment)
    nodes[0], nodes[1], nodes[2], nodes[3] = run.values[0], 0.0, 0.0, 0.0


@inline
def _laps(gap: Any, period: Any) -> Any:
    """What ``Torus.difference`` takes from a gap, in its arithmetic. A line has the period 0."""
    return period * np.rint(gap / period) if period else period


@inline
def _edge(run: Any, x: Any, bound: Any, laps: Any, which: int, low: int, high: int, guess: int) -> int:
    """Where in [low, high] a lap's window begins or ends, or the lap ends. Steps double away from the guess."""
    trial, step = min(max(guess, low), high - 1), 1
    while low < high:
        whole = x - run.values[trial]
        gap = whole - laps
        if which == _END:
            reached = _laps(whole, run.real(run.period)) < laps
        else:
            outside = gap * gap > bound * bound
            reached = (gap <= 0) | (not outside) if which == _FIRST else (gap < 0) & outside
        low, high, trial = (low, trial, trial - step) if reached else (trial + 1, high, trial + step)
        step *= 2
        if not low <= trial < high:
            trial, step = (low + high) >> 1, run.count
    return low


@routine
def _gather(run: Any, x: Any, laps: Any, a: int, b: int, unheard: float, answer: Row) -> bool:
    """Add the groups from a to b to an answer, less the mass ``unheard``; unless that is most of theirs."""
    nodes, a, b = run.nodes, a + run.count, b + run.count
    mass = pull = far = spread = 0.0
    while a < b:
        # The empty node spares a branch that is as good as random.
        for place in (a & -(a & 1), (b - 1) & -(b & 1)):
            node = onward(nodes, NODE * place)
            gap = np.float64((x - run.real(node[0])) - laps)
            moment = node[1] * gap
            mass, pull = mass + node[1], pull + (moment - node[2])
            far, spread = far + moment * gap, spread + (node[3] - 2 * node[2] * gap)
        a, b = (a + 1) >> 1, b >> 1
    if 2 * unheard > mass:
        return False
    size = far + abs(spread)
    answer[DEGREE] += mass - unheard
    answer[FORCE] += pull
    answer[SQUARES] += far + spread
    # Across the seam a gap rounds like the period.
    answer[SIZE] += size + abs(laps) * np.sqrt(mass) * np.sqrt(size) if laps else size
    return True


@inline
def _hear(run: Any, x: Any, laps: Any, own: int, edges: tuple[int, int, int, int], answer: Row) -> None:
    """Add a lap's linked groups to an answer, but for the listener's own."""
    start, first, last, end = edges
    if not run.conflicting:
        weight = run.nodes[NODE * (run.count + own) + 1] if first <= own < last else 0.0
        if first == last or _gather(run, x, laps, first, last, weight, answer):
            return
        start, first, last, end = first, own, own + 1, last
    for a, b in ((start, first), (last, end)):
        _gather(run, x, laps, a, b, 0.0, answer)


def listen(address: int, batch: int, count: int, _: int) -> None:
    run, rows = desk(address, REAL), row(batch, np.float64)
    values, m, period, scale = run.values, run.count, REAL(run.period), bucket_scale(run.low, run.high, run.count)
    for k in range(count):
        x, bound, own, answer = REAL(rows[X + k]), REAL(rows[BOUND + k]), int(rows[GROUP + k]), onward(rows, k)
        answer[DEGREE] = answer[FORCE] = answer[SQUARES] = answer[SIZE] = inner = 0.0
        size, outer, start, last_laps = max(abs(x), period), np.inf, 0, _laps(x - values[m - 1], period)
        margin = tie_margin(bound, size, run.epsilon)
        while start < m:
            laps, end = _laps(x - values[start], period), m
            centre = rows[X + k] - laps
            if last_laps < laps:
                end = _edge(run, x, bound, laps, _END, start + 1, m, guess_place(run, centre + period / 2, scale))
            first = _edge(run, x, bound, laps, _FIRST, start, end, guess_place(run, centre - bound, scale))
            last = _edge(run, x, bound, laps, _LAST, first, end, guess_place(run, centre + bound, scale))
            _hear(run, x, laps, own, (start, first, last, end), answer)
            for other in (first - 1, first, last - 1, last):
                if start <= other < end:
                    gap = abs((x - values[other]) - laps)
                    inner, outer = (max(inner, gap), outer) if first <= other < last else (inner, min(outer, gap))
                    if abs(gap * gap - bound * bound) < margin and (other != own or run.sizes[own] > 1):
                        run.tied = 1
            start = end
        share_answer(run, rows, k, inner, outer, np.float64(size))
