"""Opening a table in whichever format its content shows: npy, xlsx or text."""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsdn.readers.decoding import decode
from torchsdn.readers.numerals import parse
from torchsdn.readers.source import Source
from torchsdn.readers.tables import Table
from torchsdn.readers.text_table import TextTable
from torchsdn.readers.workbooks import sheet_as_text

_NPY, _ZIP, _OLD_EXCEL = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_text(data: bytes) -> bool:
    return not data.startswith((_NPY, _ZIP, _OLD_EXCEL))


def open_table(source: Source, data: bytes, wanted: Sequence[Sequence[str]] = (), several: bool = False) -> Table:
    """`wanted` holds sets of names that mark a header, and `several` says that one column is too few."""
    if data.startswith(_ZIP):
        return TextTable(replace(source, delimiter=","), sheet_as_text(source, data), wanted, several)
    if data.startswith(_OLD_EXCEL):
        raise source.error("this is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if source.sheet is not None:
        raise source.error(f"{source.option('sheet', source.sheet)} is for xlsx files, and this is not one.")
    if data.startswith(_NPY):
        return ArrayTable(source, data)
    text, guessed = decode(source, data)
    table = TextTable(source, text, wanted, several)
    table.guessed_encoding = guessed
    return table


class ArrayTable(Table):
    """An npy file: a vector, a matrix, or a vector of records."""

    def __init__(self, source: Source, data: bytes) -> None:
        self.source = source
        try:
            array = np.load(io.BytesIO(data), allow_pickle=False)
        except Exception as error:
            problem = "holds Python objects, which need pickle" if "pickle" in str(error) else f"is damaged ({error})"
            raise source.error(f"the array {problem}. Save an array of numbers.") from None
        if array.ndim not in (1, 2) or array.size == 0:
            raise source.error(
                f"the array has shape {array.shape}; a table has shape (n,) or (n, d), and is not empty."
            )
        self.names = list(array.dtype.names) if array.dtype.names else None
        self._columns = [array[name] for name in self.names] if self.names else list(array.reshape(len(array), -1).T)
        if any(column.ndim != 1 or column.dtype.kind not in "biufUS" for column in self._columns):
            raise source.error(f"the array holds {array.dtype}; a table holds real numbers or text.")
        self.width = len(self._columns)
        self.head = [list(row) for row in zip(*(self._text(column[:200]) for column in self._columns), strict=True)]

    @staticmethod
    def _text(column: np.ndarray) -> list[str]:
        if column.dtype.kind in "US":
            return [(cell.decode(errors="replace") if isinstance(cell, bytes) else cell).strip() for cell in column]
        return [str(value + 0).removesuffix(".0") for value in column.tolist()]

    def texts(self, columns: list[int]) -> list[list[str]]:
        return [self._text(self._columns[k]) for k in columns]

    def numbers(self, columns: list[int]) -> np.ndarray:
        chosen = [self._columns[k] for k in columns]
        chosen = [parse(self._text(column), ".") if column.dtype.kind in "US" else column for column in chosen]
        return np.stack(chosen, axis=1).astype(np.float64)

    def integers(self, columns: list[int]) -> np.ndarray | None:
        if any(self._columns[k].dtype.kind in "US" for k in columns):
            return None
        values = np.stack([self._columns[k] for k in columns], axis=1)
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and np.abs(values).max() < 2**63
        return values.astype(np.int64) if whole else None

    def place(self, row: int) -> str:
        return f"row {row}"
