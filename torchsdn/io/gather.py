"""A sweep's folder as one table, with a row for each run."""

import csv
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import yaml  # type: ignore[import-untyped, unused-ignore]

from torchsdn.io.atomic import atomic_write
from torchsdn.io.final_table import inert
from torchsdn.io.outcomes import outcomes_of
from torchsdn.io.summary import load_summary
from torchsdn.readers.numerals import is_number

FORMAT = 2
_RESULTS = [
    "status",
    "steps",
    "clusters",
    "verdict",
    "rises",
    "lyapunov",
    "near_ties",
    "seconds",
    "error",
    "distinct",
    "resolution",
]
_NOT_SETTINGS = ("out", "named", "gather", "objective")


class Gathered(NamedTuple):
    """A job: its folder, its name inside the sweep's, the settings that varied, and how each of its runs came out."""

    folder: Path
    name: str
    varied: dict[str, str | None]
    outcomes: list[dict[str, Any]]


def jobs_in(root: Path) -> list[Path]:
    """The runs' folders at any depth, in the order of their names, with numbers taken as numbers."""
    found = []
    for place, inner, _ in os.walk(root):
        folder = Path(place)
        if folder != root and _is_job(folder):
            found.append(folder)
        inner[:] = [name for name in inner if not name.startswith(".")]
        # The walk follows no links, since they may form a circle, but a link to a run counts.
        children = [folder / name for name in inner]
        found += [child for child in children if child.is_symlink() and _is_job(child)]
    return sorted(found, key=lambda job: _in_order(job.relative_to(root).as_posix()))


def _is_job(folder: Path) -> bool:
    return (folder / ".hydra").is_dir() or (folder / "summary.json").exists()


def _in_order(name: str) -> list[str | tuple[float, str]]:
    pieces = re.split(r"((?:(?<==)-)?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?)", name)
    return [(float(piece), piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def gather(folder: Path) -> list[Gathered]:
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}; give the folder of a sweep, which holds a folder for each job")
    if not (jobs := jobs_in(folder)):
        raise ValueError(f"{folder} holds no jobs; give the folder of a sweep, which holds a folder for each job")
    typed = [_overrides(job) for job in jobs]
    keys = dict.fromkeys(key for overrides in typed for key in overrides)
    varied = [key for key in keys if len({overrides.get(key) for overrides in typed}) > 1]
    return [
        Gathered(job, job.relative_to(folder).as_posix(), {key: overrides.get(key) for key in varied}, _outcomes(job))
        for job, overrides in zip(jobs, typed, strict=True)
    ]


def rows_of(jobs: list[Gathered]) -> list[dict[str, Any]]:
    """A row for each run, all with the same keys: the job, the settings that varied, and the results."""
    # A sweep may vary steps, which is also the name of a result.
    names = {key: f"setting_{key}" if key in [*_RESULTS, "job", "run", "format"] else key for key in jobs[0].varied}
    rows = [
        {"job": job.name, **{names[key]: value for key, value in job.varied.items()}, **outcome, "format": FORMAT}
        for job in jobs
        for outcome in job.outcomes
    ]
    first = ["job", "run"] if any("run" in row for row in rows) else ["job"]
    columns = [*first, *names.values(), *_RESULTS, "format"]
    return [{column: row.get(column) for column in columns} for row in rows]


def typed_values(lines: Iterable[str]) -> dict[str, str]:
    """Each override's key, and its value as it was typed."""
    return {key.lstrip("+"): value.strip("'\"") for key, _, value in (line.partition("=") for line in lines)}


def _overrides(job: Path) -> dict[str, str]:
    try:
        typed = typed_values(yaml.safe_load((job / ".hydra" / "overrides.yaml").read_bytes()))
    except (OSError, yaml.YAMLError, TypeError, AttributeError):
        return {}
    return {key: value for key, value in typed.items() if key not in _NOT_SETTINGS and "launcher" not in key}


def _outcomes(job: Path) -> list[dict[str, Any]]:
    if (job / "error.txt").exists():
        return [{"status": "failed", "error": " ".join((job / "error.txt").read_text("utf-8", "replace").split())}]
    if not (job / "summary.json").exists():
        return [{"status": "unfinished" if (job / "checkpoint.pt").exists() else "not_started"}]
    try:
        return outcomes_of(load_summary(job / "summary.json"))
    except (ValueError, OSError) as error:
        return [{"status": "failed", "error": str(error)}]


def save_rows(rows: list[dict[str, Any]], path: str | os.PathLike[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for cells in [rows[0], *(row.values() for row in rows)]:
        writer.writerow(inert(cell) if isinstance(cell, str) and not is_number(cell) else cell for cell in cells)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
