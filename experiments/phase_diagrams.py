"""Three phase diagrams of HK: against eps, over the ends of heterogeneous bounds, and along equidistant chains.

Run: python experiments/phase_diagrams.py [folder for the figures]
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torchsdn as sdn


def hk(x0, eps):
    return sdn.Lagrangian(x0, sdn.Distance(eps))


def heterogeneous_hk(x0, low, high, generator):
    if low > high:
        return None
    return hk(x0, low + (high - low) * torch.rand(x0.shape[:2], generator=generator, dtype=x0.dtype))


def bifurcation():
    diagram = sdn.phase_diagram(hk, {"eps": np.arange(5, 31) / 100}, n=1000, runs=200)
    chance = {row["eps"]: row["consensus"] for row in diagram.table()}
    print(diagram)
    print("chance of consensus:", ", ".join(f"{chance[k / 100]:.3f} at {k / 100}" for k in range(19, 26)))
    return diagram.plot(), chance[0.19] <= 0.1 and chance[0.25] >= 0.99


def bounds():
    ends = np.arange(1, 13) / 40
    # With unequal bounds, agents between two clusters approach their places without ever reaching them.
    diagram = sdn.phase_diagram(
        heterogeneous_hk, {"low": ends, "high": ends}, n=200, runs=40, steps=3000, tol=1e-7, cluster_tol=1e-3
    )
    print(diagram)
    return diagram.plot(), True


def chains():
    sizes = [50, 100, 200, 400, 700, 1000, 2000, 4000]
    diagram = sdn.phase_diagram(
        lambda x0: hk(x0, 1), {"n": sizes}, x0=lambda shape: torch.arange(shape[1]), runs=1, steps=max(sizes)
    )
    times = diagram.freezing_time.mean.tolist()
    # Neighbours start at exactly the bound, so the floats are checked in exact arithmetic, as far as that is quick.
    exact = {n: sdn.exact.simulate(range(n), 1, steps=n).steps for n in sizes if n <= 1000}
    print("     n   steps   exact    5n/6")
    for n, time in zip(sizes, times, strict=True):
        print(f"{n:6}{time:8.0f}{exact.get(n, '-'):>8}{5 * n / 6:8.1f}")
    figure = diagram.plot()
    (panel,) = (panel for panel in figure.axes if panel.get_title() == "freezing time")
    panel.plot(sizes, [5 * n / 6 for n in sizes], "k--", linewidth=1, label="5n/6")
    panel.legend()
    pairs = list(zip(sizes, times, strict=True))
    return figure, all(abs(time - 5 * n / 6) <= 5 and exact.get(n, time) == time for n, time in pairs)


def main(folder="outputs/phase_diagrams"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    failed = []
    for experiment in (bifurcation, bounds, chains):
        print(f"\n{experiment.__name__}")
        figure, as_expected = experiment()
        figure.savefig(Path(folder) / f"phase_{experiment.__name__}.png", dpi=100)
        failed += [] if as_expected else [experiment.__name__]
    print(f"\nThe figures are in {folder}.")
    if failed:
        sys.exit(f"Not as expected: {', '.join(failed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
