"""Many steps in one call give the bits of single steps."""

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.run.loop import Run


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def soft(a, b):
    return (1 + ((a - b) ** 2).sum(-1)).sqrt() - 1.03


def bcd(**options):
    return lambda model: sdn.optim.BCD(model, **options)


RING = sdn.Graph(range(30), [*range(1, 30), 0])
CASES = {
    "bounds": (lambda: sdn.Lagrangian(uniform(3, 30, 1), sdn.Distance(uniform(3, 30, seed=1) / 3)), bcd(), list),
    "ensemble": (
        lambda: sdn.Lagrangian(uniform(40, 9, 1), sdn.Distance(0.2), mass=uniform(40, 9) + 1),
        bcd(lr=0.6),
        list,
    ),
    "float32": (lambda: sdn.Lagrangian(uniform(30).astype(np.float32), sdn.Distance(0.2)), bcd(lr=0.3), list),
    "own g": (lambda: sdn.Lagrangian(uniform(2, 30, 2), soft, lambda x: x.sin().sum(-1) / 9), bcd(m=1, lr=0.1), list),
    "violated": (lambda: sdn.Lagrangian(uniform(30), lambda a, b: 3 * (a - b) ** 2 - 9), bcd(m=1), list),
    "curvature": (
        lambda: sdn.Lagrangian(
            uniform(30, 2), sdn.Distance(0.3), sdn.Quadratic(uniform(30, 2)), sdn.Conflicting(), RING
        ),
        sdn.optim.QuasiNewton,
        list,
    ),
    "log": (
        lambda: sdn.Lagrangian(uniform(30) + 0.1, sdn.Distance(0.3), transform="log"),
        bcd(lr=0.2),
        lambda: sdn.Noise(1e-3),
    ),
    "sphere": (
        lambda: sdn.Lagrangian(uniform(2, 30, 3) - 0.5, sdn.Distance(0.6), space=sdn.Sphere(), mass=uniform(2, 30) + 1),
        bcd(lr=0.5),
        lambda: sdn.Stubborn(fraction=0.1),
    ),
    "circle": (
        lambda: sdn.Lagrangian(uniform(30), sdn.Distance(0.1), space=sdn.Torus()),
        lambda model: sdn.optim.MirrorDescent(model, 0.02, "euclidean"),
        lambda: [
            sdn.Drift(lambda x: (6 * x).sin() / 99),
            sdn.Noise(1e-3, distribution="uniform"),
            sdn.Asynchronous(7, order="cyclic"),
        ],
    ),
    "asynchronous": (lambda: sdn.Lagrangian(uniform(3, 5, 1), sdn.Distance(0.3)), bcd(), lambda: sdn.Asynchronous(2)),
    "cycle": (lambda: sdn.Lagrangian([0.0, 1.0], sdn.Distance(2)), bcd(self_weight=0), list),
    "diverging": (lambda: sdn.Lagrangian(uniform(2, 9, 1), sdn.Distance(0), dual=sdn.Fixed()), bcd(lr=50), list),
    "gossip": (
        lambda: sdn.Lagrangian(uniform(2, 30, 1), sdn.Distance(0.3)),
        lambda model: sdn.optim.Gossip(model, 0.02),
        list,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_strides_give_the_bits_of_single_steps(name, monkeypatch):
    build, method, variants = CASES[name]
    advance, calls = Run.advance, []

    def run(most):
        monkeypatch.setattr(Run, "advance", lambda run, allowed: calls.append(most) or advance(run, min(allowed, most)))
        model = build()
        return sdn.simulate(
            model, method(model), 400, variants=variants(), record=3, reference=torch.ones_like(model.x)
        )

    many, single = run(10**6), run(1)
    assert str(many) == str(single) and many.stories == single.stories
    for field in (
        "x",
        "states",
        "state_steps",
        "lyapunov",
        "rose",
        "step_sizes",
        "edges",
        "distance",
        "promised",
        "observed",
    ):
        torch.testing.assert_close(
            getattr(many, field), getattr(single, field), rtol=0, atol=0, equal_nan=True, msg=field
        )
    assert name == "cycle" or calls.count(10**6) < calls.count(1) / 4


def test_a_g_that_counts_its_calls_is_traced_at_every_step():
    calls = []

    def g(a, b):
        calls.append(0)
        return (a - b) ** 2 / 2 - len(calls)

    model = sdn.Lagrangian([0.0, 1.0], g)
    result = sdn.simulate(model, sdn.optim.BCD(model, lr=0.01, m=1), 50)
    assert (result.lyapunov.diff() < -0.9).all()


def with_m(m):
    measurement = sdn.Distance(0.3)
    measurement.m = m
    return measurement


def test_a_run_never_takes_the_step_of_an_earlier_one_with_other_settings():
    def run(parts=(), method=sdn.optim.BCD, variants=(), callback=None, **options):
        model = sdn.Lagrangian(**{"x0": uniform(12, 2), "measurement": sdn.Distance(0.3), **dict(parts)})
        optimizer = method(model, **{"lr": 0.25, **options})
        return sdn.simulate(model, optimizer, 20, variants=variants, callback=callback)

    models = [
        {},
        *({"x0": x} for x in (uniform(13, 2), uniform(12, 3), uniform(2, 12, 2), uniform(12, 2).astype(np.float32))),
        *({"measurement": with_m(m)} for m in (2.0, np.float32(3), np.float32(4))),
        *({"potential": sdn.Quadratic(weight=weight)} for weight in (0.1, 0.2, uniform(12), uniform(12) / 2)),
        *({"graph": sdn.Graph.from_matrix(np.ones((12, 12)) + own * np.eye(12))} for own in (1, 2)),
        *({"mass": uniform(12, seed=seed) + 1} for seed in (0, 1)),
        *({"space": sdn.Torus(period)} for period in (1, 2)),
        {"transform": "log"},
    ]
    settings = [{"parts": parts} for parts in models] + [{"lr": 0.5}, {"m": 2}, {"method": sdn.optim.QuasiNewton}]
    settings += [{"self_weight": weight} for weight in (2, uniform(12), uniform(12) / 2)]
    settings += [{"variants": sdn.Drift(lambda x, rate=rate: rate * x)} for rate in (0.01, 0.02)]
    for setting in settings:
        many, single = run(**setting), run(**setting, callback=lambda step, model: None)
        for field in ("states", "promised"):
            torch.testing.assert_close(getattr(many, field), getattr(single, field), rtol=0, atol=0, equal_nan=True)
