import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import torchsdn as sdn


def hk(x0, eps, steps=100, **options):
    model = sdn.Lagrangian(x0, sdn.Distance(eps), engine="dense")
    return sdn.simulate(model, sdn.optim.BCD(model), steps, **options)


def test_a_result_prints_in_a_few_lines():
    assert str(hk([0, 1, 5, 6, 5.5], 1.5)).splitlines() == [
        "run          converged after 1 step (5 agents, dense engine)",
        "clusters     2: 2 at 0.5, 3 at 5.5",
        "Lyapunov     -3.25 -> -4.5, never rose",
        "certificate  holds. At every step the Lyapunov value fell by as much as BCD's descent bound promises.",
    ]


def test_clusters_are_ordered_and_labels_point_to_them():
    result = hk([[1, 5], [0, 9], [1, 2], [0, 9]], 0)
    centers, sizes = result.clusters()
    assert (centers.tolist(), sizes.tolist()) == ([[0, 9], [1, 2], [1, 5]], [2, 1, 1])
    assert result.labels().tolist() == [2, 0, 1, 0]
    assert result.clusters(3)[0].tolist() == [[0, 9], [1, 3.5]]


def test_the_default_gap_follows_the_spread_and_is_never_below_rounding():
    assert hk([0, 0.9e-6, 2e-6, 1, 1 + 4e-6, 2, 1e9], 0).clusters()[1].tolist() == [2, 1, 1, 1, 1, 1]
    assert hk([1e9, np.nextafter(1e9, 2e9)], 0).clusters()[1].tolist() == [2]


@given(st.integers(1, 40), st.integers(1, 4), st.sampled_from([0, 1, 1.5, 2, 3]), st.integers(0, 999))
def test_clusters_are_the_components_of_the_graph_of_small_gaps(n, d, tol, seed):
    x = np.random.default_rng(seed).integers(0, 8, (n, d))
    count, expected = connected_components(np.square(x[:, None] - x).sum(2) <= tol**2)
    result = hk(x, 0, 0)
    labels, (centers, sizes) = result.labels(tol).numpy(), result.clusters(tol)
    assert (len(sizes), sizes.sum()) == (count, n)
    assert np.array_equal(labels[:, None] == labels, expected[:, None] == expected)
    assert np.allclose(centers, [x[labels == label].mean(0) for label in range(count)])


def test_only_an_ensemble_can_be_indexed():
    ensemble = hk([[[0], [1]], [[0], [3]]], 1.5)
    assert [run.steps for run in ensemble] == [1, 0]
    assert ensemble[-1].x.tolist() == [[0], [3]]
    with pytest.raises(TypeError, match="ensemble"):
        ensemble[0][0]
