"""trajectory.npz: a run's recorded states and its Lyapunov curve."""

import os

import numpy as np

from torchsdn.io.atomic import atomic_write
from torchsdn.run.record import Record

FORMAT = 1


def save_trajectory(result: Record, path: str | os.PathLike[str]) -> None:
    names = ["states", "state_steps", "lyapunov", "x", *["distance"] * (result.distance is not None)]
    arrays = {name: getattr(result, name).cpu().numpy() for name in names}
    with atomic_write(path) as file:
        np.savez(file, format=np.array(FORMAT), **arrays)
