"""What a run is given before its model is built: the start, the graph, tables from files, and random streams."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.parts.graph import Graph
from torchsdn.readers.states import read_states

# A low estimate of what a step and the files at the end hold, so that no size that fits is refused.
_COPIES_OF_THE_STATE = 20

_NO_OPTIONS = " (That is for torchsdn.read_states in Python. Save its result with numpy.save, and name that file here.)"


@dataclass
class Scene:
    """Filled in as the run is built. What came from a file is in ``state_dict``, so a resumed run needs no file."""

    seed: int
    runs: int
    n: Any
    d: Any
    x0: Any = None
    ids: list[str] | None = None
    bounds: Tensor | None = None
    mass: Tensor | None = None
    graph: Graph | None = None
    tables: dict[str, Tensor] = field(default_factory=dict)
    bounds_used: bool = False
    #: The start's file, if it also holds the edges between its agents.
    network_path: str | None = None
    #: What the user types to name a column of ids.
    ids_option: str = "init.id"
    model: Any = None

    def random(self, purpose: str) -> np.random.Generator:
        """A stream that depends on the seed and the purpose alone."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(zlib.crc32(purpose.encode()),)))

    def shape(self) -> tuple[int, int, int]:
        """(runs, n, d), once it is known to fit in memory."""
        runs, n, d = self.runs, _checks.integer("n", self.n, least=1), self.d or 1
        sizes = f"n={n:,}" + f" with d={d:,}" * (d > 1) + f" and runs={runs:,}" * (runs > 1)
        _checks.require_memory(8.0 * _COPIES_OF_THE_STATE * runs * n * d, sizes, "use fewer agents or runs")
        return runs, n, d

    def table(self, path: str, key: str) -> Tensor:
        if key not in self.tables:
            try:
                self.tables[key] = read_states(path)
            except ValueError as error:
                raise ValueError(f"{key}: {error}{_NO_OPTIONS * ('=' in str(error).replace(path, ''))}") from error
        return self.tables[key]

    def state_dict(self) -> dict[str, Any]:
        graph = self.graph and {
            "i": self.graph.i.int(),
            "j": self.graph.j.int(),
            **{name: getattr(self.graph, name) for name in ("weight", "n", "directed", "self_weight")},
        }
        from_files = {name: getattr(self, name) for name in ("ids", "bounds", "mass", "tables")}
        return {"x0": self.x0.cpu(), "graph": graph, **from_files}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.x0, self.ids, self.bounds, self.tables = (state[name] for name in ("x0", "ids", "bounds", "tables"))
        self.mass = state.get("mass")
        if (saved := state["graph"]) is not None:
            self.graph = Graph(saved["i"], saved["j"], saved["weight"], n=saved["n"], directed=saved["directed"])
            self.graph.self_weight = saved["self_weight"]

    def place(self, x0: Any, dtype: torch.dtype, device: torch.device) -> None:
        """Take ``x0`` as the start, in the shape that the model gets: (n,), (n, d) or (runs, n, d)."""
        start = _checks.floats("the start", x0)
        if not 1 <= start.ndim <= 3 or (start.ndim == 3 and len(start) != self.runs):
            raise ValueError(f"init gave shape {tuple(start.shape)}, but must give (n,), (n, d) or (runs, n, d)")
        start = start[:, None] if start.ndim == 1 else start
        for key, found in zip("nd", start.shape[-2:], strict=True):
            if getattr(self, key) not in (None, found):
                raise ValueError(f"{key}={getattr(self, key)}, but the start has {key}={found}; give {key}=null")
            setattr(self, key, found)
        start = start.expand(self.shape())
        start = start if self.runs > 1 else start[0].squeeze(1)
        self.x0 = start.to(device, dtype).contiguous()
