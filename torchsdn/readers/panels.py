"""The same agents observed at several times: a column for each time, a row for each, or a row for each observation."""

import os
import re
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsdn.readers.column_names import named_like_ids, named_like_times, unused_columns
from torchsdn.readers.levels import Levels, scale_of
from torchsdn.readers.numerals import is_missing, is_number, parse
from torchsdn.readers.source import Source, count, quote
from torchsdn.readers.state_columns import default_columns, open_states, state_numbers
from torchsdn.readers.states import read_agents
from torchsdn.readers.tables import Column, Table, as_list, number_by_appearance


class Panel(NamedTuple):
    """`states` has the shape (times, n), or (times, n, d)."""

    states: torch.Tensor
    ids: list[str] | None


def read_panel(
    path: str | os.PathLike[str],
    columns: Iterable[Column] | None = None,
    *,
    id: Column | None = None,
    time: Column | None = None,
    levels: Levels | None = None,
    drop_missing: bool = False,
    option_prefix: str = "",
    **options: Any,
) -> Panel:
    """With a column of times, `columns` are the state's coordinates, or the agents if there are no ids.

    Without one they are the times. `drop_missing` drops the agents that lack an observation.
    """
    source = Source(path, prefix=option_prefix, **options)
    scale = scale_of(source, levels)
    table = open_states(source, columns, [*as_list(id), *as_list(time)], scale)
    chosen = [table.find(column, "columns") for column in as_list(columns)]
    ids, times = table.find_one(id, "id"), table.find_one(time, "time")
    ids, times = _roles(table, chosen, ids, times)
    if shared := set(chosen).intersection(ids + times):
        table.find_all(columns)
        raise source.error(
            f"column {table.label(min(shared))} cannot hold states as well as ids or times. Leave it out of "
            f"{source.spelled('columns')}, whose numbers count every column from 0. {table.listing()}"
        )
    if not times:
        agents = read_agents(
            path, columns, id=id, levels=levels, drop_missing=drop_missing, option_prefix=option_prefix, **options
        )
        if agents.states.ndim == 1:
            raise source.error(
                "there is one column of states, but a fit needs one for each of two or more steps. If each row is one "
                f"agent at one time, name those two columns with {source.options(id=..., time=...)}"
            )
        return Panel(agents.states.T if chosen else agents.states.T[_waves(source, agents.names)], agents.ids)

    numeric = [k for k in range(table.width) if any(map(is_number, table.first_cells(k)))]
    remarks = [k for k in range(table.width) if k not in numeric] if set(numeric) - {*ids, *times} and not scale else []
    states = table.find_all(columns) or default_columns(table, ids, times + remarks * bool(ids), scale)
    if ids and not chosen and len(states) > 1:
        raise source.error(
            f"more than one column may be the state. {table.listing()} Choose with {source.option('columns')}"
        )
    values = state_numbers(table, states, [], scale, drop_missing, named=bool(chosen))
    steps, time_names = _steps(table, times[0])
    agents_of, names = number_by_appearance(_filled(table, ids[0])) if ids else (np.zeros_like(steps), [""])
    _refuse_twice(table, steps * len(names) + agents_of, bool(ids))
    grid = np.full((len(time_names), len(names), len(states)), np.nan)
    grid[steps, agents_of] = values
    if not ids:
        grid, names = grid.swapaxes(1, 2), [table.name(k) for k in states]
    keep = _complete(source, grid, names, time_names, drop_missing)
    kept = list(compress(names, keep.tolist())) if ids or table.names else None
    return Panel(torch.from_numpy(grid[:, keep]).squeeze(-1), kept)


def _roles(table: Table, chosen: list[int], ids: list[int], times: list[int]) -> tuple[list[int], list[int]]:
    """The columns of ids and of times, each in a list that is empty if there is none."""
    rest = [k for k in range(table.width) if k not in {*ids, *times, *unused_columns(table)}]
    free = [k for k in rest if k not in chosen]
    who = ids or [k for k in free if named_like_ids(table, k) and not named_like_times(table, k)][:1]
    when = times or [k for k in free if named_like_times(table, k)][:1]
    if who and when and (times or _has_repeats(table, who[0])):
        return who, when
    if when and not who and not _has_repeats(table, when[0]):
        if times:
            return [], times
        if not chosen and when[0] == rest[0]:
            raise table.source.error(
                f"column {table.label(when[0])} looks like times. If each row is a step and each other column an "
                f"agent, give {table.source.option('time', table.key(when[0]))}. If each row is an agent, list the "
                f"steps' columns with {table.source.option('columns')}"
            )
    if when and not who:
        who = [k for k in free if k != when[0] and _is_grid(table, k, when[0])][:1]
        if who:
            return who, when
    pair = [*who, *times, *(k for k in rest if k not in who)][:2]
    if len(pair) == 2 and table.width > 2 and not set(pair) <= set(chosen) and _is_grid(table, *pair):
        # There are usually more agents than times.
        pair = pair if who else sorted(pair, key=lambda k: -len(set(table.texts([k])[0])))
        source = table.source
        raise source.error(
            f"columns {table.label(pair[0])} and {table.label(pair[1])} look like an agent and a time, with a row for "
            f"each pair of them. If so, give {source.options(id=table.key(pair[0]), time=table.key(pair[1]))}. "
            f"If each column is a step, list them with {source.option('columns')}"
        )
    return ids, times


