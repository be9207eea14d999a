"""The files that a sweep's jobs read, by their content, so that one sweep never mixes two versions of a file."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from torchsdn.cli import folders
from torchsdn.cli.build import build
from torchsdn.cli.overrides import leaves
from torchsdn.cli.settings import Settings, completed
from torchsdn.io.atomic import atomic_write
from torchsdn.io.checkpoints import load_checkpoint

FORMAT = 1
_RECORD = Path(".hydra", "inputs.json")


def files_of(settings: Settings) -> list[str]:
    """Every setting that names a file, so also those of the user's own targets."""
    values = [value for key, value in leaves(settings) if key not in ("out", "resume")]
    texts = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return [text for text in texts if isinstance(text, str) and os.path.isfile(os.path.expanduser(text))]


def _digest(path: str) -> str | None:
    found = hashlib.sha256()
    try:
        with open(os.path.expanduser(path), "rb") as file:
            while block := file.read(1 << 20):
                found.update(block)
    except OSError:
        return None
    return found.hexdigest()


def _recorded(folder: Path) -> dict[str, str] | None:
    path = folder / _RECORD
    if not path.exists():
        return None
    try:
        record = json.loads(path.read_bytes())
        if record["format"] <= FORMAT:
            return dict(record["sha256"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged; delete it, and the job's checkpoint is compared instead") from error
    raise ValueError(f"{path} has format {record['format']}, but this torchsdn reads up to {FORMAT}; upgrade torchsdn")


def require_as_recorded(folder: Path) -> None:
    """For a job that has just read its files, perhaps hours after the launch."""
    for path, digest in (_recorded(folder) or {}).items():
        if _digest(path) != digest:
            raise ValueError(f"{path} has changed since this sweep was launched. Put it back, and launch it again.")


class Inputs:
    """The files as they are at a sweep's launch. Each is read once."""

    def __init__(self) -> None:
        self._digests: dict[str, str | None] = {}

    def _of(self, path: str) -> str | None:
        place = _place(path)
        if place not in self._digests:
            self._digests[place] = _digest(place)
        return self._digests[place]

    def record(self, folder: Path, settings: Settings) -> None:
        digests = {path: self._of(path) for path in files_of(settings)}
        with atomic_write(folder / _RECORD) as file:
            file.write(json.dumps({"format": FORMAT, "sha256": digests}).encode())

    def require_unchanged(self, runs: Iterable[Path], wanted: Iterable[Settings]) -> None:
        """Refuse if one of the ``wanted`` jobs would read a file that was different for one of the ``runs``."""
        places = {_place(path) for settings in wanted for path in files_of(settings)}
        for folder in runs if places else ():
            if (recorded := _recorded(folder)) is None:
                changed = _changed_since_checkpoint(folder)
            else:
                changed = [path for path in recorded if _place(path) in places and self._of(path) != recorded[path]]
            if changed:
                raise ValueError(
                    f"{' or '.join(changed)} has changed since {folder} read it, and a sweep never mixes two data "
                    "sets. Choose another out=, or put the earlier file back."
                )


def _place(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))


def _changed_since_checkpoint(folder: Path) -> list[str]:
    """For a job without digests: read its files again, and compare with what its checkpoint holds of them."""
    try:
        saved = load_checkpoint(folder / folders.CHECKPOINT)
    except (ValueError, OSError):
        return []
    settings = {**completed(saved["settings"]), "device": "cpu"}
    paths = files_of(settings)
    named = [value for key, value in leaves(settings) if value and key.endswith((".path", "reference"))]
    if not paths or any(path not in paths for path in named):
        # A job that needs a missing file fails by itself.
        return []
    try:
        now = build(settings).scene.state_dict()
    except ValueError:
        return paths
    parts = {"graph": ["graph"], "tables": ["model", "reference"]}
    keys = [key for name in now if not _same(saved["inputs"].get(name), now[name]) for key in parts.get(name, ["init"])]
    return files_of({key: settings[key] for key in keys})


def _same(before: Any, now: Any) -> bool:
    if isinstance(before, dict) and isinstance(now, dict):
        return all(_same(value, now.get(key)) for key, value in before.items())
    if isinstance(before, torch.Tensor) or isinstance(now, torch.Tensor):
        return type(before) is type(now) and torch.equal(before, now)
    return bool(before == now)
