"""What a run and the analyses may ask of a method: its theorem, and what kind of step it takes."""

from typing import ClassVar

from torch import Tensor

from torchsdn.engines.problem import Problem
from torchsdn.engines.program import Fields, Program
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.optim.symmetry import asymmetries
from torchsdn.optim.theorem import Setting, Theorem, no_theorem
from torchsdn.optim.torch_optimizer import TorchOptimizer
from torchsdn.optim.view import Group, View


class Method(TorchOptimizer):
    """A subclass defines ``advance``. It may add a theorem, and claim any of the capabilities below."""

    #: Whether it moves a stored dual too.
    moves_dual: ClassVar[bool] = False
    #: Whether only some agents or pairs have a turn in a step.
    by_turns: ClassVar[bool] = False
    #: Whether a method that draws at random gives every run of an ensemble the draws of run 0. The search sets it.
    common_draws = False

    def is_arithmetic(self, group: Group) -> bool:
        """Whether ``advance`` is the same formula for each agent at every step, so that it can be traced once."""
        return False

    def plan(self, program: Program, problem: Problem, group: Group, buffers: Fields) -> bool:
        """Or else, whether it has added its step as a call of a kernel of its own.

        That goes from ``y`` to ``out`` for the ``movers``, fills ``promised``, and finds the step's number in ``step``.
        """
        return False

    def is_weighted_mean(self, group: Group) -> bool:
        """Whether on ``Distance`` each agent goes a share lr/m of the way to a mean with the group's self-weights."""
        return False

    def is_plain_mean(self, group: Group) -> bool:
        """Whether on ``Distance`` the step is −lr·F/(1 + degree), which exact arithmetic can repeat."""
        return False

    def is_smooth(self, group: Group) -> bool:
        """Whether the step is known to be a smooth function of the sums, with no memory."""
        return False

    def gradient_obstacle(self, group: Group) -> str | None:
        """Why ``advance`` is not a differentiable function of the view, or None if it is."""
        if not self.needs_gradient:
            return f"{type(self).__name__}'s is not; use BCD, or another method with a fixed step"
        user = self._closure_user(group)
        return user and f"with {user} its length comes from the loss; leave that option out"

    def theorem(self, setting: Setting) -> Theorem:
        """What is promised for each step in this setting."""
        model = setting.model
        if obstacle := model.measurement.theorem_obstacle or model.dual.theorem_obstacle or self._obstacle(setting):
            return no_theorem(setting, obstacle)
        obstacles = asymmetries(setting.model)
        return Theorem(obstacles) if all(obstacles) else self._theorem(setting, obstacles)

    def _obstacle(self, setting: Setting) -> str | None:
        """Why the method's theorem does not apply, even to a symmetric model."""
        return f"{type(self).__name__} makes no promise"

    def _theorem(self, setting: Setting, obstacles: list[str | None]) -> Theorem:
        raise NotImplementedError

    def memoryless(self, group: Group) -> bool:
        """Whether the next step depends on the state alone, so that a repeated state repeats for ever."""
        return len(self.members()) == 1 and not any(self.state.values())

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> Tensor | bool:
        """Whether it rests only where the force vanishes; or where it does so, as a mask against the state."""
        return False

    def step_by_force(self, view: View) -> Tensor | None:
        """The step that the force alone would cause, if asking changes nothing. NaN where more decides it."""
        return None

    def hints(self, group: Group, problem: Problem) -> dict[str, str]:
        """What a run's print should add about these options, by label."""
        return {}

    def hindrance(self, group: Group, model: Evaluator, point: Point, run: int, agent: int) -> str | None:
        """Why this agent does not follow its force, if the method has a reason of its own."""
        return None
