"""Prefix sums over the distinct states of a line, and each agent's window in them. ``sorted.py`` explains the sums."""

import math
from typing import Any

import numpy as np

from torchsdn.engines import problem
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.sort import bucket, bucket_scale, find_buckets
from torchsdn.parts import measurements

# Listeners go through each pass in batches, whose working rows stay in the fastest cache.
BATCH = 256

_two_sum = inline(problem.two_sum)
_tie_margin = inline(measurements.tie_margin)


@inline
def _limbs(value: float, anchor: float, shift: float, square_shift: float) -> tuple[float, float, float, float, float]:
    """y, then y and y² each as a coarse limb and a rest."""
    y, y_rest = _two_sum(np.float64(value), -np.float64(anchor))
    coarse = (y + shift) - shift
    split = y * (2.0**27 + 1)
    top = split - (split - y)
    square = (top * top + square_shift) - square_shift
    return y, coarse, (y - coarse) + y_rest, square, (top * top - square) + ((y - top) * (y + top) + 2 * y * y_rest)


@inline
def _power_of_two_above(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1]) if value < np.inf else np.inf


@routine
def prefix_sums(
    values: np.ndarray, sizes: np.ndarray, n: int, widest: float, anchors: np.ndarray, prefix: np.ndarray
) -> tuple[float, float]:
    """Fill ``prefix`` with the count and the limbs of y, and of y² if it has room. Return the limbs' shifts."""
    anchor, previous, longest = values[0], values[0], 0.0
    for k in range(len(values)):
        gap = values[k] - previous
        anchor, previous = values[k] if gap * gap > widest else anchor, values[k]
        anchors[k], longest = anchor, max(longest, np.float64(previous) - anchor)
    shift, square_shift = _power_of_two_above(2 * n * longest), _power_of_two_above(2 * n * longest * longest)
    count = coarse = rest = square = square_rest = 0.0
    for column in range(prefix.shape[1]):
        prefix[0, column] = 0.0
    for k in range(len(values)):
        size, limbs = np.float64(sizes[k]), _limbs(values[k], anchors[k], shift, square_shift)
        count, coarse, rest = count + size, coarse + size * limbs[1], rest + size * limbs[2]
        prefix[k + 1, 0], prefix[k + 1, 1], prefix[k + 1, 2] = count, coarse, rest
        if prefix.shape[1] > 3:
            square, square_rest = square + size * limbs[3], square_rest + size * limbs[4]
            prefix[k + 1, 3], prefix[k + 1, 4] = square, square_rest
    return shift, square_shift


@routine
def index_values(values: np.ndarray, buckets: np.ndarray, table: np.ndarray) -> None:
    """Fill ``table[b]`` with how many values lie in buckets below b."""
    m, low, ends = len(values), np.float64(values[0]), table[1:]
    find_buckets(values, low, bucket_scale(low, np.float64(values[m - 1]), m), buckets)
    for b in range(m + 1):
        table[b] = 0
    for k in range(m):
        ends[buckets[k]] = k + 1
    running = table[0]
    for b in range(m + 1):
        running = max(running, table[b])
        table[b] = running


@inline
def _below(values: np.ndarray, first: int, last: int, target: float) -> int:
    while first < last:
        middle = (first + last) >> 1
        below = values[np.uint64(middle)] < target
        first, last = middle + 1 if below else first, last if below else middle
    return first


@routine
def _edges(
    line: Any,
    x: np.ndarray,
    bounds: np.ndarray,
    side: int,
    reals: np.ndarray,
    work: np.ndarray,
    edges: np.ndarray,
) -> int:
    """Where each window begins (side −1) or ends (side 1), among values that end in infinities. Counts near ties."""
    values, m, sizes, _, table, _, _, _, epsilon, underflow, _ = line
    low, high = np.float64(values[0]), np.float64(values[m - 1])
    scale, nearest, farthest, buckets, unsure = bucket_scale(low, high, m), reals[0], reals[1], work[0], work[1]
    for k in range(len(x)):
        # Rounding cannot change the test for a value outside [nearest, farthest].
        edge, doubt = x[k] + side * np.float64(bounds[k]), 8 * epsilon * (abs(x[k]) + np.float64(bounds[k])) + underflow
        nearest[k], farthest[k] = edge - doubt, edge + doubt
        buckets[k] = bucket(min(max(edge - doubt, low), high), low, scale)
    for k in range(len(x)):
        edges[k] = table[buckets[k]]
    second, third = values[1:], values[2:]
    for k in range(len(x)):
        at = edges[k]
        edges[k] = at + (values[at] < nearest[k]) + (second[at] < nearest[k]) + (third[at] < nearest[k])
    for k in range(len(x)):
        unsure[k] = values[edges[k]] <= farthest[k]
    ties = 0
    for k in range(len(x)):
        if unsure[k]:
            last = np.int64(table[bucket(min(max(farthest[k], low), high), low, scale) + 1])
            first = _below(values, np.int64(edges[k]), last, nearest[k])
            if values[first] <= farthest[k]:
                first, tie = _settle(values, x[k], bounds[k], first, last, side, sizes, epsilon)
                ties += tie
            edges[k] = first
    return ties


@routine
def _settle(
    values: np.ndarray, x: Any, bound: Any, first: int, last: int, side: int, sizes: np.ndarray, epsilon: float
) -> tuple[int, bool]:
    """A window's edge, known to lie in [first, last], by the dense engine's own test; and whether it is a near tie."""
    low, high = first, last
    while low < high:
        middle = (low + high) // 2
        gap = values[middle] - x
        outside = gap * side > 0 and gap * gap > bound * bound
        low, high = (low, middle) if outside == (side > 0) else (middle + 1, high)
    tie = False
    for k in range(max(first, low - 1), min(last, low + 1)):
        gap = values[k] - x
        tie |= abs(gap * gap - bound * bound) < _tie_margin(bound, abs(x), epsilon) and not (gap == 0 and sizes[k] == 1)
    return low, tie


