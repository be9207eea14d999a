"""The Lagrangian as a torch module."""

import copy
import gc
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import AffineTransform, ComposeTransform, SigmoidTransform

import torchsdn as sdn
from torchsdn.engines.sorted import Sorted

pytestmark = pytest.mark.usefixtures("device")


def points(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_the_four_sums_of_three_agents_by_hand():
    model = sdn.Lagrangian(double(0, 1, 3), sdn.Distance(2), sdn.Quadratic(1.0, 2.0))
    value = model()
    value.backward()
    assert value.item() == model.lyapunov().item() == (1 + 0 + 4) + (1 - 4) / 2
    assert model.degree().tolist() == [1, 2, 1]
    assert model.x.grad.tolist() == [-2 - 1, 0 + 1 - 2, 4 + 2]
    assert model.network().to_dense().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_rows_of_the_network_are_the_listeners():
    model = sdn.Lagrangian(double(0, 1, 3), sdn.Distance([5, 0, 2]), graph=sdn.Graph([0, 1], [2, 2], [0.5, 4]))
    assert model.network().is_sparse
    assert model.network().to_dense().tolist() == [[0, 0, 0.5], [0, 0, 0], [0, 4, 0]]


@pytest.mark.parametrize("shape", [(5,), (5, 1), (5, 3), (2, 5, 1), (1, 5, 2)])
def test_results_have_the_shape_that_the_user_gave(shape):
    model = sdn.Lagrangian(points(*shape), sdn.Distance(0.5))
    runs = shape[:1] if len(shape) == 3 else ()
    model().backward()
    assert model.x.grad.shape == shape
    assert (model.lyapunov().shape, model.degree().shape, model.network().shape) == (runs, (*runs, 5), (*runs, 5, 5))
    assert torch.equal(model.network().to_dense().sum(-1), model.degree())


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [
        ([1, 2], torch.float64),
        ([0.1, 0.2], torch.float64),
        (np.arange(4)[::-1], torch.float64),
        (np.ones(2, np.float32), torch.float32),
        (np.ones(2, ">f8"), torch.float64),
        (torch.arange(2), torch.float64),
        (torch.ones(2), torch.float32),
        (torch.ones(2, dtype=torch.bfloat16), torch.bfloat16),
    ],
)
def test_floats_keep_their_dtype_and_the_rest_become_float64(x0, dtype):
    model = sdn.Lagrangian(x0, sdn.Distance(1))
    assert model.x.dtype == model().dtype == model.degree().dtype == dtype


def test_pandas_objects_work_as_a_start():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [1, 2], "b": pandas.array([0.5, 1.5], dtype="Float64")}, index=[7, 3])
    assert sdn.Lagrangian(frame, sdn.Distance(1)).x.tolist() == [[1, 0.5], [2, 1.5]]
    assert sdn.Lagrangian(frame["a"], sdn.Distance(frame["b"])).degree().tolist() == [0, 1]
    with pytest.raises(ValueError, match="'name'"):
        sdn.Lagrangian(frame.assign(name=["x", "y"]), sdn.Distance(1))


def test_a_start_is_copied_but_a_parameter_is_adopted_once():
    for start in (points(4), points(4).cpu().numpy(), points(4).requires_grad_()):
        sdn.Lagrangian(start, sdn.Distance(1)).x.data.zero_()
        assert start.all()
    parameter = nn.Parameter(points(4))
    with pytest.raises(ValueError, match="eps"):
        sdn.Lagrangian(parameter, sdn.Distance([1, 2]))
    model = sdn.Lagrangian(parameter, sdn.Distance(1))
    assert model.x is parameter
    with pytest.raises(ValueError, match="another Lagrangian"):
        sdn.Lagrangian(parameter, sdn.Distance(1))
    del model
    gc.collect()
    assert sdn.Lagrangian(parameter, sdn.Distance(1)).x is parameter


