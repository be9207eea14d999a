import numpy as np
import pytest
import torch

import torchsdn as sdn

pytestmark = pytest.mark.usefixtures("device")
W = np.array([[0.5, 0.5, 0], [0.25, 0.25, 0.5], [0, 0, 1]])


def averaging(graph, n=3, **parts):
    return sdn.Lagrangian(torch.arange(n) ** 2, sdn.Distance(0), graph=graph, **{"dual": sdn.Fixed(), **parts})


def matrix(graph, n=3):
    return averaging(graph, n).network().to_dense().tolist()


def test_repeats_count_once_and_self_loops_are_left_out():
    assert matrix(sdn.Graph([0, 1, 0, 2], [1, 0, 1, 2])) == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert matrix(sdn.Graph([0, 1, 0], [1, 0, 1], [2, 3, 2], directed=True)) == [[0, 2, 0], [3, 0, 0], [0, 0, 0]]


def test_a_graph_without_a_size_takes_the_models():
    graph = sdn.Graph([0], [1])
    assert [averaging(graph, n).degree().tolist() for n in (2, 4)] == [[1, 1], [1, 1, 0, 0]]
    assert averaging(sdn.Graph([], [])).degree().tolist() == [0, 0, 0]


@pytest.mark.parametrize("form", ["list", "numpy", "torch", "coo", "csr", "scipy"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_form_of_a_matrix_gives_x_to_Wx(form):
    tensor = torch.tensor(W)
    given = {
        "list": W.tolist,
        "numpy": W.copy,
        "torch": tensor.clone,
        "coo": tensor.to_sparse,
        "csr": tensor.to_sparse_csr,
        "scipy": lambda: pytest.importorskip("scipy.sparse").csr_array(W),
    }[form]()
    model = averaging(sdn.Graph.from_matrix(given))
    assert sdn.simulate(model, sdn.optim.BCD(model), 1).x.tolist() == (W @ [0, 1, 4]).tolist()


def test_the_diagonal_of_an_adjacency_matrix_means_nothing():
    swap = [[0, 1], [1, 0]]
    for diagonal, expected in ((True, [1, 0]), (False, [0.5, 0.5])):
        model = averaging(sdn.Graph.from_matrix(swap, diagonal=diagonal), 2)
        assert sdn.simulate(model, sdn.optim.BCD(model), 1).x.tolist() == expected


def test_networkx_keeps_its_order_direction_and_weights():
    networkx = pytest.importorskip("networkx")
    G = networkx.DiGraph()
    G.add_nodes_from("cab")
    G.add_edge("a", "c", weight=2, trust=5)
    G.add_edge("c", "b")
    assert sdn.Graph.from_networkx(G).nodes == ["c", "a", "b"]
    assert matrix(sdn.Graph.from_networkx(G)) == [[0, 0, 1], [2, 0, 0], [0, 0, 0]]
    assert matrix(sdn.Graph.from_networkx(G.to_undirected(), "trust")) == [[0, 5, 1], [5, 0, 0], [1, 0, 0]]
    assert matrix(sdn.Graph.from_networkx(G, None))[1] == [1, 0, 0]


def test_a_graph_can_be_replaced_or_removed_and_a_refused_one_changes_nothing():
    model = sdn.Lagrangian([0, 1, 2], sdn.Distance(5))
    model.graph = sdn.Graph([0], [2])
    with pytest.raises(ValueError, match="agent 7"):
        model.graph = sdn.Graph([0], [7])
    assert model.degree().tolist() == [1, 0, 1]
    model.graph = None
    assert (model.degree().tolist(), model.engine) == ([2, 2, 2], "sorted")


def test_a_stored_dual_has_one_value_for_each_edge_in_the_order_given():
    model = averaging(sdn.Graph([2, 0, 1], [1, 1, 2]), dual=sdn.Continuous([0.25, 0.75]))
    assert model.network().to_dense().tolist() == [[0, 0.75, 0], [0.75, 0, 0.25], [0, 0.25, 0]]
    with pytest.raises(ValueError, match="not the edges"):
        model.graph = sdn.Graph([0], [1])


MISTAKES = {
    "two weights, 1.0 and 2.0": lambda: sdn.Graph([0, 1], [1, 0], [1, 2]),
    "same length": lambda: sdn.Graph([0, 1], [1]),
    r"i\[0\] is -1": lambda: sdn.Graph([-1], [1]),
    r"j\[0\] is 1.5": lambda: sdn.Graph([0], [1.5]),
    "agent numbers": lambda: sdn.Graph(["a"], ["b"]),
    "agent 3": lambda: sdn.Graph([0], [3], n=3),
    r"weight\[0\] is nan": lambda: sdn.Graph([0], [1], [np.nan]),
    r"weight has shape \(2,\)": lambda: sdn.Graph([0], [1], [1, 2]),
    r"square.*\(2, 3\)": lambda: sdn.Graph.from_matrix(np.ones((2, 3))),
    "NetworkX": lambda: sdn.Graph.from_networkx([(0, 1)]),
    "graph has 4 agents": lambda: averaging(sdn.Graph([0], [1], n=4)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    "graph", [lambda w: sdn.Graph([0], [1], w), lambda w: sdn.Graph.from_matrix(w * (1 - torch.eye(2)), diagonal=False)]
)
def test_a_graph_may_be_built_under_torch_func_but_not_batched(graph):
    def value(x, weight):
        return sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Fixed(), graph=graph(weight))()

    x = torch.tensor([0.0, 2.0])
    assert torch.func.grad(value)(x, torch.tensor(3.0)).tolist() == [-6, 6]
    with pytest.raises(ValueError, match="vmap cannot batch"):
        torch.func.vmap(value, (None, 0))(x, torch.tensor([1.0, 2.0]))
