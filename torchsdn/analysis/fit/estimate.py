"""Estimating a model's parameters from observed trajectories."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsdn import _checks, optim
from torchsdn._modes import outside_compiler, without_autocast
from torchsdn.analysis.fit.descent import Descent, Unknown, unknowns
from torchsdn.analysis.fit.ranges import WIDEST, Ranges
from torchsdn.analysis.fit.result import Errors, FitResult, Fitted
from torchsdn.analysis.fit.steps import Steps
from torchsdn.lagrangian import Lagrangian
from torchsdn.lagrangian.evaluator import as_runs
from torchsdn.parts.measurements import Distance
from torchsdn.result import Result
from torchsdn.run.arguments import unwrap

_DESCENTS = 3


@outside_compiler
@without_autocast
def fit(
    states: Any,
    model: Lagrangian | None = None,
    optimizer: torch.optim.Optimizer | None = None,
    *,
    held_out: float | Sequence[int] = 0.25,
    state_steps: Any = None,
    parameters: Mapping[str, Tensor] | None = None,
) -> FitResult:
    """Fit the model's learnable parameters, in place, so that its step leads from each observed state to the next.

    A sharp dual has no gradient, so it is softened, and sharpened for as long as that improves the predictions.
    ``result.determined`` says whether the data pin the parameters down. The model's state is left alone.

    Args:
        states: The observed states, stacked on a first axis, or a ``Result``.
        model: A Lagrangian of the states' shape, whose parts hold an ``nn.Parameter`` for whatever is unknown.
            ``None`` is HK with one unknown eps.
        optimizer: The dynamics: ``BCD``, ``QuasiNewton`` or ``MirrorDescent`` at a fixed step. ``None`` is ``BCD``.
        held_out: The share of the steps to keep for testing, spread evenly, or their numbers from 0.
        state_steps: The step of each state, if they are not consecutive. Pairs at the commonest distance are used.
        parameters: The tensors to fit, by name. ``None`` is every parameter of the parts that needs a gradient.
    """
    if isinstance(states, Result):
        states, state_steps = states.states, states.state_steps if state_steps is None else state_steps
    states = _checks.floats("states", states).detach()
    if not 2 <= states.ndim <= 4 or len(states) < 2 or not states.numel():
        raise ValueError(f"states has shape {tuple(states.shape)}, but must stack at least two states: (steps + 1, n)")
    model, optimizer, _ = unwrap(model, optimizer)
    if model is None and optimizer is None:
        model = Lagrangian(states[0], Distance(nn.Parameter(states[0].double().std(correction=0) / 2)))
    if not isinstance(model, Lagrangian) or model.evaluator().state.shape != states.shape[1:]:
        raise ValueError(
            f"model must be a Lagrangian whose state has the shape of states[0], {tuple(states.shape[1:])}, got "
            + (f"shape {tuple(model.x.shape)}" if isinstance(model, Lagrangian) else _checks.brief(model))
        )
    optimizer = optim.BCD(model) if optimizer is None else optimizer
    rounding = 4 * max(torch.finfo(tensor.dtype).eps for tensor in (states, model.x)) * float(states.abs().max())
    evaluator = model.evaluator()
    if evaluator.change is not None:
        evaluator.change.check("states", states)
    observed = states.to(model.x).reshape(len(states), *as_runs(model.x).shape)
    evaluator.space.check("states", observed.flatten(0, 1))
    observed = evaluator.space.project(observed)
    gap, *parts = _split(len(states), state_steps, held_out)
    training, testing = (Steps(model, optimizer, observed[p], observed[[k + 1 for k in p]], gap) for p in parts)

    low, high = evaluator.transformed(observed.flatten(0, 2)).aminmax(dim=0)
    spans = (high - low).minimum(low.new_tensor(evaluator.space.periods(len(low))) / 2)
    found = unknowns(model, _learnable(model, parameters), float(spans.norm()) or 1.0)
    descent, ranges, status = Descent(training, found, rounding), Ranges(training, found, rounding), "finished"
    try:
        descent.run()
        training.weigh(descent.width, rounding)
        for _ in range(_DESCENTS):
            descent.run()
            if not ranges.run(descent.width):
                break
    except KeyboardInterrupt:
        status = "stopped"
    training.weights.fill_(1)
    fitted = {unknown.name: _judged(unknown, ranges, status) for unknown in found}
    return FitResult(fitted, _errors(training, parts[0]), _errors(testing, parts[1]) if parts[1] else None, status)


def _learnable(model: Lagrangian, parameters: Any) -> Mapping[str, Tensor]:
    if parameters is None:
        held = {name: p for name, p in model.named_parameters() if p is not model.x and p.requires_grad}
        last = Counter(name.rpartition(".")[2] for name in held)
        parameters = {short if last[short := name.rpartition(".")[2]] == 1 else name: p for name, p in held.items()}
        if not parameters:
            raise ValueError(
                "the model has nothing to fit; make the unknown an nn.Parameter, as in "
                "Distance(torch.nn.Parameter(torch.tensor(0.2))), or pass the tensors as parameters={'name': tensor}"
            )
    if not (
        isinstance(parameters, Mapping)
        and parameters
        and all(
            isinstance(p, Tensor) and p.requires_grad and p.is_leaf and p is not model.x for p in parameters.values()
        )
    ):
        raise ValueError(f"parameters must map names to nn.Parameters besides model.x, got {_checks.brief(parameters)}")
    return parameters


def _split(count: int, state_steps: Any, held_out: Any) -> tuple[int, list[int], list[int]]:
    """The steps between observations, and where the pairs for training and for testing begin."""
    times = torch.arange(count) if state_steps is None else _checks.floats("state_steps", state_steps)
    if times.shape != (count,) or (times.diff() < 1).any() or (times % 1).any():
        raise ValueError(f"state_steps must be {count} increasing whole numbers, got {_checks.brief(state_steps)}")
    gaps = [int(gap) for gap in times.diff().tolist()]
    gap = Counter(sorted(gaps)).most_common(1)[0][0]
    usable = [k for k in range(count - 1) if gaps[k] == gap]
    if isinstance(held_out, Sequence) and not isinstance(held_out, str):
        testing = sorted({_checks.integer("each held-out step", k) for k in held_out})
        if not set(testing) < set(usable):
            raise ValueError(
                f"held_out must list some, but not all, of the steps {_checks.brief(usable)}, got {testing}"
            )
    else:
        if not (share := _checks.number("held_out", held_out, least=0)) < 1:
            raise ValueError(f"held_out must be a share below 1, or a list of steps, got {held_out}")
        # The last steps of a run often move nothing, and the first says the most, so the test is spread between.
        size = min(len(usable) - 1, math.ceil(share * len(usable)))
        testing = [usable[1 + (2 * k + 1) * (len(usable) - 1) // (2 * size)] for k in range(size)]
    return gap, sorted(set(usable) - set(testing)), testing


def _errors(steps: Steps, numbers: list[int]) -> Errors:
    misses = steps.errors(None), steps.model.space.difference(steps.after, steps.before)
    return Errors(numbers, *(float(miss.double().square().mean().sqrt()) for miss in misses))


def _judged(unknown: Unknown, ranges: Ranges, status: str) -> Fitted:
    value, low, high = unknown.tensor.detach().clone(), ranges.low[unknown.name], ranges.high[unknown.name]
    if unknown.kind == "positive":
        low, high = low.where(~(low < 1e-20), 0), high.where(~(high > 1e20), torch.inf)
    size = value.abs().clamp(min=unknown.unit if unknown.kind == "free" else 0)
    determined = (high - low <= WIDEST * size) & ~ranges.misfit[unknown.name]
    bound, unchecked = unknown.kind == "bound", low.isnan()
    causes = [
        (unchecked, "not checked, since " + ("the fit was stopped" if status == "stopped" else "there are too many")),
        (ranges.misfit[unknown.name], "no value that was tried explains the agent's steps"),
        (ranges.confounded[unknown.name], "other parameters can make up for it"),
        (high.isinf() & (low <= 0), "it changes no prediction"),
        (high.isinf() & bound, "the bound may be wider than the spread of the states"),
        ((low <= 0) & bound, "no neighbour is seen to pull, as with frozen or isolated agents"),
        (~determined & bound, "too few pairs are seen near the bound, as between frozen clusters"),
        (~determined, "it changes the predictions too little, next to their errors"),
    ]
    reasons, left = [], ~determined
    for applies, cause in causes:
        if count := int((left & applies).sum()):
            reasons.append(cause if value.numel() == 1 else f"{count:,}: {cause}")
        left = left & ~applies
    return Fitted(value, low, high, determined, "; ".join(reasons) or None)
