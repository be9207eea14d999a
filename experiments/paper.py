"""The paper's four simulations and its four methods side by side, in a new folder under outputs/: `make demo`.

Each is the command `torchsdn experiment=NAME`. What the paper reports is checked against the run's files, and the exit
status is 1 if a run does not show it.
"""

import argparse
import csv
import json
import os
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
from PIL import Image

from torchsdn.cli.main import main as torchsdn

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
DOCS_FIGURES = {"heterogeneous_wide": "heterogeneous.png", "methods": "comparison.png"}


def antagonistic(summary, states, lyapunov):
    first, last = states[0], states[-1]
    low, high = int((last < first.min()).sum()), int((last > first.max()).sum())
    growth = np.ptp(last) / np.ptp(first)
    return {
        f"the agents split in two: {low} leave downwards and {high} upwards": min(low, high) > len(last) / 4,
        f"they diverge: the spread grows {growth:,.0f}-fold": growth > 10 and np.ptp(last) > 1.5 * np.ptp(states[-2]),
        "V never rises, and the certificate holds": summary["lyapunov"]["rises"] == 0 and verdict(summary) == "holds",
    }


def complement(summary, states, lyapunov):
    return {f"Phi falls from {lyapunov[0]:.3g} to 0, in {summary['steps']} steps": lyapunov[-1] == 0}


def heterogeneous(summary, states, lyapunov):
    fall, rises, largest = lyapunov[0] - lyapunov[-1], summary["lyapunov"]["rises"], np.diff(lyapunov).max()
    # Whether V rises depends on the start. If it does, each rise is small beside the whole fall.
    rising = f"it rises on {rises} steps, each time by at most {largest / fall:.2%} of that fall"
    return {
        f"V falls from {lyapunov[0]:.3g} to {lyapunov[-1]:.3g}": fall > 0,
        rising if rises else "from this start it never rises; from most it does (try seed=1)": largest < 0.01 * fall,
        'no theorem covers unequal bounds: the verdict is "none"': verdict(summary) == "none",
    }


def methods(rows):
    """From the rows of results.csv, by method."""
    steps = ", ".join(f"{method} {row['steps']}" for method, row in rows.items())
    return {
        f"BCD freezes, and no method stops sooner. Steps: {steps}": rows["bcd"]["status"] == "converged"
        and int(rows["bcd"]["steps"]) == min(int(row["steps"]) for row in rows.values()),
        "the certificates of BCD and mirror descent hold": rows["bcd"]["verdict"]
        == rows["mirror"]["verdict"]
        == "holds",
    }


def verdict(summary):
    return summary["certificate"]["verdict"]


EXPERIMENTS = {
    "antagonistic": antagonistic,
    "complement": complement,
    "heterogeneous": heterogeneous,
    "heterogeneous_wide": heterogeneous,
}
FIGURES = {**dict.fromkeys(EXPERIMENTS, "figure.png"), "methods": "comparison.png"}


def findings(name, folder):
    if name == "methods":
        with open(folder / "results.csv", newline="", encoding="utf-8") as file:
            return methods({row["method"]: row for row in csv.DictReader(file)})
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    with np.load(folder / "trajectory.npz") as run:
        return EXPERIMENTS[name](summary, run["states"], run["lyapunov"])


def tensorboard():
    """The one beside this Python, since the environment need not be activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    if not beside.exists():
        return "tensorboard"
    return os.path.relpath(beside) if beside.is_relative_to(Path.cwd()) else str(beside)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readme-figure", action="store_true", help="save the figures that the README and docs show")
    options = parser.parse_args(argv)

    root = Path("outputs") / f"paper_{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    print("The first run compiles the kernels, which can take a minute.")
    for name in FIGURES:
        print(f"\n$ torchsdn experiment={name}", flush=True)
        if status := torchsdn([f"experiment={name}", f"out={(root / name).as_posix()}"]):
            return status

    all_shown = True
    for name, figure in FIGURES.items():
        print(f"\n{name}: {root / name / figure}")
        for claim, shown in findings(name, root / name).items():
            print(f"  {claim}" if shown else f"  NOT SHOWN: {claim}")
            all_shown &= bool(shown)
    if options.readme_figure:
        for name, image in DOCS_FIGURES.items():
            with Image.open(root / name / FIGURES[name]) as figure:
                size = (1500, round(1500 * figure.height / figure.width))
                figure.convert("RGB").resize(size, Image.Resampling.LANCZOS).save(IMAGES / image, optimize=True)
            print(f"Wrote {os.path.relpath(IMAGES / image)}")
    print(f"\nTo open TensorBoard:\n  {tensorboard()} --logdir outputs")
    print("  then go to http://localhost:6006/#custom_scalars&_smoothingWeight=0")
    return 0 if all_shown else 1


if __name__ == "__main__":
    sys.exit(main())
