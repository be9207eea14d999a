"""What became of each run, in numbers and in words."""

import math

import torch
from torch import Tensor

from torchsdn._evaluator import as_runs
from torchsdn.analysis.limit.enclosure import GENEROUS
from torchsdn.analysis.limit.proof import Doubt, Proof
from torchsdn.analysis.limit.prover import Finding, Prover
from torchsdn.analysis.limit.result import Ending, rounded_up
from torchsdn.run import stopping
from torchsdn.run.clusters import default_tolerance
from torchsdn.run.loop import Run
from torchsdn.run.wording import _count

# For each way in which a run ends without a proof: the limit's status, and the reason.
_UNPROVED = {
    "on_bound": ("on_bound", "After {steps}, {doubt}. Rounding in {dtype} would decide whether the two are linked.{wider}"),
    "cycle": ("cycle", "After {steps}, the states in {dtype} repeat with period {period}."),
    "max_steps": ("max_steps", "After {steps}, {doubt}. More steps may bring a proof."),
    "converged": ("at_rest", "After {steps} the agents move no more in {dtype}, but {doubt}.{wider}"),
    "stalled": ("at_rest", "After {steps} the agents move no more in {dtype}, but {doubt}.{wider}"),
    "stopped": ("stopped", "The run was stopped on request after {steps}."),
    "diverged": ("diverged", "After {steps}, the next state or value was not finite in {dtype}."),
}


def endings_of(run: Run, prover: Prover, starts: Tensor) -> list[Ending]:
    """A run that the prover did not end gets a last attempt, unless it was stopped or diverged."""
    endings, states = [], as_runs(run.model.x.detach())
    for member, start in enumerate(starts):
        end, step = run.ends[member], int(run.ended_at[member])
        if end == stopping.RUNNING:
            end, step = stopping.STOPPED if run.stop_requested else stopping.MAX_STEPS, run.step
        status, x = stopping.STATUSES[end], states[member]
        if (finding := prover.findings.get(member)) is not None:
            status = "on_bound"
        else:
            finding = Finding(Doubt("") if status in ("stopped", "diverged") else prover.attempt(member, x), step, x)
        endings.append(_ending(finding, status, int(run.stopping.periods[member]), int(run.near_ties[member]), start))
    return endings


def _ending(finding: Finding, status: str, period: int, near_ties: int, start: Tensor) -> Ending:
    """``status`` is how the run ended, should the finding be no proof."""
    answer, step, reached = finding
    dtype, steps = str(reached.dtype).removeprefix("torch."), _count(step, "step")
    if isinstance(answer, Proof):
        limit = torch.from_numpy(answer.limit)
        x = limit.to(reached)
        error = GENEROUS * (answer.error + float((x.cpu().double() - limit).abs().max()))
        status, reason = "proved", _proved(steps, error, dtype, near_ties if step else 0)
        resolution = max(default_tolerance(start, x), 2 * error * math.sqrt(x.shape[1]))
    else:
        status, text = _UNPROVED["on_bound" if answer.settled else status]
        wider = " A run in float64 may be proved." * (reached.dtype != torch.float64)
        reason = text.format(steps=steps, doubt=answer.text, dtype=dtype, period=period, wider=wider)
        x, error, resolution = reached, math.inf, default_tolerance(start, reached)
    return Ending(status, step, reason, x, reached, error, near_ties, resolution)


def _proved(steps: str, error: float, dtype: str, near_ties: int) -> str:
    within = f" to within {rounded_up(error)}" if error else ""
    ties = (
        f" On {_count(near_ties, 'step')} before it a pair was within rounding of its bound, so exact arithmetic from "
        "the start may end elsewhere."
    )
    return (
        f"In exact arithmetic from the {dtype} state after {steps}, the network never changes and the agents converge "
        f"to x{within}.{ties * bool(near_ties)}"
    )
