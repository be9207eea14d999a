"""Proofs of limits, checked in exact arithmetic by plain loops."""

from fractions import Fraction
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsdn as sdn
from torchsdn.analysis.limit import classes, solver

exactly = np.vectorize(lambda value: Fraction(float(value)), [object])


class Case(NamedTuple):
    x0: np.ndarray  # (n, d)
    bounds: np.ndarray  # (n, n), infinite in a fixed network
    weights: np.ndarray  # (n, n)
    mass: np.ndarray
    own: np.ndarray
    held: np.ndarray
    lr: float


def random_model(seed):
    """Half of them lie on a grid, where pairs are often at exactly their bound."""
    rng = np.random.default_rng(seed)
    n, d, dtype = rng.integers(1, 8), rng.choice([1, 1, 2, 3]), rng.choice(["f8", "f8", "f4"])
    scale, offset = rng.choice([1, 1, 2.0**-30, 1e9]), rng.choice([0, 0, -3, 1000])
    grid = rng.random() < 0.5

    def draw(*shape):
        return rng.integers(0, 9, shape) / 8 if grid else rng.random(shape)

    x0 = (scale * (offset + draw(n, d))).astype(dtype)
    shape = [(1, 1), (n, 1), (n, 1), (n, n)][rng.integers(4)]
    bounds = (scale * draw(*shape) * rng.choice([0.5, 1])).astype(dtype)
    measurement = sdn.Distance(pair_eps=bounds) if shape[1] > 1 else sdn.Distance(bounds[:, 0])
    weights, graph = 1 - np.eye(n), None
    if rng.random() < 0.4:
        weights *= rng.choice([0, 0, 1, 1, 0.3, 20], (n, n))
        weights = np.triu(weights) + np.triu(weights).T if rng.random() < 0.5 else weights
        graph = sdn.Graph.from_matrix(weights, diagonal=False)
    fixed = rng.random() < 0.15
    mass = rng.choice([0.01, 0.3, 1, 1, 7], n).astype(dtype) if rng.random() < 0.4 else None
    own = rng.choice([0, 0.1, 1, 1, 5, np.inf], rng.choice([1, n])) if rng.random() < 0.5 else None
    stubborn = rng.random(n) < rng.choice([0, 0.3])
    lr = rng.choice([1, 1, 0.5, 0.9])

    model = sdn.Lagrangian(x0, measurement, dual=sdn.Fixed() if fixed else None, graph=graph, mass=mass)
    optimizer = sdn.optim.BCD(model, lr, self_weight=own)
    mass = np.ones(n) if mass is None else mass
    own = mass if own is None else np.broadcast_to(own, n)
    bounds = np.broadcast_to(np.inf if fixed else bounds.astype(float), (n, n))
    case = Case(x0, bounds, weights, mass, own, stubborn | np.isinf(own), lr)
    return model, optimizer, sdn.Stubborn(stubborn), case


def network(case, x):
    """A bound of 0 links only agents at one place, which moves no one, so it counts as no link."""
    linked = np.zeros(case.weights.shape, bool)
    for i, j in zip(*np.nonzero((case.weights > 0) & (case.bounds > 0)), strict=True):
        bound = case.bounds[i, j]
        linked[i, j] = bound == np.inf or sum((x[i] - x[j]) ** 2) <= Fraction(bound) ** 2
    return linked


def averaging(case, linked):
    n = len(linked)
    A = exactly(np.eye(n))
    for i in np.flatnonzero(~case.held & linked.any(1)):
        row = exactly(case.weights[i] * linked[i]) * exactly(case.mass)
        row *= Fraction(float(case.lr)) / (sum(row) + Fraction(float(case.own[i])))
        A[i] += row
        A[i, i] -= sum(row)
    return A


def exact_limit(A, x):
    """x = x* + (I − A)h with (I − A)x* = 0, so (I − A)²h = (I − A)x. By Gauss and Jordan."""
    n = len(A)
    B = exactly(np.eye(n)) - A
    rows, pivots = np.hstack([B @ B, B @ x]), []
    for column in range(n):
        if (row := next((r for r in range(len(pivots), n) if rows[r, column]), None)) is not None:
            top = len(pivots)
            rows[[top, row]] = rows[[row, top]]
            rows[top] /= rows[top, column]
            for other in set(range(n)) - {top}:
                rows[other] -= rows[other, column] * rows[top]
            pivots.append(column)
    h = exactly(np.zeros(x.shape))
    h[pivots] = rows[: len(pivots), n:]
    return x - B @ h


