"""Prefix sums over the distinct states of a line, and each listener's window. ``sorted.py`` explains the sums."""

import math
from typing import Any

import numpy as np

from torchsdn.engines.kernels.desk import Row, desk, onward, row, stack
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.passes import (
    BATCH,
    BOUND,
    DEGREE,
    FORCE,
    SIZE,
    SQUARES,
    STRIDE,
    X,
    share_answer,
    two_sum,
)
from torchsdn.engines.kernels.sort import bucket, bucket_scale, extent, find_buckets
from torchsdn.parts import measurements

REAL: Any = np.float64
# A batch's own rows: the prefix's five columns summed over each window, its anchor, and whether nothing in it pulls.
_ANCHOR, _AT_REST, _FOUND = 5 * STRIDE, 6 * STRIDE, 7 * STRIDE

tie_margin = inline(measurements.tie_margin)


@inline
def _limbs(value: float, anchor: float, shift: float, square_shift: float) -> tuple[float, float, float, float, float]:
    """y, then y and y² each as a coarse limb and a rest."""
    y, y_rest = two_sum(value, -anchor)
    coarse = (y + shift) - shift
    split = y * (2.0**27 + 1)
    top = split - (split - y)
    square = (top * top + square_shift) - square_shift
    return y, coarse, (y - coarse) + y_rest, square, (top * top - square) + ((y - top) * (y + top) + 2 * y * y_rest)


@inline
def _power_of_two_above(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1]) if value < np.inf else np.inf


def tabulate(address: int, chunk: int, a: int, b: int) -> None:
    """Two jobs that threads can do side by side."""
    run = desk(address, REAL)
    if a == 0:
        _prefix_sums(run, _anchor(run))
    if b == 2:
        index_values(run)


@routine
def _anchor(run: Any) -> float:
    """Fill ``anchors`` with the start of each value's stretch, and return the longest stretch's length."""
    values, anchors, m, gaps = run.values, run.anchors, run.count, 0
    low, high = extent(run.bounds, 1 if run.shared else run.n)
    bound, anchor, longest = run.real(np.inf if run.conflicting else max(-low, high)), values[0], 0.0
    for k in range(m):
        gap = values[k + 1] - values[k]
        anchors[k], gaps = anchor, gaps + ((gap * gap > bound * bound) & (k + 1 < m))
    for k in range(1, m if gaps else 0):
        gap = values[k] - values[k - 1]
        anchor = values[k] if gap * gap > bound * bound else anchor
        anchors[k], longest = anchor, max(longest, np.float64(values[k]) - anchor)
    return max(longest, np.float64(values[m - 1]) - anchor)


@routine
def _prefix_sums(run: Any, longest: float) -> None:
    """Fill ``prefix`` with the count and the limbs of y, and of y² unless the bound is shared."""
    values, sizes, anchors, prefix, shared = run.values, run.sizes, run.anchors, run.prefix, run.shared
    run.shift = shift = _power_of_two_above(2 * run.n * longest)
    run.square_shift = square_shift = _power_of_two_above(2 * run.n * longest * longest)
    count = coarse = rest = square = square_rest = prefix[0] = prefix[1] = prefix[2] = prefix[3] = prefix[4] = 0.0
    terms = stack(_ANCHOR, np.float64)
    for first in range(0, run.count, BATCH):
        length = min(BATCH, run.count - first)
        for k in range(length):
            limbs = _limbs(np.float64(values[first + k]), np.float64(anchors[first + k]), shift, square_shift)
            terms[k] = size = np.float64(sizes[first + k])
            terms[STRIDE + k], terms[2 * STRIDE + k] = size * limbs[1], size * limbs[2]
            terms[3 * STRIDE + k], terms[4 * STRIDE + k] = size * limbs[3], size * limbs[4]
        for k in range(length):
            count, coarse, rest = count + terms[k], coarse + terms[STRIDE + k], rest + terms[2 * STRIDE + k]
            prefix = onward(prefix, 3 if shared else 5)
            prefix[0], prefix[1], prefix[2] = count, coarse, rest
            if not shared:
                square, square_rest = square + terms[3 * STRIDE + k], square_rest + terms[4 * STRIDE + k]
                prefix[3], prefix[4] = square, square_rest


@routine
def index_values(run: Any) -> None:
    """Fill ``table[b]`` with how many values lie in buckets below b."""
    values, m, table, buckets, running = run.values, run.count, run.table, run.work, np.int32(0)
    run.low, run.high = values[0], values[m - 1]
    find_buckets(values, m, run.low, bucket_scale(run.low, run.high, m), buckets)
    for b in range(m + 1):
        table[b] = 0
    for k in range(m):
        table[buckets[k] + 1] = k + 1
    for b in range(m + 1):
        table[b] = running = max(running, table[b])


@inline
def _bucket_near(value: float, low: float, high: float, scale: float) -> Any:
    """For any value, NaN too."""
    value = value if value > low else low
    return bucket(value if value < high else high, low, scale)


@inline
def _few_on(values: Row, first: int, target: float) -> int:
    return first + (values[first] < target) + (values[first + 1] < target) + (values[first + 2] < target)


