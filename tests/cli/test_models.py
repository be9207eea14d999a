"""Every group of the configuration builds what it says."""

import itertools
import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from command import built, command, settings, summary, trajectory  # noqa: F401

import torchsdn as sdn
from torchsdn.cli import networks
from torchsdn.cli.scene import Scene

CONF = Path(__file__).parents[2] / "conf"
# The gallery's models and gossip need not lower V. They have tests of their own.
MODELS = [
    *("hk", "lazy_hk", "heterogeneous_hk", "smooth_hk", "geometric_hk", "complement_hk"),
    *("antagonistic", "formation", "degroot", "friedkin_johnsen"),
]
METHODS = sorted({path.stem for path in (CONF / "method").glob("*.yaml")} - {"gossip"})


def simulate(line, steps=None):
    setup = built(line)
    return sdn.simulate(setup.model, setup.optimizer, steps or settings(line)["steps"], variants=setup.variants)


@pytest.mark.parametrize(("model", "method"), list(itertools.product(MODELS, METHODS)))
def test_every_pair_descends_on_its_defaults(model, method):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this method puts the stored dual")
        result = simulate(f"model={model} method={method} n=30", steps=20)
    assert result.status in ("converged", "max_steps")
    assert result.lyapunov[-1] < result.lyapunov[0]
    assert result.certificate.verdict != "violated"


@pytest.mark.parametrize("method", METHODS)
def test_every_method_lowers_the_complement_model(method):
    result = simulate(f"model=complement_hk method={method} n=30 eps=0.2 init.low=1 init.high=2", steps=60)
    assert result.lyapunov[-1] < result.lyapunov[0] / 2


@pytest.mark.parametrize("method", ["saddle_flow", "augmented"])
def test_a_flow_stays_stable_with_many_agents_and_wide_starts(method):
    result = simulate(f"model=complement_hk method={method} n=200 eps=20 init.high=100 method.dual.init=1", steps=15)
    assert result.rises == 0
    assert result.lyapunov[-1] < result.lyapunov[0]


@pytest.mark.parametrize(
    ("model", "method"), [("lazy_hk", "bcd"), ("friedkin_johnsen", "bcd"), ("complement_hk", "quasi_newton")]
)
def test_naming_a_models_own_method_changes_nothing(model, method):
    assert settings(f"model={model}") == settings(f"method={method} model={model}")


@pytest.mark.parametrize(("line", "share"), [("", 1), ("model=lazy_hk", 0.5), ("model=lazy_hk method.lr=0.25", 0.25)])
def test_hk_moves_its_share_of_the_way_to_the_mean(line, share):
    x, moved = simulate(f"{line} n=20 eps=0.2", steps=1).states.numpy()
    means = np.array([x[abs(x - own) <= 0.2].mean() for own in x])
    np.testing.assert_allclose(moved, x + share * (means - x), rtol=1e-13)


def test_the_experiments_show_what_the_paper_reports():
    camps = simulate("experiment=antagonistic")
    assert (camps.steps, camps.rises, len(camps.x)) == (25, 0, 1000)
    # Two camps with nobody between them, whose states nearly double at each step.
    assert camps.x.min() < 0 < camps.x.max()
    assert camps.x.abs().min() > camps.x.abs().max() / 2
    assert (camps.x / camps.states[-2]).median() == pytest.approx(2, abs=0.25)
    assert simulate("experiment=complement").lyapunov[-1] == 0
    for name, widest in (("heterogeneous", 10), ("heterogeneous_wide", 50)):
        assert 0.99 * widest < built(f"experiment={name}").model.measurement.eps.max() <= widest
        result = simulate(f"experiment={name} runs=30")
        assert (result.lyapunov[-1] < result.lyapunov[0]).all()
        assert result.certificate.verdict == "none"
        assert (result.rises > 0).sum() > 15


