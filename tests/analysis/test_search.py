import math
import signal
from fractions import Fraction

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.analysis.exact import run as exact
from torchsdn.analysis.search.space import Cases, Space
from torchsdn.analysis.search.trials import Trials
from torchsdn.cli import known
from torchsdn.cli.main import main

EPS = {"eps": (0, 50)}
STRENGTH = 3.0


def hk(x0, eps):
    return sdn.Lagrangian(x0, sdn.Distance(eps))


def complement_hk(x0, eps):
    return sdn.Lagrangian(x0, sdn.Distance(eps), dual=sdn.Conflicting())


def by_hand(found, conflicting=False):
    """L before and after one HK step, in plain fractions."""
    x = [Fraction(str(value)) for value in found.x0.tolist()]
    bounds = torch.as_tensor(found.parameters["eps"], dtype=torch.float64).expand(len(x))
    eps = [Fraction(str(value)) for value in bounds.tolist()]

    def heard(x, i):
        return [x[j] for j in range(len(x)) if j != i and (abs(x[i] - x[j]) > eps[i]) == conflicting]

    def value(x):
        return sum(((x[i] - other) ** 2 - eps[i] ** 2) / 4 for i in range(len(x)) for other in heard(x, i))

    return value(x), value([(x[i] + sum(heard(x, i))) / (1 + len(heard(x, i))) for i in range(len(x))])


def reproduce(found):
    """Run the code as it is printed."""
    printed = str(found).split("to reproduce it:\n")[1]
    names = {}
    exec("\n".join(line[4:] for line in printed.splitlines()), names)
    assert names["after"] > names["before"]
    assert f"{names['before']:.6g} -> {names['after']:.6g}" in str(found)


def test_refutes_v_for_heterogeneous_hk():
    found = sdn.find_counterexample(hk, per_agent=EPS)
    assert found and found.status == "found" and found.step == 1
    assert found.exact == by_hand(found) and found.exact[1] > found.exact[0]
    assert len(found.x0) <= 4
    assert set(found.x0.tolist() + found.parameters["eps"].tolist()) <= set(range(20))
    reproduce(found)


def test_refutes_unit_step_complement_hk():
    found = sdn.find_counterexample(complement_hk, sdn.optim.QuasiNewton, shared=EPS)
    assert found.exact == by_hand(found, conflicting=True) and found.exact[1] > found.exact[0]
    assert len(found.x0) <= 14 and torch.equal(found.x0, found.x0.round(decimals=1))
    assert found.x0.min() >= 0 and found.x0.max() <= 100 and found.parameters["eps"] <= 50
    assert "confirmed" in str(found)
    reproduce(found)


@pytest.mark.parametrize("seed", range(3))
def test_refutes_entropy_mirror_descent_and_says_that_only_floats_show_it(seed):
    found = sdn.find_counterexample(hk, sdn.optim.MirrorDescent, shared=EPS, seed=seed)
    (a, b), eps = found.x0.tolist(), found.parameters["eps"]
    gaps = a - b, a * math.exp(b - a) - b * math.exp(a - b)
    assert [found.before, found.after] == pytest.approx([min(0, gap**2 - eps**2) / 2 for gap in gaps])
    assert found.exact is None and "exponential" in found.why_not_exact and "floats only" in str(found)
    reproduce(found)


@pytest.mark.parametrize("x0", [(0, 100), (1e9, 1e9 + 100)])
def test_finds_nothing_on_homogeneous_hk(x0):
    before = torch.get_rng_state()
    found = sdn.find_counterexample(hk, x0=x0, shared=EPS, starts=8000)
    assert not found and found.status == "not_found" and found.code is None
    assert 8000 <= found.starts < 9000
    assert f"{found.starts:,} starts" in str(found) and "proves nothing" in str(found)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "candidate",
    [
        lambda x: x.amax(1) - x.amin(1),
        lambda x: ((x + 1e7) - x).sum((1, 2)) - 1e7 * x.shape[1],
        lambda x, model: model.lyapunov(),
    ],
    ids=["diameter", "nothing but rounding", "through the model"],
)
def test_a_rise_within_rounding_is_no_find(candidate):
    assert not sdn.find_counterexample(hk, candidate=candidate, shared=EPS, n=(2, 8), starts=1500)


