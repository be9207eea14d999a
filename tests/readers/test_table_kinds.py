"""Tables as surveys and other programs save them."""

import gzip
import io
import pickle
import tarfile
import zipfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import torchsdn as sdn
from torchsdn.readers.panels import read_panel
from torchsdn.readers.states import read_agents

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCALE = ["Disagree", "Neutral", "Agree"]
FRAME = pd.DataFrame({"name": ["ann", "bo"], "opinion": [0.2, 0.5]})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(content):
    Path("table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "table"


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, text in members.items():
                archive.writestr(name, text)

    return written(write)


def tarred(file):
    FRAME.to_csv("inside.csv")
    with tarfile.open(fileobj=file, mode="w:bz2") as archive:
        archive.add("inside.csv")
        archive.add("inside.csv", "README.txt")


@pytest.mark.parametrize(
    "write",
    [
        FRAME.to_stata,
        lambda file: FRAME.to_stata(file, version=118),
        lambda file: np.savez(file, name=["ann", "bo"], opinion=[0.2, 0.5], other=np.eye(3)),
        lambda file: scipy.io.savemat(file, {"name": FRAME.name.to_numpy(object), "opinion": [0.2, 0.5], "n": 2}),
        lambda file: file.write(zipped({"a/b.csv": FRAME.to_csv(), "__MACOSX/._b.csv": ""})),
        tarred,
    ],
)
def test_binary_tables(write):
    agents = read_agents(save(written(write)), "opinion", id="name")
    assert (agents.states.tolist(), agents.ids) == ([0.2, 0.5], ["ann", "bo"])


def test_statas_labelled_values_are_numbers_unless_levels_name_their_words():
    path = save(written(pd.DataFrame({"q": pd.Categorical(["Agree", "Disagree"], SCALE)}).to_stata))
    assert sdn.read_states(path).tolist() == [2, 0]
    assert sdn.read_states(path, levels={"agree": 1, "disagree": -1}).tolist() == [1, -1]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD", "SAS"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "R data"),
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "R data"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"MATLAB 7.3 MAT-file, Platform", r"MATLAB 7\.3"),
        (b"MATLAB 5.0 MAT-file, cut short", "not valid MATLAB"),
        (b"<stata_dta><header>", "not valid Stata"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (pickle.dumps([0.5]), "pickle"),
        (written(lambda file: torch.save(torch.ones(2), file)), "PyTorch"),
        (zipped({"content.xml": "", "mimetype": ""}), "OpenDocument"),
        (zipped({"a.csv": "1", "b.csv": "2"}), "zip archive holds 2 files: 'a.csv', 'b.csv'"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\n<!DOCTYPE html>\n<html>", "HTML"),
        (b'[{"x": 0.5}, {"x": 1}]', "JSON"),
        (b"digraph G {\n a -> b;\n}\n", "Graphviz"),
        (b"DL n=3\nformat = edgelist1\ndata:\n1 2\n", "UCINET"),
        (b"c remark\np edge 2 1\ne 1 2\n", "DIMACS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_refused_by_name(content, name):
    for read in (sdn.read_states, sdn.Graph.read):
        with pytest.raises(ValueError, match=f"^table: .*{name}"):
            read(save(content))


@pytest.mark.parametrize(
    "name", ["respondent_id", "caseid", "pid", "participant", "ResponseId", "Subject No.", "mturkid"]
)
def test_ids_are_no_coordinate(name):
    with pytest.raises(ValueError, match=f"'{name}' may hold ids"):
        sdn.read_states(save(f"x,{name}\n0.2,4107\n0.25,5230\n0.3,901\n"))


def test_answers_named_like_ids_are_states():
    path = save("party_id,covid,response\n1,0.5,3\n1,0.25,3\n")
    assert sdn.read_states(path).tolist() == [[1, 0.5, 3], [1, 0.25, 3]]


@pytest.mark.parametrize(
    "below",
    [
        'Response ID,"Rate\nthe park"\n"{""ImportId"":""_recordId""}","{""ImportId"":""QID1""}"\n',
        "Response ID,Rate the park\n",
    ],
)
def test_qualtrics_keeps_its_first_header(below):
    agents = read_agents(save(f"ResponseId,Q1\n{below}R_a,2\nR_b,5\n"), id=0)
    assert (agents.states.tolist(), agents.names, agents.ids) == ([2, 5], ["Q1"], ["R_a", "R_b"])
    path = save(f"ResponseId,Q1\n{below}R_a,Agree\nR_b,Neutral\n")
    assert sdn.read_states(path, "Q1", levels=SCALE).tolist() == [2, 1]


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("Timestamp,More trees\n2025/01/02 10:00,Agree\n2025/01/02 10:05, disagree\n", None, [2, 0]),
        ("Spring poll,\nwho,view\nann,Agree\nbo,Neutral\n", None, [2, 1]),
        ("Agree\nNeutral\n", None, [2, 1]),
        ("view\nAgree\nNeutral\n", 0, [2, 1]),
        ("q,age\nAgree,30\nDisagree,41\n", ["age", "q"], [[30, 2], [41, 0]]),
    ],
)
def test_levels(text, columns, expected):
    assert sdn.read_states(save(text), columns, levels=SCALE).tolist() == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("opinion\n45%\n50%\n", {}, "line 2: column 'opinion' holds '45%'"),
        ("name,opinion\nann,NA\nbo,NA\n", {"columns": 1}, "line 2: column 'opinion' holds 'NA'"),
        ("mood\nglad\nsad\n", {}, r"line 2: .*'mood' are words: 'glad', 'sad'.*levels=\.\.\."),
        ("q\nAgree\nAgre\n", {"levels": SCALE}, "line 3: .*'Agre', which levels does not list"),
        ("q\n1\n2\n", {"levels": SCALE}, "no answer is one of levels"),
        ("q\nAgree\n", {"levels": "Agree"}, "levels must be"),
        ("q\nAgree\n", {"levels": ["Agree", "agree"]}, "levels must be"),
        ("x,w\n1,2\n2,0\n", {"mass": "w"}, "line 3: column 'w' holds 0, but mass needs positive weights"),
        ("x,w\n1,-1\n", {"mass": "w", "drop_missing": True}, "No row has one"),
        ("x,w\n1,2\n2,\n", {"mass": "w"}, "line 3: column 'w' is empty"),
        ("x,w\n1,2\n", {"mass": "weight"}, "mass: there is no column 'weight'"),
    ],
)
def test_mistakes(text, options, message):
    with pytest.raises(ValueError, match=message):
        read_agents(save(text), **options)


