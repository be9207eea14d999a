"""Running the ensemble at one point of a grid, and what is kept of each run."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.analysis.limit.find import find_limit
from torchsdn.analysis.limit.result import Ending
from torchsdn.lagrangian import Lagrangian
from torchsdn.run.record import Story
from torchsdn.simulation import simulate

_CLUSTERS_KEPT = 100


class Trial(NamedTuple):
    model: Lagrangian
    optimizer: torch.optim.Optimizer
    variants: Any
    steps: int
    tol: float | None
    cluster_tol: float | None

    def last_states(self) -> list[dict[str, Any]]:
        options: dict[str, Any] = {"tol": self.tol, "record": 0, "progress": False, "variants": self.variants}
        result = simulate(self.model, self.optimizer, self.steps, **options)
        return list(map(_kept, result.stories, result.grouped(self.cluster_tol)))

    def limits(self) -> list[dict[str, Any]]:
        limit = find_limit(self.model, self.optimizer, self.steps, variants=self.variants, progress=False)
        return list(map(_kept, limit.endings, limit.grouped(self.cluster_tol)))


def _kept(story: Story | Ending, clusters: tuple[Tensor, Tensor, Tensor]) -> dict[str, Any]:
    centers, sizes, _ = clusters
    shares = (sizes.double() / sizes.sum()).cpu().numpy()
    # Among equal clusters, those that are kept come from all over.
    scattered = np.arange(len(shares)) * 0.618034 % 1
    largest = np.sort(np.lexsort((scattered, -shares))[:_CLUSTERS_KEPT])
    return {
        "status": story.status,
        "steps": story.steps,
        "near_ties": story.near_ties,
        "clusters": len(shares),
        "centers": centers.double().cpu().numpy()[largest],
        "shares": shares[largest],
    }
