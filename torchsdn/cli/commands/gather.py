"""``torchsdn gather DIR``."""

import argparse
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

from torchsdn.cli import folders, mistakes, titles
from torchsdn.io.gather import Gathered, gather, rows_of, save_rows
from torchsdn.io.summary import load_summary
from torchsdn.io.trajectory import load_lyapunov
from torchsdn.report.table import table
from torchsdn.report.tracks import spaced

_TABLE, _FIGURE = "results.csv", "comparison.png"
_MOST_LINES, _MOST_CURVES = 60, 200


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "torchsdn gather", description=f"Print a sweep's results as a table, and write {_TABLE} and {_FIGURE}."
    )
    parser.add_argument("folder", type=Path, help="the sweep's folder")
    parser.add_argument("-o", "--out", type=Path, help=f"the CSV file to write (default: {_TABLE} in that folder)")
    parser.add_argument("--figure", type=Path, help=f"the figure to write, as PNG, PDF or SVG (default: {_FIGURE})")
    arguments = parser.parse_args(argv)
    folder, out, figure = (path and path.expanduser() for path in (arguments.folder, arguments.out, arguments.figure))
    for flag, path in (("--out", out), ("--figure", figure)):
        if path and path.name in folders.RUN_FILES and path.exists():
            raise ValueError(f"{path} belongs to a run, and is never overwritten; choose another {flag}")
    reasons = {job.name: error for job in report(folder, out, figure) if (error := job.outcomes[0].get("error"))}
    for line in mistakes.failures(reasons):
        print(line)
    return 0


def report(folder: Path, out: Path | None = None, figure: Path | None = None) -> list[Gathered]:
    """Print the table, and write the CSV and the figure."""
    jobs = gather(folder)
    rows, out = rows_of(jobs), out or folder / _TABLE
    save_rows(rows, out)
    print(table([(_label_cells(job), job.outcomes) for job in jobs[:_MOST_LINES]]))
    if len(jobs) > _MOST_LINES:
        print(f"and {len(jobs) - _MOST_LINES:,} more jobs")
    statuses = ", ".join(f"{count} {status}" for status, count in Counter(row["status"] for row in rows).most_common())
    print(f"\n{out}: {statuses}", flush=True)
    if figure or os.access(folder, os.W_OK):
        _draw([job for job in jobs if "steps" in job.outcomes[0]], folder, figure or folder / _FIGURE)
    else:
        warnings.warn(f"no figure is drawn, since {folder} cannot be written to; give --figure FILE", stacklevel=1)
    return jobs


def _label_cells(job: Gathered) -> dict[str, str]:
    varied = {key: value or "" for key, value in job.varied.items()}
    return varied if job.name == folders.name_for(varied) else {"job": job.name, **varied}


def _draw(jobs: list[Gathered], folder: Path, path: Path) -> None:
    from torchsdn.report.canvas import save
    from torchsdn.report.comparison import Entry, draw_comparison
    from torchsdn.report.dashboard import show_comparison

    chosen = [jobs[k] for k in spaced(len(jobs), _MOST_CURVES)]
    entries = []
    for job, label in zip(chosen, _shortened([_label(job) for job in chosen]), strict=True):
        try:
            entries.append(Entry(label, load_lyapunov(job.folder / "trajectory.npz"), job.outcomes))
        except ValueError as error:
            warnings.warn(f"the figure leaves out job {job.name}: {error}", stacklevel=1)
    if not entries:
        return
    title = titles.joined(_in_common(chosen)) + f" ({len(chosen)} of {len(jobs):,} jobs)" * (len(chosen) < len(jobs))
    figure = draw_comparison(entries, title)
    save(figure, path)
    print(path)
    if os.access(folder, os.W_OK):
        show_comparison(figure, folder)


def _label(job: Gathered) -> str:
    """Jobs that differ only in their seed share a label, and so a colour."""
    varied = {key: value for key, value in job.varied.items() if value is not None}
    if len(job.varied) > 1:
        varied.pop("seed", None)
    return titles.joined(varied) or job.name


def _shortened(labels: list[str]) -> list[str]:
    """A sweeper draws values of 17 digits. Four are shown, if they tell the jobs apart."""
    short = [
        re.sub(r"(?<==)-?\d+\.\d{10,}(e[-+]\d+)?", lambda value: f"{float(value[0]):.4g}", text) for text in labels
    ]
    return short if len(set(short)) == len(set(labels)) else labels


def _in_common(jobs: list[Gathered]) -> dict[str, str]:
    each = []
    for job in jobs:
        settings, hydra, lines = (folders.read_hydra(job.folder, name) for name in ("config", "hydra", "overrides"))
        # A job whose .hydra/ is missing or damaged has no say in the title.
        with suppress(TypeError, KeyError, AttributeError, ValueError, OSError):
            # A file brings its own size.
            summary = load_summary(job.folder / folders.SUMMARY)
            settings = {**settings, "n": summary["n"], "d": summary["d"]}
            each.append(titles.what_matters(settings, hydra["hydra"]["runtime"]["choices"], lines or []))
    shared = each[0].items() if each else ()
    return {key: value for key, value in shared if all(other.get(key) == value for other in each)}
