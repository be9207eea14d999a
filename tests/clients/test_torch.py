"""The model and the optimizers under torch's own tools. Those that need a process of their own are in cases.py."""

import copy
import gc
import io
import warnings
import weakref

import numpy as np
import plain
import pytest
import torch
from torch import func, nn

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, Rule, SaddleFlow, Subgradient

pytestmark = [
    pytest.mark.filterwarnings("ignore:Using backward.. with create_graph"),
    pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated"),
]


def points(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


def soft(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.1


@pytest.mark.parametrize("unscaled_first", [False, True])
def test_quasi_newton_under_a_grad_scaler(unscaled_first):
    p, scaler = nn.Parameter(torch.ones(1)), torch.amp.GradScaler("cpu")
    optimizer = QuasiNewton([p])
    scaler.scale(p.square().sum()).backward(create_graph=True)
    if unscaled_first:
        scaler.unscale_(optimizer)
    scaler.step(optimizer)
    assert p.item() == pytest.approx(1 / 3)
    with pytest.raises(ValueError, match="needs a closure"):
        scaler.step(SaddleFlow([p]))


@pytest.mark.parametrize("scale", [None, 1024.0])
@pytest.mark.parametrize("factor", [1, 0.25])
@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"mass": 1 + points(12)}], ids=str)
def test_quasi_newton_adds_the_curvature_of_another_loss(options, factor, scale):
    x = 1 + points(12)
    model = sdn.Lagrangian(x, sdn.Distance(0), sdn.Quadratic(0, 3), sdn.Fixed(), **options)
    optimizer, scaler = QuasiNewton(model), torch.amp.GradScaler("cpu", scale or 1.0, enabled=bool(scale))
    scaler.scale(factor * model() + 100 * model.x.square().sum()).backward(create_graph=True)
    scaler.step(optimizer)
    w, logged = options.get("mass", torch.ones(12)), "transform" in options
    y, slope, bend = (x.log(), 200 * x**2, 400 * x**2) if logged else (x, 200 * x, 200)
    force = factor * (3 * y + w.sum() * y - w.double() @ y) + slope / w
    y = y - force / (1 + factor * (3 + w.sum() - w) + bend / w)
    torch.testing.assert_close(model.x.detach(), y.exp() if logged else y)


