"""Theorems 6 to 8 and their examples: the network raises the function that the states lower."""

import numpy as np
import torch

import torchsdn as sdn
from claims.finding import at_least, at_most, certified, drops, equal
from torchsdn.optim import QuasiNewton, SaddleFlow, Subgradient


class Convex(sdn.Measurement):
    convex = True

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, xi, xj, i, j):
        return self.function(xi, xj)


class Slope(sdn.Potential):
    convex = True

    def forward(self, x):
        return -x / 2


def planted(rng, n=5):
    """Parts with a known saddle point. Some pairs are slack there, some over their bound, and some on the kink."""
    x = rng.uniform(-1, 1, (n, 2))
    side = np.triu(rng.choice([-1, 0, 1], (n, n)), 1)
    mu = np.triu(np.where(side == 0, rng.uniform(0.2, 0.8, (n, n)), side > 0), 1)
    side, mu = side + side.T, mu + mu.T
    gaps = x[:, None] - x
    measurement = sdn.Distance(pair_eps=np.linalg.norm(gaps, axis=2) * 0.7**side)
    return measurement, sdn.Quadratic(x + (mu[:, :, None] * gaps).sum(1)), x, mu


def tug(start, reach, dual):
    """Two agents, drawn to ±reach and tied beyond a distance of 1, and the minimiser of their Φ."""
    half_gap = max(reach / 3, min(reach, 1 / 2))
    model = sdn.Lagrangian(start, sdn.Distance(1), sdn.Quadratic([-reach, reach]), dual)
    return model, torch.tensor([-half_gap, half_gap], dtype=torch.float64)


