"""How well sdn.fit recovers eps from eight steps of HK with 200 agents on [0, 1], observed with noise of 0.005.

Run: python experiments/fit_recovery.py [seeds for each eps]
"""

import sys
import time

import numpy as np
import torch

import torchsdn as sdn

AGENTS, STEPS, NOISE = 200, 8, 0.005


def observe(eps, random):
    """The data come from a plain loop, not from the library."""
    states = [random.random(AGENTS)]
    for _ in range(STEPS):
        near = np.abs(states[-1][:, None] - states[-1]) <= np.reshape(eps, (-1, 1))
        states.append(near @ states[-1] / near.sum(1))
    return np.array(states) + random.normal(0, NOISE, (STEPS + 1, AGENTS))


def recover(eps, random):
    """For each bound: its relative error, whether its range holds the truth, and whether it is called determined."""
    states, unknown = observe(eps, random), torch.nn.Parameter(torch.full((AGENTS,), 0.2))
    found = sdn.fit(states, sdn.Lagrangian(states[0], sdn.Distance(unknown)) if np.ndim(eps) else None).parameters[
        "eps"
    ]
    value, low, high, determined = (part.numpy() for part in (found.value, found.low, found.high, found.determined))
    return np.column_stack([abs(value / eps - 1), (low <= eps) & (eps <= high), determined])


def report(name, fits):
    start = time.process_time()
    fits = list(fits)
    errors, covered, determined = np.concatenate(fits).T
    print(
        f"{name:12}{np.median(errors):13.2%}{np.quantile(errors, 0.9):10.2%}{covered.mean():16.0%}"
        f"{determined.mean():12.0%}{(time.process_time() - start) / len(fits):11.1f}",
        flush=True,
    )
    return errors


def main(seeds=20):
    print("eps          median error   9 in 10  range holds it  determined  s per fit")
    errors = [
        report(str(eps), (recover(eps, np.random.default_rng([k, seed])) for seed in range(seeds)))
        for k, eps in enumerate([0.05, 0.1, 0.15, 0.2, 0.3])
    ]
    randoms = map(np.random.default_rng, range(max(1, seeds // 4)))
    report("each agent", (recover(random.uniform(0.05, 0.3, AGENTS), random) for random in randoms))
    print(f"Over all {seeds * len(errors)} fits of a shared eps, the median error is {np.median(errors):.2%}.")
    if np.median(errors) >= 0.02:
        sys.exit("That misses the target of 2%.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
