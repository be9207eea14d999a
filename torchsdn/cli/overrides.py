"""The key=value arguments: reading them as people type them, and naming what is wrong with them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from torchsdn.cli.commands import COMMANDS
from torchsdn.cli.mistakes import suggestion

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm", "ray": "ray", "optuna": "optuna"}
# What people call a key, where that does not look like its name.
_OTHER_NAMES = {"agents": "n", "num_agents": "n", "n_agents": "n", "dim": "d", "optimizer": "method", "dir": "out"}


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def parse(line: str) -> Override:
    return OverridesParser.create().parse_overrides([line])[0]


def is_for_hydra(line: str) -> bool:
    return line.lstrip("+~").startswith(("hydra.", "hydra/"))


def tidy(argument: str) -> str:
    """The argument in Hydra's grammar, which needs quotes around accents and brackets in a file's or column's name."""
    key, equals, value = argument.partition("=")
    if not equals and not key.startswith("~"):
        raise ValueError(
            f"{argument!r} is neither key=value nor a command.{suggestion(argument, COMMANDS)} "
            "Write no spaces around = or after a comma, and see torchsdn --help."
        )
    plain = not value.startswith(("'", '"')) and "${" not in value and value not in ("null", "")
    if plain and key in ("out", "resume"):
        return f"{key}={quoted(value)}"
    readings = [argument]
    if plain and re.search(r"path$|columns$|\.id$|\.bounds$|\.weight$|sheet$|agents$|^reference$|miter$|comment$", key):
        inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
        items = ",".join(item if item.isdecimal() else quoted(item.strip()) for item in inner.split(","))
        readings.append(f"{key}={quoted(value) if value == ',' else items if inner == value else f'[{items}]'}")
    for reading in readings:
        try:
            parse(reading)
            return reading
        except HydraException:
            continue
    raise ValueError(
        f"cannot read {argument!r}. Write key=value, a list as key=[a,b], a sweep as -m key=a,b or -m 'key=range(5)', "
        "and text with other signs as \"key='text'\"."
    )


def leaves(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def unknown_key(key: str, config: Mapping[str, Any], groups: Mapping[str, list[str]], chosen: Mapping[str, Any]) -> str:
    keys = [name for name, _ in leaves(config) if "._" not in name and not name.startswith("tuning.")]
    group, _, option = key.partition(".")
    if group in ("init", "graph") and option == "path":
        return f"{key} needs {group}=file as well."
    own = list(dict.fromkeys(name.split(".")[1] for name in keys if name.startswith(f"{group}.")))
    ending = [
        name for name in keys if name.endswith(f".{key.rpartition('.')[2]}") and name.startswith(group * bool(option))
    ]
    if ending or key in _OTHER_NAMES:
        near = f" Did you mean {ending[0] if ending else _OTHER_NAMES[key]}?"
    elif option and group in config:
        inside = [name.partition(".")[2] for name in keys if name.startswith(f"{group}.")]
        near = suggestion(option, inside).replace("mean ", f"mean {group}.")
    else:
        near = suggestion(key, [*groups, *keys])
    if option and group in chosen and group in config:
        return f"there is no key {key}.{near} {group}={chosen[group]} takes {', '.join(own) or 'no options'}."
    return f"there is no key {key}.{near} See torchsdn --help, or all keys with --cfg job."


def unknown_option(group: str, option: Any, options: list[str]) -> str:
    return f"there is no {group}={option}.{suggestion(str(option), options)} Choose from {', '.join(options)}."


def missing_plugin(name: str) -> str | None:
    extra = _EXTRAS.get(name)
    return extra and f'{name} needs the extra "{extra}": pip install ".[{extra}]"'
