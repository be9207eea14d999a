"""The Lyapunov curve and its rises."""

import math
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator

from torchsdn.report.canvas import INK, LARGEST, MUTED, RED, step_axis, tidy, value_axis
from torchsdn.report.paths import array, counted
from torchsdn.report.tracks import spaced
from torchsdn.run.record import Record

_COLUMNS = 1000
_MOST_CURVES = 40


def draw_lyapunov(axes: Axes, result: Record, log_steps: bool = False) -> None:
    """In an ensemble: some runs' curves, the range of all, and their mean."""
    values = _values(result).clip(-LARGEST, LARGEST)
    last, runs = len(values) - 1, values.shape[1]
    statuses = {story.status for story in result.stories}
    ending = "diverged; " * ("diverged" in statuses) if runs == 1 else ""
    tidy(axes, f"{ending}certificate: {result.certificate.verdict}")
    step_axis(axes, last, log_steps)
    value_axis(axes, "y", "Lyapunov value", values, values[:2])
    mean = (values / runs).sum(1)
    if runs > 1:
        low, high = values.min(1), values.max(1)
        steps = np.union1d(outline(low, log_steps), outline(high, log_steps))
        axes.fill_between(steps, low[steps], high[steps], color=MUTED, alpha=0.2, lw=0, label=f"range of {runs:,} runs")
        for curve in values.T[spaced(runs, _MOST_CURVES)]:
            steps = outline(curve, log_steps)
            axes.plot(steps, curve[steps], color=MUTED, lw=0.5, alpha=0.7)
    steps = outline(mean, log_steps)
    label = "mean" if runs > 1 else "_Lyapunov value"
    axes.plot(steps, mean[steps], color=INK, lw=1.6, marker="o" if last <= 30 else "", ms=3, label=label)

    steps, which, _ = _rises(result)
    if len(steps):
        rises, rising = int(result.rose.sum()), counted(int(result.rose.any(0).sum()), "run")
        label = f"rose on {counted(rises, 'step')}" if runs == 1 else f"{counted(rises, 'rise')} in {rising}"
        size = 7 if len(steps) < 20 else 3.5
        axes.plot(steps, values[steps, which], "^", color=RED, ms=size, mew=0, label=label, zorder=4)
    elif last:
        axes.plot([], [], " ", label="never rose")
    if last or runs > 1:
        axes.legend(
            loc="best",
            edgecolor="none",
            framealpha=0.85,
            fontsize="small",
            handlelength=1.2 if len(steps) or runs > 1 else 0,
        )


def draw_rises(axes: Axes, result: Record) -> None:
    """The size of each rise, which is often too small to see on the curve."""
    steps, _, sizes = _rises(result)
    sizes = sizes.clip(1 / LARGEST, LARGEST)
    low, high = math.floor(math.log10(sizes.min()) - 0.3), math.ceil(math.log10(sizes.max()) + 0.1)
    tidy(axes)
    step_axis(axes, len(result.rose))
    axes.set(yscale="log", ylim=(10.0**low, 10.0**high), ylabel="rise")
    axes.yaxis.set_major_locator(FixedLocator([10.0**k for k in range(high, low - 1, -math.ceil((high - low) / 3))]))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.vlines(steps, 10.0**low, sizes, color=RED, lw=0.7, alpha=0.5)
    axes.plot(steps, sizes, "^", color=RED, ms=5 if len(steps) < 20 else 3, mew=0)


def _values(result: Record) -> np.ndarray:
    return array(result.lyapunov).reshape(len(result.lyapunov), -1)


def _rises(result: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, run and size of the largest rise in each column of the picture, so that a lone one is never lost."""
    values = _values(result)
    before, runs = result.rose.cpu().numpy().reshape(-1, values.shape[1]).nonzero()
    with np.errstate(over="ignore"):
        sizes = values[before + 1, runs] - values[before, runs]
    order = np.argsort(-sizes, kind="stable")
    kept = order[np.unique(before[order] * _COLUMNS // len(values), return_index=True)[1]]
    return before[kept] + 1, runs[kept], sizes[kept]


def outline(curve: np.ndarray, log: bool = False) -> np.ndarray:
    """The steps that give a long curve its shape: its ends, and the lowest and highest in each column."""
    if len(curve) <= 2 * _COLUMNS:
        return np.arange(len(curve))
    edges = np.geomspace(1, len(curve), _COLUMNS).round().astype(int) if log else spaced(len(curve) + 1, _COLUMNS + 1)
    columns = pairwise(np.unique(edges))
    extremes = [a + pick(curve[a:b]) for a, b in columns for pick in (np.ndarray.argmin, np.ndarray.argmax)]
    return np.unique([0, *extremes, len(curve) - 1])
