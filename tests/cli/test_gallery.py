"""The field's models in conf/model/, against their formulas as plain loops and as plain NumPy."""

import runpy
from pathlib import Path

import numpy as np
import plain
import pytest
import torch
from command import assert_same_run, built, command, summary, trajectory  # noqa: F401

import torchsdn as sdn
from torchsdn.engines import meetings

ROOT = Path(__file__).parents[2]
PLAIN = runpy.run_path(str(ROOT / "experiments" / "plain_models.py"))
MODELS = sorted(path.stem for path in (ROOT / "conf" / "model").glob("*.yaml"))
N = 24


def simulate(setup, steps):
    return sdn.simulate(setup.model, setup.optimizer, steps, variants=setup.variants)


def deffuant(x, setup):
    i, j, _ = meetings.draw(setup.model.evaluator().problem(), 0, torch.tensor([0]), 0, N)
    x = x.copy()
    for a, b in zip(i[0].tolist(), j[0].tolist(), strict=True):
        if abs(x[a] - x[b]) <= 0.2:
            x[a] = x[b] = (x[a] + x[b]) / 2
    return x


def bounded_influence(x, setup):
    reach = setup.scene.random("bounds").uniform(0, 0.2, N)
    return plain.mean_over(x, lambda i, j: abs(x[i] - x[j]) <= reach[j])


def truth_seekers(x, setup):
    seeks = setup.variants[0].function(torch.zeros(1, N, 1)).flatten().numpy() != 0
    assert seeks.sum() == N // 2
    return np.where(seeks, 0.1 * 0.75 + 0.9 * plain.hk(x, 0.1), plain.hk(x, 0.1))


def density_hk(x, _):
    return plain.weighted_mean(x, lambda i, j: (abs(x[i] - x[j]) <= 0.1) * np.exp(-((x[j] - 0.5) ** 2) / 0.18))


def circle_hk(x, _):
    images = np.concatenate([x - 1, x, x + 1])
    return np.array([np.mean([other for other in images if abs(other - own) <= 0.1]) % 1 for own in x])


def nearest_neighbours(x, _):
    return plain.mean_over(x, lambda i, j: j in sorted(plain.others(x, i), key=lambda k: abs(x[i] - x[k]))[:10])


def motsch_tadmor(x, _):
    def weight(i, j):
        return 0.1 if abs(x[i] - x[j]) <= 0.07071 else 1 if abs(x[i] - x[j]) <= 0.1 else 0

    return x + 0.2 * (plain.weighted_mean(x, weight) - x)


def attention(x, _):
    y = x + 0.5 * plain.weighted_mean(x, lambda i, j: np.exp(9 * x[i] @ x[j]))
    return np.array([own / np.linalg.norm(own) for own in y])


def kuramoto(x, setup):
    frequency = setup.scene.random("drift").normal(0, 0.5, N)
    speed = [frequency[i] + 2 / N * sum(np.sin(other - x[i]) for other in x) for i in range(N)]
    return (x + 0.05 * np.array(speed)) % (2 * np.pi)


def cucker_smale(x, _):
    p, v = x[:, :2], x[:, 2:]
    pull = [sum((1 + plain.squared_distance(p[i], p[j])) ** -0.4 * (v[j] - v[i]) for j in range(N)) for i in range(N)]
    v = v + 0.05 / N * np.array(pull)
    return np.hstack([p + 0.05 * v, v])


# The overrides, the formula, and the verdict.
ROWS = [
    ("deffuant", deffuant, "holds"),
    ("asymmetric_hk", lambda x, _: plain.mean_over(x, lambda i, j: -0.04 <= x[j] - x[i] <= 0.12), "none"),
    ("bounded_influence", bounded_influence, "none"),
    ("norm_hk", lambda x, _: plain.mean_over(x, lambda i, j: max(abs(x[i] - x[j])) <= 0.2), "none"),
    ("norm_hk norm=sum", lambda x, _: plain.mean_over(x, lambda i, j: sum(abs(x[i] - x[j])) <= 0.2), "none"),
    ("truth_seekers", truth_seekers, "none"),
    ("density_hk", density_hk, "holds"),
    ("circle_hk", circle_hk, "holds"),
    ("nearest_neighbours", nearest_neighbours, "none"),
    ("motsch_tadmor", motsch_tadmor, "none"),
    ("attention", attention, "holds"),
    ("kuramoto", kuramoto, "none"),
    ("cucker_smale", cucker_smale, "none"),
]


