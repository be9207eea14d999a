"""Mirror descent."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.point import Point
from torchsdn.optim import in_place, line_search, mirror_maps
from torchsdn.optim.view import Group, Move, Slot, View

# Stands for the user's function in a state_dict, which must load without pickled code.
_OWN_MAP = "custom"
_POSITIVE = "positive for mirror='entropy'; shift the states, or use mirror='euclidean'"


class MirrorDescent(line_search.Searching):
    """Mirror descent: a gradient step in the geometry of a mirror map Ψ, which can keep the states in a domain.

    ∇Ψ(x⁺) = ∇Ψ(x) − lr·F. With the entropy, x⁺ = x·exp(−lr·F), for positive states.

    With ``line_search`` each step of size t lowers a symmetric model's L by at least D(x, x⁺)/t, the Bregman divergence
    of Ψ. Without it nothing is guaranteed, and the entropy's step can raise L.

    Args:
        params: What any torch optimizer takes, or a ``Lagrangian``.
        lr: The step size, or with ``line_search`` the longest to try.
        mirror: ``"entropy"``, ``"euclidean"``, or an elementwise, strictly convex function Ψ(x).
        line_search: Halve the step until L falls by what is promised. It needs ``step(closure)``.
    """

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1.0,
        mirror: str | Callable[[Tensor], Tensor] = "entropy",
        line_search: bool = False,
    ) -> None:
        super().__init__(params, lr=lr, mirror=mirror, line_search=line_search)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        if not callable(group["mirror"]):
            _checks.choice("mirror, if not a function,", group["mirror"], mirror_maps.BUILT_IN)

    def check_model(self, group: Group, model: Evaluator) -> None:
        if model.space.wraps and group["mirror"] != "euclidean":
            raise ValueError(
                f"a mirror map's step would depend on where {model.space} is cut open; use mirror='euclidean'"
            )
        if group["mirror"] == "entropy":
            y = model.transformed(model.state.detach())
            _checks.refuse("x" if model.change is None else "the transformed x", y, y <= 0, _POSITIVE)

    def check_view(self, view: View) -> None:
        for slot in view.slots:
            if slot.group["mirror"] == "entropy":
                _check_least(slot.y.amin().item())

    def advance(self, view: View) -> Move:
        line_search.keep_to_space(view)
        return line_search.step(view, _trial)

    def is_arithmetic(self, group: Group) -> bool:
        return self._ours and group["mirror"] == "euclidean" and not group["line_search"]

    def is_smooth(self, group: Group) -> bool:
        return self._ours and not callable(group["mirror"]) and not group["line_search"]

    def _steps_in_place(self, groups: list[Group]) -> bool:
        searches = any(group["line_search"] for group in self.param_groups)
        return not searches and not any(callable(group["mirror"]) for group in groups)

    def _step_in_place(self, bundles: list[in_place.Bundle], loss: Callable[[], Tensor], view: View | None) -> None:
        positive = [bundle for bundle in bundles if bundle.group["mirror"] == "entropy"]
        rates, least = in_place.read(in_place.rates(bundles), [bundle.least() for bundle in positive])
        for value in least:
            _check_least(value)
        for bundle, lr in zip(bundles, rates, strict=True):
            if bundle.group["mirror"] == "entropy":
                bundle.multiply_by_exp(-lr)
            else:
                bundle.add(-lr)

    def follows_force(self, group: Group, model: Evaluator, point: Point) -> Tensor | bool:
        if group["mirror"] != "entropy":
            return group["mirror"] == "euclidean"
        # A state that is pulled beyond zero rests there.
        return point.force < point.y * (1 + point.degree.abs().unsqueeze(2))

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        for group in state["param_groups"]:
            if callable(group["mirror"]):
                group["mirror"] = _OWN_MAP
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = [dict(group) for group in state_dict["param_groups"]]
        for saved, present in zip(groups, self.param_groups, strict=False):
            if saved.get("mirror") == _OWN_MAP:
                if not callable(present["mirror"]):
                    raise ValueError("this state was saved with a mirror map of your own; pass the same one as mirror=")
                saved["mirror"] = present["mirror"]
        super().load_state_dict({**state_dict, "param_groups": groups})


def _check_least(least: float) -> None:
    # A state may underflow to zero on the way, and then stays there.
    if least < 0:
        raise ValueError(f"a parameter holds {least}, but must be {_POSITIVE}")


def _trial(slot: Slot, rate: Tensor | float) -> tuple[Tensor, Tensor]:
    mirror, push = slot.group["mirror"], -rate * slot.force
    if callable(mirror) and slot.group.get("differentiable"):
        # Only a line search reads the divergence.
        return mirror_maps.differentiable(mirror, slot.y, push), torch.zeros_like(push)
    if callable(mirror):
        y, divergence = mirror_maps.custom(mirror, slot.y, push)
    else:
        y, divergence = mirror_maps.BUILT_IN[mirror](slot.y, push)
    return y, divergence / rate