def theorem_6(rng, size):
    results = []
    for _ in range(size.instances):
        g, f, x, _ = planted(rng)
        model = sdn.Lagrangian(rng.uniform(-2, 2, (size.starts // 5, *x.shape)), g, f, sdn.Conflicting())
        results.append(sdn.simulate(model, Subgradient(model), 300, reference=x))
    yield certified("|x - x*|^2 falls by 2 alpha (Phi - Phi*) - alpha^2 |F|^2", *results)
    left = [result.distance[-1] / result.distance[0] for result in results]
    yield at_most("the share of the distance to x* left after 300 steps", left, 0.1)
    falls = [-result.distance.diff(dim=0).max() for result in results]
    yield at_least("the distance to x* falls at every step", falls, 0).refuted()


def example_5(rng, size):
    # G² = 2 bounds the squared norm of this g's gradient, and g <= 0 within a distance of √3.
    g, n, eps = Convex(lambda xi, xj: (1 + (xi - xj) ** 2).sqrt() - 2), 5, 0.5
    bound, x = n * (n - 1) ** 2, rng.uniform(0, 5, (size.starts, n, 1))
    lows = np.linspace(0, 5, 501)[:, None, None, None]
    squared_distance = ((x - x.clip(lows, lows + 3**0.5)) ** 2).sum((2, 3)).min(0)
    model = sdn.Lagrangian(x, g, dual=sdn.Conflicting())
    states = sdn.simulate(model, Subgradient(model, lr=eps / bound, normalize=False, decay=0), 200).states
    outside = g.function(states.amax((2, 3)), states.amin((2, 3))) > eps
    steps = torch.where(outside[-1], torch.inf, outside.sum(0))
    yield at_most("steps until every g <= eps: dist^2 B / eps^2", steps, np.ceil(squared_distance * bound / eps**2))

    n = 20
    model = sdn.Lagrangian([0, 50] * (n // 2), g, dual=sdn.Conflicting())
    model().backward()
    yield at_most("|F|^2 is at most B = n (n - 1)^2 G^2 / 2", model.x.grad.square().sum(), n * (n - 1) ** 2)
    yield at_most("|F|^2 is at most n^2 G^2", model.x.grad.square().sum(), n**2 * 2).refuted()


def theorem_7(rng, size):
    results = []
    for _ in range(size.instances):
        g, f, x, _ = planted(rng)
        model = sdn.Lagrangian(rng.uniform(-2, 2, (size.starts // 5, *x.shape)), g, f, sdn.Conflicting())
        results.append(sdn.simulate(model, QuasiNewton(model, line_search=True), 15))
    yield certified("with line search, Phi falls by Armijo's drop", *results)

    model, best = tug([5, 7.3], 1, sdn.Conflicting())
    least, result = model(best).item(), sdn.simulate(model, QuasiNewton(model, line_search=True))
    yield equal("line search reaches the least Phi", result.lyapunov[-1], least, 1e-6).refuted()
    model, _ = tug([5, 7.3], 1, sdn.Augmented(1))
    result = sdn.simulate(model, SaddleFlow(model, lr=0.1), 2000, tol=1e-8)
    yield equal("the augmented flow reaches it", result.lyapunov[-1], least, 1e-6)

    model, best = tug([1 / 3, 5 / 3], 2, sdn.Conflicting())
    error = sdn.simulate(model, QuasiNewton(model), 30, reference=best).distance
    yield at_least("convergence is quadratic: its order", error[-1].log() / error[-2].log(), 2, 0.1).refuted()


def example_6(rng, size):
    model = sdn.Lagrangian(rng.random((size.starts, 30, 1)), sdn.Distance(0.2), dual=sdn.Conflicting())
    result = sdn.simulate(model, QuasiNewton(model), 300)
    diameter = result.states.amax((2, 3)) - result.states.amin((2, 3))
    yield at_most("the diameter never grows", diameter[1:], diameter[:-1])
    yield equal("the unit step ends at Phi = 0", result.lyapunov[-1], 0)

    bounds = rng.uniform(0.1, 0.3, (10, 10))
    measurement = sdn.Distance(pair_eps=bounds + bounds.T)
    model = sdn.Lagrangian(rng.uniform(0, 2, (size.starts, 10, 2)), measurement, dual=sdn.Conflicting())
    yield equal("so it does with a bound for each pair", sdn.simulate(model, QuasiNewton(model)).lyapunov[-1], 0)

    model = sdn.Lagrangian([0] * 3 + [6] * 8 + [8] * 8 + [14], sdn.Distance(7), dual=sdn.Conflicting())
    yield at_least("the unit step lowers Phi", drops(sdn.simulate(model, QuasiNewton(model), 1)), 0).refuted()


def remark_4(rng, size):
    def rest(reach, bound):
        model, best = tug(rng.normal(size=2), reach, sdn.Continuous(bound=bound))
        return sdn.simulate(model, SaddleFlow(model, lr=0.1), 2000, tol=1e-6).x, best

    ends, minimisers = zip(*(rest(reach, 1) for reach in rng.uniform(1.8, 3, size.instances)), strict=True)
    yield equal("with the 1/2, the flow rests at Phi's minimiser", list(ends), list(minimisers), 1e-4)
    # Dropping the ½ doubles every weight.
    yield equal("without it, the flow does too", *rest(2, 2), 1e-4).refuted()


def theorem_8(rng, size):
    plain, changed, augmented = [], [], []
    for _ in range(size.instances):
        g, f, x, mu = planted(rng)
        start = rng.uniform(-1, 1, (size.starts // 5, *x.shape))
        model = sdn.Lagrangian(start, g, f, sdn.Continuous(init=0.5))
        plain.append(sdn.simulate(model, SaddleFlow(model, lr=0.05), 60, reference=(x, mu)))
        model = sdn.Lagrangian(np.exp(start), g, f, sdn.Continuous(init=0.5, q=torch.square), transform="log")
        changed.append(sdn.simulate(model, SaddleFlow(model, lr=0.01), 60, reference=(np.exp(x), mu**0.5)))
        model = sdn.Lagrangian(start, g, f, sdn.Augmented(0.5))
        augmented.append(sdn.simulate(model, SaddleFlow(model, lr=0.05, rate=3), 250, reference=(x, mu)))
    yield certified("the distance to the saddle point never grows", *plain)
    yield certified("nor does the divergence, under p = log and q = square", *changed)
    yield certified("nor does the distance, in the augmented flow", *augmented)

    def distance_left(dual, lr, steps):
        model = sdn.Lagrangian([0.1, 0.1], Convex(torch.add), Slope(), dual)
        result = sdn.simulate(model, SaddleFlow(model, lr=lr), steps, reference=([0, 0], 0.5))
        return 1 - result.certificate.observed.sum() / (result.distance[0] ** 2 / 2)

    claim = "the share of V left at time 6"
    yield at_most(f"the flow converges: {claim}", distance_left(sdn.Continuous(0.5), 0.05, 120), 0.01).refuted()
    yield at_most(f"the augmented flow does: {claim}", distance_left(sdn.Augmented(1, 0.5), 0.05, 120), 0.01)

    x = np.linspace(-2, 2, 150)
    model = sdn.Lagrangian(x, sdn.Distance(1), sdn.Quadratic(), sdn.Augmented(1))
    result = sdn.simulate(model, SaddleFlow(model, lr=0.01), 1, reference=(0 * x, 0))
    yield certified("the integrator keeps the theorem at lr = 0.01 with 150 agents", result).refuted()
