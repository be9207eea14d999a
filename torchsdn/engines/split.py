"""Sharing an engine's work between the processes of a torch.distributed group.

Every rank holds the whole state, computes the sums for its share, and receives the others' in one all-gather.
So every rank takes the same step, and nothing above the engine needs to know.
"""

import hashlib
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsdn import _checks
from torchsdn._loans import lend
from torchsdn.engines.engine import Engine
from torchsdn.engines.problem import Problem, Sums


class RankLostError(RuntimeError):
    """Another process of the group has died, or has not answered within the group's timeout."""


class Ranks:
    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                "group must be None or a process group, such as torch.distributed.group.WORLD after "
                f"init_process_group, got {_checks.brief(group)}"
            )
        self.group, self.rank, self.count = group, group.rank(), group.size()

    def share(self, total: int, rank: int) -> range:
        return range(total * rank // self.count, total * (rank + 1) // self.count)

    def gather(self, own: Tensor) -> list[Tensor]:
        everyone = [torch.empty_like(own) for _ in range(self.count)]
        lend(own, *everyone)
        try:
            dist.all_gather(everyone, own, group=self.group)
        except RuntimeError as error:
            raise RankLostError(
                f"rank {self.rank} of {self.count} has lost another process, which died or did not answer in time"
            ) from error
        return everyone

    def any(self, flag: bool, like: Tensor) -> bool:
        return bool(torch.stack(self.gather(like.new_full((1,), flag))).any())

    def check_same(self, tensors: list[Tensor]) -> None:
        digest = hashlib.sha256()
        for tensor in tensors:
            digest.update(repr((tensor.shape, tensor.dtype)).encode())
            digest.update(tensor.detach().cpu().double().contiguous().numpy().tobytes())
        digests = self.gather(torch.tensor(list(digest.digest()), device=tensors[0].device))
        if differing := [rank for rank, other in enumerate(digests) if not torch.equal(other, digests[0])]:
            raise ValueError(
                f"rank {differing[0]} has another state, graph or setting than rank 0, but every rank must build the "
                "same model; give them all the same seed"
            )

    def __deepcopy__(self, memo: dict[int, object]) -> "Ranks":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A group cannot be stored, so a pickled model comes back in one process.
        return type(None), ()


class Split(Engine):
    """Shares out an ensemble's runs, or else the listening agents."""

    def __init__(self, inner: Engine, ranks: Ranks) -> None:
        self._inner, self._ranks = inner, ranks

    def sums(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        ranks, (runs, n, d) = self._ranks, x.shape
        by_run = runs >= ranks.count or not self._inner.shares_agents
        shares = [ranks.share(runs if by_run else n, rank) for rank in range(ranks.count)]
        own, most = shares[ranks.rank], max(map(len, shares))
        # For each agent: the degree, the force, and the curvature if that is wanted.
        width = 1 + d * (1 + curvature)
        shape = (most, n, width) if by_run else (runs, most, width)
        message = x.new_zeros((shape[0], 4 + shape[1] * width), dtype=torch.float64)
        if own:
            sums = (
                self._own_runs(problem, x, mu, curvature, own)
                if by_run
                else self._own_rows(problem, x, mu, curvature, own)
            )
            parts = [sums.degree.unsqueeze(2), sums.force]
            if curvature and sums.curvature is not None:
                parts.append(sums.curvature.expand_as(sums.force))
            packed = torch.cat([sums.totals, torch.cat(parts, 2).flatten(1).double()], 1)
            message[: len(packed), : packed.shape[1]] = packed

        messages = ranks.gather(message)
        bodies = [received[:, 4:].unflatten(1, (-1, width)) for received in messages]
        if by_run:
            totals = torch.cat([received[: len(share), :4] for received, share in zip(messages, shares, strict=True)])
            whole = torch.cat([body[: len(share)] for body, share in zip(bodies, shares, strict=True)])
        else:
            totals = torch.stack([received[:, :4] for received in messages]).sum(0)
            whole = torch.cat([body[:, : len(share)] for body, share in zip(bodies, shares, strict=True)], 1)
        degree, force, bend = (part.to(x.dtype).contiguous() for part in whole.split([1, d, width - 1 - d], 2))
        return Sums(degree.squeeze(2), force, bend if curvature else None, totals)

    def _own_rows(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool, own: range) -> Sums:
        return self._inner.sums(replace(problem, rows=own), x, mu, curvature)

    def _own_runs(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool, own: range) -> Sums:
        part = slice(own.start, own.stop)
        runs = torch.arange(len(x), device=x.device) if problem.runs is None else problem.runs
        return self._inner.sums(replace(problem, runs=runs[part]), x[part], None if mu is None else mu[part], curvature)
