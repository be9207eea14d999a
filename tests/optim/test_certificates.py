"""A certificate never cries wolf, catches a step that breaks its theorem, and says why where there is no theorem."""

import math

import numpy as np
import plain
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import METHODS, declared, random_case

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, SaddleFlow, Subgradient


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32))
def test_no_random_run_is_falsely_violated(method, seed):
    case = random_case(seed, method)
    certificate = case.run(25 if method == "bcd" else 6).certificate
    # A low self-weight beside a potential leaves BCD without a promise, as does a long step on the sphere.
    # Subgradient's reference is any point.
    excuse = {"bcd": "a step this long", "subgradient": "not a minimiser"}.get(method.split()[0])
    nothing_checked = (
        "Nothing could be checked" in certificate.reason and not torch.as_tensor(certificate.checked).all()
    )
    excused = (excuse and excuse in certificate.reason) or nothing_checked
    assert certificate.verdict == ("none" if excused else "holds"), (case.about, certificate.reason)


def test_an_integral_that_cancels_is_allowed_for():
    dual = sdn.Transfer(lambda g: torch.sigmoid(-3 * g), lambda g: g - torch.logaddexp(3 * g, 0 * g) / 3)
    model = sdn.Lagrangian([0, 0.1, 0.45, 1000.2, 1000.3, 1000.7], sdn.Distance(1), dual=dual)
    result = sdn.simulate(model, BCD(model))
    assert (result.certificate.verdict, result.rises) == ("holds", 0)


def test_a_small_group_far_away_is_allowed_for_among_many_pairs():
    x = np.random.default_rng(0).random(300)
    x[[7, 100, 251]] = [10000.01, 10000.12, 10000.17]
    model = sdn.Lagrangian(x, lambda a, b: (a * a - 2 * a * b + b * b - 0.09) / 2)
    result = sdn.simulate(model, BCD(model, lr=0.5, m=1), 50)
    assert (result.certificate.verdict, result.rises) == ("holds", 0)


def test_an_integral_may_come_from_outside_torch():
    dual = sdn.Transfer(lambda g: torch.exp(-g), lambda g: torch.from_numpy(-np.exp(-g.numpy())))
    model = sdn.Lagrangian([0, 1, 2.5], sdn.Distance(0), dual=dual)
    assert sdn.simulate(model, BCD(model)).certificate.verdict == "holds"


@pytest.mark.parametrize(
    ("phi", "psi"),
    [
        (lambda g: torch.sigmoid(200 * (0.75 - g)), lambda g: g - np.logaddexp(200 * (g - 0.75), 0) / 200),
        (lambda g: (g < 0.3).double(), lambda g: min(g, 0.3)),
        (lambda g: (0.7 - g).relu(), lambda g: (0.7**2 - max(0.7 - g, 0) ** 2) / 2),
        (lambda g: torch.exp(-1e9 * g.relu()), lambda g: min(g, 0) - math.expm1(-1e9 * max(g, 0)) / 1e9),
    ],
    ids=["steep", "jump", "kink", "narrow"],
)
def test_quadrature_finds_the_energy_to_rounding(phi, psi):
    # The largest g is 1, which puts the steep sigmoid in the very middle of an octave.
    x = np.array([0, 0.1, 0.72, 1.35, 1.5])
    model = sdn.Lagrangian(x, sdn.Distance(0.5), dual=sdn.Transfer(phi))
    assert model().item() == pytest.approx(plain.distance_energy(x, 0.5, psi), rel=1e-13)


@pytest.mark.parametrize(
    ("dual", "message"),
    [
        (sdn.Transfer(torch.exp), "phi must be decreasing"),
        (sdn.Transfer(torch.neg), "phi must be nonnegative"),
        (sdn.Transfer(lambda g: torch.exp(-g), lambda g: torch.exp(-g)), "integral must be an antiderivative"),
        (sdn.Transfer(lambda g: torch.exp(-g), lambda g: 0.0), "integral must return a tensor"),
        (sdn.Continuous(q=torch.exp), r"q\(0\) must be 0"),
        (sdn.Continuous(q=torch.neg), "q must be increasing"),
        (sdn.Continuous(q=torch.sum), "q must return a tensor"),
    ],
)
def test_a_dual_that_breaks_a_theorems_conditions_is_refused(dual, message):
    with pytest.raises(ValueError, match=message):
        sdn.Lagrangian([0, 1, 3], sdn.Distance(1.5), dual=dual)


