"""Running the ensemble at one point of a grid, and what is kept of each run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.analysis.limit.find import find_limit
from torchsdn.analysis.limit.result import Ending, Limit
from torchsdn.engines.problem import as_runs
from torchsdn.lagrangian import Lagrangian
from torchsdn.result import Result
from torchsdn.run.record import Story
from torchsdn.run.variants import Variant
from torchsdn.simulation import simulate

_CLUSTERS_KEPT = 100


class Trial(NamedTuple):
    model: Lagrangian
    optimizer: torch.optim.Optimizer
    variants: Variant | Sequence[Variant]
    steps: int
    tol: float | None
    cluster_tol: float | None
    stop_early: bool = True

    def last_states(self) -> list[dict[str, Any]]:
        options = {"tol": self.tol, "record": 0, "stop_early": self.stop_early, **self._options()}
        result = simulate(self.model, self.optimizer, self.steps, **options)
        return self._kept(result, result.stories)

    def limits(self) -> list[dict[str, Any]]:
        limit = find_limit(self.model, self.optimizer, self.steps, **self._options())
        return self._kept(limit, limit.endings)

    def _options(self) -> dict[str, Any]:
        return {"variants": self.variants, "cluster_tol": self.cluster_tol, "progress": False}

    def _kept(self, outcome: Result | Limit, stories: Sequence[Story | Ending]) -> list[dict[str, Any]]:
        mass = 1.0 if self.model.mass is None else self.model.mass.detach().cpu().double().numpy()
        masses = np.broadcast_to(mass, as_runs(self.model.x).shape[:2])
        resolutions, distinct = (np.ravel(each).tolist() for each in (outcome.resolution, outcome.distinct))
        return list(map(_of_run, stories, outcome.grouped(None), masses, resolutions, distinct))


def _of_run(
    story: Story | Ending, clusters: tuple[Tensor, Tensor, Tensor], mass: np.ndarray, resolution: float, distinct: bool
) -> dict[str, Any]:
    centers, _, labels = clusters
    totals = np.bincount(labels.cpu().numpy(), mass)
    shares = totals / totals.sum()
    # Among equal clusters, those that are kept come from all over.
    scattered = np.arange(len(shares)) * 0.618034 % 1
    largest = np.sort(np.lexsort((scattered, -shares))[:_CLUSTERS_KEPT])
    return {
        "status": story.status,
        "steps": story.steps,
        "near_ties": story.near_ties,
        "resolution": resolution,
        "distinct": distinct,
        "clusters": len(shares),
        "centers": centers.double().cpu().numpy()[largest],
        "shares": shares[largest],
    }
