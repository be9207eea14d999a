"""A table whose columns can be had by name or number, as text or as numbers."""

import difflib
import itertools
import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from torchsdn.readers.header import fold
from torchsdn.readers.numerals import is_missing, is_number
from torchsdn.readers.source import Source, count, quote

Column = str | int


def as_list(columns: Column | Iterable[Column] | None) -> list[Column]:
    if columns is None:
        return []
    return list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]


def number_by_appearance(items: Iterable[Any]) -> tuple[np.ndarray, list[Any]]:
    """Each item's position among the distinct items, and those."""
    known: defaultdict[Any, int] = defaultdict(itertools.count().__next__)
    return np.fromiter(map(known.__getitem__, items), np.int64), list(known)


class Table(ABC):
    """`names` is None without a header. `head` holds the first rows of data, each of `width` cells."""

    source: Source
    names: list[str] | None
    width: int
    head: list[list[str]]
    delimiter: str | None = None
    guessed_encoding = False
    names_in_comment = False
    #: The titles and the comments, a line each.
    remarks: Sequence[str] = ()
    #: The header has names that the user gave, which another header would lose.
    header_was_asked_for = False

    @abstractmethod
    def texts(self, columns: list[int]) -> list[list[str]]:
        """Each column's cells, stripped."""

    @abstractmethod
    def numbers(self, columns: list[int]) -> np.ndarray:
        """Float64 of shape (rows, columns), with NaN for a cell that is not a number."""

    @abstractmethod
    def integers(self, columns: list[int]) -> np.ndarray | None:
        """Int64 of shape (rows, columns), if it is quick to tell that the columns hold nothing else."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where in the file a row is."""

    def name(self, column: int) -> str:
        return self.names[column] if self.names and self.names[column] else str(column)

    def label(self, column: int) -> str:
        return quote(self.names[column]) if self.names and self.names[column] else str(column)

    def key(self, column: int) -> Column:
        """What a user can give to choose this column."""
        name = self.name(column)
        return name if (self.names or []).count(name) == 1 and not re.search(r"^\d+$|,", name) else column

    def first_cells(self, column: int) -> list[str]:
        return [row[column] for row in self.head]

    def listing(self) -> str:
        if self.names is None:
            numbers = f"columns 0 to {self.width - 1}" if self.width > 1 else "only column 0"
            return f"The file has no header, and {numbers}; its first row is {quote(', '.join(self.head[0]))}."
        more = f" and {self.width - 60} more" if self.width > 60 else ""
        return f"The columns are {', '.join(map(self.label, range(min(self.width, 60))))}{more}."

    def find(self, column: Column, option: str) -> int:
        """The number of a column that the user gave in `option`."""
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise self.source.refuse(option, column, "a column's name, or its number from 0")
        if not isinstance(column, str) and 0 <= column < self.width:
            return int(column)
        text, names = str(column), self.names or []
        for same in (str, fold) if isinstance(column, str) else (str,):
            matches = [k for k, name in enumerate(names) if same(name) == same(text)]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise self.source.error(
                    f"{quote(text)} names the columns {', '.join(map(str, matches))}. "
                    f"Choose one by its number in {self.source.option(option)}"
                )
        if text.isdecimal() and int(text) < self.width:
            return int(text)
        near = difflib.get_close_matches(text, names, n=1)
        hint = f" Did you mean {quote(near[0])}?" if near else ""
        if self.names is None and text in self.head[0]:
            hint += f" If the first row is a header, give {self.source.option('header', True)}."
        if self.guessed_encoding:
            hint += f" The file was read as cp1252; {self.source.option('encoding')} names another code page."
        raise self.source.error(f"{self.source.spelled(option)}: there is no column {column!r}.{hint} {self.listing()}")

    def find_all(self, columns: Column | Iterable[Column] | None) -> list[int]:
        """The option `columns`. Numbers count the columns, so one that is also another's name may be a slip."""
        given, names = as_list(columns), self.names or []
        found = [self.find(column, "columns") for column in given]
        named = [names.index(str(column)) for column in given if names.count(str(column)) == 1]
        if len(named) == len(given) and named != found:
            self.source.warn(
                f"numbers count the columns from 0, so {self.source.spelled('columns')} took those named "
                f"{', '.join(map(self.label, found[:8]))}. For those that have your numbers as names, give "
                f"{self.source.option('columns', named if self.source.prefix else list(map(str, given)))}."
            )
        return found

    def find_one(self, column: Column | None, option: str) -> list[int]:
        """Like `find`, in a list that is empty if no column was given."""
        if len(as_list(column)) > 1:
            raise self.source.refuse(option, column, "one column")
        return [self.find(each, option) for each in as_list(column)]

    def labels(self, column: int) -> list[str]:
        """A column of ids."""
        return self._normalized(self.texts([column])[0], lambda row: row)

    def categories(self, columns: list[int]) -> tuple[np.ndarray, list[str]]:
        """For columns of names: each cell's position among the distinct names, and those in order of appearance."""
        codes, cells = self._categories(columns)
        names = self._normalized(list(map(str.strip, cells)), lambda k: int((codes == k).argmax()) // len(columns))
        if names == cells:
            return codes, names
        merged, names = number_by_appearance(names)
        return merged[codes], names

    def _categories(self, columns: list[int]) -> tuple[np.ndarray, list[str]]:
        codes, cells = number_by_appearance(itertools.chain.from_iterable(zip(*self.texts(columns), strict=True)))
        return codes.reshape(-1, len(columns)), cells

    def _normalized(self, names: list[str], row_of: Callable[[int], int]) -> list[str]:
        """The names with accents stored one way, so that equal names compare equal."""
        if "".join(names).isascii():
            return names
        if self.guessed_encoding:
            first = next(k for k, name in enumerate(names) if not name.isascii())
            self.source.warn(
                f"the file is not UTF-8, and was read as cp1252, which gives {quote(names[first])}. "
                f"Name its code page with {self.source.option('encoding')}",
                self.place(row_of(first)),
            )
        return [unicodedata.normalize("NFC", name) for name in names]

    def complete(self, missing: np.ndarray, columns: list[int], drop: bool) -> np.ndarray:
        """Which rows have nothing `missing`, a mask of shape (rows, columns). The others are an error, or reported."""
        bad: np.ndarray = np.logical_or.reduce(list(missing.T))
        total = int(bad.sum())
        if total == 0:
            return ~bad
        row = int(bad.argmax())
        if drop and total < len(bad):
            self.source.warn(f"dropped {count(total, 'row')} with a missing value, the first at {self.place(row)}.")
            return ~bad
        column = columns[int(missing[row].argmax())]
        cell = self.texts([column])[0][row]
        problem = f"holds {quote(cell)}, which is not a finite number" if cell else "is empty"
        remedy = self._remedy(bad, row, cell)
        raise self.source.error(f"column {self.label(column)} {problem}. {remedy}", self.place(row))

    def _remedy(self, bad: np.ndarray, row: int, cell: str) -> str:
        source, total = self.source, int(bad.sum())
        cells = [column[row] for column in self.texts(list(range(self.width)))]
        if self.delimiter and not any(cells[1:]) and len(re.split(r"\s*[,;|\t]\s*| +", cells[0])) == self.width > 1:
            return (
                f"The row {quote(cells[0])} has another delimiter than the rest. Put {self.delimiter!r} in its place."
            )
        remedy = f"Correct it, or give {source.option('drop_missing', True)} to drop {count(total, 'such row')}."
        if total == len(bad):
            remedy = f"No row is complete. {self.listing()}"
            if re.search(r"\d", cell) and not is_number(cell):
                remedy = "Write the numbers alone, without a unit or any other sign."
        if is_number(cell):
            return f"{remedy} If its decimal mark is the right one, name that with {source.option('decimal')}"
        # Only a line of names directly above the numbers can be a header.
        above_numbers = row == 0 and total < len(bad) and not bad[1] and self.delimiter is not None
        if above_numbers and not is_missing(cell) and not any(map(is_number, cells)):
            if self.header_was_asked_for or (self.names is not None and self.width > 1):
                remedy += " If this line is a second header, that leaves it out."
            else:
                remedy += f" If that line is the header, give {source.option('header', int(self.place(row)[5:]))}."
        return remedy
