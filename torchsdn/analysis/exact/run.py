"""HK in rational arithmetic: the input, the run and its result."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import islice
from numbers import Integral, Rational
from typing import Any

from torchsdn.analysis.exact.rational import Number, Rule, State, backend


@dataclass(repr=False)
class ExactResult:
    """An exact run. Its numbers are gmpy2 rationals, which compare equal to `Fraction`s.

    `steps` counts the steps that moved, and `x` is the state after them. `status` is "converged", "cycle" (with
    `period`), "max_steps" or "max_bits". `states` and `lyapunov` repeat the run when they are first read, so a run
    itself keeps only one state in memory.
    """

    x: list[Any]
    steps: int
    status: str
    period: int | None
    _rule: Rule
    _start: State

    @cached_property
    def states(self) -> list[list[Any]]:
        """The start, and the state after each step."""
        scalar = not isinstance(self.x[0], list)
        return [state.rationals(scalar) for state in islice(_orbit(self._rule, self._start), self.steps + 1)]

    @cached_property
    def lyapunov(self) -> list[Number]:
        """L at each of `states`."""
        return [self._rule.lyapunov(state) for state in islice(_orbit(self._rule, self._start), self.steps + 1)]

    def __repr__(self) -> str:
        why = {
            "converged": "no agent moves any more",
            "cycle": f"the state repeats with period {self.period}",
            "max_steps": "raise steps to go on",
            "max_bits": "the next state's numbers outgrow max_bits; raise it to go on",
        }[self.status]
        return f"ExactResult({len(self.x)} agents, {self.status} after {self.steps} steps: {why})"


def simulate(
    x0: Iterable[Any], eps: Any, steps: int = 1000, *, conflicting: bool = False, max_bits: int = 100_000
) -> ExactResult:
    """Run HK without rounding, so that a tie at the bound, a frozen state and a cycle are all certain.

    A step sorts scalar states, and compares every pair of vector states. Numbers lengthen with each step.

    Args:
        x0: n numbers, or n lists of d numbers: integers, `Fraction`s, or strings such as "0.2" and "1/3".
            Floats are refused, because 0.2 is not 1/5.
        eps: One bound, or one for each agent.
        steps: The most steps to take.
        conflicting: Run complement HK at unit step: an agent averages itself and those beyond its bound.
        max_bits: Stop, with the status "max_bits", before the state's common denominator or a numerator over it
            needs more bits than this.
    """
    for name, value, least in (("steps", steps, 0), ("max_bits", max_bits, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    start, scalar = _read_start(x0)
    rule = _read_rule(eps, len(start.axes[0]), conflicting)

    state, taken, status, period = start, 0, "max_steps", None
    steps_by_hash = {hash(start): [0]}
    while taken < steps:
        following = rule.step(state)
        if following == state or following.bits() > max_bits:
            status = "converged" if following == state else "max_bits"
            break
        state, taken = following, taken + 1
        suspects = steps_by_hash.setdefault(hash(state), [])
        earlier = next((k for k in suspects if next(islice(_orbit(rule, start), k, None)) == state), None)
        if earlier is not None:
            status, period = "cycle", taken - earlier
            break
        suspects.append(taken)
    return ExactResult(state.rationals(scalar), taken, status, period, rule, start)


def _orbit(rule: Rule, state: State) -> Iterator[State]:
    while True:
        yield state
        state = rule.step(state)


def _as_list(value: Any) -> list[Any] | None:
    """The items of a sequence, an array or a tensor. None for a single number."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else None


def _rational(value: Any, name: str) -> Number:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float):
        raise ValueError(
            f'{name} is the float {value!r}, which is already rounded. Write "{value!r}" for that decimal, '
            f"or Fraction({value!r}) for the float's own value."
        )
    try:
        number = Fraction(value) if isinstance(value, str | Decimal) else value
    except (ValueError, ArithmeticError):
        number = None
    if isinstance(number, bool) or not isinstance(number, Rational):
        raise ValueError(f'{name} must be an integer, a Fraction, or a string such as "0.2" or "1/3", not {value!r}.')
    return backend().mpq(int(number.numerator), int(number.denominator))


def _read_start(x0: Any) -> tuple[State, bool]:
    """The start, and whether its states are scalars."""
    agents = _as_list(x0)
    if not agents:
        raise ValueError(f"x0 must be a list with a state for each agent, not {x0!r}.")
    points = [_as_list(agent) for agent in agents]
    if all(point is None for point in points):
        return State.of([[_rational(value, f"x0[{i}]") for i, value in enumerate(agents)]]), True
    rows = []
    for i, point in enumerate(points):
        if not point or len(point) != len(points[0] or ()):
            raise ValueError(f"x0 must have the shape (n,) or (n, d), which x0[{i}] = {agents[i]!r} does not fit.")
        rows.append([_rational(value, f"x0[{i}][{k}]") for k, value in enumerate(point)])
    return State.of([list(axis) for axis in zip(*rows, strict=True)]), False


def _read_rule(eps: Any, n: int, conflicting: bool) -> Rule:
    given = _as_list(eps)
    if given is not None and len(given) != n:
        raise ValueError(f"eps must be one bound, or one for each of the {n} agents, but it has {len(given)}.")
    each = [_rational(eps, "eps")] * n if given is None else [_rational(e, f"eps[{i}]") for i, e in enumerate(given)]
    if min(each) < 0:
        raise ValueError(f"eps must be at least 0, not {min(each)}.")
    positions = {bound: k for k, bound in enumerate(dict.fromkeys(each))}
    return Rule(list(positions), [positions[bound] for bound in each], bool(conflicting))
