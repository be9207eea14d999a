"""The paper's three simulations, each from many starts."""

from fractions import Fraction

import numpy as np

import torchsdn as sdn
from claims.finding import at_least, at_most, certified, equal
from torchsdn.optim import BCD, QuasiNewton


def antagonistic(rng, size):
    def run(starts, n, steps):
        model = sdn.Lagrangian(rng.uniform(-1, 1, (starts, n, 1)), sdn.Product(1), sdn.Quadratic())
        return sdn.simulate(model, BCD(model), steps)

    yield certified("V falls at twice Theorem 3's step", run(size.instances, size.agents, 25))
    # A share needs many starts, so these are small.
    result = run(max(30, size.starts), 100, 50)
    reach = result.states.abs().amax((2, 3)).numpy()
    escaped = reach[-1] > 1e3
    yield equal(
        "with 100 agents, a diverging run doubles each step (median)",
        np.median((reach[-1] / reach[-2])[escaped]),
        2,
        0.3,
    )
    yield at_least("every start of 100 agents diverges (share)", escaped.mean(), 1).refuted()


def complement(rng, size):
    model = sdn.Lagrangian(rng.uniform(0, 100, (size.starts, 1000, 1)), sdn.Distance(20), dual=sdn.Conflicting())
    result = sdn.simulate(model, QuasiNewton(model), 120, record=0)
    yield equal("Phi is 0 within 120 steps", result.lyapunov[-1], 0)
    yield equal("the steps that it takes (median)", result.steps.median(), 90, 10)
    yield equal("Phi rises once (median)", result.rises.median(), 1)
    yield at_most("the step of its largest rise (median)", (result.lyapunov.diff(dim=0).argmax(0) + 1).median(), 5)


def heterogeneous(rng, size):
    for widest in (10, 50):
        shape = (size.starts, 1000)
        model = sdn.Lagrangian(rng.uniform(0, 100, (*shape, 1)), sdn.Distance(rng.uniform(0, widest, shape)))
        result = sdn.simulate(model, BCD(model), 300, record=0)
        share = result.lyapunov.diff(dim=0).amax(0) / (result.lyapunov[0] - result.lyapunov[-1])
        yield at_most(f"bounds up to {widest}: V never rises (steps on which it does)", result.rises.max(), 0).refuted()
        yield at_most(f"bounds up to {widest}: the worst rise, as a share of the whole fall", share, 0.01)

    start = [Fraction(x) for x in ["0", "34576/248589", "2/5", "3/5", "214013/248589", "1"]]
    orbit = sdn.exact.simulate(start, ["1/1000", "1/4", "59/100", "59/100", "1/4", "1/1000"])
    yield equal("no orbit is periodic, so V could be mended (period)", orbit.period or 0, 0).refuted()