def test_the_start_has_a_random_stream_of_its_own():
    plain = built("n=2000").model.x
    busy = built("n=2000 model=heterogeneous_hk graph=erdos_renyi noise.scale=0.1 stubborn.fraction=0.5").model
    assert torch.equal(plain, busy.x)
    assert abs(torch.corrcoef(torch.stack([plain, busy.measurement.eps]))[0, 1]) < 0.1
    assert torch.equal(built("n=2000 runs=3").model.x[0, :, 0], plain)
    assert not torch.equal(built("n=2000 seed=1").model.x, plain)


def test_starts():
    assert built("init=equidistant n=11").model.x.tolist() == [k / 10 for k in range(11)]
    assert built("init=equidistant n=4 d=2 init.high=3").model.x.tolist() == [[0, 0], [3, 0], [0, 3], [3, 3]]
    x = built("init=normal init.mean=5 init.std=2 n=1e4 dtype=float32").model.x.detach()
    assert (x.shape, x.dtype) == ((10_000,), torch.float32)
    assert (x.mean(), x.std()) == pytest.approx((5, 2), abs=0.1)


def generate(generator, n, **options):
    graph = generator(Scene(seed=0, runs=1, n=n, d=1), **options)
    network = nx.empty_graph(n)
    network.add_edges_from(zip(graph.i.tolist(), graph.j.tolist(), strict=True))
    return network


def test_generated_graphs():
    assert nx.utils.edges_equal(generate(networks.erdos_renyi, 9, degree=0, p=1).edges, nx.complete_graph(9).edges)
    assert generate(networks.erdos_renyi, 4000, degree=10, p=None).size() == pytest.approx(20_000, abs=600)
    ring = nx.watts_strogatz_graph(12, 4, 0)
    assert nx.utils.edges_equal(generate(networks.watts_strogatz, 12, k=4, p=0).edges, ring.edges)
    moved = [
        min((a - b) % 4000, (b - a) % 4000) > 2 for a, b in generate(networks.watts_strogatz, 4000, k=4, p=0.3).edges
    ]
    assert np.mean(moved) == pytest.approx(0.3, abs=0.025)
    for periodic in (False, True):
        grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4, periodic), ordering="sorted")
        assert nx.utils.edges_equal(generate(networks.lattice, 12, width=4, periodic=periodic).edges, grid.edges)
    # Under preferential attachment, a share m(m + 1) / (k(k + 1)) of the agents has at least k neighbours.
    hubs = generate(networks.barabasi_albert, 10_000, m=3)
    assert nx.is_connected(hubs)
    assert np.mean([degree >= 10 for _, degree in hubs.degree]) == pytest.approx(12 / 110, abs=0.012)


def test_variants():
    first, last = simulate("n=10 eps=1 stubborn.agents=[0,3]", steps=1).states
    assert (first == last).nonzero().flatten().tolist() == [0, 3]
    first, last = simulate("n=10 eps=1 asynchronous.size=2 asynchronous.order=cyclic", steps=1).states
    assert (first != last).nonzero().flatten().tolist() == [0, 1]
    first, last = simulate("n=4000 eps=0 noise=0.5", steps=1).states
    assert (last - first).std() == pytest.approx(0.5, rel=0.06)


def test_a_model_of_ones_own_runs_and_resumes_from_another_folder(torchsdn, tmp_path, monkeypatch):
    Path("mine/model").mkdir(parents=True)
    Path("mine/own_measurement.py").write_text("def g(xi, xj, reach):\n    return ((xi - xj)**2).sum(-1) / 2 - reach\n")
    Path("mine/model/own.yaml").write_text(
        "_target_: torchsdn.Lagrangian\nmeasurement: {_target_: own_measurement.g, _partial_: true, reach: 0.02}\n"
    )
    assert " own" in torchsdn("--config-dir mine --help").out
    torchsdn("--config-dir mine model=own method.m=1 n=20 steps=1 out=own")
    torchsdn("n=20 eps=0.2 out=hk")
    monkeypatch.chdir(tmp_path.parent)
    monkeypatch.delitem(sys.modules, "own_measurement")
    torchsdn(f"resume={tmp_path}/own steps=100")
    assert summary(tmp_path / "own")["status"] == "converged"
    np.testing.assert_allclose(trajectory(tmp_path / "own")["x"], trajectory(tmp_path / "hk")["x"], rtol=1e-12)
