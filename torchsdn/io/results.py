"""A Result as one NumPy archive."""

import json
import os
import zipfile
import zlib

import numpy as np
import torch

from torchsdn.engines.problem import as_runs
from torchsdn.io.atomic import atomic_write
from torchsdn.io.spaces import space_from, space_in_json
from torchsdn.lagrangian.point import ROUNDING_ULPS
from torchsdn.run.clusters import Cloud
from torchsdn.run.record import Record, Story
from torchsdn.run.resolution import Motion, Resolution, Resolutions, resolve, rounding_of
from torchsdn.run.rest import KINK

FORMAT = 2
_ARRAYS = ("x", "states", "state_steps", "lyapunov", "rose", "step_sizes", "edges", "promised", "observed")
_OPTIONAL = ("distance", "transformed", "mass")
_OF_RESOLUTION = ("gap", "distinct", "finest", "coarse", "settled")


def save_result(result: Record, path: str | os.PathLike[str]) -> None:
    about = {
        "format": FORMAT,
        "dtype": str(result.x.dtype).removeprefix("torch."),
        "engine": result.engine,
        "quantity": result.quantity,
        "runs": [story._asdict() for story in result.stories],
        "resolutions": [{name: getattr(each, name) for name in _OF_RESOLUTION} for each in result.resolutions],
        "space": space_in_json(result.space),
        "pulled": result.pulled,
        "watched": list(result.watched),
        "hints": result.hints,
    }
    tensors = {name: tensor.cpu() for name in _ARRAYS + _OPTIONAL if (tensor := getattr(result, name)) is not None}
    if result.watched:
        tensors["watched"] = torch.stack(list(result.watched.values())).cpu()
    # NumPy has no bfloat16, and float32 holds it exactly.
    arrays = {name: (t.float() if t.dtype == torch.bfloat16 else t).numpy() for name, t in tensors.items()}
    with atomic_write(path) as file:
        np.savez(file, about=np.array(json.dumps(about)), **arrays)


def load_result(path: str | os.PathLike[str]) -> Record:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            about = json.loads(archive["about"].item())
            if about["format"] <= FORMAT:
                names = [*_ARRAYS, *(name for name in (*_OPTIONAL, "watched") if name in archive)]
                tensors = {"distance": None} | {name: torch.from_numpy(archive[name]) for name in names}
                return _assemble(tensors, about)
    except OSError as error:
        raise ValueError(f"cannot read the result {os.fspath(path)}: {error.strerror or error}") from error
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a file that Result.save wrote") from error
    raise ValueError(
        f"{os.fspath(path)} has format {about['format']}, but this torchsdn reads up to {FORMAT}; upgrade torchsdn"
    )


def _assemble(tensors: dict, about: dict) -> Record:
    for name in {"x", "states", "transformed", "mass"} & set(tensors):
        tensors[name] = tensors[name].to(getattr(torch, about["dtype"]))
    stories = [Story(**story) for story in about["runs"]]
    watched = tensors.pop("watched", ())
    record = Record(**tensors, engine=about["engine"], quantity=about["quantity"], stories=stories)
    if about["format"] == 1:
        from_first_format(record)
        return record
    record.resolutions = [Resolution(**each) for each in about["resolutions"]]
    record.space = space_from(about["space"])
    record.hints = dict(about["hints"])
    record.pulled = tuple(about["pulled"]) if about.get("pulled") else None
    record.watched = dict(zip(about["watched"], watched, strict=True))
    return record


def from_first_format(record: Record) -> None:
    """Work out what format 1 lacks from the series that it has. Its verdicts stay as they were given."""
    runs = len(record.stories)
    ulps = ROUNDING_ULPS * torch.finfo(record.x.dtype).eps
    values, promised, observed, sizes = (
        series.cpu().numpy().reshape(len(series), runs)
        for series in (record.lyapunov, record.promised, record.observed, record.step_sizes)
    )
    checked = (np.maximum(abs(promised), abs(observed)) > ulps * (abs(values[1:]) + abs(values[:-1]))).sum(0).tolist()
    stories = record.stories = [
        story._replace(checked=count, cause=KINK if story.status == "stalled" else "")
        for story, count in zip(record.stories, checked, strict=True)
    ]
    first, last = as_runs(record.states[0]), as_runs(record.x)

    def resolution(k: int) -> Resolution:
        # That format holds neither the bound nor tol, so a run that converged is taken to be at rest.
        motion = Motion(True, 0.0, pull=0.0) if stories[k].status == "converged" else Motion(False)
        steps = sizes[: stories[k].steps, k]
        return resolve(Cloud.of(first[k]).points, Cloud.of(last[k]), rounding_of(last[k]), steps, motion)

    record.resolutions = Resolutions(runs, resolution)
