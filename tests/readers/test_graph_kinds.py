"""Graphs as collections and other programs save them."""

import inspect
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import torchsdn as sdn
from torchsdn.readers.states import read_agents

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
CHAIN = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
MIXED = [[0, 1, 0], [0, 0, 1], [0, 1, 0]]
TREES, COUNTED = ["ash", "elm", "oak"], ["1", "2", "3"]
GML = "graph [ {} " + "node [ id {} ] " * 3 + "edge [ source {} target {} ] " * 2 + "]"
GEXF = """<gexf xmlns="{}"><graph {}><nodes><node id="0" label="ash"/><node id="1" label="elm"/>
<node id="2" label="oak"/></nodes><edges><edge source="0" target="1" {}/><edge source="1" target="2" {}/></edges>
</graph></gexf>"""
GRAPHML = """<graphml><graph edgedefault="{}"><node id="ash"/><node id="elm"/><node id="oak"/>
<edge source="ash" target="elm" {}/><edge source="elm" target="oak" {}/></graph></graphml>"""
NEW, OLD = "http://www.gexf.net/1.3", "http://www.gexf.net/1.2draft"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("graph").write_text(text)
    return sdn.Graph.read("graph", **options)


def matrix(graph):
    n = graph.n or int(max(*graph.i, *graph.j)) + 1
    found = np.zeros((n, n))
    found[graph.i.numpy(), graph.j.numpy()] = 1 if graph.weight is None else graph.weight.numpy()
    return (found if graph.directed else found + found.T).tolist()


