"""What ``phase_diagram`` returns."""

from typing import TYPE_CHECKING

from torchsdn.analysis.phase.table import PhaseTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PhaseDiagram(PhaseTable):
    """How an ensemble ends at each point of a grid. Runs that did not freeze are counted by ``frozen`` alone.

    Each of the five measures has a ``mean``, and the ends ``low`` and ``high`` of a 95% interval, shaped like the grid.

    Attributes:
        axes: The values of each swept parameter.
        runs: For each point that was run, as a tuple of its values, one dict for each run: its ``status``, ``steps``,
            ``near_ties``, ``resolution``, whether it is ``distinct``, its number of ``clusters``, and the ``centers``
            and ``shares`` of the hundred largest.
        count_unfrozen: Whether the clusters of runs that did not freeze are counted after all.
        status: ``"finished"``, or ``"stopped"`` by Ctrl-C.
        limit: Whether the measures are of proved limits. A run has then frozen if its status is ``"proved"``.
    """

    def plot(self) -> "Figure":
        """A matplotlib figure: curves with error bars for one parameter, and maps for two."""
        from torchsdn.analysis.phase.figure import plot

        return plot(self)
