"""The distinct states on a line, in order, and which of them each agent has.

Agents that meet tend to stay together and keep their order, so the last call's groups are tried first, and checked. A
run remembers each agent's group in ``labels``, and of each group one of its ``members`` and its size. Where it is not
``tracked``, only the distinct states and their sizes are found.
"""

import math
from typing import Any

import numpy as np

from torchsdn.engines.kernels.desk import CHUNK, NOTES, Row, address_of, chunks, desk, each, onward
from torchsdn.engines.kernels.driver import call
from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.sort import extent, insertion_sort, place_parts

REAL: Any = np.float64
#: More keys than this are cut into parts before they are sorted.
LONG = 4 * CHUNK
#: A search reads this far past the last value.
PADDING = 4


@routine
def regroup(run: Any, remembered: int) -> bool:
    """Fill ``values``, ``sizes``, ``count``, and ``renamed`` with each label's new group. False unless x is finite."""
    n, notes = run.n, run.notes
    run.afresh = remembered <= 0
    if remembered > 0:
        each(run, run.recall, remembered, CHUNK)
    if 0 < remembered < n:
        each(run, run.check, n, CHUNK)
        run.afresh = _noted(notes, n) > 0
    run.items = items = n if run.afresh else remembered
    each(run, run.survey, items, CHUNK)
    descents = _noted(notes, items)
    if math.isnan(descents):
        return False
    run.ordered, run.spare = run.keys, run.force
    if descents > 0:
        _put_in_order(run, items, not run.afresh and descents < items / 8)
    notes[0] = 0
    if items > CHUNK:
        each(run, run.count_distinct, items, CHUNK)
        earlier = 0.0
        for chunk in range(chunks(items)):
            notes[NOTES * chunk], earlier = earlier, earlier + notes[NOTES * chunk]
    each(run, run.merge, items, CHUNK)
    # Whether every group keeps its label.
    run.settled = descents == 0 and run.count == items
    members, sizes, new_members, new_sizes = run.members, run.sizes, run.new_members, run.new_sizes
    for k in range(run.count):
        members[k], sizes[k] = new_members[k], new_sizes[k]
    for k in range(PADDING):
        run.values[run.count + k] = np.inf
    return True


@inline
def _noted(notes: Row, items: int) -> float:
    total = 0.0
    for chunk in range(chunks(items)):
        total += notes[NOTES * chunk]
    return total


@inline
def _put_in_order(run: Any, items: int, nearly: bool) -> None:
    notes = run.notes
    if nearly:
        each(run, run.mend, items, CHUNK)
        if items > CHUNK and _noted(notes, items) == 0:
            call(run.mend, address_of(run), 0, 0, items)
        if _noted(notes, items) == 0:
            return
        each(run, run.recall, items, CHUNK)
        each(run, run.survey, items, CHUNK)
    if items <= LONG:
        call(run.sort, address_of(run), 0, 0, items)
        return
    run.low, run.high, run.ordered, run.spare = np.inf, -np.inf, run.spare, run.ordered
    for chunk in range(chunks(items)):
        run.low, run.high = min(run.low, notes[NOTES * chunk + 1]), max(run.high, notes[NOTES * chunk + 2])
    each(run, run.count_parts, items, CHUNK)
    place_parts(run.parts, chunks(items))
    each(run, run.scatter_parts, items, CHUNK)
    each(run, run.sort_parts, items, CHUNK)


def recall(address: int, chunk: int, a: int, b: int) -> None:
    """The keys become the states of the remembered groups."""
    run = desk(address, REAL)
    x, members, keys = run.x, run.members, run.keys
    for k in range(a, b):
        keys[k] = x[members[k]]


def check(address: int, chunk: int, a: int, b: int) -> None:
    """Note how many agents have left their groups."""
    run = desk(address, REAL)
    x, labels, keys, apart = run.x, run.labels, run.keys, 0
    for k in range(a, b):
        apart += x[k] != keys[labels[k]]
    run.notes[NOTES * chunk] = apart


def survey(address: int, chunk: int, a: int, b: int) -> None:
    """Number the keys. Note how often their order breaks, or NaN if one is not finite, and their extent."""
    run, descents, broken = desk(address, REAL), 0, 0
    keys, index, labels = run.keys, run.index, run.labels
    source, notes = run.x if run.afresh else keys, onward(run.notes, NOTES * chunk)
    for k in range(a, b if run.afresh else a):
        keys[k] = source[k]
    for k in range(a, b if run.afresh and run.tracked else a):
        labels[k] = k
    for k in range(max(a, 1), b):
        descents += source[k] < source[k - 1]
    for k in range(a, b):
        index[k] = k
        broken += not abs(source[k]) < np.inf
    notes[0] = np.nan if broken else descents
    if run.items > LONG and not broken:
        notes[1], notes[2] = extent(onward(keys, a), b - a)


def mend(address: int, chunk: int, a: int, b: int) -> None:
    """Undo the swaps of neighbours that rounding makes, and note whether there is more to do."""
    run = desk(address, REAL)
    run.notes[NOTES * chunk] = not insertion_sort(onward(run.keys, a), onward(run.index, a), 1, b - a, 2 * (b - a))


def count_distinct(address: int, chunk: int, a: int, b: int) -> None:
    run = desk(address, REAL)
    keys, distinct = run.ordered, int(a == 0)
    for k in range(max(a, 1), b):
        distinct += keys[k] != keys[k - 1]
    run.notes[NOTES * chunk] = distinct


def merge(address: int, chunk: int, a: int, b: int) -> None:
    """Merge the equal keys that begin in the chunk into groups, numbered from the chunk's note."""
    run = desk(address, REAL)
    keys, index, named, renamed = run.ordered, run.index, run.work, run.renamed
    old_members, old_sizes, values, members, sizes = run.members, run.sizes, run.values, run.new_members, run.new_sizes
    while 0 < a < b and keys[a] == keys[a - 1]:
        a += 1
    if a == b:
        return
    while b < run.items and keys[b] == keys[b - 1]:
        b += 1
    group, previous, size = int(run.notes[NOTES * chunk]), keys[a], 0
    # Without branches: whether a key is new is as good as random.
    for k in range(a, b):
        group, previous = group + (keys[k] != previous), keys[k]
        named[k] = group
    if run.tracked and run.afresh:
        # Each agent is a group of its own, which spares two reads from all over memory.
        for k in range(a, b):
            own, item = named[k], index[k]
            size, group = (size & -int(own == group)) + 1, own
            values[own], members[own], sizes[own], renamed[item] = keys[k], item, size, own
    elif run.tracked:
        for k in range(a, b):
            own, item = named[k], index[k]
            size, group = (size & -int(own == group)) + old_sizes[item], own
            values[own], members[own], sizes[own], renamed[item] = keys[k], old_members[item], size, own
    else:
        for k in range(a, b):
            own = named[k]
            size, group = (size & -int(own == group)) + 1, own
            values[own], sizes[own] = keys[k], size
    if b == run.items:
        run.count = group + 1
