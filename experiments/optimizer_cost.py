"""The time of one step() on ordinary parameters, as a ratio to torch's Adam in the same run.

Run: python experiments/optimizer_cost.py [--device cuda]

It prints the table of docs/torch.md. Each time is the least of several rounds, which take turns.
"""

import argparse
import time
from functools import partial

import torch
from torch import nn

from torchsdn import optim

METHODS = {
    "SGD": torch.optim.SGD,
    "BCD": optim.BCD,
    "MirrorDescent": optim.MirrorDescent,
    'MirrorDescent, "euclidean"': partial(optim.MirrorDescent, mirror="euclidean"),
    "Subgradient": optim.Subgradient,
}


def dense(tensors, numbers, device):
    parameters = [nn.Parameter(1 + torch.rand(numbers // tensors, device=device)) for _ in range(tensors)]
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    return parameters


def sparse(numbers, device):
    table = nn.Embedding.from_pretrained(1 + torch.rand(numbers // 10, 10, device=device), False, sparse=True)
    table(torch.randint(len(table.weight), (64,), device=device)).sum().backward()
    return [table.weight]


def seconds(optimizer, device, steps=10):
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(steps):
        optimizer.step()
    wait()
    return (time.perf_counter() - start) / steps


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--numbers", type=int, default=10**6)
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    torch.manual_seed(0)
    cases = {
        "in 100 tensors": (partial(dense, 100, options.numbers), torch.optim.Adam),
        "in one tensor": (partial(dense, 1, options.numbers), torch.optim.Adam),
        "sparse, 64 rows": (partial(sparse, options.numbers), torch.optim.SparseAdam),
    }
    print(f"| {options.numbers:,} parameters | Adam |", " | ".join(METHODS), "|\n" + "|---" * (len(METHODS) + 2) + "|")
    for name, (make, adam) in cases.items():
        optimizers = [method(make(options.device), lr=1e-6) for method in (adam, *METHODS.values())]
        rounds = [[seconds(optimizer, options.device) for optimizer in optimizers] for _ in range(options.rounds)]
        baseline, *others = map(min, zip(*rounds, strict=True))
        print(f"| {name} | {1e3 * baseline:.2g} ms |", " | ".join(f"{own / baseline:.2f}" for own in others), "|")


if __name__ == "__main__":
    main()
