"""Splitting text into rows of cells, and finding the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torchsdn.readers.numerals import SPREADSHEET_ERROR, is_number
from torchsdn.readers.source import Source, quote

Row = tuple[int, list[str]]
"""A row's first line in the file, and its cells."""

SINGLE = "\x1f"
"""The delimiter of a file with one column."""

_CANDIDATES = "\t;|, "
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)


def is_comment(source: Source, line: str) -> bool:
    line = line.lstrip()
    if source.comment is not None:
        return bool(source.comment) and line.startswith(source.comment)
    return line.startswith(("#", "%")) and not SPREADSHEET_ERROR.match(line)


@dataclass
class Dialect:
    """A delimiter of " " stands for any run of blanks."""

    source: Source
    delimiter: str

    def rows(self, lines: Iterable[str], first: int = 1, comments: list[Row] | None = None) -> Iterator[Row]:
        """The rows that hold something, with their cells unstripped. Comment lines go to `comments`."""
        delimiter, numbered = self.delimiter, enumerate(lines, first)
        blank, split_at = " \t\xa0" + delimiter, None if delimiter == " " else delimiter
        markers = "#%" if self.source.comment is None else self.source.comment[:1]
        remark = re.compile(rf"(?<=\S)[ \t]+{re.escape(self.source.comment or '#')}")
        for number, line in numbered:
            content = line.lstrip(blank)
            if not content:
                continue
            if content[0] in markers and is_comment(self.source, line):
                if comments is not None:
                    comments.append((number, line.split(split_at)))
            elif '"' in line:
                cells = self._quoted(number, line, numbered)
                # pandas writes a missing value as "" when it is the only cell of its row.
                if len(cells) == 1 or "".join(cells).strip():
                    yield number, cells
            elif markers and markers[0] in line:
                yield number, self._without_remark(line, remark).split(split_at)
            else:
                yield number, line.split(split_at)

    def _without_remark(self, line: str, remark: re.Pattern[str]) -> str:
        """Cuts "1 2 # a remark" short, but neither "Agent #2,0.5" nor "ann #tag"."""
        for found in remark.finditer(line):
            before, after = line[: found.start()], line[found.end() :]
            cells = before.split(None if self.delimiter == " " else self.delimiter)
            if self.source.comment or all(is_number(cell.strip()) for cell in cells):
                if self.source.comment or len(cells) > 1 or after[:1] == " ":
                    return before
            elif len(cells) > 1 and after[:1] == " " and (self.delimiter == " " or self.delimiter not in after):
                return before
        return line

    def _quoted(self, number: int, line: str, following: Iterator[tuple[int, str]]) -> list[str]:
        def lines() -> Iterator[str]:
            yield self._tidy(line)
            yield from (" " + self._tidy(more) for _, more in following)

        try:
            return next(csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            raise self.source.error(
                f"a quoted cell in {quote(line)} does not end at a delimiter. Close its quote, "
                f"or name the delimiter with {self.source.option('delimiter')}",
                number,
            ) from None

    def _tidy(self, line: str) -> str:
        if self.delimiter == " ":
            return line.replace("\t", " ").strip()
        return re.sub(rf'" +(?={re.escape(self.delimiter)}|$)', '"', line) if '" ' in line else line

    def sample(self, lines: list[str], comments: list[Row] | None = None) -> list[Row]:
        """The stripped rows of the file's first lines, up to the first that cannot be split."""
        found = []
        try:
            for number, cells in self.rows(lines, comments=comments):
                found.append((number, [cell.strip() for cell in cells]))
        except ValueError:
            pass
        return found


def declared_delimiter(text: str) -> tuple[str | None, str]:
    """The delimiter on Excel's `sep=` line, and the text with that line left empty."""
    found = _DECLARED.match(text)
    return (found[1], text[found.end() :]) if found else (None, text)


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells, where later rows win a tie because titles come first."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0] if rows else 0


def detect_delimiter(source: Source, lines: list[str], several: bool) -> str:
    """The delimiter that leaves most digits inside numbers. `several` rules out a single column."""
    samples = {mark: Dialect(source, mark).sample(lines) for mark in _CANDIDATES}
    splitting = [mark for mark, rows in samples.items() if usual_width(rows) > 1]
    if source.decimal == "," and "," in splitting and len(splitting) > 1:
        splitting.remove(",")
    # Blanks stand inside answers such as "1 - Disagree", where a delimiter also splits the header.
    if " " in splitting and not _splits_evenly(samples[" "]) and any(_splits_evenly(samples[m]) for m in splitting):
        splitting.remove(" ")
    if not splitting:
        return "," if several else SINGLE
    best = max(splitting, key=lambda mark: _score(mark, samples[mark]))
    return SINGLE if not several and _is_one_column(source, lines, best, samples[best]) else best


def _splits_evenly(rows: list[Row]) -> bool:
    return len({len(cells) for _, cells in rows}) == 1


def _score(mark: str, rows: list[Row]) -> tuple[int, int]:
    width = usual_width(rows)
    body = rows[len(rows) // 2 :]
    digits = sum(sum(map(str.isdigit, cell)) for _, cells in body for cell in cells if is_number(cell))
    regular = sum(len(cells) == width for _, cells in rows)
    if mark == " ":
        # Blanks also stand inside names, and after other delimiters.
        stray = any(cell[-1:] in (",", ";", "|") for _, cells in body for cell in cells)
        return (-1 if stray or any(len(cells) != width for _, cells in body) else digits), 0
    return digits, regular


def _is_one_column(source: Source, lines: list[str], mark: str, rows: list[Row]) -> bool:
    """Whether lines such as 0,25 or 1 234 are one number each, and not two cells."""
    if mark not in ", ":
        return False
    wordy = not any(is_number(cell) for _, cells in rows for cell in cells)
    graded = any(cells[0].lower() in ("strongly", "somewhat", "very", "not") for _, cells in rows)
    if mark == " " and wordy and (graded or len({len(cells) for _, cells in rows}) > 1):
        return True  # Answers such as "Strongly agree".
    whole = [(number, cells[0]) for number, cells in Dialect(source, SINGLE).sample(lines)]
    start = next((k for k, (_, cell) in enumerate(whole) if is_number(cell)), len(whole))
    numbers = [cell for _, cell in whole[start:] if is_number(cell)]
    split = [cell for _, cell in whole[start:] if mark in cell]
    if not split or not all(is_number(cell) and cell[-1] != mark for cell in split):
        return False
    if any(all(map(is_number, cells)) for _, cells in rows[:start]):
        return False
    if source.decimal is not None:
        return source.decimal == "," or mark == " " or all(re.search(r",\d{3}\b", cell) for cell in split)
    if start and len(rows) >= start and not any(map(is_number, rows[start - 1][1])):
        return len(rows[start - 1][1]) == 1
    if len(split) < len(numbers) or any(re.search(rf"{mark}0\d", cell) for cell in split):
        return True
    if mark == " " and len(split) < 3:
        return False
    line, cell = next((number, cell) for number, cell in whole[start:] if mark in cell)
    raise source.error(
        f"{quote(cell)} may be one number or several. Give "
        f"{source.option('delimiter', 'comma' if mark == ',' else 'space')} for several columns, or "
        f"{source.option('decimal', 'comma')} or {source.option('decimal', 'point')} for one.",
        line,
    )
