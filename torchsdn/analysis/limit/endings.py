"""What became of each run, in numbers and in words."""

import math

import torch
from torch import Tensor

from torchsdn.analysis.limit.enclosure import GENEROUS
from torchsdn.analysis.limit.proof import Doubt, Proof
from torchsdn.analysis.limit.prover import Finding, Prover
from torchsdn.analysis.limit.result import Ending, rounded_up
from torchsdn.engines.problem import as_runs
from torchsdn.run.loop import Run
from torchsdn.run.outcome import stories_of
from torchsdn.run.record import Story
from torchsdn.run.resolution import default_tolerance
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
    endings = []
    for member, (story, x) in enumerate(zip(stories_of(run), as_runs(run.model.x.detach()), strict=True)):
        if (finding := prover.findings.get(member)) is not None:
            story = story._replace(status="on_bound")
        else:
            answer = Doubt("") if story.status in ("stopped", "diverged") else prover.attempt(member, x)
            finding = Finding(answer, story.steps, x)
        endings.append(_ending(finding, story, starts[member]))
    return endings


def _ending(finding: Finding, story: Story, start: Tensor) -> Ending:
    """The story's status counts only if the finding is no proof."""
    answer, step, reached = finding
    dtype, steps = str(reached.dtype).removeprefix("torch."), counted(step, "step")
    if isinstance(answer, Proof):
        limit = torch.from_numpy(answer.limit)
        x = limit.to(reached)
        error = GENEROUS * (answer.error + float((x.cpu().double() - limit).abs().max()))
        status, reason = "proved", _proved(steps, error, dtype, story.near_ties if step else 0)
        resolution = max(default_tolerance(start, x), 2 * error * math.sqrt(x.shape[1]))
    else:
        status, text = _UNPROVED["on_bound" if answer.settled else story.status]
        wider = " A run in float64 may be proved." * (reached.dtype != torch.float64)
        reason = text.format(steps=steps, doubt=answer.text, dtype=dtype, period=story.period, wider=wider)
        x, error, resolution = reached, math.inf, default_tolerance(start, reached)
    return Ending(status, step, reason, x, reached, error, story.near_ties, resolution)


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
