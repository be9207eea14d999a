"""How often the limit of heterogeneous HK is proved from a random start, and what the other runs do.

Each proof is tested by letting the floats run on: the network must be the same at their end, and they must end near
the limit.

Run: python experiments/limits.py [share of the starts to try]
"""

import sys
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

import torchsdn as sdn

BATCH = 500


class Setting(NamedTuple):
    """Starts are uniform on [0, 100] in each coordinate, and bounds on [0, ``widest``]."""

    name: str
    runs: int
    n: int
    widest: float
    d: int = 1
    edges: int | None = None
    stubborn: float = 0.0
    rounded_to: float | None = None
    dtype: torch.dtype = torch.float64


SETTINGS = [
    Setting("Simulation 3, top", 200, 1000, 10),
    Setting("Simulation 3, bottom", 200, 1000, 50),
    Setting("on a line", 4000, 10, 50),
    Setting("on a line", 2000, 30, 30),
    Setting("on a line", 1000, 100, 20),
    Setting("in the plane", 500, 30, 60, d=2),
    Setting("on a random graph of mean degree 6", 500, 50, 50, edges=150),
    Setting("a tenth stubborn", 500, 50, 30, stubborn=0.1),
    Setting("starts and bounds rounded to tens", 1000, 10, 50, rounded_to=10),
    Setting("in float32", 500, 100, 20, dtype=torch.float32),
]


def tried(setting, runs, rng):
    """The limits of an ensemble, and how far from each proved one the floats end."""
    x0, bounds = 100 * rng.random((runs, setting.n, setting.d)), setting.widest * rng.random((runs, setting.n))
    if step := setting.rounded_to:
        x0, bounds = step * np.round(x0 / step), step * np.round(bounds / step)
    graph = None
    if setting.edges:
        pairs = np.stack(np.triu_indices(setting.n, 1))
        graph = sdn.Graph(*rng.choice(pairs, setting.edges, replace=False, axis=1), n=setting.n)
    stubborn = sdn.Stubborn(range(round(setting.stubborn * setting.n))) if setting.stubborn else ()
    start, bounds = (torch.from_numpy(values).to(setting.dtype) for values in (x0, bounds))
    limit = sdn.find_limit(sdn.Lagrangian(start, sdn.Distance(bounds), graph=graph), variants=stubborn, progress=False)

    proved = limit.proved
    model = sdn.Lagrangian(limit.reached[proved].double(), sdn.Distance(bounds[proved].double()), graph=graph)
    degrees = model.degree()
    result = sdn.simulate(model, sdn.optim.BCD(model), 100_000, record=0, variants=stubborn, progress=False)
    # The proof leaves out the links of an agent whose bound is 0, which floats make by rounding others onto it.
    listens = bounds[proved] > 0
    changed = ((model.degree() != degrees) & listens).any(1)
    changed |= (result.edges != result.edges[0]).any(0) & listens.all(1)
    return limit, (result.x - limit.x[proved]).abs().amax((1, 2)), int(changed.sum())


def main(share=1.0):
    began, everything, wrong = time.process_time(), Counter(), 0
    print("| model | agents | bounds up to | starts | proved | others | step: median, most | error | floats' gap |")
    for number, setting in enumerate(SETTINGS):
        rng, runs = np.random.default_rng(number), max(1, round(float(share) * setting.runs))
        batches = [tried(setting, min(BATCH, runs - done), rng) for done in range(0, runs, BATCH)]
        limits, gaps, changed = zip(*batches, strict=True)
        statuses = Counter(status for limit in limits for status in limit.status)
        everything += statuses
        steps = torch.cat([limit.steps[limit.proved] for limit in limits])
        error, gap = max(limit.error[limit.proved].max() for limit in limits), torch.cat(gaps).max()
        # Floats stop where a step is lost to rounding, which is short of the limit when the approach is slow.
        wrong += sum(changed) + int((torch.cat(gaps) > error + 1e-8).sum())
        proved = statuses.pop("proved")
        others = ", ".join(f"{count} `{status}`" for status, count in statuses.most_common())
        print(
            f"| {setting.name} | {setting.n} | {setting.widest:g} | {runs} | {proved} | {others} "
            f"| {steps.median()}, {steps.max()} | {error:.0e} | {gap:.0e} |",
            flush=True,
        )
    total, proved = everything.total(), everything.pop("proved")
    print(f"\nProved {proved:,} of {total:,} ({proved / total:.2%}); the others: {dict(everything)}.")
    print(f"{time.process_time() - began:.0f} CPU seconds.")
    if wrong:
        sys.exit(f"The floats contradict {wrong} proofs.")
    return proved, total


if __name__ == "__main__":
    main(*sys.argv[1:])
