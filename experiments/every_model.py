"""Each model of conf/model/, on its defaults, against its plain NumPy loop. benchmark.py prints the table."""

import copy
import time
from pathlib import Path

import numpy as np
from plain_models import STEPS, plain_drift

import torchsdn as sdn
from torchsdn.cli.build import build
from torchsdn.cli.composer import Composer
from torchsdn.cli.settings import settings_of

NAMES = sorted(path.stem for path in (Path(__file__).parents[1] / "conf" / "model").glob("*.yaml"))
SIZES = 100, 1000
# Both sides take as many steps as NumPy does in this time, whether or not the agents have come to rest.
SECONDS = 0.25


def ratio(name, n, seed, rounds, scale):
    """How many times faster torchsdn is, or None if the two do not take the same first steps."""
    with Composer([f"model={name}", f"n={n}", f"seed={seed}"]) as composer:
        setup = build(settings_of(composer.compose(composer.lines)))
    step = STEPS[name](setup.model, setup.optimizer, plain_drift(name, setup.variants))
    drifts = any(isinstance(variant, sdn.Drift) for variant in setup.variants)

    def ours(steps):
        model, optimizer, variants = copy.deepcopy((setup.model, setup.optimizer, setup.variants))
        start = time.perf_counter()
        # A drift is traced only if it is known to depend on the state alone, which stop_early=False would deny.
        result = sdn.simulate(model, optimizer, steps, record=0, variants=variants, stop_early=drifts, progress=False)
        return time.perf_counter() - start, result

    @np.errstate(all="ignore")
    def theirs(steps):
        x, start = setup.model.x.detach().numpy().copy(), time.perf_counter()
        for _ in range(steps):
            x = step(x)
        return time.perf_counter() - start, x

    # Gossip's two sides draw other pairs.
    if not isinstance(setup.optimizer, sdn.optim.Gossip) and not np.allclose(ours(2)[1].x, theirs(2)[1], 1e-9, 1e-9):
        return None
    steps = ours(max(2, round(SECONDS * scale * 5 / theirs(5)[0])))[1].steps
    slow, fast = np.min([(theirs(steps)[0], ours(steps)[0]) for _ in range(rounds)], 0)
    return slow / fast
