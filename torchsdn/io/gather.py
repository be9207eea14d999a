"""A sweep's folder as one table, with a row for each run."""

import csv
import io
import os
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped, unused-ignore]

from torchsdn.io.atomic import atomic_write
from torchsdn.io.final_table import inert
from torchsdn.io.summary import load_summary
from torchsdn.readers.numerals import is_number

FORMAT = 1
_RESULTS = ["status", "steps", "clusters", "verdict", "rises", "lyapunov", "near_ties", "seconds", "error"]


def gather(folder: Path) -> list[dict[str, Any]]:
    """Rows with the same keys: the job, the settings that varied, and the results."""
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}; give the folder of a sweep, which holds 0, 1, ...")
    jobs = [job for job in folder.iterdir() if (job / ".hydra").is_dir() or (job / "summary.json").exists()]
    if not jobs:
        raise ValueError(f"{folder} holds no jobs; give the folder of a sweep, which holds 0, 1, ...")
    jobs.sort(key=lambda job: (len(job.name), job.name))
    typed = [_overrides(job) for job in jobs]
    keys = dict.fromkeys(key for overrides in typed for key in overrides)
    varied = [key for key in keys if len({overrides.get(key) for overrides in typed}) > 1]
    # A sweep may vary steps, which is also the name of a result.
    names = {key: f"setting_{key}" if key in [*_RESULTS, "job", "run", "format"] else key for key in varied}
    rows = [
        {"job": job.name, **{names[key]: overrides.get(key) for key in varied}, **outcome, "format": FORMAT}
        for job, overrides in zip(jobs, typed, strict=True)
        for outcome in _outcomes(job)
    ]
    columns = ["job", *["run"] * any("run" in row for row in rows), *names.values(), *_RESULTS, "format"]
    return [{column: row.get(column) for column in columns} for row in rows]


def _overrides(job: Path) -> dict[str, str]:
    try:
        lines = yaml.safe_load((job / ".hydra" / "overrides.yaml").read_bytes())
        pairs = [line.partition("=")[::2] for line in lines]
    except (OSError, yaml.YAMLError, TypeError, AttributeError):
        return {}
    return {key.lstrip("+"): value.strip("'\"") for key, value in pairs if key != "out" and "launcher" not in key}


def _outcomes(job: Path) -> list[dict[str, Any]]:
    if (job / "error.txt").exists():
        return [{"status": "failed", "error": " ".join((job / "error.txt").read_text("utf-8", "replace").split())}]
    if not (job / "summary.json").exists():
        return [{"status": "unfinished" if (job / "checkpoint.pt").exists() else "not_started"}]
    try:
        summary = load_summary(job / "summary.json")
    except (ValueError, OSError) as error:
        return [{"status": "failed", "error": str(error)}]
    return [
        {
            **({"run": run} if "runs" in summary else {}),
            "status": figures["status"],
            "steps": figures["steps"],
            "clusters": len(figures["clusters"]),
            "verdict": figures["certificate"]["verdict"],
            "rises": figures["lyapunov"]["rises"],
            "lyapunov": figures["lyapunov"]["last"],
            "near_ties": figures["near_ties"],
            "seconds": summary["seconds"],
        }
        for run, figures in enumerate(summary.get("runs", [summary]))
    ]


def save_rows(rows: list[dict[str, Any]], path: str | os.PathLike[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for cells in [rows[0], *(row.values() for row in rows)]:
        writer.writerow(inert(cell) if isinstance(cell, str) and not is_number(cell) else cell for cell in cells)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