def check_proof(case, limit):
    x = exactly(limit.reached.numpy())
    linked = network(case, x)
    A = averaging(case, linked)
    true = exact_limit(A, x)
    assert np.abs(true - exactly(limit.x.numpy())).max() <= Fraction(limit.error)
    assert limit.error <= (1e-11 if limit.x.dtype == torch.float64 else 1e-7) * np.abs(case.x0).max() + 1e-300
    assert (network(case, true) == linked).all()
    # States that go round for ever solve the same system, so see that the errors die out.
    power, errors = A.astype(float), (x - true).astype(float)
    for _ in range(40):
        power = power @ power
        power /= power.sum(1, keepdims=True)
    assert np.abs(power @ errors).max() <= 1e-9 * np.abs(errors).max()
    for _ in range(12):
        x = A @ x
        assert (network(case, x) == linked).all()


def tried(seed, steps):
    model, optimizer, stubborn, case = random_model(seed)
    limit = sdn.find_limit(model, optimizer, steps, variants=stubborn)
    if limit.proved:
        check_proof(case, limit)
    else:
        assert limit.error == np.inf and torch.equal(limit.x, limit.reached)
    return limit


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.sampled_from([0, 1, 3, 300]))
def test_a_proved_network_stays_and_its_limit_is_right(seed, steps):
    tried(seed, steps)


@pytest.mark.parametrize("work", [np.inf, -1], ids=["factorised", "iterated"])
def test_the_same_by_the_means_that_large_models_get(work):
    with (
        mock.patch.object(classes, "_FEW", 1),
        mock.patch.multiple(solver, _SMALL=0, _LARGEST_DENSE=0, _MOST_WORK=work),
    ):
        proved = [tried(seed, 300).proved for seed in range(40)]
    assert sum(proved) >= 30


def test_the_cycle_of_period_ten_is_never_proved():
    x0 = [0, 34576 / 248589, 2 / 5, 3 / 5, 214013 / 248589, 1]
    for dtype in (torch.float64, torch.float32):
        model = sdn.Lagrangian(torch.tensor(x0, dtype=dtype), sdn.Distance([0.001, 0.25, 0.59, 0.59, 0.25, 0.001]))
        assert not any(sdn.find_limit(model, steps=steps).proved for steps in range(11))
        limit = sdn.find_limit(model)
        assert (limit.proved, limit.status) == (False, "cycle") and "period 10" in limit.reason


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("offset", [0, 64])
@pytest.mark.parametrize("side", [-1, 1], ids=["from outside", "from inside"])
@pytest.mark.parametrize(("lr", "own"), [(1, 1), (1, 2.0**-10), (0.125, 1)])
def test_a_limit_on_a_bound_is_never_proved(dtype, offset, side, lr, own):
    # Agent 1 goes to the stubborn agent 0, which is at exactly the bound of agent 2.
    x0 = offset + torch.tensor([0, 0.25, side], dtype=dtype)
    graph = sdn.Graph([1, 2], [0, 1], directed=True)
    model = sdn.Lagrangian(x0, sdn.Distance([0, 0.5, 1]), graph=graph)
    # From inside, agent 2 would follow agent 1 away from the bound, so it is held.
    limit = sdn.find_limit(model, sdn.optim.BCD(model, lr, self_weight=[1, own, 1 if side < 0 else np.inf]))
    assert (limit.proved, limit.status) == (False, "on_bound")
    assert "agent 2 to a distance from agent 1 that is its bound, 1," in limit.reason


@pytest.mark.parametrize("lr", [1, 0.999, 0.5])
def test_nor_while_others_are_far_from_settled(lr):
    # Floats would put agent 1 on the bound of agent 2 long before the chain on the right has frozen.
    chain = 100 + 0.9 * np.arange(60)
    x0, bounds = [0, 0.25, -1 + 2.0**-3, *chain], [0, 0.5, 1 - 2.0**-3, *[1] * 60]
    model = sdn.Lagrangian(x0, sdn.Distance(bounds), graph=sdn.Graph.from_matrix(everyone_but(63, 2, 0), False))
    own = [1, 2.0**-12, *[1] * 61]
    assert sdn.find_limit(model, sdn.optim.BCD(model, lr, self_weight=own)).status == "on_bound"


def everyone_but(n, i, j):
    weights = np.ones((n, n))
    weights[i, j] = 0
    return weights


def test_a_limit_just_clear_of_a_bound_is_proved():
    # The pair meets at 0, which is just beyond the reach of the agent at 1 in the second coordinate.
    for bound, proved in ((1 - 1e-11, True), (1, False)):
        model = sdn.Lagrangian([[-0.25, 0], [0.25, 0], [0, 1]], sdn.Distance(bound))
        limit = sdn.find_limit(model, sdn.optim.BCD(model, 0.5))
        assert limit.proved is proved
        assert limit.x.flatten().tolist() == pytest.approx([0, 0, 0, 0, 0, 1], abs=1e-6)
