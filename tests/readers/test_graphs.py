import unicodedata

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsdn.parts.graph import Graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PATH = {(0, 1): 1, (1, 2): 1}
WEIGHTED = {(0, 1): 0.5, (1, 2): 2}


@pytest.fixture
def save(tmp_path):
    def write(text, name="edges.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def edges(graph):
    weights = [1] * len(graph.i) if graph.weight is None else graph.weight.tolist()
    pairs = zip(graph.i.tolist(), graph.j.tolist(), strict=True)
    return {pair if graph.directed else tuple(sorted(pair)): w for pair, w in zip(pairs, weights, strict=True)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1\n1 2\n", PATH),
        ("0,1\n1,2\n2,1\n0,1\n", PATH),
        ("\ufeff0;1\r\n\r\n1;2\r\n", PATH),
        ("# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n", PATH),
        ("% sym unweighted\n0 1\n# more\n1 2 # the last one\n", PATH),
        ("0.000000e+00 1.000000e+00\n1.000000e+00 2.000000e+00\n", PATH),
        ("u,v\n0,1\n1,2\n", PATH),
        (",0,1\n0,0,1\n1,1,2\n", PATH),
        ("Id,Type,Target,Source\na,Undirected,1,0\nb,Undirected,2,1\n", PATH),
        ("0 1 {}\n1 2 {}\n", PATH),
        ("0 1 0.5\n1 2 2\n", WEIGHTED),
        ("# my edge list\n0 1 0.5\n1 2 2\n", WEIGHTED),
        ("from;to;Weight;year\n0;1;0,5;2020\n1;2;2;2021\n", WEIGHTED),
        ("0 1 {'weight': np.float64(0.5), 'kind': 'a b'}\n1 2 {'weight': 2}\n", WEIGHTED),
    ],
)
def test_edge_lists(save, text, expected):
    graph = Graph.read(save(text))
    assert (edges(graph), graph.directed, graph.n, graph.nodes) == (expected, False, None, None)


def test_the_first_node_listens_to_the_second(save):
    assert edges(Graph.read(save("0 1 0.5\n1 0 2\n"), directed=True)) == {(0, 1): 0.5, (1, 0): 2}


def test_an_array_of_edges(tmp_path):
    np.save(tmp_path / "edges.npy", [[0, 1, 0.5], [1, 2, 2]])
    assert edges(Graph.read(tmp_path / "edges.npy")) == WEIGHTED


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("zoë ann\nann NA\n", ["zoë", "ann", "NA"]),
        ('Source,Target\n"Lee, Z",Ann B\nAnn B,Agent #2\n', ["Lee, Z", "Ann B", "Agent #2"]),
        ("Zoe Lee\tAnn B\nAnn B\tBo C\n", ["Zoe Lee", "Ann B", "Bo C"]),
        ("zoe,ann\nann,7\n", ["zoe", "ann", "7"]),
    ],
)
def test_names_become_agents_in_order_of_appearance(save, text, nodes):
    graph = Graph.read(save(text, encoding="utf-16"))
    assert (edges(graph), graph.nodes, graph.n) == (PATH, nodes, 3)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("b a\na zoe\u0308\n", ["zoë", "a", "b", "alone"]),
        ("30 20\n20 10\n", ["10", "20", "30", "40"]),
        ("3 2\n2 1\n", np.arange(1, 5)),
        ("3.0 2.0\n2.0 1.0\n", ["1", "2", "3", "4"]),
        ("07 7\n7 007\n", ["007", "7", "07", "8"]),
        ("9007199254740993 5\n5 9007199254740992\n", ["9007199254740992", "5", "9007199254740993", "6"]),
    ],
)
def test_nodes_match_ids(save, text, ids):
    graph = Graph.read(save(text), ids=ids, directed=True)
    assert (edges(graph), graph.n) == ({(2, 1): 1, (1, 0): 1}, 4)


