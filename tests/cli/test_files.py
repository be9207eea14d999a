"""The files that the command reads and writes."""

import csv
import re
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from command import command, contents, curve, summary, trajectory  # noqa: F401
from PIL import Image

from torchsdn.io.summary import load_summary, save_summary

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run_format_1"


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_run_writes_its_files_and_says_where(torchsdn):
    printed = torchsdn("init=equidistant n=100 eps=0.05 animate=true", draw=True).out
    (folder,) = Path("outputs").glob("*/*")
    assert "converged after 19 steps" in printed
    assert str(folder) in printed
    # Hegselmann and Krause (2002) report eight splits.
    about, arrays, table = summary(folder), trajectory(folder), rows(folder / "final.csv")
    assert [cluster["size"] for cluster in about["clusters"]] == [12, 12, 12, 12, 4, 12, 12, 12, 12]
    assert about["clusters"][4]["center"] == pytest.approx(0.5)
    assert [about[key] for key in ("format", "status", "n", "processes", "near_ties")] == [2, "converged", 100, 1, 0]
    assert about["lyapunov"] == {"first": arrays["lyapunov"][0], "last": arrays["lyapunov"][-1], "rises": 0}
    assert about["certificate"]["verdict"] == "holds"
    assert arrays["states"].shape == (20, 100)
    assert list(table[0]) == ["id", "first", "last", "cluster"]
    assert [float(row["first"]) for row in table] == [k / 99 for k in range(100)]
    assert [float(row["last"]) for row in table] == arrays["x"].tolist()
    assert [value for _, value in curve(folder)] == pytest.approx(arrays["lyapunov"].tolist())
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["format"] == 2
    assert sorted(path.name for path in (folder / ".hydra").iterdir()) == [
        "config.yaml",
        "hydra.yaml",
        "overrides.yaml",
    ]
    for name in ("figure.png", "animation.gif"):
        with Image.open(folder / name) as image:
            assert image.width > 500


def test_near_ties_point_to_exact_arithmetic(torchsdn):
    assert "exact" in torchsdn("init=equidistant n=11 eps=0.1 out=run").out
    assert summary("run")["near_ties"] > 0
    assert "exact" in summary("run")["near_ties_advice"]


def test_an_ensemble_reports_each_run(torchsdn):
    torchsdn("runs=2 n=5 d=2 eps=[2,0] out=run")
    runs, table = summary("run")["runs"], rows("run/final.csv")
    assert [(run["steps"], len(run["clusters"])) for run in runs] == [(1, 1), (0, 5)]
    assert runs[0]["clusters"][0]["center"] == pytest.approx(trajectory("run")["states"][0, 0].mean(0).tolist())
    assert list(table[0]) == ["id", "first_0", "first_1", "last_0", "last_1", "cluster", "run"]
    assert [row["run"] for row in table] == list("0000011111")


def test_the_trajectory_is_thinned_but_keeps_its_ends(torchsdn):
    torchsdn("model=lazy_hk n=100 steps=37 record_bytes=4000 out=run")
    arrays = trajectory("run")
    assert arrays["states"].nbytes <= 4000
    assert arrays["state_steps"][[0, -1]].tolist() == [0, 37]
    assert len(arrays["lyapunov"]) == 38


def test_a_graph_is_matched_by_id_and_ids_stay_text(torchsdn):
    Path("Größen (1).csv").write_text('name;Größe\n=1+1;0,5\n007;2\n"a ""b""";8\nlost;\n', encoding="utf-8")
    Path("links.csv").write_text('source,target\n007,=1+1\n"a ""b""",007\n007,ghost\n')
    line = (
        "model=friedkin_johnsen model.potential.weight=2 init=file 'init.path=Größen (1).csv' init.id=name "
        "init.columns=[größe] graph=file graph.path=links.csv out=run"
    )
    assert "line 5" in torchsdn(line, status=1).err
    assert "'ghost'" in torchsdn(line + " init.drop_missing=true", status=1).err
    assert "1 edge" in torchsdn(line + " init.drop_missing=true graph.drop_unknown=true").err
    assert len(summary("run")["warnings"]) == 2
    table, laplacian = rows("run/final.csv"), np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    assert [row["id"] for row in table] == ["'=1+1", "007", 'a "b"']
    solution = np.linalg.solve(laplacian + 2 * np.eye(3), 2 * np.array([0.5, 2, 8]))
    assert [float(row["last"]) for row in table] == pytest.approx(solution, rel=1e-12)


