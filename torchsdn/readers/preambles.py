"""What the comments above an edge list say of it, in the manner of the collections KONECT and SNAP."""

import re
from typing import NamedTuple

_COMMENTS = re.compile(r"(?:[ \t]*(?:[#%].*)?\n)*")
_KONECT = re.compile(r"\s*%[ \t]*(sym|asym|bip)\b.*\n(?:%[ \t]*\d+[ \t]+(\d+)[ \t]+(\d+)\s*\n)?")
_SIZE = re.compile(r"(?i)\b(?:nodes|vertices)\s*[:=]\s*(\d+(?:,\d{3})*)")
_DIRECTION = re.compile(
    r"(?im)(?:^\W*|[:=,(]\s*|\b(?=(?:not |un)?directed[\w ,]{0,12} (?:graph|network|edge)))"
    r"(not |un)?directed\b(\s*[:=]?\s*(?:false|no|0)\b)?"
)


class Preamble(NamedTuple):
    """`sides` are the sizes of a bipartite graph's two sets of nodes, with 0 for one that is not stated."""

    directed: bool | None = None
    size: int | None = None
    konect: bool = False
    sides: tuple[int, int] | None = None


def read_preamble(text: str) -> Preamble:
    comments = _COMMENTS.match(text[:8192])[0]  # type: ignore[index]
    if konect := _KONECT.match(comments):
        left, right = int(konect[2] or 0), int(konect[3] or 0)
        if konect[1] == "bip":
            return Preamble(False, left + right or None, True, (left, right))
        return Preamble(konect[1] == "asym", max(left, right) or None, True)
    direction, size = _DIRECTION.search(comments), _SIZE.search(comments)
    return Preamble(
        None if direction is None else bool(direction[1]) == bool(direction[2]),
        None if size is None else int(size[1].replace(",", "")) or None,
    )
