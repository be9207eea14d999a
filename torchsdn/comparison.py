"""``compare``: several results side by side. matplotlib loads when it is called."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchsdn import _checks
from torchsdn.io.outcomes import outcomes_of
from torchsdn.io.summary import summary_of
from torchsdn.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(results: Mapping[Any, Result], title: str | None = None) -> "Figure":
    """One matplotlib figure of several runs' Lyapunov values. Printing it gives the table of how each came out.

    Args:
        results: From each label to a result. An ensemble is drawn as the mean over its runs.
        title: Plain text above the figure.
    """
    from torchsdn.report.comparison import Entry, draw_comparison
    from torchsdn.report.paths import array

    if not isinstance(results, Mapping) or not results:
        raise ValueError(f'compare takes labelled results, as in {{"bcd": result, ...}}, got {_checks.brief(results)}')
    entries = []
    for label, result in results.items():
        if not isinstance(result, Result):
            raise ValueError(f"results[{label!r}] must be a Result, as simulate returns, got {_checks.brief(result)}")
        values = array(result.lyapunov).reshape(len(result.lyapunov), -1)
        entries.append(Entry(str(label), values, outcomes_of(summary_of(result, seconds=0))))
    return draw_comparison(entries, title)
