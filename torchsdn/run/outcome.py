"""From a run's books to its Result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn.engines.blocks import network
from torchsdn.engines.problem import Problem
from torchsdn.run import ledger, stopping
from torchsdn.run.loop import Run
from torchsdn.run.result import Result, Story


def result_of(run: Run) -> Result:
    last = run.model.x.detach().clone(memory_format=torch.contiguous_format)
    states, state_steps = run.recorder.ending_with(run.step, last)
    table = run.ledger.table()

    def column(index: int, first: int = 0) -> Tensor:
        values = table[first:, :, index] if last.ndim == 3 else table[first:, 0, index]
        return torch.from_numpy(np.ascontiguousarray(values)).to(last.device)

    ends = np.where(run.ends, run.ends, stopping.STOPPED if run.stop_requested else stopping.MAX_STEPS).tolist()
    steps = np.where(run.ends, run.ended_at, run.step).tolist()
    stories = [
        Story(
            stopping.STATUSES[end],
            taken,
            period if end == stopping.CYCLE else None,
            ties,
            *run.examiner.verdict(k, taken),
        )
        for k, (end, taken, period, ties) in enumerate(
            zip(ends, steps, run.stopping.periods.tolist(), run.near_ties.tolist(), strict=True)
        )
    ]
    return Result(
        x=last,
        states=torch.stack(states),
        state_steps=torch.tensor(state_steps, device=last.device),
        lyapunov=column(ledger.VALUE),
        rose=column(ledger.ROSE, 1) > 0,
        step_sizes=column(ledger.STEP_SIZE, 1),
        edges=column(ledger.DEGREES) / 2,
        distance=None if run.reference is None else column(ledger.DISTANCE),
        engine=run.model.engine,
        _promised=column(ledger.PROMISED, 1),
        _observed=column(ledger.OBSERVED, 1),
        _quantity=run.examiner.quantity,
        _stories=stories,
        _network_at=partial(network_at, run.model._problem(), run.model._change),
    )


@torch.no_grad()
def network_at(problem: Problem, change: Any, state: Tensor, run: int = 0) -> Tensor:
    """The sparse (n, n) network of one run's state, with the graph and the stored dual as the run left them."""
    x = state.reshape(1, len(state), -1)
    mu = getattr(problem.dual, "mu", None)
    if mu is not None:
        mu = mu.reshape(len(problem.like), *mu.shape[-1 if problem.links else -2 :])[run][None]
    one_run = replace(problem, runs=torch.tensor([run], device=x.device))
    return network(one_run, x if change is None else change(x), mu)[0].coalesce()
