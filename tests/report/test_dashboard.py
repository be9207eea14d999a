import copy
import math
from types import SimpleNamespace
from unittest.mock import Mock, call

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import STORE_EVERYTHING_SIZE_GUIDANCE, EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data
from torch.utils.tensorboard import SummaryWriter

import torchsdn as sdn
from torchsdn.report import dashboard
from torchsdn.report.dashboard import Dashboard
from torchsdn.run import ledger
from torchsdn.run.drive import drive
from torchsdn.run.loop import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def hk(x0, eps):
    model = sdn.Lagrangian(x0, sdn.Distance(eps))
    return model, sdn.optim.BCD(model)


def read(folder):
    return EventAccumulator(str(folder), STORE_EVERYTHING_SIZE_GUIDANCE).Reload()


def curve(events, tag):
    return [(event.step, event.value) for event in events.Scalars(tag)]


def values(events, tag):
    return [event.value for event in events.Scalars(tag)]


def logged(folder, model, optimizer, steps=100, **options):
    with SummaryWriter(folder) as writer:
        result = sdn.simulate(model, optimizer, steps, writer=writer, **options)
    return read(folder), result


def settings(events):
    content = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    found = parse_session_start_info_plugin_data(content).hparams
    return {key: value.string_value or value.number_value for key, value in found.items()}


