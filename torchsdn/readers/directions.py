"""What a list of edges says of its direction: in words around the table, or in a column as Gephi writes it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchsdn.readers.header import fold
from torchsdn.readers.source import quote
from torchsdn.readers.tables import Table

# Neither "force-directed" nor "directed by" is about edges.
_MENTION = re.compile(
    r"(?i)(?<![^\W_])(?<!\w-)(not (?:an? )?|non[- ]?|un-?)?(?:directed(?! by\b)|digraph)\b"
    r"([\W_]{0,4}(?:false|no|0)\b(?![- ]\w))?"
)
_WORDS = {"directed": True, "undirected": False, "mutual": False}
_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
}


class Direction(NamedTuple):
    """`doubt` says why the file may mean otherwise. `both_ways` marks the undirected rows among directed ones."""

    directed: bool | None = None
    doubt: str | None = None
    both_ways: np.ndarray | None = None


def stated_direction(table: Table, ends: list[int], rows: np.ndarray) -> Direction:
    """Of the table's `rows`. A column overrules the remarks."""
    for column in range(table.width):
        if column not in ends and (meanings := _meanings(table, column)):
            return _of_column(table, column, meanings, rows)
    return direction_in(table.remarks)


def direction_in(remarks: Iterable[str]) -> Direction:
    said = [bool(no) == bool(false) for line in remarks for no, false in _MENTION.findall(line)]
    if len(set(said)) > 1:
        return Direction(said[0], "the file calls the graph both directed and undirected")
    return Direction(said[0] if said else None)


def _word(cell: str) -> str:
    return fold(cell).rstrip(".")


def _meanings(table: Table, column: int) -> dict[str, bool]:
    """Whether each word stands for a directed edge. Empty for a column that is about something else."""
    name, words = fold(table.name(column)), {_word(cell) for cell in table.first_cells(column) if cell}
    if name in ("directed", "isdirected") and not words.isdisjoint(_ANSWERS):
        return {**_WORDS, **_ANSWERS}
    return _WORDS if words & {"directed", "undirected"} else {}


def _of_column(table: Table, column: int, meanings: dict[str, bool], rows: np.ndarray) -> Direction:
    codes, cells = table.categories([column])
    # Gephi takes an edge without a type for directed.
    one_way = np.array([meanings.get(_word(cell), True) for cell in cells])[codes[rows, 0]]
    strange = next((cell for cell in cells if cell and _word(cell) not in meanings), None)
    doubt = strange and f"{quote(strange)} in column {table.label(column)} is neither Directed nor Undirected"
    return Direction(bool(one_way.any()), doubt, ~one_way)
