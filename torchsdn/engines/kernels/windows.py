"""Prefix sums over the distinct states of a line, and each agent's window in them. ``sorted.py`` explains the sums."""

import math
from typing import Any

import numpy as np

from torchsdn.engines import problem
from torchsdn.engines.kernels.jit import inline, jit
from torchsdn.engines.kernels.sort import bucket, bucket_scale
from torchsdn.parts import measurements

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


@jit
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


@jit
def index_values(values: np.ndarray, table: np.ndarray) -> None:
    """Fill ``table[b]`` with how many values lie in buckets below b."""
    m, low = len(values), np.float64(values[0])
    scale = bucket_scale(low, np.float64(values[m - 1]), m)
    for b in range(m + 1):
        table[b] = 0
    for k in range(m):
        table[np.uint64(bucket(values[k], low, scale) + 1)] = k + 1
    running = table[0]
    for b in range(m + 1):
        running = max(running, table[b])
        table[b] = running


@inline
def _below(values: np.ndarray, table: np.ndarray, low: float, high: float, scale: float, target: float) -> Any:
    """How many values are below the target. ``values`` ends in infinities."""
    b = np.uint64(bucket(min(max(target, low), high), low, scale))
    k = np.uint64(table[b])
    k += (
        np.uint64(values[k] < target)
        + np.uint64(values[k + np.uint64(1)] < target)
        + np.uint64(values[k + np.uint64(2)] < target)
    )
    if values[k] < target:
        last = np.uint64(table[b + np.uint64(1)])
        while k < last:
            middle = (k + last) >> np.uint64(1)
            below = values[middle] < target
            k, last = middle + np.uint64(1) if below else k, last if below else middle
    return k


@jit
def _settle(
    values: np.ndarray, x: Any, bound: Any, first: int, last: int, side: int, alone: bool, epsilon: float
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
        tie |= abs(gap * gap - bound * bound) < _tie_margin(bound, abs(x), epsilon) and not (alone and gap == 0)
    return low, tie


@jit
def window_sums(
    line: Any,
    x: np.ndarray,
    bounds: np.ndarray,
    groups: np.ndarray,
    shared: bool,
    conflicting: bool,
    degree: np.ndarray,
    force: np.ndarray,
    out: np.ndarray,
) -> None:
    """The sums for a chunk of listeners, and their totals in ``out``.

    With a ``shared`` bound the listeners are whole groups, numbered from ``groups[0]``. Otherwise they are agents.
    """
    values, m, sizes, anchors, table, prefix, shift, square_shift, epsilon, underflow = line
    low, high = np.float64(values[0]), np.float64(values[m - 1])
    scale, end = bucket_scale(low, high, m), np.uint64(m)
    edges, ties = np.empty((len(x), 2), np.uint32), 0.0
    for k in range(len(x)):
        own, bound = x[k], abs(bounds[0 if shared else k])
        # Rounding cannot change the test for a value that is farther than this from the window's edge.
        doubt = 8 * epsilon * (abs(own) + np.float64(bound)) + underflow
        for side in (-1, 1):
            edge = np.float64(own) + side * np.float64(bound)
            place = _below(values, table, low, high, scale, edge - doubt)
            if values[place] <= edge + doubt:
                last = _below(values, table, low, high, scale, np.nextafter(edge + doubt, np.inf))
                alone = sizes[groups[0] + k if shared else groups[k]] == 1
                settled, tie = _settle(values, own, bound, np.int64(place), np.int64(last), side, alone, epsilon)
                place, ties = np.uint64(settled), ties + tie
            edges[k, (side + 1) >> 1] = place

    energy = lost = magnitude = 0.0
    for k in range(len(x)):
        group = np.uint64(groups[0] + k if shared else groups[k])
        bound, first, last = bounds[0 if shared else k], edges[k, 0], edges[k, 1]
        y, coarse, rest, square, square_rest = _limbs(x[k], anchors[group], shift, square_shift)
        count = _between(prefix, 0, first, last, end, conflicting)
        pull = count * coarse - _between(prefix, 1, first, last, end, conflicting)
        pull += count * rest - _between(prefix, 2, first, last, end, conflicting)
        squares = 0.0
        if not shared:
            squares = count * square - _between(prefix, 3, first, last, end, conflicting)
            squares += count * square_rest - _between(prefix, 4, first, last, end, conflicting)
        if count == 0 if conflicting else last - first == 1:
            pull = squares = 0.0
        links = count if conflicting else count - 1
        degree[k], force[k] = links, pull
        listeners = np.float64(sizes[group]) if shared else 1.0
        moment, threshold = 2 * y * pull, links * (bound * bound)
        energy, dropped = _two_sum(energy, listeners * (moment - squares - threshold))
        lost += dropped
        magnitude += listeners * (abs(moment) + abs(squares) + threshold)
    out[0], out[1], out[2], out[3] = energy, lost, magnitude, ties


@inline
def _between(prefix: np.ndarray, column: int, first: Any, last: Any, end: Any, outside: bool) -> float:
    inside = prefix[last, column] - prefix[first, column]
    return prefix[end, column] - inside if outside else inside


@jit
def add_totals(parts: np.ndarray, conflicting: bool, totals: np.ndarray) -> None:
    energy = lost = magnitude = ties = 0.0
    for chunk in range(len(parts)):
        energy, dropped = _two_sum(energy, parts[chunk, 0])
        lost, magnitude, ties = lost + dropped + parts[chunk, 1], magnitude + parts[chunk, 2], ties + parts[chunk, 3]
    energy = (energy + lost) / 4
    if energy < 0 if conflicting else energy > 0:
        energy = 0.0
    totals[0], totals[1], totals[2], totals[3] = energy, energy, magnitude / 4, ties
