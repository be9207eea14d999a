"""A plain record of what happened in a run."""

import operator
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.problem import as_runs
from torchsdn.parts.spaces import FLAT, Space
from torchsdn.run.certificate import VERDICTS, Certificate
from torchsdn.run.clusters import Cloud, clusters_of
from torchsdn.run.networks import Networks
from torchsdn.run.resolution import Resolution, Resolutions

Self = TypeVar("Self", bound="Record")


class Story(NamedTuple):
    """How one run went."""

    status: str
    steps: int
    period: int | None
    near_ties: int
    verdict: str
    reason: str
    checked: int = 0
    #: Why it stalled.
    cause: str = ""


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
    resolutions: Sequence[Resolution] = ()
    #: The last state in the model's own units, where it has a transform.
    transformed: Tensor | None = None
    mass: Tensor | None = None
    space: Space | None = None
    #: Under ``Averaging``, whether the links pull along each coordinate.
    pulled: tuple[bool, ...] | None = None
    watched: dict[str, Tensor] = field(default_factory=dict)
    #: Further lines of the print, by their labels.
    hints: dict[str, str] = field(default_factory=dict)
    # These two are not saved.
    violated: Tensor | None = None
    networks: Networks | None = None
    _groupings: dict[float | None, Any] = field(default_factory=dict, init=False)

    @property
    def is_ensemble(self) -> bool:
        return self.x.ndim == 3

    def _each(self, name: str, as_tensor: bool = False) -> Any:
        return self._by_run([getattr(story, name) for story in self.stories], as_tensor)

    def _by_run(self, values: list[Any], as_tensor: bool = False) -> Any:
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
    def resolution(self) -> Any:
        """The gap that ``clusters()`` uses by default, in the model's own units."""
        return self._by_run([each.gap for each in self.resolutions])

    @cached_property
    def distinct(self) -> Any:
        """Whether the agents form distinct clusters at that gap. If not, their count is no count of clusters."""
        return self._by_run([each.distinct for each in self.resolutions])

    @cached_property
    def cause(self) -> Any:
        """Why the run stalled, or that its dtype ended it early. Otherwise an empty string."""
        dtype = str(self.x.dtype).removeprefix("torch.")
        remedy = "shift the states towards 0" if self.x.dtype == torch.float64 else "use float64"
        coarse = (
            f"{dtype} ended the run: the steps that remain are lost in its rounding, so the agents may be well short "
            f"of their limit; {remedy}"
        )
        each = zip(self.stories, self.resolutions, strict=True)
        return self._by_run([s.cause or coarse * (r.coarse and s.status == "converged") for s, r in each])

    @cached_property
    def certificate(self) -> Certificate:
        """The check of each step against its theorem."""
        stories = self.stories
        # Among runs that hold, one that took no step has the least to tell.
        run, worst = max(enumerate(stories), key=lambda item: (VERDICTS.index(item[1].verdict), item[1].steps > 0))
        reason = worst.reason
        own = worst.verdict == "violated" or (worst.verdict == "none" and any(s.reason != reason for s in stories))
        if self.is_ensemble and (own or any(story.verdict != worst.verdict for story in stories)):
            reason = f"Run {run}: {reason}"
        elif worst.verdict == "holds" and any(story.steps and story.reason != reason for story in stories):
            checked, steps = sum(story.checked for story in stories), sum(story.steps for story in stories)
            rest = f"; the check says nothing of the {steps - checked:,} that were within rounding" * (checked < steps)
            reason = f"On {checked:,} of the runs' {steps:,} steps {self.quantity} kept to the promised bound{rest}."
        checked = self._each("checked", as_tensor=True)
        return Certificate(worst.verdict, reason, self.quantity, self.promised, self.observed, checked)

    def __getitem__(self: Self, run: int) -> Self:
        if not self.is_ensemble:
            raise TypeError("only the result of an ensemble, whose state has shape (runs, n, d), can be indexed")
        run = operator.index(run)
        story, resolutions = self.stories[run], self.resolutions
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
            resolutions=Resolutions(1, lambda _: resolutions[run]),
            transformed=None if self.transformed is None else self.transformed[run],
            mass=self._mass_in(run),
            watched={name: series[: story.steps + 1, run] for name, series in self.watched.items()},
            networks=self.networks and replace(self.networks, run=run % len(self.stories)),
        )

    def clusters(self, tol: float | None = None) -> Any:
        """``(centers, sizes)`` of the last state, in ascending order; a list of those in an ensemble.

        Agents linked by gaps of at most ``tol`` are one cluster. ``tol`` is in the model's own units, as ε is, and
        ``None`` is ``resolution``. Centers are weighted by mass, and sizes are counts.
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
            self._groupings = {tol: [self._group(run, tol) for run in range(len(self.stories))]}
        return self._groupings[tol]

    def cluster_masses(self, run: int = 0, tol: float | None = None) -> Tensor:
        """The total mass of each of one run's clusters, in float64. Without masses, their sizes."""
        (_, sizes, labels), mass = self.grouped(tol)[run], self._mass_in(run)
        return sizes.double() if mass is None else torch.zeros_like(sizes).double().index_add(0, labels, mass.double())

    def _group(self, run: int, tol: float | None) -> tuple[Tensor, Tensor, Tensor]:
        x, space, labels = as_runs(self.x)[run], self.space or FLAT, None
        if tol is None:
            tol, labels = self.resolutions[run].gap, self.resolutions[run].labels
        if labels is None:
            labels = Cloud.of(x if self.transformed is None else as_runs(self.transformed)[run], space).labels(tol)
        return clusters_of(x, labels, self._mass_in(run), space)

    def _mass_in(self, run: int) -> Tensor | None:
        return self.mass if self.mass is None or self.mass.ndim == 1 else self.mass[run]
