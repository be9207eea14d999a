"""The number of clusters is the one that the agents are heading for, or the result says that there is none yet."""

import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import torchsdn as sdn
from torchsdn.optim import BCD, QuasiNewton, Subgradient


def uniform(n=100, seed=0, d=()):
    return np.random.default_rng(seed).random((n, *d))


def run(x0, eps, steps=3000, method=BCD, lr=1.0, parts=None, **options):
    model = sdn.Lagrangian(x0, sdn.Distance(eps), **parts or {})
    return sdn.simulate(model, method(model.parameters(), lr=lr), steps, **options)


def plain_groups(x, eps, lr=1.0):
    """HK as a loop, until all who hear each other are together. Each agent's lowest companion."""
    x = x.reshape(len(x), -1)
    while True:
        distances = np.linalg.norm(x[:, None] - x, axis=2)
        near = distances <= eps
        if distances[near].max() < 1e-9 * eps:
            return near.argmax(1)
        x = x + lr * (near @ x / near.sum(1, keepdims=True) - x)


def groups(result):
    labels = result.labels().numpy()
    return (labels[:, None] == labels).argmax(1)


def count(result):
    return len(result.clusters()[1])


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    d=st.sampled_from([1, 1, 2]),
    eps=st.sampled_from([0.05, 0.1, 0.2, 0.3]),
    lr=st.sampled_from([1, 0.5, 0.2]),
    tol=st.sampled_from([None, 1e-9, 1e-6, 1e-5]),
    shift=st.sampled_from([0, -3, 1000]),
    scale=st.sampled_from([1e-9, 1, 1e7]),
    outlier=st.sampled_from([None, 1e4, -1e12]),
)
def test_a_small_tol_a_shift_a_scale_or_an_outlier_leaves_the_clusters(seed, d, eps, lr, tol, shift, scale, outlier):
    x = uniform(40, seed, (d,))
    expected = plain_groups(x, eps, lr)
    if outlier is not None:
        x, expected = np.vstack([x, np.full(d, outlier)]), np.append(expected, 40)
    result = run(scale * (x + shift), scale * eps, lr=lr, tol=tol and scale * tol, record=0)
    assert result.distinct and np.array_equal(groups(result), expected)
    assert torch.equal(result.labels(result.resolution), result.labels())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("lr", "tol"), [(0.5, 1e-4), (0.5, 1e-3), (0.05, 1e-4), (0.02, None), (0.005, 1e-5)])
def test_lazy_agents_are_counted_where_they_are_going(lr, tol, dtype):
    result = run(uniform(60).astype(dtype), 0.1, 20_000, lr=lr, tol=tol, record=0)
    assert result.status == "converged" and result.distinct
    assert np.array_equal(groups(result), plain_groups(uniform(60), 0.1, max(lr, 0.02)))


def test_a_count_that_tol_has_changed_is_seldom_called_distinct():
    x, bounds = uniform(20, 0, (60, 1)), 0.2 * uniform(20, 1, (60,))
    proved = sdn.find_limit(sdn.Lagrangian(x, sdn.Distance(bounds)))
    for tol, least_distinct, most_wrong in ((1e-7, 20, 0), (1e-4, 2, 2)):
        result = run(x, bounds, tol=tol, record=0)
        counts = zip(result.clusters(), proved.clusters(), result.distinct, strict=True)
        right = [len(found[1]) == len(true[1]) for found, true, distinct in counts if distinct]
        assert proved and len(right) >= least_distinct and right.count(False) <= most_wrong


def test_groups_that_rest_side_by_side_stay_apart_while_others_move():
    pairs = sdn.Graph([0, 2, 4], [1, 3, 5])
    result = run([0, 0, 0.03, 0.03, 1, 1.05], 0.25, 20, Subgradient, 0.1, {"graph": pairs})
    assert result.step_sizes[-1] > 0.015 and not (result.distinct and groups(result)[2] == 0)


