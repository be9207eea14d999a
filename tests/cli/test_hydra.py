"""What a user of Hydra expects: named folders, sweeper plugins, callbacks, and the configs in another application."""

import csv
import itertools
import json
import sys
import warnings
from pathlib import Path

import hydra
import pytest
import torch
import yaml
from command import blank, built, command, contents, settings, summary, trajectory  # noqa: F401
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

import torchsdn as sdn
from torchsdn.cli import folders, inputs, job, titles
from torchsdn.io.outcomes import objective_of

CONF = Path(__file__).parents[2] / "conf"
MODELS, METHODS = (sorted(path.stem for path in (CONF / group).glob("*.yaml")) for group in ("model", "method"))
# Agents at 0, 1 and 2. With eps=1 they meet after two steps; with less they stay, and with 2 they meet after one.
THREE = "init=equidistant n=3 init.high=2"


def jobs(folder):
    return sorted(path.parent.relative_to(folder).as_posix() for path in Path(folder).rglob("summary.json"))


def test_the_four_methods_share_a_start_a_table_and_a_figure(torchsdn, monkeypatch):
    lines = torchsdn(f"experiment=methods model=complement_hk {THREE} init.low=1 eps=0.5 steps=3 out=four").out
    names = [f"method={name}" for name in ("bcd", "mirror", "quasi_newton", "subgradient")]
    assert jobs("four") == names and Path("four/comparison.png").exists()
    assert [trajectory(f"four/{name}")["states"][0].tolist() for name in names] == [[1, 1.5, 2]] * 4
    assert len({trajectory(f"four/{name}")["x"].tobytes() for name in names}) > 2
    table = lines[lines.index("method  ") :].splitlines()[:5]
    assert table[0].split() == ["method", "status", "steps", "last", "value", "rises", "clusters", "verdict"]
    assert [f"method={line.split()[0]}" for line in table[1:]] == names
    drawn = []
    monkeypatch.setattr("command.blank", lambda entries, title: drawn.append((entries, title)) or blank())
    assert torchsdn("gather four").out.splitlines()[:5] == table
    ((entries, title),) = drawn
    assert title == "model=complement_hk, n=3, eps=0.5, init=equidistant, init.low=1, init.high=2, seed=0"
    assert [entry.label for entry in entries] == names
    assert len(list(Path("four").glob("events.*"))) == 1


@pytest.mark.filterwarnings("ignore:the entropy needs")
@pytest.mark.parametrize(
    ("line", "mirror"),
    [("", "entropy"), ("init=normal", "euclidean"), ("model=antagonistic init.low=0.5", "euclidean")],
)
def test_the_comparison_takes_a_mirror_map_that_fits(line, mirror):
    assert built(f"experiment=methods method=mirror n=9 {line}").optimizer.param_groups[0]["mirror"] == mirror


def test_folders_are_named_by_what_varies_and_found_again(torchsdn):
    torchsdn(f"-m {THREE} eps=10,2 named=true out=sweep")
    before = contents("sweep/eps=2")
    assert "2 finished earlier" in torchsdn(f"-m {THREE} eps=2,10 seed=0,1 named=true out=sweep").out
    assert jobs("sweep") == ["eps=10", "eps=10,seed=1", "eps=2", "eps=2,seed=1"]
    assert contents("sweep/eps=2") == before
    torchsdn("gather sweep")
    with open("sweep/results.csv", newline="") as file:
        assert [row["eps"] for row in csv.DictReader(file)] == ["2", "2", "10", "10"]


def test_tensorboard_opens_on_what_varied_and_how_it_came_out(torchsdn):
    torchsdn(f"-m {THREE} 'eps=choice(1)' out=sweep")
    events = EventAccumulator("sweep/0").Reload()
    row = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]).hparams
    assert {key: v.string_value or v.number_value for key, v in row.items()} == {
        "model": "hk",
        "method": "bcd",
        "eps": 1,
    }
    shown = {tag.partition("/")[2]: events.Scalars(tag)[-1].value for tag in sorted(events.Tags()["scalars"])[:5]}
    assert shown == {"clusters": 1, "lyapunov": -1.5, "rises": 0, "steps": 2, "verdict": 1}
    by_log_step = events.Scalars("descent/lyapunov_by_100_log10_step")
    assert [(point.step, point.value) for point in by_log_step] == [(0, 0), (30, -0.75), (48, -1.5)]


def test_any_values_give_one_folder_each():
    values = ["a/b", "a_b", "a\\b", "../..", "x" * 300, "x" * 301, "é" * 300, "a.", "a"]
    names = [folders.name_for({"init.path": value}) for value in values]
    assert len(set(names)) == len(values)
    assert all(Path(name).name == name and len(name.encode()) < 255 and "\\" not in name for name in names)