def test_masses_stay_with_their_agents():
    with pytest.warns(UserWarning, match="dropped 1 row"):
        agents = read_agents(
            save("id,w,x\na,2,0.1\nb,0,0.2\nc,,0.3\nd,0.5,0.4\n"), id="id", mass="w", drop_missing=True
        )
    assert (agents.ids, agents.states.tolist(), agents.mass.tolist()) == (["a", "d"], [0.1, 0.4], [2, 0.5])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("w1,w2,w3\n0.1,0.2,0.3\n0.9,0.8,0.7\n", {}),
        ("respondent,wave,opinion\n1,1,0.1\n1,2,0.2\n1,3,0.3\n2,3,0.7\n2,2,0.8\n2,1,0.9\n", {}),
        ("wave,who,x\nw10,a,0.3\nw10,b,0.7\nw9,a,0.2\nw9,b,0.8\nw8,a,0.1\nw8,b,0.9\n", {}),
        (
            "pid,date,x,age\n1,2024-02-01,0.3,5\n1,2023-12-01,0.1,5\n1,2024-01-01,0.2,5\n"
            "2,2024-02-01,0.7,6\n2,2023-12-01,0.9,6\n2,2024-01-01,0.8,6\n",
            {"columns": ["x"]},
        ),
        ("t,a,b\n0,0.1,0.9\n1,0.2,0.8\n2,0.3,0.7\n", {"time": "t"}),
        ("date,w1,w2,w3\n2024-01-01,0.1,0.2,0.3\n2024-01-02,0.9,0.8,0.7\n", {"columns": ["w1", "w2", "w3"]}),
    ],
)
def test_a_panel_in_any_layout(text, options):
    assert read_panel(save(text), **options).states.tolist() == [[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,wave,x\n1,1,0.1\n1,2,0.2\n1,2,0.3\n", "line 4: this agent and time are also at line 3"),
        ("id,wave,x,y\n1,1,0.1,1\n1,2,0.2,1\n", "more than one column may be the state"),
        ("id,wave,x\n1,1,0.1\n1,NA,0.2\n", "line 3: .*'NA', and not a time"),
    ],
)
def test_mistakes_in_a_panel(text, message):
    with pytest.raises(ValueError, match=message):
        read_panel(save(text))


