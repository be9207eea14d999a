"""What a fit returns, and how it reads."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsdn.analysis.family import in_lines


@dataclass
class Fitted:
    """One parameter. The tensors have its shape.

    Attributes:
        value: The estimate.
        low: With ``high``, the range of values that fit about as well; NaN where that was not checked.
        determined: Whether the range is narrow enough for the estimate to mean something.
        reason: Why not, for the numbers that are not determined; otherwise None.
    """

    value: Tensor
    low: Tensor
    high: Tensor
    determined: Tensor
    reason: str | None


class Errors(NamedTuple):
    """Root mean square errors on some steps, counted from 0: of the fitted model, and of predicting no movement."""

    steps: list[int]
    model: float
    standing_still: float


@dataclass(repr=False)
class FitResult:
    """``result["eps"]`` is the estimate, and ``result.parameters["eps"]`` has what is known about it.

    Attributes:
        parameters: Each parameter by name, with its ``value``, the range ``low`` to ``high`` that fits about as well,
            whether it is ``determined``, and a ``reason``.
        training: For the ``steps`` that were fitted, the rms errors of the ``model`` and of ``standing_still``.
        held_out: The errors on the steps that the fit never saw, or None if there were none.
        status: ``"finished"``, or ``"stopped"`` by Ctrl-C.
    """

    parameters: dict[str, Fitted]
    training: Errors
    held_out: Errors | None
    status: str

    @property
    def determined(self) -> bool:
        """Whether the data determine every number."""
        return all(bool(fitted.determined.all()) for fitted in self.parameters.values())

    def __getitem__(self, name: str) -> Tensor:
        return self.parameters[name].value

    def __repr__(self) -> str:
        lines = {f"{name} ": _estimate(fitted) for name, fitted in self.parameters.items()}
        lines["fitted on"] = _errors(self.training)
        lines["held out"] = "nothing, so the fit is untested" if self.held_out is None else _errors(self.held_out)
        if self.held_out is not None and self.held_out.model >= self.held_out.standing_still > 0:
            lines["caution"] = "on the held-out steps the model predicts no better than standing still"
        if self.status == "stopped":
            lines["stopped"] = "on request, before the fit had ended"
        return in_lines(lines)


def _estimate(fitted: Fitted) -> str:
    if fitted.value.numel() > 1:
        known = fitted.value[fitted.determined]
        text = f"{len(known):,} of {fitted.value.numel():,} numbers determined"
        if len(known):
            text += f", from {known.min():.4g} to {known.max():.4g} with median {known.median():.4g}"
        return text + (f". Of the rest, {fitted.reason}" if fitted.reason else "")
    value, low, high = (tensor.item() for tensor in (fitted.value, fitted.low, fitted.high))
    if math.isnan(low):
        return f"{value:.4g}, {fitted.reason}"
    if fitted.reason:
        start, end = f" from {low:.4g}" * math.isfinite(low), f" to {high:.4g}" * math.isfinite(high)
        span = f"all values{start}{' up' * (bool(start) != bool(end))}{end}"
        return f"not determined: {span} fit about as well; {fitted.reason}"
    digits = next((k for k in range(4, 9) if f"{low:.{k}g}" != f"{high:.{k}g}"), 8)
    return f"{value:.{digits}g} (values from {low:.{digits}g} to {high:.{digits}g} fit about as well)"


def _errors(errors: Errors) -> str:
    count = len(errors.steps)
    return (
        f"{count:,} step{'s' * (count != 1)}: rms error {errors.model:.3g}, "
        f"against {errors.standing_still:.3g} for standing still"
    )
