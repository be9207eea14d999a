"""Each remedy is cut out of its message and followed: in Python, as the command's keys, and as the flags of a fit."""

import ast
import csv
import io
import re
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from command import command, settings  # noqa: F401

import torchsdn as sdn
from torchsdn.cli.build import scene_of

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
CHAIN = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
SQUARE = [[1, 3, 4, 5], [2, 0, 7, 1], [5, 5, 0, 2], [9, 8, 7, 0]]
ONE_WAY = "graph [ directed 1 node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 value 3 ] ]"

_PYTHON = r"\w+=(?:True|False|\d+|'[^']*'|\[[^\]]*\])"
_SHELL = r"'(?:init\.|graph\.|--)(?:[^']|'\"'\"')*'|(?:init|graph)\.\w+=\w+|--[\w-]+(?:=\w+|(?![\w=-]))"


def offered(message, pattern, joint):
    """The remedies in their order. Options that stand together are one remedy."""
    return re.findall(rf"(?<!\S)(?:{pattern})(?:{joint}(?:{pattern}))*", message)


def attempt(read):
    """The result, and the first complaint."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = read()
        except ValueError as error:
            return None, str(error)
    told = [str(each.message) for each in caught if each.category is UserWarning]
    return result, next((text for text in told if not re.search(": (dropped|took) ", text)), None)


def in_python(group, given, remedies):
    call = ast.parse(f"f({', '.join(remedies)})", mode="eval").body
    options = {**given, **{each.arg: ast.literal_eval(each.value) for each in call.keywords}}
    return sdn.read_states("data", **options) if group == "init" else sdn.Graph.read("data", **options)


def as_keys(group, given, remedies):
    keys = [f"{group}.{name}={value}".replace(" ", "") for name, value in given.items() if name not in ("n", "ids")]
    if "ids" in given:
        Path("agents").write_text("name,x\n" + "".join(f"{name},0.5\n" for name in given["ids"]))
        keys.append("init=file init.path=agents init.id=name")
    keys += [f"n={given['n']}"] if "n" in given else []
    scene = scene_of(settings(" ".join([f"{group}=file {group}.path=data", *keys, *remedies])))
    return scene.x0 if group == "init" else scene.graph


def plain(result):
    if not isinstance(result, sdn.Graph):
        return result.tolist()
    n = result.n or int(max(*result.i, *result.j)) + 1
    found = np.diag(np.zeros(n) if result.self_weight is None else result.self_weight.numpy())
    found[result.i.numpy(), result.j.numpy()] = 1 if result.weight is None else result.weight.numpy()
    return (found if result.directed else found + np.triu(found, 1).T + np.tril(found, -1).T).tolist()


def archive():
    file = io.BytesIO()
    np.savez(file, a=np.eye(2), b=np.ones(3))
    return file.getvalue()


# The file, what the user gave, which of each message's remedies to take, and the right result.
GRAPHS = {
    "from 1": ("1 2\n2 3\n", {}, [0], PATH),
    "from 0 after all": ("1 2\n", {}, [1], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]),
    "from 1, with n": ("1 2\n2 3\n", {"n": 3}, [0], PATH),
    "from 1, with ids from 0": ("1 2\n2 3\n", {"ids": [0, 1, 2]}, [0], PATH),
    "rows, with names as ids": ("0 1\n1 2\n", {"ids": ["a", "b", "c"]}, [0], PATH),
    "gaps": ("730 910\n500 730\n", {}, [0], PATH),
    "huge ids": ("5 98765432101\n98765432101 98765432109\n", {}, [0], PATH),
    "an unknown node": ("a b\nb c\nc d\n", {"ids": ["a", "b", "c"]}, [0], PATH),
    "times": ("0 1 1600000000\n1 2 1600000900\n0 1 1600001000\n", {}, [0], PATH),
    "times first": ("1600000000 0 1\n1600000900 1 2\n", {}, [0], PATH),
    "seconds first": ("20 0 1\n40 1 2\n80 0 1\n140 0 1\n", {}, [0], PATH),
    "said both ways": ("# Directed graph, made undirected\n0 1\n1 2\n", {}, [1], PATH),
    "a mistyped direction": ("Source,Target,Type\na,b,Directed\nb,c,Directd\n", {}, [0], CHAIN),
    "weights and times": ("0,1,1,1289241911.7\n1,2,1,1289241941.5\n", {}, [0], PATH),
    "a named weight": ("from,to,calls made\n0,1,2\n", {}, [0], [[0, 2], [2, 0]]),
    "a weight each way": ("0 1 2\n1 0 3\n", {}, [0], [[0, 2], [3, 0]]),
    "repeats each way": ("0 1 2\n1 0 3\n1 2 1\n0 1 4\n", {}, [0], PATH),
    "a square table": ("\n".join(" ".join(map(str, row)) for row in SQUARE), {}, [0, 0], SQUARE),
    "empty cells": (",a,b,c\na,,1,\nb,1,,1\nc,,1,\n", {}, [0], PATH),
    "a size row": ("3 3\n0 1\n1 2\n1 0\n", {}, [0], PATH),
    "a header": ("who,whom\na,b\nb,c\n", {}, [0], PATH),
    "arrows": ("a -> b\nb -> c\n", {}, [0], CHAIN),
    "a kind of tie": ("a b kin\nb c work\n", {}, [0], PATH),
    "a value": (ONE_WAY, {}, [0], [[0, 3], [0, 0]]),
    "against GML": (ONE_WAY, {"directed": False, "weight": False}, [1], [[0, 1], [1, 0]]),
}
TABLES = {
    "words": ("When,More trees?\n1/2 10:00,Agree\n1/2 10:05,Disagree\n1/2 10:09,Neutral\n", {}, [0], [2, 0, 1]),
    "an answer that no one gave": ("My view\nStrongly agree\nSomewhat agree\n", {}, [0], [3, 2]),
    "no opinion": ("id,q\n1,Agree\n2,Don't know\n3,Disagree\n", {"columns": "q"}, [0, 0], [1, 0]),
    "words at the ends": ("q,id\n1 - Never,a\n2,b\n5 - Always,c\n", {"columns": "q"}, [0], [0, 1, 4]),
    "numbered words": ("id,q\n1,1 - Disagree\n2,3 - Agree\n3,2 - Neutral\n", {"columns": "q"}, [0], [0, 2, 1]),
    "two headers": ("who,Q1\nYour name,Rate the park\na,2\nb,5\n", {"columns": "Q1"}, [0], [2, 5]),
    "a title": ("Survey\nx\n1.5\n2\n", {}, [1], [1.5, 2]),
    "decimal commas": ("1,5\n2,25\n", {}, [1], [1.5, 2.25]),
    "two columns": ("1,5\n2,25\n", {}, [0], [[1, 5], [2, 25]]),
    "a row like a comment": ("id,x\na,1\n#b,2\n", {"columns": "x"}, [0], [1, 2]),
    "a comment like a row": ("id,x\na,1\n#b,2\nc,3\n", {"columns": "x"}, [1], [1, 3]),
    "a total": ("id,x\na,1\nb,2\nTotal,3\n", {"columns": "x"}, [0], [1, 2]),
}


@pytest.mark.parametrize(
    ("read", "pattern", "joint"), [(in_python, _PYTHON, ", "), (as_keys, _SHELL, " ")], ids=["python", "keys"]
)
@pytest.mark.parametrize("case", [*GRAPHS, *TABLES])
def test_following_a_remedy_gives_the_right_result(tmp_path, monkeypatch, case, read, pattern, joint):
    monkeypatch.chdir(tmp_path)
    group, (text, given, choices, expected) = ("graph", GRAPHS[case]) if case in GRAPHS else ("init", TABLES[case])
    Path("data").write_text(text)
    remedies = []
    for choice in choices:
        _, complaint = attempt(lambda: read(group, given, remedies))
        remedies.append(offered(complaint, pattern, joint)[choice])
    result, complaint = attempt(lambda: read(group, given, remedies))
    assert complaint is None
    assert plain(result) == expected


def test_an_archive_names_its_arrays(tmp_path):
    (tmp_path / "data").write_bytes(archive())
    with pytest.raises(ValueError, match=r"npz file holds several arrays.*'a' of shape \(2, 2\), 'b'.*sheet="):
        sdn.read_states(tmp_path / "data")
    assert sdn.read_states(tmp_path / "data", sheet="a").tolist() == [[1, 0], [0, 1]]


def waves(links=1):
    """Four waves of twelve agents under HK with the bound 0.25, as (agent, wave)."""
    states = [np.random.default_rng(1).random(12)]
    for _ in range(3):
        near = (np.abs(states[-1][:, None] - states[-1]) <= 0.25) * links
        states.append(near @ states[-1] / near.sum(1))
    return np.array(states).T


def fitted(torchsdn, line):
    Path("fit.csv").unlink(missing_ok=True)
    outcome = torchsdn(f"fit data {line} -o fit.csv")
    (row,) = csv.DictReader(Path("fit.csv").read_text().splitlines())
    assert float(row["low"]) <= 0.25 <= float(row["high"]) < float(row["low"]) + 0.1
    return outcome


def long_form(header, states, leave_out=None):
    rows = (f"p{i},{t},{x}\n" for (i, t), x in np.ndenumerate(states) if (i, t) != leave_out)
    Path("data").write_text(header + "\n" + "".join(rows))


def test_a_fit_follows_its_own_advice(torchsdn):
    states = np.vstack([waves(), np.full(4, 9.0)])
    long_form("a,b,x", states, leave_out=(12, 2))
    flags = []
    for cause in ("look like an agent and a time", "'p12' has no number at time '2'"):
        complaint = torchsdn(f"fit data {' '.join(flags)}", status=1).err
        assert cause in complaint
        flags.append(offered(complaint, _SHELL, " ")[0])
    assert "dropped 1 agent" in fitted(torchsdn, " ".join(flags)).err
    states[12, 2] = np.nan
    np.savetxt("data", states, delimiter=",", header="w1,w2,w3,w4", comments="")
    (flag,) = offered(torchsdn("fit data", status=1).err, _SHELL, " ")
    assert "dropped 1 row" in fitted(torchsdn, flag).err


def test_a_fit_matches_a_graph_to_a_long_table_by_id(torchsdn):
    network = nx.gnp_random_graph(12, 0.7, seed=0)
    long_form("respondent,wave,opinion", waves(nx.to_numpy_array(network) + np.eye(12)))
    Path("links").write_text("".join(f"p{a} p{b}\n" for a, b in list(network.edges)[::-1]))
    assert not fitted(torchsdn, "graph=file graph.path=links").err
