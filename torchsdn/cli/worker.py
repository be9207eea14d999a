"""One job of a sweep, in whichever process the launcher puts it."""

import math
import os
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchsdn.cli import folders, inputs, mistakes, titles
from torchsdn.cli.job import Job
from torchsdn.cli.settings import CHANGEABLE, Settings, completed, resolved, settings_of
from torchsdn.cli.single import origin_of
from torchsdn.io.atomic import atomic_write
from torchsdn.io.checkpoints import load_checkpoint
from torchsdn.io.gather import typed_values
from torchsdn.io.outcomes import objective_of
from torchsdn.io.summary import load_summary
from torchsdn.run.drive import Observer
from torchsdn.run.loop import Run

#: While this file is in a sweep's folder, its jobs stop.
STOP = ".stop"


@dataclass
class Worker:
    """The launcher's task function. It never raises, so one job's failure is not the sweep's."""

    root: Path
    #: The keys that the sweep varies.
    varied: list[str]
    code_folders: list[str]
    #: None where the job has the machine to itself.
    threads: int | None
    directory: str = field(default_factory=os.getcwd)

    def __call__(self, config: DictConfig) -> float | list[float] | None:
        """The job's ``objective``, or None if it has none to give."""
        hydra: Any = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        if (self.root / STOP).exists():
            return None
        try:
            with ExitStack() as stack:
                stack.enter_context(folders.claim(folder))
                # Relative paths mean what they meant at the launch, also in a worker that started elsewhere.
                with suppress(OSError):
                    stack.callback(os.chdir, os.getcwd())
                    os.chdir(self.directory)
                settings = settings_of(config)
                self._run(settings, origin_of(hydra, self.code_folders), folder)
            with suppress(ValueError):
                return objective_in(folder, resolved(config, ["objective"])["objective"], settings)
        except folders.InUseError as error:
            print(f"job {self._name(folder)}: {error}", flush=True)
        except Exception as error:
            if mistakes.wants_traceback():
                traceback.print_exc()
            record_failure(folder, mistakes.explain(error))
        return None

    def _name(self, folder: Path) -> str:
        return Path(os.path.relpath(folder, self.root)).as_posix()

    def _run(self, settings: Settings, origin: dict[str, Any], folder: Path) -> None:
        saved = load_checkpoint(folder / folders.CHECKPOINT) if folders.holds_run(folder) else None
        if saved:
            settings = {**completed(saved["settings"]), **{key: settings[key] for key in CHANGEABLE}}
        if self.threads is not None:
            # Bars of jobs that run side by side would write over each other.
            settings.update(threads=settings["threads"] or self.threads, progress=settings["progress"] or False)
        typed = typed_values(origin["overrides"])
        varied = {key: typed[key] for key in self.varied if key in typed}
        with Job(settings, {**origin, "varied": varied}, saved) as job:
            if not saved:
                inputs.require_as_recorded(folder)
            result = job.execute(folder, also=[_StopFile(self.root / STOP)])
        name, ending = self._name(folder), str(result).splitlines()[0].split(maxsplit=1)[1]
        if varied and name != folders.name_for(varied):
            name += f" ({titles.joined(varied)})"
        print(f"job {name}: {ending}; certificate: {result.certificate.verdict}", flush=True)


class _StopFile(Observer):
    def __init__(self, path: Path) -> None:
        self._path, self._next_look = path, 0.0

    def patience(self, run: Run) -> float:
        return math.inf

    def step(self, run: Run) -> None:
        if time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + 1
            if self._path.exists():
                run.stop_requested = True


def share_of_cores(launcher: DictConfig, jobs: int) -> int | None:
    """The threads for each of so many jobs, or None where they run one after another."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    kind = launcher._target_.rpartition(".")[2]
    if kind == "BasicLauncher":
        return None
    if kind == "JoblibLauncher":
        from joblib import cpu_count, effective_n_jobs

        return max(1, cpu_count() // min(jobs, effective_n_jobs(launcher.n_jobs)))
    if kind == "LocalLauncher":
        return max(1, cores // jobs)
    asked = launcher.ray.remote.get("num_cpus") if kind == "RayLauncher" else launcher.get("cpus_per_task")
    return max(1, int(asked or 1))


def is_finished(folder: Path, settings: Settings) -> bool:
    try:
        summary = load_summary(folder / folders.SUMMARY)
    except (ValueError, OSError):
        return False
    wants_more = summary["status"] == "max_steps" and summary["steps"] < settings["steps"]
    lacks_animation = settings["animate"] and not (folder / "animation.gif").exists()
    return not (summary["status"] == "stopped" or wants_more or lacks_animation)


def objective_in(folder: Path, names: str | list[str], settings: Settings) -> float | list[float]:
    """What the job in this folder returns to the sweeper. A ValueError says why it has nothing to return."""
    if (folder / folders.ERROR).exists():
        raise ValueError((folder / folders.ERROR).read_text("utf-8").strip())
    if not is_finished(folder, settings):
        raise ValueError("it did not finish")
    summary = load_summary(folder / folders.SUMMARY)
    if isinstance(names, str):
        return objective_of(summary, names, settings["steps"])
    return [objective_of(summary, name, settings["steps"]) for name in names]


def record_failure(folder: Path, reason: str) -> None:
    try:
        with atomic_write(folder / folders.ERROR) as file:
            file.write(f"{reason}\n".encode(errors="replace"))
    except OSError:
        print(f"job {folder.name} failed: {reason}", flush=True)
