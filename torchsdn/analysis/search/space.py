"""The starts and parameters that a search may try: drawing them, and varying them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.analysis.family import interval

_MOST_GROUPS = 6


@dataclass(frozen=True)
class Cases:
    """One ensemble. ``agents`` is (runs, n, columns): an agent's coordinates, and then its own parameters."""

    agents: np.ndarray
    shared: np.ndarray

    def __len__(self) -> int:
        return len(self.agents)

    def __getitem__(self, runs: int | np.integer | slice | np.ndarray) -> "Cases":
        return replace(self, agents=self.agents[runs].reshape(-1, *self.agents.shape[1:]))


class Space:
    def __init__(self, x0: Any, d: int, n: Any, shared: Any, per_agent: Any, seed: int) -> None:
        self.d = _checks.integer("d", d, least=1)
        fewest, most = interval("n", n) if isinstance(n, tuple | list) else (n, n)
        self.fewest, self.most = _checks.integer("n", fewest, least=1), _checks.integer("n", most, least=1)
        self.own, self.common = _intervals("per_agent", per_agent), _intervals("shared", shared)
        if both := set(self.own) & set(self.common):
            raise ValueError(f"{both.pop()!r} is in both shared and per_agent, but must be in one")
        #: The low ends and the high ends: of the agents' columns, and of the shared parameters.
        self.ends = np.array([interval("x0", x0)] * self.d + list(self.own.values())).T.copy()
        self.shared_ends = np.array(list(self.common.values())).reshape(-1, 2).T.copy()
        self.random = np.random.default_rng(_checks.integer("seed", seed))

    def sizes(self) -> list[int]:
        return np.unique(np.geomspace(self.fewest, self.most, 10).round()).astype(int).tolist()

    def unpack(self, cases: Cases) -> tuple[Tensor, dict[str, Any]]:
        """The start, and the parameters as the user's functions get them."""
        own = {name: torch.tensor(cases.agents[:, :, self.d + k]) for k, name in enumerate(self.own)}
        shared = dict(zip(self.common, cases.shared.tolist(), strict=True))
        return torch.tensor(cases.agents[:, :, : self.d]), {**shared, **own}

    def inside(self, cases: Cases) -> Cases:
        """The runs whose every number is within its range."""
        kept = ((self.ends[0] <= cases.agents) & (cases.agents <= self.ends[1])).all((1, 2))
        return cases[kept & ((self.shared_ends[0] <= cases.shared) & (cases.shared <= self.shared_ends[1])).all()]

    def draw(self, runs: int, n: int) -> Cases:
        """Half are uniform. The others hold a few groups of equal agents, which uniform draws never come near."""
        random, columns = self.random, self.ends.shape[1]
        unit = random.random((runs, n, columns))
        weights = random.exponential(size=(runs, 1, _MOST_GROUPS))
        weights *= np.arange(_MOST_GROUPS) < random.integers(2, _MOST_GROUPS + 1, (runs, 1, 1))
        cuts = weights.cumsum(2) / weights.sum(2, keepdims=True)
        group = (random.random((runs, n, 1)) > cuts[:, :, :-1]).sum(2, keepdims=True)
        grouped = np.take_along_axis(random.random((runs, _MOST_GROUPS, columns)), group, 1)
        unit = np.where(random.random((runs, 1, 1)) < 0.5, unit, grouped)
        # Some starts fill only a part of the range, so that the parameters meet states of many scales.
        share = np.minimum(1, 10 ** random.uniform(-1.5, 1.5, (runs, 1, 1)))
        unit[:, :, : self.d] = unit[:, :, : self.d] * share + (1 - share) * random.random((runs, 1, self.d))
        return Cases(_from_unit(unit, self.ends), _from_unit(random.random(len(self.common)), self.shared_ends))

    def vary(self, parents: Cases, runs: int) -> Cases:
        """The parents, and children with one agent, one group or all agents moved, or an agent made like another."""
        random, (_, n, columns) = self.random, parents.agents.shape
        agents, every = parents.agents[random.integers(len(parents), size=runs)], np.arange(runs)
        kind, chosen = random.integers(5, size=(runs, 1, 1)), random.integers(n, size=runs)
        reach = np.ptp(self.ends, axis=0) * np.ones((runs, 1, 1))
        spread = np.ptp(agents[:, :, : self.d], axis=1, keepdims=True)
        reach[:, :, : self.d] = np.where(spread > 0, spread, reach[:, :, : self.d])
        reach *= 10 ** random.uniform(-2.5, -0.3, (runs, 1, 1))
        one = (np.arange(n) == chosen[:, None])[:, :, None]
        group = (np.abs(agents - agents[every, chosen][:, None]) <= reach).all(2, keepdims=True)
        push = reach * random.normal(size=(runs, 1, columns))
        stretch = (agents - agents.mean(1, keepdims=True)) * random.normal(size=(runs, 1, columns))
        children = np.select(
            [kind == 0, kind == 1, kind == 2, kind == 3],
            [
                agents + one * push,
                agents + group * push,
                agents + reach * random.normal(size=agents.shape) / 4,
                agents + stretch * 10 ** random.uniform(-2.5, -0.5, (runs, 1, 1)),
            ],
            np.where(one, agents[every, random.integers(n, size=runs)][:, None], agents),
        )
        shared = parents.shared
        if random.random() < 0.25:
            step = np.ptp(self.shared_ends, axis=0) * 10 ** random.uniform(-2.5, -0.7)
            shared = _reflected(shared + step * random.normal(size=len(shared)), self.shared_ends)
        return Cases(np.concatenate([parents.agents, _reflected(children, self.ends)]), shared)


def _from_unit(unit: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.clip(ends[0] + unit * (ends[1] - ends[0]), *ends)


def _reflected(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    low, high = ends
    return np.clip(np.where(values < low, 2 * low - values, np.where(values > high, 2 * high - values, values)), *ends)


def _intervals(name: str, ranges: Any) -> dict[str, tuple[float, float]]:
    if ranges is not None and not isinstance(ranges, Mapping):
        raise ValueError(f"{name} must map names to ranges, such as {{'eps': (0, 5)}}, got {_checks.brief(ranges)}")
    return {key: interval(key, ends) for key, ends in (ranges or {}).items()}
