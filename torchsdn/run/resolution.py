"""The gap at which a run's agents are grouped, and whether the groups are distinct clusters.

An agent that may still travel a distance cannot be placed more finely than that. Lengths are in the model's own units.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.run.clusters import Cloud

_SAMPLE, _MOST_PARTS = 4096, 512
SHARE_OF_SPREAD, _SHARE_OF_BOUND = 1e-6, 1e-4
# The resolution is this many times the distance that an agent may travel: two agents, and twice over.
_MARGIN = 4
# In resolutions. Clusters that have formed are narrower than 2, and a chain of unsettled agents is wider than 3.
_WIDEST = 2.5
# Rounding is worth a remark where it leaves this share of the spread open.
_COARSE = 1e-4


class Motion(NamedTuple):
    """How a run was moving at its end."""

    #: Whether its next step would be quiet.
    settled: bool
    #: The farthest that an agent went in the quiet step, or else in the last one. NaN where that is not known.
    move: float = math.nan
    #: ‖Δ‖ of the quiet step.
    size: float = 0.0
    #: The farthest that the force pulls an agent. NaN where the force does not tell.
    pull: float = math.nan
    #: The median confidence bound, if there is one.
    bound: float = math.inf
    #: Whether the same rule made every step; whether noise was added; whether the run had no ``tol``.
    steady: bool = True
    noisy: bool = False
    to_rounding: bool = True
    #: Each agent's pull as a vector, in shape (n, d), where it is at hand.
    leads: Tensor | None = None
    #: A distance at which two agents were found not to hear each other.
    earshot: float = math.inf


class Resolution(NamedTuple):
    gap: float
    distinct: bool
    #: Whether the gap is the least that is ever taken by default, and so goes without saying.
    finest: bool = True
    #: Whether the state's dtype ended the run while a visible distance was left.
    coarse: bool = False
    #: Whether the run is at rest, so that more steps would change neither the gap nor the groups.
    settled: bool = False
    #: The groups, if they are at hand.
    labels: np.ndarray | None = None


class Resolutions(Sequence[Resolution]):
    """One for each run, worked out when it is first asked for. A copy or a pickle is a plain list."""

    def __init__(self, runs: int, of_run: Callable[[int], Resolution]) -> None:
        self._known: list[Resolution | None] = [None] * runs
        self._of_run: Callable[[int], Resolution] | None = of_run
        self._left = runs

    def __len__(self) -> int:
        return len(self._known)

    def __getitem__(self, run: Any) -> Any:
        if self._known[run] is None and self._of_run is not None:
            self._known[run] = self._of_run(run % len(self))
            self._left -= 1
            # It holds several copies of the state.
            self._of_run = self._of_run if self._left else None
        return self._known[run]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([each._replace(labels=None) for each in self],)


def rounding_of(scale: Tensor) -> float:
    """A unit in the last place for a typical agent of one run."""
    sizes = np.sort(np.abs(Cloud.of(scale[:: _stride(len(scale))]).points).max(1))
    return torch.finfo(scale.dtype).eps * float(sizes[(len(sizes) - 1) // 2])


def spread(points: np.ndarray) -> float:
    """The interquartile range of the values that occur, along the widest coordinate. Outliers do not change it."""
    widest = 0.0
    for column in points[:: _stride(len(points))].T:
        values = np.unique(column)
        if (count := len(values)) > 1:
            widest = max(widest, float(values[max(count // 4 + 1, 3 * (count - 1) // 4)] - values[count // 4]))
    return widest


@np.errstate(all="ignore")
def resolve(
    first: np.ndarray, last: Cloud, rounding: float, sizes: np.ndarray, motion: Motion, given: float | None = None
) -> Resolution:
    """``sizes`` has ‖Δ‖ for each step, and ``given`` is a gap that the user chose."""
    width = spread(first)
    floor = _floor(width, rounding, motion)
    near, far = _travel(sizes, motion, rounding)
    # A coarser gap would join agents that cannot hear each other, or all that have not had the time to part.
    coarsest = motion.bound / 2
    if coarsest == math.inf or not (motion.settled or motion.noisy):
        coarsest = min(coarsest, max(width, spread(last.points)) / 4)
    coarsest = max(coarsest, floor)
    faded = len(sizes) and sizes[-1] <= 64 * rounding * math.sqrt(last.points.size)
    left = motion.pull > 0 or (math.isnan(motion.pull) and faded)
    coarse = bool(motion.settled and motion.to_rounding and left and far > _COARSE * min(width, motion.bound) > 0)

    def found(gap: float, distinct: bool, labels: np.ndarray) -> Resolution:
        final = motion.settled and (distinct or motion.to_rounding or motion.pull == 0)
        return Resolution(gap, distinct, given is None and gap == floor, coarse, final, labels)

    if given is not None:
        labels, needed = last.labels(given), max(floor, _MARGIN * near)
        steady = given >= needed or (near <= coarsest and last.labels(min(needed, coarsest)).max() == labels.max())
        narrow = last.widest(labels) <= _WIDEST * max(given, floor)
        return found(given, bool(steady and narrow), labels)
    sample = Cloud(last.points[:: _stride(len(last.points))], last.space) if len(last.points) > 2 * _SAMPLE else None
    for gap, widest, apart in _candidates(near, far, floor, coarsest):
        # Groups only grow as agents are added, so a sample can show cheaply that one is too wide.
        if sample is not None and sample.widest(sample.labels(gap)) > widest:
            continue
        labels = last.labels(gap)
        if last.widest(labels) > widest or (apart is not None and last.labels(apart).max() != labels.max()):
            continue
        # Without a force or noise to go by, agents that have not gathered may just be slow.
        blind = apart is not None and gap < coarsest and math.isnan(motion.pull) and not motion.noisy
        if blind and 2 * labels.max() >= len(labels):
            continue
        if gap == floor or motion.leads is None or not motion.leads.any():
            return found(gap, True, labels)
        # The agent that is pulled hardest has the farthest to go.
        leads = Cloud.of(motion.leads).points
        ways = leads / np.abs(leads).max() * min(far, 1e300)
        return found(*_parted(last, ways, gap, labels, floor))
    labels = last.labels(floor)
    return found(floor, not labels.any(), labels)


def _parted(
    last: Cloud, ways: np.ndarray, gap: float, labels: np.ndarray, floor: float
) -> tuple[float, bool, np.ndarray]:
    """The gap, whether the groups are distinct, and their labels, given the way that each agent has yet to go.

    Agents with different neighbours can end side by side, nearer than the distance that others have left to travel.
    A finer gap is then taken if it plainly joins those that will meet, and no others.
    """

    def closing(groups: np.ndarray, margin: float) -> bool:
        return bool((last.widths(groups) <= _WIDEST * floor + margin * Cloud(ways).widths(groups)).all())

    if closing(labels, _MARGIN):
        return gap, True, labels
    for finer in (max(gap / factor, floor) for factor in (2, 4, 8, 16)):
        if closing(parts := last.labels(finer), 1):
            return (gap, False, labels) if _may_meet(last, ways, labels, parts) else (finer, True, parts)
    return gap, False, labels


def _may_meet(last: Cloud, ways: np.ndarray, labels: np.ndarray, parts: np.ndarray) -> bool:
    """Whether two parts of one group may."""
    members = last.offsets(parts)[0]
    members = members[np.bincount(labels[members])[labels[members]] > 1]
    if len(members) > _MOST_PARTS:
        return True
    apart, room = (np.abs(each[members, None] - each[members]).max(2) for each in (last.offsets(labels)[1], ways))
    return bool(((labels[members, None] == labels[members]) & (apart < _MARGIN**2 * room)).any())


def _candidates(near: float, far: float, floor: float, coarsest: float) -> Iterator[tuple[float, float, float | None]]:
    """Gaps to try, each with how wide a cluster may be, and a larger gap that must not join any two."""
    if _MARGIN * far <= coarsest:
        gap = max(floor, _MARGIN * far)
        yield gap, _WIDEST * gap, None
    if near > coarsest or _MARGIN * far <= floor:
        return
    # The steps shrink too slowly to tell where they lead, as under noise. Groups that stand well apart still count.
    gap = min(max(floor, _MARGIN * near), coarsest)
    yield gap, _WIDEST * gap, min(16 * gap, 2 * coarsest)
    if gap < coarsest < _MARGIN * far:
        yield coarsest, coarsest, 2 * coarsest


def _travel(sizes: np.ndarray, motion: Motion, rounding: float) -> tuple[float, float]:
    """How far an agent may go in one step, and in all that follow."""
    if motion.settled:
        if motion.pull == 0:
            return 0.0, 0.0
        near, earlier = motion.move + rounding, np.trim_zeros(sizes, "b")
        level = max(motion.size, near)
        # A run that began within rounding of its end has no steps to learn a rate from.
        unhurried = motion.to_rounding and earlier.max(initial=0) <= 2 * level
        far = near * (1 + (0 if unhurried else _time_constant(earlier, level)))
    elif not len(sizes):
        return math.inf, math.inf
    else:
        level = float(sizes[-1 if motion.steady else -max(1, len(sizes) // 8) :].max())
        share = motion.move / sizes[-1] if motion.move > 0 and sizes[-1] else 1.0
        near = float(np.fmax(level * share, motion.move)) + rounding
        unknown = not level and math.isnan(motion.pull)
        far = math.inf if unknown else near * (1 + _time_constant(sizes[:-1], level))
        # Steps can be tiny beside the pull, and then they are no measure of how finely the agents are placed.
        near = float(np.fmax(near, motion.pull))
    return near, float(np.fmax(far, motion.pull))


def _time_constant(earlier: np.ndarray, level: float) -> float:
    """In how many steps ‖Δ‖ falls by the factor e on its way to ``level``: the slower of two estimates."""
    if not level:
        return 0.0
    if earlier.max(initial=0) <= level:
        return math.inf
    slowest = 0.0
    for factor in (2, 64):
        above = np.flatnonzero(earlier >= factor * level)
        step = above[-1] if len(above) else earlier.argmax()
        slowest = max(slowest, float((len(earlier) - step) / np.log(earlier[step] / level)))
    return slowest


def _floor(width: float, rounding: float, motion: Motion) -> float:
    wanted = min(SHARE_OF_SPREAD * width, _SHARE_OF_BOUND * motion.bound, motion.earshot / 8)
    return min(max(wanted, _MARGIN * rounding), motion.bound / 8)


def _stride(n: int) -> int:
    return max(1, n // _SAMPLE)
