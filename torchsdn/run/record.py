"""A plain record of what happened in a run."""

import operator
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.run.certificate import VERDICTS, Certificate
from torchsdn.run.clusters import default_tolerance, find_clusters
from torchsdn.run.networks import Networks

Self = TypeVar("Self", bound="Record")


class Story(NamedTuple):
    """How one run went."""

    status: str
    steps: int
    period: int | None
    near_ties: int
    verdict: str
    reason: str


@dataclass(eq=False, repr=False)
class Record:
    """The fields of ``Result``, which describes them."""

    x: Tensor
    states: Tensor
    state_steps: Tensor
    lyapunov: Tensor
    rose: Tensor
    step_sizes: Tensor
    edges: Tensor
    distance: Tensor | None
    engine: str
    _: KW_ONLY
    promised: Tensor
    observed: Tensor
    quantity: str
    stories: list[Story]
    # These two are not saved.
    violated: Tensor | None = None
    networks: Networks | None = None
    _groupings: dict[float | None, Any] = field(default_factory=dict, init=False)

    @property
    def is_ensemble(self) -> bool:
        return self.x.ndim == 3

    def _each(self, name: str, as_tensor: bool = False) -> Any:
        values = [getattr(story, name) for story in self.stories]
        if not self.is_ensemble:
            return values[0]
        return torch.tensor(values, device=self.x.device) if as_tensor else values

    @cached_property
    def status(self) -> Any:
        """``"converged"``, ``"max_steps"``, ``"cycle"``, ``"stalled"``, ``"stopped"`` or ``"diverged"``."""
        return self._each("status")

    @cached_property
    def steps(self) -> Any:
        """The steps that moved. For Hegselmann–Krause this is the freezing time."""
        return self._each("steps", as_tensor=True)

    @cached_property
    def period(self) -> Any:
        """The length of the cycle, or None."""
        return self._each("period")

    @cached_property
    def near_ties(self) -> Any:
        """On how many steps a pair of a ``Distance`` model was within rounding of its bound."""
        return self._each("near_ties", as_tensor=True)

    @cached_property
    def rises(self) -> Any:
        """On how many steps the Lyapunov value rose by more than rounding."""
        return self.rose.sum(0) if self.is_ensemble else int(self.rose.sum())

    @cached_property
    def certificate(self) -> Certificate:
        run, worst = max(enumerate(self.stories), key=lambda item: VERDICTS.index(item[1].verdict))
        differs = any(story.verdict != worst.verdict for story in self.stories)
        reason = (
            f"Run {run}: {worst.reason}"
            if differs or (self.is_ensemble and worst.verdict == "violated")
            else worst.reason
        )
        return Certificate(worst.verdict, reason, self.quantity, self.promised, self.observed)

    def __getitem__(self: Self, run: int) -> Self:
        if not self.is_ensemble:
            raise TypeError("only the result of an ensemble, whose state has shape (runs, n, d), can be indexed")
        run = operator.index(run)
        story = self.stories[run]
        earlier = self.state_steps < story.steps
        return replace(
            self,
            x=self.x[run],
            states=torch.cat([self.states[:, run][earlier], self.x[run][None]]),
            state_steps=torch.cat([self.state_steps[earlier], self.state_steps.new_tensor([story.steps])]),
            lyapunov=self.lyapunov[: story.steps + 1, run],
            edges=self.edges[: story.steps + 1, run],
            distance=None if self.distance is None else self.distance[: story.steps + 1, run],
            rose=self.rose[: story.steps, run],
            step_sizes=self.step_sizes[: story.steps, run],
            promised=self.promised[: story.steps, run],
            observed=self.observed[: story.steps, run],
            violated=None if self.violated is None else self.violated[: story.steps, run],
            stories=[story],
            networks=self.networks and replace(self.networks, run=run % len(self.stories)),
        )

    def clusters(self, tol: float | None = None) -> Any:
        """``(centers, sizes)`` of the last state, in ascending order; a list of those in an ensemble.

        Agents linked by gaps of at most ``tol`` are one cluster. ``None`` is a millionth of the wider of the first and
        last spread, and never less than rounding.
        """
        found = [(centers.view(-1, *self.x.shape[1:][-1:]), sizes) for centers, sizes, _ in self.grouped(tol)]
        return found if self.is_ensemble else found[0]

    def labels(self, tol: float | None = None) -> Tensor:
        """Each agent's place in ``clusters(tol)``: shape (n,), or (runs, n)."""
        labels = torch.stack([labels for _, _, labels in self.grouped(tol)])
        return labels if self.is_ensemble else labels[0]

    def grouped(self, tol: float | None) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each run: the centers, the sizes and the labels."""
        tol = None if tol is None else _checks.number("tol", tol, least=0)
        if tol not in self._groupings:
            starts, ends = (self.states[0], self.x) if self.is_ensemble else (self.states[:1], self.x[None])
            self._groupings = {
                tol: [
                    find_clusters(last, default_tolerance(first, last) if tol is None else tol)
                    for first, last in zip(starts, ends, strict=True)
                ]
            }
        return self._groupings[tol]
