"""Tables that come as arrays: npy, npz, MATLAB and Stata."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsdn.readers.numerals import parse
from torchsdn.readers.source import Source, quote
from torchsdn.readers.tables import Table


class ArrayTable(Table):
    """Columns of equal length, each of numbers or of text."""

    def __init__(self, source: Source, columns: list[np.ndarray], names: list[str] | None) -> None:
        self.source, self.names, self._columns, self.width = source, names, columns, len(columns)
        for column in columns:
            if column.ndim != 1 or column.dtype.kind not in "biufUS":
                raise source.error(f"the array holds {column.dtype}; a table holds real numbers or text.")
        if not columns or not len(columns[0]):
            raise source.error("the file holds no rows.")
        self.head = [list(row) for row in zip(*(self._text(column[:200]) for column in columns), strict=True)]

    @staticmethod
    def _text(column: np.ndarray) -> list[str]:
        if column.dtype.kind in "US":
            cells = column.tolist()
            return [(cell.decode(errors="replace") if isinstance(cell, bytes) else cell).strip() for cell in cells]
        return [str(value + 0).removesuffix(".0") for value in column.tolist()]

    def texts(self, columns: list[int]) -> list[list[str]]:
        return [self._text(self._columns[k]) for k in columns]

    def numbers(self, columns: list[int]) -> np.ndarray:
        chosen, decimal = [self._columns[k] for k in columns], self.source.decimal or "."
        chosen = [parse(self._text(column), decimal) if column.dtype.kind in "US" else column for column in chosen]
        return np.stack(chosen, axis=1).astype(np.float64)

    def integers(self, columns: list[int]) -> np.ndarray | None:
        if any(self._columns[k].dtype.kind in "US" for k in columns):
            return None
        values = np.stack([self._columns[k] for k in columns], axis=1)
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and np.abs(values).max() < 2**63
        return values.astype(np.int64) if whole else None

    def place(self, row: int) -> str:
        return f"row {row}"


def array_table(source: Source, array: Any) -> ArrayTable:
    """From a vector, a matrix, a vector of records, or a dictionary of columns."""
    if isinstance(array, dict):
        return ArrayTable(source, list(array.values()), list(array))
    array = array.toarray() if is_sparse(array) else array
    if array.ndim not in (1, 2) or array.size == 0:
        raise source.error(f"the array has shape {array.shape}; a table has shape (n,) or (n, d), and is not empty.")
    if array.dtype.names:
        return ArrayTable(source, [array[name] for name in array.dtype.names], list(array.dtype.names))
    return ArrayTable(source, list(array.reshape(len(array), -1).T), None)


def is_sparse(array: object) -> bool:
    return hasattr(array, "tocoo")


def load_numpy(source: Source, data: bytes) -> Any:
    """An npy file's array, or an npz file's dictionary of them."""
    try:
        found = np.load(io.BytesIO(data), allow_pickle=False)
        return found if isinstance(found, np.ndarray) else dict(found)
    except Exception as error:
        problem = "holds Python objects, which need pickle" if "pickle" in str(error) else f"is damaged ({error})"
        raise source.error(f"the array {problem}. Save an array of numbers.") from None


def from_archive(source: Source, data: bytes, kind: str, asked: Sequence[str] = ()) -> Any:
    """One array of an npz or MATLAB file, or its vectors as a dictionary of columns."""
    arrays = load_numpy(source, data) if kind == "npz" else _matlab_arrays(source, data)
    if {"format", "shape", "data"} <= arrays.keys():
        load_npz = source.require("scipy.sparse").load_npz
        return source.parsed("npz", lambda: load_npz(io.BytesIO(data)))
    if source.sheet is None:
        arrays = {name: array for name, array in arrays.items() if array.ndim} or arrays
        named = {name: arrays[name] for name in asked} if asked and set(asked) <= arrays.keys() else arrays
        if len({array.shape for array in named.values()}) == 1:
            first = next(iter(named.values()))
            if first.ndim == 1 and not first.dtype.names:
                return named
        if len(arrays) == 1:
            return next(iter(arrays.values()))
    elif str(source.sheet) in arrays:
        return arrays[str(source.sheet)]
    elif isinstance(source.sheet, int) and 0 <= source.sheet < len(arrays):
        return list(arrays.values())[source.sheet]
    if not arrays:
        raise source.error(f"this {kind} file holds no array of numbers.")
    problem = "holds several arrays" if source.sheet is None else f"has no array {source.sheet!r}"
    shapes = ", ".join(f"{quote(name)} of shape {array.shape}" for name, array in arrays.items())
    raise source.error(f"this {kind} file {problem}. Choose one of {shapes} with {source.option('sheet')}")


def _matlab_arrays(source: Source, data: bytes) -> dict[str, Any]:
    loadmat = source.require("scipy.io").loadmat
    found = source.parsed("MATLAB", lambda: loadmat(io.BytesIO(data), simplify_cells=True))
    for name, value in list(found.items()):
        if isinstance(value, dict):
            found.update({f"{name}.{field}": inner for field, inner in value.items()})
        elif isinstance(value, np.ndarray) and value.dtype == object and all(isinstance(v, str) for v in value.flat):
            found[name] = value.astype(str)
    return {
        name: value
        for name, value in found.items()
        if not name.startswith("__") and (is_sparse(value) or (isinstance(value, np.ndarray) and value.dtype != object))
    }


def stata_table(source: Source, data: bytes, labels: bool) -> ArrayTable:
    """`labels`: a labelled value is its words, and not its number."""
    read_stata = source.require("pandas").read_stata
    frame = source.parsed("Stata", lambda: read_stata(io.BytesIO(data), convert_categoricals=labels))
    columns = [
        column.to_numpy() if column.dtype.kind in "biuf" else column.astype(object).fillna("").to_numpy().astype(str)
        for _, column in frame.items()
    ]
    # pandas stores its index under this name.
    names = ["" if (k, name) == (0, "index") and _counts(columns[0]) else name for k, name in enumerate(frame)]
    return ArrayTable(source, columns, names)


def _counts(column: np.ndarray) -> bool:
    return column.dtype.kind == "i" and np.array_equal(column, np.arange(len(column)))
