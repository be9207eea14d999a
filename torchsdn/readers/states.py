"""Agents from a table: their states, their ids, and any other numbers given for each."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import torch

from torchsdn.readers.column_names import index_columns
from torchsdn.readers.header import fold
from torchsdn.readers.levels import Levels, scale_of
from torchsdn.readers.networks import NodeTable
from torchsdn.readers.source import Source, count, quote
from torchsdn.readers.state_columns import default_columns, open_states, state_numbers
from torchsdn.readers.tables import Column, Table, as_list

_SUMMARY_NAMES = {"total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt", "mittelwert", "moyenne"}


@dataclass
class Agents:
    """`extra` is keyed by the columns as they were asked for. `dropped` counts the rows left out."""

    states: torch.Tensor
    ids: list[str] | None
    extra: dict[Column, torch.Tensor]
    names: list[str]
    dropped: int
    mass: torch.Tensor | None
    #: Whether the file also holds edges between these agents.
    has_edges: bool


def read_states(
    path: str | os.PathLike[str],
    columns: Column | Iterable[Column] | None = None,
    *,
    levels: Levels | None = None,
    drop_missing: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | int | None = None,
    sheet: str | int | None = None,
    comment: str | None = None,
) -> torch.Tensor:
    """Read the agents' states as float64: `(n,)` for one column, `(n, d)` for several.

    The file is a table with a row for each agent (CSV, TSV, text, xlsx, Stata, npy, npz or MATLAB), or a graph whose
    nodes have attributes (GML, GraphML, GEXF), which come in the order of `Graph.read`'s agents.
    No row is dropped and nothing is guessed in silence. A ValueError names the line and the option that settles it.

    Args:
        path: The file. Its format is told by its content.
        columns: Names, or numbers from 0. None takes all but a pandas index, if they can only be states.
        levels: For answers in words: the scale from the lowest to the highest, which is read as 0, 1, 2, ..., or a
            dictionary from each answer to its number.
        drop_missing: Drop the rows where a chosen cell is not a finite number, with a warning that counts them.
        encoding: For a file without a byte-order mark, such as "cp1250".
        delimiter: One character, or "comma", "semicolon", "tab" or "space".
        decimal: "." or ",", also spelled "point" and "comma".
        header: True, False, or the header's line counted from 1.
        sheet: A workbook's sheet, or an array of an npz or MATLAB file, by name or by number from 0.
        comment: What starts a comment, in place of "#" and "%". "" for no comments.
    """
    options: dict[str, Any] = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "header": header}
    options.update(sheet=sheet, comment=comment)
    return read_agents(path, columns, levels=levels, drop_missing=drop_missing, **options).states


def read_agents(
    path: str | os.PathLike[str],
    columns: Column | Iterable[Column] | None = None,
    *,
    id: Column | None = None,
    mass: Column | None = None,
    extra: Iterable[Column] = (),
    levels: Levels | None = None,
    drop_missing: bool = False,
    option_prefix: str = "",
    **options: Any,
) -> Agents:
    """`read_states`, with its options, and also a column of ids, one of positive masses, and `extra` ones of numbers.

    A graph's nodes have their names for ids, unless `id` names an attribute.
    """
    source, extra = Source(path, prefix=option_prefix, **options), as_list(extra)
    scale = scale_of(source, levels)
    table = open_states(source, columns, [*extra, *as_list(mass), *as_list(id)], scale)
    id_columns, mass_columns = table.find_one(id, "id"), table.find_one(mass, "mass")
    number_columns = [table.find(column, "columns") for column in extra] + mass_columns
    state_columns = table.find_all(columns)
    if columns is None:
        state_columns = default_columns(table, id_columns, number_columns, scale)
    elif index_columns(table) and any(isinstance(column, int) for column in as_list(columns)) and 0 in state_columns:
        source.warn(f"column 0 has no name, so it may be a pandas index and not a state. {table.listing()}")

    values = state_numbers(table, state_columns, number_columns, scale, drop_missing, named=columns is not None)
    missing = ~np.isfinite(values)
    ids = table.labels(id_columns[0]) if id_columns else table.ids if isinstance(table, NodeTable) else None
    if ids is not None and id_columns:
        missing = np.column_stack([missing, [not name for name in ids]])
    keep = table.complete(missing, state_columns + number_columns + id_columns, drop_missing)
    _leave_out_summary(table, values[:, 0], keep, drop_missing)
    if mass_columns:
        _leave_out_massless(table, mass_columns[0], values[:, -1], keep, drop_missing)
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
        mass=kept[:, -1].contiguous() if mass_columns else None,
        has_edges=isinstance(table, NodeTable) and table.has_edges,
    )


def _leave_out_summary(table: Table, values: np.ndarray, keep: np.ndarray, drop: bool) -> None:
    """A last row that calls itself a total or a mean, and is one, is not an agent."""
    source, others = table.source, values[keep][:-1]
    if not keep[-1] or table.width < 2 or len(others) < 2:
        return
    if not np.isclose(values[-1], [others.sum(), others.mean()], rtol=0.01).any():
        return
    label, place = table.texts([0])[0][-1], table.place(len(keep) - 1)
    if fold(label).rstrip(":") in _SUMMARY_NAMES:
        if not drop:
            remedy = f"Remove it, or give {source.option('drop_missing', True)}."
            raise source.error(f"the row {quote(label)} sums up the others, and is not an agent. {remedy}", place)
        source.warn(f"dropped 1 row, {quote(label)}, which sums up the others.", place)
        keep[-1] = False


def _leave_out_massless(table: Table, column: int, mass: np.ndarray, keep: np.ndarray, drop: bool) -> None:
    """Surveys give the weight 0, or a negative code, to those who are not in a sample."""
    source, rows = table.source, np.flatnonzero(keep & (mass <= 0))
    if not len(rows):
        return
    place, some_left = table.place(int(rows[0])), len(rows) < keep.sum()
    if not (drop and some_left):
        remedy = f"Correct it, or give {source.option('drop_missing', True)} to drop {count(len(rows), 'such row')}."
        raise source.error(
            f"column {table.label(column)} holds {mass[rows[0]]:g}, but {source.spelled('mass')} needs positive "
            f"weights. {remedy if some_left else 'No row has one.'}",
            place,
        )
    source.warn(f"dropped {count(len(rows), 'row')} whose weight is not positive, the first at {place}.")
    keep[rows] = False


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
