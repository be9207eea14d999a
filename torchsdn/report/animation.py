"""A GIF of the agents and their network, beside the Lyapunov curve."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from PIL import Image

from torchsdn import _checks
from torchsdn.io.atomic import atomic_write
from torchsdn.report.canvas import INK, LARGEST, new_figure, pixels, tidy, value_axis
from torchsdn.report.charts import Chart, cut_at_seams
from torchsdn.report.frames import where_it_moves
from torchsdn.report.lyapunov_panels import draw_lyapunov
from torchsdn.report.network_sample import NetworkSample
from torchsdn.report.paths import Paths, counted, recorded_paths
from torchsdn.report.state_panels import colours, draw_headings, faded, plane_axes, ring_axes
from torchsdn.report.tracks import MOST_AGENTS
from torchsdn.run.record import Record

_MUTUAL, _ONE_WAY = to_rgba("#5b6b7b"), to_rgba("#e8862a")


@dataclass
class _Options:
    frames: int = 60
    fps: float = 6
    agents: int = 200
    links: int = 1500
    run: int = 0
    title: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("frames", 2), ("agents", 1), ("links", 0), ("run", 0)):
            setattr(self, name, _checks.integer(name, getattr(self, name), least=least))
        self.fps = _checks.number("fps", self.fps, least=0.01)
        # Browsers slow down a GIF that is any faster.
        for name, most in (("fps", 50), ("agents", MOST_AGENTS)):
            if getattr(self, name) > most:
                raise ValueError(f"{name} must be at most {most}, got {getattr(self, name)}")


def animate(result: Record, path: str | os.PathLike[str], model: Any = None, **options: Any) -> None:
    """Options: the most ``frames``, ``agents`` and ``links`` to draw; ``fps``; an ensemble's ``run``; a ``title``."""
    for name in options:
        _checks.choice("an option of animate", name, [field.name for field in fields(_Options)])
    chosen = _Options(**options)
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"an animation's path must end in .gif, got {os.fspath(path)!r}")
    if result.is_ensemble and chosen.run >= len(result.x):
        raise ValueError(f"run must be below {len(result.x)}, the number of runs, got {chosen.run}")
    single = result[chosen.run] if result.is_ensemble else result
    network = NetworkSample(single, model, chosen.run, chosen.agents)
    with atomic_write(path) as file:
        first, *rest = _frames(single, network, chosen, f"run {chosen.run}, " * result.is_ensemble)
        pause = 1000 / chosen.fps
        durations = [pause] * len(rest) + [max(pause, 1500)]
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations if rest else pause, loop=0)


def _frames(result: Record, network: NetworkSample, options: _Options, prefix: str) -> Iterator[Image.Image]:
    paths = recorded_paths(result, np.arange(len(result.states)), network.agents)
    figure = new_figure(8.4, 4.6, options.title)
    stage, curve = figure.subplots(1, 2, width_ratios=[1.35, 1])
    places = _set_stage(stage, paths)
    shown = where_it_moves(_in_axes(stage, places), options.frames)
    steps, places = paths.steps[shown], places[shown]
    # Frames that crowd into the first steps would leave the cursor standing at the left edge.
    draw_lyapunov(curve, result, log_steps=bool(0 < 8 * np.median(steps) < steps[-1]))
    cursor = curve.axvline(0, color=INK, lw=0.8, ls=":")
    links = LineCollection([], linewidths=0.6 if len(network.agents) > 30 else 1.1)
    stage.add_collection(links, autolim=False)
    area = float(np.clip(250 / len(network.agents) ** 0.5, 8, 60))
    colour, chart, ring = colours(len(network.agents)), paths.chart, _on_a_ring(paths)
    dots = stage.scatter(*places[0].T, s=paths.areas(area), c=colour, edgecolors="white", linewidths=0.3, clip_on=False)
    arrows = draw_headings(stage, paths, 0, colour)
    notes = [chart.note] * bool(chart.note) + ["the stored dual is the last step's"] * network.stored
    caption = stage.set_title("\n".join(["step", "links", *notes]), loc="left", fontsize="small")

    # Lay out once and draw what stands still once.
    canvas: Any = figure.canvas
    canvas.draw()
    figure.set_layout_engine("none")
    moving = [links, *arrows, dots, cursor, caption]
    for artist in moving:
        artist.set_animated(True)
    caption.set_text("")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for index, step, points in zip(shown, steps, places, strict=True):
        strengths = network.strengths(result.states[index])
        behind = chart.behind(paths.states[index])
        told = _show_links(links, stage, points, strengths, options.links, None if ring else chart, behind)
        told = told if network.known else "no network: pass the model to animate"
        caption.set_text("\n".join([f"{prefix}step {step:,} of {result.steps:,}, {paths.caption}", told, *notes]))
        dots.set(offsets=points, facecolor=faded(colour, behind))
        for headings in arrows:
            headings.set_offsets(points)
            headings.set_UVC(*(paths.states[index] @ chart.heading).T)
        cursor.set_xdata([step, step])
        canvas.restore_region(background)
        for artist in moving:
            figure.draw_artist(artist)
        yield Image.fromarray(pixels(figure)).quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


