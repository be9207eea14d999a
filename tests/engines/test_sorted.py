"""The sorted engine at sizes and in sequences that the small property tests do not reach."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdn as sdn


def force_of(model):
    model.zero_grad()
    model().backward()
    return model.x.grad.clone()


def test_many_agents_far_from_the_origin_freeze_exactly(path):
    model = sdn.Lagrangian(1e6 + np.random.default_rng(0).random(200_000), sdn.Distance(0.25))
    result = sdn.simulate(model, sdn.optim.BCD(model), record=0)
    assert (result.status, result.rises, result.certificate.verdict) == ("converged", 0, "holds")
    assert len(result.x.unique()) == len(result.clusters()[1])
    assert not force_of(model).any()


STARTS = {
    "uniform": lambda rng, n: rng.random(n),
    "descending": lambda rng, n: np.linspace(1, 0, n),
    "ties": lambda rng, n: rng.integers(0, 300, n) / 100,
    "nested clusters": lambda rng, n: sum(rng.integers(0, 7, n) * 1e-3**level for level in range(6)),
    "every scale": lambda rng, n: rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-300, 2, n),
    "outliers": lambda rng, n: np.concatenate([[-1e15, 1e18], rng.random(n - 2)]),
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("own_bounds", [False, True])
def test_a_large_line_matches_exact_sums_over_a_sample_of_agents(start, own_bounds, path):
    rng, n = np.random.default_rng(1), 40_000
    x, eps = STARTS[start](rng, n), rng.integers(0, 6, n) / 100 if own_bounds else np.full(n, 0.03)
    model = sdn.Lagrangian(x, sdn.Distance(eps if own_bounds else 0.03))
    force, degree = force_of(model), model.degree()
    for i in rng.integers(0, n, 25):
        near = x[(x[i] - x) ** 2 <= eps[i] ** 2]
        assert degree[i] == len(near) - 1
        exact = math.fsum([*[x[i]] * len(near), *-near])
        assert force[i].item() == pytest.approx(exact, rel=1e-15, abs=1e-17 * len(near))


@pytest.mark.parametrize("own_bounds", [False, True])
def test_the_energy_of_a_long_chain_keeps_its_digits(own_bounds, path):
    n, rng = 50_000, np.random.default_rng(2)
    x = 1e3 + np.cumsum(rng.uniform(0.6, 0.9, n))
    eps = rng.uniform(0.9, 1.1, n) if own_bounds else np.ones(n)
    gaps = np.diff(x) ** 2
    exact = math.fsum([*(gaps - eps[1:] ** 2), *(gaps - eps[:-1] ** 2)]) / 4
    value = sdn.Lagrangian(x, sdn.Distance(eps if own_bounds else 1.0)).lyapunov().item()
    assert value == pytest.approx(exact, rel=1e-13)


EDITS = {
    "step": lambda model, rng: (force_of(model), sdn.optim.BCD(model).step()),
    "shuffle": lambda model, rng: model.x.data.copy_(model.x.data[rng.permutation(len(model.x))]),
    "mirror": lambda model, rng: model.x.data.neg_(),
    "nudge one": lambda model, rng: model.x.data[rng.integers(len(model.x))].add_(0.25),
    "merge": lambda model, rng: model.x.data.round_(),
    "new bounds": lambda model, rng: setattr(model.measurement, "eps", rng.integers(0, 8, len(model.x)) / 4),
    "one bound": lambda model, rng: setattr(model.measurement, "eps", 0.5),
}


@given(st.integers(1, 60), st.lists(st.sampled_from(list(EDITS)), max_size=8), st.booleans(), st.integers(0, 99))
def test_what_is_remembered_between_calls_never_changes_a_result(n, edits, conflicting, seed):
    rng, dual = np.random.default_rng(seed), sdn.Conflicting if conflicting else sdn.Aligned
    model = sdn.Lagrangian(rng.integers(0, 20, n) / 4, sdn.Distance(0.5), dual=dual())
    for edit in edits:
        model()
        EDITS[edit](model, rng)
        fresh, dense = (
            sdn.Lagrangian(model.x.detach(), sdn.Distance(model.measurement.eps), dual=dual(), engine=engine)
            for engine in ("sorted", "dense")
        )
        assert torch.equal(force_of(model), force_of(fresh))
        assert torch.equal(model.degree(), dense.degree())
        torch.testing.assert_close(force_of(model), force_of(dense), rtol=0, atol=1e-12)


def test_a_step_is_the_exact_mean_to_the_last_place(path):
    x = np.random.default_rng(3).random(200) + 1e9
    model = sdn.Lagrangian(x, sdn.Distance(0.1))
    result = sdn.simulate(model, sdn.optim.BCD(model), 1)
    for own, moved in zip(x, result.x.tolist(), strict=True):
        near = [Fraction(other) for other in x[abs(x - own) <= 0.1]]
        assert abs(Fraction(moved) - sum(near) / len(near)) <= 0.5000001 * math.ulp(1e9)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_state_that_is_not_finite_has_no_finite_value(value, path):
    model = sdn.Lagrangian(np.arange(100.0), sdn.Distance(2))
    model()
    model.x.data[40] = value
    assert model().isnan()
    model.x.data[40] = 40
    assert model.degree().sum() == 2 * (99 + 98)


@pytest.mark.parametrize("own_bounds", [False, True])
def test_the_number_of_threads_does_not_change_a_bit(own_bounds):
    rng, before, results = np.random.default_rng(4), torch.get_num_threads(), []
    x, eps = rng.random(70_000), rng.uniform(0.01, 0.1, 70_000) if own_bounds else 0.05
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            model = sdn.Lagrangian(x, sdn.Distance(eps))
            results.append(sdn.simulate(model, sdn.optim.BCD(model), 3))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(results[0].states, results[1].states)
    assert torch.equal(results[0].lyapunov, results[1].lyapunov)
