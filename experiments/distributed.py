"""One run on several processes: the speed-up, a check of the cost model, and the model carried to more machines.

    python experiments/distributed.py [--n 20000] [--ranks 2] [--steps 3]

Every rank has one thread. The model is smooth HK in the plane, which visits every pair.
"""

import argparse
import tempfile
import time

import numpy as np
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import torchsdn as sdn

D = 2
ROUNDS = 3
# A plain 10 Gbit/s Ethernet, assumed for the extrapolation.
BYTES_PER_SECOND, LATENCY = 1.25e9, 50e-6


def seconds_for_each_evaluation(x0, steps, group):
    model = sdn.Lagrangian(x0, sdn.Distance(0.1), dual=sdn.Transfer.logistic(1000), group=group)
    start = time.perf_counter()
    result = sdn.simulate(model, sdn.optim.BCD(model), steps, record=0, progress=False)
    return (time.perf_counter() - start) / (result.steps + 1), result.x


def gathered_bytes(n, ranks):
    """What a rank receives in a step: a degree and a force for each agent of the others."""
    return 8 * (1 + D) * n * (ranks - 1) / ranks


def exchange_seconds(n, ranks):
    own = torch.zeros(-(-n // ranks) * (1 + D), dtype=torch.float64)
    everyone = [torch.empty_like(own) for _ in range(ranks)]
    dist.barrier()
    start = time.perf_counter()
    for _ in range(100):
        dist.all_gather(everyone, own)
    return (time.perf_counter() - start) / 100


def measure(rank, args, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=args.ranks)
    x0 = np.random.default_rng(0).random((args.n, D))
    # The bare exchange comes first: as the last collective, its tensors could still be with gloo's thread at exit.
    exchange, alone, shared = exchange_seconds(args.n, args.ranks), [], []
    for _ in range(1 + ROUNDS):
        if rank == 0:
            alone.append(seconds_for_each_evaluation(x0, args.steps, None))
        dist.barrier()
        shared.append(seconds_for_each_evaluation(x0, args.steps, dist.group.WORLD))
    if rank == 0:
        difference = (alone[-1][1] - shared[-1][1]).abs().max().item()
        report(args, *(min(seconds for seconds, _ in runs[1:]) for runs in (alone, shared)), exchange, difference)
    dist.destroy_process_group()


def report(args, alone, shared, exchange, difference):
    print(f"one rank      {alone:.3f} s a step, {args.n**2 / alone / 1e6:.0f} million pairs a second")
    print(f"{args.ranks} ranks       {shared:.3f} s a step, {alone / shared:.2f} times as fast")
    print(f"predicted     {alone / args.ranks + exchange:.3f} s, of which {exchange * 1e3:.2f} ms exchange ", end="")
    print(f"{gathered_bytes(args.n, args.ranks) / 1e3:.0f} kB")
    print(f"states differ by at most {difference:.1e}\n")
    print("| agents | machines | pairs for each rank | MB received | computing, s | exchange, s | speed-up |")
    print("|---|---|---|---|---|---|---|")
    for n in (args.n, 10**6):
        for ranks in (8, 64):
            whole, received = alone * (n / args.n) ** 2, gathered_bytes(n, ranks)
            talking = 2 * (ranks - 1) * LATENCY + received / BYTES_PER_SECOND
            cells = f"{n**2 / ranks:.1e} | {received / 1e6:.2g} | {whole / ranks:.3g} | {talking:.2g}"
            print(f"| {n:,} | {ranks} | {cells} | {whole / (whole / ranks + talking):.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("n", 20_000), ("ranks", 2), ("steps", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as store:
        mp.spawn(measure, (arguments, store), arguments.ranks)