def test_the_users_candidate_is_confirmed_exactly():
    def total(x):
        return x.sum((1, 2))

    found = sdn.find_counterexample(hk, candidate=total, shared=EPS, n=(3, 8))
    x = [int(value) for value in found.x0]
    near = [[b for b in x if abs(a - b) <= found.parameters["eps"]] for a in x]
    assert found.exact == (sum(x), sum(Fraction(sum(group), len(group)) for group in near))
    reproduce(found)


def test_a_candidate_of_the_network():
    found = sdn.find_counterexample(hk, candidate=lambda x, model: model.degree().sum(1), shared=EPS, n=(3, 6))
    assert len(found.x0) == 3 and (found.before, found.after) == (4, 6)
    assert "candidate" in found.why_not_exact
    reproduce(found)


def test_the_code_brings_the_users_own_parts_along():
    def g(xi, xj):
        return STRENGTH * (xi - xj).square().sum(-1) - math.pi

    def family(x0):
        return sdn.Lagrangian(x0, g, graph=sdn.Graph([0, 1], [1, 2]))

    found = sdn.find_counterexample(family, lambda model: sdn.optim.BCD(model, m=1), x0=(-2, 2), n=3, d=2)
    assert found.x0.shape == (3, 2) and found.exact is None
    reproduce(found)


def test_a_method_with_memory_keeps_its_steps():
    def family(x0, beta):
        return sdn.Lagrangian(x0, sdn.Distance(50), sdn.Quadratic(), sdn.Transfer.logistic(beta))

    def method(model):
        return torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)

    # A first step of this size descends, and beta = 0 is an end that the dual refuses.
    found = sdn.find_counterexample(family, method, shared={"beta": (0, 1)}, n=2)
    assert found.step > 1 and found.parameters["beta"] > 0
    reproduce(found)


def test_a_parameter_of_the_method_and_a_missing_extra(monkeypatch):
    arguments = {"shared": {"lr": (0.5, 3), **EPS}, "n": 2}
    found = sdn.find_counterexample(hk, **arguments)
    (a, b), lr, eps = found.x0.tolist(), found.parameters["lr"], found.parameters["eps"]
    assert lr > 2 and float(found.exact[1]) == pytest.approx(min(0, ((1 - lr) * (a - b)) ** 2 - eps**2) / 2)

    def missing():
        raise ImportError('needs the extra "exact"')

    monkeypatch.setattr(exact, "backend", missing)
    again = sdn.find_counterexample(hk, **arguments)
    assert again.code == found.code and again.exact is None and 'extra "exact"' in str(again)


@pytest.mark.parametrize(("per_agent", "after"), [(False, 3), (True, 20)])
def test_ctrl_c_ends_the_search_and_keeps_any_find(per_agent, after):
    calls = []

    def method(model):
        calls.append(optimizer := sdn.optim.BCD(model))
        if len(calls) == after + 8:
            optimizer.register_step_post_hook(lambda *_: signal.raise_signal(signal.SIGINT))
        return optimizer

    found = sdn.find_counterexample(hk, method, n=8, **{"per_agent" if per_agent else "shared": EPS})
    assert found.status == "stopped" and bool(found) == per_agent and "stopped" in str(found)
    assert len(calls) <= after + 10


def test_the_command(capsys):
    assert main(["search", "model=heterogeneous_hk", "init.high=100", "n=4", "steps=1"]) == 0
    reproduce(capsys.readouterr().out)
    assert main(["search", "model=geometric_hk", "method.lr=interval(1,3)", "graph=lattice", "n=2", "eps=1"]) == 0
    reproduce(capsys.readouterr().out)
    assert main(["search", "--starts", "200"]) == 0 and "proves nothing" in capsys.readouterr().out
    assert main(["search", "eps=1,2"]) == 1 and "interval" in capsys.readouterr().err