def _has_repeats(table: Table, column: int) -> bool:
    cells = table.texts([column])[0]
    return len(set(cells)) < len(cells)


def _is_grid(table: Table, first: int, second: int) -> bool:
    """Whether the rows are most of the pairs of two columns' labels, each pair once."""
    a, b = table.texts([first, second])
    if any(is_number(cell) and re.search(r"[.,]\d*[1-9]", cell) for cell in {*a, *b}):
        return False
    sizes = len(set(a)), len(set(b))
    return min(sizes) > 1 and max(sizes) < len(set(zip(a, b, strict=True))) == len(a) > sizes[0] * sizes[1] / 2


def _filled(table: Table, column: int) -> list[str]:
    cells = table.labels(column)
    if "" in cells:
        raise table.source.error(f"column {table.label(column)} is empty.", table.place(cells.index("")))
    return cells


def _steps(table: Table, column: int) -> tuple[np.ndarray, list[str]]:
    """Each row's step, and the times in order. Numbers, names such as wave10 and ISO dates have an order."""
    source = table.source
    codes, names = number_by_appearance(_filled(table, column))
    if absent := next(filter(is_missing, names), None):
        row = int((codes == names.index(absent)).argmax())
        raise source.error(f"column {table.label(column)} holds {quote(absent)}, and not a time.", table.place(row))
    if len(names) < 2:
        raise source.error(f"column {table.label(column)} holds one time, but a fit needs two or more.")
    order = list(range(len(names)))
    if all(map(is_number, names)):
        times = _as_numbers(names)
        order = np.argsort(times).tolist()
        gaps = np.diff(times[order])
        if not np.allclose(gaps, gaps[0]):
            source.warn(f"the times in column {table.label(column)} are unevenly spaced, and each gap was one step.")
    elif numbered := _by_their_numbers(names):
        order = numbered
    else:
        source.warn(f"the times were taken in the order that they appear: {', '.join(map(quote, names[:8]))}.")
    return np.argsort(order)[codes], [names[k] for k in order]


def _by_their_numbers(names: list[str]) -> list[int] | None:
    """The order of names that differ in their numbers alone."""
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return None
    if not all(re.fullmatch(r"\D*\d+\D*|\d{4}\D.*", name) for name in names):
        return None
    return sorted(range(len(names)), key=lambda k: list(map(int, re.findall(r"\d+", names[k]))))


def _waves(source: Source, names: list[str]) -> list[int]:
    """The order in time of a wide table's columns. A pivot sorts their names as text, so that w10 precedes w8."""
    given, numeric = list(range(len(names))), all(map(is_number, names))
    order = np.argsort(_as_numbers(names), kind="stable").tolist() if numeric else _by_their_numbers(names)
    if order is None or order == given:
        return given
    # A name such as day-7 or 6_months_before counts backwards.
    counts_up = numeric or all(re.fullmatch(r"[^\W\d]* ?\d+(st|nd|rd|th)?", name) for name in names)
    order = order if counts_up and names == sorted(names) else given
    source.warn(
        f"the steps were taken in the order {', '.join(quote(names[k]) for k in order[:8])}. "
        f"{source.option('columns')} lists them in order of time."
    )
    return order


def _as_numbers(names: list[str]) -> np.ndarray:
    return parse(names, "," if any("," in name for name in names) else ".")


def _refuse_twice(table: Table, cells: np.ndarray, has_ids: bool) -> None:
    first: dict[int, int] = {}
    for row, cell in enumerate(cells.tolist()):
        if first.setdefault(cell, row) != row:
            remedy = "Keep one of them." if has_ids else f"Name the agents' column with {table.source.option('id')}"
            what = "agent and time are" if has_ids else "time is"
            raise table.source.error(f"this {what} also at {table.place(first[cell])}. {remedy}", table.place(row))


def _complete(source: Source, grid: np.ndarray, names: list[str], times: list[str], drop: bool) -> np.ndarray:
    """Which agents were observed at every time."""
    missing = ~np.isfinite(grid).all(axis=2)
    keep = ~missing.any(axis=0)
    if not keep.all():
        agent, step = np.argwhere(missing.T)[0]
        gap, agents = f"{quote(names[agent])} has no number at time {quote(times[step])}", count((~keep).sum(), "agent")
        if not keep.any():
            raise source.error(f"the agent {gap}, and no agent has one at every time.")
        if not drop:
            raise source.error(f"the agent {gap}. Give {source.option('drop_missing', True)} to drop {agents}.")
        source.warn(f"dropped {agents} with a missing value: {gap}.")
    return keep
