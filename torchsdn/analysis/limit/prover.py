"""When to attempt the proof in a run, and when to give up."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsdn.analysis.limit.proof import Doubt, Proof, attempt
from torchsdn.analysis.limit.rules import Rules
from torchsdn.engines.problem import NEAR_TIES
from torchsdn.run.drive import Observer
from torchsdn.run.leaving import leave_unfinished
from torchsdn.run.loop import Run

# An attempt costs as much as ten steps or more, so after one that fails the run goes on for this share of its length.
_PATIENCE = 0.25
# Up to this many agents, every change of the network beside a near tie is looked into. In a large run in float32
# most steps have one, so there it gets a few looks, and one more for each attempt that was due.
_FEW, _LOOKS = 128, 4


class Finding(NamedTuple):
    """What an attempt made of the state ``x``, of shape (n, d), which the run reached at ``step``."""

    answer: Proof | Doubt
    step: int
    x: Tensor


class Prover(Observer):
    """Ends each run that is proved, or whose limit is on a bound, and keeps its finding.

    It looks one step behind the run, since a state is worth an attempt only if the next has the same degrees.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.findings: dict[int, Finding] = {}

    def start(self, run: Run) -> None:
        self._before, self._live, self._step = run.point, run.members.live, run.step
        self._due = np.zeros(len(run.members.live), np.int64)
        self._steady = np.ones(len(run.members.live), bool)
        self._looks = np.full(len(run.members.live), _LOOKS)
        self._moves = np.zeros(len(run.members.live))

    def step(self, run: Run) -> None:
        before, after, live, step = self._before, run.point, run.members.live, self._step
        if not len(live):
            return
        rows = np.searchsorted(self._live, live)
        some = slice(None) if len(live) == len(self._live) else torch.from_numpy(rows).to(after.x.device)
        # Weights that are added in another order round differently.
        noise = 16 * torch.finfo(after.degree.dtype).eps * after.degree.amax(1, keepdim=True)
        changed = ((after.degree - before.degree[some]).abs() > noise).cpu().numpy()
        steady = np.count_nonzero(changed, axis=1) == 0
        chosen = steady & (self._due[live] <= step)
        if not steady.all():
            # Floats reach a bound that exact arithmetic only approaches, and would then go on to another limit.
            tied = (before.totals[some, NEAR_TIES] + after.totals[:, NEAR_TIES]).cpu().numpy() > 0
            affordable = (self._steady[live] & (self._looks[live] > 0)) | (changed.shape[1] <= _FEW)
            chosen |= ~steady & tied & affordable
        self._steady[live] = steady
        self._moves[live] = (after.x - before.x[some]).abs().amax((1, 2)).cpu().double().numpy()

        ended = np.zeros(len(live), bool)
        for k in np.flatnonzero(chosen):
            member, x = int(live[k]), before.x[rows[k]]
            answer = self.attempt(member, x)
            self._looks[member] += 1 if steady[k] else -1
            if isinstance(answer, Proof) or answer.settled or changed[k, list(answer.arrived)].any():
                self.findings[member], ended[k] = Finding(answer, step, x.clone()), True
            elif steady[k]:
                self._due[member] = step + 1 + int(_PATIENCE * step)
        if ended.any():
            leave_unfinished(run, ended)
        self._before, self._live, self._step = run.point, run.members.live, run.step

    def attempt(self, member: int, x: Tensor) -> Proof | Doubt:
        return attempt(self.rules[member], x.cpu().double().numpy(), self._moves[member])