@pytest.mark.parametrize(
    ("times", "message"), [((1, 2, 4), "unevenly spaced"), (("pre", "mid", "post"), "order that they appear")]
)
def test_what_is_assumed_of_the_times_is_reported(times, message):
    with pytest.warns(UserWarning, match=message):
        panel = read_panel(save("id,wave,x\n" + "".join(f"a,{time},{k}\n" for k, time in enumerate(times))))
    assert panel.states.tolist() == [[0], [1], [2]]


WAVES = pd.DataFrame(
    [(who, wave, who + wave / 100) for who in (7, 8, 9) for wave in (8, 9, 10, 11)], columns=["pid", "wave", "op"]
)


@pytest.mark.parametrize("values", ["op", None])
@pytest.mark.parametrize("name", [int, "w{}".format, "{}th".format])
def test_a_pivots_waves_are_in_order_of_time(name, values):
    chosen = {} if values is None else {"values": values}
    WAVES.assign(wave=WAVES.wave.map(name)).pivot(index="pid", columns="wave", **chosen).to_csv("wide.csv")
    with nullcontext() if name is int and values else pytest.warns(UserWarning, match="in the order|several levels"):
        panel = read_panel("wide.csv", id="pid")
    assert panel.ids == ["7", "8", "9"]
    assert panel.states.tolist() == [[who + wave / 100 for who in (7, 8, 9)] for wave in (8, 9, 10, 11)]


@pytest.mark.parametrize("names", ["lag2,lag1", "day-14,day-7", "12_months_before,6_months_before", "2020.25,2020.5"])
def test_waves_in_an_order_of_the_users_own_stay_in_it(names):
    with nullcontext() if "." in names else pytest.warns(UserWarning, match="in the order"):
        assert read_panel(save(f"{names}\n0.1,0.2\n0.9,0.8\n"), header=True).states.tolist() == [[0.1, 0.9], [0.2, 0.8]]


@pytest.mark.parametrize("top", ["ann,3,3", "id,x,x\nann,3,3"])
def test_an_early_empty_row_is_no_header(top):
    with pytest.warns(UserWarning, match="dropped 1 row"):
        states = sdn.read_states(save(f"{top}\nbo,1,2\ncy,,\ndi,4,5\n"), [1, 2], drop_missing=True)
    assert states.tolist() == [[3, 3], [1, 2], [4, 5]]


def test_an_indented_title_is_no_header():
    assert sdn.read_states(save("  opinion\n0.15 0.25\n0.35 0.45\n")).tolist() == [[0.15, 0.25], [0.35, 0.45]]


def test_numbers_that_also_name_other_columns_get_a_remedy():
    path = save("pid,0,1,2\n7,0.1,0.2,0.3\n8,0.9,0.8,0.7\n")
    with pytest.warns(UserWarning, match=r"columns=\['1', '2'\]"):
        assert sdn.read_states(path, [1, 2]).tolist() == [[0.1, 0.2], [0.9, 0.8]]
    assert sdn.read_states(path, ["1", "2"]).tolist() == [[0.2, 0.3], [0.8, 0.7]]
    with (
        pytest.warns(UserWarning, match="--columns=1,2,3"),
        pytest.raises(ValueError, match="'pid' cannot hold states"),
    ):
        read_panel(path, [0, 1, 2], id="pid", option_prefix="--")
    assert read_panel(path, [1, 2, 3], id="pid").states.tolist() == [[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]]


def test_columns_of_several_levels():
    frame = pd.DataFrame({"g": list("aabb"), "x": [1.0, 2, 3, 5], "y": [0.0, 4, 6, 8]})
    frame.groupby("g").agg(["min", "max"]).to_csv("levels.csv")
    assert sdn.read_states("levels.csv", ["x_max", "y_min"]).tolist() == [[2, 0], [5, 6]]


@pytest.mark.parametrize("answers", [[[1, 2, 5], [4, 4, 3], [5, 2, 2]], [3, 1, 3, 5]])
def test_pandas_own_header_above_whole_numbers_is_pointed_out(answers):
    pd.DataFrame(answers).to_csv("answers.csv", index=False)
    with pytest.warns(UserWarning, match="header=True"):
        sdn.read_states("answers.csv")
    assert sdn.read_states("answers.csv", header=True).tolist() == answers


@pytest.mark.parametrize("rows", [[0, 1], [1, 0]])
def test_a_table_as_pandas_prints_it(rows):
    assert sdn.read_states(save(FRAME.loc[rows].to_string()), "opinion").tolist() == FRAME.opinion[rows].tolist()
