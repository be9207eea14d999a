"""A phase diagram's numbers, with their uncertainty."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.analysis.family import in_lines
from torchsdn.run.wording import counted

MEASURES = ("clusters", "largest_share", "consensus", "freezing_time", "frozen")
_Z = 1.959964
# Student's t for a 95% interval, where an expansion in 1/df is not yet accurate.
_SMALL_T = {1: 12.7062, 2: 4.3027, 3: 3.1824, 4: 2.7764}
_ROWS_SHOWN = 12


class Estimate(NamedTuple):
    """A mean over runs and its 95% interval, in the shape of the grid. NaN where there are too few runs to tell."""

    mean: Tensor
    low: Tensor
    high: Tensor


@dataclass(repr=False, eq=False)
class PhaseTable:
    """The numbers of a ``PhaseDiagram``."""

    axes: dict[str, list[Any]]
    runs: dict[tuple[Any, ...], list[dict[str, Any]]]
    count_unfrozen: bool = False
    status: str = "finished"
    limit: bool = False

    @property
    def clusters(self) -> Estimate:
        """The number of clusters."""
        return self._estimate("clusters")

    @property
    def largest_share(self) -> Estimate:
        """The share of the agents, or of their mass, that the largest cluster holds."""
        return self._estimate("largest_share")

    @property
    def consensus(self) -> Estimate:
        """The chance that all agents end in one cluster."""
        return self._estimate("consensus")

    @property
    def freezing_time(self) -> Estimate:
        """The steps that moved, or with ``limit`` the step of the proof, among the runs that froze."""
        return self._estimate("freezing_time")

    @property
    def frozen(self) -> Estimate:
        """The share of the runs that froze, or with ``limit`` that were proved."""
        return self._estimate("frozen")

    def counted_runs(self, point: tuple[Any, ...]) -> list[dict[str, Any]]:
        runs = self.runs.get(point, ())
        return [run for run in runs if _froze(run) or (self.count_unfrozen and run["status"] != "diverged")]

    @property
    def not_distinct(self) -> Tensor:
        """How many of the runs that are counted have no distinct clusters, in the shape of the grid."""
        counts = [self._not_distinct(point) for point in itertools.product(*self.axes.values())]
        return torch.tensor(counts).reshape(*map(len, self.axes.values()))

    def _not_distinct(self, point: tuple[Any, ...]) -> int:
        # The runs of a diagram that the first release pickled have no such key.
        return sum(not run.get("distinct", True) for run in self.counted_runs(point))

    def _at(self, point: tuple[Any, ...], measure: str) -> tuple[float, float, float]:
        runs, included = self.runs.get(point, []), self.counted_runs(point)
        if measure == "frozen":
            return _chance([_froze(run) for run in runs])
        if measure == "consensus":
            return _chance([run["clusters"] == 1 for run in included])
        if measure == "freezing_time":
            return _mean([run["steps"] for run in runs if _froze(run)], 0, math.inf)
        if measure == "clusters":
            return _mean([run["clusters"] for run in included], 1, math.inf)
        return _mean([run["shares"].max() for run in included], 0, 1)

    def _estimate(self, measure: str) -> Estimate:
        values = [self._at(point, measure) for point in itertools.product(*self.axes.values())]
        return Estimate(*torch.tensor(values, dtype=torch.float64).T.reshape(3, *map(len, self.axes.values())))

    def table(self) -> list[dict[str, Any]]:
        """One row for each point that was run, ready for ``pandas.DataFrame`` or ``csv.DictWriter``."""
        rows = []
        for point, runs in self.runs.items():
            row = {**dict(zip(self.axes, point, strict=True)), "runs": len(runs)}
            for measure in MEASURES:
                row |= zip((measure, f"{measure}_low", f"{measure}_high"), self._at(point, measure), strict=True)
            rows.append({**row, "not_distinct": self._not_distinct(point), "limit": self.limit})
        return rows

    def __repr__(self) -> str:
        every = [run for runs in self.runs.values() for run in runs]
        stopped = ", stopped on request" if self.status == "stopped" else ""
        grid = math.prod(map(len, self.axes.values()))
        lines = {
            "sweep": f"{len(self.runs)} of {grid} points of {' and '.join(self.axes)}, {len(every):,} runs{stopped}"
        }
        if unfrozen := Counter(run["status"] for run in every if not _froze(run)):
            treatment = (
                "their last clusters count, unless they diverged" if self.count_unfrozen else "left out of the means"
            )
            kinds = ", ".join(f"{count:,} {status}" for status, count in unfrozen.most_common())
            lines["not proved" if self.limit else "not frozen"] = (
                f"{counted(unfrozen.total(), 'run')} ({kinds}): {treatment}"
            )
        if blurred := sum(map(self._not_distinct, self.runs)):
            lines["not distinct"] = (
                f"{counted(blurred, 'run')} had no distinct clusters, so the counts marked * depend on the resolution"
            )
        if ties := sum(run["near_ties"] > 0 for run in every):
            lines["near ties"] = f"in {ties:,} runs floats may have chosen the network; see torchsdn.exact.simulate"
        return "\n".join([in_lines(lines), *self._rows()])

    def _rows(self) -> list[str]:
        points = list(self.runs)
        shown = np.unique(np.linspace(0, len(points) - 1, min(len(points), _ROWS_SHOWN)).round()).astype(int)
        names = {"freezing_time": "proof step", "frozen": "proved"} if self.limit else {}
        rows = [[*self.axes, *(names.get(measure, measure.replace("_", " ")) for measure in MEASURES)]]
        for point in (points[k] for k in shown):
            frozen = sum(_froze(run) for run in self.runs[point])
            cells = [_cell(*self._at(point, measure)) for measure in MEASURES[:-1]]
            cells[0] += " *" * bool(self._not_distinct(point))
            rows.append([*(f"{value:.6g}" for value in point), *cells, f"{frozen}/{len(self.runs[point])}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        rest = f"; table() has all {len(points)} rows" if len(shown) < len(points) else ""
        return [*lines, f"(means with 95% intervals{rest})"] if points else []


def _froze(run: dict[str, Any]) -> bool:
    return run["status"] in ("converged", "proved")


def _cell(mean: float, low: float, high: float) -> str:
    first, second, third = (f"{value:.0f}" if value >= 100 else f"{value:.3g}" for value in (mean, low, high))
    return "-" if math.isnan(mean) else first if math.isnan(low) or low == high else f"{first} ({second}, {third})"


def _chance(events: list[bool]) -> tuple[float, float, float]:
    """Wilson's interval, which keeps its width when all runs agree."""
    if not (count := len(events)):
        return math.nan, math.nan, math.nan
    share, extra = sum(events) / count, _Z**2 / count
    middle = (share + extra / 2) / (1 + extra)
    half = math.sqrt(extra * (share * (1 - share) + extra / 4)) / (1 + extra)
    return share, middle - half if share > 0 else 0.0, middle + half if share < 1 else 1.0


def _mean(values: list[float], least: float, most: float) -> tuple[float, float, float]:
    if len(values) < 2:
        return float(values[0]) if values else math.nan, math.nan, math.nan
    df, z = len(values) - 1, _Z
    expansion = (z**3 + z) / 4 / df + (5 * z**5 + 16 * z**3 + 3 * z) / 96 / df**2 + 2.555 / df**3 + 1.59 / df**4
    mean = float(np.mean(values))
    half = _SMALL_T.get(df, z + expansion) * float(np.std(values, ddof=1)) / math.sqrt(len(values))
    return mean, float(max(least, mean - half)), float(min(most, mean + half))
