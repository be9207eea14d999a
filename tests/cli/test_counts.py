"""The command's clusters and watched values, in the print and in every file."""

import csv
import shutil
from pathlib import Path

import pytest
from command import assert_same_run, command, summary, trajectory  # noqa: F401
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run_format_2"


def logged(folder, tag):
    return [point.value for point in EventAccumulator(folder).Reload().Scalars(tag)]


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("line", "count"), [("model=lazy_hk tol=1e-4", 4), ("method=subgradient", 4), ("noise=0.005 eps=0.2 steps=200", 2)]
)
def test_the_count_is_that_of_the_lines_in_the_figure(line, count, torchsdn):
    assert f"clusters     {count}: " in torchsdn(f"{line} out=run").out
    assert (len(summary("run")["clusters"]), summary("run")["distinct"]) == (count, True)
    assert logged("run", "result/clusters") == logged("run", "network/clusters")[-1:] == [count]
    assert len({row["cluster"] for row in rows("run/final.csv")}) == count


def test_a_table_gives_no_count_where_there_are_no_distinct_clusters(torchsdn):
    torchsdn("steps=1 out=sweep/0")
    torchsdn("cluster_tol=0.5 out=sweep/1")
    assert "not distinct" in torchsdn("gather sweep").out.splitlines()[1]
    assert (logged("sweep/0", "result/distinct"), summary("sweep/1")["resolution"]) == ([0], 0.5)
    assert rows("sweep/results.csv")[0]["distinct"] == "False"


def test_watched_values_are_saved_logged_and_resumed(torchsdn):
    Path("own_measures.py").write_text("def top(x, plus=0):\n    return x.amax((1, 2)) + plus\n")
    watch = "'watch=[variance,diameter,own_measures.top,{_target_:own_measures.top,name:above,plus:1}]'"
    line = f"init=equidistant n=3 init.high=2 eps=1 stop_early=false {watch}"
    torchsdn(f"{line} steps=3 out=whole")
    expected = {
        "variance": [2 / 3, 1 / 6, 0, 0],
        "diameter": [2, 1, 0, 0],
        "top": [2, 1.5, 1, 1],
        "above": [3, 2.5, 2, 2],
    }
    torchsdn(f"{line} steps=1 out=parts")
    torchsdn("resume=parts steps=3")
    assert_same_run("whole", "parts")
    for name, values in expected.items():
        assert trajectory("parts")[f"watch/{name}"].tolist() == pytest.approx(values)
        assert logged("parts", f"watch/{name}") == pytest.approx(values)
        assert summary("parts")["watched"][name] == pytest.approx({"first": values[0], "last": values[-1]})


@pytest.mark.parametrize(
    ("line", "message"),
    [("watch=[varaince]", "Did you mean variance"), ("watch=[mean,mean]", "twice"), ("watch=[3]", "_target_")],
)
def test_a_mistake_in_watch_is_named(line, message, torchsdn):
    assert message in torchsdn(f"{line} out=run", status=1).err and not Path("run").exists()


def test_files_of_format_2_are_read_and_resumed(torchsdn):
    """The fixture is `torchsdn init=equidistant n=5 init.high=4 eps=1 steps=2 watch=[diameter]`."""
    shutil.copytree(FIXTURE, "sweep/0")
    torchsdn("gather sweep")
    assert rows("sweep/results.csv")[0].items() >= rows(FIXTURE / "results.csv")[0].items()
    torchsdn("resume=sweep/0 steps=100")
    assert (summary("sweep/0")["steps"], summary("sweep/0")["clusters"]) == (6, [{"center": 2, "size": 5}])
    diameters = trajectory("sweep/0")["watch/diameter"].tolist()
    assert diameters[:3] == trajectory(FIXTURE)["watch/diameter"].tolist() == [4, 3, 2.5] and diameters[6] == 0
