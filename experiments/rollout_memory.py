"""The peak memory and time of a rollout of smooth HK, with its backward pass.

Run: python experiments/rollout_memory.py [--agents 10000] [--steps 20]

The exit status is 1 if the whole process needed more than 1 GB.
"""

import argparse
import resource
import sys
import time

import torch

import torchsdn as sdn


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--agents", type=int, default=10_000)
    parser.add_argument("--steps", type=int, default=20)
    options = parser.parse_args()
    torch.manual_seed(0)
    eps = torch.nn.Parameter(torch.tensor(0.05, dtype=torch.float64))
    start = torch.rand(options.agents, dtype=torch.float64)
    model = sdn.Lagrangian(start, sdn.Distance(eps), dual=sdn.Transfer.logistic(2000))
    times = [time.process_time()]
    spread = sdn.rollout(model, sdn.optim.BCD(model), options.steps)[-1].var()
    times.append(time.process_time())
    spread.backward()
    times.append(time.process_time())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(
        f"{options.agents:,} agents, {options.steps} steps: {peak:.2f} GB at the peak; {times[1] - times[0]:.1f} "
        f"CPU-seconds forward and {times[2] - times[1]:.1f} backward; the variance's slope in eps is {eps.grad:.4g}"
    )
    return peak > 1


if __name__ == "__main__":
    sys.exit(main())
