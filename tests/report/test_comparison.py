from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchsdn as sdn
from torchsdn.report.frames import where_it_moves

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def hk(x0, eps, steps=100):
    model = sdn.Lagrangian(x0, sdn.Distance(eps))
    return sdn.simulate(model, sdn.optim.BCD(model), steps)


def with_values(values):
    return replace(hk([0.0, 1, 2], 1), lyapunov=torch.tensor(values, dtype=torch.float64))


def runs_in(axes):
    """Each run's points, from 0 to 1 across the axes."""
    to_shares = axes.transData + axes.transAxes.inverted()
    return [to_shares.transform(line.get_xydata()) for line in axes.lines if line.get_marker() != "None"]


def test_the_table_and_the_labels():
    ensemble = hk(torch.tensor([[0.0, 1, 5], [0, 1, 2]], dtype=torch.float64)[..., None], 1)
    figure = sdn.compare({"_$^$": hk([0.0, 1, 2], 1), 0.5: hk([0.0, 1, 2], 1, steps=1), "both": ensemble})
    figure.canvas.draw()
    assert str(figure).splitlines()[:4] == [
        "run   status        steps  last value  rises      clusters  verdict",
        "_$^$  converged         2        -1.5      0             1  holds",
        "0.5   max_steps         1       -0.75      0  not distinct  holds",
        "both  2 converged  1 to 2          -1      0        1 to 2  holds",
    ]
    assert figure.legends[0].get_texts()[0].get_text() == "_$^$: converged, 2 steps, certificate: holds"
    assert [line.get_ydata().tolist() for line in figure.axes[0].lines] == [
        [0, -0.75, -1.5],
        [0, -0.75],
        [0, -0.625, -1],
    ]


@pytest.mark.parametrize("limit", [0, -7])
def test_six_steps_beside_a_thousand_over_many_decades(limit):
    quick, slow = [*10.0 ** -np.arange(0, 30, 5), 0], 10 ** -np.linspace(0, 30, 1001)
    figure = sdn.compare({"quick": with_values(np.add(quick, limit)), "slow": with_values(slow + limit)})
    short, long = runs_in(figure.axes[1 if limit else 0])
    assert 0.25 < short[-1, 0] < 0.4 and long[-1, 0] > 0.9
    assert all(((points >= 0) & (points <= 1)).all() for points in (short, long))
    # Each tenfold fall is as long as any other.
    falls = -np.diff(long[[0, 100, 200, 300], 1])
    assert falls == pytest.approx([falls[0]] * 3, rel=1e-3) and falls[0] > 0.07


@pytest.mark.parametrize("values", [[0.0], [-1, -1e150, -1.7e308], [1, 1e-320, 0], [1e308, 1e-300]])
def test_any_values_can_be_drawn(values):
    figure = sdn.compare({"a": with_values(values), "b": with_values(values[:1])})
    figure.canvas.draw()
    assert all(0 <= x <= 1 and 0 <= y <= 1 for points in runs_in(figure.axes[0]) for x, y in points)


def test_mistakes_are_named():
    result = hk([0.0], 1)
    for wrong, message in (([result], "labelled"), ({}, "labelled"), ({"a": 1}, r"results\['a'\]")):
        with pytest.raises(ValueError, match=message):
            sdn.compare(wrong)
    with pytest.raises(ValueError, match="two matplotlib axes"):
        result.plot(Figure().subplots(1, 3))


def test_one_axes_gets_the_trajectories_alone():
    figure = Figure()
    assert hk([0.0, 0.5], 1).plot(figure.subplots()) is figure
    assert [axes.get_ylabel() for axes in figure.axes] == ["state"]


def test_plot_draws_into_the_users_axes_and_keeps_shared_ones_in_view():
    figure = Figure()
    top, bottom = figure.subplots(2, 2, sharex="col", sharey="col")
    assert hk([0.0, 1, 2], 1).plot(axes=top) is figure
    hk([0.0, 0.5], 1).plot(list(bottom), title="$^$")
    assert len(figure.axes) == 4 and top[1].lines[0].get_ydata().tolist() == [0, -0.75, -1.5]
    assert top[0].get_ylim()[1] > 2 and top[1].get_ylim()[0] < -1.5 and top[1].get_xlim()[1] > 2
    assert bottom[0].get_title("left").startswith("$^$\n2 agents")


def test_frames_go_where_the_agents_move():
    steps = np.arange(1001)
    # Half of the way in the first ten steps, the rest in twenty steps much later, and jitter throughout.
    moving = np.interp(steps, [0, 10, 700, 720], [0, 0.5, 0.5, 1])
    jittering = moving + 0.003 * (-1) ** steps
    for path in (moving, jittering):
        frames = where_it_moves(path[:, None, None], 30)
        assert frames[0] == 0 and frames[-1] == 1000 and len(set(frames)) == len(frames) <= 30
        assert abs(np.diff(path[frames])).max() < 0.11
        assert ((frames <= 10) | (abs(frames - 710) <= 10)).sum() >= 26
    assert len(where_it_moves(moving[:, None, None], 200)) < 40
    assert np.diff(where_it_moves(steps[:, None, None] / 1000, 17)).max() <= 63
