import io
import math

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.optim import BCD
from torchsdn.parts.spaces import FLAT
from torchsdn.run import observables
from torchsdn.run.drive import drive
from torchsdn.run.loop import Run

pytestmark = pytest.mark.usefixtures("device")


def run(x0, eps, steps=1000, lr=1.0, parts=None, **options):
    model = sdn.Lagrangian(x0, sdn.Distance(eps), **parts or {})
    return sdn.simulate(model, BCD(model, lr=lr), steps, **options)


def gap(x):
    return x[:, 1, 0] - x[:, 0, 0]


def test_watched_values_are_shaped_like_the_lyapunov_values_and_saved(tmp_path):
    watch = {"gap": gap, "a/b $c$": lambda x: x.mul_(0).sum().item(), "apart": lambda x: gap(x) > 0.3}
    result = run([0, 1], 1, 3, lr=0.5, record=0, watch=watch)
    result.save(tmp_path / "result")
    expected = {"gap": [1, 1 / 2, 1 / 4, 1 / 8], "a/b $c$": [0] * 4, "apart": [1, 1, 0, 0]}
    for each in (result, sdn.Result.load(tmp_path / "result")):
        assert {name: series.tolist() for name, series in each.watched.items()} == expected
    panels = {axes.get_title("left"): axes for axes in result.plot().axes}
    assert [panels[name].lines[0].get_ydata().tolist() for name in watch] == list(expected.values())


def test_in_an_ensemble_a_run_that_has_ended_repeats_its_last_value():
    calls = iter(range(9))
    watch = {"gap": gap, "call": lambda x: [next(calls)] * len(x)}
    result = run([[[0], [5]], [[0], [1]]], 1, 2, lr=0.5, watch=watch)
    assert result.watched["gap"].tolist() == [[5, 1], [5, 0.5], [5, 0.25]]
    assert result.watched["call"].tolist() == [[0, 0], [0, 1], [0, 2]]
    assert [each.watched["gap"].tolist() for each in result] == [[5], [1, 0.5, 0.25]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"watch": [gap]}, "must be a dict"),
        ({"watch": {"gap": 3}}, "must be a function"),
        ({"watch": {3: gap}}, "line of text"),
        ({"watch": {"all": lambda x: x}}, r"'all'.*one number for each run.*\(1, 2, 1\)"),
        ({"watch": {"none": lambda x: None}}, "real number"),
        ({"variants": sdn.Drift(lambda x: torch.ones(2))}, r"shape \(2,\).*\(n, 1\)"),
        ({"variants": sdn.Drift(lambda x: None)}, "tensor of real numbers"),
        ({"stop_early": "no"}, "stop_early must be"),
    ],
)
def test_a_mistake_is_named_and_nothing_moves(options, message):
    model = sdn.Lagrangian([0, 1], sdn.Distance(1))
    with pytest.raises(ValueError, match=message):
        sdn.simulate(model, BCD(model), **options)
    assert model.x.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("periods", "space"), [([math.inf], FLAT), ([math.inf] * 2, FLAT), ([1], sdn.Torus()), ([1, 1], sdn.Torus())]
)
def test_the_diameter_is_the_largest_distance(periods, space):
    x = np.random.default_rng(0).random((3, 40, len(periods))) * [[[1]], [[0.3]], [[0]]]
    gaps = abs(x[:, :, None] - x[:, None])
    expected = np.linalg.norm(np.minimum(gaps, periods - gaps), axis=3).max((1, 2))
    assert observables.diameter(torch.tensor(x), None, space).tolist() == pytest.approx(expected)


def test_the_mean_and_the_variance_know_masses_and_seams():
    x, mass = torch.tensor([[[0.0, 1], [4, 1]]]), torch.tensor([3.0, 1])
    assert (observables.mean(x, mass, FLAT).item(), observables.variance(x, mass, FLAT).item()) == (1, 3)
    across, circle = torch.tensor([[[7.0], [2]]]), sdn.Torus(8)
    found = observables.mean(across, None, circle).item(), observables.variance(across, None, circle).item()
    assert found == pytest.approx((0.5, 2.25))


