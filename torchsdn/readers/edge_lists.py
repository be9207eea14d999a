"""The edges in a table: which columns hold their ends and weights."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from torchsdn.readers.decoding import decode
from torchsdn.readers.formats import is_text, open_table
from torchsdn.readers.header import fold
from torchsdn.readers.nodes import Ends
from torchsdn.readers.numerals import is_missing, is_number
from torchsdn.readers.source import Source, quote
from torchsdn.readers.states import as_list, unused_columns
from torchsdn.readers.tables import Column, Table, number_by_appearance

_END_NAMES = [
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
_ATTRIBUTES = re.compile(r"(?m)\{(?:'.*)?\}$")
_WEIGHT = re.compile(r"'weight': (?:np\.\w+\()?([^,)}]+)")


@dataclass
class Edges:
    """`place` says where in the file an edge is."""

    ends: Ends
    weight: np.ndarray | None
    place: Callable[[int], str | None]


def read_edge_list(
    source: Source,
    data: bytes,
    columns: Iterable[Column] | None,
    weight: Column | bool | None,
    ids: list[str] | None,
    drop_missing: bool,
) -> Edges:
    chosen = as_list(columns)
    if columns is not None and len(chosen) != 2:
        raise source.refuse("columns", columns, "the two columns that hold an edge's ends")
    table = _open(source, data, chosen, ids)
    ends = [table.find(column, "columns") for column in chosen] or _end_columns(table)
    weights = _weight_columns(table, ends, weight)

    # Ids such as 007 and 7 can only be told apart as text.
    padded = ids is not None and any(len(name) > 1 and name[0] in "0+" for name in ids)
    integers = None if padded else table.integers(ends)
    nodes = Ends(*table.categories(ends)) if integers is None else Ends(integers)
    missing = _missing_ends(nodes, ids)
    values = table.numbers(weights) if weights else None
    if values is not None:
        missing = np.column_stack([missing, ~np.isfinite(values)])
    rows = np.flatnonzero(table.complete(missing, ends + weights, drop_missing))
    if len(rows) < len(missing):
        nodes.codes = nodes.codes[rows]
        if nodes.labels is not None:
            codes, used = number_by_appearance(nodes.codes.ravel().tolist())
            nodes = Ends(codes.reshape(-1, 2), [nodes.labels[code] for code in used])
    return Edges(nodes, None if values is None else values[rows, 0], lambda edge: table.place(int(rows[edge])))


def _open(source: Source, data: bytes, chosen: list[Column], ids: list[str] | None) -> Table:
    if is_text(data) and b"}" in data[:4096]:
        data, source = _weights_for_attributes(decode(source, data)[0]).encode(), replace(source, encoding="utf-8")
    asked = [column for column in chosen if isinstance(column, str) and not column.isdecimal()]
    table = open_table(source, data, [asked, *_END_NAMES], several=True)
    if table.width < 2:
        raise source.error(
            f"an edge needs two columns, and {quote(table.head[0][0])} is one. "
            f"Name the delimiter with {source.option('delimiter')}"
        )
    if source.header is None and not chosen and table.names is None:
        first, below = table.head[0][:2], {cell for row in table.head[1:] for cell in row[:2]}
        numbers = any(map(is_number, table.head[0]))
        if ids is None and len(table.head) > 2 and not numbers and below.isdisjoint(first):
            source.warn(
                f"{quote(', '.join(first))} was read as an edge. If it is a header, give "
                f"{source.option('header', True)}; {source.option('header', False)} confirms the edge.",
                table.place(0),
            )
    elif source.header is None and not chosen and table.names:
        # "ann,bob" above "ann,7" looks like a header, until its names turn up as nodes.
        nodes = {cell for row in table.head for cell in row[:2]}.union(ids or ())
        if not nodes.isdisjoint(table.names[:2]) and "" not in table.names[:2]:
            return open_table(replace(source, header=False), data, several=True)
    return table


def _weights_for_attributes(text: str) -> str:
    """NetworkX ends each line with a dictionary. Only its weight matters."""
    if "'weight':" not in text:
        return _ATTRIBUTES.sub("", text)
    return _ATTRIBUTES.sub(lambda found: weight[1] if (weight := _WEIGHT.search(found[0])) else "1", text)


def _end_columns(table: Table) -> list[int]:
    names = [fold(name) for name in table.names or []]
    for pair in _END_NAMES:
        if set(pair) <= set(names):
            return [names.index(name) for name in pair]
    unused = unused_columns(table)
    rest = [k for k in range(table.width) if k not in unused]
    if len(rest) < 2 or any(fold(table.name(k)) in (*_WEIGHT_NAMES, "id") for k in rest[:2]):
        raise table.source.error(
            f"name the two ends of an edge with {table.source.option('columns')} {table.listing()}"
        )
    return rest[:2]


def _weight_columns(table: Table, ends: list[int], weight: Column | bool | None) -> list[int]:
    """The column of weights in a list, which is empty if there is none."""
    if weight is False:
        return []
    if weight is not None and weight is not True:
        return [table.find(weight, "weight")]
    taken = {*ends, *unused_columns(table)}
    rest = [k for k in range(table.width) if k not in taken]
    named = [k for k in rest if fold(table.name(k)) in _WEIGHT_NAMES]
    numeric = [k for k in rest if any(is_number(row[k]) for row in table.head)]
    if len(named) == 1:
        return named
    if not numeric and weight is None:
        return []
    # A comment of three words need not be a header.
    unnamed = [
        k for k in rest if table.name(k).isdecimal() or (table.names_in_comment and "time" not in fold(table.name(k)))
    ]
    if len(rest) == 1 and (weight or unnamed):
        return rest
    source = table.source
    raise source.error(
        f"it is not clear whether an edge has a weight, or in which column. {table.listing()} "
        f"Give {source.option('weight')} with the column, or {source.option('weight', False)}. "
        "An adjacency matrix is not an edge list: save it as Matrix Market."
    )


def _missing_ends(nodes: Ends, ids: list[str] | None) -> np.ndarray:
    """Among numbers, NA is a missing end. Among names it may be Namibia."""
    if nodes.labels is None:
        return np.zeros(nodes.codes.shape, dtype=bool)
    absent = [name for name in nodes.labels if is_missing(name)]
    if ids is not None:
        absent = list(set(absent).difference(ids))
    elif not all(is_number(name) or is_missing(name) for name in nodes.labels):
        absent = [name for name in absent if not name.isalpha() or name in ("nan", "NaN", "NULL")]
    return np.array(list(map(set(absent).__contains__, nodes.labels)))[nodes.codes]
