"""Figures that pyplot never hears of, and axes that take any finite value."""

import io
import math
import os
import textwrap
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator, NullLocator, StrMethodFormatter

from torchsdn.io.atomic import atomic_write

INK, MUTED, RED = "#1f3b57", "#8a97a5", "#d1322d"
# Beyond this matplotlib's own arithmetic overflows.
LARGEST = 1e306
_GROWTH_FOR_LOG = 1e4


class Sheet(Figure):
    def _repr_png_(self) -> bytes:
        # A notebook shows a plain Figure only once pyplot has been used.
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


Kind = TypeVar("Kind", bound=Sheet)


def new_figure(width: float, height: float, title: str | None) -> Sheet:
    return titled(Sheet, width, height, title)


def titled(kind: type[Kind], width: float, height: float, title: str | None) -> Kind:
    figure = kind(figsize=(width, height), dpi=100, layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    if title:
        lines = textwrap.fill(str(title), int(9 * width), max_lines=3, placeholder=" …")
        figure.suptitle(lines, parse_math=False, usetex=False)
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """In the format that the path's suffix names, or as PNG if it has none."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasAgg.get_supported_filetypes():
        raise ValueError(f"a figure's path must end in .png, .pdf, .svg or the like, got {os.fspath(path)!r}")
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=200)


def pixels(figure: Figure) -> np.ndarray:
    """What has been drawn, as RGB of shape (height, width, 3)."""
    canvas: Any = figure.canvas
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def tidy(axes: Axes, title: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, loc="left", fontsize="medium")
    axes.set_autoscale_on(False)


def step_axis(axes: Axes, last: int, log: bool = False) -> None:
    """With ``log``, a step stands at log(1 + step), so that the start has a place."""
    if log:
        axes.set_xscale("function", functions=(lambda step: np.log1p(np.maximum(step, -0.9)), np.expm1))
        axes.set_xlim(*np.expm1(math.log1p(last) * np.array([-0.02, 1.04])))
        powers = 10 ** np.arange(len(str(last)))
        between = [3, 30, 300] if last < 1000 else []
        axes.xaxis.set_major_locator(FixedLocator(sorted([0, *between, *powers[:: 1 + (last >= 10**5)].tolist()])))
        axes.xaxis.set_minor_locator(FixedLocator(np.outer(powers, np.arange(1, 10)).ravel().tolist()))
    else:
        axes.set_xlim(-0.02 * max(last, 1), 1.03 * max(last, 1))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_xlabel("step (log scale)" if log else "step")


def decade_axis(axes: Axes, label: str, values: np.ndarray) -> float:
    """A logarithmic y axis for values that may be 0. Returns the height that stands for 0, below all the others."""
    # Beyond these, matplotlib's margins leave the range of a float.
    decades = np.log10(values[np.isfinite(values) & (values > 0)]).clip(-230, 306)
    low, high = (math.floor(decades.min()), math.ceil(decades.max())) if len(decades) else (0, 0)
    gap = next(gap for gap in (1, 2, 3, 5, 10, 20, 50, 100) if (high - low) / gap <= 7)
    powers = [power for power in range(low, high + 1) if power % gap == 0]
    places, texts = [10.0**power for power in powers], [f"$10^{{{power}}}$" for power in powers]
    span = max(high - low, 1)
    bottom = low - 0.09 * span if (values == 0).any() else low
    axes.set_yscale("log")
    axes.set(ylim=(10.0 ** (bottom - 0.04 * span), 10.0 ** min(high + 0.03 * span, 307)), ylabel=label)
    if bottom < low:
        places, texts = [10.0**bottom, *places], ["0", *texts]
        axes.axhline(10.0 ** ((bottom + low) / 2), color=MUTED, lw=0.6, ls=(0, (2, 4)))
    axes.yaxis.set_major_locator(FixedLocator(places))
    axes.yaxis.set_major_formatter(FixedFormatter(texts))
    axes.yaxis.set_minor_locator(NullLocator())
    return float(10.0**bottom)


def has_grown(start: np.ndarray, values: np.ndarray) -> bool:
    """Whether a linear axis would flatten the start of the run."""
    first = float(np.abs(start).max())
    return 0 < first < float(np.nanmax(np.abs(values))) / _GROWTH_FOR_LOG


def value_axis(axes: Axes, name: str, label: str, values: np.ndarray, start: np.ndarray | None = None) -> None:
    """Fit axis ``name`` to ``values``. It is logarithmic on both sides of 0 if they have grown far beyond ``start``."""
    axis, set_limits = getattr(axes, f"{name}axis"), getattr(axes, f"set_{name}lim")
    low, high = np.clip([np.nanmin(values), np.nanmax(values)], -LARGEST, LARGEST).tolist()
    if start is None or not has_grown(start, values):
        flat = high - low <= 1e-12 * max(abs(low), abs(high))
        margin = 0.05 * ((abs(high) or 1) if flat else high - low)
        set_limits(low - margin, high + margin)
        axes.ticklabel_format(axis=name, useMathText=True, scilimits=(-3, 5))  # type: ignore[arg-type]
        axis.set_label_text(label)
        return
    scale = _SignedLog(math.floor(math.log10(np.abs(start).max())))
    getattr(axes, f"set_{name}scale")("function", functions=(scale.forward, scale.inverse))
    ends = scale.forward(np.array([low, high]))
    ends += 0.04 * (ends[1] - ends[0]) * np.array([-1, 1])
    set_limits(*scale.inverse(ends))
    places, texts = scale.ticks(ends[0], ends[1], 8 if name == "y" else 4)
    axis.set_major_locator(FixedLocator(places))
    axis.set_major_formatter(FixedFormatter(texts))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(f"{label} (signed log scale)")


class _SignedLog:
    """sign(x)·log10(1 + |x|/10^power). matplotlib's symlog overflows on a diverging run."""

    def __init__(self, power: int) -> None:
        self.power = power

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.sign(values) * np.logaddexp(np.log(np.abs(values)) - self.power * math.log(10), 0) / math.log(10)

    def inverse(self, places: np.ndarray) -> np.ndarray:
        return np.sign(places) * (10.0 ** np.minimum(np.abs(places) + self.power, 307) - 10.0**self.power)

    def ticks(self, low: float, high: float, most: int) -> tuple[list[float], list[str]]:
        gap = next(gap for gap in (1, 2, 3, 5, 10, 20, 25, 50, 100, 200) if (high - low) / gap <= most or gap == 200)
        first = math.ceil((self.power + 0.6 * gap) / gap) * gap
        ticks = [(0.0, "0")] + [
            (sign * 10.0**power, f"${'-' * (sign < 0)}10^{{{power}}}$")
            for sign in (-1, 1)
            for power in range(first, 308, gap)
        ]
        inside = sorted(tick for tick in ticks if low <= self.forward(np.array(tick[0])) <= high)
        return [place for place, _ in inside], [text for _, text in inside]
