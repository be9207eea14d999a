"""trajectory.npz: a run's recorded states and its Lyapunov curve."""

import os
import zipfile

import numpy as np

from torchsdn.io.atomic import atomic_write
from torchsdn.run.record import Record

FORMAT = 2


def save_trajectory(result: Record, path: str | os.PathLike[str]) -> None:
    names = ["states", "state_steps", "lyapunov", "x", "distance", "mass"]
    arrays = {name: tensor.cpu().numpy() for name in names if (tensor := getattr(result, name)) is not None}
    arrays |= {f"watch/{name}": series.cpu().numpy() for name, series in result.watched.items()}
    with atomic_write(path) as file:
        np.savez(file, format=np.array(FORMAT), **arrays)


def load_lyapunov(path: str | os.PathLike[str]) -> np.ndarray:
    """The curve alone, of shape (steps + 1, runs). The states are not read."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            version, values = int(archive["format"]), archive["lyapunov"]
        if version <= FORMAT:
            return values.reshape(len(values), -1)
    except OSError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error.strerror or error}") from error
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a trajectory that torchsdn wrote") from error
    raise ValueError(
        f"{os.fspath(path)} has format {version}, but this torchsdn reads up to {FORMAT}; upgrade torchsdn"
    )
