"""Agents from a table: their states, their ids, and any other numbers given for each."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
import torch

from torchsdn.readers.decoding import load
from torchsdn.readers.formats import open_table
from torchsdn.readers.header import ID_NAMES, fold
from torchsdn.readers.numerals import is_integer, is_missing, is_number
from torchsdn.readers.source import Source, quote
from torchsdn.readers.tables import Column, Table

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?")
_SUMMARY_NAMES = {"total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt", "mittelwert", "moyenne"}


@dataclass
class Agents:
    """`extra` is keyed by the columns as they were asked for. `dropped` counts the rows left out."""

    states: torch.Tensor
    ids: list[str] | None
    extra: dict[Column, torch.Tensor]
    names: list[str]
    dropped: int


def read_states(
    path: str | os.PathLike[str],
    columns: Column | Iterable[Column] | None = None,
    *,
    drop_missing: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | int | None = None,
    sheet: str | int | None = None,
    comment: str | None = None,
) -> torch.Tensor:
    """Read a table of states (CSV, TSV, text, xlsx or npy) as float64: `(n,)` for one column, `(n, d)` for several.

    No row is dropped and nothing is guessed in silence. A ValueError names the line and the option that settles it.

    Args:
        columns: Names, or numbers from 0. None takes all but a pandas index, if they can only be states.
        drop_missing: Drop the rows where a chosen cell is not a finite number, with a warning that counts them.
        encoding: For a file without a byte-order mark, such as "cp1250".
        delimiter: One character, or "comma", "semicolon", "tab" or "space".
        decimal: "." or ",", also spelled "point" and "comma".
        header: True, False, or the header's line counted from 1.
        sheet: A workbook's sheet, by name or by number from 0.
        comment: What starts a comment, in place of "#" and "%". "" for no comments.
    """
    source = Source(path, encoding, delimiter, decimal, header, sheet, comment)
    return _read(source, columns, None, [], drop_missing).states


def read_agents(
    path: str | os.PathLike[str],
    columns: Column | Iterable[Column] | None = None,
    *,
    id: Column | None = None,
    extra: Iterable[Column] = (),
    drop_missing: bool = False,
    option_prefix: str = "",
    **options: Any,
) -> Agents:
    """`read_states`, with its options, and also a column of ids and `extra` columns of numbers."""
    return _read(Source(path, prefix=option_prefix, **options), columns, id, as_list(extra), drop_missing)


def as_list(columns: Column | Iterable[Column] | None) -> list[Column]:
    if columns is None:
        return []
    return list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]


def _read(
    source: Source, columns: Column | Iterable[Column] | None, id: Column | None, extra: list[Column], drop: bool
) -> Agents:
    chosen = as_list(columns)
    if columns is not None and not chosen:
        raise source.refuse("columns", columns, "at least one column")
    asked = [*chosen, *extra, *as_list(id)]
    names = [column for column in asked if isinstance(column, str) and not (column.isdecimal() and len(column) < 4)]
    several = len(set(map(str, asked))) + (columns is None) > 1 or any(isinstance(k, int) and k > 0 for k in asked)
    table = open_table(source, load(source), [names], several)

    id_columns = [table.find(column, "id") for column in as_list(id)]
    if len(id_columns) > 1:
        raise source.refuse("id", id, "one column")
    extra_columns = [table.find(column, "columns") for column in extra]
    state_columns = [table.find(column, "columns") for column in chosen]
    if columns is None:
        state_columns = _default_columns(table, id_columns, extra_columns)
    elif index_columns(table) and any(isinstance(column, int) for column in chosen) and 0 in state_columns:
        source.warn(f"column 0 has no name, so it may be a pandas index and not a state. {table.listing()}")

    values = table.numbers(state_columns + extra_columns)
    missing = ~np.isfinite(values)
    ids = table.labels(id_columns[0]) if id_columns else None
    if ids is not None:
        missing = np.column_stack([missing, [not name for name in ids]])
    keep = table.complete(missing, state_columns + extra_columns + id_columns, drop)
    if keep[-1] and (label := _summary_label(table, values[keep, 0])):
        place = table.place(len(keep) - 1)
        if not drop:
            remedy = f"Remove it, or give {source.option('drop_missing', True)}."
            raise source.error(f"the row {quote(label)} sums up the others, and is not an agent. {remedy}", place)
        source.warn(f"dropped 1 row, {quote(label)}, which sums up the others.", place)
        keep[-1] = False
    if ids is not None:
        ids = list(compress(ids, keep.tolist()))
        _refuse_repeats(table, ids, np.flatnonzero(keep))
    kept, d = torch.from_numpy(values[keep]), len(state_columns)
    return Agents(
        states=(kept[:, 0] if d == 1 else kept[:, :d]).contiguous(),
        ids=ids,
        extra={column: kept[:, d + k].contiguous() for k, column in enumerate(extra)},
        names=[table.name(k) for k in state_columns],
        dropped=len(keep) - len(kept),
    )


def index_columns(table: Table) -> list[int]:
    """The leading columns that pandas or R wrote for row labels."""
    names = table.names or []
    return list(range(next((k for k, name in enumerate(names) if not _INDEX_NAME.fullmatch(name)), 0)))


def unused_columns(table: Table) -> list[int]:
    """Index columns, and those with neither a name nor a value, as a delimiter at the end of each line makes."""
    unnamed = [k for k in range(table.width) if not (table.names and table.names[k])]
    empty = [k for k in unnamed if not any(row[k] for row in table.head)]
    return index_columns(table) + [k for k in empty if not any(table.texts([k])[0])]


def _default_columns(table: Table, id_columns: list[int], extra_columns: list[int]) -> list[int]:
    taken = {*id_columns, *extra_columns, *unused_columns(table)}
    rest = [k for k in range(table.width) if k not in taken]
    choose = f"Choose the states with {table.source.option('columns')}"
    if not rest:
        raise table.source.error(f"no column is left for the states. {table.listing()} {choose}")
    for k in rest if len(rest) > 1 else ():
        cells = [row[k] for row in table.head]
        if not any(map(is_number, cells)):
            doubt = "holds no numbers" if all(map(is_missing, cells)) else "holds text"
        elif fold(table.name(k)) in ID_NAMES or (k == 0 and not id_columns and _counts_rows(cells)):
            doubt = "may hold ids"
        else:
            continue
        name_ids = f" and the ids with {table.source.option('id')}" if table.source.prefix and not id_columns else ""
        raise table.source.error(f"column {table.label(k)} {doubt}. {table.listing()} {choose}{name_ids}")
    return rest


def _counts_rows(cells: list[str]) -> bool:
    if len(cells) < 3 or not all(map(is_integer, cells)):
        return False
    return all(int(b) == int(a) + 1 for a, b in pairwise(cells))


def _summary_label(table: Table, values: np.ndarray) -> str | None:
    """The label of a last row that calls itself a total or a mean, and is one."""
    others = values[:-1]
    if table.width < 2 or len(others) < 2 or not np.isclose(values[-1], [others.sum(), others.mean()], rtol=0.01).any():
        return None
    label = table.texts([0])[0][-1]
    return label if fold(label).rstrip(":") in _SUMMARY_NAMES else None


def _refuse_repeats(table: Table, ids: list[str], rows: np.ndarray) -> None:
    if len(set(ids)) == len(ids):
        return
    first: dict[str, int] = {}
    for name, row in zip(ids, rows.tolist(), strict=True):
        if first.setdefault(name, row) != row:
            raise table.source.error(
                f"the id {quote(name)} is also at {table.place(first[name])}. "
                f"{table.source.option('id')} must name a column that is different for each agent.",
                table.place(row),
            )
