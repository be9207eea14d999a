"""One run of the command, from its settings or its checkpoint to its files."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from torchsdn.cli import ranks, titles
from torchsdn.cli.build import build_run
from torchsdn.cli.folders import CHECKPOINT, ERROR, SUMMARY
from torchsdn.cli.mistakes import plain_warnings
from torchsdn.cli.overrides import leaves
from torchsdn.cli.settings import COMMAND_KEYS, Settings
from torchsdn.cli.signals import on_stop_signal, was_interrupted
from torchsdn.cli.targets import importable
from torchsdn.engines.pace import pace_shown
from torchsdn.io.checkpoints import save_checkpoint
from torchsdn.io.final_table import save_final_table
from torchsdn.io.summary import save_summary, summary_of
from torchsdn.io.trajectory import save_trajectory
from torchsdn.report.tracks import Tracks
from torchsdn.result import Result
from torchsdn.run.drive import Observer, drive
from torchsdn.run.loop import Run


class Job(Observer):
    """Entering it builds the run and so checks every setting. Only ``execute`` writes anything.

    ``origin`` says how the run was asked for: its ``overrides``, the ``choices`` of the groups, and ``code_folders``;
    in a sweep also what ``varied``. ``saved`` is a checkpoint to carry on from.
    """

    def __init__(self, settings: Settings, origin: dict[str, Any], saved: dict[str, Any] | None = None) -> None:
        self.settings, self.origin, self._saved = settings, origin, saved
        self.warnings: list[str] = list(saved["warnings"]) if saved else []
        self.signals: list[int] = []
        self._processes = ranks.count()
        self._began = time.monotonic() - (saved["seconds"] if saved else 0)

    def __enter__(self) -> "Job":
        with ExitStack() as stack:
            stack.enter_context(plain_warnings(self.warnings))
            # A log deserves to know as much as a terminal does.
            stack.enter_context(pace_shown(self.settings["progress"] is not False))
            stack.enter_context(importable(self.origin["code_folders"]))
            if self.settings["threads"]:
                stack.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(self.settings["threads"])
            self._build()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()

    def _build(self) -> None:
        settings, saved = self.settings, self._saved
        inputs, options = saved and saved["inputs"], {}
        if self._processes > 1:
            inputs, options["group"] = ranks.lead(settings, self.origin["code_folders"], saved)
        self.scene, self.run = build_run(settings, inputs, saved and saved["run"], **options)
        self.tracks = Tracks()
        if saved:
            self.tracks.load_state_dict(saved["tracks"])
        if settings["steps"] < self.run.step:
            raise ValueError(f"steps={settings['steps']} is the total, and this run has already taken {self.run.step}")

    def execute(self, folder: Path, also: Sequence[Observer] = ()) -> Result:
        """Run in a folder that the caller has claimed."""
        from torchsdn.report.dashboard import Dashboard

        self._folder, run = folder, self.run
        with on_stop_signal(lambda: setattr(run, "stop_requested", True)) as self.signals:
            self._save()
            (folder / ERROR).unlink(missing_ok=True)
            with _events(folder, run.step, resumed=self._saved is not None) as writer:
                self._dashboard = Dashboard(
                    writer, self._hparams(), self.tracks, self._title(), among_others=bool(self.origin.get("varied"))
                )
                observers = [self._dashboard, self, *also]
                result = Result.of(drive(run, self.settings["steps"], observers, self.settings["progress"]))
            if was_interrupted(self.signals):
                # The step may be half taken, so the last checkpoint stays.
                raise KeyboardInterrupt
            self._save()
            self._write(result)
        return result

    def patience(self, run: Run) -> float:
        return math.inf

    def step(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self._dashboard.flush()
            self._save()

    def _save(self) -> None:
        content = {
            "settings": self.settings,
            "origin": self.origin,
            "inputs": self.scene.state_dict(),
            "run": self.run.state_dict(),
            "tracks": self.tracks.state_dict(),
            "seconds": time.monotonic() - self._began,
            "warnings": self.warnings,
        }
        save_checkpoint(content, self._folder / CHECKPOINT)
        self._due = time.monotonic() + self.settings["checkpoint_seconds"]

    def _write(self, result: Result) -> None:
        from torchsdn.report.figure import save_figure

        folder, title = self._folder, self._title()
        save_trajectory(result, folder / "trajectory.npz")
        save_final_table(result, folder / "final.csv", self.scene.ids)
        save_figure(result, folder / "figure.png", self.tracks, title)
        if self.settings["animate"]:
            result.animate(folder / "animation.gif", title=title)
        # Last, so that a folder with a summary is complete.
        seconds = time.monotonic() - self._began
        save_summary(
            summary_of(result, seconds=seconds, processes=self._processes, warnings=self.warnings), folder / SUMMARY
        )

    def _title(self) -> str:
        settings = {**self.settings, "n": self.scene.n, "d": self.scene.d}
        return titles.joined(titles.what_matters(settings, self.origin["choices"], self.origin["overrides"]))

    def _hparams(self) -> dict[str, Any]:
        hidden = (*COMMAND_KEYS, "progress", "record", "record_bytes")
        flat = {key: value for key, value in leaves(self.settings) if key not in hidden and "._" not in key}
        built = {"n": self.scene.n, "d": self.scene.d, "method.lr": float(self.run.optimizer.param_groups[0]["lr"])}
        every = {**self.origin["choices"], **flat, **built}
        if not (varied := self.origin.get("varied")):
            return every
        # The table opens on five settings, and those that are the same for all jobs would push the outcome off it.
        return {key: every.get(key, varied.get(key)) for key in ("model", "method", *varied)}


@contextmanager
def _events(folder: Path, step: int, resumed: bool) -> Iterator[Any]:
    """A SummaryWriter whose file hides what an earlier one holds beyond ``step``."""
    from torch.utils.tensorboard import SummaryWriter

    def quiet(failure: Any) -> None:
        # The writer's thread hands the same error to its next caller.
        if not isinstance(failure.exc_value, OSError):
            usual(failure)

    # TensorBoard reads files in the order of their names, which begin with the second of their creation.
    if any(folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
        time.sleep(1 - time.time() % 1)
    usual, threading.excepthook = threading.excepthook, quiet
    try:
        # A run that resumes at step 0 writes that step again.
        with SummaryWriter(str(folder.absolute()), purge_step=step + bool(step) if resumed else None) as writer:
            yield writer
    finally:
        threading.excepthook = usual