@pytest.mark.parametrize(("line", "formula", "verdict"), ROWS, ids=[row[0] for row in ROWS])
def test_a_step_is_the_published_formula(line, formula, verdict):
    result = simulate(setup := built(f"model={line} n={N}"), 1)
    before, after = result.states.numpy()
    np.testing.assert_allclose(after, formula(before, setup), atol=1e-14)
    assert result.certificate.verdict == verdict


@pytest.mark.parametrize(
    ("name", "graph"),
    [(name, "complete") for name in MODELS]
    + [(name, "watts_strogatz") for name in ("hk", "deffuant", "degroot", "formation", "kuramoto")],
)
def test_the_numpy_baseline_is_the_same_model(name, graph):
    setup = built(f"model={name} n={N} graph={graph}")
    step = PLAIN["STEPS"][name](setup.model, setup.optimizer, PLAIN["plain_drift"](name, setup.variants))
    states = simulate(setup, 2).states.numpy()
    found = plain.trajectory(step, states[0], len(states) - 1)
    if name == "deffuant":
        # It draws other pairs.
        assert found[-1].mean() == pytest.approx(states[0].mean()) and found[-1].std() < states[0].std()
    else:
        np.testing.assert_allclose(found, states, atol=1e-13)


def test_weights_from_a_file_are_masses_and_outlast_the_file(torchsdn):
    Path("survey.csv").write_text("opinion,weight\n0,3\n0.4,1\n0.9,2\n")
    line = "init=file init.path=survey.csv init.mass=weight eps=0.45 method.lr=0.5"
    torchsdn(f"{line} out=whole")
    torchsdn(f"{line} out=parts steps=1")
    Path("survey.csv").unlink()
    torchsdn("resume=parts steps=1000")
    assert_same_run("whole", "parts")
    np.testing.assert_allclose(trajectory("whole")["x"].ravel(), [0.1, 0.1, 0.9])


@pytest.mark.parametrize("name", ["deffuant", "kuramoto"])
def test_a_resumed_run_has_the_same_draws(name, torchsdn):
    torchsdn(f"model={name} n=8 runs=2 steps=4 out=whole")
    torchsdn(f"model={name} n=8 runs=2 steps=2 out=parts")
    torchsdn("resume=parts steps=4")
    assert_same_run("whole", "parts")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("model=cucker_smale d=3", "d must be even"),
        ("model=attention d=1", "at least 2 coordinates"),
        ("model=truth_seekers drift.fraction=2", "between 0 and 1"),
        ("drift=0.1", "drift needs a _target_"),
        ("exact model=circle_hk", "no masses, torus or sphere"),
        ("exact model=density_hk", "no masses, torus or sphere"),
        ("limit model=circle_hk", "Torus"),
        ("limit model=truth_seekers", "Drift"),
        ("search model=kuramoto", "drift"),
    ],
)
def test_what_cannot_be_done_is_refused(line, words, torchsdn):
    assert words in torchsdn(line, status=1).err


def test_a_fit_does_not_overlook_a_drift_or_masses(torchsdn):
    torchsdn("model=truth_seekers n=4 steps=2 out=run")
    assert "takes no drift" in torchsdn("fit run", status=1).err
    Path("waves.csv").write_text("id,w,a,b\np,1,0,0.1\nq,2,0.2,0.1\n")
    line = "fit waves.csv --id id --columns a,b init=file init.path=waves.csv init.mass=w"
    assert "init.mass" in torchsdn(line, status=1).err
