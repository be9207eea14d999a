"""The jobs that a sweeper asks for: their settings and folders, checked against what the sweep's folder holds."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchsdn.cli import folders, mistakes
from torchsdn.cli.composer import Composer
from torchsdn.cli.hydra_internals import as_current
from torchsdn.cli.inputs import Inputs
from torchsdn.cli.overrides import is_for_hydra, leaves, parse
from torchsdn.cli.settings import CHANGEABLE, Settings, completed, settings_of
from torchsdn.cli.worker import record_failure
from torchsdn.io.gather import jobs_in, typed_values

_NUMBERED = "${hydra.job.num}"


class Planned(NamedTuple):
    folder: Path
    lines: list[str]
    config: DictConfig | None = None
    settings: Settings | None = None
    error: str | None = None


class Plan:
    """Grows by a batch at a time. Only ``prepare`` writes anything."""

    def __init__(self, composer: Composer, master: DictConfig, root: Path, named: bool) -> None:
        self._composer, self._master, self._root, self._named = composer, master, root, named
        self._subdir = dict(master.hydra.sweep.items_ex(resolve=False))["subdir"]
        params = (master.hydra.sweeper.get("params") or {}).items()
        asked = {**{o.key_or_group: o for o in (parse(f"{key}={value}") for key, value in params)}, **composer.typed()}
        #: The keys that have several values.
        self.varied = [key for key, override in asked.items() if override.is_sweep_override()]
        self.jobs: dict[Path, Planned] = {}
        self._inputs = Inputs()
        stored = {job: folders.read_hydra(job, "config") or {} for job in jobs_in(root) if folders.holds_run(job)}
        self._earlier = {folder: self._identity(completed(config)) for folder, config in stored.items()}
        # The first release, which has no graph.numbering, stored false where no direction was given.
        self._first_release = {
            folder for folder, config in stored.items() if "graph.numbering" not in dict(leaves(config))
        }

    def add(self, batch: Sequence[Sequence[str]], first_number: int) -> list[Planned]:
        """A job for each entry. Jobs that are alike may share a folder. Raises where a run would be lost or mixed."""
        jobs = [self._plan(list(lines), number) for number, lines in enumerate(batch, first_number)]
        if not self.jobs and all(job.error for job in jobs):
            raise ValueError(jobs[0].error)
        known = dict(self.jobs)
        for job in jobs:
            if (other := known.setdefault(job.folder, job)).settings != job.settings:
                raise ValueError(
                    f"the jobs ({' '.join(other.lines)}) and ({' '.join(job.lines)}) would share the folder "
                    f"{job.folder}. Put every key that varies in hydra.sweep.subdir, or give named=true in its place."
                )
            self._require_same(job)
        self._inputs.require_unchanged(self._earlier, [job.settings for job in jobs if job.settings])
        self.jobs = known
        return jobs

    def prepare(self, job: Planned) -> None:
        """Every job has its folder from the beginning, so that gather can list those that never started."""
        if not folders.holds_run(job.folder):
            folders.write_hydra(job.folder, job.settings, job.lines, job.config)
            self._inputs.record(job.folder, job.settings or {})
        if job.error:
            record_failure(job.folder, job.error)
        else:
            (job.folder / folders.ERROR).unlink(missing_ok=True)

    def _plan(self, lines: list[str], number: int) -> Planned:
        typed = typed_values(lines)
        name = folders.name_for({key: typed[key] for key in self.varied if key in typed}) if self._named else ""
        folder = self._root / (name or str(number))
        try:
            config = self._composer.compose([*filter(is_for_hydra, self._composer.lines), *lines])
            # So that ${now:...} is the sweep's, as it is in the job itself.
            OmegaConf.copy_cache(self._master, config)
            config.hydra.job.num = config.hydra.job.id = number
            config.hydra.runtime.output_dir = str(folder.absolute())
            with as_current(config):
                settings = settings_of(config)
                if "distance" in str(config.get("objective")) and not settings["reference"]:
                    raise ValueError("objective=distance needs the table of states to measure it to, as reference=FILE")
        except Exception as error:
            return Planned(folder, lines, error=mistakes.explain(error))
        if self._subdir != _NUMBERED:
            folder = self._root / self._own_name(config)
        if folder != self._root / str(number) and folder not in self._earlier:
            # A name changes when one more key is varied, and the job is still the same.
            identity = self._identity(settings)
            folder = next((place for place, other in self._earlier.items() if other == identity), folder)
        config.hydra.runtime.output_dir = str(folder.absolute())
        return Planned(folder, lines, config, settings)

    def _own_name(self, config: DictConfig) -> str:
        try:
            with as_current(config):
                name = config.hydra.sweep.subdir
        except OmegaConfBaseException as error:
            if "DictConfig" not in str(error):
                raise
            name = None
        if name is None or "'_target_'" in name:
            raise ValueError(
                f"hydra.sweep.subdir={self._subdir} gives all of a group's options. For the name of its choice, write "
                "${hydra.runtime.choices.method} or the like, or give named=true in its place."
            )
        path = os.path.normpath(str(name))
        if os.path.isabs(path) or path.split(os.sep)[0] in (".", ".."):
            raise ValueError(f"hydra.sweep.subdir must name a folder inside the sweep's, but gave {name!r}")
        return path

    def _identity(self, settings: Settings) -> Settings:
        """The settings that make a job another job."""
        free = {*CHANGEABLE, "out"} - set(self.varied)
        return {key: value for key, value in leaves(settings) if key not in free and value is not None}

    def _require_same(self, job: Planned) -> None:
        if job.folder not in self._earlier:
            return
        before, now = self._earlier[job.folder], self._identity(job.settings or {})
        if job.folder in self._first_release and before.get("graph.directed") is False:
            now.setdefault("graph.directed", False)
        for key in {**before, **now}:
            if key not in CHANGEABLE and before.get(key) != now.get(key):
                raise ValueError(
                    f"{job.folder} already holds a run with {key}={before.get(key)}, and is never overwritten. "
                    f"Choose another out= for this sweep, where {job.error or f'that job has {key}={now.get(key)}'}."
                )
