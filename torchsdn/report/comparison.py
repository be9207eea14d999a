"""Several runs in one figure, on axes that keep a run of six steps apart from one of a thousand."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchsdn.report.canvas import LARGEST, Sheet, decade_axis, has_grown, step_axis, tidy, titled, value_axis
from torchsdn.report.lyapunov_panels import outline
from torchsdn.report.table import Outcomes, cells, table
from torchsdn.report.tracks import spaced

# Okabe and Ito's colours, which colour-blind readers tell apart. Dashes and marks do the same in print.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000", "#8a97a5"]
_DASHES = ["-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1.6, 1.6))]
_MARKS = "os^Dvp<>PXh*"
_MOST_IN_LEGEND, _LINEAR_STEPS, _DECADES_FOR_LOG, _TURNS_OF_A_ZIGZAG = 12, 30, 4, 100


class Entry(NamedTuple):
    """A run or an ensemble. Entries with one label are drawn alike, and stand once in the legend."""

    label: str
    lyapunov: np.ndarray  # (steps + 1, runs)
    outcomes: Outcomes


class Comparison(Sheet):
    """A matplotlib figure that prints as the table of its runs."""

    table = ""

    def __str__(self) -> str:
        return self.table


@np.errstate(all="ignore")
def draw_comparison(entries: Sequence[Entry], title: str | None = None) -> Comparison:
    curves = [(entry.lyapunov.clip(-LARGEST, LARGEST) / entry.lyapunov.shape[1]).sum(1) for entry in entries]
    values, starts = np.concatenate(curves), np.array([curve[0] for curve in curves])
    lowest, highest = np.nanmin(values), np.nanmax(values)
    early = np.concatenate([curve[:2] for curve in curves])
    grown = has_grown(early, values)
    vanishes = not grown and 0 <= lowest < highest / 10**_DECADES_FOR_LOG
    # Runs that start at different values have different functions or starts, and no common goal.
    has_goal = len(curves) > 1 and np.allclose(starts, starts[0], rtol=1e-6, atol=0) and not (grown or vanishes)

    styles = _styles(list(dict.fromkeys(entry.label for entry in entries)), crowded=len(entries) > _MOST_IN_LEGEND)
    for entry, curve in zip(entries, curves, strict=True):
        if _zigzags(curve):
            # It fills an area, and would hide the other runs.
            styles[entry.label].update(lw=0.7, ls="-", zorder=1.9)
    texts = _legend_texts(entries, list(styles))
    columns = max(1, min(3, len(texts), (170 if has_goal else 138) // (8 + max(map(len, texts.values())))))
    legend_lines = -(-len(texts) // columns) * (1 + max(text.count("\n") for text in texts.values()))
    figure = titled(Comparison, 12.5 if has_goal else 10, 4.1 + 0.22 * legend_lines, title)
    figure.table = table([({"run": entry.label}, entry.outcomes) for entry in entries])
    value, *_, change = panels = figure.subplots(1, 2 + has_goal)
    each = [styles[entry.label] for entry in entries]
    mean = "mean " * any(entry.lyapunov.shape[1] > 1 for entry in entries)

    tidy(value, "the value, with a mark at each run's end")
    if vanishes:
        _draw(value, curves, each, decade_axis(value, f"{mean}Lyapunov value", values))
    else:
        value_axis(value, "y", f"{mean}Lyapunov value", values, early)
        _draw(value, curves, each)
    if has_goal:
        tidy(panels[1], "its gap to the lowest of all")
        floor = decade_axis(panels[1], f"{mean}value − lowest value of any run", values - lowest)
        _draw(panels[1], [curve - lowest for curve in curves], each, floor)
    changes = [np.abs(np.diff(curve, prepend=np.nan)) for curve in curves]
    tidy(change, "its change in a step")
    _draw(change, changes, each, decade_axis(change, f"|change of the {mean}value| in a step", np.concatenate(changes)))
    last = max(map(len, curves)) - 1
    for axes in panels:
        step_axis(axes, last, log=last > _LINEAR_STEPS)
        axes.grid(color="#e8ebee", lw=0.6)

    handles = [Line2D([], [], **styles[label]) for label in texts]
    note = f"{len(texts)} of {len(styles)} labels; the others have the colours between" * (len(texts) < len(styles))
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False, "handlelength": 3.5}
    legend = figure.legend(handles, [""] * len(handles), title=note or None, **place)
    for shown, text in zip(legend.get_texts(), texts.values(), strict=True):
        shown.set(text=text, parse_math=False, usetex=False)
    return figure


def _styles(labels: list[str], crowded: bool) -> dict[str, dict[str, Any]]:
    """Later lines are thinner and their marks smaller, so that runs with the same curve all show."""
    if len(labels) > _MOST_IN_LEGEND:
        shades = colormaps["viridis"](np.linspace(0, 0.88, len(labels)))
        return {
            label: {"color": shades[k], "lw": 1, "marker": _MARKS[k % len(_MARKS)], "ms": 4}
            for k, label in enumerate(labels)
        }
    sizes = np.full(len(labels), 0.0) if crowded else np.linspace(1, 0, len(labels))
    return {
        label: {
            "color": _COLOURS[k % len(_COLOURS)],
            "ls": _DASHES[(k + k // len(_COLOURS)) % len(_DASHES)],
            "lw": 1 if crowded else 1.5 + 1.1 * size,
            "marker": _MARKS[k],
            "ms": 5 + 6 * size,
            "mfc": "white",
            "mew": 1.3,
        }
        for k, (label, size) in enumerate(zip(labels, sizes, strict=True))
    }


def _zigzags(curve: np.ndarray) -> bool:
    changes = np.diff(curve)
    beyond_rounding = changes[np.abs(changes) > 1e-12 * np.abs(curve[1:])]
    return int(np.count_nonzero(np.diff(np.sign(beyond_rounding)))) > _TURNS_OF_A_ZIGZAG


def _legend_texts(entries: Sequence[Entry], labels: list[str]) -> dict[str, str]:
    texts = {}
    for label in (labels[k] for k in spaced(len(labels), _MOST_IN_LEGEND)):
        found = cells([run for entry in entries if entry.label == label for run in entry.outcomes])
        steps = f"{found['steps']} step{'s' * (found['steps'] != '1')}"
        name = textwrap.shorten(label, 150, placeholder=" …") if " " in label else label[:150]
        texts[label] = textwrap.fill(f"{name}: {found['status']}, {steps}, certificate: {found['verdict']}", 100)
    return texts


def _draw(axes: Axes, curves: list[np.ndarray], styles: list[dict[str, Any]], floor: float = -np.inf) -> None:
    """A mark stands at each run's last step. A logarithmic axis has 0 at its ``floor``."""
    for curve, style in zip(curves, styles, strict=True):
        steps = outline(curve, log=True)
        axes.plot(steps, np.maximum(curve[steps], floor), markevery=[len(steps) - 1], **style)
