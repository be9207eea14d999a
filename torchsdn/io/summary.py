"""summary.json: how a run went, in strict JSON."""

import json
import math
import os
import platform
from importlib.metadata import version
from typing import Any

from torch import Tensor

from torchsdn._version import __version__
from torchsdn.engines.problem import as_runs
from torchsdn.io.atomic import atomic_write
from torchsdn.io.spaces import space_in_json
from torchsdn.run.record import Record
from torchsdn.run.wording import NEAR_TIES_ADVICE

FORMAT = 2
# An ensemble's status is the first of these that any of its runs has.
_LEAST_SETTLED_FIRST = ["stopped", "max_steps", "diverged", "stalled", "cycle", "converged"]


def summary_of(result: Record, *, seconds: float, processes: int = 1, **more: Any) -> dict[str, Any]:
    count, n, d = as_runs(result.x).shape
    runs = [_figures(result, run) for run in range(count)]
    whole = _together(result, runs) if result.is_ensemble else runs[0]
    return {
        "format": FORMAT,
        "n": n,
        "d": d,
        **({} if result.space is None else {"space": space_in_json(result.space)}),
        **whole,
        **({"hints": result.hints} if result.hints else {}),
        **({"near_ties_advice": NEAR_TIES_ADVICE} if whole["near_ties"] else {}),
        "engine": result.engine,
        "processes": processes,
        "seconds": round(seconds, 3),
        **more,
        "versions": {
            "torchsdn": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("torch", "numpy", "numba")},
        },
        **({"runs": runs} if result.is_ensemble else {}),
    }


def _figures(result: Record, run: int) -> dict[str, Any]:
    story = result.stories[run]
    values = result.lyapunov.reshape(len(result.lyapunov), -1)[:, run]
    centers, sizes, _ = result.grouped(None)[run]
    places = centers.reshape(len(sizes), -1).squeeze(1).tolist()
    figures: dict[str, Any] = {
        "status": story.status,
        "steps": story.steps,
        "period": story.period,
        "cause": (result.cause[run] if result.is_ensemble else result.cause) or None,
        "lyapunov": {**_ends(values), "rises": int(result.rises[run]) if result.is_ensemble else result.rises},
        "certificate": {"verdict": story.verdict, "reason": story.reason, "checked": story.checked},
        "clusters": [{"center": place, "size": size} for place, size in zip(places, sizes.tolist(), strict=True)],
        "resolution": result.resolutions[run].gap,
        "distinct": result.resolutions[run].distinct,
        "near_ties": story.near_ties,
    }
    if result.mass is not None:
        for cluster, mass in zip(figures["clusters"], result.cluster_masses(run).tolist(), strict=True):
            cluster["mass"] = mass
    if result.watched:
        figures["watched"] = {name: _ends(own.reshape(len(own), -1)[:, run]) for name, own in result.watched.items()}
    if result.distance is not None:
        figures["distance"] = _ends(result.distance.reshape(len(values), -1)[:, run])
    return figures


def _together(result: Record, runs: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "status": min(result.status, key=_LEAST_SETTLED_FIRST.index),
        "steps": max(run["steps"] for run in runs),
        "period": None,
        "cause": next((run["cause"] for run in runs if run["cause"]), None),
        "lyapunov": {**_ends(result.lyapunov.mean(1)), "rises": int(result.rises.sum())},
        "certificate": {
            "verdict": result.certificate.verdict,
            "reason": result.certificate.reason,
            "checked": sum(story.checked for story in result.stories),
        },
        "clusters": runs[0]["clusters"],
        "resolution": runs[0]["resolution"],
        "distinct": all(run["distinct"] for run in runs),
        "near_ties": sum(run["near_ties"] for run in runs),
        **({"watched": {name: _ends(own.mean(1)) for name, own in result.watched.items()}} if result.watched else {}),
    }


def _ends(series: Tensor) -> dict[str, float]:
    return {"first": series[0].item(), "last": series[-1].item()}


def save_summary(summary: dict[str, Any], path: str | os.PathLike[str]) -> None:
    # One line for each key: indenting a million clusters would take seconds.
    lines = ",\n".join(f"  {json.dumps(key)}: {_strict(value)}" for key, value in summary.items())
    with atomic_write(path) as file:
        file.write(f"{{\n{lines}\n}}\n".encode())


def _strict(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value))


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load_summary(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            summary = json.load(file)
        if summary["format"] <= FORMAT:
            for figures in [summary, *summary.get("runs", [])]:
                _ = figures["status"], figures["steps"], figures["clusters"], figures["certificate"]["verdict"]
            return summary
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a summary that torchsdn wrote") from error
    raise ValueError(
        f"{os.fspath(path)} has format {summary['format']}, but this torchsdn reads up to {FORMAT}; upgrade torchsdn"
    )