@inline
def guess_place(run: Any, target: float, scale: float) -> int:
    """How many values lie below the target, unless its bucket is crowded."""
    return _few_on(run.values, run.table[_bucket_near(target, run.low, run.high, scale)], target)


@routine
def _edges(run: Any, rows: Row, count: int, side: int, edges: Row) -> None:
    """Where each window begins (side −1) or ends (side 1), among values that end in infinities."""
    values, table, low, high, slack, underflow = (
        run.values,
        run.table,
        run.low,
        run.high,
        8 * run.epsilon,
        run.underflow,
    )
    scale, nearest, farthest = bucket_scale(low, high, run.count), stack(BATCH, np.float64), stack(BATCH, np.float64)
    for k in range(count):
        # Rounding cannot change the test for a value outside [nearest, farthest].
        x, bound = rows[X + k], rows[BOUND + k]
        edge, doubt = x + side * bound, slack * (abs(x) + bound) + underflow
        nearest[k], farthest[k], edges[k] = edge - doubt, edge + doubt, _bucket_near(edge - doubt, low, high, scale)
    unsure, doubts = stack(BATCH, np.int32), 0
    for k in range(count):
        edges[k] = _few_on(values, table[edges[k]], nearest[k])
    for k in range(count):
        unsure[doubts] = k
        doubts += values[edges[k]] <= farthest[k]
    for place in range(doubts):
        k = unsure[place]
        end = np.int64(table[_bucket_near(farthest[k], low, high, scale) + 1])
        first, last = np.int64(edges[k]), end
        while first < last:
            middle = (first + last) >> 1
            below = values[middle] < nearest[k]
            first, last = middle + 1 if below else first, last if below else middle
        if values[first] <= farthest[k]:
            first = _settle(run, run.real(rows[X + k]), run.real(rows[BOUND + k]), first, end, side)
        edges[k] = first


@routine
def _settle(run: Any, x: Any, bound: Any, first: int, last: int, side: int) -> int:
    """A window's edge, known to lie in [first, last], by the dense engine's own test. Notes a near tie."""
    values, low, high = run.values, first, last
    while low < high:
        middle = (low + high) >> 1
        gap = values[middle] - x
        outside = gap * side > 0 and gap * gap > bound * bound
        low, high = (low, middle) if outside == (side > 0) else (middle + 1, high)
    for k in range(max(first, low - 1), min(last, low + 1)):
        gap = values[k] - x
        if abs(gap * gap - bound * bound) < tie_margin(bound, abs(x), run.epsilon) and (gap != 0 or run.sizes[k] > 1):
            run.tied = 1
    return low


def listen(address: int, batch: int, count: int, _: int) -> None:
    run, rows, found = desk(address, REAL), row(batch, np.float64), stack(_FOUND, np.float64)
    first, last, values = stack(BATCH, np.int32), stack(BATCH, np.int32), run.values
    for side in range(-1, 2, 2):
        _edges(run, rows, count, side, first if side < 0 else last)
    _look_up(run, count, first, last, found)
    shift, square_shift, shared, own = run.shift, run.square_shift, run.shared != 0, 1 - run.conflicting
    for k in range(min(count, BATCH)):
        y, coarse, rest, square, square_rest = _limbs(rows[X + k], found[_ANCHOR + k], shift, square_shift)
        heard, at_rest = found[k], found[_AT_REST + k] != 0
        pull = (heard * coarse - found[STRIDE + k]) + (heard * rest - found[2 * STRIDE + k])
        squares = (heard * square - found[3 * STRIDE + k]) + (heard * square_rest - found[4 * STRIDE + k])
        pull, squares = 0.0 if at_rest else pull, 0.0 if at_rest | shared else squares
        rows[DEGREE + k], rows[FORCE + k] = heard - own, pull
        rows[SQUARES + k], rows[SIZE + k] = 2 * y * pull - squares, abs(2 * y * pull) + abs(squares)
    for k in range(count if run.tracked and not shared else 0):
        x, a, b = rows[X + k], first[k], last[k]
        outer = min(x - values[a - 1] if a else np.inf, values[b] - x)
        share_answer(run, rows, k, max(x - values[a], values[b - 1] - x), outer, abs(x))


@inline
def _look_up(run: Any, count: int, first: Row, last: Row, found: Row) -> None:
    prefix, anchors, shared, columns = run.prefix, run.anchors, run.shared, 3 if run.shared else 5
    for k in range(count):
        a, b = onward(prefix, columns * first[k]), onward(prefix, columns * last[k])
        found[k], found[STRIDE + k], found[2 * STRIDE + k] = b[0] - a[0], b[1] - a[1], b[2] - a[2]
        found[3 * STRIDE + k], found[4 * STRIDE + k] = (0.0, 0.0) if shared else (b[3] - a[3], b[4] - a[4])
        # A window lies within one stretch.
        found[_ANCHOR + k] = anchors[first[k]]
        found[_AT_REST + k] = last[k] - first[k] == 1
    if run.conflicting:
        for k in range(count):
            for column in range(columns):
                found[column * STRIDE + k] = prefix[columns * run.count + column] - found[column * STRIDE + k]
            found[_AT_REST + k] = found[k] == 0
