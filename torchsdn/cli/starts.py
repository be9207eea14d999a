"""The targets of the group ``init``. Run k of an ensemble starts the same however many runs follow it."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsdn import _checks
from torchsdn.cli.scene import Scene
from torchsdn.readers.states import read_agents


def uniform(scene: Scene, low: float, high: float) -> np.ndarray:
    return scene.random("start").uniform(*_interval(low, high), scene.shape())


def normal(scene: Scene, mean: float, std: float) -> np.ndarray:
    mean, std = _checks.number("init.mean", mean), _checks.number("init.std", std, least=0)
    return scene.random("start").normal(mean, std, scene.shape())


def equidistant(scene: Scene, low: float, high: float) -> np.ndarray:
    (low, high), (_, n, d) = _interval(low, high), scene.shape()
    side = round(n ** (1 / d))
    side += side**d < n
    places, rest = np.zeros((n, d)), np.arange(n)
    for axis in range(d):
        rest, places[:, axis] = np.divmod(rest, side)
    # Dividing last gives the float nearest to each point of [0, 1], and whole numbers exactly.
    return low + (high - low) * places / max(side - 1, 1)


def file(scene: Scene, path: Any, columns: Any = None, bounds: Any = None, **options: Any) -> Tensor:
    check_reader_options("init", options, ["id", "mass", "levels", "drop_missing"])
    for key, value in (
        ("columns", columns),
        ("id", options.get("id")),
        ("mass", options.get("mass")),
        ("bounds", bounds),
    ):
        check_columns(f"init.{key}", value, several=key == "columns")
    agents = read_agents(path, columns, extra=[] if bounds is None else [bounds], option_prefix="init.", **options)
    scene.ids, scene.mass, scene.bounds = agents.ids, agents.mass, agents.extra.get(bounds)
    scene.network_path = path if agents.has_edges else None
    return agents.states


def check_reader_options(group: str, options: dict[str, Any], own: list[str]) -> None:
    for name, value in options.items():
        known = [*own, "encoding", "delimiter", "decimal", "header", "sheet", "comment"]
        _checks.choice(f"an option of {group}=file", name, known)
        if name.startswith("drop_") or (name == "diagonal" and value is not None):
            _checks.flag(f"{group}.{name}", value)


def check_columns(key: str, value: Any, several: bool) -> None:
    for column in value if several and isinstance(value, list) else [] if value is None else [value]:
        if isinstance(column, bool) or not isinstance(column, str | int):
            raise ValueError(f"{key} takes a column's name or its number from 0, got {_checks.brief(column)}")


def _interval(low: Any, high: Any) -> tuple[float, float]:
    low, high = _checks.number("init.low", low), _checks.number("init.high", high)
    if low > high or math.isinf(high - low):
        raise ValueError(f"init.low={low:g} must be at most init.high={high:g}, and a finite distance from it")
    return low, high