@pytest.mark.parametrize("agents", [{"n": 3}, {"ids": ["0", "1", "2"]}])
def test_a_node_without_an_agent(save, agents):
    path = save("0,1\n1,556\n1,2\n556,0\n")
    with pytest.raises(ValueError, match=r"line 2: .*node '556'.*graph\.drop_unknown=true to drop 2 edges"):
        Graph.read(path, option_prefix="graph.", **agents)
    with pytest.warns(UserWarning, match="dropped 2 edges of the node '556'"):
        graph = Graph.read(path, drop_unknown=True, **agents)
    assert (edges(graph), graph.n) == (PATH, 3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 1\n1 1\n1 2\n", {}, "line 2: left out 1 edge"),
        ("a,b\nx,\nb,c\n", {"drop_missing": True}, "dropped 1 row"),
        ("0 1\n#5 6\n1 2\n", {}, "line 2: skipped 1 comment"),
        ("x y 1\na b\nb c\n", {}, "line 1: 'x y 1' was skipped as a title"),
        ("a b\nb c\n", {"n": 3}, "order that they appear"),
    ],
)
def test_what_is_left_out_or_assumed_is_reported(save, text, options, message):
    with pytest.warns(UserWarning, match=message):
        assert edges(Graph.read(save(text), **options)) == PATH


def test_an_unfamiliar_header_above_names(save):
    path = save("who,whom\na,b\nb,c\n")
    with pytest.warns(UserWarning, match="header=True"):
        Graph.read(path)
    with pytest.raises(ValueError, match="header=True"):
        Graph.read(path, ids=["a", "b", "c"])
    assert edges(Graph.read(path, header=True)) == edges(Graph.read(path, columns=["who", "whom"])) == PATH


def test_a_third_column_need_not_be_a_weight(save):
    path = save("source,target,calls\n0,1,0.5\n1,2,2\n")
    with pytest.raises(ValueError, match=r"'calls'.*weight=False"):
        Graph.read(path)
    assert (edges(Graph.read(path, weight="calls")), edges(Graph.read(path, weight=False))) == (WEIGHTED, PATH)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml])
def test_gml_and_graphml(tmp_path, write, kind):
    network = kind([("zoë", "ann", {"weight": 0.5}), ("ann", "bo", {"weight": 2.0})])
    network.add_node("alone")
    write(network, tmp_path / "network")
    graph = Graph.read(tmp_path / "network")
    assert (edges(graph), graph.nodes, graph.n) == (WEIGHTED, ["zoë", "ann", "bo", "alone"], 4)
    assert graph.directed == network.is_directed()
    assert edges(Graph.read(tmp_path / "network", ids=["x", "zoë", "ann", "bo"])) == {(1, 2): 0.5, (2, 3): 2}
    write(nx.convert_node_labels_to_integers(network), tmp_path / "network")
    graph = Graph.read(tmp_path / "network")
    assert (edges(graph), graph.n) == (WEIGHTED, 4)


def test_gml_without_labels_and_with_a_repeated_edge(save):
    text = "graph [ node [ id 1 ] node [ id 0 ] edge [ source 0 target 1 value 3 ] edge [ source 1 target 0 value 3 ] ]"
    with pytest.warns(UserWarning, match="weight='value'"):
        assert edges(Graph.read(save(text))) == {(0, 1): 1}
    assert edges(Graph.read(save(text), weight="value")) == {(0, 1): 3}


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_matrix])
def test_matrix_market(tmp_path, form):
    path = tmp_path / "w.mtx"
    scipy.io.mmwrite(path, form([[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]]))
    graph = Graph.read(path)
    assert (edges(graph), graph.directed, graph.n, graph.self_weight) == (WEIGHTED, False, 3, None)
    scipy.io.mmwrite(path, form([[0.25, 0.75], [0, 1]]))
    with pytest.warns(UserWarning, match="diagonal=True"):
        Graph.read(path)
    graph = Graph.read(path, diagonal=True)
    assert (edges(graph), graph.directed, graph.self_weight.tolist()) == ({(0, 1): 0.75}, True, [0.25, 1])


