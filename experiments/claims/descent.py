"""Theorems 1 to 5 and their examples: the network and the states lower the same function."""

import numpy as np
import torch
from torch.autograd.functional import hessian

import torchsdn as sdn
from claims.finding import at_least, at_most, certified, drops, equal, squared_steps
from torchsdn.optim import BCD, MirrorDescent


def hyperbola(xi, xj):
    """Convex and not quadratic, with second derivatives up to 1."""
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.2


def averaging(x, weights):
    return sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph.from_matrix(weights))


def connected_weights(rng, n):
    """Symmetric, with rows that add up to 1."""
    weights = np.triu(rng.uniform(0.2, 1, (n, n)) * ((rng.random((n, n)) < 0.3) | np.eye(n, k=1, dtype=bool)), 1)
    weights = (weights + weights.T) / (1.1 * (weights + weights.T).sum(1).max())
    return weights + np.diag(1 - weights.sum(1))


def theorem_1(rng, size):
    results, distances, bounds = [], [], []
    for _ in range(5 * size.instances):
        weights, x = connected_weights(rng, 12), rng.random(12)
        model = averaging(x, weights)
        results.append(sdn.simulate(model, BCD(model), 30))
        distances.append((results[-1].x - x.mean()).norm())
        bounds.append(np.linalg.norm(weights - 1 / 12, 2) ** 30 * np.linalg.norm(x - x.mean()))
    yield certified("V falls by sum W_ii |step_i|^2", *results)
    yield at_most("the distance to consensus shrinks by W's second singular value", distances, bounds)


def theorem_2(rng, size):
    n, growth, left = 5, [], []

    def graph(step):
        # Every other edge of a directed ring, so that no single graph is connected.
        heard = rng.uniform(0.3, 0.7, n) * (np.arange(n) % 2 == step % 2)
        return sdn.Graph.from_matrix(np.diag(1 - heard) + np.roll(np.diag(heard), 1, 1))

    for _ in range(size.instances):
        model = sdn.Lagrangian(rng.random(n), sdn.Distance(0), dual=sdn.Fixed(), graph=graph(0))
        states = sdn.simulate(model, BCD(model), 150, callback=lambda k, m: setattr(m, "graph", graph(k))).states
        spread = states.amax(1) - states.amin(1)
        growth.append(spread[1:11] / spread[:10])
        left.append(spread[-1] / spread[0])
    yield at_most("a step never widens the spread (ratio)", growth, 1)
    yield at_most("consensus: the share of the spread left after 150 steps", left, 1e-4)


def theorem_3(rng, size):
    x = rng.uniform(0, 3, (size.starts, 15, 2))
    model = sdn.Lagrangian(x, hyperbola, sdn.Quadratic(rng.uniform(0, 3, x.shape), rng.uniform(0.5, 1, 15)))
    result = sdn.simulate(model, BCD(model, lr=0.5, m=1), 1000, tol=1e-6)
    yield at_least(
        "V falls by m |step|^2, if m bounds every second derivative", drops(result), squared_steps(result.states)
    )
    yield equal("convex g and strictly convex f: runs that converge", result.status.count("converged"), len(x))

    model = sdn.Lagrangian([1, 1], lambda xi, xj: 5 * (xi**2 + xj**2) - 100)
    result = sdn.simulate(model, BCD(model, lr=0.5, m=1), 1)
    yield certified("V falls, if m bounds only the mixed derivative", result).refuted()


def example_1(rng, size):
    x = rng.random((size.starts, 40, 1))
    for name, lr in (("HK", 1), ("lazy HK", 0.5)):
        model = sdn.Lagrangian(x, sdn.Distance(rng.uniform(0.05, 0.3, (len(x), 1))))
        result = sdn.simulate(model, BCD(model, lr=lr), 40)
        yield at_least(f"{name}: V falls by |step|^2", drops(result), squared_steps(result.states))

    x = x[0, :, 0]
    adjacency = (abs(x[:, None] - x) <= 0.2) - np.eye(len(x))
    second = hessian(sdn.Lagrangian(x, sdn.Distance(0.2)), torch.tensor(x))
    yield equal("the Hessian is D - A", second, np.diag(adjacency.sum(1)) - adjacency)
    yield equal("the Hessian is D + A", second, np.diag(adjacency.sum(1)) + adjacency).refuted()


