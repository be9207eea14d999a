"""Each place where the paper needs correcting, with the numbers that show it."""

import math
from fractions import Fraction

import numpy as np
import plain
import pytest
import torch
from pytest import approx
from random_models import declared

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, SaddleFlow, Subgradient


def uniform(shape, low, high, seed=0):
    return np.random.default_rng(seed).uniform(low, high, shape)


def test_theorem_3_needs_m_to_bound_the_own_second_derivative():
    def run(m):
        model = sdn.Lagrangian([1, 1], lambda xi, xj: 5 * (xi**2 + xj**2) - 100)
        return sdn.simulate(model, BCD(model, lr=0.5, m=m), 1)

    result = run(m=1)
    assert result.x.tolist() == [-1.5, -1.5]
    assert result.lyapunov.tolist() == [-90, -77.5]
    assert (result.certificate.verdict, result.rises) == ("violated", 1)
    assert run(m=10).certificate.verdict == "holds"


def test_example_1_has_the_hessian_d_minus_a():
    x = uniform(9, 0, 1)
    adjacency = (abs(x[:, None] - x) <= 0.3) - np.eye(9)
    model = sdn.Lagrangian(x, sdn.Distance(0.3))
    hessian = torch.autograd.functional.hessian(model, torch.tensor(x))
    np.testing.assert_array_equal(hessian, np.diag(adjacency.sum(1)) - adjacency)

    result = sdn.simulate(model, BCD(model))
    assert result.certificate.verdict == "holds"
    np.testing.assert_allclose(result.certificate.promised, result.states.diff(dim=0).square().sum(1))


def test_example_2_has_a_hessian_that_is_not_below_the_identity():
    graph = sdn.Graph.from_matrix([[0.1, 0.9], [0.9, 0.1]])
    model = sdn.Lagrangian([0, 1], sdn.Distance(0), dual=sdn.Fixed(), graph=graph)
    assert torch.linalg.eigvalsh(torch.autograd.functional.hessian(model, model.x.detach())).max() == approx(1.8)
    certificate = sdn.simulate(model, BCD(model), 1).certificate
    assert (certificate.observed.item(), certificate.promised.item()) == approx((0.162, 0.162))
    assert certificate.verdict == "holds"


def test_example_2_drops_by_a_form_in_i_plus_w():
    weights = uniform((6, 6), 0, 0.1)
    weights = (weights + weights.T) * (1 - np.eye(6))
    weights += np.diag(1 - weights.sum(1))
    model = sdn.Lagrangian(uniform(6, 0, 1), sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph.from_matrix(weights))
    result = sdn.simulate(model, BCD(model), 4)
    for step, drop in zip(result.states.diff(dim=0).numpy(), result.certificate.observed.tolist(), strict=True):
        assert drop == approx(step @ (np.eye(6) + weights) @ step / 2)
        assert drop >= weights.diagonal().min() * step @ step


def test_example_3_needs_a_line_search():
    model = sdn.Lagrangian([1, 4], sdn.Distance(10))
    result = sdn.simulate(model, MirrorDescent(model), 1)
    assert result.x.tolist() == approx([math.exp(3), 4 * math.exp(-3)])
    assert result.lyapunov.tolist() == [-45.5, 0]
    assert (result.certificate.verdict, result.rises) == ("none", 1)

    model = sdn.Lagrangian([1, 4], sdn.Distance(10))
    result = sdn.simulate(model, MirrorDescent(model, line_search=True), 100)
    assert (result.certificate.verdict, result.rises) == ("holds", 0)
    assert result.lyapunov[-1] == approx(-50)


def test_theorem_4_gives_only_a_diagnostic():
    model = sdn.Lagrangian([0, 1, 3, 4], sdn.Distance([0.5, 1, 2, 0.5]))
    result = sdn.simulate(model, BCD(model), 1)
    assert result.x.tolist() == approx([0, 1 / 2, 8 / 3, 4], rel=1e-15)
    assert result.lyapunov.tolist() == approx([-3 / 4, -107 / 144], rel=1e-14)
    assert (result.certificate.verdict, result.rises) == ("none", 1)