def test_a_q_that_overflows_far_out_is_accepted():
    dual = sdn.Continuous(init=1, bound=math.inf, q=torch.expm1)
    assert sdn.Lagrangian([0, 1], sdn.Distance(0), dual=dual)().item() == pytest.approx((math.e - 1) / 2)


# Each of these is a run whose first step meets its bound with equality, or for the flow almost.
def tight_bcd(x):
    model = sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Fixed())
    return model, BCD(model, lr=1.5), None


def tight_mirror(x):
    model = sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Fixed())
    return (
        model,
        MirrorDescent(model, lr=0.5 - torch.finfo(x.dtype).eps * 4, mirror="euclidean", line_search=True),
        None,
    )


def tight_quasi_newton(x):
    model = sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Fixed())
    return model, QuasiNewton(model, lr=2 * (1 - 1e-4) - torch.finfo(x.dtype).eps * 16, line_search=True), None


def tight_subgradient(x):
    model = sdn.Lagrangian(x, declared(lambda xi, xj: xi + xj + 1e-30, convex=True), dual=sdn.Fixed())
    return model, Subgradient(model, lr=x.diff().item()), x.flip(0) - x.diff()


def tight_flow(x):
    g, f = declared(lambda xi, xj: xi + xj, convex=True), declared(lambda x: -x / 2, convex=True)
    model = sdn.Lagrangian(x / x.max(), g, f, sdn.Continuous(init=0.5))
    return model, SaddleFlow(model, lr=torch.finfo(x.dtype).eps ** 0.5), ([0, 0], 0.5)


@pytest.mark.parametrize("build", [tight_bcd, tight_mirror, tight_quasi_newton, tight_subgradient, tight_flow])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("scale", [2.0**-27, 1, 2.0**30])
def test_a_step_that_is_off_by_a_few_hundred_roundings_is_caught(build, dtype, scale):
    def run(slip):
        model, optimizer, reference = build(scale * torch.tensor([1, 2], dtype=dtype))
        # A hook that widens the gap after the step undoes a little of what the step gained.
        optimizer.register_step_post_hook(lambda *_: widen(model.x.data, slip * torch.finfo(dtype).eps))
        return sdn.simulate(model, optimizer, 1, reference=reference).certificate

    def widen(x, share):
        x[1] += share * x.abs().max() * (x[1] - x[0]).sign()

    honest = run(0)
    # The flow promises no drop and here brings none, which leaves nothing to check.
    assert honest.verdict == ("none" if build is tight_flow else "holds") and len(honest.observed) == 1
    # At the bottom of a bowl L feels a slip only by its square.
    broken = run(300 if build is not tight_mirror else 10 / torch.finfo(dtype).eps ** 0.5)
    assert broken.verdict == "violated" and broken.reason.startswith("At step 1 ")
    assert broken.observed < broken.promised


@pytest.mark.parametrize(
    ("x0", "parts"),
    [
        ([0, 1], {"mass": [3, 3]}),
        ([0.9, 0.2], {"space": sdn.Torus()}),
        ([[1, 0.001], [1, -0.001]], {"space": sdn.Sphere(), "mass": [0.1, 0.1]}),
    ],
    ids=["mass", "torus", "sphere"],
)
def test_a_step_that_is_a_little_too_long_is_caught_with_masses_and_in_spaces(x0, parts):
    def verdict(excess):
        class Long(BCD):
            def advance(self, view):
                move, (slot,) = super().advance(view), view.slots
                step = slot.model.space.difference(move.states[0], slot.y)
                move.states = [slot.state_at(slot.y + (1 + excess) * step)]
                return move

        model = sdn.Lagrangian(x0, sdn.Distance(0), dual=sdn.Fixed(), **parts)
        return sdn.simulate(model, Long(model, lr=0.5), 1).certificate.verdict

    assert (verdict(0), verdict(1e-5)) == ("holds", "violated")


