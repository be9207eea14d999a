"""What a column is for, by its name and its first cells."""

import re
from itertools import pairwise

from torchsdn.readers.header import ID_NAMES, fold
from torchsdn.readers.numerals import is_integer
from torchsdn.readers.tables import Table

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?")
_WHO = (
    "respondent|response|resp|participant|subject|subj|case|person|individual|agent|node|user|member|student|"
    "panelist|worker|voter|record|row|serial|household|hh|interview"
)
_ID = re.compile(
    rf"({_WHO})\.?(id|no|nr|num|number|code|key|#)?\.?|(uu|gu|[psru])id|id\.?(no|nr|num|number|code|{_WHO})"
)
# Also the names of answers, such as covid and party_id, so the values must look like ids too.
_MAYBE_ID = re.compile(r".*(id|no|nr|num|number|code|key)\.?|id.*|icpsr|fips|seqn")
_TIME = re.compile(
    r"(survey|panel)?(wave|time|step|round|period|year|month|week|day|date)(stamp|point|step|id|no)?|t|ts"
)


def index_columns(table: Table) -> list[int]:
    """The leading columns that pandas or R wrote for row labels."""
    names = table.names or []
    return list(range(next((k for k, name in enumerate(names) if not _INDEX_NAME.fullmatch(name)), 0)))


def unused_columns(table: Table) -> list[int]:
    """Index columns, and those with neither a name nor a value, as a delimiter at the end of each line makes."""
    unnamed = [k for k in range(table.width) if not (table.names and table.names[k])]
    empty = [k for k in unnamed if not any(row[k] for row in table.head)]
    return index_columns(table) + [k for k in empty if not any(table.texts([k])[0])]


def named_like_ids(table: Table, column: int) -> bool:
    name, cells = fold(table.name(column)), table.first_cells(column)
    if name in ID_NAMES:
        return True
    if any("." in cell.removesuffix(".0") for cell in cells):
        return False
    distinct = len(set(cells)) == len(cells)
    # A column named response may hold the answers, which repeat.
    return bool(_ID.fullmatch(name) and name not in ("response", "resp")) or bool(
        distinct and _MAYBE_ID.fullmatch(name)
    )


def named_like_times(table: Table, column: int) -> bool:
    return bool(_TIME.fullmatch(fold(table.name(column))))


def counts_rows(cells: list[str]) -> bool:
    if len(cells) < 3 or not all(map(is_integer, cells)):
        return False
    return all(int(b) == int(a) + 1 for a, b in pairwise(cells))
