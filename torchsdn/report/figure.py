"""A result's figure: the trajectories beside the Lyapunov curve."""

import os
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchsdn.io.atomic import atomic_write
from torchsdn.report.canvas import new_figure
from torchsdn.report.lyapunov_panels import draw_lyapunov, draw_rises
from torchsdn.report.paths import paths_of
from torchsdn.report.state_panels import draw_last_states, draw_trajectories
from torchsdn.report.tracks import Tracks
from torchsdn.run.record import Record


def plot(result: Record, tracks: Tracks | None = None, title: str | None = None) -> Figure:
    """Of an ensemble: run 0's trajectories, the runs' last states, and their Lyapunov curves."""
    several = len(result.stories) > 1
    single = result[0] if result.is_ensemble else result
    widths = [1.15, 0.7, 1] if several else [1.15, 1]
    figure = new_figure(13 if several else 10, 4.2, title)
    grid = figure.add_gridspec(2, len(widths), width_ratios=widths, height_ratios=[3, 1], wspace=0.05)
    draw_trajectories(figure.add_subplot(grid[:, 0]), single, paths_of(single, tracks), "run 0: " * several)
    if several:
        draw_last_states(figure.add_subplot(grid[:, 1]), result)
    rose = bool(result.rose.any())
    curve = figure.add_subplot(grid[0, -1] if rose else grid[:, -1])
    draw_lyapunov(curve, result)
    if rose:
        draw_rises(figure.add_subplot(grid[1, -1], sharex=curve), result)
        curve.set_xlabel("")
        curve.tick_params(labelbottom=False)
        figure.align_ylabels()
    return figure


def save_figure(
    result: Record, path: str | os.PathLike[str], tracks: Tracks | None = None, title: str | None = None
) -> None:
    """Write the figure in the format that the path's suffix names, or as PNG if it has none."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasAgg.get_supported_filetypes():
        raise ValueError(f"a figure's path must end in .png, .pdf, .svg or the like, got {os.fspath(path)!r}")
    figure = plot(result, tracks, title)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=200)
