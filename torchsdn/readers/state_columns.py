"""Opening a table of states, and finding and reading the columns that hold them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchsdn.readers import levels
from torchsdn.readers.column_names import counts_rows, named_like_ids, unused_columns
from torchsdn.readers.decoding import load
from torchsdn.readers.formats import open_table
from torchsdn.readers.networks import NodeTable
from torchsdn.readers.numerals import is_integer, is_missing, is_number
from torchsdn.readers.source import Source, quote
from torchsdn.readers.tables import Column, Table, as_list
from torchsdn.readers.text_table import TextTable


def open_states(
    source: Source, columns: Column | Iterable[Column] | None, others: list[Column], scale: dict[str, float]
) -> Table:
    """`others` are the columns that are asked for besides the states."""
    chosen = as_list(columns)
    if columns is not None and not chosen:
        raise source.refuse("columns", columns, "at least one column")
    asked = [*chosen, *others]
    names = [column for column in asked if isinstance(column, str) and not (column.isdecimal() and len(column) < 4)]
    several = len(set(map(str, asked))) + (columns is None) > 1 or any(isinstance(k, int) and k > 0 for k in asked)
    data = load(source)
    table = open_table(source, data, [names], several, words=bool(scale))
    if source.header is None and isinstance(table, TextTable) and table.names is None:
        # A spreadsheet pads a title with empty cells.
        row = next((k for k, cells in enumerate(table.head[:3]) if all(cells)), 0)
        above = [cell for cells in table.head[:row] for cell in cells]
        if any(map(is_number, above)) or levels.has_level(above, scale):
            row = 0
        if _are_names(table.head[row:], scale):
            return open_table(replace(source, header=table.line(row)), data, [names], several)
        _report_default_names(table)
    return table


def _report_default_names(table: Table) -> None:
    """pandas names its columns 0, 1, 2. Above decimals that shows at once, but not above answers on a scale."""
    (first, *below), source = table.head, table.source
    if table.delimiter == " " or first != list(map(str, range(table.width))) or len(below) < 2:
        return
    cells = [cell for row in below for cell in row]
    if all(map(is_integer, cells)) and (table.width > 1 or ("0" not in cells and _repeats(cells))):
        source.warn(
            f"{quote(', '.join(first))} was read as data. If it is the header that pandas writes, give "
            f"{source.option('header', True)}; {source.option('header', False)} confirms the data.",
            table.place(0),
        )


def _are_names(rows: list[list[str]], scale: dict[str, float]) -> bool:
    """Where no cell is a number, a header shows only by being unlike the rows below."""
    first, *below = rows
    if not below or any(is_number(cell) for row in rows for cell in row) or levels.has_level(first, scale):
        return False
    if any(cell in {row[k] for row in below} or levels.known_scale([cell]) for k, cell in enumerate(first) if cell):
        return False
    return any(cell[:1].isalpha() and not is_missing(cell) for cell in first)


def default_columns(table: Table, id_columns: list[int], others: list[int], scale: dict[str, float]) -> list[int]:
    """The columns that are left for the states, unless one of them may be something else."""
    source, taken = table.source, {*id_columns, *others, *unused_columns(table)}
    rest = [k for k in range(table.width) if k not in taken]
    is_graph = isinstance(table, NodeTable)
    if is_graph:
        rest = [k for k in rest if table.name(k) not in ("id", "label", "name")]
    numeric = [k for k in rest if any(map(is_number, table.first_cells(k)))]
    scaled = [k for k in rest if levels.has_level(table.first_cells(k), scale)]
    if scaled and set(numeric) <= set(scaled):
        return scaled
    rest = numeric if is_graph and numeric else rest
    choose = f"Choose the states with {source.option('columns')}"
    if not rest:
        raise source.error(f"no column is left for the states. {table.listing()} {choose}")
    if len(rest) == 1:
        return rest
    if is_graph:
        raise source.error(f"more than one attribute may be the state. {table.listing()} {choose}")
    worded = [k for k in rest if _is_on_a_scale(table.first_cells(k))]
    if not scale and all(named_like_ids(table, k) for k in numeric):
        levels.refuse_words(table, worded or [k for k in rest[-1:] if _repeats(table.first_cells(k))], named=False)
    for k in rest:
        cells = table.first_cells(k)
        if k not in numeric and k not in scaled:
            if k in worded and not scale:
                levels.refuse_words(table, worded, named=False)
            doubt = "holds no numbers" if all(map(is_missing, cells)) else "holds text"
        elif named_like_ids(table, k) or (k == 0 and not id_columns and counts_rows(cells)):
            doubt = "may hold ids"
        else:
            continue
        name_ids = f" and the ids with {source.option('id')}" if source.prefix and not id_columns else ""
        raise source.error(f"column {table.label(k)} {doubt}. {table.listing()} {choose}{name_ids}")
    return rest


def _is_on_a_scale(cells: list[str]) -> bool:
    return levels.known_scale(levels.answers(cells)) is not None


def _repeats(cells: list[str]) -> bool:
    return len(set(cells)) < len(cells)


def state_numbers(
    table: Table, states: list[int], others: list[int], scale: dict[str, float], drop: bool, named: bool
) -> np.ndarray:
    """The `states` columns and then the `others`, as `Table.numbers` gives them. `named`: the user chose the states."""
    if scale:
        values = levels.numbers_on_scale(table, states, scale, drop)
        return np.hstack([values, table.numbers(others)]) if others else values
    values = table.numbers(states + others)
    unread = np.isnan(values[:, : len(states)]).sum(axis=0)
    # Some scales have words only at their ends, and those rows are not missing.
    worded = [
        column
        for column, rows in zip(states, unread.tolist(), strict=True)
        if rows == len(values) or (rows and not drop and _is_on_a_scale(table.texts([column])[0]))
    ]
    levels.refuse_words(table, worded, named)
    return values
