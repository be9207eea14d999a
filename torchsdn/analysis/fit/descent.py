"""Descending the errors of the smooth model, and sharpening it on the way."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsdn.analysis.fit.steps import Steps
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.part import Part

_LEAST_STAGES, _MOST_STAGES, _SHARPENING = 3, 24, 3.0
_FIRST_STEP, _ITERATIONS, _POLISH = 0.1, 8, 20
# A bound of exactly 0 has no gradient.
_LEAST_BOUND = 1e-7


class Unknown:
    """A parameter, seen through ``raw``: a tensor for which a change of 1 is large, whatever the units.

    A ``"bound"`` is measured in the data's diameter, a ``"positive"`` one by its logarithm, and a ``"free"`` one in
    the size of its first value.
    """

    def __init__(self, name: str, tensor: Tensor, kind: str, unit: float) -> None:
        self.name, self.tensor, self.kind, self.unit = name, tensor, kind, unit
        start = tensor.detach().double()
        self.raw = start.clamp(min=1e-3 * (not start.all())).log() if kind == "positive" else start / unit
        if kind == "bound":
            self.raw = self.raw.abs().clamp(_LEAST_BOUND, 1)

    def value(self, raw: Tensor) -> Tensor:
        if self.kind == "positive":
            return raw.clamp(-60, 60).exp()
        return (raw.clamp(min=0) if self.kind == "bound" else raw) * self.unit

    def write(self, raw: Tensor | None = None) -> None:
        self.tensor.detach().copy_(self.value(self.raw if raw is None else raw))


def unknowns(model: Lagrangian, tensors: Mapping[str, Tensor], diameter: float) -> list[Unknown]:
    parts = [part for part in model.modules() if isinstance(part, Part)]
    lengths = {id(getattr(part, name)) for part in parts for name in part.length_settings}
    least = {id(getattr(part, name)): value for part in parts for name, value in part.least_settings.items()}
    found = []
    for name, tensor in tensors.items():
        free = least.get(id(tensor)) is None
        if id(tensor) in lengths:
            found.append(Unknown(name, tensor, "free" if free else "bound", diameter))
        else:
            unit = float(tensor.detach().abs().max()) or 1.0
            found.append(Unknown(name, tensor, "free" if free else "positive", unit))
    return found


class Descent:
    """``width`` is that of the sharpest stage that fits about as well as the best, and None for the model itself."""

    def __init__(self, steps: Steps, unknowns: list[Unknown], rounding: float) -> None:
        self.steps, self.unknowns, self._rounding = steps, unknowns, rounding
        self.width: float | None = None
        self._stage, self._widest = 0, steps.spread_of_g() / 4
        self._least, self._at_least = math.inf, self._raws()

    def run(self) -> None:
        """Another call goes on from the stage that the last one chose. The parameters end at that stage's best."""
        sharp, count = self.steps.model.dual.sharp, self.steps.after.numel()
        best, chosen, idle = math.inf, self._raws(), 0
        try:
            for stage in range(self._stage, _MOST_STAGES):
                width = self._widest / _SHARPENING**stage if sharp else None
                loss = self._minimise(width, _FIRST_STEP / 2**stage if sharp else 4 * _FIRST_STEP)
                if not math.isfinite(min(best, loss)):
                    raise ValueError("the model's predictions are not finite; start its parameters at likelier values")
                slack = count * self._rounding**2 + 4 * min(best, loss) / count
                idle, gain, best = idle + 1, best - loss, min(best, loss)
                if loss <= best + slack:
                    self.width, self._stage, chosen, idle = width, stage * sharp, self._raws(), 0
                if not sharp:
                    if gain <= slack:
                        return
                    continue
                itself = float(self.steps.errors(None).double().square().sum())
                if idle == 0 and abs(itself - loss) <= slack and stage >= _LEAST_STAGES:
                    self.width = None
                    return
                # Noise blurs the bound, so past some point a sharper model predicts worse.
                if idle >= 2 and best <= itself and stage >= _LEAST_STAGES:
                    return
        finally:
            self._go_to(chosen)

    def _minimise(self, width: float | None, first_step: float) -> float:
        raws = [unknown.raw for unknown in self.unknowns]
        self._least, self._at_least = math.inf, self._raws()
        for unknown in self.unknowns:
            if unknown.kind == "bound":
                # g holds the bound's square, so every loss is flat at 0, and no descent would leave it.
                unknown.raw.masked_fill_(unknown.raw < first_step / 100, first_step / 2)
        # Rprop reads only the gradient's sign, so it crosses a bound's plateaus, each number at its own pace.
        rprop = torch.optim.Rprop(raws, lr=first_step, etas=(0.4, 1.6), step_sizes=(1e-12, 0.5))
        for _ in range(_ITERATIONS):
            self._evaluate(width)
            rprop.step()
            for unknown in self.unknowns:
                unknown.raw.clamp_(*((_LEAST_BOUND, 1.5) if unknown.kind == "bound" else (-math.inf, math.inf)))
        self._go_to(self._at_least)
        if 0 < (size := self._least) < math.inf:
            # L-BFGS follows the valleys that several parameters make together.
            lbfgs = torch.optim.LBFGS(raws, max_iter=_POLISH, tolerance_change=1e-6, line_search_fn="strong_wolfe")

            def closure() -> Tensor:
                loss = self._evaluate(width, 1 / size) / size
                return torch.tensor(loss if math.isfinite(loss) else 1e6, dtype=torch.float64)

            lbfgs.step(closure)
            self._go_to(self._at_least)
        return self._least

    def _raws(self) -> list[Tensor]:
        return [unknown.raw.clone() for unknown in self.unknowns]

    def _go_to(self, raws: list[Tensor]) -> None:
        for unknown, raw in zip(self.unknowns, raws, strict=True):
            unknown.raw.copy_(raw.clamp(min=_LEAST_BOUND) if unknown.kind == "bound" else raw)
            unknown.write()

    def _evaluate(self, width: float | None, scale: float = 1.0) -> float:
        for unknown in self.unknowns:
            unknown.write()
        loss, slopes = self.steps.backward(width, [unknown.tensor for unknown in self.unknowns])
        for unknown, slope in zip(self.unknowns, slopes, strict=True):
            stretch = unknown.value(unknown.raw) if unknown.kind == "positive" else unknown.unit
            unknown.raw.grad = (scale * slope.double() * stretch).nan_to_num(0.0, 0.0, 0.0)
        if loss < self._least:
            self._least, self._at_least = loss, self._raws()
        return loss
