import csv
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchsdn as sdn
from torchsdn.cli.main import main


def hk(x0, eps):
    return sdn.Lagrangian(x0, sdn.Distance(eps))


def plain_run(x, eps):
    """The freezing time and the clusters' sizes."""
    for step in range(1000):
        near = np.abs(x[:, None] - x) <= eps
        following = near @ x / near.sum(1)
        if np.abs(following - x).max() < 1e-14:
            return step, np.unique(x.round(9), return_counts=True)[1]
        x = following
    raise AssertionError("HK freezes")


@pytest.mark.parametrize("runs", [3, 6, 25])
def test_means_and_intervals_match_a_plain_loop_and_scipy(runs):
    starts, bounds = np.random.default_rng(0).random((runs, 20)), [0.25, 0.1]
    diagram = sdn.phase_diagram(hk, {"eps": bounds}, x0=lambda shape: starts[..., None], n=20, runs=runs)
    for k, eps in enumerate(bounds):
        times, sizes = zip(*(plain_run(x, eps) for x in starts), strict=True)
        for estimate, values, least, most in (
            (diagram.freezing_time, times, 0, np.inf),
            (diagram.clusters, [len(each) for each in sizes], 1, np.inf),
            (diagram.largest_share, [each.max() / 20 for each in sizes], 0, 1),
        ):
            mean, half = np.mean(values), stats.t.ppf(0.975, runs - 1) * stats.sem(values)
            expected = np.clip([mean, mean - half, mean + half], least, most)
            assert [part[k].item() for part in estimate] == pytest.approx(expected, rel=1e-3)
        test = stats.binomtest(sum(len(each) == 1 for each in sizes), runs)
        expected = [test.statistic, *test.proportion_ci(method="wilson")]
        assert [part[k].item() for part in diagram.consensus] == pytest.approx(expected, abs=1e-6)


def test_a_thousand_agents_go_from_rare_to_certain_consensus():
    before = torch.get_rng_state()
    diagram = sdn.phase_diagram(hk, {"eps": [0.19, 0.25]}, n=1000, runs=60)
    assert diagram.consensus.high[0] < 0.2 and diagram.consensus.mean[1] == 1
    alone = sdn.phase_diagram(hk, {"eps": [0.25]}, n=1000, runs=60)
    assert alone.table() == diagram.table()[1:]
    assert torch.equal(torch.get_rng_state(), before)


def test_equidistant_chains_freeze_after_five_sixths_of_n():
    sizes = [4, 10, 300, 1000]
    diagram = sdn.phase_diagram(lambda x0: hk(x0, 1), {"n": sizes}, x0=lambda shape: range(shape[1]), runs=1)
    times = diagram.freezing_time.mean.tolist()
    assert (times[0], times[1], times[3]) == (5, 10, 835) and abs(times[2] - 250) <= 5
    assert diagram.freezing_time.low.isnan().all() and "near ties" in str(diagram)


def test_runs_that_did_not_freeze_are_shown_and_left_out():
    # With eps = 1 the chain takes five steps to one cluster, and the other run one step to two.
    starts = torch.tensor([[0.0, 1, 2, 3], [0, 0.5, 9, 9]])[..., None]
    arguments = {"x0": lambda shape: starts, "n": 4, "runs": 2, "steps": 2}
    diagram = sdn.phase_diagram(hk, {"eps": [1]}, **arguments)
    assert (diagram.frozen.mean, diagram.clusters.mean, diagram.freezing_time.mean) == (0.5, 2, 1)
    assert "1 max_steps" in str(diagram) and "1/2" in str(diagram)
    assert "did not freeze" in diagram.plot().get_supxlabel()
    counted = sdn.phase_diagram(hk, {"eps": [1]}, count_unfrozen=True, **arguments)
    assert (counted.clusters.mean, counted.freezing_time.mean) == (3, 1)


def test_noise_never_freezes():
    diagram = sdn.phase_diagram(
        lambda x0: hk(x0, 1), {"scale": [0, 0.01]}, variants=lambda model, scale: sdn.Noise(scale), n=5, runs=3, steps=9
    )
    assert diagram.frozen.mean.tolist() == [1, 0] and diagram.clusters.mean.isnan().tolist() == [False, True]
    assert "did not freeze" in diagram.plot().get_supxlabel()


def test_a_map_of_two_parameters():
    def family(x0, low, high, generator):
        bounds = low + (high - low) * torch.rand(x0.shape[:2], generator=generator)
        return hk(x0, bounds) if low <= high else None

    diagram = sdn.phase_diagram(family, {"low": [2, 0], "high": [0, 2, 3]}, n=7, runs=4, steps=2)
    assert diagram.clusters.mean.shape == (2, 3) and diagram.clusters.mean[1, 0] == 7
    assert diagram.clusters.mean[0].nan_to_num(-1).tolist() == [-1, 1, 1] and "5 of 6 points" in str(diagram)
    figure = diagram.plot()
    (panel,) = (panel for panel in figure.axes if panel.get_title() == "clusters")
    drawn = panel.collections[0].get_array().reshape(3, 2)
    assert drawn[0, 0] == 7 and drawn.mask[0, 1] and drawn[2, 1] == 1


