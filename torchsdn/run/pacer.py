"""When a run takes a stride, and how long a one."""

from collections.abc import Callable

from torchsdn.lagrangian.point import Point
from torchsdn.run.judge import Taken
from torchsdn.run.strides import FEWEST_STEPS, MOST_STEPS, Rules, Stride, room_for


class Pacer:
    """Keeps a run's stride, and leaves the steps to the loop for a while where strides keep being cut short."""

    def __init__(self) -> None:
        self._stride: Stride | None = None
        self._pause, self._waiting, self._length, self._hopeless, self.halts = 0, 0, 256, False, False

    def is_due(self, point: Point, rules: Callable[[], Rules | None]) -> bool:
        self._waiting -= 1
        if self._hopeless or self._waiting >= 0 or not room_for(point.problem.like, len(point.x)):
            return False
        if self._stride is None or self._stride.problem is not point.problem:
            found = None if point.mu is not None else rules()
            self._stride, self.halts = found and Stride(found, point, self._stride), bool(found and found.halts)
            self._hopeless = self._stride is None or not self._stride.possible
        return self._stride is not None and self._stride.room >= FEWEST_STEPS

    def take(self, point: Point, most: int) -> Taken:
        assert self._stride is not None
        self._asked = min(most, self._length, self._stride.room)
        return self._stride.take(point, self._asked)

    def keep(self, taken: Taken, steps: int) -> tuple[Taken, Point]:
        """The first steps of those taken, and where they end."""
        assert self._stride is not None
        if steps < self._asked:
            # The step that cut it short is the loop's.
            self._pause = min(64, 2 * self._pause + 1) if steps < FEWEST_STEPS else 0
            self._waiting, taken = 1 + self._pause, self._stride.first(steps) if steps else taken
        self._length = min(MOST_STEPS, max(16, 2 * steps) if steps < self._asked else 4 * self._length)
        return taken, self._stride.keep(steps)
