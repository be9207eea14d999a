"""The figure of a phase diagram."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from torchsdn.analysis.phase.table import MEASURES, PhaseTable
from torchsdn.report.canvas import new_figure

_TITLES = dict(
    zip(
        MEASURES,
        ["clusters", "largest cluster's share", "chance of consensus", "freezing time", "share of runs that froze"],
        strict=True,
    )
)
_OF_LIMITS = {**_TITLES, "freezing_time": "step of the proof", "frozen": "share of runs proved"}
_SHARES = ("largest_share", "consensus", "frozen")
_OF_CLUSTERS = ("clusters", "largest_share", "consensus")
_MOST_TICKS = 4
_BLUE, _RED, _ORANGE = "#1f5fa8", "#c62828", "#ef8a00"


def plot(diagram: PhaseTable) -> Figure:
    if not diagram.runs:
        raise ValueError("the phase diagram has no point that was run, so there is nothing to plot")
    figure = _curves(diagram) if len(diagram.axes) == 1 else _maps(diagram)
    note = (
        "Bars are 95% intervals." if len(diagram.axes) == 1 else "Means, above the half-widths of their 95% intervals."
    )
    if (diagram.frozen.mean < 1).any():
        marked = "Open red markers" if len(diagram.axes) == 1 else "Hatched cells"
        time, failed, none = (
            ("step of the proof", "were not proved", "was")
            if diagram.limit
            else ("freezing time", "did not freeze", "did")
        )
        note += f" {marked}: some runs {failed}, and are left out of the {time if diagram.count_unfrozen else 'means'}."
        note += f" Crosses: none {none}." * bool(len(diagram.axes) == 1 and (diagram.frozen.mean == 0).any())
    if diagram.not_distinct.any():
        note += "\nOrange squares: some runs had no distinct clusters, so their count depends on the resolution."
    figure.supxlabel(note, fontsize="small")
    return figure


def _arrays(diagram: PhaseTable, measure: str) -> list[np.ndarray]:
    """The mean and the interval's ends, with each axis in ascending order."""
    return [_ascending(diagram, part) for part in getattr(diagram, measure)]


def _ascending(diagram: PhaseTable, grid: Tensor) -> np.ndarray:
    return grid.cpu().numpy()[np.ix_(*(np.argsort(values) for values in diagram.axes.values()))]


def _mark_not_distinct(panel: Axes, x: np.ndarray, y: np.ndarray) -> None:
    panel.plot(x, y, "s", color="black", markerfacecolor=_ORANGE, markersize=8, zorder=2.5)


def _wide(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() > 0 and known.max() > 30 * known.min())


def _curves(diagram: PhaseTable) -> Figure:
    figure = new_figure(12, 6.5, None)
    panels = list(figure.subplots(2, 3, sharex=True).flat)
    ((name, values),) = diagram.axes.items()
    x, frozen = np.sort(values), _arrays(diagram, "frozen")[0]
    blurred = _ascending(diagram, diagram.not_distinct) > 0
    _positions(panels[0], diagram)
    for panel, measure in zip(panels[1:], MEASURES, strict=True):
        mean, low, high = _arrays(diagram, measure)
        bars = np.nan_to_num([mean - low, high - mean]).clip(0)
        panel.errorbar(x, mean, bars, color=_BLUE, marker="o", markersize=3.5, linewidth=1, capsize=2)
        panel.plot(x[frozen < 1], mean[frozen < 1], "o", color=_RED, markerfacecolor="white", markersize=5, zorder=3)
        if measure in _OF_CLUSTERS and blurred.any():
            _mark_not_distinct(panel, x[blurred], mean[blurred])
        for place in x[np.isnan(mean) & np.isfinite(frozen)]:
            panel.plot(place, 0.03, "x", color=_RED, transform=panel.get_xaxis_transform())
        panel.set_title((_OF_LIMITS if diagram.limit else _TITLES)[measure])
        panel.grid(alpha=0.25)
        if measure in _SHARES:
            panel.set_ylim(-0.04, 1.04)
        elif _wide(mean):
            panel.set_yscale("log")
    if _wide(x) and np.median(x) < x[-1] / 4:
        panels[0].set_xscale("log")
    for panel in panels[3:]:
        panel.set_xlabel(name, parse_math=False)
    return figure


