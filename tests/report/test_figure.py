import gc
import io
import sys
import weakref
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from PIL import Image

import torchsdn as sdn
from torchsdn.report.figure import plot, save_figure
from torchsdn.report.tracks import MOST_AGENTS, MOST_STATES, Tracks
from torchsdn.run.drive import drive
from torchsdn.run.loop import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def hk_run(x0, eps, **options):
    model = sdn.Lagrangian(x0, sdn.Distance(eps))
    return Run(model, sdn.optim.BCD(model), **options)


def hk(x0, eps, steps=100, **options):
    return sdn.Result.of(drive(hk_run(x0, eps, **options), steps))


def drawn(result, *arguments):
    figure = plot(result, *arguments)
    figure.canvas.draw()
    return figure.axes


def paths(axes):
    return np.array(sorted(segment.tolist() for segment in axes.collections[0].get_segments()))


def marks(axes):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "^"]


def heading(axes):
    return axes.get_title(loc="left")


def test_three_agents_are_drawn_as_they_move():
    states, curve = drawn(hk([0.0, 1, 2], 1))
    assert paths(states)[..., 1].tolist() == [[0, 0.5, 1], [1, 1, 1], [2, 1.5, 1]]
    assert (states.get_xlabel(), states.get_ylabel(), curve.get_ylabel()) == ("step", "state", "Lyapunov value")
    assert curve.lines[0].get_xydata().tolist() == [[0, 0], [1, -0.75], [2, -1.5]]
    assert heading(states) == "3 agents, 1 cluster at the end"
    assert heading(curve) == "certificate: holds"
    assert marks(curve) == []


def test_a_rise_is_marked_with_its_size():
    _, curve, rises = drawn(hk([0.0, 1, 3, 4], [0.5, 1, 2, 0.5], steps=1))
    assert marks(curve) == [[[1, pytest.approx(-107 / 144)]]]
    assert marks(rises) == [[[1, pytest.approx(1 / 144)]]]


def test_one_rise_in_100_000_steps_is_marked():
    values = torch.linspace(1, 0, 100_001, dtype=torch.float64)
    values[77_777] = values[77_776] + 1e-12
    short = hk([0.0, 1, 2], 1)
    story = short.stories[0]._replace(steps=100_000)
    _, curve, rises = drawn(replace(short, lyapunov=values, rose=values.diff() > 0, stories=[story]))
    assert marks(rises) == [[[77_777, pytest.approx(1e-12, rel=1e-3)]]]
    assert len(curve.lines[0].get_xdata()) <= 2002


def test_two_dimensions_are_paths_in_the_plane():
    states, _ = drawn(hk([[0.0, 0], [0.6, 0.8]], 2))
    assert paths(states).tolist() == [[[0, 0], [0.3, 0.4]], [[0.6, 0.8], [0.3, 0.4]]]
    assert np.ptp(states.get_xlim()) == pytest.approx(np.ptp(states.get_ylim()))


def test_a_projection_says_so_and_keeps_the_distances_of_a_flat_state():
    flat = uniform(6, 2)
    tilt = torch.linalg.qr(uniform(5, 2)).Q
    states, _ = drawn(hk(flat @ tilt.T, 0.4))
    assert "projected from 5 dimensions, with 100% of the variance" in heading(states)
    starts = torch.from_numpy(paths(states)[:, 0])
    torch.testing.assert_close(torch.pdist(starts).sort().values, torch.pdist(flat).sort().values)


def test_an_ensemble_shows_one_run_and_all_the_curves():
    x0 = torch.tensor([[0.0, 1, 2], [0, 1, 5]], dtype=torch.float64)[..., None]
    states, ends, curves = drawn(hk(x0, 1))
    assert heading(states).startswith("run 0: ")
    assert ends.collections[0].get_offsets().tolist() == [[0, 1]] * 3 + [[1, 0.5], [1, 0.5], [1, 5]]
    assert [line.get_ydata()[-1] for line in curves.lines[:3]] == [-1.5, -0.5, -1]