def test_a_false_m_is_caught():
    def run(m):
        model = sdn.Lagrangian([0, 1], lambda xi, xj: (xi - xj) ** 2 / 2 - 1)
        return sdn.simulate(model, BCD(model, m=m)).certificate

    assert run(1).verdict == "holds"
    assert run(1 - 1e-12).verdict == "violated" and "m may be too small" in run(0.9).reason


def test_a_false_claim_of_convexity_is_caught():
    g = declared(lambda xi, xj: (xi - xj).square().log1p(), convex=True)
    model = sdn.Lagrangian([0, 10], g, dual=sdn.Conflicting())
    certificate = sdn.simulate(model, Subgradient(model), 3, reference=[5, 5]).certificate
    assert certificate.verdict == "violated" and "may not be convex" in certificate.reason


@pytest.mark.parametrize(("lr", "verdict"), [(0.001, "holds"), (0.01, "violated")])
def test_a_flow_with_too_long_a_step_is_told_to_lower_lr(lr, verdict):
    x = np.linspace(-1, 1, 150)
    model = sdn.Lagrangian(2 * x, sdn.Distance(1), sdn.Quadratic(), sdn.Augmented(1))
    certificate = sdn.simulate(model, SaddleFlow(model, lr=lr), 20, reference=(0 * x, 0)).certificate
    assert certificate.verdict == verdict and ("lower lr" in certificate.reason) == (verdict == "violated")


def test_one_violated_step_outweighs_the_others_and_marks_only_its_run():
    model = sdn.Lagrangian(torch.tensor([[[0.0], [1.0]]] * 3), sdn.Distance([[9, 9], [9, 9], [9, 8]]))
    optimizer, pushes = BCD(model, lr=0.1), iter([0, 0, 1, 0, 0])
    optimizer.register_step_post_hook(lambda *_: model.x.data[1:, 1].add_(next(pushes)))
    result = sdn.simulate(model, optimizer, 5)
    assert [result[k].certificate.verdict for k in range(3)] == ["holds", "violated", "none"]
    assert result.certificate.verdict == "violated" and "At step 3 " in result.certificate.reason


def test_the_promises_follow_their_formulas():
    x, kappa = np.array([1, 1.3, 1.5, 2.4]), np.array([0.5, 1, 0.2, 0.7])

    def first_step(dual, method, reference=None, **options):
        model = sdn.Lagrangian(x, sdn.Distance(0.6), sdn.Quadratic(0, kappa), dual)
        result = sdn.simulate(model, method(model, **options), 1, reference=reference)
        return model, result.x.numpy(), (result.certificate.promised.item(), result.certificate.observed.item())

    def value(x, psi):
        return kappa @ x**2 / 2 + plain.distance_energy(x, 0.6, lambda g: psi(g, 0))

    degree = plain.degree(x, lambda a, b: abs(a - b) <= 0.6)
    force = kappa * x + plain.force(x, lambda a, b: abs(a - b) <= 0.6, np.subtract)
    promises = {
        BCD: ({"m": 2, "self_weight": 3}, lambda y: (y - x) ** 2 @ (2 * (degree + 3) / 0.1 - degree - kappa / 2)),
        MirrorDescent: ({"line_search": True}, lambda y: (x * np.log(x / y) - x + y).sum() / 0.1),
        QuasiNewton: ({"line_search": True}, lambda y: 1e-4 * force @ (x - y)),
    }
    for method, (options, promise) in promises.items():
        _, y, drops = first_step(None, method, lr=0.1, **options)
        assert drops == pytest.approx((promise(y), value(x, min) - value(y, min)), rel=1e-10)

    _, y, drops = first_step(sdn.Conflicting(), Subgradient, 0 * x, lr=0.1, normalize=False)
    assert drops == pytest.approx((0.2 * value(x, max) - (y - x) @ (y - x), x @ x - y @ y))
    model, y, drops = first_step(sdn.Continuous(init=0.5), SaddleFlow, (0 * x, 0), rate=4)
    squares = model.dual.mu.triu(1).square().sum().item()
    assert drops == pytest.approx((0, (x @ x - y @ y) / 2 + (6 * 0.5**2 - squares) / (2 * 4)))


