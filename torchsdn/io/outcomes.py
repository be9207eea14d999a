"""How each run of a summary came out, in a few named figures."""

import math
from typing import Any

#: The figures that are numbers.
OBJECTIVES = ("lyapunov", "steps", "clusters", "rises", "distance", "near_ties", "seconds")


def outcomes_of(summary: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            **({"run": run} if "runs" in summary else {}),
            "status": figures["status"],
            "steps": figures["steps"],
            "clusters": len(figures["clusters"]),
            # None in format 1, which does not say whether its groups are clusters.
            "distinct": figures.get("distinct"),
            "resolution": figures.get("resolution"),
            "verdict": figures["certificate"]["verdict"],
            "rises": figures["lyapunov"]["rises"],
            "lyapunov": figures["lyapunov"]["last"],
            "distance": figures.get("distance", {}).get("last"),
            "near_ties": figures["near_ties"],
            "seconds": summary["seconds"],
        }
        for run, figures in enumerate(summary.get("runs", [summary]))
    ]


def objective_of(summary: dict[str, Any], name: str, most_steps: int) -> float:
    """One figure's mean over the runs, for a sweeper to optimize."""
    outcomes = outcomes_of(summary)
    # A search for the fewest steps must not settle on a run that diverges or stalls at once.
    values = [most_steps if name == "steps" and run["status"] != "converged" else run[name] for run in outcomes]
    if None in values:
        raise ValueError(f"objective={name} needs {'a reference=' if name == 'distance' else 'a finite value'}")
    return math.fsum(value / len(values) for value in values)
