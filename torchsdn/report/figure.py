"""A result's figure: the trajectories beside the Lyapunov curve."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsdn import _checks
from torchsdn.report.canvas import new_figure, save
from torchsdn.report.lyapunov_panels import draw_lyapunov, draw_rises
from torchsdn.report.paths import paths_of
from torchsdn.report.state_panels import draw_last_states, draw_trajectories
from torchsdn.report.tracks import Tracks
from torchsdn.report.watch_panels import draw_watched
from torchsdn.run.record import Record

_MOST_WATCHED = 12


def plot(result: Record, tracks: Tracks | None = None, title: str | None = None) -> Figure:
    """Of an ensemble: run 0's trajectories, the runs' last states, and their Lyapunov curves."""
    several = len(result.stories) > 1
    single = result[0] if result.is_ensemble else result
    widths = [1.15, 0.7, 1] if several else [1.15, 1]
    watched = list(result.watched.items())[:_MOST_WATCHED]
    rows = [watched[first : first + len(widths)] for first in range(0, len(watched), len(widths))]
    figure = new_figure(13 if several else 10, 4.2 + 2.2 * len(rows), title)
    heights = [3, 1, *[2] * len(rows)]
    grid = figure.add_gridspec(len(heights), len(widths), width_ratios=widths, height_ratios=heights, wspace=0.05)
    draw_trajectories(figure.add_subplot(grid[:2, 0]), single, paths_of(single, tracks), "run 0: " * several)
    if several:
        draw_last_states(figure.add_subplot(grid[:2, 1]), result)
    rose = bool(result.rose.any())
    curve = figure.add_subplot(grid[0, -1] if rose else grid[:2, -1])
    draw_lyapunov(curve, result)
    if rose:
        draw_rises(figure.add_subplot(grid[1, -1], sharex=curve), result)
        curve.set_xlabel("")
        curve.tick_params(labelbottom=False)
        figure.align_ylabels()
    for row, panels in enumerate(rows, 2):
        for column, (name, series) in enumerate(panels):
            period = math.inf
            if name == "mean" and result.space is not None:
                period = result.space.periods(result.x.shape[-1] if result.x.ndim > 1 else 1)[0]
            draw_watched(figure.add_subplot(grid[row, column]), name, series, period)
    return figure


def plot_into(axes: Any, result: Record, title: str | None = None) -> Figure:
    """The trajectories in the user's first axes, below any title, and the Lyapunov curve in the second, if given."""
    given = np.ravel(np.array(axes, dtype=object)).tolist()
    if not all(isinstance(each, Axes) for each in given) or not 1 <= len(set(given)) == len(given) <= 2:
        raise ValueError(
            f"axes must be one or two matplotlib axes, as from plt.subplots(1, 2), got {_checks.brief(axes)}"
        )
    first, single = given[0], result[0] if result.is_ensemble else result
    with _keeping_in_view(first):
        draw_trajectories(first, single, paths_of(single, None), "run 0: " * (len(result.stories) > 1))
    for second in given[1:]:
        with _keeping_in_view(second):
            draw_lyapunov(second, result)
    if title:
        first.set_title(f"{title}\n{first.get_title('left')}", loc="left", fontsize="medium", parse_math=False)
    # The whole figure, also where the axes are in a subfigure.
    return first.figure.figure


@contextmanager
def _keeping_in_view(axes: Axes) -> Iterator[None]:
    """What was drawn before, here or in axes that share a scale with these, stays inside the limits."""
    before = {
        name: getattr(axes, f"get_{name}lim")()
        for name in "xy"
        if any(other.has_data() for other in getattr(axes, f"get_shared_{name}_axes")().get_siblings(axes))
    }
    yield
    for name, limits in before.items():
        both = [*limits, *getattr(axes, f"get_{name}lim")()]
        getattr(axes, f"set_{name}lim")(min(both), max(both))


def save_figure(
    result: Record, path: str | os.PathLike[str], tracks: Tracks | None = None, title: str | None = None
) -> None:
    """Write the figure in the format that the path's suffix names, or as PNG if it has none."""
    save(plot(result, tracks, title), path)