def test_a_graph_changes_no_step_on_the_lagrangian_alone():
    models = [sdn.Lagrangian(points(9, 2), soft, lambda x: x.prod(-1) ** 2, sdn.Conflicting()) for _ in range(2)]
    for graph, model in enumerate(models):
        optimizer = QuasiNewton(model)
        for _ in range(3):
            optimizer.zero_grad()
            model().backward(create_graph=bool(graph))
            optimizer.step()
    torch.testing.assert_close(models[0].x, models[1].x, rtol=1e-13, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_loss_under_autocast_is_float32(dtype):
    def through_a_matrix(xi, xj):
        return ((xi - xj) @ torch.eye(2)).square().sum(-1) / 2 - 0.5

    for n, measurement in ((2048, sdn.Distance(1)), (40, through_a_matrix)):
        z = points(n, 2).to(dtype).requires_grad_()
        with torch.autocast("cpu", dtype):
            loss = sdn.Lagrangian(None, measurement)(z)
            (loss / n).backward()
        gaps = (z[:, None] - z.double()).detach()
        g = gaps.square().sum(-1) / 2 - 0.5
        assert loss.dtype == torch.float32 and loss.item() == pytest.approx(
            g.clamp(max=0).sum().item() / 2 + n / 4, 1e-5
        )
        torch.testing.assert_close(z.grad, ((g <= 0)[..., None] * gaps).mean(1).to(dtype), atol=2e-3, rtol=1e-2)


def test_a_run_under_autocast_keeps_its_precision_and_an_overflow_outside_it_is_named():
    def run():
        model = sdn.Lagrangian(points(9, 2).float(), lambda a, b: soft(a @ torch.eye(2), b))
        return sdn.rollout(model, BCD(model, m=1), 2), sdn.simulate(model, BCD(model, m=1), 2).x, model.degree()

    with torch.autocast("cpu", torch.bfloat16):
        inside = run()
    torch.testing.assert_close(inside, run(), rtol=0, atol=0)
    with pytest.warns(UserWarning, match="overflows float16"):
        sdn.Lagrangian(None, sdn.Distance(10))(points(100).half())


@pytest.mark.parametrize("option", ["maximize", "weight_decay", "momentum", "differentiable"])
@pytest.mark.parametrize("method", [BCD, MirrorDescent, Subgradient, QuasiNewton, Rule])
def test_an_option_that_would_do_nothing_is_refused(method, option):
    model = sdn.Lagrangian([1, 2], sdn.Distance(2))
    with pytest.raises(ValueError, match=f"{option}=True, but {method.__name__} has no such option"):
        method([{"params": model, option: True}])
    optimizer = copy.copy(method([{"params": model, option: False}]))
    optimizer.param_groups[0][option] = True
    model().backward()
    for use in (optimizer.step, lambda: sdn.simulate(model, optimizer), lambda: sdn.rollout(model, optimizer, 1)):
        with pytest.raises(ValueError, match=option):
            use()
    assert model.x.tolist() == [1, 2]


def hk():
    return sdn.Lagrangian(None, sdn.Distance(0.3))


def by_hand(z):
    (z.grad,) = torch.autograd.grad(hk()(z), z)


def after_another_model(z):
    sdn.Lagrangian(None, sdn.Distance(9))(z).backward()
    z.grad = None
    hk()(z).backward()


def in_halves(z):
    model = hk()
    for _ in range(2):
        (model(z) / 2).backward()


def among_other_calls(z):
    model = sdn.Lagrangian(points(3), sdn.Distance(0.3))
    loss = model(z)
    model(2 * z), sdn.Lagrangian(None, sdn.Distance(9))(z), model().backward()
    loss.backward()


def before_a_change(z):
    z.data += 1e-12
    hk()(z).backward()
    z.data -= 1e-12


GRADIENTS = {
    "a loss": lambda z: hk()(z).backward(),
    "reshaped": lambda z: hk()(z[:, None]).backward(),
    "a model that is gone": lambda z: sdn.Lagrangian(z, sdn.Distance(0.3))().backward(),
    **{way.__name__: way for way in (by_hand, after_another_model, in_halves, among_other_calls, before_a_change)},
}


@pytest.mark.parametrize("way", GRADIENTS)
def test_bcd_knows_the_degree_of_any_tensor_that_a_model_was_called_on(way):
    z = nn.Parameter(points(20))
    optimizer = BCD([z])
    for _ in range(2):
        optimizer.zero_grad()
        GRADIENTS[way](z)
        optimizer.step()
    np.testing.assert_allclose(z.detach(), plain.hk(plain.hk(points(20).numpy(), 0.3), 0.3))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (lambda z: QuasiNewton(z, line_search=True), {"transform": "log", "dual": sdn.Conflicting()}),
        (lambda z: BCD(z, m=1), {"mass": 1 + points(6), "space": sdn.Torus(0.7)}),
        (SaddleFlow, {"dual": sdn.Augmented(1.0)}),
    ],
)
def test_a_tensor_moves_as_the_models_own_state_would(method, options):
    model, other = (sdn.Lagrangian(0.1 + points(6, 2) / 2, soft, **options) for _ in range(2))
    z = model.x.detach().clone().requires_grad_()
    optimizer = method([z])

    def closure():
        optimizer.zero_grad()
        (loss := other(z)).backward()
        return loss

    for _ in range(3):
        optimizer.step(closure)
    torch.testing.assert_close(z, sdn.simulate(model, method(model), 3).x)


