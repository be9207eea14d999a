"""One job of a sweep, in whichever process the launcher puts it."""

import os
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchsdn.cli import folders, mistakes
from torchsdn.cli.job import Job
from torchsdn.cli.settings import CHANGEABLE, Settings, settings_of
from torchsdn.cli.single import origin_of
from torchsdn.io.atomic import atomic_write
from torchsdn.io.checkpoints import load_checkpoint
from torchsdn.io.summary import load_summary
from torchsdn.run.drive import Observer
from torchsdn.run.loop import Run

#: While this file is in a sweep's folder, its jobs stop.
STOP = ".stop"


@dataclass
class Worker:
    """The launcher's task function. It never raises, so one job's failure is not the sweep's."""

    code_folders: list[str]
    directory: str
    #: None where the job has the machine to itself.
    threads: int | None

    @staticmethod
    def for_launcher(launcher: DictConfig, jobs: int, code_folders: list[str]) -> "Worker":
        return Worker(code_folders, os.getcwd(), _share_of_cores(launcher, max(jobs, 1)))

    def __call__(self, config: DictConfig) -> None:
        hydra: Any = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        if (folder.parent / STOP).exists():
            return
        try:
            with ExitStack() as stack:
                stack.enter_context(folders.claim(folder))
                # Relative paths mean what they meant at the launch, also in a worker that started elsewhere.
                with suppress(OSError):
                    stack.callback(os.chdir, os.getcwd())
                    os.chdir(self.directory)
                if self.threads is not None:
                    from torchsdn.cli.compile_lock import compiling_in_turn

                    stack.enter_context(compiling_in_turn())
                self._run(settings_of(config), origin_of(hydra, self.code_folders), folder)
        except folders.InUseError as error:
            print(f"job {folder.name}: {error}", flush=True)
        except Exception as error:
            if mistakes.wants_traceback():
                traceback.print_exc()
            record_failure(folder, mistakes.explain(error))

    def _run(self, settings: Settings, origin: dict[str, Any], folder: Path) -> None:
        saved = load_checkpoint(folder / folders.CHECKPOINT) if folders.holds_run(folder) else None
        if saved:
            settings = {**saved["settings"], **{key: settings[key] for key in CHANGEABLE}}
        if self.threads is not None:
            # Bars of jobs that run side by side would write over each other.
            settings.update(threads=settings["threads"] or self.threads, progress=settings["progress"] or False)
        with Job(settings, origin, saved) as job:
            result = job.execute(folder, also=[_StopFile(folder.parent / STOP)])
        typed = " ".join(line for line in origin["overrides"] if not line.startswith(("out=", "launcher=")))
        ending = str(result).splitlines()[0].split(maxsplit=1)[1]
        print(f"job {folder.name} ({typed}): {ending}; certificate: {result.certificate.verdict}", flush=True)


class _StopFile(Observer):
    def __init__(self, path: Path) -> None:
        self._path, self._next_look = path, 0.0

    def step(self, run: Run) -> None:
        if time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + 1
            if self._path.exists():
                run.stop_requested = True


def _share_of_cores(launcher: DictConfig, jobs: int) -> int | None:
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


def record_failure(folder: Path, reason: str) -> None:
    try:
        with atomic_write(folder / folders.ERROR) as file:
            file.write(f"{reason}\n".encode(errors="replace"))
    except OSError:
        print(f"job {folder.name} failed: {reason}", flush=True)