@pytest.mark.parametrize(
    ("text", "expected", "nodes"),
    [
        (GML.format("", 1, 2, 3, 1, 2, 2, 3), PATH, COUNTED),
        (GML.format('comment "a=b"', 1, 2, 3, 1, 2, 2, 3), PATH, COUNTED),
        (GML.format("directed 1", 90, 5, 70, 5, 70, 70, 90), CHAIN, ["5", "70", "90"]),
        ("% sym unweighted\n% 2 3 3\n1 2\n2 3\n", PATH, COUNTED),
        ("% sym unweighted\n% 1 3 3\n1 2\n", [[0, 1, 0], [1, 0, 0], [0, 0, 0]], COUNTED),
        ("% asym unweighted\n1 2\n2 3\n", CHAIN, COUNTED),
        ("% asym positive\n1 2 1 1600000000\n2 3 1 1600000900\n", CHAIN, COUNTED),
        ("# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n730\t910\n500\t730\n", PATH, ["500", "730", "910"]),
        ("# Directed graph (each unordered pair of nodes is saved once): a.txt\n0\t1\n1\t2\n", CHAIN, None),
        ("# Undirected graph: a.txt\n# Nodes: 3 Edges: 2\n1\t2\n2\t3\n", PATH, COUNTED),
        ("# directed: false\n0 1\n1 2\n", PATH, None),
        ("# Two films directed by one person\n0 1\n1 2\n", PATH, None),
        ("# This graph is directed.\n0 1\n1 2\n", CHAIN, None),
        ("# is_directed: True\n0 1\n1 2\n", CHAIN, None),
        ("# Directed? No\n0 1\n1 2\n", PATH, None),
        ("# Directed, no loops\n0 1\n1 2\n", CHAIN, None),
        ("# A non-directed graph, in a force-directed layout\n0 1\n1 2\n", PATH, None),
        ("0 1\n1 2\n# DiGraph with 3 nodes and 2 edges\n", CHAIN, None),
        ("Directed.\nSource,Target\nash,elm\nelm,oak\n", CHAIN, TREES),
        ("Source,Target,Edge type\nash,elm,Directed.\nelm,oak,Directed.\n", CHAIN, TREES),
        ("from,to,is_directed\nash,elm,1\nelm,oak,0\n", MIXED, TREES),
        ("Source,Target,Type\nash,elm,kin\nelm,oak,work\n", PATH, TREES),
        (",ash,elm,oak\nash,FALSE,TRUE,FALSE\nelm,FALSE,FALSE,TRUE\noak,FALSE,FALSE,FALSE\n", CHAIN, TREES),
        ("Source,Target,Type\nash,elm,Directed\nelm,oak,Directed\n", CHAIN, TREES),
        ("Source,Target,Type,Id\nash,elm,Directed,0\nelm,oak,Undirected,1\n", MIXED, TREES),
        ("(0, 0) (0, 1) {}\n(0, 1) ((1, 1), 2) {}\n", PATH, ["(0, 0)", "(0, 1)", "((1, 1), 2)"]),
        ("A Lee\tB Roe\t{}\nB Roe\tCy\t{}\n", PATH, ["A Lee", "B Roe", "Cy"]),
        ('"","ash","elm","oak"\n"ash",0,1,0\n"elm",1,0,1\n"oak",0,1,0\n', PATH, TREES),
        (";oak;ash;elm\nash;0;0;1\nelm;1;0;0\noak;0;0;0\n", CHAIN, TREES),
        ('"A.Lee" "B" "X7"\n"A Lee" 0 1 0\n"B" 1 0 1\n"7" 0 1 0\n', PATH, ["A Lee", "B", "7"]),
        ('"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"3",0,1,0\n', PATH, COUNTED),
        (",1,2,3\n1,0,1,0\n2,0,0,1\n3,0,0,0\n", CHAIN, COUNTED),
        ("ash,elm,oak\n0,1,0\n1,0,1\n0,1,0\n", PATH, TREES),
        ("0 1 0\n1 0 1\n0 1 0\n", PATH, None),
        ('*Vertices 3\n1 "ash"\n2 "elm"\n3 "oak"\n*Arcs\n*Edges\n1 2\n2 3\n', PATH, TREES),
        ("% a remark\n*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n", MIXED, COUNTED),
        ('*Vertices 3\n1 "a"\n2 "a"\n3 "b"\n*Edgeslist\n2 1 3\n', PATH, COUNTED),
        ("*Vertices 3\n*Matrix\n0 1.0 0\n0 0 1\n0 0 0\n", CHAIN, COUNTED),
        (GRAPHML.format("undirected", 'directed="true"', 'directed="true"'), CHAIN, TREES),
        (GRAPHML.format("directed", "", 'directed="false"'), MIXED, TREES),
        ('# a 5" disk\n' + GML.format('comment "two\nlines"', 1, 2, 3, 1, 2, 2, 3), PATH, COUNTED),
        (GEXF.format(OLD, "", "", ""), PATH, TREES),
        (GEXF.format(NEW, "", 'type="directed"', 'type="directed"'), CHAIN, TREES),
        (GEXF.format(NEW, 'defaultedgetype="directed"', "", 'type="undirected"'), MIXED, TREES),
        ("%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n", PATH, None),
        ("0\t1\n" * 290 + "1 2\n" + "0\t1\n", PATH, None),
        ("ash\telm\nelm oak\nash\telm\n", PATH, TREES),
        ("date,i,j\n2024-01-01,0,1\n2024-01-02,1,2\n", PATH, None),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_a_file_is_read_as_it_says(text, expected, nodes):
    graph = read(text)
    assert (matrix(graph), graph.directed, graph.nodes) == (expected, expected in (CHAIN, MIXED), nodes)


WRITERS = {
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "net": nx.write_pajek,
    "json": lambda G, path: Path(path).write_text(json.dumps(nx.node_link_data(G))),
    "csv": lambda G, path: nx.to_pandas_adjacency(G).to_csv(path),
    "xlsx": lambda G, path: nx.to_pandas_adjacency(G).to_excel(path),
    "npy": lambda G, path: np.save(path, nx.to_numpy_array(G, sorted(G))),
    "npz": lambda G, path: scipy.sparse.save_npz(path, nx.to_scipy_sparse_array(G, sorted(G))),
    "mat": lambda G, path: scipy.io.savemat(path, {"A": nx.to_scipy_sparse_array(G, sorted(G), float)}),
    "adjlist": nx.write_multiline_adjlist,
}


@pytest.mark.parametrize("form", WRITERS)
def test_the_karate_club_counted_from_one_has_34_members(form):
    club = nx.Graph()
    club.add_weighted_edges_from((b + 1, a + 1, w) for a, b, w in nx.karate_club_graph().edges(data="weight"))
    WRITERS[form](club, f"club.{form}")
    graph = sdn.Graph.read(f"club.{form}")
    assert (matrix(graph), graph.directed) == (nx.to_numpy_array(club, range(1, 35)).tolist(), False)


def test_a_gml_number_keeps_its_exponent():
    nodes = 'node [ id 0 label "1e3" x 2e-3 y NaN ] node [ id 1 label "b" x -1.5e2 y 1 ] '
    graph = read(f'Creator "a" graph [ {nodes}' + "edge [ source 0 target 1 weight 1e-05 ] " * 2 + "]")
    assert (graph.weight.tolist(), graph.nodes) == ([1e-5], ["1e3", "b"])
    assert sdn.read_states("graph", "x").tolist() == [0.002, -150]


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("a.sif", "a\tpp\tb\n", "SIF"),
        ("a.graph", "3 2\n2\n1 3\n2\n", "METIS"),
        ("a.json", json.dumps(nx.cytoscape_data(nx.path_graph(2))), "Cytoscape JSON"),
    ],
)
def test_a_format_that_resembles_another_is_refused_by_name(name, text, kind):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=f"{kind} file, which torchsdn does not read"):
        sdn.Graph.read(name)


