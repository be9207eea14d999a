"""Telling the title, the header and the first row of data apart."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from torchsdn.readers.dialect import Row, usual_width
from torchsdn.readers.numerals import is_integer, is_missing, is_number
from torchsdn.readers.source import Source, quote

ID_NAMES = {"id", "index", "agent", "agentid", "node", "nodeid", "user", "userid"}
_LIKE_A_NUMBER = re.compile(r"[-+−(<>~$€£']*\s*[.,]?\d[\d.,]*(?![\d.,]|\w\w|\s+\w{3})")


def fold(name: str) -> str:
    """A name without what people vary: case, spaces, underscores, and how accents are stored."""
    return re.sub(r"[\s_\u200b-]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#%")


def find_header(source: Source, rows: list[Row], wanted: Sequence[Sequence[str]], blanks: bool) -> tuple[bool, int]:
    """Whether there is a header, and the index in `rows` of the header or else of the first data.

    A row that holds all the names of one entry of `wanted` is the header. `blanks`: the delimiter is a blank.
    """
    if source.header is False:
        return False, 0
    if not isinstance(source.header, bool | None):
        for index, (line, _) in enumerate(rows):
            if line == source.header:
                return True, index
        raise source.error(f"{source.option('header', source.header)} names a line that holds no header.")

    for index, (_, cells) in enumerate(rows[:5]):
        if len(cells) == usual_width(rows) and rows_below_header(cells, rows[index + 1 :]):
            return True, index
    width = usual_width(rows)
    numeric = {k for _, cells in rows[1:] or rows if len(cells) == width for k in range(width) if is_number(cells[k])}
    data = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells, numeric, width)), len(rows))
    if data + 2 < len(rows) and _is_title_with_a_number(rows[data][1], rows[data + 1][1], numeric, width):
        data += 2
    for index, (_, cells) in enumerate(rows[:30]):
        names = set(map(fold, cells))
        above_data = sum(_is_data(above, numeric, width) for _, above in rows[:index]) < 3
        if above_data and any(entry and names.issuperset(map(fold, entry)) for entry in wanted):
            return True, index
    if data == len(rows):
        # No numbers, so only the shape tells a title from the rest.
        data = next(k for k, (_, cells) in enumerate(rows) if len(cells) == width)
    else:
        named = _best_names(rows[:data], numeric, width, blanks)
        if named is not None:
            _refuse_mistyped_number(source, rows[named])
            return True, named
    if source.header or _has_numbers_for_names(source, rows[data:], numeric):
        return True, data
    return False, _skip_titles(source, rows, data, numeric, width)


def rows_below_header(names: list[str], rows: list[Row]) -> int:
    """Qualtrics puts the questions' wording below the names, and in a text file a row of import ids too."""
    for k, (_, cells) in enumerate(rows[:2]):
        if any(cell.startswith(('{"ImportId":', "{'ImportId':")) for cell in cells):
            return k + 1
    pairs = zip(names, rows[0][1] if rows else (), strict=False)
    return int(
        any(fold(cell) in ("startdate", "responseid") and fold(name) in (fold(cell), "v1") for name, cell in pairs)
    )


def stacked_names(source: Source, rows: list[Row]) -> tuple[list[str], int] | None:
    """The names and lines of pandas' header for columns of several levels, which ends with the index's name alone."""
    top = rows[0][1]
    if len(set(top[1:])) == len(top) - 1 or top[0] or not all(cell and not is_number(cell) for cell in top[1:]):
        return None
    for depth, (_, (index, *rest)) in enumerate(rows[2:4], 2):
        if index and not any(rest) and all(len(cells) == len(top) for _, cells in rows[: depth + 1]):
            if not (levels := [cells[1:] for _, cells in rows[:depth] if len(set(cells[1:])) > 1]):
                return None
            names = levels[-1] if len(set(levels[-1])) == len(rest) else map("_".join, zip(*levels, strict=True))
            if any(cells[0] for _, cells in rows[1:depth]):
                source.warn(
                    f"the rows down to {quote(index)} were read as one header of several levels, as pandas writes it. "
                    f"If they are data, give {source.option('header', True)}.",
                    rows[depth][0],
                )
            return [index, *names], depth + 1
    return None


