"""One attempt to prove that the network of a state is final.

While the network stays, a step averages the errors x − limit. So each agent's error stays between the extremes of
those that it reaches, which gives it a box. If no link can change within the boxes, none ever does.
"""

from typing import NamedTuple

import numpy as np

from torchsdn.analysis.limit.agents import EPS, TINY, Agents, Pairs, lengths
from torchsdn.analysis.limit.chain import Chain
from torchsdn.analysis.limit.classes import MOST_PAIRS, Classes, TooMany
from torchsdn.analysis.limit.enclosure import GENEROUS, enclose

# A limit is given only if it is known to this share of the largest coordinate.
_ACCURACY = 1e-9


class Proof(NamedTuple):
    limit: np.ndarray
    #: No coordinate of the true limit is farther from ``limit``.
    error: float


class Doubt(NamedTuple):
    """Why there is no proof, as a clause."""

    text: str
    #: Agents that the network leads to their bound from another, to within rounding, and that are all but there.
    arrived: tuple[int, ...] = ()
    #: Whether there are some, and nothing but such ties stands in the way. More steps would then not help.
    settled: bool = False


def attempt(agents: Agents, x: np.ndarray, move: float) -> Proof | Doubt:
    """``x`` has shape (n, d), and ``move`` is the size of the run's latest step."""
    # Every test is written so that a NaN fails it.
    with np.errstate(all="ignore"):
        try:
            return _attempt(Classes(agents, x, move))
        except TooMany:
            return Doubt(f"the agents are at so many places that over {MOST_PAIRS:,} pairs would have to be tested")


def _attempt(classes: Classes) -> Proof | Doubt:
    chain = Chain(classes)
    if len(periodic := chain.periodic(classes)):
        return Doubt(
            f"agent {classes.widest[periodic[0]]} is in a group with no weight on itself, which can pass its states "
            "round for ever (an lr below 1 would prevent that)"
        )
    limit, error = enclose(classes, chain)
    if not error.max() <= _ACCURACY * np.abs([classes.low, classes.high]).max() + TINY / EPS:
        return Doubt(
            f"the linear system for the limit, in {classes.count:,} unknowns, was not solved accurately enough"
        )
    # The run's own rounding has moved the limit, so a limit that clears a bound by no more than that is not trusted.
    margin = max(classes.agents.epsilon, 32 * EPS)
    low, high = _boxes(classes, chain, limit, error, margin)
    pairs = classes.pairs(np.maximum(high - classes.place, classes.place - low).max(1))
    # Between two agents that never move, a link neither changes nor matters.
    still = (chain.links == 0) & (classes.low == classes.high).all(1)
    pairs = pairs.where(~(classes.held[pairs.i] & still[pairs.j]))
    linked = classes.linked(pairs)
    if (unsure := ~_certain(pairs, linked, low, high, margin)).any():
        blur = error + 2 * margin * np.abs(limit)
        return _doubt(classes, pairs.where(unsure), linked[unsure], limit, blur, high - low, margin)
    return Proof(limit[classes.label], float(error.max()))


def _boxes(
    classes: Classes, chain: Chain, limit: np.ndarray, error: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box that each class stays in."""
    ahead = np.hstack([limit - classes.low, classes.high - limit])
    errors = np.hstack([error, error])
    reach = chain.most_reached(ahead + errors + 2 * EPS * (np.abs(ahead) + errors))
    size = np.abs(np.hstack([limit, limit]))
    below, above = np.hsplit(reach + GENEROUS * errors + margin * (np.abs(reach) + size), 2)
    return limit - below, limit + above


def _certain(pairs: Pairs, linked: np.ndarray, low: np.ndarray, high: np.ndarray, margin: float) -> np.ndarray:
    """Whether each pair is linked, or not linked, throughout its two boxes."""
    bound = np.where(linked, pairs.least, pairs.most)
    squares = np.zeros(len(linked))
    for lows, highs in zip(low.T, high.T, strict=True):
        left, right = lows[pairs.i] - highs[pairs.j], lows[pairs.j] - highs[pairs.i]
        gap = np.where(linked, -np.minimum(left, right), np.maximum(np.maximum(left, right), 0))
        # In units of the bound, a square that overflows or underflows is still on the right side of 1.
        squares += np.square(gap / bound)
    slack = 4 * margin + (low.shape[1] + 4) * EPS
    return np.where(linked, squares <= 1 - slack, squares >= 1 + slack)


def _doubt(
    classes: Classes,
    pairs: Pairs,
    linked: np.ndarray,
    limit: np.ndarray,
    blur: np.ndarray,
    widths: np.ndarray,
    margin: float,
) -> Doubt:
    """Name the most telling of the pairs that failed."""
    i, j, bound = pairs.i, pairs.j, np.where(linked, pairs.least, pairs.most)
    beyond = lengths(limit[i] - limit[j]) - bound
    rounding = 2 * lengths(blur[i] + blur[j]) + 4 * margin * bound
    tied = np.abs(beyond) <= rounding
    flips = ~tied & ((beyond > 0) == linked)
    room = lengths(widths[i] + widths[j])
    arrived = tied & (room <= np.maximum(rounding, margin * bound) / np.sqrt(margin))
    k = int(np.argmax(4 * arrived + 2 * flips + tied))
    listener = (classes.narrowest if linked[k] else classes.widest)[i[k]]
    members = np.flatnonzero(classes.label == j[k])
    # Within one class, the pair is any two members.
    other = members[members != listener][0]
    if tied[k]:
        return Doubt(
            f"the network leads agent {listener} to a distance from agent {other} that is its bound, {bound[k]:.6g}, "
            "to within rounding",
            arrived=tuple(np.flatnonzero(np.isin(classes.label, i[arrived])).tolist()),
            settled=bool(arrived.any() and tied.all()),
        )
    change, link = ("lose", "its link") if linked[k] else ("gain", "a link")
    if flips[k]:
        return Doubt(f"the network cannot be final, since agent {listener} would {change} {link} to agent {other}")
    return Doubt(
        f"the agents are too far from the limit to rule out that agent {listener} {change}s a link to agent {other}"
    )