@routine
def window_sums(
    line: Any,
    x: np.ndarray,
    bounds: np.ndarray,
    offset: int,
    shared: bool,
    conflicting: bool,
    scratch: Any,
    degree: np.ndarray,
    force: np.ndarray,
    out: np.ndarray,
) -> None:
    """The sums for a chunk of listeners, with their totals in ``out``.

    Under a ``shared`` bound the listeners are the groups from ``offset`` on, and otherwise they are agents.
    """
    (reach, reals, flat, work), ties, lanes = scratch, 0, min(BATCH, len(x))
    energy, lost, magnitude = reals[7], reals[8], reals[9]
    for k in range(lanes):
        energy[k] = lost[k] = magnitude[k] = 0.0
        reach[k] = abs(bounds[0])
    for a in range(0, len(x), BATCH):
        b = min(len(x), a + BATCH)
        own_bounds = bounds[a:b]
        for k in range(0 if shared else b - a):
            reach[k] = abs(own_bounds[k])
        for side in range(2):
            ties += _edges(line, x[a:b], reach, 2 * side - 1, reals, work, work[2 + side])
        _look_up(line, offset + a, work[2, : b - a], work[3], shared, conflicting, reals)
        _finish(line, x[a:b], reach, work[2], work[3], shared, conflicting, flat, degree[a:b], force[a:b])
    total = total_lost = size = 0.0
    for k in range(lanes):
        total, dropped = _two_sum(total, energy[k])
        total_lost, size = total_lost + (dropped + lost[k]), size + magnitude[k]
    out[0], out[1], out[2], out[3] = total, total_lost, size, ties


@routine
def _look_up(
    line: Any, offset: int, first: np.ndarray, last: np.ndarray, shared: bool, outside: bool, rows: np.ndarray
) -> None:
    """Rows 0 to 4 get the sums of the prefix's columns over each window or outside it, 5 the anchors, 6 the weights."""
    values, m, sizes, anchors, _, prefix, _, _, _, _, one_stretch = line
    for k in range(len(first)):
        a, b = first[k], last[k]
        rows[0, k], rows[1, k], rows[2, k] = (
            prefix[b, 0] - prefix[a, 0],
            prefix[b, 1] - prefix[a, 1],
            prefix[b, 2] - prefix[a, 2],
        )
        if not shared:
            rows[3, k], rows[4, k] = prefix[b, 3] - prefix[a, 3], prefix[b, 4] - prefix[a, 4]
    for column in range(prefix.shape[1] if outside else 0):
        whole = prefix[m, column]
        for k in range(len(first)):
            rows[column, k] = whole - rows[column, k]
    anchor = values[0]
    for k in range(len(first)):
        # A window lies within one stretch. Under a shared bound, other chunks' anchors may be gone already.
        place = np.uint64(offset + k) if shared else np.uint64(first[k])
        rows[5, k], rows[6, k] = anchor if one_stretch else anchors[place], sizes[place] if shared else 1


@routine
def _finish(
    line: Any,
    x: np.ndarray,
    bounds: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    shared: bool,
    conflicting: bool,
    flat: np.ndarray,
    degree: np.ndarray,
    force: np.ndarray,
) -> None:
    """From the looked-up rows to each listener's sums; rows 7 to 9 add up the energy, its rounding and its magnitude.

    The rows come flattened: with a fixed stride the compiler sees that they do not overlap, and vectorises.
    """
    shift, square_shift = line[6], line[7]
    for k in range(min(len(x), BATCH)):
        y, coarse, rest, square, square_rest = _limbs(x[k], flat[5 * BATCH + k], shift, square_shift)
        count = flat[k]
        pull = (count * coarse - flat[BATCH + k]) + (count * rest - flat[2 * BATCH + k])
        squares = (count * square - flat[3 * BATCH + k]) + (count * square_rest - flat[4 * BATCH + k])
        at_rest = (conflicting & (count == 0)) | ((not conflicting) & (last[k] - first[k] == 1))
        pull, squares = 0.0 if at_rest else pull, 0.0 if at_rest | shared else squares
        links, listeners = count - (not conflicting), flat[6 * BATCH + k]
        moment, threshold = 2 * y * pull, links * (bounds[k] * bounds[k])
        flat[7 * BATCH + k], dropped = _two_sum(flat[7 * BATCH + k], listeners * (moment - squares - threshold))
        flat[8 * BATCH + k] += dropped
        flat[9 * BATCH + k] += listeners * (abs(moment) + abs(squares) + threshold)
        flat[k], flat[BATCH + k] = links, pull
    for k in range(len(x)):
        degree[k], force[k] = flat[k], flat[BATCH + k]


@routine
def add_totals(parts: np.ndarray, conflicting: bool, totals: np.ndarray) -> None:
    energy = lost = magnitude = ties = 0.0
    for chunk in range(len(parts)):
        energy, dropped = _two_sum(energy, parts[chunk, 0])
        lost, magnitude, ties = lost + dropped + parts[chunk, 1], magnitude + parts[chunk, 2], ties + parts[chunk, 3]
    energy = (energy + lost) / 4
    if energy < 0 if conflicting else energy > 0:
        energy = 0.0
    totals[0], totals[1], totals[2], totals[3] = energy, energy, magnitude / 4, ties


@inline
def window_scratch(like: np.ndarray) -> Any:
    flat = np.zeros(10 * BATCH)
    return np.empty(BATCH, like.dtype), flat.reshape(10, BATCH), flat, np.empty((4, BATCH), np.uint32)
