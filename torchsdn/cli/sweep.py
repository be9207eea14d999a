"""The command with -m. Hydra's sweeper chooses the jobs and its launcher runs them; this stands between the two."""

import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from torchsdn.cli import folders, mistakes
from torchsdn.cli.commands.gather import report
from torchsdn.cli.composer import Composer
from torchsdn.cli.hydra_internals import is_grid
from torchsdn.cli.overrides import is_for_hydra, quoted
from torchsdn.cli.plan import Plan, Planned
from torchsdn.cli.settings import SWEEP_KEYS, resolved
from torchsdn.cli.signals import on_stop_signal
from torchsdn.cli.targets import importable
from torchsdn.cli.worker import STOP, Worker, is_finished, objective_in, share_of_cores
from torchsdn.io.atomic import atomic_write

#: Where Optuna's, Ax's and Nevergrad's sweepers write what they found.
_BEST = "optimization_results.yaml"


class _EndedError(Exception):
    """Leaves the sweeper early: at a signal, when the launcher fails, or when the sweeper gives up at a failed job."""


def sweep(composer: Composer) -> int:
    typed = composer.typed()
    if "resume" in typed:
        raise ValueError("resume= is for one run. To finish a sweep, give the same -m command again, with its out=.")
    for key in ("out", "launcher", *SWEEP_KEYS):
        if key in typed and typed[key].is_sweep_override():
            raise ValueError(f"{typed[key].input_line} has several values, but a sweep has one {key}")
    master = composer.master()
    for override in typed.values() if is_grid(master) else ():
        if override.is_interval_sweep():
            raise ValueError(f"{override.input_line} has no grid. List the values, or add hydra/sweeper=optuna.")
    arguments = [line for line in composer.lines if not is_for_hydra(line)]
    master.hydra.overrides.task = arguments
    options = resolved(master, ["out", *SWEEP_KEYS])
    root = Path(options["out"] or master.hydra.sweep.dir).expanduser()
    master.hydra.sweep.dir = str(root.absolute())
    folders.require_writable(root)
    if not (root / folders.SWEEP).exists():
        folders.require_unused(root)
    with folders.claim(root), importable(composer.code_folders):
        folders.announce(root)
        plan = Plan(composer, master, root, options["named"])
        launcher, ended = _Resuming(plan, master, root, options["objective"], composer.code_folders), False
        try:
            composer.hydra.sweep(master, arguments, launcher)
        except _EndedError:
            ended = True
        states = _count(plan, root)
        tally = ", ".join(f"{count} {state}" for state, count in states.most_common())
        if options["gather"] and states["finished"]:
            print(f"{tally}\n")
            report(root)
        elif set(states) == {"failed"}:
            print(tally)
        else:
            print(f"{tally}. Collect them with: torchsdn gather {shlex.quote(str(root))}")
    if not ended and not is_grid(master) and (root / _BEST).exists():
        print(f"{root / _BEST}, with objective={options['objective']}:\n{(root / _BEST).read_text('utf-8').strip()}")
    if states["unfinished"] or (ended and launcher.signals):
        print(f"To finish the rest, give the same command again, with {shlex.quote(f'out={root}')}")
    elif ended and "max_failure_rate" in master.hydra.sweeper:
        print(
            "The sweeper gave up at a job without a result. To allow such jobs, raise hydra.sweeper.max_failure_rate."
        )
    return 128 + launcher.signals[0] if launcher.signals else int(ended or states["finished"] < len(plan.jobs))


class _Resuming(Launcher):
    """Hands the configured launcher only the jobs that are left, and answers for all of them from their folders."""

    def __init__(
        self, plan: Plan, master: DictConfig, root: Path, objective: str | list[str], code_folders: list[str]
    ) -> None:
        self._plan, self._master, self._root = plan, master, root
        self._objective, self._code_folders = objective, code_folders
        self.signals: list[int] = []

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self._context = hydra_context

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        before = set(self._plan.jobs)
        jobs = self._plan.add(job_overrides, initial_job_idx)
        new = [job for folder, job in self._plan.jobs.items() if folder not in before]
        left = [job for job in new if job.settings and not is_finished(job.folder, job.settings)]
        threads = share_of_cores(self._master.hydra.launcher, max(len(left), 1))
        worker = Worker(self._root.absolute(), self._plan.varied, self._code_folders, threads)
        launcher = Plugins.instance().instantiate_launcher(self._context, worker, self._master)
        if not before:
            with atomic_write(self._root / folders.SWEEP) as file:
                file.write(OmegaConf.to_yaml(self._master).encode())
        for job in new:
            self._plan.prepare(job)
        done = sum(job.error is None for job in new) - len(left)
        skipped = f", of which {done} finished earlier and are skipped" * bool(done)
        print(f"{len(new)} {'more ' * bool(before)}job{'s' * (len(new) != 1)}{skipped}", flush=True)
        if left:
            self._run(launcher, left, initial_job_idx)
        return [self._answer(job) for job in jobs]

    def _run(self, launcher: Launcher, jobs: list[Planned], first_number: int) -> None:
        stop, place = self._root / STOP, f"hydra.sweep.dir={quoted(str(self._root.absolute()))}"
        names = [quoted(str(job.folder.relative_to(self._root))) for job in jobs]
        batch = [[*job.lines, place, f"hydra.sweep.subdir={name}"] for job, name in zip(jobs, names, strict=True)]
        stop.unlink(missing_ok=True)
        try:
            # A file reaches the jobs on any launcher and any node.
            with on_stop_signal(stop.touch) as self.signals:
                launcher.launch(batch, initial_job_idx=first_number)
        except Exception as error:
            if mistakes.wants_traceback():
                raise
            if not self.signals:
                print(f"torchsdn: the launcher failed: {mistakes.explain(error)}", file=sys.stderr)
            raise _EndedError from error
        stop.unlink(missing_ok=True)
        if self.signals:
            raise _EndedError

    def _answer(self, job: Planned) -> JobReturn:
        answer = JobReturn(job.lines, job.config, working_dir=str(job.folder.absolute()), status=JobStatus.COMPLETED)
        # A grid reads no results, and would end at the first job that failed.
        if not is_grid(self._master):
            try:
                answer.return_value = objective_in(job.folder, self._objective, job.settings or {})
            except ValueError as error:
                answer.status, answer.return_value = JobStatus.FAILED, _EndedError(error)
                if not (job.folder / folders.ERROR).exists():
                    print(f"torchsdn: job {job.folder.relative_to(self._root)}: {error}", file=sys.stderr)
        return answer


def _count(plan: Plan, root: Path) -> Counter[str]:
    """How many jobs finished, failed, or are unfinished. Says why they failed."""
    states: Counter[str] = Counter()
    reasons = {}
    for folder, job in plan.jobs.items():
        if (folder / folders.ERROR).exists():
            states["failed"] += 1
            reasons[str(folder.relative_to(root))] = (folder / folders.ERROR).read_text("utf-8").strip()
        else:
            states["finished" if job.settings and is_finished(folder, job.settings) else "unfinished"] += 1
    for line in mistakes.failures(reasons):
        print(f"torchsdn: {line}", file=sys.stderr)
    return states
