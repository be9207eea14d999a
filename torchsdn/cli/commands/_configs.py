"""What the research commands share: flags beside key=value settings, and settings with some keys changed."""

import argparse
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchsdn.cli import folders
from torchsdn.cli.composer import Composer
from torchsdn.cli.settings import Settings, settings_of
from torchsdn.cli.targets import importable

#: The exit status after Ctrl-C.
INTERRUPTED = 130


def parser_for(name: str, description: str, example: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        f"torchsdn {name}",
        description=description,
        epilog=f"The model is chosen by key=value settings, as in torchsdn --help. Example: torchsdn {name} {example}",
        allow_abbrev=False,
    )


@contextmanager
def composing(settings: list[str]) -> Iterator[Composer]:
    with Composer(settings) as composer, importable(composer.code_folders):
        yield composer


def settings_with(config: DictConfig, values: Mapping[str, Any]) -> Settings:
    """Whatever refers to a changed key follows it. Changes ``config``."""
    for key, value in values.items():
        OmegaConf.update(config, key, value, merge=False)
    return settings_of(config)


def folder_for(config: DictConfig, settings: Settings, files: Iterable[str]) -> Path:
    """Where a command will write these files, once it is known that it can."""
    folder = Path(settings["out"] or config.hydra.run.dir).expanduser()
    folders.require_writable(folder)
    if taken := [name for name in files if (folder / name).exists()]:
        raise ValueError(f"{folder} already holds {taken[0]}, which is never overwritten. Choose another out=.")
    return folder
