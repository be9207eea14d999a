"""The quick way through a large text table: NumPy's parser, where each line is one plain row."""

import io
import re
from typing import Any

import numpy as np

from torchsdn.readers.dialect import Dialect, Row, is_comment

_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


class Bulk:
    """A body without its comments and empty rows. `lines` says where the other rows were.

    A method returns None wherever its result might differ from that of `Dialect.rows`.
    """

    def __init__(self, dialect: Dialect, body: str, first: int, width: int) -> None:
        self.delimiter, self.width = dialect.delimiter, width
        self.comments: list[Row] = []
        comment = dialect.source.comment
        markers = "#%" if comment is None else comment[:1]
        remark = rf"|[ \t]*[{re.escape(markers)}].*" if markers else ""
        pieces, skipped, start, row = [], [], 0, 0
        for found in re.finditer(rf"\n([ \t\xa0{re.escape(self.delimiter)}]*{remark})(?![^\n])", body):
            is_remark = is_comment(dialect.source, found[1])
            if is_remark or not found[1].strip(" \t\xa0" + self.delimiter):
                pieces.append(body[start : found.start()])
                start, row = found.end(), row + pieces[-1].count("\n") + 1
                skipped.append(row)
                if is_remark:
                    self.comments.append(
                        (first + row, found[1].split(None if self.delimiter == " " else self.delimiter))
                    )
        self.text = "".join([*pieces, body[start:]])
        self.lines = first + np.delete(np.arange(body.count("\n") + 1), np.array(skipped, dtype=np.int64))
        self.usable = not any(markers and blank + markers[0] in self.text for blank in " \t")
        if '"' in self.text and self.usable:
            spaced = self.delimiter != " " and f'{self.delimiter} "' in self.text
            empty = re.search(rf'\n[ \t"{re.escape(self.delimiter)}]*(?![^\n])', self.text)
            self.usable = not (spaced or empty or self.text.count('"') % 2)

    def read(self, columns: list[int], dtype: Any, decimal: str = ".") -> list[np.ndarray] | None:
        if decimal == "," and (self.delimiter == "," or "." in self.text):
            return None
        text = self.text.replace(",", ".") if decimal == "," else self.text
        return self._load(text, columns, dtype, None if self.delimiter == " " else self.delimiter, "utf-8")

    def categories(self, columns: list[int], longest: int) -> tuple[np.ndarray, list[str]] | None:
        """Each cell's position among the distinct cells, and those in order of appearance.

        Sorting hashes of the cells' bytes is several times faster than a string and a look-up for each cell.
        """
        size = 8 * ((longest + 4) // 8 + 1)
        if size > 64 or (self.delimiter == " " and "\t" in self.text and '"' in self.text):
            return None
        text = self.text.replace("\t", " ") if self.delimiter == " " else self.text
        found = self._load(text, columns, f"S{size}", self.delimiter, "latin-1")
        if found is None:
            return None
        cells = np.stack(found, axis=1).ravel()
        del found
        if cells.view(np.uint8)[size - 1 :: size].any():
            return None  # A cell fills its field, so it may have been cut short.
        words = cells.view(np.uint64).reshape(len(cells), -1)
        hashes = np.zeros(len(cells), dtype=np.uint64)
        for word in words.T:
            hashes ^= hashes >> np.uint64(29)
            hashes *= _HASH_FACTOR
            hashes += word
        groups = np.unique(hashes, return_inverse=True)[1]
        firsts = np.full(groups.max() + 1, len(cells))
        np.minimum.at(firsts, groups, np.arange(len(cells)))
        codes = np.argsort(np.argsort(firsts))[groups]
        distinct = cells[np.sort(firsts)]
        if not np.array_equal(distinct[codes].view(np.uint64), words.ravel()):
            return None  # Two different cells share a hash.
        return codes.reshape(-1, len(columns)), [cell.decode() for cell in distinct.tolist()]

    def _load(
        self, text: str, columns: list[int], dtype: Any, delimiter: str | None, encoding: str
    ) -> list[np.ndarray] | None:
        if not self.usable:
            return None
        fields = np.dtype([(str(k), dtype if k in columns else "U1") for k in range(self.width)])
        lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding=encoding)
        try:
            found = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        except (ValueError, OverflowError):
            return None
        return [found[str(k)] for k in columns] if len(found) == len(self.lines) else None
