"""From a file on disk to bytes, and from bytes to text with plain line ends."""

import bz2
import codecs
import difflib
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable

from torchsdn.readers.signatures import zip_kind
from torchsdn.readers.source import Source, quote

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh[1-9]1AY": bz2.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BESIDE_THE_DATA = re.compile(r"(?i)(^|/)(__MACOSX/|\._|\.DS_Store|readme|licen[sc]e)")
_BINARY = re.compile("[\0-\x08\x0e-\x19]")


def load(source: Source) -> bytes:
    """The file's content, unpacked if it is compressed."""
    try:
        data = source.path.read_bytes()
    except FileNotFoundError:
        raise source.error(f"there is no such file.{_nearest_file(source)}") from None
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror}.") from None
    for magic, unpack in _COMPRESSIONS.items():
        if re.match(magic, data):
            try:
                data = unpack(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise source.error(f"the compressed file is damaged: {error}.") from None
            break
    if data[257:263] in (b"ustar\0", b"ustar "):
        with source.parsed("tar", lambda: tarfile.TarFile(fileobj=io.BytesIO(data))) as tar:
            members = source.parsed("tar", tar.getmembers)
            name = _only_file(source, "tar", [member.name for member in members if member.isfile()])
            return source.parsed("tar", lambda: tar.extractfile(name).read())
    if data.startswith(b"PK\x03\x04") and zip_kind(source, data) == "zip":
        archive = zipfile.ZipFile(io.BytesIO(data))
        name = _only_file(source, "zip", [member.filename for member in archive.infolist() if not member.is_dir()])
        return source.parsed("zip", lambda: archive.read(name))
    return data


def _only_file(source: Source, kind: str, names: list[str]) -> str:
    names = [name for name in names if not _BESIDE_THE_DATA.search(name)] or names
    if len(names) != 1:
        listed = ", ".join(map(quote, names[:8])) + (", ..." if len(names) > 8 else "")
        raise source.error(f"this {kind} archive holds {len(names)} files: {listed}. Unpack it, and name one of them.")
    return names[0]


def _nearest_file(source: Source) -> str:
    try:
        near = difflib.get_close_matches(source.path.name, os.listdir(source.path.parent), n=1, cutoff=0.8)
    except OSError:
        near = []
    return f" Did you mean {source.path.parent / near[0]}?" if near else ""


def decode(source: Source, data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. A guess never changes a digit."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or source.encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(str(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(data):
            encoding = str(encoding or "utf-8")
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise source.error(
                f"the bytes {data[error.start : error.end]!r} are not {encoding}. The file is damaged, "
                f"or needs another {source.option('encoding')}",
                line,
            ) from None
        text, guessed = data.decode("cp1252", "backslashreplace"), True
    if stray := _BINARY.search(text, 0, len(text) if "\0" in text else 4096):
        raise source.error(
            f"{stray[0]!r} has no place in text. Save the file as text, xlsx or npy, "
            f"or name its encoding with {source.option('encoding')}",
            text.count("\n", 0, stray.start()) + 1,
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined carry a mark in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), guessed


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and delimiters in UTF-16 put a zero in every other byte."""
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
