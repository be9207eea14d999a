"""The command without -m: a new run, or a resumed one."""

import shlex
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchsdn.cli import folders
from torchsdn.cli.composer import Composer
from torchsdn.cli.hydra_internals import as_current
from torchsdn.cli.job import Job
from torchsdn.cli.overrides import leaves, parse
from torchsdn.cli.settings import CHANGEABLE, SWEEP_KEYS, Settings, checked, completed, settings_of
from torchsdn.io.checkpoints import load_checkpoint
from torchsdn.result import Result


def single(composer: Composer) -> int:
    # A resumed run composes nothing, so it needs none of the YAML files that it came from.
    if (typed := composer.typed().get("resume")) is not None and typed.value() is not None:
        return _resume(Path(checked("resume", _value(typed))).expanduser(), composer)
    config = composer.compose(composer.lines)
    with as_current(config):
        settings = settings_of(config)
    if settings["resume"] is not None:
        return _resume(Path(settings["resume"]).expanduser(), composer)
    if not config.hydra.launcher._target_.endswith("BasicLauncher"):
        raise ValueError("a launcher runs the jobs of a sweep, so add -m")
    if key := next((key for key in (*SWEEP_KEYS, "hydra/sweeper") if key in composer.typed()), None):
        raise ValueError(f"{key} is a setting of a sweep, so add -m")
    folder = Path(settings["out"] or config.hydra.run.dir).expanduser()
    folders.require_writable(folder)
    folders.require_unused(folder)
    config.hydra.runtime.output_dir = str(folder.absolute())
    origin = origin_of(config.hydra, composer.code_folders)
    with folders.claim(folder), ExitStack() as stack:
        folders.require_unused(folder)
        try:
            # Before the model is built, since that reads the files and takes the first sums.
            folders.write_hydra(folder, settings, origin["overrides"], config)
            folders.announce(folder)
            job = stack.enter_context(Job(settings, origin))
        except Exception:
            folders.remove_hydra(folder)
            raise
        if "eps" in composer.typed() and "${eps}" not in OmegaConf.to_yaml(config):
            warnings.warn(f"model={origin['choices']['model']} has no use for eps", stacklevel=1)
        result = job.execute(folder)
    return _report(job, result, folder)


def origin_of(hydra: DictConfig, code_folders: list[str]) -> dict[str, Any]:
    choices = hydra.runtime.choices
    return {
        "overrides": list(hydra.overrides.task),
        "choices": {
            group: name for group, name in choices.items() if name and "/" not in str(group) and group != "launcher"
        },
        "code_folders": code_folders,
    }


def _resume(folder: Path, composer: Composer) -> int:
    if (folder / folders.SWEEP).exists():
        raise ValueError(f"{folder} holds a sweep. To finish it, give the same -m command again, with out={folder}.")
    if not folder.is_dir():
        raise ValueError(f"resume={folder}: there is no such folder. Give the folder of a run, with its checkpoint.pt.")
    folders.require_writable(folder)
    with folders.claim(folder):
        saved = load_checkpoint(folder / folders.CHECKPOINT) if (folder / folders.CHECKPOINT).exists() else None
        settings, origin = (saved["settings"], saved["origin"]) if saved else _before_first_checkpoint(folder)
        origin = {
            **origin,
            "code_folders": list(
                dict.fromkeys(composer.code_folders[:-1] + origin["code_folders"] + composer.code_folders)
            ),
        }
        settings = _changed(completed(settings), origin, composer, folder)
        folders.announce(folder)
        with Job(settings, origin, saved) as job:
            result = job.execute(folder)
    return _report(job, result, folder)


def _before_first_checkpoint(folder: Path) -> tuple[Settings, dict[str, Any]]:
    """A run that was killed this early starts again from its .hydra/."""
    settings, hydra = folders.read_hydra(folder, "config"), folders.read_hydra(folder, "hydra")
    if folders.holds_run(folder) or not hydra or not isinstance(settings, dict) or "checkpoint_seconds" not in settings:
        raise ValueError(f"resume={folder}: there is no checkpoint.pt in that folder. Give the folder of a run.")
    return settings, origin_of(OmegaConf.create(hydra).hydra, [hydra["hydra"]["runtime"]["cwd"]])


def _changed(settings: Settings, origin: dict[str, Any], composer: Composer, folder: Path) -> Settings:
    """The saved settings, with those that the command line may change. It may also repeat the others."""
    earlier = {override.key_or_group: _value(override) for override in map(parse, origin["overrides"])}
    known = {**dict(leaves(settings)), **origin["choices"], **earlier}
    settings = dict(settings)
    for key, override in composer.typed().items():
        value = _value(override)
        if key in CHANGEABLE:
            settings[key] = checked(key, value)
        elif key == "out":
            if Path(str(value)).expanduser().resolve() != folder.resolve():
                raise ValueError(f"a resumed run carries on in {folder}, not in out={value}; copy the folder first")
        elif key != "resume" and (key not in known or known[key] != value):
            has = f" (it has {key}={known[key]})" if key in known else ""
            raise ValueError(
                f"a resumed run keeps its checkpoint's settings, so it cannot take {override.input_line}{has}. "
                f"Only {', '.join(CHANGEABLE)} may change."
            )
    return settings


def _value(override: Any) -> Any:
    if override.is_sweep_override():
        raise ValueError(f"{override.input_line} has several values, but a resumed run takes one")
    return override.value()


def _report(job: Job, result: Result, folder: Path) -> int:
    print(result)
    print(f"{'folder':<12} {folder}")
    if not job.signals:
        return 0
    print(f"{'resume with':<12} torchsdn {shlex.quote(f'resume={folder}')}")
    return 128 + job.signals[0]
