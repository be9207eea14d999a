"""Opening a table in whichever format its content shows."""

from collections.abc import Sequence
from dataclasses import replace

from torchsdn.readers.arrays import array_table, from_archive, load_numpy, stata_table
from torchsdn.readers.decoding import decode
from torchsdn.readers.matrix_market import read_matrix_market
from torchsdn.readers.networks import NodeTable, parse_network
from torchsdn.readers.signatures import ARCHIVES, NETWORKS, format_of
from torchsdn.readers.source import Source
from torchsdn.readers.tables import Table
from torchsdn.readers.text_table import TextTable
from torchsdn.readers.workbooks import sheet_as_text


def open_table(
    source: Source, data: bytes, wanted: Sequence[Sequence[str]] = (), several: bool = False, words: bool = False
) -> Table:
    """`wanted` holds sets of names that mark a header, and `several` says that one column is too few.

    `words` asks for the words of values that have both words and a number.
    """
    kind = format_of(source, data)
    if kind == "xlsx":
        return TextTable(replace(source, delimiter=","), sheet_as_text(source, data), wanted, several)
    if kind in ARCHIVES:
        return array_table(source, from_archive(source, data, kind, wanted[0] if wanted else ()))
    if kind == "zip":
        raise source.error("this is a zip archive inside another archive. Unpack it.")
    if source.sheet is not None:
        raise source.error(f"{source.option('sheet', source.sheet)} is for xlsx, npz and MATLAB, and this is {kind}.")
    if kind in NETWORKS:
        return NodeTable(source, parse_network(source, data, kind), kind)
    if kind == "Matrix Market":
        return array_table(source, read_matrix_market(source, data))
    if kind == "npy":
        return array_table(source, load_numpy(source, data))
    if kind == "Stata":
        return stata_table(source, data, words)
    text, guessed = decode(source, data)
    table = TextTable(source, text, wanted, several)
    table.guessed_encoding = guessed
    return table