@pytest.mark.parametrize("text", [GEXF.format(OLD, "", "", ""), GRAPHML.format("directed", "", "")])
def test_an_edge_adds_no_node_to_those_listed(text):
    with pytest.raises(ValueError, match="which is no node's id"):
        read(text.replace('target="', 'target="x', 1))


def test_a_bare_adjacency_list_is_read_once_it_is_renamed():
    with pytest.raises(ValueError, match=r"end in \.adjlist"):
        read("# directed\n0 1 2 3\n1 2 3\n2 3\n3\n")
    graph = sdn.Graph.read(Path("graph").rename("graph.adjlist"))
    assert matrix(graph) == np.triu(np.ones((4, 4)), 1).tolist()


def test_the_sides_of_a_bipartite_graph_stay_apart():
    with pytest.warns(UserWarning, match="bipartite"):
        graph = read("% bip unweighted\n% 2 1 2\n1 1\n1 2\n")
    assert matrix(graph) == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def test_the_users_direction_beats_a_lists_own():
    assert str(inspect.signature(sdn.Graph.read).parameters["directed"].default) == "False"
    for text in ("% asym unweighted\n1 2\n2 3\n", "Source,Target,Type\na,b,Directed\nb,c,Directed\n"):
        assert matrix(read(text, directed=False)) == matrix(read(text, symmetrize=True)) == PATH
    assert matrix(read("% sym unweighted\n1 2\n2 3\n", directed=True)) == CHAIN


def test_a_labelled_matrix_is_matched_by_id_with_its_diagonal():
    graph = read(",a,b\na,0.25,0.75\nb,0,1\n", ids=["b", "x", "a"], diagonal=True)
    assert (matrix(graph), graph.self_weight.tolist()) == ([[0, 0, 0], [0, 0, 0], [0.75, 0, 0]], [1, 0, 0.25])


@pytest.mark.parametrize("form", ["gml", "graphml", "gexf", "json"])
@pytest.mark.parametrize("nodes", [["oak", "ash", "elm"], [30, 1, 7]])
def test_the_nodes_states_come_in_the_order_of_the_agents(form, nodes):
    opinions, network = dict(zip(map(str, nodes), [0.9, 0.2, 0.5], strict=True)), nx.path_graph(nodes)
    nx.set_node_attributes(network, {node: {"opinion": opinions[str(node)], "club": "a"} for node in nodes})
    WRITERS[form](network, "network")
    graph, agents = sdn.Graph.read("network"), read_agents("network")
    assert agents.ids == graph.nodes
    assert (
        sdn.read_states("network", "opinion").tolist() == agents.states.tolist() == [opinions[v] for v in graph.nodes]
    )
    del network.nodes[nodes[0]]["opinion"]
    WRITERS[form](network, "network")
    with pytest.raises(ValueError, match=f"node '{nodes[0]}': column 'opinion' is empty"):
        sdn.read_states("network", "opinion")