def _is_data(cells: list[str], numeric: set[int], width: int) -> bool:
    if len(cells) != width:
        return is_number(cells[0]) and (len(cells) == 1 or any(map(is_number, cells[1:])))
    return any(is_number(cells[k]) for k in numeric)


def _is_title_with_a_number(cells: list[str], following: list[str], numeric: set[int], width: int) -> bool:
    """Such as "Survey 2020", which happens to split like a row."""
    is_header = len(following) == width and not any(is_number(cell) or is_missing(cell) for cell in following)
    return is_header and not is_number(cells[0]) and 0 in numeric


def _best_names(rows: list[Row], numeric: set[int], width: int, blanks: bool) -> int | None:
    """The fullest of the rows above the data. Of two that tie, the first, unless it reads like a title."""
    best, best_rank = None, (False, 0)
    for index, (line, cells) in enumerate(rows):
        filled = sum(bool(cell) and not is_number(cell) for cell in cells)
        if len(cells) == width:
            if all(is_missing(cells[k]) for k in numeric):
                continue
        elif (len(cells) != width - 1 or _words(cells) > 2 * width) if blanks else filled < 2:
            continue
        rank = (len(cells) >= width, min(filled, width))
        if best is not None and rank == best_rank:
            above, earlier = rows[best]
            if line > above + 1 or _words(earlier) > max(2, _words(cells)):
                best = index
        elif rank > best_rank:
            best, best_rank = index, rank
    return best


def _words(cells: list[str]) -> int:
    return len(" ".join(cells).split())


def _ambiguous(source: Source, row: Row) -> str:
    return (
        f"{quote(', '.join(row[1]))} may be a header or data. "
        f"Say which with {source.option('header', True)} or {source.option('header', False)}."
    )


def _refuse_mistyped_number(source: Source, row: Row) -> None:
    if source.header is None and all(_LIKE_A_NUMBER.match(cell) for cell in row[1]):
        raise source.error(_ambiguous(source, row), row[0])
    if source.header is None and all(len(cell.split()) < 3 and any(map(is_number, cell.split())) for cell in row[1]):
        source.warn(f"{_ambiguous(source, row)} It was read as a header.", row[0])


def _has_numbers_for_names(source: Source, rows: list[Row], numeric: set[int]) -> bool:
    """Whether the first row with numbers is a header after all: pandas' 0, 1, 2, or years."""
    line, cells = rows[0]
    below = [other for _, other in rows[1:] if len(other) == len(cells)]
    columns = [k for k, cell in enumerate(cells) if is_number(cell)]
    if not below or not columns:
        return False
    labels = [int(cells[k]) for k in columns if is_integer(cells[k])]
    counts = len(labels) == len(columns) and all(a < b for a, b in pairwise(labels))
    by_pandas = counts and labels == list(range(len(labels)))
    if by_pandas and cells[0] == "" and len(labels) == len(cells) - 1 and all(other[0] for other in below):
        return True
    if counts and fold(cells[0]) in ID_NAMES | {"name"}:
        return True
    mostly_numbers = [k for k in numeric if k < len(cells) and sum(is_number(row[k]) for row in below) > len(below) / 2]
    if any(not is_number(cells[k]) and not is_missing(cells[k]) for k in mostly_numbers):
        if counts and len(labels) > 1:
            return True
        raise source.error(_ambiguous(source, rows[0]), line)
    years = counts and labels[0] >= 1800 and labels[-1] <= 2200
    if (by_pandas or years) and len(below) > 1 and not any(is_integer(row[k]) for row in below for k in columns):
        if len(labels) > 1:
            raise source.error(_ambiguous(source, rows[0]), line)
        source.warn(f"{_ambiguous(source, rows[0])} It was read as data.", line)
    return False


def _skip_titles(source: Source, rows: list[Row], data: int, numeric: set[int], width: int) -> int:
    """Without a header, a title is a row of the wrong shape, or text alone in a column of numbers."""
    for index, (line, cells) in enumerate(rows[:data]):
        if len(cells) == width or is_missing(cells[0]):
            return index
        if 0 not in numeric and (len(cells) > 1 or _words(cells) < 3) and rows[index + 1][0] == line + 1:
            title = quote(" ".join(cells))
            source.warn(f"{title} was skipped as a title; {source.option('header', False)} keeps it.", line)
    return data
