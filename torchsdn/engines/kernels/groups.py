"""The distinct states on a line, in order, and which of them each agent has.

Agents that meet tend to stay together and keep their order, so the last call's groups are tried first, and checked.
That pays only under one shared bound. Otherwise nothing needs an agent's group, and the rows about them are empty.
"""

from typing import Any

import numpy as np

from torchsdn.engines.kernels.jit import inline, routine
from torchsdn.engines.kernels.sort import bucket_scale, extent, find_buckets, sort, take_places

CHUNK = 8192
PARTS = 256


@inline
def chunks(n: int) -> int:
    return (n + CHUNK - 1) // CHUNK


@inline
def span(chunk: int, n: int) -> tuple[int, int]:
    return np.int64(chunk) * CHUNK, min(n, (np.int64(chunk) + 1) * CHUNK)  # type: ignore[return-value]


@routine
def gather(source: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(places)):
        out[k] = source[places[k]]


@routine
def still_together(x: np.ndarray, labels: np.ndarray, values: np.ndarray) -> bool:
    differing = 0
    for k in range(len(x)):
        differing += x[k] != values[labels[k]]
    return differing == 0


@routine
def start_afresh(
    x: np.ndarray, first: int, values: np.ndarray, labels: np.ndarray, members: np.ndarray, sizes: np.ndarray
) -> None:
    """Make each agent of a chunk a group of its own."""
    for k in range(len(x)):
        values[k] = x[k]
    for k in range(len(labels)):
        labels[k], members[k], sizes[k] = first + k, first + k, 1


@routine
def survey(values: np.ndarray, previous: float, first: int, index: np.ndarray, out: np.ndarray) -> None:
    """Number a chunk's groups; note its extent and how often the order breaks, or NaN if a value is not finite."""
    descents, broken, later = int(values[0] < previous), 0, values[1:]
    for k in range(len(later)):
        descents += later[k] < values[k]
    for k in range(len(index)):
        index[k] = first + k
    for k in range(len(values)):
        broken += not abs(values[k]) < np.inf
    out[0], out[1] = (0.0, 0.0) if broken else extent(values)
    out[2] = np.nan if broken else descents


@routine
def count_parts(values: np.ndarray, low: float, high: float, parts: np.ndarray, counts: np.ndarray) -> None:
    find_buckets(values, low, bucket_scale(low, high, PARTS), parts)
    for part in range(PARTS):
        counts[part] = 0
    for k in range(len(values)):
        counts[parts[k]] += 1


@routine
def place_parts(counts: np.ndarray, starts: np.ndarray) -> None:
    """Turn each chunk's counts into the places where it writes, and note where each part starts."""
    running = 0
    for part in range(PARTS):
        starts[part] = running
        for chunk in range(len(counts)):
            counts[chunk, part], running = running, running + counts[chunk, part]
    starts[PARTS] = running


@routine
def scatter_parts(
    values: np.ndarray, first: int, parts: np.ndarray, free: np.ndarray, keys: np.ndarray, index: np.ndarray
) -> None:
    take_places(parts, free)
    for k in range(len(values)):
        keys[parts[k]] = values[k]
    for k in range(len(values) if len(index) else 0):
        index[parts[k]] = first + k


@routine
def sort_parts(
    starts: np.ndarray, first: int, last: int, keys: Any, index: Any, spare: Any, spare_index: Any, work: Any, ends: Any
) -> None:
    """Sort the parts that start in [first, last), so that threads share the work by count and not by value."""
    for part in range(PARTS):
        a, b = starts[part], starts[part + 1]
        if first <= a < last:
            sort(keys[a:b], index[a:b], spare[a:b], spare_index[a:b], work[a:b], ends)


@routine
def count_distinct(keys: np.ndarray, previous: float) -> int:
    distinct, later = int(keys[0] != previous), keys[1:]
    for k in range(len(later)):
        distinct += later[k] != keys[k]
    return distinct


@routine
def merge(
    keys: np.ndarray,
    index: np.ndarray,
    first: int,
    last: int,
    group: int,
    old: Any,
    new: Any,
    renamed: np.ndarray,
    named: np.ndarray,
) -> None:
    """Merge the equal keys that begin in [first, last) into groups numbered from ``group``."""
    (old_members, old_sizes), (values, members, sizes) = old, new
    while 0 < first < last and keys[first] == keys[first - 1]:
        first += 1
    if first == last:
        return
    while last < len(keys) and keys[last] == keys[last - 1]:
        last += 1
    keys, index, named = keys[first:last], index[first:last], named[first:last]
    previous = keys[0]
    size: Any = 0
    # Without branches: whether a key is new is as good as random.
    for k in range(len(keys)):
        group, previous = group + (keys[k] != previous), keys[k]
        named[k] = group
    for k in range(0 if len(index) else len(keys)):
        own = named[k]
        size, group = (size & -np.int64(own == group)) + 1, own
        values[own], sizes[own] = keys[k], size
    for k in range(len(index)):
        own, item = named[k], index[k]
        size, group = (size & -np.int64(own == group)) + old_sizes[item], own
        values[own], members[own], sizes[own], renamed[item] = keys[k], old_members[item], size, own
