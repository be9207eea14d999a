"""Searching a family of models for a state from which a candidate Lyapunov function rises."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import cycle
from typing import Any

from torch import Tensor

from torchsdn import _checks, optim
from torchsdn.analysis.family import check_functions, in_lines
from torchsdn.analysis.search.code import numbers, program
from torchsdn.analysis.search.exact import exact_values
from torchsdn.analysis.search.shrink import shrink
from torchsdn.analysis.search.space import Space
from torchsdn.analysis.search.trials import Find, Outcome, Trials
from torchsdn.run.progress import progress_bar

_ENSEMBLE, _GENERATIONS = 256, 24


@dataclass(repr=False)
class SearchResult:
    """True if a counterexample was found. Without one, only the first four attributes are set.

    Attributes:
        status: ``"found"``, ``"not_found"``, or ``"stopped"`` by Ctrl-C, with or without a find.
        starts: How many starts were run, and ``steps`` how many steps they took, before the find or the end.
        n: The fewest and the most agents of the family.
        x0: The start, of shape (n,) or (n, d). ``parameters`` has the values that go with it.
        step: The step on which the candidate goes from ``before`` to ``after``.
        exact: Those two values as fractions. If it is None, ``why_not_exact`` says why.
        code: A program that repeats the rise.
        promised: Where a ``Rule``'s promise was refuted, the drop that it promised for that step.
    """

    status: str
    starts: int
    steps: int
    n: tuple[int, int]
    x0: Tensor | None = None
    parameters: dict[str, Any] | None = None
    step: int | None = None
    before: float | None = None
    after: float | None = None
    exact: tuple[Fraction, Fraction] | None = None
    why_not_exact: str | None = None
    code: str | None = None
    promised: float | None = None
    _sought: str = "rise"

    def __bool__(self) -> bool:
        return self.x0 is not None

    def __repr__(self) -> str:
        sizes = " to ".join(map(str, dict.fromkeys(self.n)))
        tried = f"{self.starts:,} starts and {self.steps:,} steps"
        stopped = ", stopped on request" if self.status == "stopped" else ""
        if self.x0 is None or self.parameters is None:
            lines = {"search": f"no {self._sought} found in {tried}, with {sizes} agents{stopped}"}
            return in_lines(
                {**lines, "meaning": f"this proves nothing: a {self._sought} may lie where the search did not look"}
            )
        digits = next((k for k in range(6, 18) if f"{self.before:.{k}g}" != f"{self.after:.{k}g}"), 6)
        change = f"{self.before:.{digits}g} -> {self.after:.{digits}g} on step {self.step}"
        values = {"x0": self.x0, **self.parameters}
        lines = {
            "search": f"counterexample with {len(self.x0)} agents, found after {tried}{stopped}",
            "start": ", ".join(f"{name} = {numbers(value)}" for name, value in values.items()),
            **(
                {"rise": change}
                if self.promised is None
                else {"promise": f"a drop of {self.promised:.{digits}g}, but L went {change}"}
            ),
            "exact": f"confirmed: {self.exact[0]} -> {self.exact[1]}"
            if self.exact
            else f"not checked, so the {self._sought} is shown in floats only, beyond their rounding: "
            f"{self.why_not_exact}",
        }
        return f"{in_lines(lines)}\nto reproduce it:\n{textwrap.indent(self.code or '', '    ')}"


def find_counterexample(
    family: Callable[..., Any],
    method: Callable[..., Any] = optim.BCD,
    candidate: Callable[..., Any] | None = None,
    *,
    x0: tuple[float, float] = (0, 100),
    shared: Mapping[str, tuple[float, float]] | None = None,
    per_agent: Mapping[str, tuple[float, float]] | None = None,
    n: int | tuple[int, int] = (2, 40),
    d: int = 1,
    steps: int = 8,
    starts: int = 200_000,
    seed: int = 0,
    progress: bool | None = None,
) -> SearchResult:
    """Look for a step on which ``candidate`` rises by more than rounding, and make the example small.

    Finding none proves nothing. A parameter in ``shared`` or ``per_agent`` is passed to each of ``family``, ``method``
    and ``candidate`` that has an argument of its name.

    Args:
        family: ``family(x0, ...)`` returns the ``Lagrangian`` of an ensemble x0, of shape (runs, n, d).
        method: An optimizer's class, or a function from the model to an optimizer.
        candidate: ``candidate(x, ...)`` returns one value for each run, and may take ``model`` too. ``None`` is the
            model's own Lyapunov value; under a ``Rule`` with a promise, the search is for a step that breaks it.
        x0: The range of the starting states.
        shared: The range of each parameter that is one number for all agents.
        per_agent: The range of each parameter that is a tensor of shape (runs, n).
        n: The number of agents, or the fewest and the most.
        d: The number of coordinates.
        steps: How far a random start is followed.
        starts: About how many starts to try before giving up.
        seed: Decides the whole search.
        progress: Show a progress bar. ``None``: on a terminal or in a notebook, after a second.
    """
    space = Space(x0, d, n, shared, per_agent, seed)
    steps, starts = _checks.integer("steps", steps, least=1), _checks.integer("starts", starts, least=1)
    functions = {"family": family, "method": method, **({} if candidate is None else {"candidate": candidate})}
    check_functions(functions, [*space.common, *space.own], ["model"])
    trials = Trials(family, method, candidate, space)
    trials.leave_out_refused_ends()

    find, effort, status = None, None, "not_found"
    try:
        with progress_bar(starts, "start", progress) as bar:
            while find is None and trials.starts < starts:
                find = _confirmed(trials, _round(trials, steps, starts, bar))
        if find is not None:
            status, effort = "found", (trials.starts, trials.steps)
            for simpler in shrink(trials, find):
                find = _confirmed(trials, simpler) or find
    except KeyboardInterrupt:
        status = "stopped"
    result = SearchResult(
        status,
        *(effort or (trials.starts, trials.steps)),
        (space.fewest, space.most),
        _sought="broken promise" if trials.tests_promise else "rise",
    )
    if find is not None:
        _fill(result, trials, find)
    return result


def _round(trials: Trials, steps: int, starts: int, bar: Any) -> Find | None:
    """Random ensembles of every size, then refinement of the most promising of each size."""
    promising: list[tuple[int, Outcome]] = []
    sizes = trials.space.sizes()
    # A small budget is still spread over all the sizes, and over both stages.
    runs = max(1, min(_ENSEMBLE, starts // (16 * len(sizes))))
    for size, measure in zip(sizes, cycle(trials.space.random.permutation(2).tolist())):
        outcomes = []
        for _ in range(4):
            outcomes.append(trials.run(trials.space.draw(runs, size), steps))
            bar.update(trials.starts - bar.n)
            if (find := outcomes[-1].find()) is not None or trials.starts >= starts:
                return find
        promising.append((measure, max(outcomes, key=lambda o: o.scores[measure].max(initial=-float("inf")))))
    for measure, outcome in reversed(promising):
        find = trials.climb(outcome, steps, min(_GENERATIONS, 1 + (starts - trials.starts) // _ENSEMBLE), measure)
        bar.update(min(starts, trials.starts) - bar.n)
        if find is not None or trials.starts >= starts:
            return find
    return None


def _confirmed(trials: Trials, find: Find | None) -> Find | None:
    """A find must rise outside its ensemble too, and in exact arithmetic where that applies."""
    if find is None or (alone := trials.run(find.case, find.step).find()) is None:
        return None
    values = exact_values(trials, alone)
    return alone if isinstance(values, str) or values[1] > values[0] else None


def _fill(result: SearchResult, trials: Trials, find: Find) -> None:
    start, parameters = trials.space.unpack(find.case)
    result.x0, result.step, result.code = start[0].squeeze(1), find.step, program(trials, find)
    result.parameters = {name: value[0] if isinstance(value, Tensor) else value for name, value in parameters.items()}
    result.before, result.after = find.values[-2:].tolist()
    result.promised = float(find.promised) if trials.tests_promise else None
    values = exact_values(trials, find)
    result.exact, result.why_not_exact = (None, values) if isinstance(values, str) else (values, None)