def test_the_method_takes_a_swept_option():
    diagram = sdn.phase_diagram(lambda x0: hk(x0, 2), {"lr": [1, 0.5]}, x0=lambda _: [0, 1], n=2, runs=1, tol=2.0**-11)
    # Step k of the lazy pair moves each agent by 2^-(k + 1).
    assert diagram.freezing_time.mean.tolist() == [1, 9]


def test_the_bound_is_not_taken_for_adams_eps():
    diagram = sdn.phase_diagram(
        hk, {"eps": [5]}, torch.optim.Adam, x0=lambda _: [0, 1], n=2, runs=1, steps=1, count_unfrozen=True
    )
    # Adam's first step is its lr, as long as its own eps is tiny.
    assert diagram.runs[5,][0]["centers"].ravel() == pytest.approx([0.001, 0.999])


def test_ctrl_c_keeps_the_finished_points():
    def method(model, eps):
        optimizer = sdn.optim.BCD(model)
        if eps == 0.2:
            optimizer.register_step_post_hook(lambda *_: signal.raise_signal(signal.SIGINT))
        return optimizer

    diagram = sdn.phase_diagram(hk, {"eps": [0.1, 0.2, 0.3]}, method, runs=3)
    assert diagram.status == "stopped" and list(diagram.runs) == [(0.1,)] and "stopped" in str(diagram)


def test_the_command(tmp_path, capsys):
    arguments = ["phase", "init=equidistant", "init.high=3,4.5,-1", "n=4", "eps=1", "runs=2", f"out={tmp_path}"]
    assert main(arguments) == 0 and "1 of the points are left out" in capsys.readouterr().err
    rows = list(csv.DictReader((tmp_path / "phase.csv").read_text().splitlines()))
    assert [(float(row["clusters"]), float(row["freezing_time"])) for row in rows] == [(1, 5), (4, 0)]
    # A table without a format is today's without its last columns.
    stored = (Path(__file__).parent.parent / "fixtures/phase-format-1.csv").read_text().splitlines()
    assert (tmp_path / "phase.csv").read_text().splitlines() == [
        f"{stored[0]},not_distinct,limit,format",
        *(f"{line},0,False,1" for line in stored[1:]),
    ]
    assert (tmp_path / "phase.png").read_bytes().startswith(b"\x89PNG")
    assert main(arguments) == 1 and "never overwritten" in capsys.readouterr().err
    assert main(["phase", "eps=0.1"]) == 1 and "several values" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {}}, "one or two parameters"),
        ({"sweep": {"eps": 0.1}}, "list of different numbers"),
        ({"sweep": {"eps": [0.1, 0.1]}}, "list of different numbers"),
        ({"sweep": {"eps": ["a"]}}, "each value of eps"),
        ({"sweep": {"eps": [1], "beta": [1]}}, "'beta' is not an argument"),
        ({"sweep": {"eps": [1], "n": [2.5]}}, "whole number"),
        ({"x0": lambda shape: [0, 1]}, "does not broadcast"),
        ({"runs": 0}, "runs must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sdn.phase_diagram(hk, **{"sweep": {"eps": [0.1]}, **arguments})


def test_limits_are_measured_where_the_last_states_are_still_moving():
    # In run 0 the middle agent creeps towards the first. In run 1 it has yet to lose its link to the last.
    starts = torch.tensor([[0, 0.25, 2], [0, 0.5, 1]])[..., None]
    arguments = {"x0": lambda shape: starts, "n": 3, "runs": 2, "steps": 0}

    def family(x0, eps):
        return sdn.Lagrangian(x0, sdn.Distance([0, eps, 0]), graph=sdn.Graph([0, 1], [1, 2], [3, 1]))

    assert sdn.phase_diagram(family, {"eps": [0.6]}, **arguments).frozen.mean == 0
    diagram = sdn.phase_diagram(family, {"eps": [0.6]}, limit=True, **arguments)
    assert [run["status"] for run in diagram.runs[0.6,]] == ["proved", "max_steps"]
    assert (diagram.frozen.mean, diagram.clusters.mean, diagram.largest_share.mean) == (0.5, 2, 2 / 3)
    assert "not proved   1 run (1 max_steps)" in str(diagram) and "freez" not in str(diagram)
    assert "were not proved" in diagram.plot().get_supxlabel() and diagram.table()[0]["limit"] is True
    with pytest.raises(ValueError, match="proving a limit needs"):
        sdn.phase_diagram(hk, {"eps": [1]}, sdn.optim.QuasiNewton, limit=True)


@pytest.mark.parametrize("switch", ["limit=true", "--limit"])
def test_the_command_measures_limits(switch, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sdn.PhaseDiagram, "plot", lambda self: Figure((0.1, 0.1)))
    arguments = ["phase", "model=lazy_hk", "init=equidistant", "n=2", "eps=0.5,2", "runs=1", f"out={tmp_path}"]
    assert main([*arguments, switch]) == 0 and "proof step" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "phase.csv").read_text().splitlines()))
    assert [(float(row["clusters"]), row["limit"], row["format"]) for row in rows] == [
        (2, "True", "1"),
        (1, "True", "1"),
    ]
    assert main([*arguments, "limit=maybe"]) == 1 and "limit must be" in capsys.readouterr().err


