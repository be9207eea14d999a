"""Mistakes that would otherwise pass in silence."""

import numpy as np
import pytest
import torch

import torchsdn as sdn


def printed(x0, measurement, **parts):
    model = sdn.Lagrangian(x0, measurement, **parts)
    return str(sdn.simulate(model, sdn.optim.BCD(model, m=1), 3))


@pytest.mark.parametrize(
    ("name", "owner"), [("eps", "model.measurement.eps"), ("center", "model.potential.center"), ("transform", "new")]
)
def test_a_parts_setting_cannot_be_assigned_to_the_model(name, owner):
    model = sdn.Lagrangian([0, 1], sdn.Distance(1), sdn.Quadratic())
    with pytest.raises(ValueError, match=owner):
        setattr(model, name, 0.3)
    assert not hasattr(model, name)


def test_an_attribute_that_no_part_has_is_the_users_own():
    model = sdn.Lagrangian([0, 1], lambda a, b: (a - b) ** 2 - 1)
    model.eps = 0.3
    assert model.eps == 0.3


WRONG = {
    "np.abs": (lambda a, b: np.abs(a - b).sum(-1) - 1, "NumPy"),
    "np.sum": (lambda a, b: np.sum((a - b) ** 2, axis=-1) - 1, "NumPy"),
    "np.linalg": (lambda a, b: np.linalg.norm(a - b, axis=-1) - 1, "NumPy"),
    "second coordinate": (lambda a, b: (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 - 1, r"xi\[\.\.\., 0\]"),
    "first coordinate": (lambda a, b: (a[0] - b[0]) ** 2 - 1, r"xi\[\.\.\., 0\]"),
    "first pair": (lambda a, b: (a[:, 0, None] - b).square().sum(-1) - 1, "other pairs"),
    "mean": (lambda a, b: (a - b.mean(1, keepdim=True)).square().sum(-1) - 1, "other pairs"),
    "if": (lambda a, b: a.sum(-1) if a.sum(-1) > 0 else b.sum(-1), "torch.where"),
    "test": (sdn.Averaging(lambda a, b: (a - b).abs().amax(-1) <= 1), "return a - b"),
    "float": (lambda a, b: float((a - b).sum(-1)), "many pairs at once"),
}


@pytest.mark.parametrize("slip", WRONG)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Converting a tensor")
def test_a_g_for_numpy_or_for_one_pair_is_explained(slip):
    g, advice = WRONG[slip]
    with pytest.raises(ValueError, match=advice):
        sdn.Lagrangian(np.random.default_rng(0).random((5, 2)), g)


def test_the_first_run_taken_for_the_first_coordinate_is_refused_where_it_matters():
    def g(xi, xj):
        return (xi[0] - xj[0]).square().sum(-1) - 1

    with pytest.warns(UserWarning, match=r"xi\[\.\.\., 0\]"):
        sdn.Lagrangian([0, 1, 3], g)
    for x0 in ([[[0], [1], [3]]] * 2, [[0, 1], [1, 3], [3, 0]]):
        with pytest.raises(ValueError, match=r"xi\[\.\.\., 0\]"):
            sdn.Lagrangian(x0, g)


def test_a_g_that_draws_at_random_is_no_slip():
    model = sdn.Lagrangian([0, 1, 3], lambda a, b: (a - b) ** 2 + 1 + torch.rand_like(a))
    assert model().item() == 0


def test_numpy_inside_a_potential_is_explained():
    with pytest.raises(ValueError, match="potential f passes the state to NumPy"):
        sdn.Lagrangian([0, 1], sdn.Distance(1), np.cos)


def test_a_start_without_any_link_gets_a_hint():
    rng = np.random.default_rng(0)
    assert "units of the states" in printed(100 * np.arange(9), sdn.Distance(0.1))
    assert "units of the transformed" in printed([1, 2, 4], sdn.Distance(0.5), transform="log")
    assert "20 runs have the shape (20, 100, 1)" in printed(rng.random((20, 100)), sdn.Distance(0.1))
    assert "sign of g" in printed([0, 1], lambda a, b: 9 - (a - b) ** 2)
    assert "no edges" in printed([0, 1], sdn.Distance(9), graph=sdn.Graph([], []))
    assert "no links" not in printed([0, 1, 9], sdn.Distance(1)) + printed([0], sdn.Distance(1))


def test_a_step_that_cuts_every_link_gets_a_hint():
    model = sdn.Lagrangian([0, 0.1], sdn.Distance(0.2))
    result = sdn.simulate(model, sdn.optim.Subgradient(model))
    assert result.status == "converged" and "lost every link" in str(result)


def test_links_that_cancel_or_are_lost_by_design_or_by_chance_get_no_hint():
    signed = sdn.Graph([0, 1], [1, 2], [0.5, -0.5])
    assert "no links" not in printed([0, 1, 3], sdn.Distance(0), dual=sdn.Fixed(), graph=signed)
    model = sdn.Lagrangian([0] * 3 + [6] * 8 + [8] * 8 + [14], sdn.Distance(7), dual=sdn.Conflicting())
    closed = sdn.simulate(model, sdn.optim.QuasiNewton(model))
    model = sdn.Lagrangian([0, 0.1], sdn.Distance(0.2))
    scattered = sdn.simulate(model, sdn.optim.BCD(model), 3, variants=sdn.Noise(100))
    for result in (closed, scattered):
        assert result.rises and result.edges[-1] == 0 and "no links" not in str(result)


def test_clusters_are_printed_with_the_digits_that_tell_them_apart():
    assert "2: 2 at 100.01, 1 at 100.02\n" in printed([100.01, 100.01, 100.02], sdn.Distance(0.001))
    assert "2: 2 at 1000.001, 1 at 1000.002\n" in printed([1000.001, 1000.001, 1000.002], sdn.Distance(1e-4))


@pytest.mark.parametrize("heaviest", [2, 300])
def test_masses_that_make_a_meeting_overshoot_get_a_hint(heaviest):
    model = sdn.Lagrangian([0, 0.1], sdn.Distance(0.2), mass=[1, heaviest])
    result = sdn.simulate(model, sdn.optim.Gossip(model, meetings=1), 1)
    assert ("past the other" in str(result)) == (result.x[0] > 0.1) == (heaviest == 300)


def test_no_limit_is_proved_or_offered_for_steps_that_a_hook_may_change():
    model = sdn.Lagrangian([0, 1, 2], sdn.Distance([1, 0.5, 2]))
    optimizer = sdn.optim.BCD(model)
    optimizer.register_step_post_hook(lambda *_: model.x.data.clamp_(max=0.5))
    with pytest.raises(ValueError, match="without hooks"):
        sdn.find_limit(model, optimizer)
    assert "find_limit" not in str(sdn.simulate(model, optimizer, 2))


def test_a_heterogeneous_run_points_to_the_proof_of_its_limit():
    assert "find_limit" in printed([0, 1, 2], sdn.Distance([1, 0.5, 2]))
    assert "find_limit" not in printed([0, 1, 2], sdn.Distance([1, 1, 1]))
    assert "find_limit" not in printed([0, 1, 2], sdn.Distance([1, 0.5, 2]), potential=sdn.Quadratic())
