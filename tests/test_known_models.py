"""Every known model is a setting of the parts. Here each meets its own formula, written as a plain loop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import plain
import pytest
import torch

import torchsdn as sdn
from torchsdn.optim import BCD, QuasiNewton, Subgradient

pytestmark = pytest.mark.usefixtures("device")

N, STEPS = 11, 5


class Known(NamedTuple):
    optimizer: torch.optim.Optimizer
    model: sdn.Lagrangian
    step: Callable
    lyapunov: Callable
    verdict: str


def build(method, x, *parts, options=None, **keywords):
    model = sdn.Lagrangian(torch.tensor(x), *parts, **keywords)
    return method(model, **options or {}), model


def aligned(eps):
    return lambda x: plain.distance_energy(x, eps, lambda g: min(g, 0))


def conflicting(eps):
    return lambda x: plain.distance_energy(x, eps, lambda g: max(g, 0))


def laplacian(weights):
    return lambda x: plain.pair_energy(x, lambda i, j: weights[i, j] * plain.squared_distance(x[i], x[j]) / 2)


def stochastic(rng, symmetric):
    weights = rng.random((N, N)) * (rng.random((N, N)) < 0.4)
    weights = (weights + weights.T if symmetric else weights) * (1 - np.eye(N)) / (2 * N)
    return weights + np.diag(1 - weights.sum(1))


def hk(x, rng):
    return Known(*build(BCD, x, sdn.Distance(0.3)), lambda x: plain.hk(x, 0.3), aligned(0.3), "holds")


def lazy_hk(x, rng):
    built = build(BCD, x, sdn.Distance(0.3), options={"lr": 0.5})
    return Known(*built, lambda x: plain.lazy_hk(x, 0.3), aligned(0.3), "holds")


def heterogeneous_hk(x, rng):
    eps = 0.6 * rng.random(N)
    return Known(*build(BCD, x, sdn.Distance(eps)), lambda x: plain.hk(x, eps), aligned(eps[:, None]), "none")


def antagonistic(x, rng):
    def lyapunov(x):
        return (x**2).sum() / 2 + plain.pair_energy(x, lambda i, j: min(np.sum(x[i] * x[j]) - 1, 0))

    return Known(*build(BCD, 2 * x - 3, sdn.Product(1), sdn.Quadratic()), plain.antagonistic, lyapunov, "holds")


def complement_hk(x, rng):
    built = build(QuasiNewton, x, sdn.Distance(0.2), dual=sdn.Conflicting())
    return Known(*built, lambda x: plain.complement_hk(x, 0.2), conflicting(0.2), "none")


def smooth_hk(x, rng):
    def lyapunov(x):
        return plain.distance_energy(x, 0.3, lambda g: g - np.log((1 + np.exp(40 * g)) / 2) / 40)

    built = build(BCD, x, sdn.Distance(0.3), dual=sdn.Transfer.logistic(40))
    return Known(*built, lambda x: plain.smooth_hk(x, 0.3, 40), lyapunov, "holds")


def formation(x, rng):
    eps = 0.2 * rng.random((N, N))
    eps = eps + eps.T
    built = build(QuasiNewton, x, sdn.Distance(pair_eps=eps), dual=sdn.Conflicting())
    return Known(*built, lambda x: plain.complement_hk(x, eps), conflicting(eps), "none")


def geometric_hk(x, rng):
    built = build(BCD, x, sdn.Distance(0.2), transform="log")
    return Known(*built, lambda x: plain.geometric_hk(x, 0.2), lambda x: aligned(0.2)(np.log(x)), "holds")


def degroot(x, rng, symmetric=True):
    weights = stochastic(rng, symmetric)
    built = build(BCD, x, sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph.from_matrix(weights))
    return Known(*built, lambda x: plain.degroot(x, weights), laplacian(weights), "holds" if symmetric else "none")


def directed_degroot(x, rng):
    return degroot(x, rng, symmetric=False)


def friedkin_johnsen(x, rng):
    weights, kappa = 10 * stochastic(rng, True), 0.1 + rng.random(N)
    graph = sdn.Graph.from_matrix(weights, diagonal=False)
    built = build(BCD, x, sdn.Distance(0), sdn.Quadratic(x, kappa), sdn.Fixed(), graph, options={"self_weight": kappa})

    def lyapunov(y):
        return laplacian(weights)(y) + sum(kappa[i] * plain.squared_distance(y[i], x[i]) / 2 for i in range(N))

    return Known(*built, lambda y: plain.friedkin_johnsen(y, weights, x, kappa), lyapunov, "holds")


def transfer_as_printed(x, rng):
    def g(a, b):
        return np.sqrt(1 + plain.squared_distance(a, b)) - 1.1

    def weight(a, b):
        return np.pi / 2 - np.arctan(9 * g(a, b))

    def step(x):
        force = plain.force(x, weight, lambda a, b: (a - b) / (g(a, b) + 1.1))
        return x - (force.T / (2 * plain.degree(x, weight))).T

    def psi(g):
        return g * (np.pi / 2 - np.arctan(9 * g)) + np.log1p(81 * g**2) / 18

    built = build(
        BCD,
        x,
        lambda xi, xj: (1 + (xi - xj).square().sum(-1)).sqrt() - 1.1,
        dual=sdn.Transfer(lambda g: torch.pi / 2 - torch.atan(9 * g)),
        options={"lr": 0.5, "self_weight": 0, "m": 1},
    )
    return Known(*built, step, lambda x: plain.pair_energy(x, lambda i, j: psi(g(x[i], x[j]))), "holds")


def mean_shift(x, rng):
    def lyapunov(x):
        return plain.distance_energy(x, 0, lambda g: 0.15**2 * (1 - np.exp(-g / 0.15**2)))

    built = build(BCD, x, sdn.Distance(0), dual=sdn.Transfer.exponential(1 / 0.15**2))
    return Known(*built, lambda x: plain.mean_shift(x, 0.15), lyapunov, "holds")


def eps_equilibrium(x, rng):
    def step(x):
        return x - 0.02 * plain.force(x, lambda a, b: plain.squared_distance(a, b) > 0.2**2, lambda a, b: a - b)

    options = {"lr": 0.02, "normalize": False, "decay": 0}
    built = build(Subgradient, x, sdn.Distance(0.2), dual=sdn.Conflicting(), options=options)
    return Known(*built, step, conflicting(0.2), "none")


MODELS = [hk, lazy_hk, heterogeneous_hk, antagonistic, complement_hk, smooth_hk, formation, geometric_hk, degroot]
MODELS += [directed_degroot, friedkin_johnsen, transfer_as_printed, mean_shift, eps_equilibrium]


@pytest.mark.parametrize("shape", [(N,), (N, 2)], ids=["line", "plane"])
@pytest.mark.parametrize("make", MODELS)
def test_a_known_model_follows_its_formula(make, shape, path):
    rng = np.random.default_rng(0)
    known = make(1 + rng.random(shape), rng)
    expected = plain.trajectory(known.step, known.model.x.detach().cpu().numpy().copy(), STEPS)
    result = sdn.simulate(known.model, known.optimizer, STEPS)

    taken = result.steps + 1
    assert taken > 1
    np.testing.assert_allclose(result.states.cpu(), expected[:taken], rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(result.x.cpu(), expected[-1], rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(
        result.lyapunov.cpu(), [known.lyapunov(x) for x in expected[:taken]], rtol=1e-11, atol=1e-13
    )
    assert result.certificate.verdict == known.verdict, result.certificate.reason


@pytest.mark.parametrize("symmetric", [True, False])
def test_switching_graphs_multiply_their_matrices(symmetric):
    rng = np.random.default_rng(1)
    x, matrices = rng.random(N), [stochastic(rng, symmetric) for _ in range(STEPS + 1)]
    optimizer, model = build(BCD, x, sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph.from_matrix(matrices[0]))

    def switch(step, model):
        model.graph = sdn.Graph.from_matrix(matrices[step])

    result = sdn.simulate(model, optimizer, STEPS, callback=switch)
    each = iter(matrices)
    expected = plain.trajectory(lambda x: plain.degroot(x, next(each)), x, STEPS)
    np.testing.assert_allclose(result.states.cpu(), expected, rtol=1e-13)
    assert result.certificate.verdict == ("holds" if symmetric else "none")