def test_a_state_steps_by_the_degrees_of_the_model_that_gave_its_gradient():
    lonely = sdn.Lagrangian(points(20), sdn.Distance(0))
    hk()(lonely.x).backward()
    sdn.optim.Gossip(lonely).step()
    assert torch.equal(lonely.x, points(20))
    BCD(lonely).step()
    np.testing.assert_allclose(lonely.x.detach(), plain.hk(points(20).numpy(), 0.3))


def test_the_state_cannot_be_parametrized():
    model = sdn.Lagrangian([0, 1], sdn.Distance(2))
    with pytest.raises(ValueError, match="parametrized"):
        nn.utils.parametrize.register_parametrization(model, "x", nn.Softplus())
    assert model().item() == -1.5


def test_two_models_on_one_tensor_have_no_degree_for_bcd():
    z = nn.Parameter(points(5))
    (hk()(z) + hk()(z)).backward()
    with pytest.raises(ValueError, match="from 2 Lagrangians"):
        BCD([z]).step()
    MirrorDescent([z], 0.1, "euclidean").step()
    torch.testing.assert_close(z.detach(), points(5) - 0.1 * z.grad)


@pytest.mark.parametrize("part", [lambda z: z[[0, 2]], lambda z: z[:, 0], lambda z: z.T, lambda z: z.float()])
def test_bcd_says_that_it_has_no_degree_for_a_part_of_a_tensor(part):
    z = nn.Parameter(points(4, 2))
    hk()(part(z)).backward()
    with pytest.warns(UserWarning, match="plain gradient step"):
        BCD([z]).step()
    z.grad = None
    hk()(z).backward()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        BCD([z]).step()


def test_a_tensor_that_a_model_was_called_on_is_saved_and_freed_as_any_other():
    holder = nn.ParameterList([points(5)])
    sdn.Lagrangian(None, lambda a, b, held=holder: soft(a, b))(holder[0]).backward()
    torch.save(holder[0], file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=True), points(5))
    z = weakref.ref(holder[0])
    del holder
    gc.collect()
    assert z() is None


def test_a_shallow_copy_outlives_the_original():
    model = copy.copy(copy.copy(sdn.Lagrangian(points(20), sdn.Distance(0.3))))
    gc.collect()
    model().backward()
    BCD(model).step()
    assert sdn.simulate(model, BCD(model), 1).certificate.verdict == "holds"
    np.testing.assert_allclose(model.x.detach(), plain.hk(plain.hk(points(20).numpy(), 0.3), 0.3))


def test_a_model_without_a_state():
    eps = nn.Parameter(torch.tensor(2.0))
    model = copy.deepcopy(sdn.Lagrangian(None, sdn.Distance(eps), mass=[1, 2, 1])).double()
    assert list(model.state_dict()) == ["mass", "measurement.eps"] and "no state" in repr(model)
    z = nn.Parameter(torch.tensor([0.0, 1, 5]))
    model(z).backward()
    BCD([z, *model.parameters()]).step()
    assert z.tolist() == pytest.approx([2 / 3, 2 / 3, 5])
    assert (model.measurement.eps, model.measurement.eps.grad) == (2, -4)
    for use in (model, model.lyapunov, model.degree, model.network, lambda: BCD(model), lambda: sdn.find_limit(model)):
        with pytest.raises(ValueError, match="x0=None"):
            use()
    for use in (lambda: sdn.simulate(model, BCD([z])), lambda: sdn.fit(points(3, 3), model)):
        with pytest.raises(ValueError, match="x0=None"):
            use()
    with pytest.raises(ValueError, match="x0 is None"):
        sdn.Lagrangian(None, soft, dual=sdn.Continuous())
    with pytest.raises(ValueError, match="one value for each pair"):
        sdn.Lagrangian(None, lambda xi, xj: xi - xj)(points(3, 2))