@pytest.mark.parametrize("own_g", [False, True])
@pytest.mark.parametrize(("lr", "options"), [(1e-9, {}), (0, {}), (1e-30, {"stop_early": False})])
def test_agents_that_barely_move_are_no_clusters(lr, options, own_g):
    model = sdn.Lagrangian(uniform(30), (lambda a, b: ((a - b) ** 2 - 0.01) / 2) if own_g else sdn.Distance(0.1))
    result = sdn.simulate(model, BCD(model, lr=lr, m=1), 5, **options)
    assert not result.distinct and "no distinct clusters yet" in str(result)


def test_gossip_is_not_at_rest_while_a_pair_has_yet_to_meet():
    model = sdn.Lagrangian([0, 0.1, *range(1, 40)], sdn.Distance(0.2))
    result = sdn.simulate(model, sdn.optim.Gossip(model, meetings=1), 2, stop_early=False)
    assert not result.step_sizes.any() and "not at rest" in str(result)


def three_groups():
    return np.repeat([0.0, 0.5, 1.0], 20) + 0.08 * uniform(60)


RESTLESS = {
    "subgradient": {"method": Subgradient, "lr": 0.1, "steps": 200},
    "adam": {"method": torch.optim.Adam, "lr": 0.01, "steps": 60},
    "sgd": {"method": torch.optim.SGD, "lr": 0.01, "steps": 30},
    "noise": {"variants": sdn.Noise(0.005), "steps": 200},
    "faint noise": {"variants": sdn.Noise(1e-7), "steps": 50, "lr": 0.5},
    "strong noise": {"variants": sdn.Noise(0.015), "steps": 50},
    "in turn": {"variants": sdn.Asynchronous(2), "steps": 300},
    "in turn, to tol": {"variants": sdn.Asynchronous(10), "tol": 1e-4},
    "cut short": {"lr": 0.5, "steps": 8},
}


@pytest.mark.parametrize("kind", RESTLESS)
def test_agents_that_still_move_within_their_clusters_are_counted_together(kind):
    result = run(three_groups(), 0.2, **RESTLESS[kind])
    assert result.distinct and result.clusters()[1].tolist() == [20, 20, 20]
    assert f"(resolution {result.resolution:.2g})" in str(result)


def test_a_line_search_in_float32_ends_with_whole_clusters():
    model = sdn.Lagrangian(three_groups().astype(np.float32), sdn.Distance(0.2))
    result = sdn.simulate(model, QuasiNewton(model, lr=0.3, line_search=True))
    assert (result.status, result.clusters()[1].tolist()) == ("converged", [20, 20, 20])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_far_answer_is_one_more_cluster(dtype):
    x = np.append(uniform(), [1e6]).astype(dtype)
    assert count(run(x, 0.1)) == len(set(plain_groups(uniform(), 0.1))) + 1


def test_clusters_are_found_in_the_models_own_units(tmp_path):
    result = run(np.exp(30 * uniform()), 2, parts={"transform": "log"})
    result.save(tmp_path / "result")
    for each in (result, sdn.Result.load(tmp_path / "result")):
        assert np.array_equal(groups(each), plain_groups(30 * uniform(), 2))
        assert torch.equal(each.labels(each.resolution), each.labels())
    assert set(result.clusters()[0].tolist()) == set(result.x.tolist())


@pytest.mark.parametrize("eps", [0.1, 0.3, 0.9])
@pytest.mark.parametrize("how", [{"steps": 0}, {"steps": 1}, {"steps": 3, "lr": 0.01}, {"steps": 100, "noisy": True}])
def test_agents_on_their_way_are_no_clusters(eps, how):
    options = dict(how)
    result = run(uniform(), eps, variants=[sdn.Noise(eps)] * options.pop("noisy", False), **options)
    assert result.distinct is False and count(result) > 1
    assert "no distinct clusters yet" in str(result)


def test_the_figure_marks_no_clusters_that_are_not_distinct():
    axes = run(uniform(30), 0.2, 1).plot().axes[0]
    assert "no distinct clusters yet" in axes.get_title("left")
    assert "cluster" not in [each.get_label() for each in axes.collections]


def test_a_run_that_froze_on_its_last_step_is_at_rest():
    result = run([0, 1, 5, 6], 1.5, 1)
    assert (result.status, result.distinct, count(result)) == ("max_steps", True, 2)
    assert "at rest after 1 step" in str(result)


