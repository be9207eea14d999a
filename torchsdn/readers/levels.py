"""Answers in words, such as those of a Likert scale, as numbers."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np

from torchsdn.readers.header import fold
from torchsdn.readers.numerals import is_missing
from torchsdn.readers.source import Source, quote
from torchsdn.readers.tables import Table

Levels = Iterable[object] | Mapping[object, float]

_STRENGTHS = {
    **dict.fromkeys(("strongly", "very", "extremely", "completely", "totally"), 3),
    "": 2,
    **dict.fromkeys(("somewhat", "slightly", "tendto"), 1),
}
_LOWER_SIDES = {
    "agree": "disagree",
    "approve": "disapprove",
    **dict.fromkeys(("favor", "favour", "support"), "oppose"),
    "satisfied": "dissatisfied",
    "likely": "unlikely",
    "yes": "no",
}
_OPPOSITES = {**_LOWER_SIDES, **{lower: upper for upper, lower in _LOWER_SIDES.items()}}
_RANKS = {
    word + side: size if side in _LOWER_SIDES else -size for word, size in _STRENGTHS.items() for side in _OPPOSITES
}
_NUMBERED = re.compile(r"(\d\d?)(?:\s*[-–=:.(]\s*[^\W\d].*)?|\D+\((\d\d?)\)")
_NO_ANSWER = re.compile(r"(i)?(don'?t|donot)know|notsure|unsure|noopinion|noanswer|refused|prefernot.*|notapplicable")
_MOST_LEVELS = 12


def scale_of(source: Source, levels: Levels | None) -> dict[str, float]:
    """Each answer's number, by its folded words. Empty without levels."""
    if levels is None:
        return {}
    right = "a list of different answers from the lowest to the highest, or a dictionary from answers to numbers"
    if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
        raise source.refuse("levels", levels, right)
    pairs = list(levels.items()) if isinstance(levels, Mapping) else [(word, k) for k, word in enumerate(levels)]
    scale = {_key(str(word)): number for word, number in pairs}
    if not 0 < len(scale) == len(pairs) or not all(isinstance(v, Real) and math.isfinite(v) for v in scale.values()):
        raise source.refuse("levels", levels, right)
    return {word: float(number) for word, number in scale.items()}


def _key(answer: str) -> str:
    # Folding drops hyphens, and -1 is not 1.
    return fold(re.sub(r"^\s*-", "−", answer).replace("’", "'"))


def has_level(cells: Iterable[str], scale: dict[str, float]) -> bool:
    return bool(scale) and any(_key(cell) in scale for cell in set(cells))


def numbers_on_scale(table: Table, columns: list[int], scale: dict[str, float], drop: bool) -> np.ndarray:
    """Like `Table.numbers`. A column that has none of the scale's answers is read as numbers."""
    source, found, matched = table.source, [], False
    for column, cells in zip(columns, table.texts(columns), strict=True):
        if not has_level(cells, scale):
            found.append(table.numbers([column])[:, 0])
            continue
        numbers = {cell: scale.get(_key(cell), np.nan) for cell in dict.fromkeys(cells)}
        others = [cell for cell, number in numbers.items() if math.isnan(number) and not is_missing(cell)]
        if others and not drop:
            raise source.error(
                f"column {table.label(column)} holds {', '.join(map(quote, others[:_MOST_LEVELS]))}, which "
                f"{source.spelled('levels')} does not list. Add what is on the scale, and give "
                f"{source.option('drop_missing', True)} to drop the rows with any other answer.",
                table.place(cells.index(others[0])),
            )
        found.append(np.array([numbers[cell] for cell in cells]))
        matched = True
    if not matched:
        shown = ", ".join(map(quote, list(dict.fromkeys(table.first_cells(columns[0])))[:_MOST_LEVELS]))
        raise source.error(
            f"no answer is one of {source.spelled('levels')}: column {table.label(columns[0])} holds {shown}."
        )
    return np.stack(found, axis=1)


def answers(cells: Iterable[str]) -> list[str]:
    """The different answers, if they are few enough for a scale and are words, perhaps among a scale's numbers."""
    found = list({_key(cell): cell for cell in dict.fromkeys(cells) if not is_missing(cell)}.values())
    words = [cell for cell in found if not cell.isdecimal()]
    wordy = all(cell[0].isalpha() or _NUMBERED.fullmatch(cell) for cell in words)
    return found if words and wordy and len(found) <= _MOST_LEVELS else []


def known_scale(words: list[str]) -> list[str] | None:
    """The whole scale from its lowest answer, where the answers are numbered or those of a common English scale."""
    words = [word for word in words if not _NO_ANSWER.fullmatch(_key(word))]
    numbered = {int(found[1] or found[2]): word for word in words if (found := _NUMBERED.fullmatch(word))}
    if len(numbered) == len(words) and not all(map(str.isdecimal, words)):
        return [numbered.get(k, str(k)) for k in range(min(numbered), max(numbered) + 1)]
    ranks = (0 if re.match("neutral$|neither", key) else _RANKS.get(key) for key in map(_key, words))
    ranked = {rank: word for rank, word in zip(ranks, words, strict=True) if rank is not None}
    if not words or len(ranked) < len(words):
        return None
    # An answer that no one gave still has its place.
    for rank, word in list(ranked.items()):
        *start, side = word.split()
        if rank and side.lower() in _OPPOSITES:
            ranked.setdefault(-rank, " ".join([*start, _OPPOSITES[side.lower()]]).capitalize())
    return [ranked[rank] for rank in sorted(ranked)]


def refuse_words(table: Table, columns: list[int], named: bool) -> None:
    """An error that says how to read these columns, if they hold answers in words. `named`: the user chose them."""
    source = table.source
    words = answers(cell for cells in table.texts(columns) for cell in cells) if columns else []
    if not words:
        return
    scale = known_scale(words)
    remedy: dict[str, object] = {} if named or table.width == 1 else {"columns": [table.key(k) for k in columns]}
    remedy["levels"] = scale or ...
    others = [word for word in words if scale and word not in scale]
    leave_out = f" {source.option('drop_missing', True)} drops the rows with {quote(others[0])}." if others else ""
    raise source.error(
        f"the answers in column {table.label(columns[0])} are words: {', '.join(map(quote, words))}. They are read as "
        f"0, 1, 2, ... once the whole scale is listed from the lowest to the highest, with "
        f"{source.options(**remedy)}{'.' if scale else ''}{leave_out}",
        table.place(0),
    )