def test_a_small_tol_changes_no_count(tmp_path, monkeypatch):
    monkeypatch.setattr(sdn.PhaseDiagram, "plot", lambda self: Figure((0.1, 0.1)))

    def counts(tol):
        assert main(["phase", "model=lazy_hk", f"tol={tol}", "eps=0.1,0.3", "runs=10", f"out={tmp_path / tol}"]) == 0
        rows = csv.DictReader((tmp_path / tol / "phase.csv").read_text().splitlines())
        return [(row["clusters"], row["consensus"], row["not_distinct"]) for row in rows]

    loose = counts("1e-4")
    assert loose == counts("null") and loose[1] == ("1.0", "1.0", "0")


@pytest.mark.parametrize("sweep", [{"eps": [2, 0.02]}, {"eps": [2, 0.02], "lr": [1]}])
def test_runs_without_distinct_clusters_are_marked(sweep):
    diagram = sdn.phase_diagram(hk, sweep, n=300, runs=3, steps=2, count_unfrozen=True)
    assert diagram.not_distinct.flatten().tolist() == [row["not_distinct"] for row in diagram.table()] == [0, 3]
    assert [line.split()[0] for line in str(diagram).splitlines() if " * " in line] == ["not", "0.02"]
    figure = diagram.plot()
    (panel,) = (panel for panel in figure.axes if panel.get_title() == "clusters")
    (marks,) = (line for line in panel.lines if line.get_marker() == "s")
    assert marks.get_xdata().tolist() == pytest.approx([0.02]) and "no distinct clusters" in figure.get_supxlabel()


def test_the_runs_of_an_earlier_release_still_make_a_table():
    run = {"status": "converged", "steps": 1, "near_ties": 0, "clusters": 1, "shares": np.ones(1)}
    diagram = sdn.PhaseDiagram.__new__(sdn.PhaseDiagram)
    vars(diagram).update(axes={"eps": [1]}, runs={(1,): [run]}, count_unfrozen=False, status="finished")
    assert diagram.table()[0]["consensus"] == 1 and "1/1" in str(diagram)


@pytest.mark.parametrize("limit", [False, True])
def test_shares_are_by_mass_and_a_gap_may_be_given(limit):
    def family(x0, eps):
        return sdn.Lagrangian(x0, sdn.Distance(eps), mass=[1, 3, 12])

    arguments = {"x0": lambda _: [0, 1, 5], "n": 3, "runs": 2, "limit": limit}
    run = sdn.phase_diagram(family, {"eps": [2]}, **arguments).runs[2,][1]
    assert run["shares"].tolist() == [0.25, 0.75] and run["centers"].ravel() == pytest.approx([0.75, 5])
    run = sdn.phase_diagram(family, {"eps": [2]}, cluster_tol=5, **arguments).runs[2,][1]
    assert (run["resolution"], run["clusters"]) == (5, 1) and run["centers"].item() == pytest.approx(63 / 16)


@pytest.mark.parametrize("gap", ["cluster_tol=2", "--cluster-tol=2"])
def test_the_command_takes_a_gap(gap, tmp_path, monkeypatch):
    monkeypatch.setattr(sdn.PhaseDiagram, "plot", lambda self: Figure((0.1, 0.1)))
    assert main(["phase", "init=equidistant", "n=3", "eps=0.1,0.2", "runs=1", f"out={tmp_path}", gap]) == 0
    assert [row["clusters"] for row in csv.DictReader((tmp_path / "phase.csv").read_text().splitlines())] == ["1.0"] * 2


def test_a_small_map_has_a_tick_at_each_value():
    panel = sdn.phase_diagram(hk, {"eps": [0.3, 0.1], "n": [3, 30]}, runs=2).plot().axes[0]
    assert (panel.get_xticks().tolist(), panel.get_yticks().tolist()) == ([0.1, 0.3], [3, 30])