def example_2(rng, size):
    observed, forms = [], []
    for _ in range(5 * size.instances):
        weights = connected_weights(rng, 10)
        model = averaging(rng.random(10), weights)
        result = sdn.simulate(model, BCD(model), 10)
        observed.append(drops(result))
        forms += [step @ (np.eye(10) + weights) @ step / 2 for step in result.states.diff(dim=0).numpy()]
    yield equal("V falls by exactly step' (I + W) step / 2", observed, forms)

    model = averaging([0, 1], [[0.1, 0.9], [0.9, 0.1]])
    yield at_most("the Hessian is below I", torch.linalg.eigvalsh(hessian(model, model.x.detach())), 1).refuted()


def example_3(rng, size):
    model = sdn.Lagrangian(rng.uniform(1, 4, (size.starts, 15, 1)), sdn.Distance(0.8))
    result = sdn.simulate(model, MirrorDescent(model, line_search=True), 20)
    yield certified("with line search, V falls by D(x, next x) / t", result)

    model = sdn.Lagrangian([1, 4], sdn.Distance(10))
    yield at_least("the printed step lowers V", drops(sdn.simulate(model, MirrorDescent(model), 1)), 0).refuted()


def theorem_4(rng, size):
    model = sdn.Lagrangian(rng.random((size.starts, 20, 1)), sdn.Distance(rng.uniform(0, 0.4, (size.starts, 20))))
    result = sdn.simulate(model, BCD(model), 30)
    # The states stay in [0, 1], where g is 1-Lipschitz.
    lengths = result.states.diff(dim=0).abs().sum((2, 3))
    yield at_most("f = x^2/2 meets the condition on D_f", lengths, squared_steps(result.states) / 2 / 20).refuted()
    yield at_least("V falls under random bounds", drops(result), 0).refuted()

    model = sdn.Lagrangian([0, 1, 3, 4], sdn.Distance([0.5, 1, 2, 0.5]))
    yield at_least("V falls from (0, 1, 3, 4)", drops(sdn.simulate(model, BCD(model), 1)), 0).refuted()


def theorem_5(rng, size):
    x = rng.uniform(0, 3, (size.starts, 12, 2))
    for name, self_weight in (("2mw", 0), ("1 + 2mw", 0.5)):
        model = sdn.Lagrangian(x, hyperbola, dual=sdn.Transfer(lambda g: 1 / (1 + g.exp()) ** 3))
        result = sdn.simulate(model, BCD(model, lr=0.5, m=1, self_weight=self_weight), 25)
        yield certified(f"dividing by {name}, V falls by a positive form in the step", result)
    yield at_least("V is nonnegative", result.lyapunov[-1].min(), 0).refuted()


def example_4(rng, size):
    x = np.exp(rng.uniform(0, 2, (size.starts, 25, 1)))
    model = sdn.Lagrangian(x, sdn.Distance(0.3), transform="log")
    result = sdn.simulate(model, BCD(model), 100)
    ratios = x / x.transpose(0, 2, 1)
    near = (np.exp(-0.3) <= ratios) & (ratios <= np.exp(0.3))
    means = np.where(near, x.transpose(0, 2, 1), 1).prod(2) ** (1 / near.sum(2))
    yield equal("a step takes the neighbours' geometric mean", result.states[1], means)
    yield at_least("V falls by |step in log x|^2", drops(result), squared_steps(result.states.log()))
    yield equal("runs that converge", result.status.count("converged"), len(x))