@pytest.mark.parametrize("shape", [(4,), (4, 3)])
def test_a_diverging_run_stays_inside_its_axes(shape):
    model = sdn.Lagrangian(uniform(*shape) - 0.5, sdn.Distance(0.0), sdn.Quadratic())
    result = sdn.simulate(model, torch.optim.SGD(model.parameters(), lr=1e6))
    assert result.status == "diverged" and result.lyapunov[-1] > 1e290
    states, curve, _ = drawn(result)
    assert "signed log" in states.get_ylabel() and heading(curve).startswith("diverged")
    for axes, points in ((states, paths(states).reshape(-1, 2)), (curve, curve.lines[0].get_xydata())):
        places = (axes.transData + axes.transAxes.inverted()).transform(points)
        assert places.min() >= 0 and places.max() <= 1 and np.ptp(places[:, 1]) > 0.8


@pytest.mark.parametrize("x0", [[1.0], [[1.0, 2, 3]], [[1e300, 0], [1e300, 1]]])
def test_a_run_of_no_steps_shows_its_agents(x0):
    states, curve = drawn(hk(x0, 0.1, steps=0))
    assert len(states.collections[1].get_offsets()) == len(x0)
    assert len(curve.lines[0].get_xdata()) == 1


def test_tracks_fill_in_what_was_not_recorded():
    x0, tracks = uniform(5000), Tracks()
    bare, whole = sdn.Result.of(drive(hk_run(x0, 0.2, record=0), 100, [tracks])), hk(x0, 0.2)
    assert "straight lines between the 2 recorded states" in heading(drawn(bare)[0])
    states, _ = drawn(bare, tracks)
    assert heading(states).startswith("1,000 of 5,000 agents")
    assert np.array_equal(paths(states)[..., 1], whole.states[:, tracks.agents].T)
    torch.testing.assert_close(x0[tracks.agents], x0.quantile(torch.linspace(0, 1, 1000).double()), atol=1e-3, rtol=0)


def test_tracks_stay_bounded_and_resume():
    def noisy():
        return hk_run(uniform(1500), 0.1, variants=sdn.Noise(0.01, seed=1), record=0)

    whole, run, tracks = Tracks(), noisy(), Tracks()
    drive(noisy(), 600, [whole])
    drive(run, 300, [tracks])
    torch.save(tracks.state_dict(), saved := io.BytesIO())
    resumed = Tracks()
    resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    drive(run, 600, [resumed])
    assert resumed.recorder.steps == list(range(0, 601, 2)) and len(resumed.recorder.steps) <= MOST_STATES
    assert torch.equal(torch.stack(resumed.recorder.states), torch.stack(whole.recorder.states))
    assert len(whole.agents) == MOST_AGENTS


def test_tracks_follow_run_0_after_it_has_ended():
    x0, tracks = torch.tensor([[0.0, 1, 5], [0, 1, 2]], dtype=torch.float64)[..., None], Tracks()
    drive(hk_run(x0, 1), 10, [tracks])
    assert torch.stack(tracks.recorder.states)[..., 0].tolist() == [[0, 1, 5], [0.5, 0.5, 5], [0.5, 0.5, 5]]


def test_saving_takes_any_title_and_keeps_the_old_file_on_an_error(tmp_path, monkeypatch):
    result, path = hk([0.0, 1, 2], 1), tmp_path / "figure.png"
    save_figure(result, path, title=r"cost in $ ^_ \frac or $ " * 20)
    with Image.open(path) as image:
        assert image.size == (2000, 840)
    before = path.read_bytes()

    def fail(self, file, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.raises(OSError, match=r"figure\.png"):
        save_figure(result, path)
    with pytest.raises(ValueError, match=r"figure\.doc"):
        save_figure(result, tmp_path / "figure.doc")
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_figure_shows_in_a_notebook_and_leaves_matplotlib_alone(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    # Reading rcParams in the usual way would choose a backend.
    settings = dict(dict.items(matplotlib.rcParams))
    figure = hk([0.0, 1, 2], 1).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(dict.items(matplotlib.rcParams)) == settings
    figure = weakref.ref(figure)
    gc.collect()
    assert figure() is None
