"""What became of each run, in numbers and in words."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsdn.analysis.limit.enclosure import GENEROUS
from torchsdn.analysis.limit.proof import Doubt, Proof
from torchsdn.analysis.limit.prover import Finding, Prover
from torchsdn.analysis.limit.result import Ending, rounded_up
from torchsdn.engines.problem import as_runs
from torchsdn.run.clusters import Cloud
from torchsdn.run.loop import Run
from torchsdn.run.outcome import stories_of
from torchsdn.run.record import Story
from torchsdn.run.resolution import Motion, resolve, rounding_of
from torchsdn.run.wording import counted

# For each way in which a run ends without a proof: the limit's status, and the reason.
_UNPROVED = {
    "on_bound": (
        "on_bound",
        "After {steps}, {doubt}. Rounding in {dtype} would decide whether the two are linked.{wider}",
    ),
    "cycle": ("cycle", "After {steps}, the states in {dtype} repeat with period {period}."),
    "max_steps": ("max_steps", "After {steps}, {doubt}. More steps may bring a proof."),
    "converged": ("at_rest", "After {steps} the agents move no more in {dtype}, but {doubt}.{wider}"),
    "stalled": ("at_rest", "After {steps} the agents move no more in {dtype}, but {doubt}.{wider}"),
    "stopped": ("stopped", "The run was stopped on request after {steps}."),
    "diverged": ("diverged", "After {steps}, the next state or value was not finite in {dtype}."),
}


def endings_of(run: Run, prover: Prover, starts: Tensor) -> list[Ending]:
    """A run that the prover did not end gets a last attempt, unless it was stopped or diverged."""
    endings, masses = [], run.evaluator.problem().masses
    for member, (story, x) in enumerate(zip(stories_of(run), as_runs(run.model.x.detach()), strict=True)):
        if (finding := prover.findings.get(member)) is not None:
            story = story._replace(status="on_bound")
        else:
            answer = Doubt("") if story.status in ("stopped", "diverged") else prover.attempt(member, x)
            finding = Finding(answer, story.steps, x)
        mass = None if masses is None else masses[member % len(masses)]
        ending = _ending(finding, story, mass)
        endings.append(_resolved(ending, starts[member], prover.rules.typical_bound(member), run.cluster_tol))
    return endings


def _ending(finding: Finding, story: Story, mass: Tensor | None) -> Ending:
    """The story's status counts only if the finding is no proof."""
    answer, step, reached = finding
    dtype, steps = str(reached.dtype).removeprefix("torch."), counted(step, "step")
    if isinstance(answer, Proof):
        limit = torch.from_numpy(answer.limit)
        x = limit.to(reached)
        error = GENEROUS * (answer.error + float((x.cpu().double() - limit).abs().max()))
        status, reason = "proved", _proved(steps, error, dtype, story.near_ties if step else 0)
    else:
        status, text = _UNPROVED["on_bound" if answer.settled else story.status]
        wider = " A run in float64 may be proved." * (reached.dtype != torch.float64)
        reason = text.format(steps=steps, doubt=answer.text, dtype=dtype, period=story.period, wider=wider)
        x, error = reached, math.inf
    return Ending(status, step, reason, x, reached, error, story.near_ties, mass)


def _resolved(ending: Ending, start: Tensor, bound: float, cluster_tol: float | None) -> Ending:
    """A limit is grouped as agents at rest are. Without a proof, the groups are not known to be clusters."""
    proved, rounding = ending.status == "proved", rounding_of(ending.x)
    # Two agents with one limit can be given places that are twice the error apart, and the gap is four roundings.
    rounding = max(rounding, ending.error * math.sqrt(ending.x.shape[1]) / 2) if proved else rounding
    at_rest = Motion(settled=True, pull=0.0, bound=bound)
    found = resolve(Cloud.of(start).points, Cloud.of(ending.x), rounding, np.zeros(0), at_rest, cluster_tol)
    return ending._replace(resolution=found.gap, distinct=proved and found.distinct)


def _proved(steps: str, error: float, dtype: str, near_ties: int) -> str:
    within = f", to within {rounded_up(error)}" if error else ""
    ties = (
        f" On {counted(near_ties, 'step')} before it a pair was within rounding of its bound, so exact arithmetic from "
        "the start may end elsewhere."
    )
    return (
        f"In exact arithmetic from the {dtype} state after {steps}, the network never changes and the agents converge "
        f"to the limit found{within}.{ties * bool(near_ties)}"
    )
