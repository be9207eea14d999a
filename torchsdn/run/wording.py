"""A result in a few lines."""

from collections import Counter

from torch import Tensor

from torchsdn.run.record import Record

NEAR_TIES_ADVICE = (
    "a pair was within rounding of its bound, so floats may have chosen the network; "
    "torchsdn.exact.simulate runs Hegselmann-Krause in exact arithmetic"
)
_CLUSTERS_SHOWN = 4
_ENDINGS = {
    "converged": "converged after {steps}",
    "max_steps": "max_steps: still moving after {steps}",
    "cycle": "cycle of period {period} after {steps}",
    "stalled": "stalled after {steps}",
    "stopped": "stopped on request after {steps}",
    "diverged": "diverged after {steps}: the next state or value was not finite",
}


def describe(result: Record) -> str:
    lines = _ensemble(result) if result.is_ensemble else _single(result)
    lines["certificate"] = f"{result.certificate.verdict}. {result.certificate.reason}"
    if ties := sum(story.near_ties for story in result.stories):
        lines["near ties"] = f"on {counted(ties, 'step')} {NEAR_TIES_ADVICE}"
    return "\n".join(f"{label:<12} {text}" for label, text in (*lines.items(), *result.hints.items()))


def _single(result: Record) -> dict[str, str]:
    ending = _ENDINGS[result.status]
    if result.status == "max_steps" and result.resolutions[0].settled:
        ending = "max_steps: at rest after {steps}"
    elif result.status == "max_steps" and not result.step_sizes[-1:].any():
        ending = "max_steps: not at rest after {steps}"
    lines = {
        "run": ending.format(steps=counted(result.steps, "step"), period=result.period)
        + f" ({counted(len(result.x), 'agent')}, {result.engine} engine)",
        **({"cause": result.cause} if result.cause else {}),
        "clusters": _clusters(result),
        "Lyapunov": f"{result.lyapunov[0]:.6g} -> {result.lyapunov[-1]:.6g}, {_rises(result.rises)}",
    }
    if result.distance is not None:
        lines["distance"] = f"{result.distance[0]:.6g} -> {result.distance[-1]:.6g}"
    return lines


def _ensemble(result: Record) -> dict[str, str]:
    runs, n, _ = result.x.shape
    endings = ", ".join(f"{count:,} {status}" for status, count in Counter(result.status).most_common())
    first, last = result.lyapunov[0].mean(), result.lyapunov[-1].mean()
    causes = [(run, cause) for run, cause in enumerate(result.cause) if cause]
    others = f", the first of {len(causes):,}" * (len(causes) > 1)
    counts = [len(sizes) for (_, sizes), distinct in zip(result.clusters(), result.distinct, strict=True) if distinct]
    clusters = (
        [span(counts)]
        if len(counts) == runs
        else [f"{not_distinct(result)} in {runs - len(counts):,} of {runs:,} runs"]
    )
    if 0 < len(counts) < runs:
        clusters.append(f"in the rest {span(counts).removesuffix(' in every run')}")
    return {
        "ensemble": f"{counted(runs, 'run')} of {counted(n, 'agent')} ({result.engine} engine): {endings}",
        "steps": span(result.steps.tolist()),
        **({"cause": f"run {causes[0][0]}{others}: {causes[0][1]}"} if causes else {}),
        "clusters": "; ".join(clusters),
        "Lyapunov": f"{first:.6g} -> {last:.6g} on average, {_rises(int(result.rises.sum()))}",
    }


def _clusters(result: Record) -> str:
    (centers, sizes), resolution = result.clusters(), result.resolutions[0]
    if not resolution.distinct:
        return f"{not_distinct(result)} ({counted(len(sizes), 'group')} at a resolution of {resolution.gap:.2g})"
    return largest_clusters(centers, sizes) + f" (resolution {resolution.gap:.2g})" * (not resolution.finest)


def not_distinct(result: Record) -> str:
    """Agents that have come to rest in a continuum will form none later."""
    final = all(each.distinct or (each.settled and not each.coarse) for each in result.resolutions)
    return "no distinct clusters" + " yet" * (not final)


def largest_clusters(centers: Tensor, sizes: Tensor) -> str:
    largest = sizes.argsort(descending=True, stable=True)[:_CLUSTERS_SHOWN].sort().values
    shown = ", ".join(
        f"{size:,} at {place}" for size, place in zip(sizes[largest].tolist(), _places(centers[largest]), strict=True)
    )
    return f"{len(sizes):,}{'; the largest' if len(sizes) > len(largest) else ''}: {shown}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _rises(number: int) -> str:
    return f"rose on {counted(number, 'step')}" if number else "never rose"


def span(values: list[int]) -> str:
    if min(values) == max(values):
        return f"{values[0]:,} in every run"
    return f"{min(values):,} to {max(values):,}, mean {sum(values) / len(values):,.1f}"


def _places(centers: Tensor) -> list[str]:
    """With as many digits as it takes to tell them apart."""
    points = centers.reshape(len(centers), -1).tolist()
    attempts = [[_place(point, more) for point in points] for more in range(14)]
    return max(attempts, key=lambda places: len(set(places)))


def _place(point: list[float], more: int) -> str:
    numbers = [f"{value:.{2 + more}f}" if 1e3 <= abs(value) < 1e10 else f"{value:.{4 + more}g}" for value in point]
    return numbers[0] if len(numbers) == 1 else f"({', '.join(numbers[:3])}{', ...' if len(numbers) > 3 else ''})"
