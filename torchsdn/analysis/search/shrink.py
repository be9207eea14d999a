"""Making a counterexample small: one step, few agents, and short numbers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache

import numpy as np

from torchsdn.analysis.search.space import Cases
from torchsdn.analysis.search.trials import Find, Trials

_ENSEMBLE, _GENERATIONS, _ATTEMPTS = 256, 20, 4
_SPANS = (*range(1, 20), *range(20, 50, 3), *range(50, 101, 5), 150, 200, 300, 500, 1000)
_MOST_SIMPLIFICATIONS = 200


def shrink(trials: Trials, find: Find) -> Iterator[Find]:
    """Ever simpler finds, each within the family's ranges, so that the caller may stop at any."""
    for stage in (_one_step, _fewer_agents, _on_a_grid, _number_by_number, _in_order):
        for simpler in stage(trials, find):
            find = simpler
            yield find


def _attempt(trials: Trials, cases: Cases, steps: int, by_cost: bool = True) -> Find | None:
    cases = trials.space.inside(cases)
    return trials.run(cases, steps).find(_costs(cases) if by_cost else None) if len(cases) else None


def _one_step(trials: Trials, find: Find) -> Iterator[Find]:
    agents = find.case.agents.copy()
    agents[0, :, : trials.space.d] = find.states[-2]
    if find.step > 1 and (shorter := _attempt(trials, replace(find.case, agents=agents), 1)):
        yield shorter


def _fewer_agents(trials: Trials, find: Find) -> Iterator[Find]:
    """Leave agents out, and refine what remains until it rises again."""
    space, failures = trials.space, 0
    while failures < _ATTEMPTS and (n := find.case.agents.shape[1]) > space.fewest:
        # A symmetric example may survive losing two agents, but not one.
        size = max(space.fewest, min(n - 1, (n * 3 // 4, n - 1, n - 2, n - 1)[failures]))
        kept = np.sort(space.random.random((_ENSEMBLE, n)).argsort(1)[:, :size])
        outcome = trials.run(replace(find.case, agents=find.case.agents[0][kept]), find.step)
        if smaller := trials.climb(outcome, find.step, _GENERATIONS * (1 + failures), failures // 3):
            find, failures = smaller, 0
            yield find
        else:
            failures += 1


def _on_a_grid(trials: Trials, find: Find) -> Iterator[Find]:
    # A wide rise survives coarser rounding.
    wide = trials.climb(trials.run(find.case, find.step), find.step, _GENERATIONS, 0, eager=False) or find
    grids = (cases for span in _SPANS for start in (wide, find) for cases in _rescaled(trials, start.case, span))
    rounded = (Cases(find.case.agents.round(places), find.case.shared.round(places)) for places in range(13))
    for trial in (grids, rounded):
        simpler = next(filter(None, (_attempt(trials, cases, find.step) for cases in trial)), None)
        if simpler is not None and _costs(simpler.case)[0] < _costs(find.case)[0]:
            find = simpler
            yield find


def _rescaled(trials: Trials, case: Cases, span: int) -> Iterator[Cases]:
    """The states spread over ``span`` units of a decimal grid, with the parameters scaled along or left alone."""
    space, d = trials.space, trials.space.d
    x, (low, high) = case.agents[:, :, :d], space.ends[:, :d]
    if not np.ptp(x):
        return
    places = max(0, math.ceil(math.log10(span / (high - low).max()) - 1e-6))
    unit = 10.0**-places
    factor = span * unit / np.ptp(x, axis=1).max()
    origin = np.ceil(np.clip(0, low, high - span * unit) / unit) * unit
    placed = origin + (x - x.min(1, keepdims=True)) * factor
    # Equal agents get equal dither, so that they stay together.
    group = np.unique(case.agents[0], axis=0, return_inverse=True)[1].reshape(-1)
    dither = space.random.uniform(-0.7, 0.7, (_ENSEMBLE // 4, *case.agents.shape[1:]))[:, group] * unit
    dither[0] = 0
    for scale, push in ((factor, -0.5), (factor, 0.5), (1, 0)) if space.own or space.common else ((1, 0),):
        agents = np.concatenate([placed, case.agents[:, :, d:] * scale], 2) + dither
        yield Cases(agents.round(places) + 0.0, (case.shared * scale + push * unit).round(places) + 0.0)


def _number_by_number(trials: Trials, find: Find) -> Iterator[Find]:
    for _ in range(_MOST_SIMPLIFICATIONS):
        attempts = (_attempt(trials, cases, find.step) for cases in _one_number_simpler(trials, find.case))
        if (simpler := next(filter(None, attempts), None)) is None:
            return
        find = simpler
        yield find


def _one_number_simpler(trials: Trials, case: Cases) -> Iterator[Cases]:
    agents, changed = case.agents[0], []
    for column, values in enumerate(agents.T):
        for value in np.unique(values):
            equal = np.flatnonzero(values == value)
            for simpler in _simpler(value, values):
                for rows in [equal, equal[:1]][: len(equal)]:
                    changed.append(agents.copy())
                    changed[-1][rows, column] = simpler
    if changed:
        yield replace(case, agents=np.stack(changed)[trials.space.random.permutation(len(changed))[: 8 * _ENSEMBLE]])
    for k, value in enumerate(case.shared):
        for simpler in _simpler(value, case.shared):
            yield replace(case, shared=np.where(np.arange(len(case.shared)) == k, simpler, case.shared))


def _simpler(value: float, others: np.ndarray) -> list[float]:
    pool = {0.0, 1.0, 2.0, -float(value), *others.tolist()}
    for places in range(min(_places(value), 8) + 1):
        pool |= {round(float(near), places) for near in (value / 2, *(value + np.arange(-2, 3) * 10.0**-places))}
    return sorted((number + 0.0 for number in pool if _cost(number) < _cost(value)), key=_cost)


def _in_order(trials: Trials, find: Find) -> Iterator[Find]:
    agents = find.case.agents
    if ordered := _attempt(trials, replace(find.case, agents=agents[:, np.lexsort(agents[0].T[::-1])]), find.step):
        yield ordered


def _places(value: float) -> int:
    return max(0, -int(Decimal(repr(float(value))).normalize().as_tuple().exponent))


@lru_cache(maxsize=4096)
def _cost(value: float) -> float:
    """About the length of the number in writing."""
    places = _places(value)
    return math.log10(1 + abs(value)) + 2 * places + 0.01 * (value < 0)


def _costs(cases: Cases) -> np.ndarray:
    values, where = np.unique(cases.agents, return_inverse=True)
    each = np.array([_cost(value) for value in values.tolist()])[where.reshape(len(cases), -1)]
    return each.sum(1) + sum(map(_cost, cases.shared.tolist()))