def test_a_slow_chain_stopped_by_tol_is_no_clusters():
    path = sdn.Graph(range(99), range(1, 100))
    result = run(np.linspace(0, 1, 100), 0, parts={"dual": sdn.Fixed(), "graph": path}, tol=5e-4)
    assert result.status == "converged" and not result.distinct


def test_an_ensemble_goes_by_run_and_counts_only_distinct_clusters():
    starts = np.stack([np.repeat([0.0, 1.0], 50), uniform()])[..., None]
    result = run(starts, 0.1, 1)
    assert result.distinct == [True, False] and result.resolution == [result[0].resolution, result[1].resolution]
    assert "no distinct clusters yet in 1 of 2 runs; in the rest 2\n" in str(result)


def test_cluster_tol_is_the_resolution():
    noisy = {"steps": 20, "variants": sdn.Noise(0.005)}
    wide, fine = (run(three_groups(), 0.2, cluster_tol=tol, **noisy) for tol in (0.03, 1e-9))
    assert (wide.resolution, wide.distinct, count(wide)) == (0.03, True, 3)
    assert (fine.resolution, fine.distinct, count(fine)) == (1e-9, False, 60)
    assert not run(uniform(), 0.1, 1, cluster_tol=0.1).distinct
    with pytest.raises(ValueError, match=r"cluster_tol.*-1"):
        run([0, 1], 1, cluster_tol=-1)


def test_a_pickled_result_keeps_its_resolution_whatever_becomes_of_the_model():
    model = sdn.Lagrangian(three_groups(), sdn.Distance(0.2))
    result, file = sdn.simulate(model, BCD(model, lr=0.5), 8), io.BytesIO()
    model.measurement.eps.fill_(1e-9)
    model.x.data.zero_()
    torch.save(result, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert (loaded.resolution, count(loaded)) == (run(three_groups(), 0.2, 8, lr=0.5).resolution, 3)


def test_centers_are_weighted_and_sizes_are_counts(tmp_path):
    result = run([[[0], [1], [9]]] * 2, 0, parts={"mass": [[3, 1, 2], [1, 1, 5]]})
    result.save(tmp_path / "result")
    for each in (result, sdn.Result.load(tmp_path / "result")):
        found = [(centers.flatten().tolist(), sizes.tolist()) for centers, sizes in each.clusters(2)]
        assert found == [([0.25, 9], [2, 1]), ([0.5, 9], [2, 1])]
        assert each[1].mass.tolist() == [1, 1, 5] and each.cluster_masses(0, 2).tolist() == [4, 2]


@given(
    st.integers(1, 30), st.sampled_from([[8], [8, 8], [8, math.inf], [8, 8, 8]]), st.integers(0, 4), st.integers(0, 99)
)
def test_on_a_torus_clusters_are_the_components_across_the_seams(n, periods, tol, seed):
    x = np.random.default_rng(seed).integers(0, 8, (n, len(periods)))
    gaps = abs(x[:, None] - x)
    expected = connected_components(np.square(np.minimum(gaps, periods - gaps)).sum(2) <= tol**2)[1]
    labels = run(x, 0, 0, parts={"space": sdn.Torus(periods)}).labels(tol).numpy()
    assert np.array_equal(labels[:, None] == labels, expected[:, None] == expected)


def test_agents_that_meet_at_the_seam_are_one_cluster(tmp_path):
    result = run([0.0625, 0.5, 0.9375], 0.2, lr=0.5, tol=1e-5, parts={"space": sdn.Torus()})
    result.save(tmp_path / "result")
    for each in (result, sdn.Result.load(tmp_path / "result")):
        centers, sizes = each.clusters()
        assert (centers.tolist(), sizes.tolist(), each.distinct, each.space.period) == ([0, 0.5], [2, 1], True, 1)


def test_centers_lie_on_the_sphere(tmp_path):
    run([[1, 0], [0, 1], [-0.6, -0.8]], 0, parts={"space": sdn.Sphere()}).save(tmp_path / "result")

    centers, sizes = sdn.Result.load(tmp_path / "result").clusters(1.5)
    assert sizes.tolist() == [1, 2] and centers[1].tolist() == pytest.approx([0.5**0.5] * 2)
