"""A run in TensorBoard."""

import itertools
import textwrap
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchsdn.engines.problem import as_runs
from torchsdn.report.curves import FLOAT32_MAX, Curves, is_due, write_scalars
from torchsdn.report.hparams import settings_of, write_hparams
from torchsdn.report.tracks import Tracks, spaced
from torchsdn.run.drive import Observer
from torchsdn.run.loop import Run
from torchsdn.run.outcome import clusters_among
from torchsdn.run.record import Record
from torchsdn.run.wording import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Tags are patterns, so that every run has the same layout and a sweep's charts merge.
_CHARTS = {
    "Descent": {
        "Lyapunov value": "descent/lyapunov$",
        "Observed against promised drop": "descent/(observed|promised)_drop$",
        "Worst rise so far": "descent/worst_rise$",
    },
    "Agents and network": {
        "Sampled trajectories": r"trajectories/agent_\d+$",
        "Clusters": "network/clusters",
        "Edges": "network/edges$",
    },
    "Steps": {"Step size": "descent/step_size$", "Rises and violations so far": "descent/(rises|violations)$"},
}
# TensorBoard has no logarithmic axis for the steps, on which a short run would show beside a long one.
_BY_LOG_STEP = "descent/lyapunov_by_100_log10_step"
_SIDE_BY_SIDE = {"Side by side": {"Lyapunov value against 100·log10(1 + step)": f"{_BY_LOG_STEP}$"}}
_VERDICTS = {"holds": 1, "none": 0, "violated": -1}
_CURVES, _COORDINATES, _BINS = 10, 3, 40
_SECONDS_BETWEEN_UPDATES = 10
_COMPARISON = ".comparison"


