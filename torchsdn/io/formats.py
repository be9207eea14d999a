"""Opening a table in whichever format its content shows: npy, xlsx or text."""

import csv
import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchsdn.io.decoding import decode
from torchsdn.io.header import fold
from torchsdn.io.numerals import parse
from torchsdn.io.source import Source, quote
from torchsdn.io.tables import Table
from torchsdn.io.text_table import TextTable

_NPY, _ZIP, _OLD_EXCEL = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_text(data: bytes) -> bool:
    return not data.startswith((_NPY, _ZIP, _OLD_EXCEL))


def open_table(source: Source, data: bytes, wanted: Sequence[Sequence[str]] = (), several: bool = False) -> Table:
    """`wanted` holds sets of names that mark a header, and `several` says that one column is too few."""
    if data.startswith(_ZIP):
        return TextTable(replace(source, delimiter=","), _sheet_as_text(source, data), wanted, several)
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


def _sheet_as_text(source: Source, data: bytes) -> str:
    """One sheet as CSV, with row k on line k."""
    rows = _sheet_rows(source, data, computed=False)
    if any(_is_formula(cell) for row in rows for cell in row):
        # A formula that was never computed stays as it is, so that it is an error and not an empty row.
        rows = [
            [cell if value is None else value for cell, value in zip(row, values, strict=True)]
            for row, values in zip(rows, _sheet_rows(source, data, computed=True), strict=True)
        ]
    cells = [[_cell_text(source, cell) for cell in row] for row in rows]
    used = [k for row in cells for k, cell in enumerate(row) if cell] or [0]
    start, stop = min(used), max(used) + 1
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        (row + [""] * stop)[start:stop] if any(row) else [] for row in cells
    )
    return text.getvalue()


def _is_formula(cell: object) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _cell_text(source: Source, cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", source.decimal or ".")
    return "" if cell is None else " ".join(str(cell).splitlines()).strip()


def _sheet_rows(source: Source, data: bytes, computed: bool) -> list[Sequence[Any]]:
    openpyxl = source.require("openpyxl")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it does not keep.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state a wrong size.
            chosen = _choose_sheets(source, book.worksheets)
            if len(chosen) == 1:
                return list(chosen[0].iter_rows(values_only=True))
    except Exception as error:
        raise source.error(f"this is not a readable xlsx workbook ({error}). Save it as xlsx, CSV or npy.") from None
    if source.sheet is None and not chosen:
        raise source.error("the workbook holds no rows.")
    problem = "several sheets hold data" if source.sheet is None else f"there is no sheet {source.sheet!r}"
    titles = ", ".join(quote(sheet.title) for sheet in book.worksheets)
    raise source.error(f"{problem}. Choose one of {titles} with {source.option('sheet')}")


def _choose_sheets(source: Source, sheets: list[Any]) -> list[Any]:
    if source.sheet is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        return [s for s in visible if any(cell is not None for row in s.iter_rows(values_only=True) for cell in row)]
    if isinstance(source.sheet, int) and 0 <= source.sheet < len(sheets):
        return [sheets[source.sheet]]
    exact = [sheet for sheet in sheets if sheet.title == str(source.sheet)]
    return exact or [sheet for sheet in sheets if fold(sheet.title) == fold(str(source.sheet))]
