import random
import sys
from fractions import Fraction as F

import numpy as np
import pytest
import torch

from torchsdn import exact


def plain_step(points, bounds, conflicting):
    """The next state and L, from the definitions."""
    following, energy = [], F(0)
    for i, (p, eps) in enumerate(zip(points, bounds, strict=True)):
        group = [p]
        for j, q in enumerate(points):
            g = (sum((a - b) ** 2 for a, b in zip(p, q, strict=True)) - eps**2) / 2
            if j != i and (g > 0) == conflicting:
                group.append(q)
                energy += g / 2
        following.append([sum(axis) / len(group) for axis in zip(*group, strict=True)])
    return following, energy


@pytest.mark.parametrize("conflicting", [False, True])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("d", [None, 1, 2])
def test_agrees_with_a_plain_loop(d, shared, conflicting):
    rng = random.Random(0)
    for _ in range(8):
        n = rng.randint(1, 8)
        points = [[F(rng.randint(-6, 6), rng.choice([1, 2, 3])) for _ in range(d or 1)] for _ in range(n)]
        bounds = [F(rng.randint(0, 9), rng.choice([1, 2, 7])) for _ in range(n)]
        bounds = bounds[:1] * n if shared else bounds
        x0 = points if d else [p[0] for p in points]
        result = exact.simulate(x0, bounds[0] if shared else bounds, 5, conflicting=conflicting)
        assert len(result.states) == result.steps + 1
        assert result.x == result.states[-1]
        for state, value in zip(result.states, result.lyapunov, strict=True):
            assert state == (points if d else [p[0] for p in points])
            last, (points, energy) = points, plain_step(points, bounds, conflicting)
            assert value == energy
        assert result.steps == 5 or (result.status == "converged") == (last == points)


def test_freezing_times_of_short_chains():
    results = [exact.simulate(range(n), 1) for n in range(1, 15)]
    assert [result.steps for result in results] == [0, 1, 2, 5, 6, 6, 6, 6, 7, 10, 11, 11, 11, 11]
    assert {(result.status, result.period) for result in results} == {("converged", None)}


def test_ties_that_floats_break():
    result = exact.simulate(["0", "0.2", "0.4", "0.6", "0.8", "1"], "0.2")
    assert (result.steps, result.x) == (6, [F(577, 1728)] * 3 + [F(1151, 1728)] * 3)


@pytest.mark.parametrize(
    ("eps", "steps", "sizes"), [("0.05", 19, [12, 12, 12, 12, 4, 12, 12, 12, 12]), ("0.25", 9, [100])]
)
def test_the_runs_of_hegselmann_and_krause(eps, steps, sizes):
    result = exact.simulate([F(k, 99) for k in range(100)], eps)
    assert (result.steps, [result.x.count(center) for center in sorted(set(result.x))]) == (steps, sizes)


ORBIT = ["0", "34576/248589", "2/5", "3/5", "214013/248589", "1"]
ORBIT_BOUNDS = ["1/1000", "1/4", "59/100", "59/100", "1/4", "1/1000"]


def test_period_ten():
    result = exact.simulate(ORBIT, ORBIT_BOUNDS)
    assert (result.status, result.period, result.steps) == ("cycle", 10, 10)
    assert result.x == [F(value) for value in ORBIT]
    assert "period 10" in repr(result)


def test_a_cycle_that_starts_late():
    result = exact.simulate([*ORBIT, 50, 51], [*ORBIT_BOUNDS, 1, 1])
    assert (result.status, result.period, result.steps) == ("cycle", 10, 11)


def test_equal_hashes_are_not_a_cycle():
    # Python hashes integers modulo this prime, so every state of this run has the same hash.
    unit = sys.hash_info.modulus * 6**12
    result = exact.simulate([k * unit for k in range(4)], unit)
    assert (result.status, result.steps) == ("converged", 5)


def test_a_run_that_never_freezes_stops_at_steps_or_at_max_bits():
    x0, eps = [0, 22, 37, 103, 118, 140], [10, 70, 70, 70, 70, 10]
    limit, mode = [0, 20, 40, 100, 120, 140], [0, 2, -3, 3, -2, 0]
    result = exact.simulate(x0, eps, 40)
    assert (result.status, result.steps) == ("max_steps", 40)
    assert result.states == [[a + F(-1, 6) ** t * b for a, b in zip(limit, mode, strict=True)] for t in range(41)]
    short = exact.simulate(x0, eps, max_bits=64)
    assert (short.status, short.steps) == ("max_bits", max(t for t in range(41) if 140 * 6**t < 2**64))
    assert short.x == result.states[short.steps]
    assert "max_bits" in repr(short)


def test_known_rises_of_the_lyapunov_value():
    assert exact.simulate([0, 1, 3, 4], ["1/2", 1, 2, "1/2"], 1).lyapunov == [F(-3, 4), F(-107, 144)]
    x0 = [0] * 3 + [6] * 8 + [8] * 8 + [14]
    assert exact.simulate(x0, 7, 1, conflicting=True).lyapunov == [F(921, 2), 480]


@pytest.mark.parametrize("x0", [np.arange(3), torch.arange(3), list(np.arange(3)), ("0", "1e0", " 4/2 ")])
def test_kinds_of_input(x0):
    assert exact.simulate(x0, np.int64(1)).x == [1, 1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [0, 0.2]}, r'x0\[1\] is the float 0.2.*"0.2"'),
        ({"x0": torch.ones(2)}, "float"),
        ({"eps": 0.5}, "eps is the float"),
        ({"eps": [1, np.float32(1)]}, r"eps\[1\] is the float"),
        ({"eps": [1, 2, 3]}, "2 agents, but it has 3"),
        ({"eps": "-1/2"}, "at least 0, not -1/2"),
        ({"x0": []}, "a state for each agent"),
        ({"x0": "12"}, "a state for each agent"),
        ({"x0": ["1/0", 1]}, "'1/0'"),
        ({"x0": ["nan", 1]}, "'nan'"),
        ({"x0": [[1, 2], [3]]}, r"x0\[1\]"),
        ({"steps": -1}, "steps must"),
        ({"max_bits": 0}, "max_bits must"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        exact.simulate(**{"x0": [0, 1], "eps": 1, **change})


def test_a_missing_gmpy2_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmpy2", None)
    with pytest.raises(ImportError, match=r"\[exact\]"):
        exact.simulate([0, 1], 1)