@pytest.mark.parametrize("through_torch", [False, True])
def test_truth_seekers_follow_their_formula_and_converge(through_torch):
    x = np.random.default_rng(0).random(20)
    alpha = np.where(np.arange(20) % 2, 0.25, 0)
    model = sdn.Lagrangian(x, sdn.Distance(0.15))
    optimizer, pull = BCD(model), torch.tensor(alpha)[:, None]
    if through_torch:
        optimizer.register_step_post_hook(lambda *_: None)
    result = sdn.simulate(model, optimizer, variants=sdn.Drift(lambda x: pull * (0.7 - x)))
    for state in result.states:
        assert state.tolist() == pytest.approx(x, abs=1e-12)
        near = abs(x[:, None] - x) <= 0.15
        x = alpha * 0.7 + (1 - alpha) * (near @ x / near.sum(1))
    assert (result.status, result.certificate.verdict, result.distinct) == ("converged", "none", True)
    assert "drift" in result.certificate.reason


@pytest.mark.parametrize("lr", [0.5, 0.005])
def test_a_drift_that_balances_the_force_is_convergence(lr):
    # The step takes the gap to (1 − lr)·gap, and the drift then halfway to 1.
    home = torch.tensor([[0.0], [1]], dtype=torch.float64)
    result = run([0, 3], 9, lr=lr, variants=sdn.Drift(lambda x: (home - x) / 2))
    assert result.status == "converged" and result.x.diff().item() == pytest.approx(1 / (1 + lr))


def test_a_drift_round_a_circle_is_a_cycle_though_no_force_is_left():
    result = run([0, 0.5], 0.1, parts={"space": sdn.Torus()}, variants=sdn.Drift(lambda x: 0.25))
    assert (result.status, result.period, result.states[:, 1].tolist()) == ("cycle", 4, [0.5, 0.75, 0, 0.25, 0.5])


def test_agents_that_may_not_step_do_not_drift():
    variants = [sdn.Drift(lambda x: (x < 99) * 1.0 * (x > 5)), sdn.Stubborn([2]), sdn.Asynchronous(order="cyclic")]
    result = run([0, 97, 50], 0.1, variants=variants)
    assert (result.status, result.x.tolist()) == ("converged", [0, 99, 50])


def test_a_drift_is_in_the_users_units_and_sees_every_run():
    rates = torch.tensor([0.0, 1], dtype=torch.float64)[:, None, None]
    result = run([[[1], [9]]] * 2, 0.1, 3, parts={"transform": "log"}, variants=sdn.Drift(lambda x: rates))
    assert (result.status, result.x.flatten().tolist()) == (["converged", "max_steps"], [1, 9, 4, 12])


@pytest.mark.parametrize("steps", [3, 8])
def test_a_saved_run_carries_on_with_its_drift_and_watched_values(steps):
    def fresh():
        model = sdn.Lagrangian(np.random.default_rng(0).random((3, 12, 1)), sdn.Distance([[0], [0.2], [0.3]]))
        return Run(model, BCD(model, lr=0.9), variants=sdn.Drift(lambda x: -x / 1e4), watch={"gap": gap})

    whole, first, second, file = drive(fresh(), steps), fresh(), fresh(), io.BytesIO()
    drive(first, 3)
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed = drive(second, steps)
    assert torch.equal(resumed.x, whole.x) and torch.equal(resumed.watched["gap"], whole.watched["gap"])
    assert (resumed.resolution, resumed.stories) == (whole.resolution, whole.stories)


def test_the_distance_to_a_reference_goes_the_short_way_round_a_circle():
    model = sdn.Lagrangian([0.875, 0.125], sdn.Distance(0.3), space=sdn.Torus())
    result = sdn.simulate(model, sdn.optim.BCD(model), reference=0.875)
    assert result.distance.square().tolist() == pytest.approx([1 / 16, 1 / 32])


def test_a_watched_mean_is_not_drawn_across_the_seam():
    model = sdn.Lagrangian([0.0, 0.0], sdn.Distance(0.3), space=sdn.Torus())
    result = sdn.simulate(
        model, sdn.optim.BCD(model), 8, variants=sdn.Drift(lambda x: 0.125), watch={"mean": torch.mean}
    )
    drawn = torch.tensor(result.plot().axes[-1].lines[0].get_ydata())
    assert drawn.isnan().sum() == 1 and set(drawn.diff().nan_to_num(0.125).tolist()) == {0.125}
