"""A table in delimited text."""

import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from torchsdn.readers import numerals
from torchsdn.readers.bulk import Bulk
from torchsdn.readers.dialect import Dialect, Row, declared_delimiter, detect_delimiter, usual_width
from torchsdn.readers.header import find_header, fold, rows_below_header, stacked_names
from torchsdn.readers.source import Source, count, quote
from torchsdn.readers.tables import Table

_SAMPLE_ROWS = 200
_LINE = re.compile(r"(?m)^.*$")


class TextTable(Table):
    """`Bulk` reads a body of plain rows. `_walk` reads any other, and finds its faults."""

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
        if source.header is None and (stacked := stacked_names(source, rows)):
            self.names, index, data = stacked[0], 0, rows[stacked[1] :]
        else:
            named, index = find_header(source, rows, wanted, self.dialect.delimiter in " \t")
            self.names, data = (rows[index][1] if named else None), rows[index + named :]
        if self.names is not None:
            data = data[rows_below_header(self.names, data) :]
            self.header_was_asked_for = any(fold(name) in map(fold, self.names) for entry in wanted for name in entry)
        if not data:
            list(self.dialect.rows(lines))
            raise source.error("there are no rows below the header.", rows[index][0])
        self._first = data[0][0]
        self._body = text[sum(len(line) + 1 for line in lines[: self._first - 1]) :].rstrip("\n")
        self.width = usual_width(data)
        comments = [row for row in comments if row[0] < self._first]
        self._fit_names(data, comments, lines[rows[index][0] - 1])
        self.delimiter = self.dialect.delimiter
        if self.delimiter == "\t" and source.delimiter is None and " " in self._body:
            data = self._mend_blanks(data)
        self._head_lines = [line for line, _ in data]
        self.head = [(cells + [""] * self.width)[: self.width] for _, cells in data]
        self._bulk = Bulk(self.dialect, self._body, self._first, self.width)
        self._lines, self._walked = self._bulk.lines, False
        self._report_rows_among(comments + self._bulk.comments)
        header = rows[index][0] if self.names and not self.names_in_comment else None
        above = [text for line, text in enumerate(lines[: self._first - 1], 1) if line != header and text.strip()]
        self.remarks = above + [" ".join(cells) for _, cells in self._bulk.comments]

    def _first_lines(self, text: str) -> list[str]:
        lines, rows = [], 0
        for found in _LINE.finditer(text):
            lines.append(found[0])
            rows += found[0].lstrip(" \t,;")[:1] not in "#%"
            if rows >= _SAMPLE_ROWS + (self.source.header or 0):
                break
        return lines

    def _fit_names(self, data: list[Row], comments: list[Row], heading: str) -> None:
        if self.names is None:
            # numpy.savetxt writes its header as a comment.
            if comments and self.source.header is None:
                names = [cell.strip() for cell in comments[-1][1]]
                names[0] = names[0].lstrip(self.source.comment or "#%").strip()
                names = names if names[0] or (len(names) == self.width and self.dialect.delimiter != " ") else names[1:]
                numeric = any(map(numerals.is_number, data[0][1]))
                if numeric and len(names) == self.width and not any(map(numerals.is_number, names)):
                    self.names, self.names_in_comment = names, True
                    comments.pop()
        elif len(self.names) == self.width - 1 and self.dialect.delimiter in " \t" and data[0][1][-1]:
            # R gives its row names, which are text or a count, no heading. Above other data such a line is a title.
            firsts = [cells[0] for _, cells in data]
            counted = firsts == [str(k + 1) for k in range(len(data))] and (self.width > 2 or self._body[0] == '"')
            # pandas prints each name flush right above its column, and none above its index.
            printed = heading[:2] == "  " and len(heading) == len(self._body.partition("\n")[0])
            printed &= all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)
            self.names = ["", *self.names] if counted or printed or not any(map(numerals.is_number, firsts)) else None
        else:
            self.width = len(self.names)

    def _mend_blanks(self, data: list[Row]) -> list[Row]:
        """Where no cell holds a blank, a row with too few tabs has blanks in their place."""
        if any(" " in cell for _, cells in data if len(cells) >= self.width for cell in cells):
            return data

        def mended(line: str) -> str:
            cells, short = line.split(), line.count("\t") < self.width - 1
            return "\t".join(cells) if short and len(cells) == self.width and cells[0][0] not in '#%"' else line

        self._body = re.sub(r"(?m)^[^ \n]* .*", lambda found: mended(found[0]), self._body)
        return [(line, mended("\t".join(cells)).split("\t")) for line, cells in data]

    def _body_lines(self) -> Iterator[str]:
        start = 0
        while start < len(self._body):
            end = self._body.find("\n", start + 2**20)
            end = len(self._body) if end < 0 else end
            yield from self._body[start:end].split("\n")
            start = end + 1

    def _walk(self, columns: list[int]) -> list[list[str]]:
        found: list[str] = []
        lines, short, width = array("q"), [], self.width
        for line, cells in self.dialect.rows(self._body_lines(), self._first):
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    raise self._wrong_width(line, cells)
                if len(cells) < width:
                    short.append(line)
                    cells += [""] * (width - len(cells))
            lines.append(line)
            for k in columns:
                found.append(cells[k].strip())
        if short and max(columns) < width - 1 and not self._walked:
            message = f"{count(len(short), 'row')} with fewer than {width} cells: the last ones were taken as empty."
            self.source.warn(message, short[0])
        self._lines, self._walked = np.asarray(lines), True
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
        found = self._bulk.read(columns, object)
        return self._walk(columns) if found is None else [list(map(str.strip, cells.tolist())) for cells in found]

    def _categories(self, columns: list[int]) -> tuple[np.ndarray, list[str]]:
        longest = max(len(row[k].encode()) for row in self.head for k in columns)
        return self._bulk.categories(columns, longest) or super()._categories(columns)

    def integers(self, columns: list[int]) -> np.ndarray | None:
        plain = all(numerals.is_integer(row[k]) for row in self.head for k in columns)
        found = self._bulk.read(columns, np.int64) if plain else None
        return None if found is None else np.stack(found, axis=1)

    def numbers(self, columns: list[int]) -> np.ndarray:
        decimal = self.source.decimal or numerals.evident_decimal(row[k] for row in self.head for k in columns)
        if decimal or "." not in self._body:
            found = self._bulk.read(columns, np.float64, decimal or ".")
            if found is not None:
                return np.stack(found, axis=1)
        cells = self.texts(columns)
        decimal = decimal or numerals.evident_decimal(chain(*cells, *self.head))
        decimal = decimal or numerals.presumed_decimal(
            self.source, self.dialect.delimiter, list(chain(*cells)), np.tile(self._lines, len(cells))
        )
        return np.stack([numerals.parse(column, decimal) for column in cells], axis=1)

    def line(self, row: int) -> int:
        """Where one of the head's rows starts."""
        return self._head_lines[row]

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}"
