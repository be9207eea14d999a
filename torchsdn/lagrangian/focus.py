"""Which runs of an ensemble a step is about, while torch code that knows nothing of runs takes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from torch import Tensor

from torchsdn.lagrangian.point import Pairs


class Focus(NamedTuple):
    state: Tensor
    runs: Tensor | None = None
    #: Sums that need not be computed again while the state is where they were taken.
    known: Pairs | None = None
    #: Who may move in this step, in shape (runs, n, 1). None for all.
    movers: Tensor | None = None


_current: ContextVar[Focus | None] = ContextVar("focus", default=None)


def focus_on(state: Tensor) -> Focus:
    focus = _current.get()
    return focus if focus is not None and focus.state is state else Focus(state)


@contextmanager
def focused(focus: Focus) -> Iterator[None]:
    """Like ``torch.no_grad``, it holds for this block and this thread alone."""
    token = _current.set(focus)
    try:
        yield
    finally:
        _current.reset(token)
