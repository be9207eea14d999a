import csv

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.analysis.fit import steps as fit_steps
from torchsdn.cli.main import main
from torchsdn.lagrangian import autograd


def unknown(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def observe(x, weights, *, steps=8, noise=0.0, seed=0, pull=lambda x: 0):
    """A plain loop: each agent averages itself and the others, with weights that depend on their distance."""
    states = [np.asarray(x, float)]
    for _ in range(steps):
        x = states[-1]
        heard = weights(np.abs(x[:, None] - x)) * (1 - np.eye(len(x)))
        states.append((x + heard @ x + pull(x)) / (1 + heard.sum(1)))
    return np.array(states) + np.random.default_rng([1, seed]).normal(0, noise, (steps + 1, len(x)))


def within(eps):
    return lambda distance: distance <= np.reshape(eps, (-1, 1))


def test_recovers_a_shared_bound_from_noisy_steps():
    errors, before = [], torch.get_rng_state()
    for seed, eps in enumerate([0.1, 0.2, 0.3]):
        result = sdn.fit(observe(uniform(200, seed=seed), within(eps), noise=0.005, seed=seed))
        assert result.determined and result.parameters["eps"].low < eps < result.parameters["eps"].high
        assert result.held_out.model < result.held_out.standing_still
        errors.append(abs(result["eps"].item() / eps - 1))
    assert np.median(errors) < 0.02
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(("start", "scale"), [(0.0, 1.0), (50.0, 1.0), (1.0, 1e4)])
def test_clean_steps_are_matched_from_any_start_and_in_any_units(start, scale):
    states = observe(scale * uniform(40), within(0.15 * scale), steps=4)
    model = sdn.Lagrangian(np.zeros(40), sdn.Distance(unknown(start)))
    result = sdn.fit(states, model)
    assert result.training.model < 1e-14 * scale and result["eps"] == model.measurement.eps
    assert result.parameters["eps"].low <= 0.15 * scale <= result.parameters["eps"].high
    assert not model.x.any() and model.measurement.eps.grad is None and type(model.dual) is sdn.Aligned


def test_a_bound_for_each_agent_and_an_isolated_one():
    x, eps = np.append(uniform(39), 2.0), 0.15 + 0.2 * uniform(40, seed=1)
    result = sdn.fit(observe(x, within(eps)), sdn.Lagrangian(x, sdn.Distance(unknown([0.1] * 40))))
    found = result.parameters["eps"]
    assert found.determined[:39].sum() >= 35 and np.median(abs(found.value.numpy() / eps - 1)) < 0.03
    assert (
        not found.determined[39] and found.low[39] == 0 and found.high[39] == pytest.approx(2 - x[:39].max(), rel=0.05)
    )
    assert not result.determined and "isolated" in str(result)


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize(
    ("x", "eps", "low", "high", "word"),
    [([0.2] * 10 + [0.7] * 10, 0.2, 0, 0.5, "frozen"), (np.linspace(0, 1, 20), 3, 1, np.inf, "wider than the spread")],
)
def test_says_when_the_data_cannot_tell(x, eps, low, high, word, noise):
    result = sdn.fit(observe(x, within(eps), noise=noise))
    found = result.parameters["eps"]
    # Noise blurs each end, and the range must not be much wider than what the clean data allow.
    assert low - 0.1 < found.low <= low + 3 * noise and high - 3 * noise <= found.high <= high + 0.1
    assert not result.determined and "not determined" in str(result) and word in found.reason


def test_parameters_of_the_dual_and_the_potential():
    states = observe(
        uniform(30), lambda d: 1 / (1 + np.exp(50 * (d * d - 0.3**2))), pull=lambda x: 2 * (0.8 - x), steps=4
    )
    parts = sdn.Distance(unknown(0.1)), sdn.Quadratic(unknown(0.0), unknown(1.0)), sdn.Transfer.logistic(unknown(20.0))
    result = sdn.fit(states, sdn.Lagrangian(states[0], *parts))
    found = {name: result[name].item() for name in result.parameters}
    assert found == pytest.approx({"eps": 0.3, "center": 0.8, "weight": 2, "beta": 100}, rel=1e-3)
    assert result.determined


def test_parameters_that_only_count_as_a_product():
    a, b, states = unknown(0.5), unknown(0.6), observe(uniform(30), within(0.2), steps=4, noise=0.002)
    model = sdn.Lagrangian(states[0], lambda xi, xj: ((xi - xj).square().sum(-1) - (a * b) ** 2) / 2)
    result = sdn.fit(states, model, sdn.optim.BCD(model, m=1), parameters={"a": a, "b": b})
    assert (a * b).item() == pytest.approx(0.2, rel=0.03)
    assert not result.determined and "other parameters" in result.parameters["a"].reason


def test_complement_hk_under_quasi_newton():
    states = observe(uniform(40), lambda distance: distance > 0.3, steps=4)
    model = sdn.Lagrangian(states[0], sdn.Distance(unknown(0.6)), dual=sdn.Conflicting())
    assert sdn.fit(states, model, sdn.optim.QuasiNewton(model))["eps"].item() == pytest.approx(0.3, rel=0.01)


def test_a_thinned_result_of_an_ensemble_in_the_plane_on_a_graph():
    graph = sdn.Graph(*np.nonzero(uniform(20, 20) < 0.3))
    truth = sdn.Lagrangian(uniform(2, 20, 2), sdn.Distance(0.4), graph=graph)
    run = sdn.simulate(truth, sdn.optim.BCD(truth), 7, record=2)
    result = sdn.fit(run, sdn.Lagrangian(run.x, sdn.Distance(unknown(0.1)), graph=graph))
    assert result["eps"].item() == pytest.approx(0.4, rel=0.01)
    assert sorted(result.training.steps + result.held_out.steps) == [0, 1, 2]


def test_held_out_steps_are_not_fitted_and_show_a_wrong_model():
    states = observe(uniform(30), within(0.2), steps=3)
    spoilt = np.concatenate([states[:3], states[2:3] + 0.001])
    result = sdn.fit(spoilt, held_out=[2])
    assert result.training.steps == [0, 1] and result.training.model < 1e-14
    assert result.held_out.standing_still == pytest.approx(0.001) and "no better than standing still" in str(result)
    assert "untested" in str(sdn.fit(states[:2]))


@pytest.mark.parametrize("numbers", [2**20, 30])
def test_the_gradient_is_the_slope_of_the_errors_in_pieces_of_any_size(numbers, monkeypatch):
    monkeypatch.setattr(autograd, "_NUMBERS_IN_A_PIECE", numbers)
    states, eps = torch.tensor(1 + uniform(3, 1, 9, 1)), unknown(0.3)
    model = sdn.Lagrangian(states[0], sdn.Distance(eps), lambda x: (eps * x) ** 4, transform="log")
    steps = fit_steps.Steps(model, sdn.optim.QuasiNewton(model), states[:2], states[1:], 1)
    _, (slope,) = steps.backward(0.02, [eps])
    losses = []
    for value in (0.3 - 1e-6, 0.3 + 1e-6):
        eps.data.fill_(value)
        losses.append(steps.errors(0.02).square().sum().item())
    assert slope.item() == pytest.approx((losses[1] - losses[0]) / 2e-6, rel=1e-6)


def test_a_bound_on_a_circle_is_read_across_the_seam():
    states = [(0.85 + 0.3 * uniform(30)) % 1]
    for _ in range(3):
        gaps = (states[-1] - states[-1][:, None] + 0.5) % 1 - 0.5
        states.append((states[-1] + (gaps * (abs(gaps) <= 0.08)).sum(1) / (abs(gaps) <= 0.08).sum(1)) % 1)
    assert (abs(np.diff(states, axis=0)) > 0.5).any()
    result = sdn.fit(states, sdn.Lagrangian(states[0], sdn.Distance(unknown(0.3)), space=sdn.Torus()))
    assert result.determined and result.parameters["eps"].low <= 0.08 <= result.parameters["eps"].high
    assert result.training.model < 1e-14 and result.training.standing_still < 0.05


def test_a_bound_on_the_sphere_with_masses_and_noise():
    mass, x = 1 + uniform(40, seed=1), uniform(40, 3) - 0.2
    states = [x / np.linalg.norm(x, axis=1, keepdims=True)]
    for _ in range(3):
        x = ((np.linalg.norm(states[-1] - states[-1][:, None], axis=2) <= 0.5) * mass) @ states[-1]
        states.append(x / np.linalg.norm(x, axis=1, keepdims=True))
    seen = states + np.random.default_rng(0).normal(0, 1e-3, (4, 40, 3))
    result = sdn.fit(seen, sdn.Lagrangian(x, sdn.Distance(unknown(0.2)), mass=mass, space=sdn.Sphere()))
    assert result.determined and result.parameters["eps"].low <= 0.5 <= result.parameters["eps"].high


def test_ctrl_c_ends_the_fit():
    calls = []

    def potential(x):
        calls.append(None)
        if len(calls) == 30:
            raise KeyboardInterrupt
        return 0 * x

    states = observe(uniform(10), within(0.3), steps=2)
    result = sdn.fit(states, sdn.Lagrangian(states[0], sdn.Distance(unknown(0.1)), potential))
    assert result.status == "stopped" and not result.determined and "stopped" in str(result) and len(calls) < 35


def test_the_command_reads_a_run_and_a_table(tmp_path, capsys):
    def estimate(*arguments):
        (out := tmp_path / "estimates.csv").unlink(missing_ok=True)
        assert main(["fit", *map(str, arguments), "-o", str(out)]) == 0
        (row,) = csv.DictReader(out.read_text().splitlines())
        return float(row["value"])

    # The folder's own settings say that the steps are half as long.
    assert main(["model=lazy_hk", "n=30", "eps=0.25", "steps=4", f"out={tmp_path / 'run'}"]) == 0
    assert estimate(tmp_path / "run") == pytest.approx(0.25, rel=0.01)
    states = observe(uniform(30), within(0.2), steps=3)
    np.savetxt(tmp_path / "waves.csv", states.T, delimiter=",", header="a,b,c,d", comments="")
    assert estimate(tmp_path / "waves.csv", "--columns", "a,b,c,d") == pytest.approx(0.2, rel=0.01)
    (tmp_path / "broken.npz").write_text("no archive")
    assert main(["fit", str(tmp_path / "broken.npz")]) == 1 and "damaged" in capsys.readouterr().err


def test_bad_arguments():
    states = uniform(3, 4)
    model = sdn.Lagrangian(states[0], sdn.Distance(unknown(0.1)))
    for arguments, message in [
        ({"states": states[:1]}, "at least two states"),
        ({"states": states * np.nan}, "finite"),
        ({"states": states.T}, r"shape of states\[0\]"),
        ({"model": sdn.Lagrangian(states[0], sdn.Distance(0.1))}, "nothing to fit"),
        ({"optimizer": sdn.optim.Subgradient(model)}, "smooth function"),
        ({"held_out": 1}, "share below 1"),
        ({"held_out": [0, 1]}, "not all"),
        ({"state_steps": [0, 2, 1]}, "increasing"),
        ({"parameters": {"x": model.x}}, "besides model.x"),
    ]:
        with pytest.raises(ValueError, match=message):
            sdn.fit(**{"states": states, "model": model, **arguments})
