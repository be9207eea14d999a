"""The paper's four simulations, each into a new folder under outputs/. This is what `make demo` runs.

Each is the command `torchsdn experiment=NAME`. What the paper reports is checked against the run's files, and the exit
status is 1 if a run does not show it.
"""

import argparse
import json
import os
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
from PIL import Image

from torchsdn.cli.main import main as torchsdn

README_FIGURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "heterogeneous.png"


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


def verdict(summary):
    return summary["certificate"]["verdict"]


EXPERIMENTS = {
    "antagonistic": antagonistic,
    "complement": complement,
    "heterogeneous": heterogeneous,
    "heterogeneous_wide": heterogeneous,
}


def findings(name, folder):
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
    parser.add_argument("--readme-figure", action="store_true", help="save heterogeneous_wide's figure for the README")
    options = parser.parse_args(argv)

    root = Path("outputs") / f"paper_{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    print("The first run compiles the kernels, which can take a minute.")
    for name in EXPERIMENTS:
        print(f"\n$ torchsdn experiment={name}", flush=True)
        if status := torchsdn([f"experiment={name}", f"out={(root / name).as_posix()}"]):
            return status

    all_shown = True
    for name in EXPERIMENTS:
        print(f"\n{name}: {root / name / 'figure.png'}")
        for claim, shown in findings(name, root / name).items():
            print(f"  {claim}" if shown else f"  NOT SHOWN: {claim}")
            all_shown &= bool(shown)
    if options.readme_figure:
        with Image.open(root / "heterogeneous_wide" / "figure.png") as figure:
            figure.convert("RGB").resize((1500, 630), Image.Resampling.LANCZOS).save(README_FIGURE, optimize=True)
        print(f"\nWrote {os.path.relpath(README_FIGURE)}")
    print(f"\nTo open TensorBoard:\n  {tensorboard()} --logdir outputs")
    print("  then go to http://localhost:6006/#custom_scalars&_smoothingWeight=0")
    return 0 if all_shown else 1


if __name__ == "__main__":
    sys.exit(main())
