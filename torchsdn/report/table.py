"""Several runs in one table, as text."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from torchsdn.run.certificate import VERDICTS

_COLUMNS = ["status", "steps", "last value", "rises", "clusters", "verdict"]
_NUMBERS = range(1, 5)
_ENSEMBLES = "In an ensemble, the last value is the mean over its runs, rises are the total, and the verdict the worst."

Outcomes = Sequence[Mapping[str, Any]]


def cells(outcomes: Outcomes) -> dict[str, str]:
    """One run, or several taken together. Each is an entry of ``io.outcomes.outcomes_of``, or has only a status."""
    statuses = Counter(run["status"] for run in outcomes)
    counted = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    status = counted if len(outcomes) > 1 else outcomes[0]["status"]
    if "steps" not in outcomes[0]:
        return {"status": status}
    values = [run["lyapunov"] for run in outcomes]
    return {
        "status": status,
        "steps": _range([run["steps"] for run in outcomes]),
        "last value": "not finite" if None in values else f"{sum(value / len(values) for value in values):.6g}",
        "rises": f"{sum(run['rises'] for run in outcomes):,}",
        "clusters": _clusters(outcomes),
        "verdict": max((run["verdict"] for run in outcomes), key=VERDICTS.index),
    }


def _clusters(outcomes: Outcomes) -> str:
    counts = [run["clusters"] for run in outcomes if run["distinct"] is not False]
    if not counts:
        return "not distinct"
    return _range(counts) + f" ({len(outcomes) - len(counts):,} not distinct)" * (len(counts) < len(outcomes))


def _range(values: list[int]) -> str:
    return f"{values[0]:,}" if min(values) == max(values) else f"{min(values):,} to {max(values):,}"


def table(rows: Sequence[tuple[Mapping[str, str], Outcomes]]) -> str:
    """A line for each pair of labels, by column, and outcomes."""
    keys = list(dict.fromkeys(key for labels, _ in rows for key in labels))
    lines = [[f"{key}=" if key in _COLUMNS else key for key in keys] + _COLUMNS]
    for labels, outcomes in rows:
        found = cells(outcomes)
        lines.append([" ".join(labels.get(key, "").split()) for key in keys] + [found.get(key, "") for key in _COLUMNS])
    columns = [
        [(cell.rjust if k - len(keys) in _NUMBERS else cell.ljust)(max(map(len, column))) for cell in column]
        for k, column in enumerate(zip(*lines, strict=True))
    ]
    text = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    return "\n".join(text + [_ENSEMBLES] * any(len(outcomes) > 1 for _, outcomes in rows))
