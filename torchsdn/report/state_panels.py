"""Where the agents went."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle
from matplotlib.quiver import Quiver
from matplotlib.ticker import MaxNLocator

from torchsdn.report.canvas import INK, LARGEST, MUTED, has_grown, step_axis, tidy, value_axis
from torchsdn.report.charts import Chart, cut_at_horizon, cut_at_seams
from torchsdn.report.paths import Paths, array, counted
from torchsdn.report.tracks import representatives, spaced
from torchsdn.run.record import Record
from torchsdn.run.wording import not_distinct

_MOST_CLUSTERS = 60
_MOST_RUNS = 100
_FAINT = 0.25


def colours(count: int) -> np.ndarray:
    """For agents in the order of their first coordinate at the start. Viridis's yellow is too pale on white."""
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def faded(colour: np.ndarray, behind: np.ndarray, alpha: float = 1.0) -> np.ndarray:
    """RGBA colours, of which those on a globe's far side are faint."""
    return np.column_stack([colour[:, :3], colour[:, 3] * alpha * np.where(behind, _FAINT, 1)])


def _state_axis(axes: Axes, name: str, chart: Chart, k: int, values: np.ndarray, start: np.ndarray) -> None:
    if (period := chart.periods[k]) == math.inf:
        value_axis(axes, name, chart.labels[k], values, start)
        return
    axes.set(**{f"{name}lim": (0, period), f"{name}label": f"{chart.labels[k]}, modulo {_number(period)}"})
    axes.spines["top" if name == "y" else "right"].set(visible=True, linestyle=":", color=MUTED)


def _number(value: float) -> str:
    halves = value / (math.pi / 2)
    return {1: "π/2", 2: "π", 3: "3π/2", 4: "2π"}.get(round(halves, 9), f"{value:g}")  # type: ignore[call-overload]


def _disc(axes: Axes, margin: float) -> None:
    axes.set(xlim=(-margin, margin), ylim=(-margin, margin), box_aspect=1)
    axes.set_axis_off()


def ring_axes(axes: Axes, period: float) -> None:
    _disc(axes, 1.3)
    axes.add_patch(Circle((0, 0), 1.05, fill=False, color=MUTED, lw=0.8))
    for quarter, place in enumerate([(1.18, 0), (0, 1.14), (-1.18, 0), (0, -1.14)]):
        axes.text(*place, _number(period * quarter / 4), ha="center", va="center", fontsize="small")


def _globe_axes(axes: Axes, basis: np.ndarray) -> None:
    _disc(axes, 1.04)
    axes.add_patch(Circle((0, 0), 1, facecolor="#f6f8fa", edgecolor=MUTED, lw=0.8, zorder=0))
    if len(basis) > 3:
        return
    along, zero = np.linspace(0, math.tau, 121), np.zeros(121)
    parallels = [(along, zero + up) for up in np.radians(range(-60, 90, 30))]
    meridians = [(zero + around, along) for around in np.radians(range(0, 180, 30))]
    for around, up in parallels + meridians:
        points = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]) @ basis
        axes.plot(*np.where(points[:, 2:] > 0, points[:, :2], np.nan).T, color=MUTED, lw=0.4, alpha=0.5, zorder=0.5)


def plane_axes(axes: Axes, paths: Paths, points: np.ndarray) -> None:
    """Fit to ``points``, of shape (any, 2), with one scale for both axes where their ranges are alike."""
    if paths.chart.basis is not None and paths.chart.globe:
        _globe_axes(axes, paths.chart.basis)
        return
    start, low, high = paths.points[0], np.nanmin(points, 0) / 2, np.nanmax(points, 0) / 2
    reach = high - low
    if not has_grown(start, points) and 0 < reach.max() / 5 <= reach.min() and reach.max() < LARGEST:
        points = np.stack([low + high - reach.max(), low + high + reach.max()])
    for k, name in enumerate("xy"):
        _state_axis(axes, name, paths.chart, k, points[:, k], start)
    axes.set_box_aspect(1)


def draw_headings(axes: Axes, paths: Paths, index: int, colour: Any) -> list[Quiver]:
    """A flock's velocities in one of its states, as arrows on one scale for all of the states."""
    if paths.chart.heading is None or paths.points.shape[2] != 2:
        return []
    velocities = np.nan_to_num(paths.states).clip(-LARGEST, LARGEST) @ paths.chart.heading
    if not (fastest := np.abs(velocities).max()):
        return []
    style = {
        "angles": "xy",
        "scale_units": "width",
        "scale": 14 * fastest,
        "width": 0.004,
        "clip_on": False,
        "in_layout": False,
    }
    return [axes.quiver(*paths.points[index].T, *velocities[index].T, color=colour, zorder=3, **style)]


