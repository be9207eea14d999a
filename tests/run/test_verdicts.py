"""A verdict and a status say only what the run has shown."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, Subgradient
from torchsdn.run import audit

pytestmark = pytest.mark.usefixtures("device")


def uniform(n=100, dtype=np.float64, seed=0):
    return np.random.default_rng(seed).random(n).astype(dtype)


def squared(bound):
    return lambda a, b: ((a - b) ** 2).sum(-1) - bound**2


def exact_values(result, bound):
    """L of each recorded state under ``squared(bound)``, in fractions."""
    limit = Fraction(bound) ** 2
    pairs = (combinations(map(Fraction, state), 2) for state in result.states.tolist())
    return [sum(min((a - b) ** 2 - limit, 0) for a, b in each) for each in pairs]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rises_that_each_hide_within_rounding_add_up_to_a_violation(dtype):
    model = sdn.Lagrangian(uniform(dtype=dtype), squared(100.0))
    result = sdn.simulate(model, BCD(model, m=0.98), 10)
    assert (result.certificate.verdict, result.rises) == ("violated", 10)
    assert "never rose" not in str(result) and "m may be too small" in result.certificate.reason


def test_a_slow_rise_is_shown_without_a_theorem_too():
    model = sdn.Lagrangian(uniform(dtype=np.float32), squared(100.0))
    assert sdn.simulate(model, torch.optim.SGD(model.parameters(), lr=0.0102), 10).rises == 10


@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    dtype=st.sampled_from([np.float32, np.float64]),
    scale=st.sampled_from([2.0**-20, 1, 2.0**20]),
    offset=st.sampled_from([0, 1, 1000]),
    bound=st.sampled_from([0.25, 4, 128, 2.0**22]),
    m=st.sampled_from([2, 2, 3, 0.9, 0.85]),
    factor=st.sampled_from([None, None, 1, 0.5, 1.05, 10]),
)
def test_no_holds_stands_beside_a_real_rise_and_no_true_bound_is_violated(seed, dtype, scale, offset, bound, m, factor):
    def stretch(step, model):
        model.x.data.sub_(scale * offset).mul_(factor).add_(scale * offset)

    model = sdn.Lagrangian((scale * (uniform(8, seed=seed) + offset)).astype(dtype), squared(scale * bound))
    result = sdn.simulate(model, BCD(model, m=m, lr=1 if m < 2 else 0.3), 12, callback=factor and stretch)
    verdict, values = result.certificate.verdict, exact_values(result, scale * bound)
    assert verdict != "violated" or m < 2
    if verdict == "holds":
        # 28 pairs, each of the size of the squared bound, and each rounded with the states that it is made of.
        largest = result.states.abs().max().item()
        rounding = 28 * np.finfo(dtype).eps * scale * bound * (scale * bound + 12 * largest)
        rise = max((later - earlier for earlier, later in combinations(values, 2)), default=0)
        assert rise <= 64 * rounding and not result.rises and (result.certificate.checked or not result.steps)


@given(st.lists(st.tuples(st.integers(-9, 9) | st.just(-np.inf), st.integers(-9, 0)), min_size=1, max_size=20))
def test_the_worst_stretch_is_found_among_all(rows):
    table = np.zeros((len(rows) + 1, 1), [(name, float) for name in ("value", "rounding", "value_error", "changed")])
    among = np.isfinite([[change] for change, _ in rows])
    table["value"][1:, 0] = np.cumsum([change if np.isfinite(change) else 0 for change, _ in rows])
    table["value_error"][1:, 0] = [-error for _, error in rows]
    values, errors = table["value"][:, 0], table["value_error"][:, 0]
    excess = {
        (a + 1, b): values[b] - values[a] - errors[a] - errors[b]
        for a, b in combinations(range(len(table)), 2)
        if among[a:b].all()
    }
    found = audit.hidden_rises(table, among, lambda: np.zeros(1))
    assert (excess[found[0]] if found else 0) == max([0, *excess.values()])


def test_a_callback_that_raises_the_value_leaves_no_holds():
    model = sdn.Lagrangian(uniform(20), sdn.Distance(0), dual=sdn.Fixed())
    result = sdn.simulate(model, BCD(model, lr=0.5), 5, callback=lambda step, model: model.x.data.mul_(10))
    assert (result.rises, result.certificate.verdict) == (5, "none")
    assert result.certificate.reason.startswith("At step 1 the callback moved the state")


def test_a_callback_that_carries_the_state_off_leaves_no_word_on_the_distance():
    model = sdn.Lagrangian([0, 4], sdn.Distance(0), sdn.Quadratic(), sdn.Fixed())
    away = {"callback": lambda step, model: model.x.data.add_(9), "reference": [0, 0]}
    assert sdn.simulate(model, Subgradient(model), 3, **away).certificate.verdict == "none"


def test_a_reference_that_the_run_beats_is_no_minimiser():
    model = sdn.Lagrangian(10 * uniform(20), sdn.Distance(1), dual=sdn.Conflicting())
    certificate = sdn.simulate(model, Subgradient(model), 30, reference=model.x.detach().clone()).certificate
    assert certificate.verdict == "none" and "not a minimiser" in certificate.reason


def test_a_solvers_reference_will_do_and_a_rise_that_the_bound_allows_is_called_one():
    model = sdn.Lagrangian([0, 4], sdn.Distance(0), sdn.Quadratic([0, 3]), sdn.Fixed())
    exact = sdn.simulate(model, Subgradient(model, 0.2, 0, normalize=False), reference=[1 + 1e-5, 2]).certificate
    assert exact.verdict == "holds"
    model.x.data += 0.01
    result = sdn.simulate(model, Subgradient(model), 1, reference=[1, 2])
    assert result.distance[1] > result.distance[0] and result.certificate.verdict == "holds"
    assert "fell" not in result.certificate.reason and "let it rise on 1" in result.certificate.reason


def test_checked_counts_the_steps_that_were_larger_than_rounding():
    def halving(x0, steps):
        model = sdn.Lagrangian(x0, sdn.Distance(1))
        return sdn.simulate(model, BCD(model, lr=0.5), steps).certificate

    # Step k drops L by (3/8)·4^(1−k), and the allowance is 4 to 16 units of 2^−52.
    long = halving([0, 1], 40)
    assert long.checked in (24, 25) and long.reason.startswith(f"On {long.checked} of 40 steps")
    assert halving([0, 1], 5).checked == 5 and halving([0, 1], 5).reason.startswith("At every step")
    none = halving([0, 1], 0)
    assert (none.verdict, none.checked, none.reason) == (
        "holds",
        0,
        "No step was taken, so there was nothing to check.",
    )
    assert (halving([0, 1e-10], 5).verdict, halving([0, 1e-10], 5).checked) == ("none", 0)
    together = halving([[[0], [5]], [[0], [1]], [[0], [0.5]]], 40)
    assert together.checked.tolist() == [0, long.checked, long.checked - 1]
    assert together.verdict == "holds" and f"On {2 * long.checked - 1} of the runs' 80 steps" in together.reason


def hk32(eps=0.1, offset=0):
    return sdn.Lagrangian(uniform(dtype=np.float32) + offset, sdn.Distance(eps))


def repelling():
    return sdn.Lagrangian([0, 1], sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph([0], [1], [-1]))


STALLS = {
    "m": (hk32, lambda model: BCD(model, m=1e9), None, "rounding of float32; raise lr, or lower m"),
    "self-weight": (hk32, lambda model: BCD(model, self_weight=1e12), None, "lower self_weight"),
    "tol": (hk32, lambda model: BCD(model, m=1e4), 1e-5, "below tol"),
    "own g": (
        lambda: sdn.Lagrangian(uniform(), squared(0.1)),
        lambda model: BCD(model, m=1e20),
        None,
        "float64; raise",
    ),
    "far away": (lambda: hk32(offset=1000), lambda model: BCD(model, lr=1e-4), None, "use float64"),
    "search": (lambda: hk32(1000), lambda model: QuasiNewton(model, line_search=True), None, "use Fixed()"),
    "mirror": (lambda: hk32(1000), lambda model: MirrorDescent(model, line_search=True), None, "use Fixed()"),
    "no weight": (repelling, BCD, None, "add up to 0"),
    "adam": (
        lambda: sdn.Lagrangian(1e7 * (1 + uniform(dtype=np.float32)), sdn.Distance(1e6)),
        lambda model: torch.optim.Adam(model.parameters(), 0.01),
        None,
        "Adam's step is lost",
    ),
}


@pytest.mark.parametrize("kind", STALLS)
def test_a_run_that_cannot_move_against_a_large_force_has_stalled(kind):
    build, method, tol, cause = STALLS[kind]
    model = build()
    result = sdn.simulate(model, method(model), tol=tol)
    assert (result.status, result.steps, result.distinct) == ("stalled", kind == "mirror", False)
    assert cause in result.cause and result.cause in str(result)


def test_only_the_run_with_a_force_stalls():
    model = sdn.Lagrangian([[[0], [9]], [[0], [1]]], sdn.Distance(2))
    result = sdn.simulate(model, BCD(model, m=1e20))
    assert result.status == ["converged", "stalled"] and "run 1: the force on agent 0 is 1," in str(result)


class Clamped(sdn.optim.Rule):
    def move(self, sums, group):
        return (sums.x - sums.force / 4).clamp(min=0) - sums.x


class Timid(sdn.optim.Rule):
    def move(self, sums, group):
        return -1e-20 * sums.force


class Decaying(sdn.optim.Rule):
    def move(self, sums, group):
        return -(sums.force + sums.x) / 8


@pytest.mark.parametrize("guide", ["closure", "hook", "drift", "rule"])
def test_a_step_that_is_lost_stalls_whatever_else_guides_the_run(guide):
    model = sdn.Lagrangian([[[1], [9]], [[1], [2]]], sdn.Distance(2))
    optimizer = Timid(model, lr=1.0) if guide == "rule" else BCD(model, m=1e20)
    if guide == "hook":
        optimizer.register_step_post_hook(lambda *_: None)
    options = {
        "closure": {"closure": lambda: optimizer.zero_grad() or model().backward()},
        "drift": {"variants": sdn.Drift(lambda x: (5 - x).clamp(max=0) * (x < 8))},
    }
    result = sdn.simulate(model, optimizer, **options.get(guide, {}))
    assert result.status == ["converged", "stalled"] and "lost in the rounding" in result.cause[1]


def clamping(model):
    optimizer = BCD(model)
    optimizer.register_step_post_hook(lambda *_: model.x.data.clamp_(min=0))
    return optimizer


AT_REST = {
    "own decay": ({"potential": sdn.Quadratic(5)}, Decaying, {}),
    "hook": ({"potential": sdn.Quadratic(-5)}, clamping, {}),
    "drift": ({"potential": sdn.Quadratic(5)}, BCD, {"variants": sdn.Drift(lambda x: -x / 2)}),
    "full drift": ({"potential": sdn.Quadratic(5)}, BCD, {"variants": sdn.Drift(lambda x: 1 - x)}),
    "held": ({}, lambda model: BCD(model, self_weight=[np.inf, 1, np.inf]), {}),
    "stubborn": ({}, BCD, {"variants": sdn.Stubborn([0, 2])}),
    "decay": (
        {"potential": sdn.Quadratic(5)},
        lambda model: torch.optim.SGD(model.parameters(), 0.1, weight_decay=1),
        {},
    ),
    "constraint": ({"potential": sdn.Quadratic(-5)}, Clamped, {}),
    "boundary": ({"potential": sdn.Quadratic(-1)}, lambda model: MirrorDescent(model, 0.1), {}),
    "stiff": ({"potential": lambda x: 1e6 * (x - 1 / 3) ** 2}, QuasiNewton, {"tol": 1e-3}),
    "target": ({}, lambda model: Subgradient(model, target=1e9), {}),
}


@pytest.mark.parametrize("kind", AT_REST)
def test_a_force_that_the_method_rightly_leaves_is_no_stall(kind):
    parts, method, options = AT_REST[kind]
    model = sdn.Lagrangian([1, 1.5, 3], sdn.Distance(5), **parts)
    result = sdn.simulate(model, method(model), **options)
    assert (result.status, result.cause) == ("converged", "")


@pytest.mark.parametrize("start", [np.linspace(0, 1, 300), (1 - np.cos(np.linspace(0, np.pi, 300))) / 2])
def test_a_run_that_float32_ended_says_so(start):
    path = sdn.Graph(range(299), range(1, 300))
    model = sdn.Lagrangian((1000 + start).astype(np.float32), sdn.Distance(0), dual=sdn.Fixed(), graph=path)
    result = sdn.simulate(model, BCD(model), 5000, record=0)
    assert result.x.max() - result.x.min() > 0.9 and not result.distinct
    assert result.cause.startswith("float32 ended the run") and result.cause in str(result)


@pytest.mark.parametrize(("lr", "offset"), [(1, 0), (0.5, 0), (1, 1000)])
def test_a_run_that_float32_did_not_cut_short_does_not(lr, offset):
    model = hk32(offset=offset)
    assert sdn.simulate(model, BCD(model, lr=lr)).cause == ""


class Bounded(sdn.Measurement):
    m, bound = 2, 0.0

    def forward(self, xi, xj, i, j):
        return (xi - xj).square().sum(-1) - self.bound**2


@pytest.mark.parametrize("where", ["closure", "attribute", "new part"])
def test_a_bound_that_grows_out_of_sight_keeps_the_run_going(where):
    part = Bounded()

    def widen(step, model):
        part.bound = min(step / 4, 2)
        if where == "new part":
            model.measurement = sdn.Distance(part.bound)

    model = sdn.Lagrangian([0, 2], part if where == "attribute" else lambda a, b: part.forward(a, b, None, None))
    result = sdn.simulate(model, BCD(model, m=1 if where == "new part" else 2), callback=widen)
    assert (result.status, result.steps, result.x.tolist()) == ("converged", 9, [1, 1])


@pytest.mark.parametrize("fresh", [False, True])
def test_an_equal_graph_changes_nothing(fresh):
    def assign(step, model):
        model.graph = sdn.Graph([0], [1], [1.0]) if fresh else model.graph

    model = sdn.Lagrangian([0, 2], sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph([0], [1], [1.0]))
    result = sdn.simulate(model, BCD(model), callback=assign)
    assert (result.status, result.steps) == ("converged", 1) and "stop_early=False" in str(result)


def test_a_callback_that_has_switched_graphs_may_hold_each_as_long_as_the_one_before():
    graphs = [sdn.Graph([0], [1], [0.5]), sdn.Graph([1], [2]), sdn.Graph([2], [3])]
    model = sdn.Lagrangian([0, 0.5, 4, 8], sdn.Distance(0), dual=sdn.Fixed(), graph=graphs[0])
    result = sdn.simulate(model, BCD(model), callback=lambda k, model: setattr(model, "graph", graphs[min(k // 4, 2)]))
    assert (result.status, result.steps) == ("converged", 11) and result.x[2].item() == pytest.approx(
        result.x[3].item()
    )


def test_without_stopping_early_every_step_is_taken_and_counted():
    def wake(step, model):
        if step == 7:
            model.x.data[2] = 1.5

    model = sdn.Lagrangian([0, 1, 9], sdn.Distance(1))
    result = sdn.simulate(model, BCD(model), 12, callback=wake, stop_early=False)
    assert (result.status, result.steps, len(result.states), result.distinct) == ("max_steps", 12, 13, True)
    assert result.x.tolist() == pytest.approx([2.5 / 3] * 3) and "at rest" in str(result)
    model = sdn.Lagrangian(
        [[[0], [1]]] * 2, sdn.Distance(0), lambda x: x * x * torch.tensor([[[0]], [[1e30]]]), sdn.Fixed()
    )
    result = sdn.simulate(model, BCD(model, lr=2, m=1), 9, stop_early=False)
    assert result.status == ["max_steps", "diverged"]