MATRIX = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 1 1\n1 2 1\n1 0 3\n", {}, "line 3: .*weight 3.0, but 1.0 at line 1.*directed=True"),
        ("0 1 1\n1 2 nan\n", {}, "line 2: column 2 holds 'nan'"),
        ("0 1\n1 2\n3\n", {}, "line 3: column 1 is empty"),
        ("0 1\n1 2\n2 3 4\n", {}, "line 3.*3 cells"),
        ("0 1234567890123\n", {}, "line 1.*'1234567890123'.*Without ids"),
        ("0 1\n1 -2\n", {}, "line 2.*'-2'"),
        ("0 1\n1 2.5\n", {}, "line 2.*'2.5'"),
        ("0 1\n1 2\n2 1O\n", {"n": 11}, "line 3.*'1O'"),
        ("1 2\n2 3\n", {"n": 3}, "count from 1"),
        ("a b\n", {"n": 3}, "names 2 nodes.*ids="),
        ("a b\n", {"ids": ["a", "a"]}, "'a' twice"),
        ("a b\n", {"ids": ["x", "y"], "drop_unknown": True}, "No edge matches"),
        ("0\n1\n", {}, "two columns"),
        ("0 1\n", {"columns": [0]}, "columns must be"),
        ("0 1\n", {"directed": "no"}, "directed must be"),
        (",x,y,z\na,0,1,0\nb,1,0,1\nc,1,1,0\nd,0,0,1\n", {"weight": False}, "4 rows and 3 columns"),
        (",x,y,z\na,0,1,0\nb,1,0,1\nc,1,1,0\n", {}, "the row 'a' stands where the columns have 'x'"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\nTotal,1,2,1\n", {}, "Remove the row 'Total', or"),
        (",a,b,Sum\na,0,1,1\nb,1,0,1\nSum,1,1,2\n", {}, "Remove the row 'Sum', the column 'Sum'"),
        (",a,b,c\na,0,1,0\nb,1,0,1?\nc,0,1,0\n", {"weight": False}, "line 3: column 'c' holds '1.'.*Correct it"),
        ("# src dst starttime\n0 1 20\n1 2 40\n", {}, "'starttime' looks like times"),
        ("Ann Lee Bo {}\nBo Cy Roe {}\n", {}, "line 1: .*more than two words"),
        ("[0, 1]\n[1, 2]\n", {}, "brackets"),
        ("(0, 1)\n(1, 2)\n", {}, "nothing around them"),
        ("0: 1 2\n1: 0 2\n", {}, "a colon"),
        ("*Vertices 2\n*Edges\n1 3\n", {}, "Pajek: an edge ends at '3'"),
        ("*Vertices 2\n*Edges\n1 2 0,5\n", {}, "Pajek: the weight in '1 2 0,5'"),
        ("0 1\n", {"numbering": 1}, "numbering must be"),
        ("0 1\n", {"directed": True, "symmetrize": True}, "contradict"),
        ("graph [ node [ id 0 ", {}, "not valid GML"),
        ("<graphml><graph>", {}, "not valid GraphML"),
        (MATRIX + "2 3 1\n1 2 1\n", {}, "square"),
        (MATRIX + "2 2 2\n1 2 1\n", {}, "not valid Matrix Market"),
        (MATRIX + "2 2 1\n1 2 0,5\n", {}, "line 3: '1 2 0,5'"),
        (MATRIX + "2 2 1\n1 2 1\n", {"n": 3}, "2 rows.*3 agents"),
    ],
)
def test_mistakes(save, text, options, message):
    with pytest.raises(ValueError, match=message):
        Graph.read(save(text), **options)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(["a", "à", "a\u0300", "b#", "Å", "c" * 8, "c" * 9, "d" * 70]), min_size=8, max_size=8),
    st.lists(st.sampled_from(["", "", "# a remark\n", "\n", " \t\n"]), min_size=4, max_size=4),
    st.sampled_from([",", ", ", " ", "  ", "\t"]),
    st.sampled_from(["", '"']),
)
def test_names_and_lines_far_into_a_file(tmp_path_factory, names, gaps, delimiter, mark):
    pairs = [("p", "q")] * 201 + [(a, b + "z") for a, b in zip(names[::2], names[1::2], strict=True)]
    lines = [f"{mark}{a}{mark}{delimiter}{b}\n" for a, b in pairs]
    text = "".join(gap + line for gap, line in zip([""] * 201 + gaps, lines, strict=True))
    path = tmp_path_factory.getbasetemp() / "long.txt"
    path.write_text(text + f"p{delimiter}last", encoding="utf-8")
    expected = [tuple(unicodedata.normalize("NFC", name) for name in pair) for pair in [*pairs, ("p", "last")]]
    graph = Graph.read(path, directed=True)
    assert graph.nodes == list(dict.fromkeys(name for pair in expected for name in pair))
    assert {(graph.nodes[i], graph.nodes[j]) for i, j in edges(graph)} == set(expected)
    with pytest.raises(ValueError, match=f"line {len(text.splitlines()) + 1}: .*'last'"):
        Graph.read(path, ids=graph.nodes[:-1])