def _set_stage(axes: Axes, paths: Paths) -> np.ndarray:
    """The agents' places in each frame. On a line, each keeps the height at which it started."""
    points = paths.points.clip(-LARGEST, LARGEST)
    tidy(axes)
    if points.shape[2] == 2:
        plane_axes(axes, paths, points.reshape(-1, 2))
        return points
    (label,), (period,) = paths.chart.labels, paths.chart.periods
    if _on_a_ring(paths):
        ring_axes(axes, period)
        # Each keeps a radius of its own, so that a cluster shows how many it holds.
        radii, angles = np.linspace(0.8, 1, points.shape[1] + 1)[1:, None], points * (math.tau / period)
        return radii * np.concatenate([np.cos(angles), np.sin(angles)], 2)
    value_axis(axes, "x", label, points, points[0])
    value_axis(axes, "y", f"{label} at the start", points[0])
    return np.concatenate([points, np.broadcast_to(points[0], points.shape)], 2)


def _on_a_ring(paths: Paths) -> bool:
    return len(paths.chart.periods) == 1 and math.isfinite(paths.chart.periods[0])


def _in_axes(axes: Axes, points: np.ndarray) -> np.ndarray:
    """From 0 to 1 across the picture, where nothing overflows."""
    return (axes.transData + axes.transAxes.inverted()).transform(points.reshape(-1, 2)).reshape(points.shape)


def _show_links(
    lines: LineCollection,
    axes: Axes,
    points: np.ndarray,
    strengths: np.ndarray,
    most: int,
    chart: Chart | None,
    behind: np.ndarray,
) -> str:
    """Draw a link for each pair of which either listens to the other, and say what was drawn. A ring has no chart."""
    strongest = np.maximum(strengths, strengths.T)
    i, j = np.triu(strongest).nonzero()
    total = len(i)
    # The strongest links, with ties broken by a fixed shuffle so that the same ones stay from frame to frame.
    shuffle = np.random.default_rng(0).random(strengths.shape)
    kept = np.lexsort((shuffle[i, j], -strongest[i, j]))[:most]
    one_way = (strengths[i, j] == 0) | (strengths[j, i] == 0)
    colour = np.where(one_way[kept, None], _ONE_WAY, _MUTUAL)
    i, j = i[kept], j[kept]
    colour[:, 3] = np.clip(8 / max(len(i), 1) ** 0.5, 0.15, 0.8) * strongest[i, j] / (strongest.max() or 1)

    # A cluster on a line is a column, so its links bow out.
    places, bent = _in_axes(axes, points), chart is None or len(chart.periods) == 1
    along = np.linspace(0, 1, 9 if bent else 2)[:, None]
    a, b = places[i, None], places[j, None]
    bow = 0.6 * along * (1 - along) * (b - a)[..., ::-1] * [1, -1] * np.where((i + j) % 2, 1, -1)[:, None, None]
    # An axis that wraps spans one period exactly.
    periods = (math.inf,) * 2 if chart is None or bent else tuple(1 if p < math.inf else p for p in chart.periods)
    pieces, owners = cut_at_seams(a + along * (b - a) + bow, periods)
    lines.set(segments=pieces, color=faded(colour, behind[i] | behind[j])[owners], transform=axes.transAxes)
    told = f"{len(i):,} of {total:,} links" if len(i) < total else counted(total, "link")
    return f"{told} among them" + "; orange ones are one-way" * bool(one_way.any())