def test_the_exact_command(capsys):
    assert main(["exact", "init=equidistant", "n=6", "eps=0.2"]) == 0
    assert "3 at 577/1728, 3 at 1151/1728" in capsys.readouterr().out
    # Thirds are no decimals, and the middle two are exactly at the bound.
    assert main(["exact", "init=equidistant", "n=4", "--eps", "1/3"]) == 0
    assert "4 at 1/2" in capsys.readouterr().out
    assert main(["exact", "--x0", "0,1/3,1", "eps=0.9", "model=complement_hk"]) == 0
    assert "1 at 1/3, 2 at 1/2" in capsys.readouterr().out
    for mistake in ("model=lazy_hk", "--x0=1/0"):
        assert main(["exact", mistake]) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "missing a required argument: 'eps'"),
        ({"shared": {**EPS, "rl": (0, 1)}}, "'rl' is not an argument"),
        ({"shared": {"eps": 3}}, "eps must be a pair"),
        ({"shared": {"eps": (2, 1)}}, "high end of eps"),
        ({"shared": EPS, "per_agent": EPS}, "both"),
        ({"shared": EPS, "n": (0, 3)}, "n must be"),
        ({"shared": EPS, "candidate": lambda x: x.sum()}, "one value for each run"),
        ({"family": hk([0.0], 1)}, "family must be a function"),
        ({"family": lambda x0: hk([0.0], 1)}, "Lagrangian of the x0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sdn.find_counterexample(**{"family": hk, **arguments})


@pytest.mark.parametrize(
    ("parts", "method", "written"),
    [
        (lambda w: {"mass": w + 1}, sdn.optim.BCD, "mass=["),
        (lambda w: {"space": sdn.Torus([4, math.inf])}, sdn.optim.BCD, "Torus([4, float('inf')])"),
        (lambda w: {"space": sdn.Sphere()}, sdn.optim.BCD, "Sphere()"),
        (lambda w: {"measurement": sdn.Averaging(sdn.Distance(w))}, sdn.optim.BCD, "Averaging(sdn.Distance("),
        (lambda w: {"measurement": sdn.Averaging(known.interval(1, 2), [0])}, sdn.optim.BCD, "coordinates=[0]"),
        (lambda w: {"measurement": known.cosine(), "dual": sdn.Fixed()}, sdn.optim.BCD, "g.m = 1.0"),
        (lambda w: {"dual": known.two_levels(2, 0.5, 3)}, sdn.optim.BCD, "decreasing=False"),
        (lambda w: {"dual": sdn.Nearest(2)}, sdn.optim.BCD, "Nearest(2)"),
        (lambda w: {}, sdn.optim.Gossip, "Gossip(model)"),
    ],
)
def test_the_program_knows_every_part_and_fractions_claim_none(parts, method, written, monkeypatch):
    def family(x0, w):
        return sdn.Lagrangian(x0, **{"measurement": sdn.Distance(2), **parts(w)})

    monkeypatch.setattr("torchsdn.analysis.search.find.shrink", lambda *_: ())
    options = {"x0": (0, 5), "per_agent": {"w": (0, 3)}, "n": 5, "d": 2, "steps": 2, "starts": 300}
    found = sdn.find_counterexample(family, method, lambda x: x[:, 0, 0], **options)
    # The first round finds it, so it has repeated outside its ensemble.
    assert found.starts < 40 and written in found.code and found.exact is None
    reproduce(found)


def test_a_search_on_the_sphere_never_starts_from_the_zero_vector():
    space = Space((0, 1), 2, 2, None, None, 0)
    trials = Trials(lambda x0: sdn.Lagrangian(x0, sdn.Distance(0), space=sdn.Sphere()), sdn.optim.BCD, None, space)
    trials.leave_out_refused_ends()
    assert trials.run(Cases(np.array([[[0.0, 0], [0, 1]]]), np.zeros(0)), 1).cases.agents.tolist() == [[[1, 1], [0, 1]]]