def _positions(panel: Axes, diagram: PhaseTable) -> None:
    """The bifurcation diagram: a dot for each cluster of each run, with an area that shows its share."""
    runs = [(point[0], run) for point in diagram.runs for run in diagram.counted_runs(point)]
    several = any(run["centers"].shape[1] > 1 for _, run in runs)
    some = any(len(run["shares"]) < run["clusters"] for _, run in runs)
    panel.set_title(f"where the {'largest ' * some}clusters end" + " (first coordinate)" * several)
    if runs:
        x = np.concatenate([np.full(len(run["shares"]), value) for value, run in runs])
        centers = np.concatenate([run["centers"][:, 0] for _, run in runs])
        shares = np.concatenate([run["shares"] for _, run in runs])
        opacity = float(np.clip(4 * len(diagram.runs) / len(runs), 0.05, 0.8))
        panel.scatter(x, centers, 1 + 40 * shares, color=_BLUE, alpha=opacity, linewidths=0, rasterized=True)


def _edges(values: list[float]) -> np.ndarray:
    centers = np.sort(values).astype(float)
    if len(centers) == 1:
        return centers[0] + np.array([-0.5, 0.5]) * (abs(centers[0]) or 1)
    middles = (centers[1:] + centers[:-1]) / 2
    return np.concatenate([[2 * centers[0] - middles[0]], middles, [2 * centers[-1] - middles[-1]]])


def _maps(diagram: PhaseTable) -> Figure:
    figure = new_figure(16, 6, None)
    panels = figure.subplots(2, len(MEASURES), sharex=True, sharey=True)
    (across, x), (up, y) = ((name, _edges(values)) for name, values in diagram.axes.items())
    frozen = _arrays(diagram, "frozen")[0]
    columns, rows = np.nonzero(_ascending(diagram, diagram.not_distinct))
    for (top, bottom), measure in zip(panels.T, MEASURES, strict=True):
        mean, low, high = _arrays(diagram, measure)
        norm = Normalize(0, 1) if measure in _SHARES else LogNorm() if _wide(mean) else None
        half = (high - low) / 2
        widest = np.nan_to_num(half).max() or 1.0
        for panel, values, scale, colors in (
            (top, mean, norm, "viridis"),
            (bottom, half, Normalize(0, widest), "Purples"),
        ):
            mesh = panel.pcolormesh(x, y, values.T, norm=scale, cmap=colormaps[colors].with_extremes(bad="0.85"))
            if np.isfinite(values).any():
                figure.colorbar(mesh, ax=panel, pad=0.02)
        for i, j in np.argwhere(frozen < 1) if measure != "frozen" else ():
            cell = Rectangle((x[i], y[j]), x[i + 1] - x[i], y[j + 1] - y[j])
            cell.set(fill=False, hatch="///", edgecolor=_RED, linewidth=0)
            top.add_patch(cell)
        if measure in _OF_CLUSTERS and len(rows):
            _mark_not_distinct(top, (x[columns] + x[columns + 1]) / 2, (y[rows] + y[rows + 1]) / 2)
        top.set_title((_OF_LIMITS if diagram.limit else _TITLES)[measure])
        bottom.set_title("±")
        bottom.set_xlabel(across, parse_math=False)
    for axis, values in zip((panels[0, 0].xaxis, panels[0, 0].yaxis), diagram.axes.values(), strict=True):
        # A few values are named themselves, unless their labels would touch.
        if len(values) <= _MOST_TICKS and (np.diff(np.sort(values)) > np.ptp(values) / 6).all():
            axis.set_ticks(sorted(values))
    for panel in panels[:, 0]:
        panel.set_ylabel(up, parse_math=False)
    return figure
