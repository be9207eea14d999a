"""A Result as one NumPy archive."""

import json
import os
import zipfile
import zlib

import numpy as np
import torch

from torchsdn.io.atomic import atomic_write
from torchsdn.run.record import Record, Story

FORMAT = 1
_ARRAYS = ("x", "states", "state_steps", "lyapunov", "rose", "step_sizes", "edges", "distance", "promised", "observed")


def save_result(result: Record, path: str | os.PathLike[str]) -> None:
    about = {
        "format": FORMAT,
        "dtype": str(result.x.dtype).removeprefix("torch."),
        "engine": result.engine,
        "quantity": result.quantity,
        "runs": [story._asdict() for story in result.stories],
    }
    tensors = {name: tensor.cpu() for name in _ARRAYS if (tensor := getattr(result, name)) is not None}
    # NumPy has no bfloat16, and float32 holds it exactly.
    arrays = {name: (t.float() if t.dtype == torch.bfloat16 else t).numpy() for name, t in tensors.items()}
    with atomic_write(path) as file:
        np.savez(file, about=np.array(json.dumps(about)), **arrays)


def load_result(path: str | os.PathLike[str]) -> Record:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            about = json.loads(archive["about"].item())
            if about["format"] <= FORMAT:
                tensors = {
                    name: None if name == "distance" and name not in archive else torch.from_numpy(archive[name])
                    for name in _ARRAYS
                }
                return _assemble(tensors, about)
    except OSError as error:
        raise ValueError(f"cannot read the result {os.fspath(path)}: {error.strerror or error}") from error
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a file that Result.save wrote") from error
    raise ValueError(
        f"{os.fspath(path)} has format {about['format']}, but this torchsdn reads up to {FORMAT}; upgrade torchsdn"
    )


def _assemble(tensors: dict, about: dict) -> Record:
    for name in ("x", "states"):
        tensors[name] = tensors[name].to(getattr(torch, about["dtype"]))
    stories = [Story(**story) for story in about["runs"]]
    return Record(**tensors, engine=about["engine"], quantity=about["quantity"], stories=stories)
