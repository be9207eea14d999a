"""``torchsdn fit DIR``."""

import argparse
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsdn import _checks
from torchsdn.analysis.fit.estimate import fit
from torchsdn.analysis.fit.result import FitResult
from torchsdn.cli import folders, overrides
from torchsdn.cli.build import build, scene_of
from torchsdn.cli.commands._configs import INTERRUPTED, composing, parser_for, settings_with
from torchsdn.cli.scene import Scene
from torchsdn.cli.settings import Settings
from torchsdn.cli.targets import call
from torchsdn.engines.problem import as_runs
from torchsdn.io.gather import save_rows
from torchsdn.io.trajectory import FORMAT
from torchsdn.lagrangian import Lagrangian
from torchsdn.readers.panels import read_panel
from torchsdn.readers.tables import Column

_TABLE_OPTIONS = [
    *("columns", "id", "time", "levels", "drop_missing"),
    *("encoding", "delimiter", "decimal", "header", "sheet", "comment"),
]


def main(argv: list[str]) -> int:
    parser = parser_for(
        "fit",
        "Estimate a model's parameters from observed states. A run's folder brings its own settings.",
        "waves.csv model=smooth_hk --learn eps,beta",
    )
    parser.add_argument("data", type=Path, help="a run's folder, its trajectory.npz, or a table of observations")
    _add_table_flags(parser)
    parser.add_argument("--learn", help="the unknown settings of the model's parts (default: the measurement's)")
    parser.add_argument("--per-agent", action="store_true", help="fit a bound for each agent")
    parser.add_argument("--held-out", type=float, default=0.25, help="the share of the steps to test on")
    parser.add_argument("-o", "--out", type=Path, help="a new CSV file for the estimates")
    flags, rest = parser.parse_known_args(argv)
    path, out = flags.data.expanduser(), flags.out and flags.out.expanduser()
    path = path / "trajectory.npz" if path.is_dir() else path
    if out and (out.exists() or not out.parent.is_dir()):
        raise ValueError(f"--out must be a new file in a folder that exists, got {out}")
    states, state_steps, ids = _read(path, flags)
    with composing(rest) as composer:
        earlier = folders.read_hydra(path.parent, "overrides") if path.name == "trajectory.npz" else None
        typed = composer.typed()
        kept = [line for line in earlier or () if not _replaced(overrides.parse(line).key_or_group, typed)]
        sizes = dict(zip(("runs", "n", "d"), as_runs(states[0]).shape, strict=True))
        settings = settings_with(composer.compose(kept + composer.lines), sizes)
        model, optimizer, variants, *_ = build(settings, _inputs(settings, states[0], ids))
        if any(variant.drifts for variant in variants):
            raise ValueError(
                "the fit predicts the optimizer's step alone, so it takes no drift; drift=null leaves it out"
            )
        if any(type(variant).__name__ != "Noise" for variant in variants):
            warnings.warn("the fit takes every agent to move at every step, and these do not", stacklevel=1)
        _make_unknown(model, flags.learn, flags.per_agent)
        states = states.reshape(len(states), *model.x.shape)
        result = fit(states, model, optimizer, held_out=flags.held_out, state_steps=state_steps)
    print(result)
    if out:
        save_rows(_rows(result), out)
    return INTERRUPTED if result.status == "stopped" else 0


def _replaced(key: str, typed: dict[str, Any]) -> bool:
    return key in typed or key.partition(".")[0] in typed


def _inputs(settings: Settings, x0: Tensor, ids: list[str] | None) -> dict[str, Any]:
    """The first observation as the start, and the graph matched to the observed agents."""
    if ids is None and "path" in settings["init"]:
        return {**scene_of(settings).state_dict(), "x0": x0}
    if settings["init"].get("mass") is not None:
        raise ValueError("init.mass goes by the rows of init.path, and cannot be matched to --id; leave --id out")
    scene = Scene(settings["seed"], settings["runs"], settings["n"], settings["d"], x0, ids, ids_option="--id")
    scene.graph = call(settings["graph"], "graph", scene)
    return scene.state_dict()


def _add_table_flags(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("a table", "It has a column for each step, or a row for each agent and step.")
    table.add_argument("--columns", type=_columns, help="the states' columns in order of time, with commas between")
    table.add_argument("--id", type=_column, help="the column of the agents' ids")
    table.add_argument("--time", type=_column, help="the column that says which step a row belongs to")
    table.add_argument("--levels", type=lambda text: text.split(","), help="answers in words, from lowest to highest")
    table.add_argument("--drop-missing", action="store_true", help="leave out the agents that lack an observation")
    table.add_argument("--header", type=_header, help="true, false, or the header's line")
    table.add_argument("--sheet", type=_column, help="a workbook's sheet, or an archive's array")
    for name in ("encoding", "delimiter", "decimal", "comment"):
        table.add_argument(f"--{name}", help=f"as init.{name}")


def _column(text: str) -> Column:
    return int(text) if text.isdecimal() else text


def _columns(text: str) -> list[Column] | None:
    return list(map(_column, text.split(","))) if text else None


def _header(text: str) -> Column:
    return {"true": True, "false": False}.get(text.lower(), _column(text))


def _read(path: Path, flags: argparse.Namespace) -> tuple[Tensor, Any, list[str] | None]:
    """The states, their steps if the file has them, and the agents' ids."""
    if path.suffix == ".npz" and flags.sheet is None:
        return *_read_trajectory(path), None
    panel = read_panel(path, option_prefix="--", **{name: getattr(flags, name) for name in _TABLE_OPTIONS})
    return panel.states, None, panel.ids


def _read_trajectory(path: Path) -> tuple[Tensor, Any]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            version = int(archive.get("format", FORMAT))
            states, state_steps = archive["states"], archive.get("state_steps")
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            f"{path} is damaged, or is not a NumPy archive with an array named states. "
            "--sheet=... names another array, with a row for each agent and a column for each step"
        ) from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, but this torchsdn reads up to {FORMAT}; upgrade torchsdn")
    if not 2 <= states.ndim <= 4 or len(states) < 2:
        raise ValueError(f"{path} holds states of shape {states.shape}, but a fit needs two or more: (steps + 1, n)")
    return _checks.floats("states", states), state_steps


def _make_unknown(model: Lagrangian, learn: str | None, per_agent: bool) -> None:
    parts: list[Any] = [part for part in (model.measurement, model.potential, model.dual) if part is not None]
    owners = {name: part for part in parts for name in part.least_settings if getattr(part, name) is not None}
    names = learn.split(",") if learn else [name for name, part in owners.items() if part is model.measurement]
    if per_agent and "eps" not in names:
        raise ValueError("--per-agent fits eps, so the model must have one and --learn must name it")
    for name in names:
        part = owners[_checks.choice("--learn", name, owners)]
        start = getattr(part, name).to(model.x)
        if name == "eps":
            # A run's own bounds are the answer, so they must not be the first guess.
            shape = model.x.shape[:2] if model.x.ndim == 3 else model.x.shape[:1]
            start = model.x.detach().std(correction=0).div(2).expand(shape if per_agent else start.shape)
        setattr(part, name, nn.Parameter(start.clone(memory_format=torch.contiguous_format)))


def _rows(result: FitResult) -> list[dict[str, Any]]:
    fields = ("value", "low", "high", "determined")
    return [
        {"parameter": name, "index": index, **dict(zip(fields, values, strict=True))}
        for name, fitted in result.parameters.items()
        for index, values in enumerate(zip(*(getattr(fitted, f).flatten().tolist() for f in fields), strict=True))
    ]
