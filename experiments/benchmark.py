"""Speed beside code written for one model, peak memory, and how each engine's time grows with the agents.

Run: python experiments/benchmark.py [--parts speed memory models scaling] [--only plane graph ...]

It prints the table of docs/performance.md and draws docs/images/scaling.png. The exit status is 1 if torchsdn and a
baseline end in different states, a run needs more memory than its limit, or a model is slower than its NumPy loop.
"""

import argparse
import multiprocessing
import os
import platform
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import baselines
import every_model
import numpy as np
import torch
from matplotlib.figure import Figure

import torchsdn as sdn

TOL = 1e-9
STATUS = Path("/proc/self/status")


def own_g(xi, xj):
    return (1 + (xi - xj).square()).sqrt() - 1.01


def simulated(x, measurement, steps, **parts):
    model = sdn.Lagrangian(x, measurement, **parts)
    return sdn.simulate(model, sdn.optim.BCD(model, m=1), steps, tol=TOL, record=0, progress=False).x.numpy()


def stepped(step, x, steps, *settings):
    for _ in range(steps):
        x = step(x, *settings)
    return x


def hk(x, eps, steps, step, *settings, **parts):
    return partial(stepped, step, x, steps, eps, *settings), partial(simulated, x, sdn.Distance(eps), steps, **parts)


def clustered(rng, n, *d):
    return rng.random((20, *d))[rng.integers(20, size=n)] + rng.normal(0, 1e-3, (n, *d))


def random_graph(rng, n):
    return sdn.Graph(np.sort(rng.integers(n, size=5 * n)), rng.integers(n, size=5 * n), n=n)


def paper(rng, n):
    return hk(100 * rng.random(n), 10 * rng.random(n), 100, baselines.all_pairs)


def line(rng, n):
    return hk(rng.random(n), 0.05, 10, baselines.prefix_sums)


def line_clustered(rng, n):
    return hk(clustered(rng, n), 0.05, 3, baselines.prefix_sums)


def bounds(rng, n):
    return hk(rng.random(n), rng.uniform(0.01, 0.1, n), 30, baselines.prefix_sums)


def ensemble(rng, runs):
    x = rng.random((runs, 1000, 1))
    return partial(baselines.each_until_frozen, x, 0.05, TOL), partial(simulated, x, sdn.Distance(0.05), 10**4)


def plane(rng, n):
    return hk(rng.random((n, 2)), 0.1, 3, baselines.k_d_tree)


def plane_clustered(rng, n):
    return hk(clustered(rng, n, 2), 0.1, 2, baselines.k_d_tree)


def graph(rng, n):
    edges = random_graph(rng, n)
    return hk(rng.random(n), 0.3, 10, baselines.edge_list, edges.i.numpy(), edges.j.numpy(), graph=edges)


def smooth(rng, n):
    return hk(rng.random(n), 0.1, 10, baselines.logistic_blocks, 1000, dual=sdn.Transfer.logistic(1000))


def custom(rng, n):
    x = rng.random(n)
    return partial(stepped, baselines.autograd_blocks, x, 3, own_g), partial(simulated, x, own_g, 3)


def bessel_g(xi, xj):
    return torch.special.i0(xi - xj) - 1.005


def untraced(rng, n):
    x = rng.random(n)
    warnings.filterwarnings("ignore", ".*cannot be made into a kernel")
    return partial(stepped, baselines.autograd_blocks, x, 8, bessel_g), partial(simulated, x, bessel_g, 8)


def mean_shift(rng, n):
    x, width = rng.random((n, 2)), 0.004
    ours = partial(simulated, x, sdn.Distance(0), 3, dual=sdn.Transfer.exponential(width**-2))
    return partial(stepped, baselines.gaussian_tree, x, 3, width), ours


def unequal(rng, runs):
    x, eps = rng.random((runs, 1000)), rng.uniform(0.02, 0.2, (runs, 1000))

    def each():
        return np.stack([stepped(baselines.prefix_sums, own, 200, reach) for own, reach in zip(x, eps, strict=True)])

    return each, lambda: simulated(x[:, :, None], sdn.Distance(eps), 200)[:, :, 0]


PREFIX, TREE = "NumPy, sorted prefix sums", "SciPy's k-d tree"
SPEED = {
    paper: (1000, "{:,} agents, each with its own bound, 100 steps", "NumPy, all pairs"),
    line: (10**6, "{:,} agents on a line, 10 steps", PREFIX),
    line_clustered: (10**6, "{:,} on a line in 20 clusters, 3 steps", PREFIX),
    bounds: (10**5, "{:,} on a line, each with its own bound, 30 steps", PREFIX),
    ensemble: (1000, "{:,} runs of 1,000 agents, until each freezes", PREFIX),
    plane: (20_000, "{:,} in the plane, 3 steps", TREE),
    plane_clustered: (20_000, "{:,} in the plane in 20 clusters, 2 steps", TREE),
    graph: (10**6, "{:,} on a graph with 5 edges for each, 10 steps", "NumPy, `bincount`"),
    smooth: (5000, "{:,} under smooth HK, 10 steps", "torch, in blocks"),
    unequal: (50, "{:,} runs of 1,000, each agent with its own bound, 200 steps", PREFIX),
    mean_shift: (40_000, "{:,} in the plane under mean shift, 3 steps", TREE),
    custom: (10_000, "{:,} under your own g, 3 steps", "autograd, in blocks"),
    untraced: (3000, "{:,} under a g that cannot be traced, 8 steps", "autograd, in blocks"),
}
# The state's shape, the measurement, the engine, and the limit in MB.
MEMORY = {
    "{:,} on a line": ((10**7,), sdn.Distance(0.05), "auto", 1600),
    "{:,} in the plane": ((200_000, 2), sdn.Distance(0.1), "auto", 200),
    "{:,} under your own g": ((100_000,), own_g, "auto", 100),
}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed(args):
    for make, (size, work, baseline) in SPEED.items():
        if args.only and make.__name__ not in args.only:
            continue
        size = max(2, round(size * args.scale))
        theirs, ours = make(np.random.default_rng(args.seed), size)
        # A baseline's rounding can lose a neighbour, which moves a few agents.
        agree = np.mean(np.abs(theirs() - ours()) < 1e-4) > 0.99
        slow, fast = np.min([(seconds(theirs), seconds(ours)) for _ in range(args.rounds)], 0)
        row(work.format(size), baseline, f"{slow:.2f} s", f"{fast:.3f} s", f"{slow / fast:.1f}" if agree else "differs")
        yield agree


