"""The time of a step of each engine on a device, beside the CPU's.

Run: python experiments/device_speed.py [--device cuda] [--scale 1]

The exit status is 1 if the two end in different states.
"""

import argparse
import sys
import time

import numpy as np
import torch

import torchsdn as sdn

STEPS = 5


def own_g(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.01


def ring(n):
    return sdn.Graph(np.tile(np.arange(n), 2), np.concatenate([(np.arange(n) + hop) % n for hop in (1, 2)]))


# The state's shape, and the parts for that many agents.
CASES = {
    "on a line": ((10**6, 1), lambda n: {"measurement": sdn.Distance(0.01)}),
    "in the plane": ((20_000, 2), lambda n: {"measurement": sdn.Distance(0.05)}),
    "on a graph": ((10**6, 1), lambda n: {"measurement": sdn.Distance(0.3), "graph": ring(n)}),
    "smooth": ((5000, 1), lambda n: {"measurement": sdn.Distance(0.1), "dual": sdn.Transfer.logistic(500)}),
    "with their own g": ((2000, 2), lambda n: {"measurement": own_g}),
}


def timed(start, parts):
    """The second of two runs, since the first may compile."""
    for _ in range(2):
        model = sdn.Lagrangian(start, **parts(len(start)))
        began = time.perf_counter()
        result = sdn.simulate(model, sdn.optim.BCD(model, m=1), STEPS, record=0, progress=False)
        end = result.x.cpu()
    return (time.perf_counter() - began) / max(1, result.steps), model.engine, end


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the numbers of agents")
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    torch.manual_seed(0)
    agree = True
    print(f"| agents | engine | a step on the CPU | on {options.device} | ratio | same states |\n" + "|---" * 6 + "|")
    for name, ((n, d), parts) in CASES.items():
        start = torch.rand(max(5, int(n * options.scale)), d, dtype=torch.float64)
        (host, _, expected), (own, engine, found) = timed(start, parts), timed(start.to(options.device), parts)
        agree &= (same := torch.allclose(found, expected, rtol=0, atol=1e-6))
        times = f"{1e3 * host:.3g} ms | {1e3 * own:.3g} ms | {host / own:.2g}"
        print(f"| {len(start):,} {name} | {engine} | {times} | {same} |")
    return not agree


if __name__ == "__main__":
    sys.exit(main())
