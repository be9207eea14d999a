"""checkpoint.pt: all that a run needs to carry on."""

import io
import os
import zipfile
from typing import Any

import torch

from torchsdn.io.atomic import atomic_write
from torchsdn.lagrangian.point import ROUNDING_ULPS
from torchsdn.run.rest import KINK
from torchsdn.run.stopping import Status

FORMAT = 2
_KEYS = {"settings", "origin", "inputs", "run", "tracks", "seconds", "warnings"}


def save_checkpoint(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    # Through memory, because torch.save reports a full disk as a fault of its own.
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **content}, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def load_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    damaged = ValueError(f"{os.fspath(path)} is damaged, or is not a checkpoint of torchsdn; restore it from a copy")
    with open(path, "rb") as file:
        try:
            # torch.load does not look at the archive's checksums, so it would take a changed number as it is.
            with zipfile.ZipFile(file) as archive:
                intact = archive.testzip() is None
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True) if intact else None
        except MemoryError:
            raise
        except Exception as error:
            raise damaged from error
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise damaged
    if content["format"] > FORMAT:
        raise ValueError(
            f"{os.fspath(path)} has format {content['format']}, which is newer than the format {FORMAT} that this "
            "torchsdn reads; upgrade torchsdn"
        )
    if not content.keys() >= _KEYS:
        raise damaged
    try:
        return _from_first_format(content) if content["format"] == 1 else content
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise damaged from error


def _from_first_format(content: dict[str, Any]) -> dict[str, Any]:
    """It kept no allowances. NaN leaves its steps out of every sum, and the value's size stands in for its terms'."""
    run = content["run"]
    rows, ends = run["ledger"]["rows"], run["ends"]
    unknown = torch.full_like(rows[:, 0], torch.nan)
    allowance = rows[:, 0].abs() * torch.finfo(run["model"]["x"].dtype).eps
    more = torch.stack([unknown, 2 * ROUNDING_ULPS * allowance, unknown, torch.zeros_like(unknown)], 1)
    converged = torch.where(ends == Status.CONVERGED, 0, torch.nan).double()
    added = {
        "ledger": {**run["ledger"], "rows": torch.cat([rows, more], 1)},
        "moves": converged,
        "sizes": torch.zeros_like(converged),
        "pulls": torch.full_like(converged, torch.nan),
        "causes": dict.fromkeys((ends == Status.STALLED).nonzero().flatten().tolist(), KINK),
        "watcher": {},
    }
    return {**content, "format": FORMAT, "run": {**run, **added}}
