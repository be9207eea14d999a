"""What the comments above an edge list say of it, in the manner of the collections KONECT and SNAP."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_KONECT = re.compile(r"(?i)\s*%[ \t]*(sym|asym|bip)\b.*\n(?:%[ \t]*\d+[ \t]+(\d+)[ \t]+(\d+)\s*\n)?")
_SIZE = re.compile(r"(?i)\b(?:nodes|vertices)\s*[:=]\s*(\d+(?:,\d{3})*)")


class Preamble(NamedTuple):
    """`sides` are the sizes of a bipartite graph's two sets of nodes, with 0 for one that is not stated."""

    directed: bool | None = None
    size: int | None = None
    konect: bool = False
    sides: tuple[int, int] | None = None


def read_preamble(remarks: Sequence[str]) -> Preamble:
    text = "".join(f"{line}\n" for line in remarks)
    if konect := _KONECT.match(text):
        kind, left, right = konect[1].lower(), int(konect[2] or 0), int(konect[3] or 0)
        if kind == "bip":
            return Preamble(False, left + right or None, True, (left, right))
        return Preamble(kind == "asym", max(left, right) or None, True)
    size = _SIZE.search(text)
    return Preamble(size=None if size is None else int(size[1].replace(",", "")) or None)
