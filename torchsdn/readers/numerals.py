"""Numbers as people write them: decimal commas, thousands separators and typographic signs."""

import re
from collections.abc import Iterable

import numpy as np

from torchsdn.readers.source import Source, quote

_PLAIN = {
    **dict.fromkeys("−–‒‐‑﹣－", "-"),
    **dict.fromkeys("\xa0\u202f\u2009\u2007", " "),
    **dict.fromkeys("\u200b\u200e\u200f\u2060", ""),
    "’": "'",
    "．": ".",
}
_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "-", "--", ".", "?", "missing"}
_INFINITE = {"inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞"}
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|NULL!|DIV/0!|VALUE!|WERT!|REF!|NAME\?|NUM!|#+(?=[,;\t]))")


def _grouped(decimal: str) -> str:
    """Digits in groups of three, or in the Indian groups of two and then three."""
    other = "," if decimal == "." else "."
    return rf"[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+{re.escape(other)}\d{{3}}"


_NUMBER = {
    mark: re.compile(rf"[+-]?(?:(?:\d+|{_grouped(mark)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")
    for mark in ".,"
}
_ANY_NUMBER = re.compile("|".join(pattern.pattern for pattern in _NUMBER.values()))
_GROUPED = {mark: re.compile(rf"(?m)^[+-]?(?:{_grouped(mark)})(?=[{mark}]|$)") for mark in ".,"}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INTEGER = re.compile(r"[+-]?\d+")


def _plain(text: str) -> str:
    if not text.isascii():
        for fancy, plain in _PLAIN.items():
            text = text.replace(fancy, plain)
    return text


def is_number(cell: str) -> bool:
    """Whether the cell is a finite number under some convention."""
    return _ANY_NUMBER.fullmatch(_plain(cell)) is not None


def is_integer(cell: str) -> bool:
    return bool(_INTEGER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell stands in the place of a finite number."""
    word = _plain(cell).lower()
    return word in _MISSING or word in _INFINITE or bool(SPREADSHEET_ERROR.match(cell))


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark, from the first cell that is a number under one convention only."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_plain(cell))]
            if len(marks) == 1:
                return marks[0]
    return None


def presumed_decimal(source: Source, delimiter: str, cells: list[str], lines: np.ndarray) -> str:
    """The decimal mark where no cell settles it. The delimiter's custom decides 1.234 and 1,234, if it has one."""
    row = next((k for k, cell in enumerate(cells) if not cell.isdigit() and _EITHER_WAY.fullmatch(_plain(cell))), None)
    if row is None:
        return "."
    cell, line = cells[row], int(lines[row])
    mark = "," if "," in cell else "."
    doubt = f"in {quote(cell)}, {mark!r} may mark decimals or thousands"
    remedy = f"Name the decimal mark: {source.option('decimal', 'point')} or {source.option('decimal', 'comma')}."
    if (mark == "." and delimiter == ";") or (mark == "," and delimiter not in ",;"):
        raise source.error(f"{doubt}. {remedy}", line)
    decimal = "," if delimiter == ";" else "."
    # A column of 1.125 and 2.250 is ordinary. One of 1.125 and 896 is not.
    if mark == "," or (delimiter != "," and any(len(cell) > 1 and cell.isdigit() for cell in cells)):
        source.warn(f"{doubt}, and was read as {parse([cell], decimal)[0]:g}. {remedy}", line)
    return decimal


def parse(cells: list[str], decimal: str) -> np.ndarray:
    """The cells as float64, with NaN for each that is not a number under this decimal mark."""
    if not cells:
        return np.empty(0)
    text = _plain("\n".join(cells))
    other = "," if decimal == "." else "."
    if other in text or " " in text or "'" in text:
        text = _GROUPED[decimal].sub(lambda digits: re.sub("[., ']", "", digits[0]), text)
    # float() would take a stray point, and 1_000.
    words = text.replace(other, "?").replace("_", "?").replace(",", ".").split("\n")
    return np.fromiter(map(_float, words), np.float64, len(cells))


def _float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
