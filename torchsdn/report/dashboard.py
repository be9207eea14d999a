"""A run in TensorBoard."""

import textwrap
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchsdn.engines.problem import as_runs
from torchsdn.report.curves import FLOAT32_MAX, Curves, is_due, write_scalars
from torchsdn.report.hparams import settings_of, write_hparams
from torchsdn.report.tracks import Tracks, spaced
from torchsdn.run.clusters import default_tolerance, find_clusters
from torchsdn.run.drive import Observer
from torchsdn.run.loop import Run
from torchsdn.run.record import Record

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
_VERDICTS = {"holds": 1, "none": 0, "violated": -1}
_CURVES, _COORDINATES, _BINS = 10, 3, 40
_SECONDS_BETWEEN_UPDATES = 10


class Dashboard(Observer):
    """Writes to a ``SummaryWriter``, and leaves it open. Whoever passes ``tracks`` may also observe the run with them.

    The work for a step does not grow with n: the curves come from the ledger, and the rest from the tracks' sample.
    """

    def __init__(self, writer: Any, hparams: Mapping[str, Any] | None = None, tracks: Tracks | None = None) -> None:
        self._writer, self._hparams, self._tracks = writer, hparams, tracks or Tracks()

    def start(self, run: Run) -> None:
        self._tracks.start(run)
        self._writer.add_custom_scalars(
            {group: {title: ["Multiline", [tag]] for title, tag in charts.items()} for group, charts in _CHARTS.items()}
        )
        write_hparams(self._writer, settings_of(run) if self._hparams is None else self._hparams)
        runs, n, _ = as_runs(run.model.x).shape
        whole = runs == 1 and len(self._tracks.agents) == n
        self._clusters_tag = "network/clusters" if whole else "network/clusters_in_sample"
        self._first = self._tracks.pick(run.recorder.states[0])
        self._curves, self._sampled = Curves(self._writer, run), run.step
        if not run.step:
            self._write_sample(self._first, 0)
        self.flush()

    def step(self, run: Run) -> None:
        self._tracks.step(run)
        overdue = time.monotonic() > self._next_update
        if is_due(run.step, 1000, 64):
            self._curves.catch_up()
        if overdue or is_due(run.step, 32, 16):
            self._write_sample(self._tracks.now(run), run.step)
        if overdue:
            self.flush()

    def finish(self, run: Run, result: Record) -> None:
        from torchsdn.report.canvas import pixels
        from torchsdn.report.figure import plot

        self.flush()
        if self._sampled < run.step:
            self._write_sample(self._tracks.pick(result.x), run.step)
        with np.errstate(all="ignore"):
            clusters = [len(sizes) for _, sizes, _ in result.grouped(None)]
        outcome = {
            "result/clusters": np.mean(clusters),
            "result/steps": np.mean([story.steps for story in result.stories]),
            "result/verdict": _VERDICTS[result.certificate.verdict],
        }
        write_scalars(self._writer, outcome, run.step)
        self._writer.add_text("verdict", _as_markdown(result), run.step)
        figure = plot(result, self._tracks)
        figure.canvas.draw()
        self._writer.add_image("states/trajectories", pixels(figure), run.step, dataformats="HWC")
        self.flush()

    def flush(self) -> None:
        """Put every step so far on disk, so that a run resumed from here leaves no gap."""
        self._curves.catch_up()
        self._writer.flush()
        self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES

    @np.errstate(all="ignore")
    def _write_sample(self, sample: Tensor, step: int) -> None:
        self._sampled, points, agents = step, sample.numpy(), self._tracks.agents.numpy()
        if not np.isfinite(points).all():
            return
        curves = {f"trajectories/agent_{agents[k]}": points[k, 0] for k in spaced(len(agents), _CURVES)}
        _, sizes, _ = find_clusters(sample, default_tolerance(self._first, sample))
        write_scalars(self._writer, {**curves, self._clusters_tag: len(sizes)}, step)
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


def _as_markdown(result: Record) -> str:
    # An indented block, in which nothing is read as Markdown or HTML.
    lines = (
        textwrap.fill(line, 100, initial_indent=" " * 4, subsequent_indent=" " * 17)
        for line in str(result).splitlines()
    )
    return f"**certificate: {result.certificate.verdict}**\n\n" + "\n".join(lines)
