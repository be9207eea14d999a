"""A file's edges, and what it says of them, before its nodes are matched to agents."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchsdn.readers.source import Source


@dataclass
class Ends:
    """The two ends of each edge, shape (edges, 2): integers as the file has them, or positions in `labels`."""

    codes: np.ndarray
    labels: list[str] | None = None

    def label(self, code: int) -> str:
        return str(code) if self.labels is None else self.labels[code]


@dataclass
class Edges:
    """`place` says where in the file an edge is."""

    ends: Ends
    weight: np.ndarray | None
    place: Callable[[int], str | None]
    #: The ends' labels are all of the nodes, with those that have no edge.
    listed: bool = False
    #: How many nodes the file says that it has, and whether its format counts them from 1.
    size: int | None = None
    from_one: bool = False
    #: What the file says, if anything. `both_ways` marks the undirected edges among directed ones.
    directed: bool | None = None
    both_ways: np.ndarray | None = None
    #: Why the file may mean the other direction.
    doubt: str | None = None
    #: The name of a format that always states its direction. None for a list of edges.
    format: str | None = None
    #: Entries of a matrix, where a node's edge to itself is the diagonal. Without labels, row k is agent k.
    matrix: bool = False


def weight_attribute(source: Source, keys: list[str], weight: str | int | bool | None) -> str | None:
    """Which of the edges' attributes is their weight."""
    if weight is False:
        return None
    wanted = "weight" if weight is None or weight is True else str(weight)
    key = wanted if wanted in keys else next((key for key in keys if key.lower() == wanted.lower()), None)
    if key is None and weight is not None:
        raise source.error(f"no edge has {wanted!r}. Their attributes are: {', '.join(keys) or 'none'}.")
    if key is None and "value" in keys:
        source.warn(
            f"the edges have a 'value', which is their weight only with {source.option('weight', 'value')}. "
            f"{source.option('weight', False)} confirms that they have none."
        )
    return key
