"""Circles, spheres, masses and flocks in figures and animations."""

import math

import numpy as np
import pytest
import torch
from matplotlib.quiver import Quiver
from PIL import Image

import torchsdn as sdn
from torchsdn.report.charts import cut_at_seams
from torchsdn.report.network_sample import NetworkSample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
RANDOM = np.random.default_rng(0)


def run(x0, measurement, steps=3, variants=(), **parts):
    model = sdn.Lagrangian(x0, measurement, **parts)
    return sdn.simulate(model, sdn.optim.BCD(model), steps, variants=variants)


def flock():
    g = sdn.Averaging(lambda a, b: (a - b)[..., :2].square().sum(-1), coordinates=[2, 3])
    flight = sdn.Drift(lambda x: torch.cat([x[..., 2:], 0 * x[..., 2:]], -1))
    return run(RANDOM.random((5, 4)), g, dual=sdn.Transfer.exponential(1), variants=flight)


def pieces(axes):
    return sorted(piece.round(9).tolist() for piece in axes.collections[0].get_segments())


def test_a_path_leaves_a_circle_at_one_edge_and_enters_at_the_other():
    axes = run([0.9, 0.3], sdn.Distance(0.45), space=sdn.Torus()).plot().axes[0]
    assert pieces(axes) == [[[0, 0.3], [1, 0.1]], [[0, 0.9], [0.5, 1]], [[0.5, 0], [1, 0.1]]]
    assert axes.get_ylim() == (0, 1) and "1 cluster" in axes.get_title("left")


def test_a_line_through_a_corner_of_a_torus_is_cut_twice():
    cut, owners = cut_at_seams(np.array([[[0.9, 0.3], [0.3, 1.9], [0.4, 1.8]]]), (1, 2))
    assert [piece.round(9).tolist() for piece in cut] == [
        [[0.9, 0.3], [1, 0.2]],
        [[0, 0.2], [0.2, 0]],
        [[0.2, 2], [0.3, 1.9], [0.4, 1.8]],
    ]
    assert owners.tolist() == [0, 0, 0]


def test_the_unit_circle_is_drawn_by_its_angle():
    axes = run([[0, 1], [-1, 0]], sdn.Distance(2), space=sdn.Sphere()).plot().axes[0]
    np.testing.assert_allclose(np.array(pieces(axes))[:, :, 1] / math.pi, [[0.5, 0.75], [1, 0.75]])


def test_a_sphere_is_a_disc_whose_far_side_is_faint():
    axes = run([[1, 0, 0.5], [1, 0.1, 0.5], [-1, 0, -0.5]], sdn.Distance(0), space=sdn.Sphere()).plot().axes[0]
    starts = axes.collections[1]
    assert axes.patches[0].radius == 1 and np.abs(starts.get_offsets()).max() < 0.2
    assert sorted(starts.get_facecolors()[:, 3]) == [0.25, 1, 1]


def test_dots_have_the_areas_of_their_masses():
    _, starts, clusters = run([0, 0.1, 1], sdn.Distance(0.2), mass=[1, 2, 6]).plot().axes[0].collections
    np.testing.assert_allclose(starts.get_sizes() / starts.get_sizes()[0], [1, 2, 6])
    assert clusters.get_sizes()[1] > clusters.get_sizes()[0]


def test_a_flock_shows_positions_with_velocities_as_arrows_also_once_saved(tmp_path):
    (result := flock()).save(tmp_path / "flock.npz")
    axes = sdn.Result.load(tmp_path / "flock.npz").plot().axes[0]
    assert pieces(axes) == sorted(result.states[:, :, :2].transpose(0, 1).numpy().round(9).tolist())
    (arrows,) = (each for each in axes.collections if isinstance(each, Quiver))
    assert sorted(arrows.U) == sorted(result.x[:, 2].tolist())


def test_the_nearest_are_chosen_among_all_agents_and_not_only_the_drawn():
    result = run([0, 1, 3, 6, 10], sdn.Distance(0), 0, dual=sdn.Nearest(1))
    assert not NetworkSample(result, None, 0, 3).strengths(result.x).any()


@pytest.mark.parametrize(
    ("d", "space"),
    [(1, sdn.Torus()), (3, sdn.Torus([1, math.inf, 1])), (3, sdn.Sphere()), (5, sdn.Sphere()), (4, None)],
)
def test_each_is_animated(d, space, tmp_path):
    result = run(RANDOM.random((8, d)), sdn.Distance(0.45), space=space, mass=range(1, 9)) if space else flock()
    result.animate(tmp_path / "run.gif", frames=2)
    with Image.open(tmp_path / "run.gif") as image:
        assert image.n_frames == 2