@pytest.mark.parametrize("self_weight", [0, 0.5], ids=["statement", "proof"])
def test_theorem_5_descends_with_either_divisor_and_can_be_negative(self_weight):
    x = uniform(8, 0, 1)
    model = sdn.Lagrangian(x, sdn.Distance(0.5), dual=sdn.Transfer.exponential(4))
    result = sdn.simulate(model, BCD(model, lr=0.5, self_weight=self_weight), 20)

    def weight(a, b):
        return math.exp(-2 * ((a - b) ** 2 - 0.25))

    divisor = 2 * self_weight + 2 * plain.degree(x, weight)
    np.testing.assert_allclose(result.states[1], x - plain.force(x, weight, lambda a, b: a - b) / divisor)
    assert (result.certificate.verdict, result.rises) == ("holds", 0)
    assert result.lyapunov[-1] < 0


def test_theorem_5_leaves_an_agent_whose_weights_underflow(path):
    model = sdn.Lagrangian([0, 1, 100], sdn.Distance(0), dual=sdn.Transfer.exponential(1))
    assert model.degree()[2] == 0
    assert sdn.simulate(model, BCD(model, lr=0.5, self_weight=0)).x.tolist() == [0.5, 0.5, 100]


def tug(start, reach, dual):
    """Two agents, drawn to ±reach and tied to each other beyond a distance of 1."""
    return sdn.Lagrangian(start, sdn.Distance(1), sdn.Quadratic([-reach, reach]), dual)


def test_theorem_6_nears_the_minimiser_only_while_the_step_is_short():
    model = tug([5, 7.3], 1, sdn.Conflicting())
    result = sdn.simulate(model, Subgradient(model), 100, reference=[-0.5, 0.5])
    x, rose = result.states[:-1].numpy(), (result.distance.diff() > 0).numpy()
    gap = x[:, :1] - x[:, 1:]
    norm = np.linalg.norm(x - [-1, 1] + (abs(gap) > 1) * gap * [1, -1], axis=1)
    alpha = np.arange(1, 101) ** -0.6 / norm
    short = alpha < 2 * (result.lyapunov[:-1].numpy() - 0.25) / norm**2
    assert rose.any() and short.any()
    assert not (rose & short).any()
    assert result.certificate.verdict == "holds"


def test_example_5_needs_a_larger_bound_on_the_force():
    # The gradient of g in both arguments has a squared norm below 2.
    g = declared(lambda xi, xj: (1 + (xi - xj) ** 2).sqrt() - 2, convex=True)
    model = sdn.Lagrangian([0] * 10 + [50] * 10, g, dual=sdn.Conflicting())
    model().backward()
    assert 20**2 * 2 < model.x.grad.square().sum() <= 20 * 19**2 * 2 / 2

    n, eps, start = 4, 0.5, np.array([0, 1, 4, 5.0])
    bound = n * (n - 1) ** 2 * 2 / 2
    nearest = start.clip(2.5 - math.sqrt(3) / 2, 2.5 + math.sqrt(3) / 2)
    model = sdn.Lagrangian(start, g, dual=sdn.Conflicting())
    result = sdn.simulate(
        model,
        Subgradient(model, lr=eps / bound, normalize=False, decay=0),
        math.ceil(plain.squared_distance(start, nearest) * bound / eps**2),
        callback=lambda _, model: g(model.x.max(), model.x.min()) <= eps,
        reference=nearest,
    )
    assert (result.status, result.certificate.verdict) == ("stopped", "holds")
    assert (-result.distance.square().diff() >= eps**2 / bound).all()


def test_theorem_7_jams_on_a_kink_where_the_augmented_flow_does_not():
    model = tug([5, 7.3], 1, sdn.Conflicting())
    result = sdn.simulate(model, QuasiNewton(model, line_search=True))
    assert (result.status, result.certificate.verdict) == ("stalled", "holds")
    assert result.lyapunov[-1] == approx(0.263, abs=5e-4)

    model = tug([5, 7.3], 1, sdn.Augmented(1))
    assert sdn.simulate(model, SaddleFlow(model, lr=0.1), 2000, tol=1e-9).lyapunov[-1] == approx(0.25, abs=1e-7)


def test_theorem_7_converges_linearly():
    # Away from the kink the step multiplies a common offset by 1 − 1/3.
    model = tug([1 / 3, 5 / 3], 2, sdn.Conflicting())
    result = sdn.simulate(model, QuasiNewton(model, line_search=True), 12, reference=[-2 / 3, 2 / 3])
    np.testing.assert_allclose(result.distance[1:] / result.distance[:-1], [2 / 3] * 12)