def test_hydras_own_subdir_and_callbacks(torchsdn):
    Path("listener.py").write_text(
        "from hydra.experimental.callback import Callback\nheard = []\nclass Listener(Callback):\n"
        "    def on_multirun_start(self, **_): heard.append('start')\n"
        "    def on_job_end(self, job_return, **_): heard.append(job_return.return_value)\n"
        "    def on_multirun_end(self, **_): heard.append('end')\n"
    )
    subdir = "hydra.sweep.subdir='${hydra:runtime.choices.model}/${eps}_${hydra.job.num}'"
    listen = "+hydra.callbacks.own._target_=listener.Listener"
    torchsdn(f'-m {THREE} eps=1,2 "{subdir}" {listen} objective=[steps,lyapunov] hydra.sweeper.max_batch_size=1 out=a')
    assert sys.modules.pop("listener").heard == ["start", [2, -1.5], [1, -6], "end"]
    assert jobs("a") == ["hk/1_0", "hk/2_1"]
    assert "hk/2" in torchsdn("gather a").out
    torchsdn("-m n=3 steps=0 'hydra.sweep.subdir=${hydra.job.override_dirname}' out=b")
    assert jobs("b") == ["n=3,steps=0"]


@pytest.mark.parametrize("has_digests", [True, False])
def test_a_changed_input_is_refused_by_name(torchsdn, has_digests):
    Path("x.csv").write_text("0\n1\n2\n")
    Path("g.txt").write_text("0 1\n1 2\n")
    line = "-m init=file init.path=x.csv graph=file graph.path=g.txt named=true out=sweep steps=1"
    torchsdn(f"{line} 'eps=choice(1)'")
    if not has_digests:
        Path("sweep/eps=1/.hydra/inputs.json").unlink()
    before = contents("sweep")
    for name, other, changed in (("x.csv", "g.txt", "0\n1\n3\n"), ("g.txt", "x.csv", "0 1\n0 2\n")):
        text = Path(name).read_text()
        Path(name).write_text(changed)
        # No job of this launch has run before.
        message = torchsdn(f"{line} eps=2,3", status=1).err
        assert f"{name} has changed" in message and other not in message
        Path(name).write_text(text)
    assert contents("sweep") == before
    assert "1 finished earlier" in torchsdn(f"{line} 'eps=choice(1)'").out


def test_a_file_may_be_mended_but_not_changed_under_a_sweep(torchsdn, monkeypatch):
    line = "-m init=file init.path=x.csv eps=1,2 out=sweep"
    Path("x.csv").write_text("")
    torchsdn(line, status=1)
    Path("x.csv").write_text("0\n1\n")
    monkeypatch.setattr(job.Job, "step", lambda *_: Path("x.csv").write_text("0\n5\n"))
    assert "job 1 failed: x.csv has changed" in torchsdn(line, status=1).err
    assert jobs("sweep") == ["0"]
    # The SHA-256 of the first text, from sha256sum.
    digest = "82c1315e6c757f33c4a77ca58b2a184f5a88614470c05ec77f3d28918db6b8ae"
    record, first_format = Path("sweep/0/.hydra/inputs.json"), {"format": 1, "sha256": {"x.csv": digest}}
    assert json.loads(record.read_text())["sha256"] == first_format["sha256"]
    for content, words in ((first_format, "x.csv has changed"), ({"format": 99}, "upgrade"), ([], "damaged")):
        record.write_text(json.dumps(content))
        with pytest.raises(ValueError, match=words):
            inputs.require_as_recorded(Path("sweep/0"))


def test_optuna_finds_the_best_and_a_second_launch_runs_nothing(torchsdn):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper", reason="the extra optuna is not installed")
    optuna = "hydra/sweeper=optuna hydra.sweeper.sampler.seed=0 hydra.sweeper.n_trials=2"
    line = f"-m {THREE} {optuna} 'eps=interval(2,3.0)' out=sweep"
    assert "best_params" in torchsdn(line).out
    tried = [folders.read_hydra(Path("sweep", name), "config")["eps"] for name in jobs("sweep")]
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    # Three pairs at distance 0 give -3·eps²/2.
    assert len(set(tried)) == 2 and best["best_params"] == {"eps": max(tried)}
    assert best["best_value"] == pytest.approx(-1.5 * max(tried) ** 2)
    before = contents("sweep")
    torchsdn(line)
    assert contents("sweep") == before
    failing = torchsdn(
        f"-m {optuna} hydra.sweeper.n_jobs=1 model=geometric_hk 'init.low=interval(-9,-8.0)' out=bad", status=1
    )
    assert "positive" in failing.err and "max_failure_rate" in failing.out


