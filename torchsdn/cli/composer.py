"""From the command line to a Hydra configuration."""

import os
from contextlib import ExitStack, suppress
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.errors import ConfigCompositionException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchsdn.cli import hydra_internals, overrides
from torchsdn.cli.mistakes import suggestion
from torchsdn.cli.settings import SWEEP_KEYS

_GROUPS = ("model", "method", "init", "graph", "experiment", "launcher")


class Composer:
    """A context in which the arguments, or other overrides, compose into configurations."""

    hydra: hydra_internals.Application

    def __init__(self, argv: list[str]) -> None:
        parser = hydra_internals.argument_parser()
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
        self._own = own
        #: Where the modules that a ``_target_`` names may be.
        self.code_folders = [*([own] if own else []), os.getcwd()]

    def __enter__(self) -> "Composer":
        self._stack = ExitStack()
        self.hydra = self._stack.enter_context(hydra_internals.application(self.name, self._own))
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()

    def groups(self) -> dict[str, list[str]]:
        return {group: self.hydra.options(group) for group in _GROUPS}

    def typed(self) -> dict[str, Override]:
        return {override.key_or_group: override for override in map(overrides.parse, self.lines)}

    def is_sweep(self) -> bool:
        if self.flags.multirun or "hydra.mode=MULTIRUN" in self.lines:
            return True
        # An experiment, or a primary config of the user's own, may be a sweep.
        typed = self.typed()
        may_be = ("experiment" in typed or self.name != "config") and "resume" not in typed
        return may_be and self.master().hydra.mode == RunMode.MULTIRUN

    def master(self) -> DictConfig:
        """The configuration of a sweep as a whole. Options that fit only some of its jobs are left to those."""
        fixed = {key: str(o.input_line) for key, o in self.typed().items() if not o.is_sweep_override()}
        hydra = [line for line in self.lines if overrides.is_for_hydra(line)]
        task = {key: line for key, line in fixed.items() if line not in hydra}
        with suppress(ConfigCompositionException, ValueError):
            return self.compose([*hydra, *task.values()], RunMode.MULTIRUN)
        whole = [line for key, line in task.items() if key in ("out", "launcher", "experiment", *SWEEP_KEYS)]
        return self.compose([*hydra, *whole], RunMode.MULTIRUN)

    def show(self) -> bool:
        """Serve Hydra's flags that print something in place of a run."""
        flags = self.flags
        if not (flags.cfg or flags.info or flags.hydra_help or flags.shell_completion):
            if flags.resolve:
                raise ValueError("--resolve goes with --cfg job")
            return False
        if flags.cfg:
            self.compose(self.lines)
        self.hydra.show(flags, self.lines)
        return True

    def compose(self, lines: list[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        try:
            return self.hydra.compose(lines, mode)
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
            group, _, name = (error.missing_cfg_file or "").rpartition("/")
            if group in ("hydra/launcher", "hydra/sweeper"):
                return overrides.missing_plugin(name) or overrides.unknown_option(
                    group, name, self.hydra.options(group)
                )
            return None
        choices = [str(o.input_line) for o in typed if o.key_or_group in groups and not o.is_sweep_override()]
        for override in typed:
            if str(error).startswith(f"Could not override '{override.key_or_group}'"):
                if override.key_or_group.startswith("hydra"):
                    return None
                whole: Any = OmegaConf.to_container(self.hydra.compose(choices))
                chosen = whole.pop("hydra")["runtime"]["choices"]
                return overrides.unknown_key(override.key_or_group, whole, groups, chosen)
        return None
