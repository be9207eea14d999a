"""Matrix Market, which SciPy parses."""

import io
import re
from typing import Any

from torchsdn.readers.decoding import decode
from torchsdn.readers.source import Source, count, quote


def read_matrix_market(source: Source, data: bytes) -> Any:
    """A SciPy matrix in coordinate form."""
    mmread, sparse = source.require("scipy.io").mmread, source.require("scipy.sparse")
    text = decode(source, data)[0].strip() + "\n"
    banner = text[: text.find("\n")].lower()
    if "matrixmarket" not in banner:
        raise source.error(
            "Matrix Market starts with a line such as '%%MatrixMarket matrix coordinate real general', and this file "
            "does not. If it is an edge list, rename it to end in .txt."
        )
    body = re.match(r"(?:\s*%.*\n)*\s*", text).end()  # type: ignore[union-attr]
    # SciPy reads a number up to its first strange character, which would turn 0,5 into 0.
    if strange := re.compile(r"[^\d\s.eE+-]").search(text, body):
        start = text.rfind("\n", 0, strange.start()) + 1
        line = text[start : text.find("\n", start)]
        raise source.error(f"{quote(line)} is not a row of plain, finite numbers.", text.count("\n", 0, start) + 1)
    # Some collections start the banner with one percent sign.
    content = io.BytesIO(("%%" + text.lstrip("%")).encode())
    try:
        return sparse.coo_matrix(source.parsed("Matrix Market", lambda: mmread(content)))
    except ValueError:
        _refuse_without_size(source, banner, text[body:], text.count("\n", 0, body) + 1)
        raise


def _refuse_without_size(source: Source, banner: str, body: str, line: int) -> None:
    rows = [row for row in map(str.split, body.splitlines()) if row]
    if "coordinate" not in banner or not rows:
        if not rows or len(rows[0]) != 2:
            raise source.error("the size line is missing. It states the numbers of rows and columns.", line) from None
        return
    first = rows[0]
    n = max((int(cell) for row in rows for cell in row[:2] if cell.isdecimal()), default=0)
    if len(first) == 3 and first[:2] == [str(n)] * 2 and first[2].isdecimal():
        return
    if len(first) == 3 and first[2] == str(len(rows) - 1) and first[0] == first[1]:
        return
    raise source.error(
        f"the size line is missing: {quote(' '.join(first))} is an entry, and not the numbers of rows, columns and "
        f"entries. For {count(n, 'node')}, put the line '{n} {n} {len(rows)}' above it.",
        line,
    ) from None
