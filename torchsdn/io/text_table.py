"""A table in delimited text."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from torchsdn.io import numerals
from torchsdn.io.dialect import Dialect, Row, declared_delimiter, detect_delimiter, usual_width
from torchsdn.io.header import find_header
from torchsdn.io.source import Source, count, quote
from torchsdn.io.tables import Table

_SAMPLE_ROWS = 200
_LINE = re.compile(r"(?m)^.*$")


class TextTable(Table):
    """NumPy's parser reads a body with one plain row on each line. `_walk` reads any other, and finds its faults."""

    def __init__(self, source: Source, text: str, wanted: Sequence[Sequence[str]], several: bool) -> None:
        self.source = source
        declared, text = declared_delimiter(text)
        lines = self._first_lines(text)
        self.dialect = Dialect(source, source.delimiter or declared or detect_delimiter(source, lines, several))
        comments: list[Row] = []
        rows = self.dialect.sample(lines, comments)
        if not rows:
            next(self.dialect.rows(lines), None)
            hint = f" Its lines are all comments; {source.option('comment', '')} reads them." if comments else ""
            raise source.error(f"the file holds no rows.{hint}")
        named, index = find_header(source, rows, wanted, self.dialect.delimiter in " \t")
        self.names, data = (rows[index][1] if named else None), rows[index + named :]
        if not data:
            list(self.dialect.rows(lines))
            raise source.error("there are no rows below the header.", rows[index][0])
        self._first = data[0][0]
        self.width = usual_width(data)
        comments = [row for row in comments if row[0] < self._first]
        self._fit_names(data, comments)
        self.head = [(cells + [""] * self.width)[: self.width] for _, cells in data]
        self._body = text[sum(len(line) + 1 for line in lines[: self._first - 1]) :].rstrip("\n")
        self._lines: np.ndarray | None = None
        self._regular = self._is_regular()
        self._report_rows_among(comments)

    def _first_lines(self, text: str) -> list[str]:
        lines, rows = [], 0
        for found in _LINE.finditer(text):
            lines.append(found[0])
            rows += found[0].lstrip(" \t,;")[:1] not in "#%"
            if rows >= _SAMPLE_ROWS + (self.source.header or 0):
                break
        return lines

    def _fit_names(self, data: list[Row], comments: list[Row]) -> None:
        if self.names is None:
            # numpy.savetxt writes its header as a comment.
            if comments and self.source.header is None:
                names = [cell.strip() for cell in comments[-1][1]]
                names[0] = names[0].lstrip(self.source.comment or "#%").strip()
                names = names if names[0] else names[1:]
                numeric = any(map(numerals.is_number, data[0][1]))
                if numeric and len(names) == self.width and not any(map(numerals.is_number, names)):
                    self.names, self.names_in_comment = names, True
                    comments.pop()
        elif len(self.names) == self.width - 1 and self.dialect.delimiter in " \t" and data[0][1][-1]:
            self.names = ["", *self.names]  # R gives its row names no heading.
        else:
            self.width = len(self.names)

    def _is_regular(self) -> bool:
        body, delimiter = self._body, self.dialect.delimiter
        markers = "#%" if self.source.comment is None else self.source.comment[:1]
        if any(marker in body for marker in markers) or not (body.isascii() or delimiter != " "):
            return False
        if '"' in body and delimiter != " " and f'{delimiter} "' in body:
            return False
        blank = f'[ \t\xa0"{re.escape(delimiter)}]*'
        return not re.search(rf"\n{blank}(?:\n|\Z)", body)

    def _bulk(self, columns: list[int], dtype: type, decimal: str = ".") -> list[np.ndarray] | None:
        delimiter = self.dialect.delimiter
        if not self._regular or decimal == delimiter or (decimal == "," and "." in self._body):
            return None
        body = self._body.replace(",", ".") if decimal == "," else self._body
        fields = [(str(k), dtype if k in columns else "U1") for k in range(self.width)]
        try:
            found = np.loadtxt(
                io.TextIOWrapper(io.BytesIO(body.encode()), encoding="utf-8"),
                np.dtype(fields),
                comments=None,
                delimiter=None if delimiter == " " else delimiter,
                quotechar='"',
                ndmin=1,
            )
        except (ValueError, OverflowError):
            return None
        if len(found) != body.count("\n") + 1:
            return None
        self._lines = np.arange(self._first, self._first + len(found))
        return [found[str(k)] for k in columns]

    def _body_lines(self) -> Iterator[str]:
        start = 0
        while start < len(self._body):
            end = self._body.find("\n", start + 2**20)
            end = len(self._body) if end < 0 else end
            yield from self._body[start:end].split("\n")
            start = end + 1

    def _walk(self, columns: list[int]) -> list[list[str]]:
        comments: list[Row] = []
        found: list[str] = []
        lines, short, width = array("q"), [], self.width
        for line, cells in self.dialect.rows(self._body_lines(), self._first, comments):
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    raise self._wrong_width(line, cells)
                if len(cells) < width:
                    short.append(line)
                    cells += [""] * (width - len(cells))
            lines.append(line)
            for k in columns:
                found.append(cells[k].strip())
        if self._lines is None:
            self._report_rows_among(comments)
            if short and max(columns) < width - 1:
                message = (
                    f"{count(len(short), 'row')} with fewer than {width} cells: the last ones were taken as empty."
                )
                self.source.warn(message, short[0])
        self._lines = np.asarray(lines)
        return [found[k :: len(columns)] for k in range(len(columns))]

    def _wrong_width(self, line: int, cells: list[str]) -> ValueError:
        return self.source.error(
            f"{quote(self.dialect.delimiter.join(cells))} has {len(cells)} cells, and the table has "
            f"{count(self.width, 'column')}. Put quotes around a cell that holds the delimiter, "
            f"or give {self.source.option('delimiter')} or {self.source.option('header')}",
            line,
        )

    def _report_rows_among(self, comments: list[Row]) -> None:
        """A line such as "#7,0.5" may be a row whose id starts with the comment sign."""
        shape = list(map(numerals.is_number, self.head[0][1:]))
        doubtful = [
            line
            for line, cells in comments
            if re.match(r"[#%]\w", cells[0]) and shape and [numerals.is_number(c.strip()) for c in cells[1:]] == shape
        ]
        if doubtful and self.source.comment is None:
            self.source.warn(
                f"skipped {count(len(doubtful), 'comment')} shaped like data. {self.source.option('comment', '')} "
                f"reads such lines, and {self.source.option('comment', '#')} skips them quietly.",
                doubtful[0],
            )

    def texts(self, columns: list[int]) -> list[list[str]]:
        found = self._bulk(columns, object)
        return self._walk(columns) if found is None else [list(map(str.strip, cells.tolist())) for cells in found]

    def integers(self, columns: list[int]) -> np.ndarray | None:
        plain = all(numerals.is_integer(row[k]) for row in self.head for k in columns)
        found = self._bulk(columns, np.int64) if plain else None
        return None if found is None else np.stack(found, axis=1)

    def numbers(self, columns: list[int]) -> np.ndarray:
        decimal = self.source.decimal or numerals.evident_decimal(row[k] for row in self.head for k in columns)
        if decimal or "." not in self._body:
            found = self._bulk(columns, np.float64, decimal or ".")
            if found is not None:
                return np.stack(found, axis=1)
        cells = self.texts(columns)
        assert self._lines is not None
        decimal = decimal or numerals.evident_decimal(chain(*cells, *islice(self.head, _SAMPLE_ROWS)))
        decimal = decimal or numerals.presumed_decimal(
            self.source, self.dialect.delimiter, list(chain(*cells)), np.tile(self._lines, len(cells))
        )
        return np.stack([numerals.parse(column, decimal) for column in cells], axis=1)

    def place(self, row: int) -> str:
        return f"line {self._first if self._lines is None else self._lines[row]}"
