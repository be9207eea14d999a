"""The edges in a table."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchsdn.readers import edge_columns, matrices
from torchsdn.readers.decoding import decode
from torchsdn.readers.directions import stated_direction
from torchsdn.readers.edges import Edges, Ends, weight_attribute
from torchsdn.readers.formats import open_table
from torchsdn.readers.header import fold
from torchsdn.readers.numerals import is_missing, is_number
from torchsdn.readers.preambles import Preamble, read_preamble
from torchsdn.readers.signatures import format_of
from torchsdn.readers.source import Source, quote
from torchsdn.readers.tables import Column, Table, as_list, number_by_appearance

_ATTRIBUTES = re.compile(r"(?m)\{(?:'.*)?\}$")
_KEY = re.compile(r"(?:\{|, )'([^'\n]+)': ")
_TUPLE = r"\((?:[^()\n\"]|\([^()\n\"]*\))*\)"
_NOTATIONS = {"brackets": r"[(\[{][^)\]}]*", "( and )": r"\(.*,.*\),?", "a colon": r".+:"}
_BLANKS_IN_NAMES = (
    "Names with blanks in them cannot be told apart: put them in quotes, or tabs between them, "
    'as networkx.write_edgelist(G, path, delimiter="\\t") does.'
)


def read_edge_table(
    source: Source,
    data: bytes,
    columns: Iterable[Column] | None,
    weight: Column | bool | None,
    ids: list[str] | None,
    drop_missing: bool,
    matrix: bool | None,
) -> Edges:
    """From a list of edges, or from a square matrix."""
    chosen = as_list(columns)
    if columns is not None and len(chosen) != 2:
        raise source.refuse("columns", columns, "the two columns that hold an edge's ends")
    if format_of(source, data) == "text":
        if not chosen:
            _refuse_adjacency_list(source, data)
        if b"}" in data[:4096] or b"(" in data[:4096]:
            source, data, weight = _without_python(source, data, weight)
    asked = [column for column in chosen if isinstance(column, str) and not column.isdecimal()]
    table = open_table(source, data, [asked, *edge_columns.END_NAMES], several=True)
    preamble = read_preamble(table.remarks)
    if matrix is None and (chosen or preamble.konect or edge_columns.named_ends(table)):
        matrix = False
    if matrix is not False:
        square = table
        if source.header is None and matrices.starts_with_labels(table):
            square = open_table(replace(source, header=True), data, several=True)
        if matrix or matrices.is_matrix(square):
            return matrices.table_edges(square, weight is not False, drop_missing)
        matrices.refuse_oblong(table)
    if not chosen:
        _refuse_notation(table)
    if table.width < 2:
        raise source.error(
            f"an edge needs two columns, and {quote(table.head[0][0])} is one. "
            f"Name the delimiter with {source.option('delimiter')}"
        )
    if not chosen:
        table = _with_header_settled(table, data, ids)
    ends = table.find_all(chosen) or edge_columns.end_columns(table)
    if not chosen:
        _report_split_names(table)
    if preamble.konect and weight is None and table.width > 3:
        weight = 2  # The fourth column is the time.
    weights = edge_columns.weight_columns(table, ends, weight, may_be_matrix=matrix is None)
    edges = _edges(table, ends, weights, ids, drop_missing, preamble)
    if source.header is None and table.names is None:
        _report_size_row(table, edges.ends)
    return edges


def _edges(
    table: Table, ends: list[int], weights: list[int], ids: list[str] | None, drop_missing: bool, preamble: Preamble
) -> Edges:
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
    if preamble.sides and nodes.labels is None:
        left = preamble.sides[0] or int(nodes.codes[:, 0].max())
        nodes.codes[:, 1] += left
        table.source.warn(
            f"the graph is bipartite, and each side counts from 1. Node k of the second column became {left} + k."
        )
    edges = Edges(nodes, None if values is None else values[rows, 0], lambda edge: table.place(int(rows[edge])))
    edges.directed, edges.size, edges.from_one = preamble.directed, preamble.size, preamble.konect
    if not preamble.konect:
        edges.directed, edges.doubt, edges.both_ways = stated_direction(table, ends, rows)
    return edges


def _refuse_adjacency_list(source: Source, data: bytes) -> None:
    rows = [row for line in data[:4096].splitlines() if (row := line.partition(b"#")[0].split())]
    if (
        len(set(map(len, rows))) > 3
        and len({row[0] for row in rows}) == len(rows)
        and b"".join(map(b"".join, rows)).isdigit()
    ):
        raise source.error(
            "its lines differ in length, and a list of edges has one edge on each. If each is a node and then its "
            "neighbours, rename the file to end in .adjlist."
        )


def _without_python(
    source: Source, data: bytes, weight: Column | bool | None
) -> tuple[Source, bytes, Column | bool | None]:
    """NetworkX writes nodes that are tuples as they print, and ends each line with a dictionary of attributes."""
    text = original = decode(source, data)[0]
    start = re.sub(r"(?m)^[#%].*", "", _ATTRIBUTES.sub("", text[:4096].rpartition("\n")[0] or text))
    between = next((mark for mark in "\t;|," if mark in re.sub(_TUPLE, "", start)), " ")
    tuples = re.compile(rf"(?m)(?:^|(?<=[{between}])){_TUPLE}(?=[{between}]|$)")
    if '"' not in start and tuples.search(start):
        text = tuples.sub(r'"\g<0>"', text)
    if _ATTRIBUTES.search(text, 0, 8192):
        if between == " " and (row := re.search(r'(?m)^(?![#%])(?:[^\s"{]+ +){3,}\{.*\}$', text)):
            line = text.count("\n", 0, row.start()) + 1
            raise source.error(f"{quote(row[0])} has more than two words for its two nodes. {_BLANKS_IN_NAMES}", line)
        text, weight = _with_weights(source, text, weight)
    return (source, data, weight) if text == original else (replace(source, encoding="utf-8"), text.encode(), weight)


def _with_weights(source: Source, text: str, weight: Column | bool | None) -> tuple[str, Column | bool | None]:
    """Each dictionary gives way to the weight in it. Also return what is left of the option."""
    above = re.sub(r"(?m)^[#%].*", "", text.partition("{")[0].rpartition("\n")[0])
    is_name = isinstance(weight, str) and not weight.isdecimal()
    # A column of the header comes before an attribute.
    if is_name and fold(str(weight)) in fold(above):
        return _ATTRIBUTES.sub("", text), weight
    key = weight_attribute(source, sorted(set(_KEY.findall(text))), weight if is_name or weight is False else None)
    if key is None:
        return _ATTRIBUTES.sub("", text), weight
    value = re.compile(rf"'{re.escape(key)}': (?:np\.\w+\()?([^,)}}]+)")
    return _ATTRIBUTES.sub(lambda found: w[1] if (w := value.search(found[0])) else "1", text), is_name or weight


def _with_header_settled(table: Table, data: bytes, ids: list[str] | None) -> Table:
    source = table.source
    if source.header is None and table.names is None:
        first, below = table.head[0][:2], {cell for row in table.head[1:] for cell in row[:2]}
        numbers = any(map(is_number, table.head[0]))
        if ids is None and len(table.head) > 2 and not numbers and below.isdisjoint(first):
            source.warn(
                f"{quote(', '.join(first))} was read as an edge. If it is a header, give "
                f"{source.option('header', True)}; {source.option('header', False)} confirms the edge.",
                table.place(0),
            )
    elif source.header is None and table.names:
        # "ann,bob" above "ann,7" looks like a header, until its names turn up as nodes.
        nodes = {cell for row in table.head for cell in row[:2]}.union(ids or ())
        if not nodes.isdisjoint(table.names[:2]) and "" not in table.names[:2]:
            return open_table(replace(source, header=False), data, several=True)
    return table


def _refuse_notation(table: Table) -> None:
    """Arrows, brackets and colons would become nodes, or parts of their names."""
    source, shown = table.source, quote((table.delimiter or " ").join(table.head[0]))
    if table.width > 2 and all(re.fullmatch(r"<?[-=]+>?|→", cell) for cell in table.first_cells(1)):
        one_way = {"directed": True} if table.head[0][1] in ("->", "-->", "=>", "→") else {}
        remedy = f"Give {source.options(columns=[0, 2], **one_way)}."
        raise source.error(f"in {shown}, the second column is no node. {remedy}", table.place(0))
    for notation, sign in _NOTATIONS.items():
        if all(re.fullmatch(sign, cell) for cell in table.first_cells(0)) and (table.width < 2 or "(" not in notation):
            raise source.error(
                f"{shown} is written with {notation}, which would become part of a node's name. "
                "Save the graph with the two ends of one edge on each row, and nothing around them.",
                table.place(0),
            )


def _report_split_names(table: Table) -> None:
    """Between blanks, a third word may be the rest of a name."""
    if table.delimiter != " " or table.names is not None or table.width < 3:
        return
    for k, row in enumerate(table.head):
        if not is_number(row[0]) and (row[2][:1].isalpha() or (is_number(row[1]) and row[0] == row[2])):
            table.source.warn(
                f"{quote(' '.join(row))} was read as an edge between {quote(row[0])} and {quote(row[1])}. "
                f"{_BLANKS_IN_NAMES} If the first two words are the nodes, say so with "
                f"{table.source.option('columns', [0, 1])}.",
                table.place(k),
            )
            return


def _report_size_row(table: Table, ends: Ends) -> None:
    """Some lists start with their numbers of nodes and of edges."""
    if ends.labels is None and len(ends.codes) > 3:
        n, edges = ends.codes[0].tolist()
        if edges == len(ends.codes) - 1 and n - ends.codes[1:].max() in (0, 1):
            source = table.source
            source.warn(
                f"'{n} {edges}' was read as an edge. If it counts the nodes and the edges, give "
                f"{source.option('header', True)}; {source.option('header', False)} confirms the edge.",
                table.place(0),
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