class Dashboard(Observer):
    """Writes to a ``SummaryWriter``, and leaves it open. Whoever passes ``tracks`` may also observe the run with them.

    The work for a step does not grow with n: the curves come from the ledger, and the rest from the tracks' sample.
    A run ``among_others``, as in a sweep, gets one more chart, for runs of very different lengths.
    """

    def __init__(
        self,
        writer: Any,
        hparams: Mapping[str, Any] | None = None,
        tracks: Tracks | None = None,
        title: str | None = None,
        among_others: bool = False,
    ) -> None:
        self._writer, self._hparams, self._tracks, self._title = writer, hparams, tracks or Tracks(), title
        self._among_others = among_others

    def start(self, run: Run) -> None:
        self._tracks.start(run)
        layout = {**_SIDE_BY_SIDE, **_CHARTS} if self._among_others else _CHARTS
        self._writer.add_custom_scalars(
            {group: {title: ["Multiline", [tag]] for title, tag in charts.items()} for group, charts in layout.items()}
        )
        settings = settings_of(run) if self._hparams is None else self._hparams
        write_hparams(self._writer, settings)
        if self._hparams is None:
            self._title = self._title or ", ".join(f"{key}={value}" for key, value in settings.items() if value)
        runs, n, _ = as_runs(run.model.x).shape
        whole = runs == 1 and len(self._tracks.agents) == n
        self._clusters_tag = "network/clusters" if whole else "network/clusters_in_sample"
        self._curves, self._sampled = Curves(self._writer, run), run.step
        if not run.step:
            self._write_sample(run, self._tracks.now(run))
        self.flush()

    def patience(self, run: Run) -> float:
        due = next(later for later in itertools.count(run.step + 1) if is_due(later, 1000, 64))
        return min(due - run.step, self._tracks.patience(run))

    def step(self, run: Run) -> None:
        self._tracks.step(run)
        overdue = time.monotonic() > self._next_update
        if is_due(run.step, 1000, 64):
            self._curves.catch_up()
        if overdue or is_due(run.step, 32, 16):
            self._write_sample(run, self._tracks.now(run))
        if overdue:
            self.flush()

    def finish(self, run: Run, result: Record) -> None:
        from torchsdn.report.canvas import pixels
        from torchsdn.report.figure import plot

        self.flush()
        if self._sampled < run.step:
            self._write_sample(run, self._tracks.pick(result.x))
        with np.errstate(all="ignore"):
            clusters = [len(sizes) for _, sizes, _ in result.grouped(None)]
        ending = {
            "clusters": np.mean(clusters),
            "steps": np.mean([story.steps for story in result.stories]),
            "verdict": _VERDICTS[result.certificate.verdict],
        }
        outcome = {**ending, "lyapunov": result.lyapunov[-1].mean().item(), "rises": int(result.rose.sum())}
        ending |= {"distinct": np.mean(result.distinct), "resolution": np.mean(result.resolution)}
        write_scalars(self._writer, {f"result/{name}": value for name, value in ending.items()}, run.step)
        # HParams opens on the first five tags in the order of their names, and a capital comes first.
        write_scalars(self._writer, {f"Outcome/{name}": value for name, value in outcome.items()}, run.step)
        if self._among_others:
            self._write_by_log_step(result.lyapunov.reshape(len(result.lyapunov), -1).mean(1).cpu().numpy())
        self._writer.add_text("verdict", _as_markdown(result), run.step)
        figure = plot(result, self._tracks, self._title)
        figure.canvas.draw()
        self._writer.add_image("states/trajectories", pixels(figure), run.step, dataformats="HWC")
        self.flush()

    def flush(self) -> None:
        """Put every step so far on disk, so that a run resumed from here leaves no gap."""
        self._curves.catch_up()
        self._writer.flush()
        self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES

    def _write_by_log_step(self, values: np.ndarray) -> None:
        places = np.round(100 * np.log10(np.arange(len(values)) + 1)).astype(int)
        for step in np.flatnonzero(np.diff(places, append=-1)):
            write_scalars(self._writer, {_BY_LOG_STEP: values[step]}, int(places[step]))

    @np.errstate(all="ignore")
    def _write_sample(self, run: Run, sample: Tensor) -> None:
        step = run.step
        self._sampled, points, agents = step, sample.numpy(), self._tracks.agents.numpy()
        if not np.isfinite(points).all():
            return
        curves = {f"trajectories/agent_{agents[k]}": points[k, 0] for k in spaced(len(agents), _CURVES)}
        write_scalars(self._writer, {**curves, self._clusters_tag: clusters_among(run, self._tracks.agents)}, step)
        for k, values in enumerate(points.T[:_COORDINATES]):
            self._write_histogram(f"states/coordinate_{k}", values, step)

    def _write_histogram(self, tag: str, values: np.ndarray, step: int) -> None:
        low, high = float(values.min()), float(values.max())
        if max(-low, high) > FLOAT32_MAX:
            return
        # add_histogram raises where the range is too narrow to cut into bins, as at consensus.
        limits = np.unique(np.linspace(low, high, _BINS + 1)[1:])
        counts = np.bincount(np.searchsorted(limits, values), minlength=len(limits))
        self._writer.add_histogram_raw(
            tag, low, high, len(values), values.sum(), values @ values, limits.tolist(), counts.tolist(), step
        )


def show_comparison(figure: "Figure", folder: Path) -> None:
    """Put a sweep's figure in the Images tab, in place of an earlier one."""
    from torchsdn.report.canvas import pixels

    for earlier in folder.glob(f"events.out.tfevents.*{_COMPARISON}"):
        earlier.unlink(missing_ok=True)
    figure.canvas.draw()
    with SummaryWriter(str(folder.absolute()), filename_suffix=_COMPARISON) as writer:
        writer.add_image("comparison", pixels(figure), dataformats="HWC")


def _as_markdown(result: Record) -> str:
    # An indented block, in which nothing is read as Markdown or HTML.
    lines = (
        textwrap.fill(line, 100, initial_indent=" " * 4, subsequent_indent=" " * 17)
        for line in describe(result).splitlines()
    )
    return f"**certificate: {result.certificate.verdict}**\n\n" + "\n".join(lines)
