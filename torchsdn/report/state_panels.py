"""Where the agents went."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from torchsdn.report.canvas import INK, LARGEST, has_grown, step_axis, tidy, value_axis
from torchsdn.report.paths import Paths, array, counted
from torchsdn.report.tracks import representatives, spaced
from torchsdn.run.record import Record

_MOST_CLUSTERS = 60
_MOST_RUNS = 100


def colours(count: int) -> np.ndarray:
    """For agents in the order of their first coordinate at the start. Viridis's yellow is too pale on white."""
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def plane_axes(axes: Axes, paths: Paths, points: np.ndarray) -> None:
    """Fit to ``points``, of shape (any, 2), with one scale for both axes where their ranges are alike."""
    start, low, high = paths.points[0], np.nanmin(points, 0) / 2, np.nanmax(points, 0) / 2
    reach = high - low
    if not has_grown(start, points) and 0 < reach.max() / 5 <= reach.min() and reach.max() < LARGEST:
        points = np.stack([low + high - reach.max(), low + high + reach.max()])
    for k, name in enumerate("xy"):
        value_axis(axes, name, paths.labels[k], points[:, k], start)
    axes.set_box_aspect(1)


@np.errstate(all="ignore")
def draw_trajectories(axes: Axes, result: Record, paths: Paths, prefix: str = "") -> None:
    """Against the step on a line, and as paths otherwise. Dots mark the last state's clusters, of all the agents."""
    states, count, d = paths.points.shape
    points, colour = paths.points.clip(-LARGEST, LARGEST), colours(count)
    centers, sizes = (array(part) for part in result.clusters())
    marked = result.distinct and len(sizes) <= _MOST_CLUSTERS and len(sizes) < paths.n
    centers = paths.project(centers.reshape(len(sizes), -1))[: len(sizes) * marked].clip(-LARGEST, LARGEST)
    everything = np.concatenate([points.reshape(-1, d), centers])

    notes = [f"{prefix}{paths.caption}" + f", {counted(len(sizes), 'cluster')} at the end" * marked]
    notes[0] += ", no distinct clusters" * (not result.distinct)
    notes += [paths.projection] * bool(paths.projection)
    if states < min(result.steps + 1, 100):
        notes.append(f"straight lines between the {states} recorded states")
    tidy(axes, "\n".join(notes))
    if d == 1:
        step_axis(axes, result.steps)
        value_axis(axes, "y", paths.labels[0], everything, points[0])
        points = np.stack(np.broadcast_arrays(paths.steps[:, None], points[..., 0]), 2)
        centers = np.column_stack([np.full(len(centers), result.steps), centers])
    else:
        plane_axes(axes, paths, everything)

    width, crowded = float(np.clip(5 / count**0.4, 0.35, 1.6)), count * states > 20_000
    # Drawn in their own order, the last colour would cover the rest wherever paths cross.
    order = np.random.default_rng(0).permutation(count)
    lines = LineCollection(list(points.swapaxes(0, 1)[order]), colors=colour[order], linewidths=width)
    lines.set(alpha=0.9 if count < 100 else 0.6, rasterized=crowded)
    axes.add_collection(lines, autolim=False)
    dot = float(np.clip(120 / count**0.6, 2, 24))
    if d == 2 or states == 1:
        axes.scatter(points[0, :, 0], points[0, :, 1], s=dot, c=colour, linewidths=0, label="start")
    if marked:
        area = 5 + 55 * sizes / sizes.max()
        axes.scatter(centers[:, 0], centers[:, 1], s=area, c=INK, linewidths=0, zorder=3, label="cluster")
    elif d == 2 and states > 1:
        axes.scatter(
            points[-1, :, 0], points[-1, :, 1], s=1.5 * dot, c=INK, marker="D", linewidths=0, zorder=3, label="end"
        )
    if d == 2:
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0, borderaxespad=0)
        for handle in legend.legend_handles:
            handle.set_sizes([16 if handle.get_label() == "start" else 36])  # type: ignore[union-attr]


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
