"""The command with -m: deciding which jobs are left, and handing those to Hydra's launcher."""

import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from torchsdn.cli import folders, mistakes
from torchsdn.cli.composer import Composer
from torchsdn.cli.overrides import leaves, quoted
from torchsdn.cli.settings import CHANGEABLE, Settings, settings_of
from torchsdn.cli.signals import on_stop_signal
from torchsdn.cli.worker import STOP, Worker, is_finished, record_failure
from torchsdn.io.atomic import atomic_write


class Planned(NamedTuple):
    folder: Path
    lines: list[str]
    config: DictConfig | None = None
    settings: Settings | None = None
    error: str | None = None


def sweep(composer: Composer) -> int:
    if "resume" in composer.typed():
        raise ValueError("resume= is for one run. To finish a sweep, give the same -m command again, with its out=.")
    master = _master(composer)
    shown = Path(str(master.out or master.hydra.sweep.dir)).expanduser()
    root = shown.absolute()
    master.hydra.sweep.dir = str(root)
    folders.require_writable(shown)
    if not (root / folders.SWEEP).exists():
        folders.require_unused(shown)
    jobs = [_plan(composer, root / str(number), lines) for number, lines in enumerate(_expand(composer, master))]
    if all(job.error for job in jobs):
        raise ValueError(jobs[0].error)
    for job in jobs:
        _require_same(job)
    left = [job for job in jobs if job.settings and not is_finished(job.folder, job.settings)]
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=HydraContext(composer.hydra.config_loader, Callbacks(master)),
        task_function=Worker.for_launcher(master.hydra.launcher, len(left), composer.code_folders),
        config=master,
    )
    with folders.claim(root):
        with atomic_write(root / folders.SWEEP) as file:
            file.write(OmegaConf.to_yaml(master).encode())
        for job in jobs:
            _prepare(job)
        done = sum(job.error is None for job in jobs) - len(left)
        print(
            f"{len(jobs)} jobs in {shown}" + f", of which {done} finished earlier and are skipped" * bool(done),
            flush=True,
        )
        signals = _launch(launcher, left, root) if left else []
    return _report(jobs, shown, signals)


def _master(composer: Composer) -> DictConfig:
    """The configuration of the sweep as a whole. Options are left to the jobs, since they may fit only some."""
    whole = [
        str(override.input_line)
        for key, override in composer.typed().items()
        if key.startswith("hydra") or key in ("out", "launcher", "experiment")
        if key != "experiment" or not override.is_sweep_override()
    ]
    master = composer.compose(whole, RunMode.MULTIRUN)
    master.hydra.overrides.task = [line for line in composer.lines if not line.lstrip("+~").startswith("hydra")]
    if not master.hydra.sweeper._target_.endswith("BasicSweeper"):
        raise ValueError("torchsdn sweeps over a grid, with Hydra's basic sweeper; leave out hydra/sweeper")
    return master


def _expand(composer: Composer, master: DictConfig) -> list[list[str]]:
    lines = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    parser = OverridesParser.create(composer.hydra.config_loader)
    return BasicSweeper.split_arguments(parser.parse_overrides([*lines, *master.hydra.overrides.task]), None)[0]


def _plan(composer: Composer, folder: Path, lines: list[str]) -> Planned:
    try:
        config = composer.compose([line for line in composer.lines if line.lstrip("+~").startswith("hydra")] + lines)
        config.hydra.runtime.output_dir = str(folder)
        return Planned(folder, lines, config, settings_of(config))
    except Exception as error:
        return Planned(folder, lines, error=mistakes.explain(error))


def _require_same(job: Planned) -> None:
    if not folders.holds_run(job.folder):
        return
    before, now = (
        dict(leaves(settings or {})) for settings in (folders.read_hydra(job.folder, "config"), job.settings)
    )
    for key in {**before, **now}:
        if key not in (*CHANGEABLE, "out") and before.get(key) != now.get(key):
            raise ValueError(
                f"{job.folder} already holds a run with {key}={before.get(key)}, and is never overwritten. "
                f"Choose another out= for this sweep, where {job.error or f'that job has {key}={now.get(key)}'}."
            )


def _prepare(job: Planned) -> None:
    """Every job has its folder from the beginning, so that gather can list those that never started."""
    if not folders.holds_run(job.folder):
        folders.write_hydra(job.folder, job.settings, job.lines, job.config)
    if job.error:
        record_failure(job.folder, job.error)
    else:
        (job.folder / folders.ERROR).unlink(missing_ok=True)


def _launch(launcher: Any, jobs: list[Planned], root: Path) -> list[int]:
    places = [[f"hydra.sweep.dir={quoted(str(root))}", f"hydra.sweep.subdir={quoted(job.folder.name)}"] for job in jobs]
    (root / STOP).unlink(missing_ok=True)
    # A file reaches the jobs on any launcher and any node.
    with on_stop_signal((root / STOP).touch) as signals:
        try:
            launcher.launch([job.lines + place for job, place in zip(jobs, places, strict=True)], initial_job_idx=0)
        except Exception as error:
            if mistakes.wants_traceback():
                raise
            if not signals:
                print(f"torchsdn: the launcher failed: {mistakes.explain(error)}", file=sys.stderr)
    (root / STOP).unlink(missing_ok=True)
    return signals


def _report(jobs: list[Planned], folder: Path, signals: list[int]) -> int:
    states: Counter[str] = Counter()
    for job in jobs:
        if (job.folder / folders.ERROR).exists():
            states["failed"] += 1
            print(
                f"torchsdn: job {job.folder.name} failed: {(job.folder / folders.ERROR).read_text('utf-8').strip()}",
                file=sys.stderr,
            )
        else:
            states["finished" if job.settings and is_finished(job.folder, job.settings) else "unfinished"] += 1
    print(
        ", ".join(f"{count} {state}" for state, count in states.most_common())
        + f". Collect them with: torchsdn gather {shlex.quote(str(folder))}"
    )
    if states["unfinished"]:
        print(f"To finish the rest, give the same command again, with {shlex.quote(f'out={folder}')}")
    return 128 + signals[0] if signals else int(states["finished"] < len(jobs))
