"""What ``simulate`` returns: a record that can print, draw and save itself. matplotlib loads when it is needed."""

import os
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from torchsdn.io.results import from_first_format, load_result, save_result
from torchsdn.run.networks import Networks
from torchsdn.run.record import Record
from torchsdn.run.wording import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record):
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
        watched: For each name in ``watch``, its values in float64, shaped like ``lyapunov``.
        mass: The model's, or None.
        space: The model's, or None.
    """

    @staticmethod
    def of(record: Record) -> "Result":
        return Result(**{field.name: getattr(record, field.name) for field in fields(record) if field.init})

    def plot(self, axes: Any = None, *, title: str | None = None) -> "Figure":
        """A matplotlib figure: the trajectories beside the Lyapunov curve, with any rises marked.

        Args:
            axes: Two axes of your own to draw them in, or one for the trajectories alone. Their figure is returned.
            title: Plain text above the picture.
        """
        from torchsdn.report.figure import plot, plot_into

        return plot(self, None, title) if axes is None else plot_into(axes, self, title)

    def animate(self, path: str | os.PathLike[str], model: Any = None, **options: Any) -> None:
        """Write a GIF of the agents and their network. A loaded result needs ``model`` to draw the network.

        Args:
            path: The GIF's file.
            model: The Lagrangian that was run.
            **options: ``frames``, ``agents`` and ``links`` are the most of each to draw. ``fps`` is frames a second,
                ``run`` picks a run of an ensemble, and ``title`` is plain text above the picture.
        """
        from torchsdn.report.animation import animate

        animate(self, path, model, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which ``Result.load`` and ``numpy.load`` open without pickle."""
        save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read what ``save`` wrote, onto the CPU."""
        return Result.of(load_result(path))

    def __repr__(self) -> str:
        return describe(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles have these under private names.
        for name in {"_promised", "_observed", "_quantity", "_stories"} & set(state):
            state[name[1:]] = state.pop(name)
        if (network_at := state.pop("_network_at", None)) is not None:
            state["networks"] = Networks(*network_at.args, **network_at.keywords)
        vars(self).update(state)
        if "resolutions" not in state:
            vars(self).pop("certificate", None)
            vars(self).update(watched={}, hints={}, _groupings={})
            from_first_format(self)