def test_example_6_can_raise_phi_but_not_the_diameter():
    model = sdn.Lagrangian([0] * 3 + [6] * 8 + [8] * 8 + [14], sdn.Distance(7), dual=sdn.Conflicting())
    result = sdn.simulate(model, QuasiNewton(model))
    assert result.lyapunov[:2].tolist() == approx([460.5, 480])
    assert result.certificate.verdict == "none" and result.rises >= 1
    assert ((result.states.amax(1) - result.states.amin(1)).diff() <= 0).all()


def orbit(dual, lr, steps):
    g, f = declared(lambda xi, xj: xi + xj, convex=True), declared(lambda x: -x / 2, convex=True)
    model = sdn.Lagrangian([0.1, 0.1], g, f, dual)
    return sdn.simulate(model, SaddleFlow(model, lr=lr), steps, reference=([0, 0], 0.5))


def test_theorem_8_is_stable_without_converging():
    result = orbit(sdn.Continuous(init=0.5), 0.02, 222)
    # One period is 2π/√2, and the integrator takes a share lr² off the radius at each step.
    assert result.states.min() < -0.09 and result.x.tolist() == approx([0.1 * (1 - 0.02**2) ** 222] * 2, rel=1e-3)
    left = 0.01 - result.certificate.observed.cumsum(0)
    np.testing.assert_allclose(1 - left[1:] / left[:-1], 2 * 0.02**2, rtol=1e-3)
    assert result.certificate.verdict == "holds"

    result = orbit(sdn.Augmented(1, init=0.5), 0.1, 200)
    assert result.x.abs().max() < 1e-8 and result.certificate.verdict == "holds"


@pytest.mark.parametrize(("bound", "rest"), [(1, 2 / 3), (2, 1 / 2)], ids=["with the half", "without"])
def test_remark_4_drops_the_half(bound, rest):
    model = tug([0, 0], 2, sdn.Continuous(bound=bound))
    assert sdn.simulate(model, SaddleFlow(model, lr=0.15), 3000, tol=1e-8).x.tolist() == approx([-rest, rest], abs=1e-6)


def test_simulation_1_descends_at_twice_the_step_and_diverges_or_freezes():
    model = sdn.Lagrangian(uniform((40, 100, 1), -1, 1), sdn.Product(1), sdn.Quadratic())
    result = sdn.simulate(model, BCD(model), 60)
    assert result.certificate.verdict == "holds" and not result.rises.any()
    size = result.states.abs().amax((2, 3))
    growth, escaped = size[-1] / size[-2], size[-1] > 1e3
    assert escaped.any() and "converged" in result.status
    assert 1.7 < growth[escaped].median() < 2


def test_simulation_2_leaves_a_tie_unlinked_and_rises_once():
    assert sdn.Lagrangian([0, 20], sdn.Distance(20), dual=sdn.Conflicting()).degree().tolist() == [0, 0]
    model = sdn.Lagrangian(uniform(1000, 0, 100), sdn.Distance(20), dual=sdn.Conflicting())
    result = sdn.simulate(model, QuasiNewton(model), 120)
    assert result.rises == 1 and result.lyapunov.diff().argmax() < 5
    assert (result.status, result.lyapunov[-1]) == ("converged", 0)


@pytest.mark.parametrize("widest", [10, 50])
def test_simulation_3_rises_often_and_slightly(widest):
    model = sdn.Lagrangian(uniform((8, 1000, 1), 0, 100), sdn.Distance(uniform((8, 1000), 0, widest, seed=1)))
    result = sdn.simulate(model, BCD(model), 300, record=0)
    assert result.certificate.verdict == "none"
    assert (result.rises > 0).sum() > 4
    assert (result.lyapunov.diff(dim=0) < 0.01 * (result.lyapunov[0] - result.lyapunov[-1])).all()


def test_simulation_3_has_no_strict_lyapunov_function():
    start = np.array([Fraction(x) for x in ["0", "34576/248589", "2/5", "3/5", "214013/248589", "1"]])
    eps = np.array([Fraction(e) for e in ["1/1000", "1/4", "59/100", "59/100", "1/4", "1/1000"]])
    x, returns = start, []
    for _ in range(10):
        x = plain.hk(x, eps)
        returns.append((x == start).all())
    assert returns == [False] * 9 + [True]
    assert sdn.exact.simulate(list(start), list(eps)).period == 10

    model = sdn.Lagrangian(start.astype(float), sdn.Distance(eps.astype(float)))
    result = sdn.simulate(model, BCD(model), 200)
    assert (result.status, result.period) == ("cycle", 10) and result.rises > 0
