"""The settings that tell a figure's reader which run it shows, spelled as the command takes them."""

import os
from collections.abc import Mapping
from typing import Any

from torchsdn.cli.overrides import leaves
from torchsdn.cli.settings import CHANGEABLE, SWEEP_KEYS, Settings, defaults
from torchsdn.io.gather import typed_values

# These change where and how a run is stored or computed, and not its result.
_BOOKKEEPING = {*CHANGEABLE, *SWEEP_KEYS, "out", "resume", "record", "record_bytes", "engine", "watch"}
_READER_OPTIONS = {"id", "encoding", "delimiter", "decimal", "header", "sheet", "comment"}
_USUAL = {"method.lr": 1, "init.low": 0, "init.high": 1, "init.mean": 0, "init.std": 1}
_LONGEST_VALUE = 28


def what_matters(settings: Settings, choices: Mapping[str, str], overrides: list[str]) -> dict[str, str]:
    """The model with its numbers, the method, the size and the seed, and whatever else is not at its default."""
    flat = {key: value for key, value in leaves(settings) if "._" not in key and value is not None}
    plain, typed = dict(leaves(defaults())), typed_values(overrides)
    bounds = [value for key, value in flat.items() if key.startswith("model.") and "eps" in key]
    uses_eps = flat.get("eps") in bounds and "init.bounds" not in flat

    def matters(key: str, value: Any) -> bool:
        group, last = key.partition(".")[0], key.rpartition(".")[2]
        if group in _BOOKKEEPING or (group in ("init", "graph") and last in _READER_OPTIONS):
            return False
        if key in ("n", "seed", "eps"):
            return key != "eps" or uses_eps
        if key in typed or last == "path":
            return True
        # A model's file may give one of its numbers a short key of its own.
        if key != last and last not in plain and flat.get(last) == value:
            return False
        if group in ("model", "graph"):
            return "eps" not in key and type(value) in (int, float)
        if group in ("method", "init"):
            return value != _USUAL.get(key, value)
        return value != plain.get(key)

    found: dict[str, Any] = {}
    for group in ("model", "n", "eps", "d", "runs", "method", "init", "graph", *settings):
        if choices.get(group) not in (None, "uniform", "complete") and f"{group}.path" not in flat:
            found[group] = choices[group]
        found |= {key: value for key, value in flat.items() if key.partition(".")[0] == group and matters(key, value)}
    found |= {key: value for key, value in typed.items() if key.startswith("tuning.")}
    # A default such as 2π would fill a line.
    found |= {key: float(f"{value:.6g}") for key, value in found.items() if type(value) is float and key not in typed}
    return {key: _text(key, value) for key, value in found.items()}


def _text(key: str, value: Any) -> str:
    if isinstance(value, list):
        text = f"[{','.join(_text(key, item) for item in value[:_LONGEST_VALUE])}]"
    elif isinstance(value, str):
        text = os.path.basename(value) if key.endswith(("path", "reference")) else value
    else:
        text = repr(value).lower().removesuffix(".0")
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 1]}…"


def joined(settings: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())
