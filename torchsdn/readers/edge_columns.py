"""Which columns of an edge list hold its ends, its weights and its directions."""

import re

import numpy as np

from torchsdn.readers.column_names import named_like_times, unused_columns
from torchsdn.readers.header import fold
from torchsdn.readers.matrices import is_square
from torchsdn.readers.numerals import is_number, parse
from torchsdn.readers.tables import Column, Table

END_NAMES = [
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("fromnodeid", "tonodeid"),
    ("node1", "node2"),
    ("id1", "id2"),
    ("ego", "alter"),
    ("sender", "receiver"),
]
_WEIGHT_NAMES = ("weight", "weights", "w")
# Years, dates such as 20240131, and Unix time since 1980 in seconds and in its thousandths, millionths and billionths.
_TIMES = [(1900, 2100), (19000101, 21001231), *((3e8 * 1000**k, 2.5e9 * 1000**k) for k in range(4))]
_TIME = re.compile("time(?!s$)")


def named_ends(table: Table) -> list[int]:
    names = [fold(name) for name in table.names or []]
    return next(([names.index(name) for name in pair] for pair in END_NAMES if set(pair) <= set(names)), [])


def end_columns(table: Table) -> list[int]:
    if ends := named_ends(table):
        return ends
    source, unused = table.source, unused_columns(table)
    rest = [k for k in range(table.width) if k not in unused]
    if len(rest) > 2 and named_like_times(table, rest[0]):
        rest = rest[1:]
    if len(rest) < 2 or any(fold(table.name(k)) in (*_WEIGHT_NAMES, "id") for k in rest[:2]):
        raise source.error(f"name the two ends of an edge with {source.option('columns')} {table.listing()}")
    if len(rest) > 2 and [_holds_times(table, k) or _holds_ticks(table, k) for k in rest[:2]] == [True, False]:
        raise source.error(
            f"column {table.label(rest[0])} looks like times, and not like nodes. "
            f"Give {source.options(columns=rest[1:3], weight=False)} to read the next two as an edge's ends, "
            f"or {source.option('columns', rest[:2])} if it does hold nodes."
        )
    return rest[:2]


def weight_columns(table: Table, ends: list[int], weight: Column | bool | None, may_be_matrix: bool) -> list[int]:
    """The column of weights in a list, which is empty if there is none."""
    if weight is False:
        return []
    if weight is not None and weight is not True:
        return [table.find(weight, "weight")]
    source, taken = table.source, {*ends, *unused_columns(table)}
    rest = [k for k in range(table.width) if k not in taken]
    named = [k for k in rest if fold(table.name(k)) in _WEIGHT_NAMES]
    numeric = [
        k
        for k in rest
        if fold(table.name(k)) not in ("id", "directed", "isdirected") and any(map(is_number, table.first_cells(k)))
    ]
    if len(named) == 1:
        return named
    if not numeric and weight is None:
        return []
    if len(rest) == 1 and weight:
        return rest
    times = [
        k for k in numeric if named_like_times(table, k) or _TIME.search(fold(table.name(k))) or _holds_times(table, k)
    ]
    if len(numeric) == 1 and times:
        raise source.error(
            f"column {table.label(times[0])} looks like times, such as {table.head[0][times[0]]}, and not like "
            f"weights. Give {source.option('weight', False)} to leave it out. If it does hold the weights, name it "
            f"with {source.option('weight')}"
        )
    # A comment of three words need not be a header.
    if len(rest) == 1 and (table.name(rest[0]).isdecimal() or table.names_in_comment):
        return rest
    if may_be_matrix and is_square(table):
        raise source.error(
            f"this table is square, so it may be an adjacency matrix. Give {source.option('matrix', True)} if it is, "
            f"or {source.option('matrix', False)} if each row is an edge."
        )
    raise _unclear_weight(table, [k for k in numeric if k not in times], times)


def _unclear_weight(table: Table, candidates: list[int], times: list[int]) -> ValueError:
    source = table.source
    choice = f"{source.option('weight')} with the column"
    if len(candidates) == 1:
        choice = source.option("weight", table.key(candidates[0]))
    other_layout = _other_layout(table)
    hint = f" Column {table.label(times[0])} looks like times." if times else ""
    return source.error(
        f"it is not clear whether an edge has a weight, or in which column. {table.listing()}{hint} "
        f"{other_layout}{'If each row is an edge, give' if other_layout else 'Give'} {choice}, "
        f"or {source.option('weight', False)} for none."
    )


def _other_layout(table: Table) -> str:
    """What a bare table of this shape may be, other than a list of edges."""
    if table.names is not None or table.width < 4:
        return ""
    if len(table.head) == 2 or (len(table.head) == 3 and table.width > 4):
        return "If each column is an edge, as in an edge_index, save the table transposed. "
    if len(table.texts([0])[0]) == table.width + 1:
        return f"If it is a matrix below its nodes' names, give {table.source.options(header=True, matrix=True)}. "
    return ""


def _holds_ticks(table: Table, column: int) -> bool:
    """Seconds on a sensor's clock, which rise in steps of 20 in the contact lists of SocioPatterns."""
    values = parse(table.first_cells(column), ".")
    return len(set(values)) > 3 and bool((values % 20 == 0).all() and (np.diff(values) >= 0).all())


def _holds_times(table: Table, column: int) -> bool:
    values = parse(table.first_cells(column), ".")
    values = values[values > 0]  # An unknown time may be 0 or -1.
    if 2 * len(values) < len(table.head) or (values.max() < 1e8 and (values % 1 != 0).any()):
        return False
    return any(low <= values.min() and values.max() <= high for low, high in _TIMES)
