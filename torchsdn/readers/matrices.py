"""A graph that comes as its matrix: a sparse one, or a square table."""

import re
from typing import Any

import numpy as np

from torchsdn.readers.column_names import index_columns, unused_columns
from torchsdn.readers.edges import Edges, Ends
from torchsdn.readers.header import fold
from torchsdn.readers.numerals import is_integer, is_missing, is_number
from torchsdn.readers.source import Source, count, quote
from torchsdn.readers.tables import Table

# A table's head has about 200 rows, so a longer one shows nothing of its length.
_SURELY_IN_HEAD = 150
_MADE_UP_NAME = re.compile(r"(V|X|Var|Column)?\d+")
_TRUTH = {"true": 1.0, "false": 0.0}


def sparse_edges(source: Source, matrix: Any, weighted: bool) -> Edges:
    if matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind == "c":
        raise source.error(f"a graph's matrix is square and real, and this one is {matrix.shape} of {matrix.dtype}.")
    entries = matrix.tocoo().astype(np.float64)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return _edges(entries.row, entries.col, entries.data, matrix.shape[0], None, weighted)


def _edges(i: np.ndarray, j: np.ndarray, values: np.ndarray, n: int, names: list[str] | None, weighted: bool) -> Edges:
    """From the entries that are not zero, row by row. A symmetric matrix is an undirected graph."""
    values = values if weighted else np.ones(len(values))
    mirror = np.lexsort((i, j))
    symmetric = all(map(np.array_equal, (i, j, values), (j[mirror], i[mirror], values[mirror])))
    kept = (i <= j) | (not symmetric)
    ends = Ends(np.column_stack([i, j]).astype(np.int64)[kept], names)

    def place(edge: int) -> str:
        return "row {}, column {}".format(*(quote(ends.label(end)) for end in ends.codes[edge].tolist()))

    listed = names is not None
    return Edges(ends, values[kept], place, listed, size=n, directed=not symmetric, format="a matrix", matrix=True)


def starts_with_labels(table: Table) -> bool:
    """Whether a first row of numbers names a matrix's columns, as in ",1,2,3"."""
    first, rows = table.head[0], table.head[1:]
    if table.names is not None or not _may_be_square(table):
        return False
    if first[0] == "" and len(rows) > 1:
        return all(row[0] in first[1:] for row in rows)
    counts = any(first == [str(k + start) for k in range(table.width)] for start in (0, 1))
    no_loops = len(set(first)) == table.width and all(
        re.fullmatch(r"0(\.0*)?", row[k]) for k, row in enumerate(rows[: table.width])
    )
    return (counts or no_loops) and table.width > 3 and len(table.texts([0])[0]) == table.width + 1


def _may_be_square(table: Table) -> bool:
    return len(table.head) <= table.width + 1 or table.width > _SURELY_IN_HEAD


def _layout(table: Table) -> tuple[list[str] | None, list[int]] | None:
    """A square table's row labels, if any, and its columns of entries."""
    if not _may_be_square(table):
        return None
    unused = set(unused_columns(table)).difference(index_columns(table))
    columns = [k for k in range(table.width) if k not in unused]
    firsts = table.texts([0])[0] if table.width > _SURELY_IN_HEAD else table.first_cells(0)
    labelled = len(columns) == len(firsts) + 1 and len(set(firsts)) == len(firsts)
    # A short list of edges may have that shape by chance.
    may_name = set(firsts) <= set(table.names) if table.names else len(firsts) > 3
    if labelled and all(map(is_number, firsts)) and not (index_columns(table) or may_name):
        return None
    columns = columns[labelled:]
    if len(columns) != len(firsts):
        return None
    numeric = all(_is_entry(row[k]) for row in table.head for k in columns)
    if not (numeric or _names_its_rows(table)):
        return None
    return (table.labels(0) if labelled else None), columns


