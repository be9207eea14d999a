"""Distance between a packet of listeners, one in each lane, and a few consecutive agents or a tree's cell.

``own`` holds the listeners' states, with a row for each coordinate.
"""

from typing import Any

import numpy as np

from torchsdn.engines.kernels.jit import inline
from torchsdn.engines.kernels.lanes import (
    absolute,
    double,
    larger,
    like,
    load,
    multiply_add,
    some,
    spread,
    store,
    where,
)
from torchsdn.engines.kernels.rules import weigh
from torchsdn.engines.kernels.tally import ENERGY, SIZE, TIES, add

# The most agents in one visit. So few terms can be added plainly.
TILE = 16
# The tally's further sums: the degree, Σ λ·‖xi − xj‖², and each coordinate of the force.
DEGREE, SQUARES, FORCE = 3, 4, 5


@inline
def visit_sharp(
    points: np.ndarray, a: int, b: int, listeners: Any, wanted: Any, conflicting: bool, tally: np.ndarray
) -> None:
    """Add agents a to b for the ``wanted`` lanes. A listener meets itself here like any other agent."""
    own, weights, reach, margin = listeners
    degree = squares = ties = like(reach, 0.0)
    one = where(wanted, like(reach, 1.0), 0.0)
    for j in range(a, b):
        squared = _squared_distance(own, points, j)
        linked = (squared <= reach) ^ conflicting
        weight = where(linked, one, 0.0)
        store(weights, j - a, weight)
        degree += weight
        squares += where(linked, squared, 0.0)
        ties += where(absolute(squared - reach) < margin, one, 0.0)
    count(tally, DEGREE, double(degree))
    count(tally, TIES, double(ties))
    add(tally, SQUARES, double(where(wanted, squares, 0.0)))
    _pull(points, a, b, own, weights, tally)


@inline
def visit_smooth(
    points: np.ndarray, a: int, b: int, listeners: Any, places: Any, rule: int, beta: float, tally: np.ndarray
) -> None:
    """Add agents a to b. ``places`` says where the listeners themselves are among the points."""
    own, weights, reach, _ = listeners
    for j in range(a, b):
        store(weights, j - a, _squared_distance(own, points, j) - reach)
    degree = energy = size = double(0.0)
    for j in range(a, b):
        excess, other = load(weights, j - a), places != j
        weight, psi = weigh(rule, beta, excess)
        weight, psi = where(other, weight, 0.0), where(other, psi, 0.0)
        store(weights, j - a, weight)
        degree += weight
        energy += psi
        size += absolute(psi) + where(weight > 0.0, weight * multiply_add(excess, 0.5, reach), 0.0)
    add(tally, DEGREE, degree)
    add(tally, ENERGY, energy)
    count(tally, SIZE, size)
    _pull(points, a, b, own, weights, tally)


@inline
def settle(
    boxes: np.ndarray,
    moments: np.ndarray,
    cell: int,
    members: int,
    listeners: Any,
    wanted: Any,
    conflicting: bool,
    tally: np.ndarray,
) -> Any:
    """Add a whole cell for those of the ``wanted`` lanes that need not open it, and return which they are.

    Rounding is monotone, so a box's corners bound the very numbers that the test of a pair would see.
    """
    own, _, reach, margin = listeners
    d, near, far = boxes.shape[1] // 2, like(reach, 0.0), like(reach, 0.0)
    for axis in range(d):
        above, below = load(own, axis) - spread(boxes, cell, axis), spread(boxes, cell, d + axis) - load(own, axis)
        least, most = where(above < below, above, below), larger(above, below)
        least = where(least < 0.0, least, 0.0)
        near += least * least
        far += most * most
    clear = (reach - far >= margin) | ((near > reach) & (near - reach >= margin))
    settled = wanted & (clear | (near == far))
    linked, tied = settled & ((far <= reach) ^ conflicting), settled & (clear ^ True)
    if some(linked | tied):
        weight, squared = double(members), double(0.0)
        for axis in range(d):
            gap = (double(load(own, axis)) - spread(moments, cell, axis)) - spread(moments, cell, d + axis)
            add(tally, FORCE + axis, where(linked, weight * gap, 0.0))
            squared += gap * gap
        add(tally, SQUARES, where(linked, weight * squared + spread(moments, cell, 2 * d), 0.0))
        count(tally, DEGREE, where(linked, weight, 0.0))
        count(tally, TIES, where(tied, weight, 0.0))
    return settled


@inline
def count(tally: np.ndarray, k: int, values: Any) -> None:
    """``add`` for whole numbers, and wherever rounding does not matter."""
    store(tally, 2 * k, load(tally, 2 * k) + values)


@inline
def _squared_distance(own: np.ndarray, points: np.ndarray, j: int) -> Any:
    gap = load(own, 0) - spread(points, j, 0)
    squared = gap * gap
    # In the plane a loop would cost as much as its body.
    if points.shape[1] == 2:
        gap = load(own, 1) - spread(points, j, 1)
        return squared + gap * gap
    for axis in range(1, points.shape[1]):
        gap = load(own, axis) - spread(points, j, axis)
        squared += gap * gap
    return squared


@inline
def _pull(points: np.ndarray, a: int, b: int, own: np.ndarray, weights: np.ndarray, tally: np.ndarray) -> None:
    for axis in range(points.shape[1]):
        coordinate = load(own, axis)
        force = like(coordinate, 0.0)
        for j in range(a, b):
            force = multiply_add(load(weights, j - a), coordinate - spread(points, j, axis), force)
        add(tally, FORCE + axis, double(force))
