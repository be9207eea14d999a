"""From the command line to a Hydra configuration.

``hydra.main`` would create and write to a run's folder before anything is checked, and would exit the process. So the
command holds Hydra's own object, and asks it for configurations and launchers.
"""

import os
from contextlib import ExitStack
from typing import Any

from hydra import initialize_config_module
from hydra._internal.utils import get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import ConfigCompositionException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchsdn.cli import overrides
from torchsdn.cli.mistakes import suggestion

_GROUPS = ("model", "method", "init", "graph", "experiment", "launcher")


class Composer:
    """A context in which the arguments, or other overrides, compose into configurations."""

    hydra: Any

    def __init__(self, argv: list[str]) -> None:
        parser = get_args_parser()
        parser.prog, parser.usage = "torchsdn", "torchsdn [-m] [key=value ...]; see torchsdn --help"
        self.flags, unknown = parser.parse_known_intermixed_args(argv)
        if flag := next((word for word in unknown if word.startswith("-")), None):
            raise ValueError(
                f"there is no flag {flag}.{suggestion(flag, ['--multirun', '--config-dir'])} "
                "Settings are written without dashes, as in eps=0.2."
            )
        if self.flags.config_path or self.flags.experimental_rerun:
            raise ValueError("add a folder of your own with --config-dir, and carry on with a run by resume=DIR")
        self.lines = [overrides.tidy(word) for word in [*self.flags.overrides, *unknown]]
        self.name = self.flags.config_name or "config"
        own = self.flags.config_dir and os.path.abspath(os.path.expanduser(self.flags.config_dir))
        if own and not os.path.isdir(own):
            raise ValueError(f"--config-dir {self.flags.config_dir} is not a folder")
        self._own, self._parser = own, parser
        #: Where the modules that a ``_target_`` names may be.
        self.code_folders = [*([own] if own else []), os.getcwd()]

    def __enter__(self) -> "Composer":
        self._stack = ExitStack()
        self._stack.enter_context(initialize_config_module("torchsdn.conf", job_name="torchsdn", version_base="1.3"))
        self.hydra = GlobalHydra.instance().hydra
        if self._own:
            loader: Any = self.hydra and self.hydra.config_loader
            path = loader.get_search_path()
            path.prepend("command-line", f"file://{self._own}", anchor=SearchPathQuery(provider="schema"))
            loader.repository.initialize_sources(path)
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()

    def groups(self) -> dict[str, list[str]]:
        return {group: self.hydra.config_loader.get_group_options(group) for group in _GROUPS}

    def typed(self) -> dict[str, Override]:
        return {override.key_or_group: override for override in map(overrides.parse, self.lines)}

    def is_sweep(self) -> bool:
        if self.flags.multirun or "hydra.mode=MULTIRUN" in self.lines:
            return True
        # An experiment of the user's own may be a sweep.
        own = self._own and "experiment" in self.typed() and "resume" not in self.typed()
        return bool(own) and self.compose(self.lines).hydra.mode == RunMode.MULTIRUN

    def show(self) -> bool:
        """Serve Hydra's flags that print something in place of a run."""
        flags = self.flags
        if flags.cfg:
            self.compose(self.lines)
            self.hydra.show_cfg(self.name, self.lines, flags.cfg, flags.package, flags.resolve)
        elif flags.info:
            self.hydra.show_info(flags.info, self.name, self.lines)
        elif flags.hydra_help:
            self.hydra.hydra_help(self.name, self._parser, flags)
        elif flags.shell_completion:
            self.hydra.shell_completion(self.name, self.lines)
        elif flags.resolve:
            raise ValueError("--resolve goes with --cfg job")
        return bool(flags.cfg or flags.info or flags.hydra_help or flags.shell_completion)

    def compose(self, lines: list[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        try:
            return self.hydra.compose_config(self.name, list(lines), mode)
        except (ConfigCompositionException, ValueError) as error:
            if (reason := self._diagnose(lines, mode, error)) is None:
                raise
            raise ValueError(reason) from error

    def _diagnose(self, lines: list[str], mode: RunMode, error: Exception) -> str | None:
        groups, typed = self.groups(), [overrides.parse(line) for line in lines]
        for override in typed:
            key, line = override.key_or_group, override.input_line
            if override.is_sweep_override():
                if mode == RunMode.RUN:
                    return f"{line} has several values. Add -m for a sweep, or write a list as {key}=[a,b]."
            elif key in groups and not override.is_delete() and override.value() not in groups[key]:
                return overrides.unknown_option(key, override.get_value_element_as_str(), groups[key])
        if isinstance(error, MissingConfigException):
            name = error.missing_cfg_file or ""
            if name.startswith("hydra/launcher/"):
                known = self.hydra.config_loader.get_group_options("hydra/launcher")
                return overrides.missing_launcher(name) or overrides.unknown_option("hydra/launcher", name[15:], known)
            return None
        choices = [str(o.input_line) for o in typed if o.key_or_group in groups and not o.is_sweep_override()]
        for override in typed:
            if str(error).startswith(f"Could not override '{override.key_or_group}'"):
                if override.key_or_group.startswith("hydra"):
                    return None
                whole: Any = OmegaConf.to_container(self.hydra.compose_config(self.name, choices, RunMode.RUN))
                chosen = whole.pop("hydra")["runtime"]["choices"]
                return overrides.unknown_key(override.key_or_group, whole, groups, chosen)
        return None
