"""On a convex model the methods reach the minimum that CVXPY finds."""

import itertools
from typing import NamedTuple

import cvxpy
import numpy as np
import pytest
import torch
from torch.distributions.transforms import AffineTransform

import torchsdn as sdn
from torchsdn.optim import BCD, SaddleFlow, Subgradient


class Instance(NamedTuple):
    """Agents with a quadratic potential, where each edge pays for the gap beyond its own bound."""

    start: np.ndarray
    measurement: sdn.Distance
    potential: sdn.Quadratic
    graph: sdn.Graph | None
    least: float
    x: np.ndarray
    mu: np.ndarray

    def model(self, dual, start=None, **options):
        start = self.start if start is None else start
        return sdn.Lagrangian(start, self.measurement, self.potential, dual, self.graph, **options)


def solved(seed, on_graph, penalty=1.0):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(4, 7), rng.integers(1, 3)
    center, stiffness = rng.uniform(-1.5, 1.5, (n, d)), rng.uniform(1, 2, n)
    bounds = rng.uniform(0.2, 0.6, (n, n))
    bounds += bounds.T
    pairs = [pair for pair in itertools.combinations(range(n), 2) if not on_graph or rng.random() < 0.7]
    (i, j), weight = np.array(pairs).T, rng.uniform(0.5, 1.5, len(pairs)) if on_graph else np.ones(len(pairs))

    x, excess = cvxpy.Variable((n, d)), cvxpy.Variable(len(pairs), nonneg=True)
    gaps = (cvxpy.sum(cvxpy.square(x[i] - x[j]), axis=1) - bounds[i, j] ** 2) / 2 <= excess
    objective = stiffness @ cvxpy.sum(cvxpy.square(x - center), axis=1) / 2 + penalty * weight @ excess
    least = cvxpy.Problem(cvxpy.Minimize(objective), [gaps]).solve(cvxpy.CLARABEL)

    mu = gaps.dual_value / weight
    if not on_graph:
        mu = np.zeros((n, n))
        mu[i, j] = mu[j, i] = gaps.dual_value
    graph = sdn.Graph(i, j, weight, n=int(n)) if on_graph else None
    parts = sdn.Distance(pair_eps=bounds), sdn.Quadratic(center, stiffness), graph
    return Instance(rng.uniform(-1, 1, (n, d)), *parts, least, x.value, mu)


instances = pytest.mark.parametrize(("seed", "on_graph"), [(0, False), (1, True), (2, True)])


def assert_reaches(result, least, x, tolerance):
    assert result.certificate.verdict == "holds", result.certificate.reason
    assert result.lyapunov.min() == pytest.approx(least, abs=tolerance)
    assert result.lyapunov.min() > least - 1e-6
    np.testing.assert_allclose(result.x, x, atol=max(tolerance**0.5, 1e-3))


@instances
@pytest.mark.parametrize("rule", ["normalized", "plain", "polyak"])
def test_subgradient_reaches_the_minimum(seed, on_graph, rule):
    instance = solved(seed, on_graph)
    options = {
        # The rate 1/steps needs α·steps above one over the stiffness, and ‖F‖ is about 3 on a kink.
        "normalized": {"lr": 3, "decay": 1},
        "plain": {"lr": 0.6, "decay": 1, "normalize": False},
        "polyak": {"target": instance.least},
    }
    model = instance.model(sdn.Conflicting())
    result = sdn.simulate(model, Subgradient(model, **options[rule]), 400, reference=instance.x)
    # The error falls like 1/steps.
    assert_reaches(result, instance.least, instance.x, 1 / 400)


def flow(model, reference, rate=3):
    return sdn.simulate(model, SaddleFlow(model, lr=0.08, rate=rate), 3000, tol=1e-6, reference=reference)


@instances
@pytest.mark.parametrize("dual", [sdn.Continuous(), sdn.Augmented(rho=0.5)], ids=["continuous", "augmented"])
def test_a_flow_reaches_the_saddle_point(seed, on_graph, dual):
    instance = solved(seed, on_graph)
    model, reference = instance.model(dual), (instance.x, instance.mu)
    result = flow(model, reference)
    assert result.status == "converged"
    assert_reaches(result, instance.least, instance.x, 1e-4)
    # From here on the solver's own error is all that is left.
    later = sdn.simulate(model, SaddleFlow(model, 0.08, 3), 20, reference=reference).certificate
    assert later.verdict == ("holds" if later.checked else "none") and not later.promised.isnan().any()


@pytest.mark.parametrize(("seed", "on_graph"), [(3, False), (4, True)])
@pytest.mark.parametrize("p", ["log", "affine"])
def test_the_flow_reaches_the_saddle_point_under_p_and_q(seed, on_graph, p):
    # q(bound) is what a gap costs.
    instance = solved(seed, on_graph, penalty=np.expm1(0.5))
    transform, inverse = ("log", np.exp) if p == "log" else (AffineTransform(1.0, 0.8), lambda y: (y - 1) / 0.8)
    model = instance.model(sdn.Continuous(bound=0.5, q=torch.expm1), inverse(instance.start), transform=transform)
    result = flow(model, (inverse(instance.x), np.log1p(instance.mu.clip(0))))
    assert_reaches(result, instance.least, inverse(instance.x), 1e-4)


def test_an_unbounded_dual_enforces_the_constraints():
    # A penalty above every multiplier is exact.
    instance = solved(5, True, penalty=50)
    assert instance.mu.max() < 49
    result = flow(instance.model(sdn.Augmented(rho=0.5, bound=np.inf)), (instance.x, instance.mu))
    assert result.certificate.verdict == "holds"
    assert result.lyapunov[-1] == pytest.approx(instance.least, abs=1e-3)
    np.testing.assert_allclose(result.x, instance.x, atol=1e-3)


@pytest.mark.parametrize("directed", [False, True])
def test_friedkin_johnsen_reaches_its_linear_solve(directed):
    rng = np.random.default_rng(0)
    prejudice, kappa = rng.random((30, 2)), rng.uniform(0.2, 2, 30)
    weights = rng.random((30, 30)) * (rng.random((30, 30)) < 0.15) * (1 - np.eye(30))
    weights = weights if directed else weights + weights.T
    graph = sdn.Graph.from_matrix(weights, diagonal=False)
    model = sdn.Lagrangian(prejudice, sdn.Distance(0), sdn.Quadratic(prejudice, kappa), sdn.Fixed(), graph)
    result = sdn.simulate(model, BCD(model, self_weight=kappa))
    expected = np.linalg.solve(np.diag(kappa + weights.sum(1)) - weights, kappa[:, None] * prejudice)
    np.testing.assert_allclose(result.x, expected, rtol=1e-12)
    assert (result.status, result.certificate.verdict) == ("converged", "none" if directed else "holds")
