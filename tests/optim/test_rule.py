"""A method of the user's own, against plain NumPy loops."""

import copy

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.optim.method import Method
from torchsdn.optim.view import Move


class Euler(sdn.optim.Rule):
    def __init__(self, params, lr=0.01):
        super().__init__(params, lr=lr)

    def move(self, sums, group):
        return -group["lr"] * sums.force

    def promise(self, sums, step, group):
        return (step.square().sum(-1) * (1 / group["lr"] - sums.degree)).sum(-1)


class Boastful(Euler):
    def promise(self, sums, step, group):
        return step.square().sum((1, 2)) / group["lr"]


class HeavyBall(sdn.optim.Rule):
    def __init__(self, params, lr=0.02):
        super().__init__(params, lr=lr)
        self.velocity = 0

    def move(self, sums, group):
        self.velocity = 0.5 * self.velocity - sums.force.mul_(group["lr"])
        return self.velocity


def start(*shape):
    return np.random.default_rng(0).random(shape)


def force(x, eps):
    gap = x[:, None] - x
    return (gap * (abs(gap) <= np.reshape(eps, (-1, 1)))).sum(1)


def run(rule, x0, eps=0.3, steps=20, **options):
    model = sdn.Lagrangian(x0, sdn.Distance(eps))
    return sdn.simulate(model, rule(model), steps, **options)


@pytest.mark.parametrize("eps", [0.3, start(12)], ids=["one bound", "a bound each"])
def test_a_rule_steps_as_its_formula_says_in_a_loop_and_in_simulate(eps, path):
    x = start(12)
    model = sdn.Lagrangian(x, sdn.Distance(eps))
    optimizer, result = Euler(model), run(Euler, x, eps)
    for _ in range(20):
        x = x - 0.01 * force(x, eps)
        optimizer.zero_grad()
        model().backward()
        optimizer.step()
    np.testing.assert_allclose(result.x, x, atol=1e-14)
    assert torch.equal(model.x, result.x)
    assert result.certificate.promised.isfinite().all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("hooked", [False, True])
def test_the_certificate_holds_a_rule_to_its_own_promise(dtype, hooked):
    def verdict(rule):
        model = sdn.Lagrangian(start(3, 12, 2).astype(dtype), sdn.Distance(2))
        optimizer = rule(model)
        if hooked:
            optimizer.register_step_post_hook(lambda *_: None)
        return sdn.simulate(model, optimizer, 300).certificate

    assert verdict(Euler).verdict == "holds"
    assert verdict(Boastful).verdict == "violated" and "Boastful" in verdict(Boastful).reason


@pytest.mark.parametrize("promised", [None, float("nan")])
def test_without_a_promise_the_verdict_is_none(promised):
    class Silent(Euler):
        def promise(self, sums, step, group):
            return promised

    assert run(Silent, start(2, 5, 1)).certificate.verdict == "none"
    assert "defines no promise" in run(HeavyBall, start(5)).certificate.reason


def test_a_rule_with_memory_sees_every_run_until_the_last_has_ended():
    x0 = start(3, 8, 1)
    x0[1] = np.arange(8)[:, None]
    together = run(HeavyBall, x0, steps=50)
    assert together.steps[1] == 0
    for k in range(3):
        assert torch.equal(together.x[k], run(HeavyBall, x0[k], steps=50).x)


def test_stubborn_agents_stay_under_a_rule_that_ignores_the_force():
    class Slide(sdn.optim.Rule):
        def move(self, sums, group):
            return torch.ones_like(sums.x)

    result = run(Slide, [0.0, 5.0], steps=3, variants=sdn.Stubborn([0]))
    assert result.x.tolist() == [0, 8]


def test_an_option_from_numpy_loads_without_pickled_code(tmp_path):
    torch.save(sdn.optim.Rule([torch.zeros(1)], gain=np.float64(0.5)).state_dict(), tmp_path / "rule.pt")
    assert torch.load(tmp_path / "rule.pt", weights_only=True)["param_groups"][0]["gain"] == 0.5


def test_a_method_with_only_a_step_can_be_run_and_rolled_out():
    class Plain(Method):
        def advance(self, view):
            return Move([slot.state_at(slot.y - slot.group["lr"] * slot.force) for slot in view.slots])

    model = sdn.Lagrangian([0, 1], sdn.Distance(2))
    method = Plain(model, lr=0.25)
    assert sdn.rollout(model, method, 1)[1].tolist() == sdn.simulate(model, method, 1).x.tolist() == [0.25, 0.75]


def test_a_copy_keeps_the_rule_s_attributes():
    model = sdn.Lagrangian(start(6), sdn.Distance(0.5))
    optimizer = HeavyBall(model)
    sdn.simulate(model, optimizer, 3)
    twins = copy.deepcopy((model, optimizer))
    assert torch.equal(sdn.simulate(*twins, 3).x, sdn.simulate(model, optimizer, 3).x)


def test_newton_s_rule_solves_a_quadratic_in_one_step_outside_a_lagrangian():
    class Newton(sdn.optim.Rule):
        uses_curvature = True

        def move(self, sums, group):
            return -sums.force / sums.curvature

    p = torch.nn.Parameter(torch.tensor([1.0, 5.0], dtype=torch.float64))
    (p.grad,) = torch.autograd.grad((torch.tensor([2, 7]) * (p - 3) ** 2).sum(), p, create_graph=True)
    Newton([p]).step()
    assert p.tolist() == [3, 3]


def test_bcd_s_two_formulas_give_what_its_fused_pass_gives():
    class Spelt(sdn.optim.BCD):
        def promise(self, sums, step, group):
            return super().promise(sums, step, group)

    spelt, fused = (run(lambda model, kind=kind: kind(model, lr=0.7), start(30, 2)) for kind in (Spelt, sdn.optim.BCD))
    assert torch.equal(spelt.x, fused.x)
    torch.testing.assert_close(spelt.certificate.promised, fused.certificate.promised, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("formula", "wrong", "message"),
    [
        ("move", lambda self, sums, group: sums.degree, r"shaped like sums.x, \(2, 5, 1\)"),
        ("promise", lambda self, sums, step, group: step.square().sum(), "each of the 2 runs"),
    ],
)
def test_a_wrong_shape_is_refused(formula, wrong, message):
    with pytest.raises(ValueError, match=message):
        run(type("Wrong", (Euler,), {formula: wrong}), start(2, 5, 1))


def test_the_search_refutes_a_wrong_promise_and_not_a_true_one():
    def search(rule):
        return sdn.find_counterexample(
            lambda x0: sdn.Lagrangian(x0, sdn.Distance(2)), rule, x0=(0, 10), n=(2, 4), starts=2000
        )

    found = search(Boastful)
    x = found.x0.numpy()
    after = x - 0.01 * force(x, 2)
    drop = [np.minimum((z[:, None] - z) ** 2 - 4, 0).sum() / 4 for z in (x, after)]
    assert found.before - found.after == pytest.approx(drop[0] - drop[1])
    assert found.promised == pytest.approx(((after - x) ** 2).sum() / 0.01) and found.promised > drop[0] - drop[1]
    assert "a drop of" in repr(found)
    assert "no broken promise" in repr(search(Euler))
