"""Everything that the command needs of Hydra beyond its public interface. A new Hydra is checked against this file.

``hydra.main`` would write to a run's folder before anything is checked, and would exit the process. So the command
holds Hydra's own application object.
"""

import copy
import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra import initialize_config_module
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig


def argument_parser() -> ArgumentParser:
    return get_args_parser()


def is_grid(config: DictConfig) -> bool:
    """Whether the sweeper is Hydra's own, which takes every combination and reads no job's result."""
    return str(config.hydra.sweeper["_target_"]).endswith(".BasicSweeper")


class Application:
    def __init__(self, hydra: Hydra, name: str) -> None:
        self._hydra, self._name = hydra, name

    def options(self, group: str) -> list[str]:
        return self._hydra.config_loader.get_group_options(group)

    def compose(self, lines: list[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        return self._hydra.compose_config(self._name, list(lines), mode)

    def show(self, flags: Namespace, lines: list[str]) -> None:
        """Serve --cfg, --info, --hydra-help or --shell-completion."""
        if flags.cfg:
            self._hydra.show_cfg(self._name, lines, flags.cfg, flags.package, flags.resolve)
        elif flags.info:
            self._hydra.show_info(flags.info, self._name, lines)
        elif flags.hydra_help:
            self._hydra.hydra_help(self._name, argument_parser(), flags)
        else:
            self._hydra.shell_completion(self._name, lines)

    def sweep(self, master: DictConfig, arguments: list[str], launcher: Launcher) -> None:
        """Run the configured sweeper, which hands its jobs to ``launcher`` in place of the configured one."""
        callbacks, config = Callbacks(master), copy.deepcopy(master)
        callbacks.on_multirun_start(config=master, config_name=self._name)
        with tempfile.TemporaryDirectory() as scratch:
            sweeper = _sweeper(config, HydraContext(self._hydra.config_loader, callbacks), launcher)
            if is_grid(master):
                # It would write over multirun.yaml before any job is checked, and give up at one that does not compose.
                config.hydra.sweep.dir = scratch
                vars(sweeper)["validate_batch_is_legal"] = lambda _: None
            sweeper.sweep(arguments)
        callbacks.on_multirun_end(config=master, config_name=self._name)


def _sweeper(config: DictConfig, context: HydraContext, launcher: Launcher) -> Sweeper:
    def ours(**arguments: Any) -> Launcher:
        launcher.setup(**arguments)
        return launcher

    # Every sweeper asks for its launcher here, and Hydra takes none by name from outside the package hydra_plugins.
    plugins = Plugins.instance()
    vars(plugins)["instantiate_launcher"] = ours
    try:
        return plugins.instantiate_sweeper(config=config, hydra_context=context, task_function=lambda _: None)
    finally:
        del vars(plugins)["instantiate_launcher"]


@contextmanager
def application(name: str, own_folder: str | None) -> Iterator[Application]:
    """Composes the primary config ``name`` from torchsdn's own files, and those in ``own_folder``."""
    with initialize_config_module("torchsdn.conf", job_name="torchsdn", version_base="1.3"):
        hydra: Any = GlobalHydra.instance().hydra
        if own_folder:
            path = hydra.config_loader.get_search_path()
            path.prepend("command-line", f"file://{own_folder}", anchor=SearchPathQuery(provider="schema"))
            hydra.config_loader.repository.initialize_sources(path)
        yield Application(hydra, name)


@contextmanager
def as_current(config: DictConfig) -> Iterator[None]:
    """Let ``${hydra:...}`` read this configuration, as it does inside a job."""
    holder: Any = HydraConfig.instance()
    before, holder.cfg = holder.cfg, config
    try:
        yield
    finally:
        holder.cfg = before
