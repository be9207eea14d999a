"""What ``find_limit`` returns."""

import operator
from collections import Counter
from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.analysis.family import in_lines
from torchsdn.run.clusters import find_clusters
from torchsdn.run.wording import counted, largest_clusters, span


class Ending(NamedTuple):
    """How the search for one run's limit ended. The states have the shape (n, d)."""

    status: str
    steps: int
    reason: str
    x: Tensor
    reached: Tensor
    error: float
    near_ties: int
    mass: Tensor | None
    resolution: float = 0.0
    distinct: bool = False


class Limit:
    """Where a run ends, if that could be proved.

    The proof is about exact arithmetic from the state ``reached``, which the run computed in floats.
    In an ensemble each attribute has a value for each run, and ``limit[k]`` is run k.

    Attributes:
        x: The limit where it is proved, and otherwise the last state.
        reached: The state after ``steps`` steps. Where there is a proof, its network is the final one.
    """

    def __init__(self, endings: Sequence[Ending], shape: Sequence[int]) -> None:
        self.endings, self._shape = list(endings), tuple(shape)
        self.x = torch.stack([ending.x for ending in endings]).view(self._shape)
        self.reached = torch.stack([ending.reached for ending in endings]).view(self._shape)

    def _by_run(self, values: list[Any], dtype: torch.dtype | None = None) -> Any:
        if len(self._shape) < 3:
            return values[0]
        return values if dtype is None else torch.tensor(values, dtype=dtype, device=self.x.device)

    @property
    def proved(self) -> Any:
        """Whether the network is proved never to change again, so that the run converges to ``x``."""
        return self._by_run([ending.status == "proved" for ending in self.endings], torch.bool)

    @property
    def status(self) -> Any:
        """One of proved, on_bound, cycle, at_rest, max_steps, stopped and diverged."""
        return self._by_run([ending.status for ending in self.endings])

    @property
    def steps(self) -> Any:
        """The step at which the proof succeeded, or was given up. The network may have been final before."""
        return self._by_run([ending.steps for ending in self.endings], torch.int64)

    @property
    def reason(self) -> Any:
        """What was proved, or why nothing was."""
        return self._by_run([ending.reason for ending in self.endings])

    @property
    def error(self) -> Any:
        """No coordinate of the true limit is farther than this from ``x``. Infinite without a proof."""
        return self._by_run([ending.error for ending in self.endings], torch.float64)

    @property
    def near_ties(self) -> Any:
        """On how many of the steps a pair was within rounding of its bound."""
        return self._by_run([ending.near_ties for ending in self.endings], torch.int64)

    @property
    def resolution(self) -> Any:
        """The gap that ``clusters()`` uses by default."""
        return self._by_run([ending.resolution for ending in self.endings])

    @property
    def distinct(self) -> Any:
        """Whether the limit is proved, and forms distinct clusters at that gap."""
        return self._by_run([ending.distinct for ending in self.endings])

    def clusters(self, tol: float | None = None) -> Any:
        """``(centers, sizes)`` of ``x``, as in ``Result.clusters``."""
        each = self._shape[1:][-1:]
        return self._by_run([(centers.view(-1, *each), sizes) for centers, sizes, _ in self.grouped(tol)])

    def labels(self, tol: float | None = None) -> Tensor:
        """Each agent's place in ``clusters(tol)``: shape (n,), or (runs, n)."""
        labels = torch.stack([labels for _, _, labels in self.grouped(tol)])
        return labels if len(self._shape) == 3 else labels[0]

    def grouped(self, tol: float | None) -> list[tuple[Tensor, Tensor, Tensor]]:
        tol = None if tol is None else _checks.number("tol", tol, least=0)
        return [find_clusters(each.x, each.resolution if tol is None else tol, each.mass) for each in self.endings]

    def __getitem__(self, run: int) -> "Limit":
        if len(self._shape) < 3:
            raise TypeError("only the limit of an ensemble, whose state has shape (runs, n, d), can be indexed")
        return Limit([self.endings[operator.index(run)]], self._shape[1:])

    def __bool__(self) -> bool:
        """Whether every run is proved."""
        return all(ending.status == "proved" for ending in self.endings)

    def __repr__(self) -> str:
        return in_lines(self._ensemble() if len(self._shape) == 3 else self._single())

    def _single(self) -> dict[str, str]:
        lines = {"limit": f"{'proved' if self.proved else 'not proved'}. {self.reason}"}
        if self.proved:
            lines["clusters"] = largest_clusters(*self.clusters())
            if not self.distinct:
                lines["clusters"] = f"none distinct at a gap of {self.resolution:.2g}; groups: {lines['clusters']}"
        return lines

    def _ensemble(self) -> dict[str, str]:
        runs, n, _ = self._shape
        proved = [k for k, ending in enumerate(self.endings) if ending.status == "proved"]
        lines = {"limit": f"proved in {len(proved):,} of {counted(runs, 'run')} of {counted(n, 'agent')}"}
        if proved:
            clusters, endings = self.clusters(), [self.endings[k] for k in proved]
            lines["proof step"] = span([ending.steps for ending in endings])
            lines["clusters"] = span([len(clusters[k][1]) for k in proved])
            if blurred := sum(not ending.distinct for ending in endings):
                lines["clusters"] += f"; not distinct in {counted(blurred, 'run')}"
            lines["error"] = (
                f"at most {rounded_up(max(ending.error for ending in endings))}, for exact arithmetic from the state "
                "at each proof's step"
            )
            if tied := sum(ending.near_ties > 0 for ending in endings):
                lines["near ties"] = f"in {counted(tied, 'run')} floats may have chosen the network before the proof"
        if others := [(k, ending) for k, ending in enumerate(self.endings) if ending.status != "proved"]:
            kinds = Counter(ending.status for _, ending in others).most_common()
            counts = ", ".join(f"{count:,} {status}" for status, count in kinds)
            lines["not proved"] = f"{counts}. Run {others[0][0]}: {others[0][1].reason}"
        return lines


def rounded_up(error: float) -> str:
    """To one digit, so that a printed bound is still a bound."""
    return f"{float(Context(prec=1, rounding=ROUND_CEILING).create_decimal(error)):.1g}"