def test_torch_func_on_a_loss():
    def written_out(z, eps):
        g = ((z[:, None] - z).square().sum(-1) - eps**2) / 2
        return (-torch.expm1(-3 * g) / 3 * (1 - torch.eye(len(z)))).sum() / 2 + z.cos().sum()

    model = sdn.Lagrangian(None, sdn.Distance(1), lambda x: x.cos().sum(-1), sdn.Transfer.exponential(3))

    def loss(z, eps):
        return func.functional_call(model, {"measurement.eps": eps}, z)

    z, eps, both = points(3, 4, 2), points(3), (0, 1)
    for transform in (
        func.vmap,
        lambda f: func.vmap(func.grad(f, both)),
        lambda f: func.grad(lambda z, eps: func.vmap(f)(z, eps).square().sum(), both),
        lambda f: lambda z, eps: func.hessian(f, both)(z[0], eps[0]),
        lambda f: lambda z, eps: func.jacrev(func.jacrev(f, both), both)(z[0], eps[0]),
        lambda f: lambda z, eps: func.jacfwd(func.jacfwd(f, both), both)(z[0], eps[0]),
    ):
        torch.testing.assert_close(transform(loss)(z, eps), transform(written_out)(z, eps))


@pytest.mark.parametrize(
    "options", [{}, {"graph": sdn.Graph([0, 1], [1, 3]), "mass": [1, 2, 3, 4]}, {"engine": "tree"}]
)
def test_torch_func_gives_the_force_and_leaves_the_model_usable(options):
    model, z = sdn.Lagrangian(points(4, 2), sdn.Distance([0.3, 0.5, 0.7, 0.9]), **options), points(2, 4, 2)
    found = func.vmap(func.grad(model))(z)
    torch.testing.assert_close(found, torch.autograd.grad(model(z.requires_grad_()), z)[0])
    torch.testing.assert_close(
        func.vmap(func.grad(lambda x: sdn.Lagrangian(x, model.measurement, **options)()))(z), found
    )


def test_a_script_inside_g_gets_its_gradient():
    linear = nn.Linear(1, 1, dtype=torch.float64)
    slopes = []
    for layer in (linear, torch.jit.script(linear)):
        model = sdn.Lagrangian(points(4), lambda a, b, layer=layer: layer((a - b) ** 2).exp(), dual=sdn.Fixed())
        slopes.append(
            torch.autograd.grad(model() + sdn.rollout(model, BCD(model, m=1), 2).square().sum(), linear.weight)
        )
    assert slopes[0][0] != 0
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("to_none", [True, False])
@pytest.mark.parametrize(
    "method", [SaddleFlow, lambda p: Subgradient(p, target=0), lambda p: MirrorDescent(p, line_search=True)]
)
def test_a_closure_must_compute_the_whole_gradient(method, to_none):
    p = nn.Parameter(1 + points(3))
    optimizer = method([p])

    def last_batch():
        (loss := p.square().sum()).backward()
        return loss

    def every_batch():
        optimizer.zero_grad(to_none)
        return last_batch() + last_batch()

    last_batch()
    with pytest.raises(ValueError, match="gradients from before"):
        optimizer.step(last_batch)
    assert torch.equal(p, 1 + points(3))
    optimizer.step(every_batch)
    assert p.norm() < (1 + points(3)).norm()


def test_simulate_steps_through_a_wrapper_that_is_a_method_of_its_own():
    class Twice(torch.optim.Optimizer):
        def __init__(self, optimizer):
            self.optimizer, self.param_groups, self.state = optimizer, optimizer.param_groups, optimizer.state
            self.zero_grad = optimizer.zero_grad

        def step(self, closure):
            self.optimizer.step(closure), self.optimizer.step(closure)

    model = sdn.Lagrangian(points(20), sdn.Distance(0.3))
    result = sdn.simulate(model, Twice(BCD(model)), 1)
    np.testing.assert_allclose(result.x, plain.hk(plain.hk(points(20).numpy(), 0.3), 0.3))
    assert result.certificate.verdict == "none"