CHANGES = {
    "in place": lambda model: model.x.detach().mul_(3),
    "data": lambda model: model.x.data.mul_(3),
    "new data": lambda model: setattr(model.x, "data", 3 * model.x.data),
    "load": lambda model: model.load_state_dict({**model.state_dict(), "x": 3 * model.x.data}),
    "assign": lambda model: model.load_state_dict({**model.state_dict(), "x": 3 * model.x.data}, assign=True),
    "to": lambda model: model.to(torch.float32),
    "eps in place": lambda model: model.measurement.eps.data.mul_(2),
    "eps assigned": lambda model: setattr(model.measurement, "eps", 0.6),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("d", [1, 2])
def test_a_change_is_seen_by_the_next_call(change, d):
    model = sdn.Lagrangian(points(30, d), sdn.Distance(0.2))
    model().backward()
    CHANGES[change](model)
    fresh = sdn.Lagrangian(model.x.detach(), sdn.Distance(model.measurement.eps))
    assert torch.equal(model.degree(), fresh.degree())
    assert torch.equal(*(sdn.simulate(each, sdn.optim.BCD(each), 2).x for each in (model, fresh)))


@pytest.mark.parametrize("method", [sdn.optim.BCD, sdn.optim.QuasiNewton])
def test_a_step_in_a_plain_loop_evaluates_the_sums_once(method, monkeypatch):
    calls, sums = [], Sorted.sums
    monkeypatch.setattr(Sorted, "sums", lambda *args: calls.append(0) or sums(*args))

    def g(xi, xj):
        # A call on one pair finds the tensors that g holds.
        calls.extend([0] * (xi.numel() > 1))
        return (xi - xj).square() / 2 - 0.02

    g.m = 1
    for measurement in (sdn.Distance(0.2), g):
        model = sdn.Lagrangian(points(20), measurement)
        optimizer = method(model.parameters())
        for step in range(6):
            # The first step tells the model whether the curvature is wanted.
            if step == 1:
                calls.clear()
            optimizer.zero_grad()
            model().backward()
            optimizer.step()
        assert len(calls) == 5


def test_the_lagrangian_composes_with_other_losses():
    model = sdn.Lagrangian(double(0, 1, 3), sdn.Distance(1))
    (3 * model() + model.x.sum()).backward()
    model().backward()
    assert model.x.grad.tolist() == [-3, 5, 1]


def test_the_gradient_is_the_force_in_an_asymmetric_model():
    model = sdn.Lagrangian(double(0, 1), sdn.Distance([2, 0.5]))
    model().backward()
    assert model.x.grad.tolist() == [-1, 0]


def soft(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.1


SYMMETRIC = {
    "aligned": lambda: {"measurement": sdn.Distance(0.5)},
    "conflicting": lambda: {"measurement": sdn.Distance(0.5), "dual": sdn.Conflicting()},
    "logistic": lambda: {"measurement": sdn.Distance(0.5), "dual": sdn.Transfer.logistic(5)},
    "quadrature": lambda: {"measurement": soft, "dual": sdn.Transfer(lambda g: torch.exp(-g))},
    "product": lambda: {"measurement": sdn.Product(0.4), "potential": sdn.Quadratic(0.3, 2)},
    "graph": lambda: {"measurement": soft, "graph": sdn.Graph([0, 1, 2], [1, 3, 3], [1, 2, 3]), "dual": sdn.Fixed()},
    "log": lambda: {"measurement": sdn.Distance(1), "transform": "log", "potential": lambda x: x.cos().sum(-1)},
    "augmented": lambda: {"measurement": sdn.Distance(0.5), "dual": sdn.Augmented(2.0, 0.3)},
}


@pytest.mark.parametrize("kind", SYMMETRIC)
@pytest.mark.parametrize("shape", [(4,), (4, 2), (2, 4, 1)])
def test_a_loss_on_another_tensor_has_true_first_and_second_derivatives(kind, shape):
    model = sdn.Lagrangian(points(*shape), **SYMMETRIC[kind]())
    z = points(*shape, seed=1).add(0.1).requires_grad_()
    assert gradcheck(model, z)
    assert gradgradcheck(model, z, fast_mode=True)
    assert model.x.grad is None


def test_another_tensor_may_hold_other_agents_unless_something_is_given_for_each():
    z = points(7, 2)
    assert sdn.Lagrangian(points(3), sdn.Distance(0.5))(z) == sdn.Lagrangian(z, sdn.Distance(0.5))()
    for parts in (
        {"measurement": sdn.Distance([1, 2, 3])},
        {"measurement": sdn.Distance(1), "graph": sdn.Graph([0], [1], n=3)},
        {"measurement": sdn.Distance(1), "potential": sdn.Quadratic(weight=[1, 2, 3])},
        {"measurement": sdn.Distance(1), "dual": sdn.Continuous()},
    ):
        with pytest.raises(ValueError, match="3"):
            sdn.Lagrangian(points(3, 2), **parts)(z)


LEARNABLE = {
    "eps": ((), lambda p: {"measurement": sdn.Distance(p)}),
    "eps for each": ((5,), lambda p: {"measurement": sdn.Distance(p), "dual": sdn.Conflicting()}),
    "eps for each run": ((2, 1), lambda p: {"measurement": sdn.Distance(p), "dual": sdn.Transfer.logistic(3)}),
    "derived eps": ((), lambda p: {"measurement": sdn.Distance(p.sqrt())}),
    "pair_eps": ((5, 5), lambda p: {"measurement": sdn.Distance(pair_eps=p)}),
    "threshold": ((), lambda p: {"measurement": sdn.Product(p)}),
    "beta and eps": ((), lambda p: {"measurement": sdn.Distance(p), "dual": sdn.Transfer.exponential(3 * p)}),
    "rho": ((), lambda p: {"measurement": sdn.Distance(0.3), "dual": sdn.Augmented(p, 0.1)}),
    "center": ((5, 1), lambda p: {"measurement": sdn.Distance(0.3), "potential": sdn.Quadratic(p, p[:, 0])}),
    "inside g": ((), lambda p: {"measurement": lambda xi, xj: p * soft(xi, xj)}),
    "inside phi": ((), lambda p: {"measurement": soft, "dual": sdn.Transfer(lambda g: torch.exp(-p * g))}),
}


@pytest.mark.parametrize("kind", LEARNABLE)
def test_a_learnable_parameter_gets_its_true_gradient(kind):
    shape, parts = LEARNABLE[kind]
    parameter = points(*shape, seed=2).mul(0.4).add(0.2).requires_grad_()

    def value(parameter):
        return sdn.Lagrangian(points(2, 5, 1), **parts(parameter))()

    assert gradcheck(value, parameter, fast_mode=True)
    assert gradgradcheck(value, parameter, fast_mode=True)


def test_a_parameter_of_a_part_is_one_of_the_models():
    eps = nn.Parameter(torch.tensor(2.0))
    model = sdn.Lagrangian(double(0, 1, 5), sdn.Distance(eps))
    model().backward()
    assert [id(parameter) for parameter in model.parameters()] == [id(model.x), id(eps)]
    assert eps.grad == -2


class OnlyOnItsPairs(sdn.Measurement):
    def __init__(self, allowed):
        super().__init__()
        self.allowed, self.scale = allowed, nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, xi, xj, i, j):
        poison = torch.where(self.allowed[i, j], 1.0, math.nan)
        return self.scale * poison * ((xi - xj).square().sum(-1).sqrt() - 5)


@pytest.mark.parametrize("graph", [None, sdn.Graph([0], [1])])
def test_nothing_from_the_diagonal_or_off_the_graph_reaches_a_result(graph):
    allowed = ~torch.eye(3, dtype=torch.bool)
    if graph is not None:
        allowed[2] = allowed[:, 2] = False
    model = sdn.Lagrangian(double(0, 1, 30), OnlyOnItsPairs(allowed), graph=graph)
    (force,) = torch.autograd.grad(model(), model.x, create_graph=True)
    model().backward()
    assert model.x.grad.tolist() == force.tolist() == [-1, 1, 0]
    assert model.measurement.scale.grad == model.lyapunov() == -4


def test_an_infinite_slope_between_unlinked_agents_is_harmless():
    model = sdn.Lagrangian(double(0, 0, 3), lambda xi, xj: (xi - xj).square().sqrt() - 1, dual=sdn.Conflicting())
    model().backward()
    assert model.x.grad.tolist() == [-1, -1, 2]


def test_a_copy_is_independent_and_keeps_its_stored_dual():
    dual = sdn.Continuous(0.25)
    model = sdn.Lagrangian(points(3), sdn.Distance(0.1), dual=dual)
    twin, other = copy.deepcopy(model), sdn.Lagrangian(points(4), sdn.Distance(0.1), dual=dual)
    sdn.simulate(twin, sdn.optim.SaddleFlow(twin), 2)
    assert torch.equal(model.state_dict()["dual.mu"], (1 - torch.eye(3, dtype=torch.float64)) / 4)
    assert not torch.equal(twin.dual.mu, model.dual.mu)
    assert other.dual.mu.shape == (4, 4)


@pytest.mark.parametrize("kind", ["product", "graph", "log"])
def test_inference_mode_changes_nothing(kind):
    def run():
        model = sdn.Lagrangian(points(4, 2), **SYMMETRIC[kind]())
        model(points(4, 2))
        return sdn.simulate(model, sdn.optim.QuasiNewton(model), 2).x

    with torch.inference_mode():
        inside = run()
    assert torch.equal(inside, run())


def test_a_step_follows_the_latest_gradient():
    model = sdn.Lagrangian(double(0, 1, 2), sdn.Distance(0.5))
    model()
    model.measurement.eps = 5
    model(model.x).backward()
    sdn.optim.BCD(model).step()
    assert model.x.tolist() == [1, 1, 1]


@pytest.mark.parametrize("transform", ["log", ComposeTransform([SigmoidTransform().inv, AffineTransform(1.0, 2.0)])])
def test_a_transformed_model_can_be_copied(transform):
    model = sdn.Lagrangian(points(4), sdn.Distance(2), transform=transform)
    assert copy.deepcopy(model)() == model() < 0


def test_a_squared_norm_has_its_curvature_where_agents_coincide():
    def g(xi, xj):
        return (xi - xj).norm(dim=-1) ** 2 / 2 - 5

    model = sdn.Lagrangian(double([0, 0], [0, 0], [2, 2]), g, lambda x: x.norm(dim=-1) ** 2 / 2)
    step = sdn.simulate(model, sdn.optim.QuasiNewton(model), 1).x
    torch.testing.assert_close(step, torch.full_like(step, 0.5))


def test_parts_may_be_assigned_and_a_reused_stored_dual_is_still_learnt():
    rho = nn.Parameter(double(2))
    dual = sdn.Augmented(rho, bound=9)
    first, second = (sdn.Lagrangian(double(0, 2), sdn.Distance(0)) for _ in range(2))
    first.dual = second.dual = dual
    second.potential = lambda x: x
    second().backward()
    # With g = 2 and mu = 0, the pair's energy is rho·g²/2.
    assert (second.lyapunov(), rho.grad) == (2 + 9 * 2, 2)
    assert first.dual.mu is not second.dual.mu


def test_a_function_that_autograd_cannot_see_gets_a_warning():
    for parts in ([lambda xi, xj: (xi - xj).detach()], [sdn.Distance(1), torch.Tensor.detach]):
        with pytest.warns(UserWarning, match="no force"):
            sdn.Lagrangian([0, 1], *parts)


class Lopsided(sdn.Measurement):
    symmetric = True

    def forward(self, xi, xj, i, j):
        return (xi - 2 * xj).square()


X = [0.0, 1.0, 2.0]
MISTAKES = {
    r"x0\[1\] is nan": lambda: sdn.Lagrangian([0, math.nan], sdn.Distance(1)),
    r"x0\[0, 1\] is inf": lambda: sdn.Lagrangian([[0, math.inf]], sdn.Distance(1)),
    r"shape \(0,\)": lambda: sdn.Lagrangian([], sdn.Distance(1)),
    r"shape \(\)": lambda: sdn.Lagrangian(1.0, sdn.Distance(1)),
    r"shape \(1, 1, 1, 1\)": lambda: sdn.Lagrangian([[[[1]]]], sdn.Distance(1)),
    "rectangular": lambda: sdn.Lagrangian([[1], [1, 2]], sdn.Distance(1)),
    "'a.csv'": lambda: sdn.Lagrangian("a.csv", sdn.Distance(1)),
    "complex": lambda: sdn.Lagrangian(torch.tensor([1j]), sdn.Distance(1)),
    "eps is -1": lambda: sdn.Distance(-1),
    r"eps\[1\] is nan": lambda: sdn.Distance([1, math.nan]),
    "exactly one": lambda: sdn.Distance(),
    r"eps has shape \(2,\)": lambda: sdn.Lagrangian(X, sdn.Distance([1, 2])),
    r"eps has shape \(3, 1\)": lambda: sdn.Lagrangian(X, sdn.Distance([[1], [2], [3]])),
    "square fits": lambda: sdn.Lagrangian(torch.ones(2), sdn.Distance(1e30)),
    r"pair_eps has shape \(2, 2\)": lambda: sdn.Lagrangian(X, sdn.Distance(pair_eps=np.ones((2, 2)))),
    "measurement must be.*0.1": lambda: sdn.Lagrangian(X, 0.1),
    "measurement must be.*class": lambda: sdn.Lagrangian(X, sdn.Distance),
    "pass a dual as dual=": lambda: sdn.Lagrangian(X, sdn.Distance(1), sdn.Conflicting()),
    "dual must be": lambda: sdn.Lagrangian(X, sdn.Distance(1), dual="aligned"),
    "graph must be": lambda: sdn.Lagrangian(X, sdn.Distance(1), graph=np.ones((3, 3))),
    "group must be": lambda: sdn.Lagrangian(X, sdn.Distance(1), group=2),
    "'sorted'.*got 'fast'": lambda: sdn.Lagrangian(X, sdn.Distance(1), engine="fast"),
    "2 coordinates": lambda: sdn.Lagrangian([[0, 1]], sdn.Distance(1), engine="sorted"),
    "needs Distance": lambda: sdn.Lagrangian(X, sdn.Product(), engine="sorted"),
    "one value for each pair": lambda: sdn.Lagrangian([[0, 1], [1, 2]], lambda xi, xj: xi - xj),
    "not their total": lambda: sdn.Lagrangian(X, lambda xi, xj: (xi - xj).square().sum() - 1),
    "f must return one value for each agent": lambda: sdn.Lagrangian([[0, 1]], sdn.Distance(1), lambda x: x),
    "f must return.*not their total": lambda: sdn.Lagrangian(X, sdn.Distance(1), lambda x: x.square().sum()),
    "torch.bool": lambda: sdn.Lagrangian(X, lambda xi, xj: xi > xj),
    r"returned shape \(1, 1\)": lambda: sdn.Lagrangian(X, lambda xi, xj: (xi - xj).square().sum(1)),
    "torch tensor": lambda: sdn.Lagrangian(X, lambda xi, xj: 1.0),
    "declares symmetric": lambda: sdn.Lagrangian([0, 0], Lopsided()),
    r"center has shape \(2,\)": lambda: sdn.Lagrangian(X, sdn.Distance(1), sdn.Quadratic([1, 2])),
    "weight is -1": lambda: sdn.Quadratic(weight=-1),
    r"x0\[0\] is 0.0.*positive": lambda: sdn.Lagrangian(X, sdn.Distance(1), transform="log"),
    "transform must be": lambda: sdn.Lagrangian(X, sdn.Distance(1), transform="exp"),
    "increasing": lambda: sdn.Lagrangian(X, sdn.Distance(1), transform=torch.distributions.AffineTransform(0, -1)),
    "48,000 GB": lambda: sdn.Lagrangian(np.zeros(10**6), sdn.Distance(1), dual=sdn.Continuous()),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
