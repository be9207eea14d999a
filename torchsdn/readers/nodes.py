"""Matching a file's nodes to agents."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchsdn.readers.numerals import is_number
from torchsdn.readers.source import Source, count, quote

_WHOLE = re.compile(r"[+-]?\d{1,18}([.,]0{0,2}|\.0{4,})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,'\s]\d{3}){1,5}")
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d\d")


@dataclass
class Ends:
    """The two ends of each edge, shape (edges, 2): integers as the file has them, or positions in `labels`."""

    codes: np.ndarray
    labels: list[str] | None = None

    def label(self, code: int) -> str:
        return str(code) if self.labels is None else self.labels[code]


def whole_number(label: str) -> int | None:
    """7 for "7", "7.0" and numpy.savetxt's "7.000e+00"."""
    if _WHOLE.fullmatch(label):
        return int(label.replace(",", ".").partition(".")[0])
    if _GROUPED.fullmatch(label):
        return int(re.sub(r"\D", "", label))
    if _EXPONENT.fullmatch(label) and float(label).is_integer() and float(label) < 2**53:
        return int(float(label))
    return None


def clean_ids(source: Source, ids: Sequence[object], n: int | None) -> list[str]:
    if isinstance(ids, str) or not hasattr(ids, "__len__"):
        raise source.refuse("ids", ids, "a list with one id for each agent")
    names = [unicodedata.normalize("NFC", str(name).strip()) for name in getattr(ids, "tolist", lambda: ids)()]
    if len(set(names)) < len(names):
        seen: set[str] = set()
        for name in names:
            if name in seen:
                raise ValueError(f"ids holds {quote(name)} twice; each agent needs an id of its own.")
            seen.add(name)
    if n is not None and n != len(names):
        raise ValueError(f"n is {n}, but ids names {count(len(names), 'agent')}.")
    return names


def agents_by_id(ends: Ends, ids: list[str]) -> np.ndarray:
    """Each end's agent, or -1. A node matches the same text, or else the one id that is the same whole number."""
    by_number: dict[int | None, int] = {}
    for agent, name in enumerate(ids):
        number = whole_number(name)
        by_number[number] = -1 if number in by_number else agent
    by_number[None] = -1
    if ends.labels is not None:
        by_text = dict(zip(ids, range(len(ids)), strict=True))
        found = [by_text[name] if name in by_text else by_number.get(whole_number(name), -1) for name in ends.labels]
        return np.array(found, dtype=np.int64)[ends.codes]
    low, high = int(ends.codes.min()), int(ends.codes.max())
    if high - low < ends.codes.size:
        numbers, positions = np.arange(low, high + 1), ends.codes - low
    else:
        numbers, positions = np.unique(ends.codes, return_inverse=True)
    found = [by_number.get(number, -1) for number in numbers.tolist()]
    return np.array(found, dtype=np.int64)[positions].reshape(-1, 2)


def agents_by_row(source: Source, ends: Ends, n: int | None) -> tuple[np.ndarray, list[str] | None]:
    """Each end's agent, or -1, where there are no ids. Nodes that are names become the agents, and are returned."""
    agents = ends.codes
    if ends.labels is not None:
        words = [name for name in ends.labels if not is_number(name)]
        if len(words) > len(ends.labels) / 2 or (words and n is None):
            return agents, _names_as_agents(source, ends.labels, words, n)
        numbers = map(whole_number, ends.labels)
        agents = np.array([-1 if number is None else number for number in numbers], dtype=np.int64)[agents]
    return np.where(agents < (n or 2**31), agents, -1), None


def _names_as_agents(source: Source, names: list[str], words: list[str], n: int | None) -> list[str]:
    give_ids = f"Give the agents' ids with {'init.id=...' if source.prefix else 'ids=...'}"
    if len(words) <= len(names) / 2:
        source.warn(f"most nodes are numbers, but {quote(words[0])} is not, so all were read as names.")
    if n is not None and n != len(names):
        raise source.error(
            f"the file names {count(len(names), 'node')}, such as {quote(words[0])}, but n is {n}. "
            f"{give_ids}, or make n={len(names)}."
        )
    if n is not None:
        source.warn(f"the nodes are names, and became agents 0, 1, ... in the order that they appear. {give_ids}")
    return names


def known_edges(
    source: Source, ends: Ends, agents: np.ndarray, rule: str, drop: bool, place: Callable[[int], str | None]
) -> np.ndarray:
    """Which edges join two agents. The others are an error that states the `rule`, or are reported."""
    unknown = agents < 0
    keep = ~(unknown[:, 0] | unknown[:, 1])
    if keep.all():
        return keep
    codes, row = list(dict.fromkeys(ends.codes[unknown].tolist())), int(keep.argmin())
    shown = ", ".join(quote(ends.label(code)) for code in codes[:5])
    shown = f"node {shown}" if len(codes) == 1 else f"nodes {shown}"
    shown += f" and {len(codes) - 5} more" if len(codes) > 5 else ""
    edges = count(int((~keep).sum()), "edge")
    if drop and keep.any():
        source.warn(f"dropped {edges} of the {shown}, with no agent.")
        return keep
    remedy = f"Give {source.option('drop_unknown', True)} to drop {edges}." if keep.any() else "No edge matches."
    if unknown[0].all() and not unknown[1:].any():
        remedy += f" If that line is a header, give {source.option('header', True)}."
    raise source.error(f"there is no agent for the {shown}. {rule} {remedy}", place(row))