@np.errstate(all="ignore")
def draw_trajectories(axes: Axes, result: Record, paths: Paths, prefix: str = "") -> None:
    """Against the step on a line, and as paths otherwise. Dots mark the last state's clusters, of all the agents."""
    (states, count, d), chart = paths.points.shape, paths.chart
    points, colour, behind = paths.points.clip(-LARGEST, LARGEST), colours(count), chart.behind(paths.states)
    # A flock's clusters would be of positions and velocities together.
    flock, sizes = chart.heading is not None, array(result.cluster_masses())
    marked = not flock and result.distinct and len(sizes) <= _MOST_CLUSTERS and len(sizes) < paths.n
    middles = array(result.clusters()[0]).reshape(len(sizes), -1)[: len(sizes) * marked]
    centers = chart.project(middles).clip(-LARGEST, LARGEST)
    everything = np.concatenate([points.reshape(-1, d), centers])

    notes = [f"{prefix}{paths.caption}" + f", {counted(len(sizes), 'cluster')} at the end" * marked]
    notes[0] += f", {not_distinct(result)}" * (not (flock or result.distinct))
    notes += [chart.note] * bool(chart.note)
    if states < min(result.steps + 1, 100):
        notes.append(f"straight lines between the {states} recorded states")
    tidy(axes, "\n".join(notes))
    if d == 1:
        step_axis(axes, result.steps)
        _state_axis(axes, "y", chart, 0, everything, points[0])
        points = np.stack(np.broadcast_arrays(paths.steps[:, None], points[..., 0]), 2)
        centers = np.column_stack([np.full(len(centers), result.steps), centers])
    else:
        plane_axes(axes, paths, everything)

    _draw_lines(axes, paths, points, behind)
    dot = float(np.clip(120 / count**0.6, 2, 24))
    scatter: Any = partial(axes.scatter, linewidths=0, clip_on=min(chart.periods) == math.inf)
    if d == 2 or states == 1 or paths.masses is not None:
        scatter(*points[0].T, s=paths.areas(dot), c=faded(colour, behind[0]), label="start")
    if marked:
        ink = faded(np.tile(to_rgba(INK), (len(sizes), 1)), chart.behind(middles))
        scatter(*centers.T, s=5 + 55 * sizes / sizes.max(), c=ink, zorder=3, label="cluster")
    elif d == 2 and states > 1 and not draw_headings(axes, paths, -1, INK):
        ink = faded(np.tile(to_rgba(INK), (count, 1)), behind[-1])
        scatter(*points[-1].T, s=paths.areas(1.5 * dot), c=ink, marker="D", zorder=3, label="end")
    if d == 2:
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0, borderaxespad=0)
        for handle in legend.legend_handles:
            handle.set(sizes=[16 if handle.get_label() == "start" else 36], alpha=1)  # type: ignore[union-attr]


def _draw_lines(axes: Axes, paths: Paths, points: np.ndarray, behind: np.ndarray) -> None:
    states, count, _ = points.shape
    # Drawn in their own order, the last colour would cover the rest wherever paths cross.
    order = np.random.default_rng(0).permutation(count)
    if paths.chart.globe:
        pieces, owners, far = cut_at_horizon(points.swapaxes(0, 1)[order], behind.T[order])
    else:
        pieces, owners = cut_at_seams(points.swapaxes(0, 1)[order], (math.inf, *paths.chart.periods)[-2:])
        far = np.zeros(len(owners), bool)
    widths = np.clip(5 / count**0.4, 0.35, 1.6) * np.sqrt(paths.areas(1.0))
    colour = faded(colours(count)[order[owners]], far, 0.9 if count < 100 else 0.6)
    lines = LineCollection(pieces, colors=colour, linewidths=widths[order[owners]], rasterized=count * states > 20_000)
    axes.add_collection(lines, autolim=False)


def draw_last_states(axes: Axes, result: Record) -> None:
    """An ensemble's last states, one column for each run."""
    runs, n, d = result.x.shape
    chosen = spaced(runs, _MOST_RUNS)
    values = np.stack([array(result.x[k, representatives(result.x[k], 200).to(result.x.device), 0]) for k in chosen])
    shown = f"{len(chosen)} of {runs:,} runs" if len(chosen) < runs else counted(runs, "run")
    tidy(axes, f"last state of {shown}" + f"\n{values.shape[1]} agents of each" * (values.shape[1] < n))
    value_axis(axes, "y", "state" if d == 1 else "coordinate 0", values, array(result.states[0, 0, :, 0]))
    axes.set(xlabel="run", xlim=(-0.5 - 0.02 * runs, 1.02 * runs - 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    columns, heights = np.repeat(chosen, values.shape[1]), values.ravel().clip(-LARGEST, LARGEST)
    area = float(np.clip(300 / len(chosen), 4, 20))
    axes.scatter(columns, heights, s=area, c=INK, alpha=0.4, linewidths=0, rasterized=values.size > 5000)