def verdict_of(method=BCD, g=None, f=None, dual=None, graph=None, options=None, own_closure=False, **arguments):
    model = sdn.Lagrangian([1, 1.5, 3], g or sdn.Distance(1), f, dual, graph)
    if own_closure:
        arguments["closure"] = lambda: model().backward()
    return sdn.simulate(model, method(model.parameters(), **options or {}), 3, **arguments).certificate


def with_another_parameter(parameters):
    return BCD([*parameters, torch.ones(1, requires_grad=True)])


class OwnStep(BCD):
    def step(self, closure):
        closure()
        self.param_groups[0]["params"][0].data /= 2


CONVEX = {"method": Subgradient, "dual": sdn.Conflicting(), "reference": [2, 2, 2]}
FLOW = {"method": SaddleFlow, "dual": sdn.Continuous(), "reference": ([2, 2, 2], 0)}
WITHOUT_THEOREM = {
    "different bounds": {"g": sdn.Distance([1, 2, 1])},
    "differs from its transpose": {"g": sdn.Distance(pair_eps=np.tri(3))},
    "graph is directed": {"graph": sdn.Graph([0], [1], directed=True)},
    "for agents (": {"g": lambda xi, xj: (xi - 2 * xj) ** 2 - 9, "options": {"m": 4}},
    "measurement says so": {"g": declared(lambda xi, xj: xi * xj - 9, m=1, symmetric=False)},
    "negative weights": {"graph": sdn.Graph([0, 1], [1, 2], [-0.2, 1])},
    "Adam is not one of": {"method": torch.optim.Adam},
    "other parameters": {"method": with_another_parameter},
    "did not report": {"method": OwnStep},
    "closure": {"own_closure": True},
    "noise": {"variants": sdn.Noise(0.1)},
    "a step this long": {"options": {"lr": 2.5}},
    "need not descend under Conflicting": {"dual": sdn.Conflicting()},
    "MirrorDescent at a fixed step": {"method": MirrorDescent},
    "QuasiNewton at a fixed step": {"method": QuasiNewton, "dual": sdn.Conflicting()},
    "Conflicting or Fixed, not Aligned": {**CONVEX, "dual": None},
    "declare convex": {**CONVEX, "f": torch.cos},
    "no reference": {**CONVEX, "reference": None},
    "every agent to move": {**CONVEX, "variants": sdn.Stubborn([0])},
    "Augmented or Fixed, not Conflicting": {**CONVEX, "method": SaddleFlow},
    "as a pair": {**FLOW, "reference": [2, 2, 2]},
    "not a saddle point": {**FLOW, "reference": ([0, 2, 9], 0)},
    "two directions": {**FLOW, "dual": sdn.Continuous(init=np.tri(3) / 2)},
}


@pytest.mark.parametrize("reason", WITHOUT_THEOREM)
def test_without_a_theorem_the_verdict_says_why(reason):
    certificate = verdict_of(**WITHOUT_THEOREM[reason])
    assert certificate.verdict == "none" and reason in certificate.reason
    assert certificate.promised.isnan().all()


@pytest.mark.parametrize("setting", [{}, CONVEX, FLOW])
def test_the_settings_above_hold_until_they_are_spoilt(setting):
    assert verdict_of(**setting).verdict == "holds"


def test_a_flow_can_be_carried_on_although_rounding_has_parted_the_two_directions():
    g = declared(lambda a, b: (a * a - 2 * a * b + b * b - 0.1) / 2, convex=True)
    model = sdn.Lagrangian(np.linspace(0.1, 1.3, 6), g, sdn.Quadratic(), sdn.Continuous())
    sdn.simulate(model, SaddleFlow(model), 20)
    assert not torch.equal(model.dual.mu, model.dual.mu.T)
    assert sdn.simulate(model, SaddleFlow(model), 5, reference=(np.zeros(6), 0)).certificate.verdict == "holds"
