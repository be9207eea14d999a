"""What a run returns.

Its conveniences (clusters, figures, files) live in later layers, and are imported when they are called.
"""

import operator
import os
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.run.certificate import VERDICTS, Certificate
from torchsdn.run.wording import describe


class Story(NamedTuple):
    """How one run went."""

    status: str
    steps: int
    period: int | None
    near_ties: int
    verdict: str
    reason: str


@dataclass(eq=False, repr=False)
class Result:
    """The states, Lyapunov values and certificate of a run, or of an ensemble; ``result[k]`` is its run k.

    In an ensemble, each series has a last axis over the runs, and a run that has stopped repeats its last value.

    Attributes:
        x: The last state.
        states: The recorded states, stacked on a new first axis. ``state_steps`` has the step of each.
        lyapunov: In float64, for the start and after each step.
        rose: For each step, whether the Lyapunov value rose by more than rounding.
        step_sizes: ‖Δ‖ for each step.
        edges: Half the sum of the degrees, shaped like ``lyapunov``: the number of edges, in an undirected 0-1 network.
        distance: ‖x − reference‖, shaped like ``lyapunov``; None without a reference.
        engine: The engine that computed the sums.
    """

    x: Tensor
    states: Tensor
    state_steps: Tensor
    lyapunov: Tensor
    rose: Tensor
    step_sizes: Tensor
    edges: Tensor
    distance: Tensor | None
    engine: str
    _promised: Tensor
    _observed: Tensor
    _quantity: str
    _stories: list[Story]
    _network_at: Any = None  # from a state to its network; not saved
    _groupings: dict[float | None, Any] = field(default_factory=dict, init=False)

    @property
    def _is_ensemble(self) -> bool:
        return self.x.ndim == 3

    def _each(self, name: str, as_tensor: bool = False) -> Any:
        values = [getattr(story, name) for story in self._stories]
        if not self._is_ensemble:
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
        return self.rose.sum(0) if self._is_ensemble else int(self.rose.sum())

    @cached_property
    def certificate(self) -> Certificate:
        run, worst = max(enumerate(self._stories), key=lambda item: VERDICTS.index(item[1].verdict))
        differs = any(story.verdict != worst.verdict for story in self._stories)
        reason = (
            f"Run {run}: {worst.reason}"
            if differs or (self._is_ensemble and worst.verdict == "violated")
            else worst.reason
        )
        return Certificate(worst.verdict, reason, self._quantity, self._promised, self._observed)

    def __getitem__(self, run: int) -> "Result":
        if not self._is_ensemble:
            raise TypeError("only the result of an ensemble, whose state has shape (runs, n, d), can be indexed")
        run = operator.index(run)
        story = self._stories[run]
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
            _promised=self._promised[: story.steps, run],
            _observed=self._observed[: story.steps, run],
            _stories=[story],
            _network_at=self._network_at and partial(self._network_at, run=run % len(self._stories)),
        )

    def clusters(self, tol: float | None = None) -> Any:
        """``(centers, sizes)`` of the last state, in ascending order; a list of those in an ensemble.

        Agents linked by gaps of at most ``tol`` are one cluster. ``None`` is a millionth of the wider of the first and
        last spread, and never less than rounding.
        """
        found = [(centers.view(-1, *self.x.shape[1:][-1:]), sizes) for centers, sizes, _ in self._grouped(tol)]
        return found if self._is_ensemble else found[0]

    def labels(self, tol: float | None = None) -> Tensor:
        """Each agent's place in ``clusters(tol)``: shape (n,), or (runs, n)."""
        labels = torch.stack([labels for _, _, labels in self._grouped(tol)])
        return labels if self._is_ensemble else labels[0]

    def _grouped(self, tol: float | None) -> list[tuple[Tensor, Tensor, Tensor]]:
        from torchsdn.run.clusters import default_tolerance, find_clusters

        tol = None if tol is None else _checks.number("tol", tol, least=0)
        if tol not in self._groupings:
            starts, ends = (self.states[0], self.x) if self._is_ensemble else (self.states[:1], self.x[None])
            self._groupings = {
                tol: [
                    find_clusters(last, default_tolerance(first, last) if tol is None else tol)
                    for first, last in zip(starts, ends, strict=True)
                ]
            }
        return self._groupings[tol]

    def plot(self) -> Any:
        """A matplotlib figure: the trajectories beside the Lyapunov curve, with any rises marked."""
        from torchsdn.report.figure import plot

        return plot(self)

    def animate(self, path: str | os.PathLike[str], model: Any = None, **options: Any) -> None:
        """Write a GIF of the agents and their network. A loaded result needs ``model`` to draw the network."""
        from torchsdn.report.animation import animate

        animate(self, path, model, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which ``Result.load`` and ``numpy.load`` open without pickle."""
        from torchsdn.io.results import save_result

        save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read what ``save`` wrote, onto the CPU."""
        from torchsdn.io.results import load_result

        return load_result(path)

    def __repr__(self) -> str:
        return describe(self)
