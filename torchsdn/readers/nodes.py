"""Matching a file's nodes to agents."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from torchsdn.readers.edges import Edges, Ends
from torchsdn.readers.source import Source, count, quote

_WHOLE = re.compile(r"[+-]?\d{1,18}([.,]0{0,2}|\.0{4,})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,'\s]\d{3}){1,5}")
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d\d")


class Match(NamedTuple):
    """Each end's agent, or -1. `rule` says how they were found, and `remedy` is a better way, if one is evident."""

    agents: np.ndarray
    n: int | None
    nodes: list[str] | None
    rule: str
    remedy: str = ""


def whole_number(label: str) -> int | None:
    """7 for "7", "7.0" and numpy.savetxt's "7.000e+00"."""
    if _WHOLE.fullmatch(label):
        return int(label.replace(",", ".").partition(".")[0])
    if _GROUPED.fullmatch(label):
        return int(re.sub(r"\D", "", label))
    if _EXPONENT.fullmatch(label) and float(label).is_integer() and float(label) < 2**53:
        return int(float(label))
    return None


def agent_order(names: list[str]) -> list[int]:
    """The positions of a file's nodes in the order of the agents: by number if each has its own, or else as listed."""
    numbers = list(takewhile(lambda number: number is not None, map(whole_number, names)))
    if len(set(numbers)) < len(names):
        return list(range(len(names)))
    return np.argsort(np.array(numbers)).tolist()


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


def agents_by_id(source: Source, ends: Ends, ids: list[str]) -> Match:
    agents = _agents_by_id(ends, ids)
    rule = f"Nodes must match the agents' ids, such as {', '.join(map(quote, ids[:2]))}."
    if (agents < 0).any():
        numbers = {whole_number(ends.label(code)) for code in np.unique(ends.codes).tolist()}
        for first in (0, 1):
            if {first, len(ids) - 1 + first} <= numbers <= set(range(first, len(ids) + first)):
                rows = source.option("numbering", f"from_{first}")
                return Match(agents, len(ids), ids, rule, f"These look like row numbers from {first}: give {rows}.")
    return Match(agents, len(ids), ids, rule)


def _agents_by_id(ends: Ends, ids: list[str]) -> np.ndarray:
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


def known_edges(source: Source, edges: Edges, match: Match, drop: bool) -> np.ndarray:
    """Which edges join two agents. The others are an error that states the match's rule, or are reported."""
    ends, unknown = edges.ends, match.agents < 0
    keep = ~(unknown[:, 0] | unknown[:, 1])
    if keep.all():
        return keep
    codes, row = list(dict.fromkeys(ends.codes[unknown].tolist())), int(keep.argmin())
    shown = ", ".join(quote(ends.label(code)) for code in codes[:5])
    shown = f"node {shown}" if len(codes) == 1 else f"nodes {shown}"
    shown += f" and {len(codes) - 5} more" if len(codes) > 5 else ""
    lost = count(int((~keep).sum()), "edge")
    if drop and keep.any():
        source.warn(f"dropped {lost} of the {shown}, with no agent. {match.remedy}".strip())
        return keep
    remedy = f"Give {source.option('drop_unknown', True)} to drop {lost}." if keep.any() else "No edge matches."
    if unknown[0].all() and not unknown[1:].any() and not edges.listed:
        remedy += f" If that line is a header, give {source.option('header', True)}."
    raise source.error(f"there is no agent for the {shown}. {match.rule} {match.remedy or remedy}", edges.place(row))
