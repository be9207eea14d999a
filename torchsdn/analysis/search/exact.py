"""Repeating a counterexample in rational arithmetic, where the model and the candidate allow."""

from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np
from torch.optim import Optimizer

from torchsdn.analysis.exact import run as exact
from torchsdn.analysis.family import call
from torchsdn.analysis.search.trials import Find, Trials
from torchsdn.lagrangian import Lagrangian
from torchsdn.optim.method import Method


def exact_values(trials: Trials, find: Find) -> tuple[Fraction, Fraction] | str:
    """The candidate before and after the step, with every number taken as the decimal that is printed; or why not."""
    model, optimizer = trials.build(find.case)
    if (why := obstacle(model, optimizer)) is not None:
        return why
    states = [decimals(model.x.detach()[0].tolist())]
    radius = model.measurement.ball_radius()
    assert radius is not None and radius.of_agents is not None
    eps = decimals(radius.of_agents.reshape(-1).expand(len(states[0])).tolist())
    share, conflicting = decimals(float(optimizer.param_groups[0]["lr"])), model.dual.side > 0
    try:
        for _ in range(find.step):
            full = exact.simulate(states[-1], eps, 1, conflicting=conflicting, max_bits=2**62).x
            states.append(states[-1] + share * (np.vectorize(_fraction, [object])(np.array(full)) - states[-1]))
    except ImportError as error:
        return str(error)
    if trials.candidate is None:
        values = [exact.simulate(x, eps, 0, conflicting=conflicting).lyapunov[0] for x in states[-2:]]
        return _fraction(values[0]), _fraction(values[1])
    parameters = {
        name: decimals(value) if isinstance(value, float) else decimals(value.tolist()).view(_Rationals)
        for name, value in trials.space.unpack(find.case)[1].items()
    }
    try:
        values = [np.ravel(call(trials.candidate, x[None].view(_Rationals), parameters))[0] for x in states[-2:]]
    except Exception:  # The user's function has worked on tensors, so it is the fractions that it cannot take.
        values = [None]
    if not all(isinstance(value, Rational) for value in values):
        return "the candidate uses the model, a float, or a function that fractions do not have"
    return _fraction(values[0]), _fraction(values[1])


def obstacle(model: Lagrangian, optimizer: Optimizer) -> str | None:
    """Why a step is not a share lr of the step that ``exact.simulate`` takes, or None."""
    radius, averaging = model.measurement.ball_radius(), model.measurement.straight_pull(1) is not None
    if type(model) is not Lagrangian or radius is None or radius.of_agents is None or averaging:
        return "exact arithmetic covers only the measurement Distance(eps)"
    if not model.dual.sharp:
        return "exact arithmetic covers only the duals Aligned and Conflicting"
    if any(part is not None for part in (model.potential, model.graph, model.evaluator().change)):
        return "exact arithmetic covers no potential, graph or transform"
    if model.mass is not None or model.space is not None:
        return "exact arithmetic covers no masses, torus or sphere"
    group = optimizer.param_groups[0]
    if isinstance(optimizer, Method) and optimizer.is_plain_mean(group):
        return None
    if group.get("mirror") == "entropy":
        return "the entropy's step takes an exponential, which is not rational"
    return "exact arithmetic covers only BCD and QuasiNewton, with no option but lr"


def _fraction(value: Any) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


def decimals(values: Any) -> Any:
    """A float, or nested lists of them, as the fractions that they print as."""
    return np.array([decimals(v) for v in values]) if isinstance(values, list) else Fraction(repr(values))


def _reduction(name: str) -> Any:
    def reduce(self: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
        axis = tuple(dim) if isinstance(dim, list) else dim
        return np.asarray(getattr(np.asarray(self), name)(axis, keepdims=keepdim)).view(_Rationals)

    return reduce


class _Rationals(np.ndarray):
    """An array of fractions with the tensor methods that keep them exact."""

    sum, mean, amax, amin = _reduction("sum"), _reduction("mean"), _reduction("max"), _reduction("min")

    def square(self) -> Any:
        return self * self

    def abs(self) -> Any:
        return np.abs(self)

    def pow(self, exponent: Any) -> Any:
        return self**exponent

    def clamp(self, min: Any = None, max: Any = None) -> Any:
        return np.clip(self, min, max)

    def unsqueeze(self, dim: int) -> Any:
        return np.expand_dims(self, dim)

    def var(self, dim: Any = None, *, correction: int = 1, keepdim: bool = False) -> Any:  # type: ignore[override]
        squares = (self - self.mean(dim, True)).square().sum(dim, keepdim)
        return squares / (self.size // squares.size - correction)
