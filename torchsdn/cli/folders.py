"""A run's folder: what it holds, who may write to it, and its .hydra/."""

import errno
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped, unused-ignore]
from omegaconf import DictConfig, OmegaConf

from torchsdn.io.atomic import atomic_write

CHECKPOINT, SUMMARY, SWEEP, ERROR = "checkpoint.pt", "summary.json", "multirun.yaml", "error.txt"
RUN_FILES = (CHECKPOINT, SUMMARY, "trajectory.npz", "final.csv", "figure.png", "animation.gif")
_LONGEST_NAME = 120
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in RUN_FILES)


def name_for(varied: Mapping[str, str]) -> str:
    """Such as eps=0.1,seed=2: one folder, whose name any file system takes. Other values give another name."""
    exact = ",".join(f"{key}={value}" for key, value in varied.items())
    plain = re.sub(r"[^\w.,=+@\[\]-]", "_", exact).rstrip(".").encode()[:_LONGEST_NAME].decode(errors="ignore")
    return plain if plain == exact else f"{plain}~{zlib.crc32(exact.encode(errors='replace')):08x}"


def require_unused(folder: Path) -> None:
    if (folder / SWEEP).exists():
        raise ValueError(f"{folder} already holds a sweep, and is never overwritten. Choose another out=.")
    if holds_run(folder) or (folder / ".hydra" / "config.yaml").exists():
        raise ValueError(
            f"{folder} already holds a run, and is never overwritten. Choose another out=, "
            f"or carry on with: torchsdn resume={folder}"
        )


def announce(folder: Path) -> None:
    print(f"{'writing to':<12} {folder}", flush=True)


def require_writable(folder: Path) -> None:
    existing = next(place for place in [folder, *folder.absolute().parents] if place.exists())
    if not existing.is_dir():
        raise ValueError(f"cannot write to {folder}: {existing} is a file, not a folder. Choose another out=.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write to {folder}: no permission to write in {existing}. Choose another out=.")


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[bool]:
    """Yield whether this process is the only holder. Where there are no locks, it is taken to be."""
    try:
        import fcntl

        descriptor = os.open(path, os.O_RDONLY)
    except (ImportError, OSError):
        yield True
        return
    try:
        alone = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            alone = error.errno not in (errno.EAGAIN, errno.EACCES)
        yield alone
    finally:
        os.close(descriptor)


class InUseError(ValueError):
    """Another process is writing to the folder."""


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. The lock ends with the process, however that ends.

    The folders that this made are removed if they are still empty at the end, so a mistake leaves nothing.
    """
    made = [place for place in [folder.absolute(), *folder.absolute().parents] if not place.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileNotFoundError:
        # Another command has just removed an empty parent.
        folder.mkdir(parents=True, exist_ok=True)
    with locked(folder) as alone:
        if not alone:
            raise InUseError(f"another torchsdn is running in {folder}; wait for it, or stop it first")
        # What a killed run was in the middle of writing.
        for draft in [draft for name in RUN_FILES for draft in folder.glob(f".{name}.*.tmp")]:
            with suppress(OSError):
                draft.unlink()
        try:
            yield
        finally:
            with suppress(OSError):
                for place in made:
                    place.rmdir()


def write_hydra(folder: Path, settings: dict[str, Any] | None, lines: list[str], config: DictConfig | None) -> None:
    """Hydra's three files, with the settings resolved. A job that does not compose has only its overrides."""
    (folder / ".hydra").mkdir(parents=True, exist_ok=True)
    hydra = config and OmegaConf.masked_copy(config, ["hydra"])
    for name, content in (("overrides", lines), ("hydra", hydra), ("config", settings)):
        if content is not None:
            with atomic_write(folder / ".hydra" / f"{name}.yaml") as file:
                file.write(OmegaConf.to_yaml(content).encode())


def remove_hydra(folder: Path) -> None:
    with suppress(OSError):
        for name in ("overrides", "hydra", "config"):
            (folder / ".hydra" / f"{name}.yaml").unlink(missing_ok=True)
        (folder / ".hydra").rmdir()


def read_hydra(folder: Path, name: str) -> Any:
    """One of those files as plain values, or None if it is missing or damaged."""
    try:
        # A sweep has thousands of these, and OmegaConf.load is slow.
        return yaml.load((folder / ".hydra" / f"{name}.yaml").read_bytes(), _SAFE_LOADER)
    except Exception:
        return None