@pytest.mark.parametrize(
    "kind", ["real general\n1 2 1\n2 3 1", "pattern general\n1 2\n2 3", "real general\n1 1 0\n1 2 1\n2 3 1"]
)
def test_a_missing_size_line_is_spelled_out(kind):
    text = f"%%MatrixMarket matrix coordinate {kind}\n"
    with pytest.raises(ValueError, match="line 2: the size line is missing") as error:
        read(text)
    size = str(error.value).split("'")[-2]
    assert matrix(read(text.replace("general\n", f"general\n{size}\n"))) == CHAIN


def test_a_row_with_another_delimiter_is_not_offered_for_dropping():
    with pytest.raises(ValueError, match=r"line 301: .*'1;2' has another delimiter") as error:
        read("0,1\n" * 300 + "1;2\n")
    assert "drop" not in str(error.value).partition("line 301")[2]


def test_a_data_frame_as_a_matrix_names_its_nodes():
    frame = pd.DataFrame(CHAIN, TREES, TREES)
    assert sdn.Graph.from_matrix(frame).nodes == TREES
    with pytest.raises(ValueError, match=r"W\[W.index\]"):
        sdn.Graph.from_matrix(frame[TREES[::-1]])


@pytest.mark.parametrize("first", [0, 101])
@pytest.mark.parametrize("left_out", ["header", "index"])
def test_a_matrix_with_numbers_for_labels_on_one_side(left_out, first):
    club = nx.relabel_nodes(nx.karate_club_graph(), lambda node: node + first)
    nx.to_pandas_adjacency(club, dtype=int).to_csv("club.csv", **{left_out: False})
    assert matrix(sdn.Graph.read("club.csv")) == nx.to_numpy_array(club).tolist()


def test_edges_in_columns_are_told_to_be_transposed():
    np.save("index.npy", index := np.array([[0, 1, 2, 3], [1, 2, 3, 4]]))
    with pytest.raises(ValueError, match="transposed"):
        sdn.Graph.read("index.npy")
    np.save("index.npy", index.T)
    assert [sdn.Graph.read("index.npy").i.tolist(), sdn.Graph.read("index.npy").j.tolist()] == index.tolist()


def test_an_edge_lists_attributes_are_chosen_as_in_other_formats():
    nx.write_edgelist(nx.Graph([("a", "b", {"Weight": 3, "cost": 5}), ("b", "c", {"Weight": 2, "cost": 7})]), "list")
    assert [sdn.Graph.read("list", weight=key).weight.tolist() for key in (None, "cost")] == [[3, 2], [5, 7]]
    with pytest.raises(ValueError, match="Their attributes are: Weight, cost"):
        sdn.Graph.read("list", weight="price")
    nx.write_edgelist(nx.Graph([("a", "b", {"value": 3})]), "list")
    with pytest.warns(UserWarning, match="weight='value'"):
        assert sdn.Graph.read("list").weight is None


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t"])
def test_an_adjacency_list_with_a_delimiter(delimiter):
    nx.write_adjlist(wheel := nx.wheel_graph(5), "wheel.adjlist", delimiter=delimiter)
    assert matrix(sdn.Graph.read("wheel.adjlist")) == nx.to_numpy_array(wheel).tolist()


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_signs_within_an_adjacency_lists_names_and_attributes(delimiter):
    network = nx.Graph([("C#", "F#", {"color": "#ff0000", "weight": 2}), ("F#", "Go", {"weight": 3})])
    nx.write_multiline_adjlist(network, "long.adjlist", delimiter=delimiter)
    nx.write_adjlist(network, "short.adjlist", delimiter=delimiter)
    assert sdn.Graph.read("long.adjlist").weight.tolist() == [2, 3]
    assert sdn.Graph.read("short.adjlist").nodes == ["C#", "F#", "Go"]


def test_a_column_of_weights_beside_dictionaries():
    Path("list.csv").write_text("source,target,weight,meta\na,b,2,{'kind': 'x'}\nb,c,3,{'kind': 'y'}\n")
    assert sdn.Graph.read("list.csv", weight="weight").weight.tolist() == [2, 3]
