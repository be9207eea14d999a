"""One sheet of an xlsx workbook, as text that reads like any other table."""

import csv
import io
import warnings
from collections.abc import Sequence
from typing import Any

from torchsdn.readers.header import fold
from torchsdn.readers.numerals import is_number
from torchsdn.readers.source import Source, quote


def sheet_as_text(source: Source, data: bytes) -> str:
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


def _is_tabular(row: Sequence[Any]) -> bool:
    """False for an empty row, and for a line of notes."""
    cells = [cell for cell in row if cell is not None]
    return len(cells) > 1 or any(is_number(str(cell)) or _is_formula(cell) for cell in cells)


def _choose_sheets(source: Source, sheets: list[Any]) -> list[Any]:
    if source.sheet is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        return [sheet for sheet in visible if any(map(_is_tabular, sheet.iter_rows(values_only=True)))] or visible[:1]
    if isinstance(source.sheet, int) and 0 <= source.sheet < len(sheets):
        return [sheets[source.sheet]]
    exact = [sheet for sheet in sheets if sheet.title == str(source.sheet)]
    return exact or [sheet for sheet in sheets if fold(sheet.title) == fold(str(source.sheet))]