def test_a_run_that_ends_early_without_converging_does_not_win_on_steps():
    run = {"clusters": [], "certificate": {"verdict": "none"}, "lyapunov": {"rises": 0, "last": 1}, "near_ties": 0}
    runs = [{**run, "status": "converged", "steps": 10}, {**run, "status": "diverged", "steps": 2}]
    assert objective_of({"runs": runs, "seconds": 0}, "steps", 100) == 55
    with pytest.raises(ValueError, match="reference="):
        objective_of({"runs": runs, "seconds": 0}, "distance", 100)


def test_a_run_names_and_makes_its_folder_before_it_builds_anything(torchsdn, monkeypatch, capsys):
    def interrupt(*_):
        (folder,) = Path("outputs").glob("*/*")
        assert str(folder) in capsys.readouterr().out
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(job, "build_run", interrupt)
        torchsdn(f"{THREE} eps=1", status=130)
    (folder,) = Path("outputs").glob("*/*")
    torchsdn(f"resume={folder}")
    assert summary(folder)["steps"] == 2


@pytest.mark.parametrize(
    ("line", "title"),
    [
        ("out=x steps=5 threads=1", "n=100, eps=0.1, method=bcd, seed=0"),
        (
            "model=degroot graph=watts_strogatz",
            "n=100, method=bcd, graph=watts_strogatz, graph.k=6, graph.p=0.1, seed=0",
        ),
        ("d=2 method.lr=0.5 noise=0.01", "n=100, eps=0.1, d=2, method=bcd, method.lr=0.5, seed=0, noise.scale=0.01"),
        ("experiment=complement method=bcd", "n=1000, eps=20, method=bcd, init.high=100, seed=0"),
        ("init=file init.path=a.gml graph=file", "eps=0.1, method=bcd, init.path=a.gml, graph=file, seed=0"),
        ("init=file init.path=a/b.csv init.id=name", "eps=0.1, method=bcd, init.path=b.csv, seed=0"),
    ],
)
def test_a_title_has_the_settings_that_matter(line, title):
    choices = {"method": "bcd", **{k: v for k, v in (w.split("=") for w in line.split()) if k in ("graph", "init")}}
    assert titles.joined(titles.what_matters(settings(line), choices, line.split())) == title


@pytest.fixture
def application(tmp_path):
    """Composes as a user's own application does, which has keys and Hydra settings of its own."""
    own = "hydra: {searchpath: ['pkg://torchsdn.conf']}\nepochs: 3\nout: {of: ours}\n"
    (tmp_path / "config.yaml").write_text(f"defaults: [torchsdn, _self_]\nn: 12\n{own}")
    (tmp_path / "bare.yaml").write_text(f"defaults: [{{model: heterogeneous_hk}}, _self_]\n{own}")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        yield lambda line, name="config", **options: hydra.compose(name, line.split(), **options)


@pytest.mark.filterwarnings("ignore:drift is no part")
def test_another_application_builds_every_model_and_method(application):
    for model, method in itertools.zip_longest(MODELS, METHODS, fillvalue="bcd"):
        cfg = application(f"model={model} method={method}")
        OmegaConf.set_readonly(cfg, True)
        before = OmegaConf.to_yaml(cfg)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this method puts the stored dual")
            lagrangian, optimizer = sdn.config.build(cfg)
        assert type(optimizer) is hydra.utils.get_class(cfg.method["_target_"])
        result = sdn.simulate(lagrangian, optimizer, 2)
        assert result.steps and len(result.x) == 12 and OmegaConf.to_yaml(cfg) == before
    assert application("", return_hydra_config=True).hydra.output_subdir == ".hydra"


def test_another_application_may_leave_keys_out_or_bring_its_own_start(application):
    model, _ = sdn.config.build(application("", "bare"))
    assert model.x.shape == model.measurement.eps.shape == (100,)
    cfg = application("eps=1 init=file")
    assert sdn.config.simulate(cfg, [0.0, 1, 2]).states.tolist() == [[0, 1, 2], [0.5, 1, 1.5], [1, 1, 1]]
    assert sdn.config.build(cfg, torch.zeros(2, 5, 3))[0].x.shape == (2, 5, 3)
    with pytest.raises(ValueError, match=r"init\.path is needed"):
        sdn.config.build(cfg)
    with pytest.raises(ValueError, match="whole configuration"):
        sdn.config.build(cfg.model)
    stubborn = application("eps=1 stubborn.agents=[0] steps=1")
    assert sdn.config.simulate(stubborn, [0.0, 1, 2]).x.tolist() == [0, 1, 1.5]
    with pytest.warns(UserWarning, match=r"stubborn\.agents"):
        sdn.config.build(stubborn)


def test_hydras_internals_are_named_in_one_file():
    files = [file.name for file in Path(sdn.__file__).parent.rglob("*.py") if "hydra._internal" in file.read_text()]
    assert files == ["hydra_internals.py"]