def test_three_agents_give_the_curves_worked_out_by_hand(tmp_path):
    events, _ = logged(tmp_path, *hk([0.0, 1, 2], 1), reference=[1.0, 1, 1])
    assert curve(events, "descent/lyapunov") == [(0, 0), (1, -0.75), (2, -1.5)]
    assert curve(events, "descent/observed_drop") == [(1, 0.75), (2, 0.75)]
    assert curve(events, "descent/promised_drop") == [(1, 0.5), (2, 0.5)]
    assert values(events, "descent/step_size") == pytest.approx([0.5**0.5] * 2)
    assert values(events, "descent/distance") == pytest.approx([2**0.5, 0.5**0.5, 0])
    assert values(events, "descent/worst_rise") == [0, 0, 0]
    assert values(events, "network/edges") == [2, 3, 3]
    assert values(events, "network/clusters") == [3, 3, 1]
    assert values(events, "trajectories/agent_2") == [2, 1.5, 1]
    assert [values(events, f"result/{name}") for name in ("clusters", "steps", "verdict")] == [[1], [2], [1]]
    histograms = [event.histogram_value for event in events.Histograms("states/coordinate_0")]
    assert [(h.min, h.max, sum(h.bucket)) for h in histograms] == [(0, 2, 3), (0.5, 1.5, 3), (1, 1, 3)]
    assert events.Images("states/trajectories")[0].width == 1000
    text = events.Tensors("verdict/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "certificate: holds" in text and "converged after 2 steps" in text and "descent bound" in text
    assert settings(events).items() >= {"method": "BCD", "eps": 1, "n": 3}.items()
    assert len(list(tmp_path.iterdir())) == 1


def test_a_rise_far_below_float32_shows(tmp_path):
    # The far pair of agents adds -5e9 to every value.
    events, _ = logged(tmp_path, *hk([0.0, 1, 3, 4, 1e7, 1e7], [0.5, 1, 2, 0.5, 1e5, 1e5]), steps=1)
    assert len(set(values(events, "descent/lyapunov"))) == 1
    assert values(events, "descent/worst_rise") == [0, pytest.approx(1 / 144, rel=1e-3)]
    assert values(events, "descent/observed_drop") == [pytest.approx(-1 / 144, rel=1e-3)]
    assert "descent/promised_drop" not in events.Tags()["scalars"]


def test_one_step_in_100_000_shows_among_few_points(tmp_path, monkeypatch):
    monkeypatch.setattr(dashboard, "_SECONDS_BETWEEN_UPDATES", math.inf)
    run, rows = Run(*hk([0.0], 1)), np.zeros((100_001, 1), ledger.ENTRY)
    rows["value"][77_777:] = 1e-60
    rows["rose"][77_777], rows["observed"][77_777] = 1, -1e-60
    rows["violated"][88_888], rows["promised"][88_888] = 1, 5
    with SummaryWriter(tmp_path) as writer:
        board = Dashboard(writer)
        board.start(run)
        for run.step in range(1, len(rows)):
            run.ledger.append(run.members.live, rows[run.step][None])
            board.step(run)
    events = read(tmp_path)
    points = {tag: dict(curve(events, tag)) for tag in events.Tags()["scalars"]}
    assert all((worst > 0) == (step >= 77_777) for step, worst in points["descent/worst_rise"].items())
    assert points["descent/observed_drop"][77_777] < 0 and points["descent/promised_drop"][88_888] == 5
    assert min(points["descent/violations"]) == 88_888
    assert list(points["descent/lyapunov"])[:1001] == list(range(1001)) and len(points["descent/lyapunov"]) < 1500
    assert len(points["trajectories/agent_0"]) < 250


def test_a_slow_run_reaches_the_disk_while_it_goes(tmp_path, monkeypatch):
    seen = {}

    def look(step, model):
        seen[step] = values(read(tmp_path), "trajectories/agent_0")

    monkeypatch.setattr(dashboard, "time", SimpleNamespace(monotonic=lambda: 60.0 * len(seen)))
    logged(tmp_path, *hk([0.0, 1, 2], 1), callback=look)
    assert seen == {1: [0], 2: [0, 0.5], 3: [0, 0.5, 1]}


def test_a_resumed_run_draws_the_curves_of_an_unbroken_one(tmp_path):
    def start():
        # A rise at step 1, and a far agent that creeps up on another for ever.
        return Run(*hk([0.0, 1, 3, 4, 9, 9.001], [0.5, 1, 2, 0.5, 0, 0.002]))

    def carry_on(run, steps, folder):
        with SummaryWriter(folder, purge_step=run.step + 1 if run.step else None, filename_suffix=str(steps)) as writer:
            drive(run, steps, [Dashboard(writer)])

    carry_on(start(), 9, tmp_path / "whole")
    first, second = start(), start()
    carry_on(first, 3, tmp_path / "broken")
    checkpoint = copy.deepcopy(first.state_dict())
    carry_on(first, 6, tmp_path / "broken")
    with torch.no_grad():
        second.load_state_dict(checkpoint)
    carry_on(second, 9, tmp_path / "broken")
    whole, broken = read(tmp_path / "whole"), read(tmp_path / "broken")
    assert [step for step, _ in curve(broken, "descent/lyapunov")] == list(range(10))
    assert values(broken, "descent/worst_rise")[-1] == pytest.approx(1 / 144, rel=1e-3)
    for tag in whole.Tags()["scalars"]:
        assert tag.startswith(("result/", "Outcome/")) or curve(broken, tag) == curve(whole, tag), tag


def test_an_ensemble_gives_means_that_keep_its_finished_runs(tmp_path):
    x0 = torch.tensor([[0.0, 1, 5], [0, 1, 2]], dtype=torch.float64)[..., None]
    events, _ = logged(tmp_path, *hk(x0, 1))
    assert values(events, "descent/lyapunov") == [0, (-0.5 - 0.75) / 2, (-0.5 - 1.5) / 2]
    assert values(events, "network/clusters_in_sample") == [3, 2, 2]
    assert values(events, "result/clusters") == values(events, "result/steps") == [1.5]


def test_values_beyond_float32_go_on_as_logarithms(tmp_path):
    model = sdn.Lagrangian([1.0, -1.0], sdn.Distance(0.0), sdn.Quadratic())
    events, result = logged(tmp_path, model, torch.optim.SGD(model.parameters(), lr=1e10 + 1))
    assert result.status == "diverged"
    assert values(events, "descent/lyapunov") == pytest.approx([1, 1e20])
    assert values(events, "descent/lyapunov_log10_abs") == pytest.approx(list(range(40, 301, 20)))
    assert all(np.isfinite(values(events, tag)).all() for tag in events.Tags()["scalars"])


def test_watching_changes_nothing_and_reads_only_a_sample(tmp_path):
    x0 = torch.rand(5000, generator=torch.Generator().manual_seed(0))
    generators = torch.get_rng_state(), np.random.get_state()[1].copy()
    events, watched = logged(tmp_path, *hk(x0, 0.2))
    assert torch.equal(torch.get_rng_state(), generators[0]) and (np.random.get_state()[1] == generators[1]).all()
    alone = sdn.simulate(*hk(x0, 0.2), 100)
    assert torch.equal(watched.states, alone.states) and torch.equal(watched.lyapunov, alone.lyapunov)
    assert events.Histograms("states/coordinate_0")[0].histogram_value.num == 1000
    assert sum(tag.startswith("trajectories/") for tag in events.Tags()["scalars"]) == 10


def test_any_settings_become_hparams(tmp_path):
    given = {"method": {"lr": 0.5, "line_search": True}, "columns": ["a", "b"], "tol": None, "bound": math.inf}
    with SummaryWriter(tmp_path) as writer:
        Dashboard(writer, given).start(Run(*hk([0.0, 1], 1)))
    expected = {"method.lr": 0.5, "method.line_search": "True", "columns": "['a', 'b']", "bound": "inf"}
    assert settings(read(tmp_path)) == expected


def test_a_writer_of_another_kind_is_used_through_its_public_methods():
    writer = Mock(spec=[name for name in dir(SummaryWriter) if not name.startswith("_")])
    sdn.simulate(*hk([0.0, 1, 2], 1), writer=writer)
    assert call("descent/lyapunov", -1.5, 2) in writer.add_scalar.call_args_list
    writer.close.assert_not_called()
