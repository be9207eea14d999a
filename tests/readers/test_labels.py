"""Values from pandas beside a graph that names its nodes."""

import re

import networkx as nx
import pandas as pd
import pytest

import torchsdn as sdn


def model(graph, x0=(0.0, 0.0, 0.0), eps=1.0, center=0.0):
    return sdn.Lagrangian(x0, sdn.Distance(eps), sdn.Quadratic(center), graph=graph)


@pytest.mark.parametrize("name", ["x0", "eps", "center"])
@pytest.mark.parametrize(
    ("index", "nodes"),
    [
        (["ash", "elm", "oak"], ["oak", "elm", "ash"]),
        (None, [2, 1, 0]),
        ([1, 2, 3], ["3", "2", "1"]),
        (["1", "2", "3"], [3, 2, 1]),
        ([(0, 0), (0, 1), (1, 1)], [(1, 1), (0, 1), (0, 0)]),
    ],
)
def test_the_same_labels_in_another_order_are_refused_with_a_remedy_that_works(name, index, nodes):
    graph, values = sdn.Graph.from_networkx(nx.path_graph(nodes)), pd.Series([0.1, 0.5, 0.9], index)
    with pytest.raises(ValueError, match=f"{name} has the label .* in row 0") as error:
        model(graph, **{name: values})
    with pytest.raises(ValueError, match=f"{name} has the label"):
        model(None, **{name: values}).graph = graph
    remedy = re.search(r"order with (.*\])\. ", str(error.value))[1]
    built = model(graph, **{name: eval(f"values{remedy}")})
    found = {"x0": built.x, "eps": built.measurement.eps, "center": built.potential.center}[name]
    assert found.tolist() == [0.9, 0.5, 0.1]


def test_labels_that_say_nothing_of_the_nodes_go_by_position():
    frame = pd.DataFrame({"x": [0.1, 0.5, 0.9]})
    for nodes in (["oak", "elm", "ash"], [1, 2, 3], [0, 1, 2]):
        assert model(sdn.Graph.from_networkx(nx.path_graph(nodes)), frame).x.tolist() == [[0.1], [0.5], [0.9]]


def test_a_setting_must_have_the_order_of_the_start():
    x0, eps = pd.Series([0.1, 0.5, 0.9], ["ash", "elm", "oak"]), pd.Series([3.0, 2.0, 1.0], ["oak", "elm", "ash"])
    with pytest.raises(ValueError, match=r"eps has the labels of x0 in another order.*\.loc\[x0.index\]"):
        model(None, x0, eps)
    assert model(None, x0, eps.loc[x0.index]).measurement.eps.tolist() == [1, 2, 3]
    assert model(None, pd.Series([0.9, 0.5, 0.1]).sort_values(), pd.Series([1.0, 2, 3])).x.tolist() == [0.1, 0.5, 0.9]


def test_a_misspelt_label_does_not_hide_the_order():
    graph = sdn.Graph.from_networkx(nx.path_graph(["oak", "elm", "ash"]))
    with pytest.raises(ValueError, match="'Oak' has no node"):
        model(graph, pd.Series([0.1, 0.5, 0.9], ["ash", "elm", "Oak"]))


USES = {
    "self_weight": lambda built, values: sdn.optim.BCD(built, self_weight=values),
    "a group": lambda built, values: sdn.optim.BCD([{"params": [built.x], "self_weight": values}]),
    "rollout": lambda built, values: sdn.rollout(built, sdn.optim.BCD(built), 1, values),
    "reference": lambda built, values: sdn.simulate(built, sdn.optim.BCD(built), 1, reference=values),
    "stubborn": lambda built, values: sdn.simulate(built, sdn.optim.BCD(built), 1, variants=sdn.Stubborn(values > 0.2)),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_whatever_has_a_value_for_each_agent_is_held_to_their_order(use):
    values, nodes = pd.Series([0.1, 0.5, 0.9], ["ash", "elm", "oak"]), ["oak", "elm", "ash"]
    for built in (model(sdn.Graph.from_networkx(nx.path_graph(nodes))), model(None, values.loc[nodes])):
        with pytest.raises(ValueError, match=r"\.loc\["):
            use(built, values)
        use(built, values.loc[nodes])


def test_a_files_nodes_from_0_are_names_too(tmp_path):
    nx.write_gml(nx.path_graph(3), tmp_path / "path.gml")
    with pytest.raises(ValueError, match="x0 has the label 2 in row 0"):
        model(sdn.Graph.read(tmp_path / "path.gml"), pd.Series([0.9, 0.1, 0.5], [2, 0, 1]))