def _is_entry(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or cell.lower() in _TRUTH


def _entries(table: Table, columns: list[int]) -> np.ndarray:
    """R and pandas write a matrix of booleans in words."""
    values = table.numbers(columns)
    if np.isnan(values).any():
        words = np.array([[_TRUTH.get(cell.lower(), np.nan) for cell in cells] for cells in table.texts(columns)])
        values = np.where(np.isnan(values), words.T, values)
    return values


def _names_its_rows(table: Table) -> bool:
    """Whether most columns have the name of a row, whatever else the table holds."""
    firsts = table.first_cells(0)
    shared = set(firsts).intersection((table.names or [])[1:])
    return len(set(firsts)) == len(firsts) and len(shared) > max(2, min(table.width, len(firsts)) / 2)


def _refuse_extras(table: Table) -> None:
    """Such as totals, or a column of remarks."""
    rows, heads = table.texts([0])[0], [name for name in (table.names or [])[1:] if name]
    alone = set(rows).symmetric_difference(heads) if len(rows) != len(heads) else set()
    extras = [
        f"the {side} {quote(name)}"
        for side, names in (("row", rows), ("column", heads))
        for name in names
        if name in alone or (name == names[-1] and fold(name) in ("total", "sum"))
    ]
    if extras:
        raise table.source.error(
            f"a graph's matrix has a row and a column for each node, and nothing else. Remove {', '.join(extras[:6])}"
            + (", or add what is missing." if alone else ".")
        )


def is_square(table: Table) -> bool:
    return table.width > 3 and _layout(table) is not None


def is_matrix(table: Table) -> bool:
    """Whether a table is square, and makes no sense as a list of edges."""
    if _names_its_rows(table):
        return True
    if (layout := _layout(table)) is None or len(layout[1]) < 2:
        return False
    labels, columns = layout
    if labels and set(labels) == {table.name(k) for k in columns} and (len(labels) > 2 or not is_number(labels[0])):
        return True
    values = np.nan_to_num(_entries(table, columns))
    ends = values[:, :2]
    if (ends[:, 0] % 1 != 0).any() or (len(values) > 2 and (np.abs(ends) <= 1).all()):
        return True
    return (len(values) > 2 and not values.diagonal().any()) or (len(values) > 3 and np.array_equal(values, values.T))


def refuse_oblong(table: Table) -> None:
    """A matrix of people by events has no two columns that are an edge's ends."""
    start = int(bool(index_columns(table)) or not is_number(table.head[0][0]))
    cells = {cell for row in table.head for cell in row[start : start + 2]}
    numeric = all(is_number(cell) or is_missing(cell) for row in table.head for cell in row[start:])
    if table.width - start == 3:  # The third column may be a weight.
        cells.update(table.first_cells(start + 2))
    if table.width - start > 2 and len(table.head) > 2 and numeric and cells <= {"0", "1", "0.0", "1.0", ""}:
        raise _not_square(table, table.width - start)


def _not_square(table: Table, width: int) -> ValueError:
    return table.source.error(
        f"as a matrix, this table has {count(len(table.texts([0])[0]), 'row')} and {count(width, 'column')}. "
        "A graph's matrix is square, with a number for each pair of nodes. Save the graph as a list of edges."
    )


def table_edges(table: Table, weighted: bool, drop_missing: bool) -> Edges:
    source = table.source
    if _names_its_rows(table):
        _refuse_extras(table)
    if (layout := _layout(table)) is None:
        raise _not_square(table, table.width - len(index_columns(table)))
    labels, columns = layout
    heads = [table.name(k) for k in columns]
    made_up = all(map(_MADE_UP_NAME.fullmatch, heads))
    if labels is None:
        labels = None if made_up and not (table.names and all(map(is_integer, heads))) else heads
    elif table.names and set(labels) == set(heads):
        columns = [column for _, column in sorted(zip(map(labels.index, heads), columns, strict=True))]
    elif not made_up and list(map(_letters, labels)) != list(map(_letters, heads)):
        row, head = next((a, b) for a, b in zip(labels, heads, strict=True) if _letters(a) != _letters(b))
        raise source.error(
            f"the row {quote(row)} stands where the columns have {quote(head)}. "
            "In a graph's matrix, the rows and the columns name the same nodes."
        )
    values = _entries(table, columns)
    if (missing := np.argwhere(~np.isfinite(values))).size:
        cells, (k, column) = count(len(missing), "cell"), missing[0].tolist()
        if not drop_missing:
            if not is_missing(cell := table.texts([columns[column]])[0][k]):
                raise source.error(
                    f"column {table.label(columns[column])} holds {quote(cell)}, which is not a finite number. "
                    "Correct it: a matrix has 0 where there is no edge.",
                    table.place(k),
                )
            raise source.error(
                f"the matrix has no number in column {table.label(columns[column])}. "
                f"Give {source.option('drop_missing', True)} to take {cells} like that for no edge.",
                table.place(k),
            )
        source.warn(f"took {cells} without a number for no edge.", table.place(k))
        values[~np.isfinite(values)] = 0
    i, j = np.nonzero(values)
    return _edges(i, j, values[i, j], len(values), labels, weighted)


def _letters(name: str) -> str:
    """R writes the column of "Ann Lee" as Ann.Lee, and that of 7 as X7."""
    return re.sub(r"^X(?=\d)|\W", "", name).casefold()
