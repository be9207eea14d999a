"""A file to read, the options that say how, and the wording of what goes wrong."""

import codecs
import importlib
import inspect
import os
import re
import shlex
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_WORDS = {"point": ".", "comma": ","}
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


@dataclass
class Source:
    """An option that is None is worked out from the file. `prefix` is what precedes an option on the command line."""

    path: Any
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    sheet: str | int | None = None
    comment: str | None = None
    prefix: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or self.path == "":
            raise ValueError(f"{self.prefix}path must be the name of a file, not {self.path!r}.")
        self.path = Path(os.path.expanduser(self.path))
        self.delimiter = _DELIMITER_WORDS.get(str(self.delimiter), self.delimiter)
        self.decimal = _DECIMAL_WORDS.get(str(self.decimal), self.decimal)
        mark = self.delimiter
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n'):
            raise self.refuse("delimiter", mark, "one character, or comma, semicolon, tab or space")
        if self.decimal not in (None, ".", ","):
            raise self.refuse("decimal", self.decimal, "point or comma")
        if not isinstance(self.header, bool | None) and not (isinstance(self.header, int) and self.header > 0):
            raise self.refuse("header", self.header, "true, false, or the header's line counted from 1")
        if not isinstance(self.comment, str | None):
            raise self.refuse("comment", self.comment, "the text that starts a comment, or empty for no comments")
        try:
            codecs.lookup(str(self.encoding or "utf-8"))
            "a".encode(str(self.encoding or "utf-8"))
        except LookupError:
            raise self.refuse("encoding", self.encoding, "the name of an encoding, such as utf-8 or cp1252") from None

    def spelled(self, name: str) -> str:
        """An option's name in Python, as a Hydra key, or as a flag."""
        return self.prefix + (name.replace("_", "-") if self.prefix == "--" else name)

    def option(self, name: str, value: object = ...) -> str:
        """The option as the user would type it, in Python or in a shell."""
        if value is ...:
            return f"{self.spelled(name)}=..."
        if not self.prefix:
            return f"{name}={value!r}"
        if self.prefix != "--":
            text = f"{self.spelled(name)}={_for_hydra(value)}"
        elif name.startswith("drop_"):
            text = self.spelled(name)
        else:
            items = value if isinstance(value, list) else [str(value).lower() if isinstance(value, bool) else value]
            text = f"{self.spelled(name)}={','.join(map(str, items))}"
        return shlex.quote(text)

    def options(self, **values: object) -> str:
        return (" " if self.prefix else ", ").join(self.option(name, value) for name, value in values.items())

    def refuse(self, name: str, value: object, right: str) -> ValueError:
        return ValueError(f"{self.spelled(name)} must be {right}, not {value!r}.")

    def parsed(self, kind: str, parser: Callable[[], Any]) -> Any:
        """What a library's parser gives. Each raises many kinds of error on a damaged file."""
        try:
            return parser()
        except Exception as error:
            raise self.error(f"this is not valid {kind}: {error}") from None

    def error(self, message: str, line: int | str | None = None) -> ValueError:
        return ValueError(f"{self._place(line)}: {message}")

    def warn(self, message: str, line: int | str | None = None) -> None:
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(f"{self._place(line)}: {message}", stacklevel=level)

    def require(self, module: str) -> ModuleType:
        try:
            return importlib.import_module(module)
        except ImportError:
            raise self.error(f'this format needs {module}, from the extra "files": pip install ".[files]"') from None

    def _place(self, line: int | str | None) -> str:
        if line is None:
            return str(self.path)
        return f"{self.path}, {line if isinstance(line, str) else f'line {line}'}"


def _for_hydra(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_for_hydra, value))}]"
    if not isinstance(value, str):
        return str(value).lower()
    if re.fullmatch(r"(?!(true|false|null|nan|inf)$)[a-z]\w*", value, re.IGNORECASE | re.ASCII):
        return value
    return '"' + value.replace('"', '\\"').replace("${", "\\${") + '"'


def quote(value: object) -> str:
    """A cell as a message shows it."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
