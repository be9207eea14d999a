"""When a run takes a stride, and how long a one."""

from collections.abc import Callable

from torchsdn.lagrangian.point import Point
from torchsdn.run.strides import FEWEST_STEPS, MOST_STEPS, Rules, Stride, room_for


class Pacer:
    """Keeps a run's stride, and leaves the steps to the loop for a while where strides keep being cut short."""

    def __init__(self) -> None:
        self._stride: Stride | None = None
        self._pause, self._waiting, self._length, self._hopeless = 0, 0, 256, False

    def is_due(self, point: Point, rules: Callable[[], Rules | None]) -> bool:
        self._waiting -= 1
        if self._hopeless or self._waiting >= 0 or not room_for(point.problem.like, len(point.x)):
            return False
        if self._stride is None or self._stride.problem is not point.problem:
            found = None if point.mu is not None else rules()
            self._stride = found and Stride(found, point, self._stride)
            self._hopeless = self._stride is None or not self._stride.possible
        return self._stride is not None and self._stride.room >= FEWEST_STEPS

    def take(self, point: Point, most: int) -> Stride:
        assert self._stride is not None
        self._asked = min(most, self._length, self._stride.room)
        self._stride.take(point, self._asked)
        return self._stride

    def note(self, steps: int, wasted: bool) -> None:
        """So many of the steps counted. ``wasted`` says that the next must be taken again."""
        if steps < self._asked:
            self._pause = min(64, 2 * self._pause + 1) if steps < FEWEST_STEPS - 2 * (not wasted) else 0
            self._waiting = self._pause + wasted
        self._length = min(MOST_STEPS, max(32, 2 * steps) if steps < self._asked else 4 * self._length)