def megabytes(field):
    (entry,) = (entry for entry in STATUS.read_text().splitlines() if entry.startswith(field))
    return int(entry.split()[1]) * 1024 / 1e6


def extra_peak(name, seed):
    """The peak of a large run, its start included, above what the process holds after a small one."""
    (n, *d), measurement, engine, _ = MEMORY[name]
    rng = np.random.default_rng(seed)
    simulated(rng.random((n // 100, *d)), measurement, 2, engine=engine)
    before = megabytes("VmRSS")
    simulated(rng.random((n, *d)), measurement, 2, engine=engine)
    return megabytes("VmHWM") - before


def memory(args):
    if not STATUS.exists():
        print("Peak memory is measured on Linux only.")
        return
    for name, ((n, *_), _, _, limit) in MEMORY.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peak = process.submit(extra_peak, name, args.seed).result()
        row("Peak memory, " + name.format(n), "its limit", f"{limit} MB", f"{peak:.0f} MB", "")
        yield peak < limit


def models(args):
    print()
    row("Model", *(f"{n:,} agents" for n in every_model.SIZES))
    row("---", *["---:"] * len(every_model.SIZES))
    for name in every_model.NAMES:
        ratios = [every_model.ratio(name, n, args.seed, args.rounds, args.scale) for n in every_model.SIZES]
        row(f"`{name}`", *("differs" if ratio is None else f"{ratio:.1f}" for ratio in ratios))
        yield all(ratio is not None and ratio >= 1 for ratio in ratios)


def curves(rng):
    """For each engine: the largest n, the power of n that the algorithm needs, and the model of n agents."""
    near, logistic = sdn.Distance(0.1), sdn.Transfer.logistic(1000)
    return {
        "sorted": {"uniform": (10**7, 1, lambda n: (rng.random(n), near))},
        "tree": {
            "ε = 0.1": (3 * 10**5, 1.5, lambda n: (rng.random((n, 2)), near)),
            "30 neighbours": (10**6, 1, lambda n: (rng.random((n, 2)), sdn.Distance(3.1 / n**0.5))),
            "mean shift": (
                3 * 10**5,
                1,
                lambda n: (rng.random((n, 2)), sdn.Distance(0), None, sdn.Transfer.exponential(n)),
            ),
            "at 20 points": (10**6, 1, lambda n: (rng.random((20, 2))[np.arange(n) % 20], near)),
        },
        "edges": {"5 edges for each": (10**6, 1, lambda n: (rng.random(n), near, None, None, random_graph(rng, n)))},
        "dense": {
            "your own g": (3 * 10**4, 2, lambda n: (rng.random(n), own_g)),
            "smooth HK": (3 * 10**4, 2, lambda n: (rng.random(n), near, None, logistic)),
            "HK": (3 * 10**4, 2, lambda n: (rng.random(n), near)),
        },
    }


def scaling(args):
    figure, engines = Figure((13, 3.4), dpi=100, layout="constrained"), curves(np.random.default_rng(args.seed))
    panels = figure.subplots(1, len(engines), sharey=True)
    for axes, (engine, models) in zip(panels, engines.items(), strict=True):
        for label, (largest, power, make) in models.items():
            sizes = np.array(
                [n for k in range(3, 8) for n in (10**k, 3 * 10**k) if n <= max(3000, largest * args.scale)]
            )
            # Each evaluation is a new model's first, so nothing is remembered from the one before.
            times = [
                min(seconds(sdn.Lagrangian(*parts, engine=engine)) for _ in range(3)) for parts in map(make, sizes)
            ]
            (curve,) = axes.loglog(sizes, times, "o-", markersize=4, label=f"{label} (slope {power})")
            axes.loglog(sizes, times[-1] * (sizes / sizes[-1]) ** power, ":", color=curve.get_color())
        axes.set(title=engine + " (in the plane)" * (engine == "tree"), xlabel="agents", ylim=(3e-5, 300))
        axes.legend(fontsize="small", loc="upper left", frameon=False)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("seconds for one evaluation")
    figure.savefig(args.plot)
    print(f"\nWrote {args.plot}")
    return ()


def main():
    parts = {part.__name__: part for part in (speed, memory, models, scaling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--only", nargs="+", choices=[make.__name__ for make in SPEED], help="these speed rows only")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes for speed and scaling")
    parser.add_argument("--rounds", type=int, default=3, help="timed rounds, of which the best counts")
    parser.add_argument("--plot", type=Path, default=Path(__file__).parents[1] / "docs/images/scaling.png")
    args = parser.parse_args()
    chosen = ["speed"] if args.only else [name for name in parts if name in args.parts]
    print(f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}")
    if {"speed", "memory"} & set(chosen):
        print()
        row("Work", "Baseline", "Baseline's cost", "torchsdn", "Times faster")
        row("---", "---", "---:", "---:", "---:")
    passed = [outcome for name in chosen for outcome in parts[name](args)]
    return int(not all(passed))


if __name__ == "__main__":
    raise SystemExit(main())
