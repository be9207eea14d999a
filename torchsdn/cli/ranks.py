"""The command under torchrun.

Rank 0 is the usual command: it alone reads and writes files. It sends the settings, the inputs and any checkpoint to
the other ranks, which build the same run and step along with it.
"""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchsdn import _checks
from torchsdn._loans import lend
from torchsdn.cli.build import build_run, scene_of
from torchsdn.cli.settings import Settings, device_of
from torchsdn.cli.signals import on_stop_signal
from torchsdn.cli.targets import importable
from torchsdn.engines.split import RankLostError
from torchsdn.run.drive import drive

_TIMEOUT = "TORCHSDN_RANK_TIMEOUT"


def count() -> int:
    """How many processes torchrun has started for this command."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ and "MASTER_ADDR" in os.environ else 1


def is_follower() -> bool:
    return count() > 1 and os.environ["RANK"] != "0"


def require_alone(what: str) -> None:
    if count() > 1:
        raise ValueError(
            f"torchrun shares one run between processes, and cannot share {what}; start it without torchrun"
        )


def _timeout() -> timedelta:
    text = os.environ.get(_TIMEOUT, "300")
    return timedelta(
        seconds=_checks.number(_TIMEOUT, float(text) if text.replace(".", "", 1).isdigit() else text, above=0)
    )


@contextmanager
def joined() -> Iterator[None]:
    """Join the other processes, if there are any."""
    if count() == 1:
        yield
        return
    dist.init_process_group("gloo", timeout=_timeout())
    try:
        yield
    finally:
        dist.destroy_process_group()


def lead(settings: Settings, code_folders: list[str], saved: dict[str, Any] | None) -> tuple[dict[str, Any], Any]:
    """Tell the other ranks what to build. Return the inputs that they were sent, and the group to compute in."""
    _choose_device(settings)
    if saved is None:
        scene = scene_of(settings)
        if settings["reference"]:
            scene.table(settings["reference"], "reference")
    inputs = scene.state_dict() if saved is None else saved["inputs"]
    _broadcast({"settings": settings, "code_folders": code_folders, "inputs": inputs, "run": saved and saved["run"]})
    return inputs, _group(settings)


def follow() -> int:
    """Step along with rank 0, which also reports any mistake or warning."""
    try:
        orders = _broadcast(None)
    except RankLostError:
        return 1
    settings = orders["settings"]
    if settings["threads"]:
        torch.set_num_threads(settings["threads"])
    _choose_device(settings)
    with importable(orders["code_folders"]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, run = build_run(settings, orders["inputs"], orders["run"], group=_group(settings))
        # Nothing is written here, so no states need keeping.
        run.recorder.every = 0
        with on_stop_signal(lambda: setattr(run, "stop_requested", True)):
            drive(run, settings["steps"], progress=False)
    return 0


def _choose_device(settings: Settings) -> None:
    if device_of(settings["device"]).type == "cuda":
        if settings["device"] != "cuda":
            raise ValueError(
                f"under torchrun each rank takes its own GPU, so give device=cuda, not {settings['device']}"
            )
        torch.cuda.set_device(device_of(f"cuda:{os.environ.get('LOCAL_RANK', 0)}"))


def _group(settings: Settings) -> Any:
    return dist.new_group(backend="nccl", timeout=_timeout()) if settings["device"] == "cuda" else dist.group.WORLD


def _broadcast(content: dict[str, Any] | None) -> dict[str, Any]:
    """As the bytes of a checkpoint, since torch's own broadcast of objects would unpickle them."""
    buffer = io.BytesIO()
    if content is not None:
        torch.save(content, buffer)
    _fill_from_leader(size := torch.tensor(buffer.tell()))
    data = bytearray(int(size)) if content is None else buffer.getbuffer()
    _fill_from_leader(torch.frombuffer(data, dtype=torch.uint8))
    return content or torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _fill_from_leader(tensor: torch.Tensor) -> None:
    lend(tensor)
    try:
        dist.broadcast(tensor, 0)
    except RuntimeError as error:
        raise RankLostError("a process was lost before the run began") from error
