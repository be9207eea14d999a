"""The sorted engine at sizes and in sequences that the small property tests do not reach."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchsdn as sdn
from torchsdn.engines.dense import block_sums
from torchsdn.engines.problem import ENERGY, MAGNITUDE, NEAR_TIES, pure_torch
from torchsdn.engines.sorted import Sorted


def force_of(model):
    model.zero_grad()
    model().backward()
    return model.x.grad.clone()


def problem_of(x, eps, **parts):
    return sdn.Lagrangian(x, sdn.Distance(eps), **parts).evaluator().problem()


def sums_of(problem, engine=None):
    return (engine or Sorted()).sums(problem, problem.like, None, False)


def assert_same_bits(found, wanted):
    for own, other in zip(found, wanted, strict=True):
        assert own.numpy().tobytes() == other.numpy().tobytes()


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


@pytest.mark.parametrize(("own_bounds", "space"), [(False, None), (True, None), (True, sdn.Torus())])
def test_the_number_of_threads_does_not_change_a_bit(own_bounds, space):
    rng, before, results = np.random.default_rng(4), torch.get_num_threads(), []
    x, eps = rng.random(70_000), rng.uniform(0.01, 0.1, 70_000) if own_bounds else 0.05
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            model = sdn.Lagrangian(x, sdn.Distance(eps), space=space)
            results.append(sdn.simulate(model, sdn.optim.BCD(model), 3))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(results[0].states, results[1].states)
    assert torch.equal(results[0].lyapunov, results[1].lyapunov)


@pytest.mark.parametrize(
    ("shape", "dtype", "parts"),
    [
        ((3, 500, 1), torch.float64, {}),
        ((3, 500, 1), torch.float32, {}),
        ((1, 20_000, 1), torch.float64, {}),
        ((2, 300, 1), torch.float64, {"dual": sdn.Conflicting()}),
        ((2, 300, 1), torch.float64, {"space": sdn.Torus(), "mass": np.linspace(0.1, 7, 300)}),
    ],
)
def test_classes_that_form_and_split_change_no_bit(shape, dtype, parts):
    rng, engine, splits = np.random.default_rng(5), Sorted(), 0
    x, eps = torch.tensor(rng.random(shape), dtype=dtype), rng.uniform(0.03, 0.3, shape[:2])
    for step in range(45):
        if step % 15 == 14:
            # Exact ties, agents that hear nobody else, and bounds that change under the classes.
            x, eps = (
                (x * 16).round() / 16,
                np.where(rng.random(eps.shape) < 0.1, rng.integers(0, 4, eps.shape) / 16, eps),
            )
        problem = problem_of(x, eps, **parts)
        found = sums_of(problem, engine)
        assert_same_bits(found, sums_of(problem))
        x = problem.like - found.force / (found.curvature + 1)
        classes = len(problem.like[0].unique())
        splits += classes < shape[1] / 4 and len(torch.cat([problem.like[0], x[0]], 1).unique(dim=0)) > classes
    assert splits


@pytest.mark.parametrize("ids", [[0, 1, 2] * 16, [1, 1]])
def test_two_threads_can_take_one_run_at_several_states(ids):
    rng, engine, before = np.random.default_rng(8), Sorted(), torch.get_num_threads()
    model = sdn.Lagrangian(rng.random((3, 5000, 1)), sdn.Distance(0.1))
    problem = model.evaluator().problem(torch.tensor(ids))
    try:
        torch.set_num_threads(2)
        for _ in range(6):
            x = torch.tensor(rng.integers(0, 900, (len(ids), 5000, 1)) / 900)
            assert_same_bits(engine.sums(problem, x, None, False), sums_of(problem_of(x, 0.1)))
    finally:
        torch.set_num_threads(before)


MASSES = {
    "none": lambda rng, shape: None,
    "whole": lambda rng, shape: rng.integers(1, 5, shape).astype(float),
    "every scale": lambda rng, shape: 10.0 ** rng.uniform(-15, 15, shape),
}
PLACES = {
    "uniform": lambda rng, shape: rng.random(shape),
    "exact ties": lambda rng, shape: rng.integers(0, 9, shape) / 8,
    "rounded ties": lambda rng, shape: rng.integers(0, 10, shape) * 0.1 + rng.integers(0, 3, shape) * 1e-16,
    "at the seam": lambda rng, shape: rng.choice([0, 1e-20, 1e-16, 1 - 1e-16, 1 - 1e-7, 0.5, 0.1], shape),
}


@settings(max_examples=250)
@given(st.integers(0, 2**32), st.sampled_from(list(MASSES)), st.sampled_from(list(PLACES)), st.booleans())
def test_masses_and_a_circle_agree_with_the_dense_reference(seed, masses, places, conflicting):
    rng = np.random.default_rng(seed)
    runs, n, dtype = rng.choice([1, 3]), rng.choice([1, 2, 3, 17, 64, 150]), rng.choice([torch.float64, torch.float32])
    period = rng.choice([1, 0.3, 2 * math.pi, *[0] * (masses != "none")])
    turns = rng.integers(-1, 2, (runs, n, 1)) * rng.choice([0, 0, 1, 1000])
    x = torch.tensor((PLACES[places](rng, (runs, n, 1)) + turns) * (period or 1), dtype=dtype)
    eps = rng.choice([0, 0.1, 0.125, 0.3, 0.5, 5], [(), (n,), (runs, 1), (runs, n)][rng.integers(4)]) * (period or 1)
    parts = {
        "mass": MASSES[masses](rng, [(n,), (runs, n)][rng.integers(2)]),
        "space": sdn.Torus(period) if period else None,
    }
    model = sdn.Lagrangian(x, sdn.Distance(eps), dual=sdn.Conflicting() if conflicting else sdn.Aligned(), **parts)
    assert model.engine == "sorted"
    live = torch.tensor([0, 2]) if runs > 1 and rng.integers(2) else torch.arange(runs)
    problem, engine, epsilon = model.evaluator().problem(live, x), Sorted(), torch.finfo(dtype).eps
    found, wanted = engine.sums(problem, x[live], None, False), block_sums(problem, x[live], None, False)
    assert_same_bits(engine.sums(problem, x[live], None, False), found)
    torch.testing.assert_close(found.degree, wanted.degree, rtol=8 * epsilon * (masses == "every scale"), atol=0)
    assert ((found.force - wanted.force).abs() <= 8 * epsilon * wanted.curvature * (x.abs().max() + period)).all()
    assert torch.equal(found.totals[:, NEAR_TIES] > 0, wanted.totals[:, NEAR_TIES] > 0)
    assert ((found.totals - wanted.totals)[:, ENERGY].abs() <= 4 * epsilon * found.totals[:, MAGNITUDE]).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_cluster_across_the_seam_freezes_exactly(dtype):
    rng = np.random.default_rng(6)
    x = torch.tensor(np.concatenate([rng.normal(0, 0.02, 3000), rng.normal(0.5, 0.02, 2000)]), dtype=dtype)
    model = sdn.Lagrangian(x, sdn.Distance(0.1), space=sdn.Torus(), mass=rng.uniform(0.5, 2, 5000))
    result = sdn.simulate(model, sdn.optim.BCD(model), record=0, tol=0)
    assert (result.status, result.rises, result.certificate.verdict) == ("converged", 0, "holds")
    assert len(result.x.unique()) == 2
    assert not force_of(model).any()
    # The same two places, each on several turns.
    z = torch.tensor([0, 1, -2, 0.5, -0.5, 3.5] * 500, dtype=dtype, requires_grad=True)
    sdn.Lagrangian(None, sdn.Distance(0.1), space=sdn.Torus())(z).backward()
    assert not z.grad.any()


def test_a_faint_agent_among_heavy_ones_keeps_its_digits():
    x = np.linspace(-20, 20, 2001)
    mass = np.exp(-x * x / 2)
    found = sums_of(problem_of(x, 0.51, mass=mass))
    for i in (0, 300, 1700, 2000):
        near = (abs(x[i] - x) <= 0.51) & (x != x[i])
        assert found.degree[0, i].item() == pytest.approx(math.fsum(mass[near]), rel=1e-14, abs=0)
        assert found.force[0, i].item() == pytest.approx(math.fsum((mass * (x[i] - x))[near]), rel=1e-14, abs=0)


def test_the_torch_path_leaves_masses_and_a_circle_to_other_engines():
    with pure_torch():
        for parts in ({"mass": [1, 2]}, {"space": sdn.Torus()}):
            assert sdn.Lagrangian([0, 0.95], sdn.Distance(0.1), **parts).engine == "dense"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_neighbours_are_exact_where_many_floats_lie_within_rounding_of_an_edge(dtype, path):
    rng, info = np.random.default_rng(7), torch.finfo(dtype)
    root, units = math.sqrt(info.tiny), info.eps / 2 * np.arange(-6, 7)
    for scale in (1, 0.3, root, root / 7, root * math.sqrt(info.eps / 2), math.sqrt(info.max) / 8):
        near = np.concatenate([1 + units, units / 4, 2 + 2 * units, 0.5 + units, -1 + units, [0, info.eps**2]])
        x = torch.tensor(near * scale).to(dtype)[None, :, None]
        for eps in (0, scale, scale * rng.choice(abs(near), len(near))):
            problem = problem_of(x, eps)
            gaps, bounds = x[0] - x[0].T, problem.bounds.T
            assert sums_of(problem).degree[0].tolist() == ((gaps * gaps <= bounds * bounds).sum(1) - 1).tolist()


def test_the_torch_path_takes_few_operations_at_any_size():
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            self.count += not operation.is_view
            return operation(*args, **(kwargs or {}))

    problem = problem_of(np.linspace(0, 1, 100_000), np.full(100_000, 0.1))
    with pure_torch(), Counter() as counter:
        sums_of(problem)
    assert counter.count <= 150
