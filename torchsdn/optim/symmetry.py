"""Whether a model is symmetric, which every one of the paper's theorems needs."""

import torch
from torch import Tensor

from torchsdn.engines import probe
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.parts.links import Links

_MU_DRIFT_ULPS = 1024


def asymmetries(model: Evaluator) -> list[str | None]:
    """For each run, why the model is outside every theorem, or None."""
    problem = model.problem()
    runs, links, measurement = len(problem.like), problem.links, model.measurement
    why: str | None = None
    if links is not None and not links.nonnegative:
        return ["No theorem applies: the graph has negative weights."] * runs
    if links is not None and not links.symmetric:
        why = "its graph is directed"
    elif (mu := model.stored(problem)) is not None and not _mirrored(mu, links):
        why = "its stored dual differs between the two directions of a pair"
    elif problem.bounds is not None:
        low, high = problem.bounds.abs().aminmax(dim=1)
        uneven = (low != high).expand(runs).tolist()
        return [_not_symmetric("its agents have different bounds") if flag else None for flag in uneven]
    elif problem.radius and (bounds := problem.radius.of_pairs) is not None:
        i, j = (links.i, links.j) if links is not None else (slice(None), slice(None))
        why = None if torch.equal(bounds[i, j], bounds.T[i, j]) else "pair_eps differs from its transpose"
    elif measurement.symmetric is not None and not measurement.symmetric:
        why = "its measurement says so"
    elif not (measurement.symmetric and measurement.built_in):
        why = probe.asymmetry(problem, model.transformed(problem.like))
    return [why and _not_symmetric(why)] * runs


def _not_symmetric(why: str) -> str:
    return f"No theorem applies: the model is not symmetric, since {why}."


def _mirrored(mu: Tensor, links: Links | None) -> bool:
    if links is None:
        forth, back = mu, mu.transpose(1, 2)
    elif links.directed and len(links.edge):
        forth = mu.index_select(1, links.edge)
        back = forth[:, (links.j.long() * links.n + links.i).argsort()]
    else:
        return True
    # A g that is symmetric only up to rounding lets the two directions drift a little apart.
    return bool((forth - back).abs().max() <= _MU_DRIFT_ULPS * torch.finfo(mu.dtype).eps * forth.max())
