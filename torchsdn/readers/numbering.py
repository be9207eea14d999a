"""Which agent a node is where the agents have no ids: a row number from 0 or from 1, or a name."""

from typing import NamedTuple

import numpy as np

from torchsdn.readers.edges import Edges
from torchsdn.readers.nodes import Match, agent_order, whole_number
from torchsdn.readers.numerals import is_number
from torchsdn.readers.source import Source, count, quote

NUMBERINGS = ("from_0", "from_1", "names")
_NOT_WHOLE = np.iinfo(np.int64).min
_MOST_AGENTS = 2**31


class _Used(NamedTuple):
    """The least and the greatest of a file's node numbers, and how many there are."""

    low: int
    high: int
    distinct: int


def agents_by_number(source: Source, edges: Edges, n: int | None, numbering: str | None, ids_option: str) -> Match:
    labels, numbers = edges.ends.labels, edges.ends.codes
    present = numbers.ravel()
    if labels is not None:
        if _are_names(source, edges, labels, n, numbering):
            return _names_as_agents(source, edges, labels, n, numbering, ids_option)
        present = np.array(
            [_NOT_WHOLE if number is None else number for number in map(whole_number, labels)], dtype=np.int64
        )
        numbers, present = present[numbers], present[present != _NOT_WHOLE]
    distinct = _distinct(present)
    used = _Used(int(distinct[0]), int(distinct[-1]), len(distinct)) if len(distinct) else _Used(0, 0, 0)
    stated = numbering
    if numbering is None:
        numbering, n = _evident_numbering(source, edges, used, n, ids_option)
    if numbering == "names":
        _refuse_other_count(source, len(distinct), str(used.high), n, ids_option)
        agents = np.where(numbers == _NOT_WHOLE, -1, np.searchsorted(distinct, numbers))
        return Match(agents, len(distinct), list(map(str, distinct.tolist())), "The other nodes are whole numbers.")
    first = int(numbering == "from_1")
    agents = np.where((numbers >= first) & (numbers < (n or _MOST_AGENTS) + first), numbers - first, -1)
    rule = f"Without {ids_option}, nodes are row numbers from {first}" + (f" to {n - 1 + first}." if n else ".")
    if n is None and (first or edges.listed) and used.high < _MOST_AGENTS:
        n = max(used.high + 1 - first, edges.size or 1)
    named = first or edges.listed
    # One mistyped number must not fill the memory with names.
    nodes = list(map(str, range(first, n + first))) if named and n and n <= 10**6 + 10 * used.distinct else None
    return Match(agents, n, nodes, rule, "" if stated else _other_numbering(source, used, n))


def _distinct(numbers: np.ndarray) -> np.ndarray:
    if len(numbers) and numbers.min() >= 0 and numbers.max() < 4 * len(numbers):
        seen = np.zeros(numbers.max() + 1, dtype=bool)
        seen[numbers] = True
        return np.flatnonzero(seen)
    return np.unique(numbers)


def _evident_numbering(
    source: Source, edges: Edges, used: _Used, n: int | None, ids_option: str
) -> tuple[str, int | None]:
    """What the file shows of its numbers, and the number of agents if that follows."""
    size = used.distinct if edges.listed else edges.size
    if edges.from_one and used.low >= 1 and n in (None, size or used.high):
        return "from_1", n or size
    if size is not None and n in (None, size):
        if used.low == 0 and used.high < size:
            return "from_0", n if used.distinct == size and not edges.listed else size
        if used.low >= 1 and used.high == size:
            return "from_1", size
        if used.distinct == size or used.high > size:
            if used.distinct != size:
                source.warn(f"the file says that it has {size} nodes, and its edges have {used.distinct}.")
            elif n is not None:
                _report_order(source, "in the order of their numbers", ids_option)
            return "names", n
        n = size
    if used.low >= 0 and used.high < (n or _MOST_AGENTS):
        keep = f"{source.option('numbering', 'from_0')} confirms the row numbers."
        if n is None and 2 * used.distinct <= used.high and (used.low, used.high) != (1, used.distinct):
            source.warn(
                f"its {count(used.distinct, 'node')} were read as row numbers from 0 to {used.high}, which makes "
                f"{count(used.high + 1 - used.distinct, 'more agent')} without an edge. If the numbers are ids, give "
                f"{source.option('numbering', 'names')}; {keep}"
            )
        elif used.low >= 1:
            source.warn(
                "no node is 0, so the file may count from 1. Its nodes were read as row numbers from 0, which leaves "
                f"agent 0 without an edge. If it counts from 1, give {source.option('numbering', 'from_1')}; {keep}"
            )
    return "from_0", n


def _other_numbering(source: Source, used: _Used, n: int | None) -> str:
    """The remedy for nodes that are no row, if another numbering gives every node an agent."""
    if used.low >= 1 and used.high == n:
        return f"This file seems to count from 1: give {source.option('numbering', 'from_1')}."
    if n in (None, used.distinct) and (used.low < 0 or used.high >= (n or _MOST_AGENTS)):
        return f"With {source.option('numbering', 'names')}, its {used.distinct} nodes are the agents, lowest first."
    return ""


def _are_names(source: Source, edges: Edges, labels: list[str], n: int | None, numbering: str | None) -> bool:
    if numbering == "names" or (numbering is None and edges.listed):
        wholes = set(map(whole_number, labels))
        return None in wholes or (edges.listed and len(wholes) < len(labels))
    words = [name for name in labels if not is_number(name)]
    if numbering is not None or not words:
        return False
    if n is None and len(words) <= len(labels) / 2:
        source.warn(
            f"most nodes are numbers, but {quote(words[0])} is not, so all were read as names. "
            f"{source.option('numbering', 'names')} confirms that."
        )
    return n is None or len(words) > len(labels) / 2


def _names_as_agents(
    source: Source, edges: Edges, names: list[str], n: int | None, numbering: str | None, ids_option: str
) -> Match:
    _refuse_other_count(source, len(names), names[0], n, ids_option)
    if n is not None and numbering is None:
        _report_order(source, "in the order that they appear", ids_option)
    order = agent_order(names)
    return Match(np.argsort(order)[edges.ends.codes], len(names), [names[k] for k in order], "")


def _report_order(source: Source, order: str, ids_option: str) -> None:
    source.warn(
        f"the nodes are names, and became agents 0, 1, ... {order}. To match them to the rows of a table, give the "
        f"agents' ids with {ids_option}=...; {source.option('numbering', 'names')} confirms the order."
    )


def _refuse_other_count(source: Source, nodes: int, example: str, n: int | None, ids_option: str) -> None:
    if n is not None and n != nodes:
        raise source.error(
            f"the file names {count(nodes, 'node')}, such as {quote(example)}, but there are {n} agents. To match them "
            f"to the rows of a table, give the agents' ids with {ids_option}=...; otherwise leave n out."
        )
