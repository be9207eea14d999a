"""The labels of a pandas Series or DataFrame, which must not name the agents in another order."""

from collections.abc import Sequence
from numbers import Real

from torchsdn.readers.nodes import whole_number


def row_labels(value: object) -> list[object] | None:
    return value.index.tolist() if hasattr(value, "iloc") and hasattr(value, "index") else None


def check_order(
    name: str, labels: Sequence[object] | None, nodes: Sequence[object] | None, start: Sequence[object] | None = None
) -> None:
    """Values go to the agents by position, so labels in another order than the nodes or the start's are refused."""
    _check_nodes(name, labels, nodes)
    _check_start(name, labels, start)


def _check_nodes(name: str, labels: Sequence[object] | None, nodes: Sequence[object] | None) -> None:
    """Numbers that are not just the graph's nodes say nothing: they may be a table's row numbers."""
    if labels is None or nodes is None or len(labels) != len(nodes):
        return
    own, theirs = list(map(_key, labels)), list(map(_key, nodes))
    same, known = set(own) == set(theirs), set(theirs)
    if not same and all(isinstance(label, Real) for label in labels):
        return
    row = next((k for k, key in enumerate(own) if key in known and key != theirs[k]), None)
    if row is None:
        return
    if not same:
        strange = next((label for label, key in zip(labels, own, strict=True) if key not in known), labels[row])
        remedy = f"Its label {strange!r} has no node of its own. Give it the labels of graph.nodes, in that order"
    elif set(labels) == set(nodes):
        remedy = "Put it in the graph's order with .loc[graph.nodes]"
    else:
        remedy = "Put it in the graph's order with .rename(index=str).loc[[str(node) for node in graph.nodes]]"
        if all(isinstance(label, Real) for label in labels):
            remedy = "Put it in the graph's order with .loc[[float(node) for node in graph.nodes]]"
    raise ValueError(
        f"{name} has the label {labels[row]!r} in row {row}, where the graph has the node {nodes[row]!r}. {remedy}. "
        "If its rows are in that order already, pass .to_numpy()."
    )


def _check_start(name: str, labels: Sequence[object] | None, start: Sequence[object] | None) -> None:
    """pandas' own index, 0 to n - 1, says nothing."""
    if labels is None or start is None or list(range(len(start))) in (labels, start):
        return
    if labels != start and set(labels) == set(start):
        raise ValueError(
            f"{name} has the labels of x0 in another order. Put it in that order with .loc[x0.index]. "
            "If its rows are in that order already, pass .to_numpy()."
        )


def _key(label: object) -> str:
    number = whole_number(str(label))
    return str(label) if number is None else str(number)
