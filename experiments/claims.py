"""Compute every theorem, example and simulation of the paper, and print what is promised beside what is observed.

Exits with status 1 if a claim comes out otherwise than docs/paper.md says.
"""

import argparse
import sys

import numpy as np
from claims import convex, descent, simulations
from claims.finding import Size

RESULTS = {
    "Theorem 1": descent.theorem_1,
    "Theorem 2": descent.theorem_2,
    "Theorem 3": descent.theorem_3,
    "Example 1": descent.example_1,
    "Example 2": descent.example_2,
    "Example 3": descent.example_3,
    "Theorem 4": descent.theorem_4,
    "Theorem 5": descent.theorem_5,
    "Example 4": descent.example_4,
    "Theorem 6": convex.theorem_6,
    "Example 5": convex.example_5,
    "Theorem 7": convex.theorem_7,
    "Example 6": convex.example_6,
    "Remark 4": convex.remark_4,
    "Theorem 8": convex.theorem_8,
    "Simulation 1": simulations.antagonistic,
    "Simulation 2": simulations.complement,
    "Simulation 3": simulations.heterogeneous,
}
ROW = "{:<13}{:<68}{:>7}  {:<15}{:>11}  {}"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small instances of each claim")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    size = Size(instances=1, starts=6, agents=200) if options.quick else Size(instances=12, starts=100, agents=1000)

    print(ROW.format("result", "claim, shown at its worst case", "cases", "promised", "observed", "outcome"))
    surprises = 0
    for number, (name, claims) in enumerate(RESULTS.items()):
        for line, finding in enumerate(claims(np.random.default_rng([options.seed, number]), size)):
            surprise = finding.holds != finding.expected
            outcome = ("holds" if finding.holds else "fails") + "  UNEXPECTED" * surprise
            numbers = f"{finding.relation} {finding.promised:.6g}", f"{finding.observed:.6g}"
            print(ROW.format("" if line else name, finding.claim, finding.cases, *numbers, outcome), flush=True)
            surprises += surprise
    print(f"\n{surprises} claims came out otherwise than docs/paper.md says.")
    return int(surprises > 0)


if __name__ == "__main__":
    sys.exit(main())
