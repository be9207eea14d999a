"""What a run says of a model whose numbers are inside the user's functions."""

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.optim import BCD


def drift(now):
    model = sdn.Lagrangian([0.5, 0.5], sdn.Distance(0.1))
    return model, sdn.Drift(lambda x: (x < now()) * (1 - x)), [1, 1]


def link(now):
    return sdn.Lagrangian([0, 0.5], sdn.Averaging(lambda a, b: ((a - b).abs() > now()).to(a))), (), [0.25, 0.25]


def transfer(now):
    dual = sdn.Transfer(lambda g: (g <= now() / 4).to(g), lambda g: g.clamp(max=now() / 4))
    return sdn.Lagrangian([0, 0.5], sdn.Distance(0), dual=dual), (), [0.25, 0.25]


def potential(now):
    model = sdn.Lagrangian([0.5, 3.0], sdn.Distance(0.1), lambda x: (x < now()) * (x - 1) ** 2 / 2)
    return model, (), [1, 3]


@pytest.mark.parametrize("build", [drift, link, transfer, potential])
def test_a_number_that_creeps_up_keeps_the_run_going(build):
    held = [1 / 64]
    model, variants, end = build(lambda: held[0])
    result = sdn.simulate(model, BCD(model), variants=variants, callback=lambda *_: held.insert(0, min(1, 2 * held[0])))
    assert (result.status, result.x.tolist()) == ("converged", end)


def test_a_circle_that_shrinks_keeps_the_run_going():
    model = sdn.Lagrangian([0.25, 0.875], sdn.Distance(0.5), space=sdn.Torus(8))
    result = sdn.simulate(
        model, BCD(model), callback=lambda *_: setattr(model.space, "period", max(1, model.space.period / 2))
    )
    assert result.x.tolist() == [0.0625, 0.0625]


def test_the_growing_reach_of_any_one_speaker_keeps_the_run_going():
    class Reach(sdn.Measurement):
        def forward(self, xi, xj, i, j):
            return (xi - xj).abs().sum(-1) - reach[j]

    for speaker in range(0, 2000, 100):
        reach = torch.full((2000,), 0.01, dtype=torch.float64)
        model = sdn.Lagrangian(np.arange(2000.0), sdn.Averaging(Reach()))
        grow = lambda *_, own=reach[speaker]: own.mul_(2)  # noqa: E731
        assert sdn.simulate(model, BCD(model), 3, callback=grow).steps == 3


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e4), (torch.float64, 2e10)])
@pytest.mark.parametrize("method", [lambda model: BCD(model, m=1), sdn.optim.QuasiNewton])
def test_a_flat_g_whose_step_is_lost_in_rounding_stalls(method, dtype, bound):
    start = torch.linspace(0, 5 * bound, 50, dtype=dtype)
    model = sdn.Lagrangian(start, lambda a, b: ((a - b) / bound).square().sum(-1) - 1)
    result = sdn.simulate(model, method(model))
    assert result.status == "stalled" and "lost in the rounding" in result.cause
    assert sdn.simulate(model, BCD(model, m=2 / bound**2)).status == "converged"


def hk_count(x, eps):
    for _ in range(200):
        near = abs(x[:, None] - x) <= eps
        x = near @ x / near.sum(1)
    return 1 + (np.diff(np.sort(x)) > eps).sum()


@pytest.mark.parametrize("far", [1e5, 1e7, 1e9])
def test_camps_far_apart_keep_their_own_clusters(far):
    x = np.random.default_rng(0).random(100) + far * (np.arange(100) >= 50)
    model = sdn.Lagrangian(x, lambda a, b: ((a - b) ** 2 - 0.01) / 2)
    result = sdn.simulate(model, BCD(model, m=1))
    assert result.distinct and len(result.clusters()[1]) == hk_count(x, 0.1)


def test_a_relative_bound_keeps_small_clusters_apart():
    x = np.exp(30 * np.random.default_rng(0).random(100))
    model = sdn.Lagrangian(x, sdn.Averaging(lambda a, b: (a.log() - b.log()).abs() - 1))
    result = sdn.simulate(model, BCD(model))
    assert len(result.clusters()[1]) == 1 + (result.x.log().sort().values.diff() > 1).sum()


def test_a_bound_assigned_to_averaging_is_refused():
    model = sdn.Lagrangian([0, 0.3], sdn.Averaging(sdn.Distance(0.1)))
    with pytest.raises(ValueError, match=r"assign its g\.eps"):
        model.measurement.eps = 0.5
    model.measurement.g.eps = 0.5
    assert model.degree().tolist() == [1, 1]


def test_a_flat_g_beside_a_potential_still_stalls():
    model = sdn.Lagrangian(torch.linspace(1, 2, 10), lambda a, b: 1e-6 * (a - b) ** 2, lambda x: x**2 / 2, sdn.Fixed())
    assert sdn.simulate(model, BCD(model, m=1e8)).status == "stalled"


@pytest.mark.parametrize("far", [0, 1e7])
def test_a_finished_run_calls_g_no_more(far):
    bounds, x = [0.01], np.random.default_rng(0).random(100) + far * (np.arange(100) >= 50)
    model = sdn.Lagrangian(x, lambda a, b: ((a - b) ** 2 - bounds[0]) / 2)
    result = sdn.simulate(model, BCD(model, m=1))
    bounds.clear()
    assert len(result.clusters()[1]) == hk_count(x, 0.1)


def with_scratch():
    scratch = torch.zeros(1, 3, 1, dtype=torch.float64)
    return lambda x: torch.sub(x.mean(), x, out=scratch).div_(2)


def counting():
    calls = torch.zeros(())
    return lambda x: (calls.add_(1), (x.mean() - x) / 2)[1]


@pytest.mark.parametrize("function", [with_scratch, counting, lambda: torch.vmap(lambda x: (x.mean() - x) / 2)])
def test_a_callback_that_does_nothing_lets_a_run_converge(function):
    def run(callback):
        model = sdn.Lagrangian([0.0, 1.0, 2.0], sdn.Distance(0.3))
        return sdn.simulate(model, BCD(model), 50, variants=sdn.Drift(function()), callback=callback)

    result = run(lambda *_: None)
    assert (result.status, result.steps) == ("converged", run(None).steps)
