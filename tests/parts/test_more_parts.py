"""Masses, spaces, Averaging and Nearest in the four sums, against plain loops."""

import numpy as np
import pytest
import torch

import torchsdn as sdn

pytestmark = pytest.mark.usefixtures("path")


def stepped(x0, measurement, steps=3, **parts):
    model = sdn.Lagrangian(x0, measurement, **parts)
    return sdn.simulate(model, sdn.optim.BCD(model), steps)


def looped(x, listens, steps=3, gap=lambda a, b: b - a, end=lambda y: y):
    for _ in range(steps):
        x = np.array([end(own + np.mean([gap(own, x[j]) for j in [i, *listens(x, i)]], 0)) for i, own in enumerate(x)])
    return x


def others(x, i):
    return [j for j in range(len(x)) if j != i]


@pytest.mark.parametrize("d", [1, 2])
def test_whole_masses_move_as_repeated_agents(d):
    random = np.random.default_rng(0)
    x0, mass = random.random((20, d)), random.integers(1, 4, 20)
    heavy, repeated = stepped(x0, sdn.Distance(0.3), mass=mass), stepped(x0.repeat(mass, 0), sdn.Distance(0.3))
    np.testing.assert_allclose(heavy.x.numpy().repeat(mass, 0), repeated.x, atol=1e-14)
    np.testing.assert_allclose(heavy.certificate.observed, repeated.certificate.observed, rtol=1e-9)
    moves = heavy.states.diff(dim=0).square().sum(2).numpy()
    np.testing.assert_allclose(heavy.certificate.promised, moves @ mass**2, rtol=1e-9)


def test_the_gradient_with_masses_is_that_of_l():
    x0 = torch.rand(6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = sdn.Lagrangian(x0, sdn.Distance(0.3), sdn.Quadratic(), sdn.Transfer.logistic(3), mass=[1, 2, 3, 0.5, 1, 7])
    assert torch.autograd.gradcheck(model, x0.requires_grad_())


@pytest.mark.parametrize("period", [1.0, (1.0, 0.7), (1.0, np.inf)])
def test_hk_on_a_torus(period):
    periods = np.where(np.isinf(period), 1e9, period)
    x0 = np.random.default_rng(1).random((30, np.size(period))) * np.minimum(periods, 1)

    def gap(a, b):
        return b - a - periods * np.round((b - a) / periods)

    def listens(x, i):
        return [j for j in others(x, i) if np.linalg.norm(gap(x[i], x[j])) <= 0.25]

    result = stepped(x0, sdn.Distance(0.25), space=sdn.Torus(period))
    np.testing.assert_allclose(result.x, looped(x0, listens, gap=gap, end=lambda y: y % periods), atol=1e-14)
    assert result.certificate.verdict == "holds"


def test_hk_on_the_sphere():
    x0 = np.random.default_rng(2).normal(size=(30, 3))
    result, unit = stepped(x0, sdn.Distance(0.6), space=sdn.Sphere()), lambda y: y / np.linalg.norm(y)
    wanted = looped(
        np.array([unit(x) for x in x0]),
        lambda x, i: [j for j in others(x, i) if np.linalg.norm(x[i] - x[j]) <= 0.6],
        end=unit,
    )
    np.testing.assert_allclose(result.x, wanted, atol=1e-14)
    assert result.certificate.verdict == "holds"


def test_averaging_pulls_along_every_coordinate():
    x0 = np.random.default_rng(3).random((30, 2))
    result = stepped(x0, sdn.Averaging(lambda a, b: (a - b).abs().amax(-1) - 0.25))
    wanted = looped(x0, lambda x, i: [j for j in others(x, i) if abs(x[i] - x[j]).max() <= 0.25])
    np.testing.assert_allclose(result.x, wanted, atol=1e-14)
    assert result.certificate.verdict == "none" and "Averaging" in result.certificate.reason


@pytest.mark.parametrize("on_graph", [False, True])
def test_nearest_gives_a_tie_to_the_lower_index(on_graph):
    x0 = np.random.default_rng(4).integers(0, 5, (40, 2)).astype(float)
    allowed = (np.random.default_rng(5).random((40, 40)) < (0.12 if on_graph else 2)) & ~np.eye(40, dtype=bool)
    graph = sdn.Graph(*allowed.nonzero(), directed=True, n=40) if on_graph else None

    def listens(x, i):
        return sorted(np.flatnonzero(allowed[i]), key=lambda j: ((x[i] - x[j]) ** 2).sum())[:3]

    result = stepped(x0, sdn.Distance(0), dual=sdn.Nearest(3), graph=graph)
    np.testing.assert_allclose(result.x, looped(x0, listens), atol=1e-14)