def test_a_drawn_start_takes_its_agents_from_the_graph(torchsdn):
    Path("links.txt").write_text("ann bob\nbob cy\n")
    torchsdn("model=degroot graph=file graph.path=links.txt out=run")
    assert [row["id"] for row in rows("run/final.csv")] == ["ann", "bob", "cy"]


def test_bounds_and_a_reference_come_from_files(torchsdn):
    Path("agents.csv").write_text("x,bound\n0,0.5\n1,1\n3,2\n4,0.5\n")
    Path("goal.csv").write_text("0\n0\n0\n0\n")
    line = "init=file init.path=agents.csv init.bounds=bound steps=1 reference=goal.csv out=run"
    assert "heterogeneous_hk" in torchsdn(line, status=1).err
    torchsdn(f"{line} model=heterogeneous_hk")
    assert trajectory("run")["x"].tolist() == pytest.approx([0, 1 / 2, 8 / 3, 4])
    assert summary("run")["distance"]["first"] == pytest.approx(26**0.5)


def test_a_diverged_run_still_writes_strict_json(torchsdn):
    torchsdn("model=degroot n=3 method.lr=1e30 out=run")
    assert summary("run")["status"] == "diverged"
    save_summary({"a": [float("inf"), 1.5]}, "summary.json")
    assert summary(".") == {"a": [None, 1.5]}


def test_a_folder_that_holds_a_run_is_never_overwritten(torchsdn):
    torchsdn("n=5 out=007")
    before = contents("007")
    for line in ("n=6 out=007", "n=6 hydra.run.dir='\"007\"'", "-m n=6,7 out=007"):
        assert "resume=007" in torchsdn(line, status=1).err
    assert contents("007") == before


def test_files_of_format_1_are_still_read(torchsdn):
    """The fixture is `torchsdn init=equidistant n=5 init.high=4 eps=1 steps=2`. Five such agents agree after six."""
    shutil.copytree(FIXTURE, "sweep/0")
    torchsdn("gather sweep")
    assert rows("sweep/results.csv") == [
        {**row, "distinct": "", "resolution": "", "format": "2"} for row in rows(FIXTURE / "results.csv")
    ]
    torchsdn("init=equidistant n=5 init.high=4 eps=1 steps=2 out=new")
    assert summary("new").keys() >= load_summary(FIXTURE / "summary.json").keys()
    assert rows("new/final.csv") == rows(FIXTURE / "final.csv")
    for name, array in trajectory(FIXTURE).items():
        np.testing.assert_allclose(trajectory("new")[name], 2 if name == "format" else array, rtol=1e-14)
    torchsdn("resume=sweep/0 steps=100")
    assert summary("sweep/0")["steps"] == 6
    assert summary("sweep/0")["clusters"] == [{"center": pytest.approx(2), "size": 5}]


def test_a_graph_whose_nodes_hold_the_states_is_named_once(torchsdn):
    network = nx.Graph()
    network.add_nodes_from([(3, {"opinion": 0.9}), (1, {"opinion": 0.2}), (2, {"opinion": 0.5}), (4, {})])
    network.add_edges_from([(1, 3), (2, 4)])
    nx.write_gml(network, "club.gml")
    line = "model=degroot init=file init.path=club.gml init.drop_missing=true"
    assert "graph=file uses the edges" in torchsdn(f"{line} steps=0").err
    assert "graph.drop_unknown=true" in torchsdn(f"{line} graph=file", status=1).err
    torchsdn(f"{line} graph=file graph.drop_unknown=true out=run")
    last = {row["id"]: float(row["last"]) for row in rows("run/final.csv")}
    assert last == pytest.approx({"1": 0.55, "2": 0.5, "3": 0.55})
    assert "graph.path" in torchsdn("graph=file", status=1).err


def test_a_sweep_that_the_first_release_stored_on_a_graph_is_launched_again(torchsdn):
    Path("links.txt").write_text("0 1\n1 2\n")
    line = "-m model=degroot graph=file graph.path=links.txt seed=0,1 out=sweep"
    torchsdn(f"{line} steps=1")
    for path in Path("sweep").glob("*/.hydra/config.yaml"):
        text = re.sub(r"  (numbering|symmetrize|matrix): null\n", "", path.read_text())
        path.write_text(text.replace("directed: null", "directed: false"))
    assert "graph.directed=False" in torchsdn(f"{line} graph.directed=true", status=1).err
    torchsdn(f"{line} steps=2")
    assert summary("sweep/1")["steps"] == 2
