"""The distinct states on a line, in order, and which of them each agent has.

Agents that meet tend to stay together and keep their order, so the last call's groups are tried first, and checked.
"""

from typing import Any

import numpy as np

from torchsdn.engines.kernels.jit import inline, jit
from torchsdn.engines.kernels.sort import bucket, bucket_scale, extent, sort

CHUNK = 8192
PARTS = 256


@inline
def chunks(n: int) -> int:
    return (n + CHUNK - 1) // CHUNK


@inline
def span(chunk: int, n: int) -> tuple[int, int]:
    return np.int64(chunk) * CHUNK, min(n, (np.int64(chunk) + 1) * CHUNK)  # type: ignore[return-value]


@jit
def gather(source: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(places)):
        out[k] = source[places[k]]


@jit
def still_together(x: np.ndarray, labels: np.ndarray, values: np.ndarray) -> bool:
    differing = 0
    for k in range(len(x)):
        differing += x[k] != values[labels[k]]
    return differing == 0


@jit
def start_afresh(
    x: np.ndarray, first: int, values: np.ndarray, labels: np.ndarray, members: np.ndarray, sizes: np.ndarray
) -> None:
    """Make each agent of a chunk a group of its own."""
    for k in range(len(x)):
        values[k], labels[k], members[k], sizes[k] = x[k], first + k, first + k, 1


@jit
def survey(values: np.ndarray, previous: float, first: int, index: np.ndarray, out: np.ndarray) -> None:
    """Number a chunk's groups; note its extent and how often the order breaks, or NaN if a value is not finite."""
    descents = broken = 0
    for k in range(len(values)):
        index[k] = first + k
        descents += values[k] < (values[k - 1] if k else previous)
        broken += not abs(values[k]) < np.inf
    out[0], out[1] = extent(values)
    out[2] = np.nan if broken else descents


@jit
def count_parts(values: np.ndarray, low: float, high: float, counts: np.ndarray) -> None:
    scale = bucket_scale(low, high, PARTS)
    for part in range(PARTS):
        counts[part] = 0
    for k in range(len(values)):
        counts[np.uint64(bucket(values[k], low, scale))] += 1


@jit
def place_parts(counts: np.ndarray) -> np.ndarray:
    """Turn each chunk's counts into the places where it writes, and return where each part starts."""
    starts, running = np.empty(PARTS + 1, np.int64), 0
    for part in range(PARTS):
        starts[part] = running
        for chunk in range(len(counts)):
            counts[chunk, part], running = running, running + counts[chunk, part]
    starts[PARTS] = running
    return starts


@jit
def scatter_parts(
    values: np.ndarray, first: int, low: float, high: float, places: np.ndarray, keys: np.ndarray, index: np.ndarray
) -> None:
    scale = bucket_scale(low, high, PARTS)
    for k in range(len(values)):
        part = np.uint64(bucket(values[k], low, scale))
        place = places[part]
        keys[place], index[place], places[part] = values[k], first + k, place + 1


@jit
def sort_parts(
    starts: np.ndarray, first: int, last: int, keys: np.ndarray, index: np.ndarray, spare: Any, spare_index: Any
) -> None:
    """Sort the parts that start in [first, last), so that threads share the work by count and not by value."""
    for part in range(PARTS):
        a, b = starts[part], starts[part + 1]
        if first <= a < last:
            sort(keys[a:b], index[a:b], spare[a:b], spare_index[a:b])


@jit
def count_distinct(keys: np.ndarray, previous: float) -> int:
    distinct = int(keys[0] != previous)
    for k in range(1, len(keys)):
        distinct += keys[k] != keys[k - 1]
    return distinct


@jit
def merge(
    keys: np.ndarray, index: np.ndarray, first: int, last: int, group: int, old: Any, new: Any, renamed: np.ndarray
) -> None:
    """Merge the equal keys that begin in [first, last) into groups numbered from ``group``."""
    (old_members, old_sizes), (values, members, sizes) = old, new
    while 0 < first < last and keys[first] == keys[first - 1]:
        first += 1
    if first == last:
        return
    while last < len(keys) and keys[last] == keys[last - 1]:
        last += 1
    previous, size = keys[first], 0
    for k in range(np.uint64(first), np.uint64(last)):
        key, item = keys[k], index[k]
        # Without branches: whether a key is new is as good as random.
        is_new = key != previous
        group, size, previous = group + is_new, size * (1 - is_new) + old_sizes[item], key
        at = np.uint64(group)
        values[at], members[at], sizes[at], renamed[item] = key, old_members[item], size, group
