"""The values that a run watched."""

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchsdn.report.canvas import INK, LARGEST, MUTED, step_axis, tidy, value_axis
from torchsdn.report.lyapunov_panels import outline
from torchsdn.report.paths import array


@np.errstate(all="ignore")
def draw_watched(axes: Axes, name: str, series: Tensor, period: float) -> None:
    """In an ensemble: the mean, and the range of the runs. A gap stands for what is not finite, or wraps round."""
    values = array(series).reshape(len(series), -1)
    values = np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), np.nan)
    last, runs, finite = len(values) - 1, values.shape[1], values[np.isfinite(values)]
    tidy(axes)
    axes.set_title(
        name + f": mean and range of {runs:,} runs" * (runs > 1), loc="left", fontsize="medium", parse_math=False
    )
    step_axis(axes, last)
    if len(finite):
        value_axis(axes, "y", "", finite)
    if runs > 1:
        low, high = values.min(1), values.max(1)
        steps = np.union1d(outline(low), outline(high))
        axes.fill_between(steps, low[steps], high[steps], color=MUTED, alpha=0.2, lw=0)
    mean = (values / runs).sum(1)
    steps = outline(mean)
    seams = np.flatnonzero(abs(np.diff(mean[steps])) > period / 2) + 1
    axes.plot(
        np.insert(steps, seams, steps[seams]),
        np.insert(mean[steps], seams, np.nan),
        color=INK,
        lw=1.6,
        marker="o" if last <= 30 else "",
        ms=3,
    )
