"""The five optimizers keep torch's contract, on a Lagrangian and on any other model."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, SaddleFlow, Subgradient

pytestmark = [
    pytest.mark.usefixtures("device"),
    pytest.mark.filterwarnings("ignore:Using backward.. with create_graph"),
]

FIVE = {
    "bcd": (BCD, {"lr": 0.1}),
    "mirror": (MirrorDescent, {"lr": 0.1, "mirror": "euclidean"}),
    "subgradient": (Subgradient, {"lr": 0.3}),
    "quasi_newton": (QuasiNewton, {"lr": 0.2}),
    "saddle_flow": (SaddleFlow, {"lr": 0.1}),
}
ALL = {
    **FIVE,
    "mirror search": (MirrorDescent, {"lr": 4, "mirror": "euclidean", "line_search": True}),
    "own mirror": (MirrorDescent, {"lr": 4, "mirror": torch.cosh, "line_search": True}),
    "polyak": (Subgradient, {"lr": 0.5, "target": 0.0}),
    "quasi_newton search": (QuasiNewton, {"lr": 4, "line_search": True}),
}
STOCK = {"adam": (torch.optim.Adam, {"lr": 0.05}), "lbfgs": (torch.optim.LBFGS, {"line_search_fn": "strong_wolfe"})}
five, every = pytest.mark.parametrize("method", FIVE), pytest.mark.parametrize("method", ALL)


def make(method, params, **changes):
    kind, options = {**ALL, **STOCK}[method]
    return kind(params, **{**options, **changes})


def uniform(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).random(shape))


def agents(method, x=None, eps=0.3, **options):
    dual = sdn.Augmented(1.0, init=0.2) if method == "saddle_flow" else sdn.Conflicting()
    x = 1 + uniform(7, 2) if x is None else x
    return sdn.Lagrangian(x, sdn.Distance(eps), sdn.Quadratic(1.2, 0.5), dual, **options)


class Regression(nn.Module):
    """An ordinary network, which returns its own loss."""

    def __init__(self, method=None):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
        for seed, parameter in enumerate(self.parameters()):
            parameter.data = uniform(*parameter.shape, seed=seed) - 0.5
        self.register_buffer("inputs", 2 * uniform(20, 3, seed=9) - 1)

    def forward(self):
        return (self.layers(self.inputs)[:, 0] - self.inputs[:, 0] + self.inputs[:, 1] / 2).square().mean()


both_models = pytest.mark.parametrize("build", [agents, Regression])


def train(loss, optimizer, steps=1):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward(create_graph=isinstance(optimizer, QuasiNewton) and not isinstance(loss, sdn.Lagrangian))
        return value

    return [optimizer.step(closure).item() for _ in range(steps)]


def assert_same(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def point(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64))


def bowl(*parameters):
    return lambda: sum(parameter.square().sum() for parameter in parameters) / 2


def moved(method, **changes):
    """Where one step takes the point (1, 2) on ½‖p‖²."""
    p = point(1, 2)
    train(bowl(p), make(method, [p], **changes))
    return p.detach()


def schedulers(method):
    p = point(1, 2)
    optimizer = make(method, [p])
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: 0.5 if step == 0 else 0)
    train(bowl(p), optimizer)
    scheduler.step()
    train(bowl(p), optimizer)
    assert torch.equal(p, moved(method, lr=ALL[method][1]["lr"] / 2))


def parameter_groups(method):
    fast, still, late = point(1, 2), point(1, 2), point(1, 2)
    optimizer = make(method, [{"params": [fast]}, {"params": [still], "lr": 0}])
    optimizer.add_param_group({"params": late})
    train(bowl(fast, still, late), optimizer)
    assert still.tolist() == [1, 2] and torch.equal(fast, late) and fast.norm() < still.norm()


def tensor_lr(method):
    lr = torch.tensor(0.25)
    assert make(method, [point(1)], lr=lr).param_groups[0]["lr"] is lr
    assert torch.equal(moved(method, lr=lr), moved(method, lr=0.25))


def missing_gradients(method):
    used, unused, frozen = point(1, 2), point(3), point(4).requires_grad_(False)
    optimizer = make(method, [unused, used, frozen])
    train(bowl(used), optimizer)
    assert (unused.item(), frozen.item()) == (3, 4) and torch.equal(used, moved(method))
    optimizer.zero_grad()
    assert optimizer.step(lambda: 7) == 7 and torch.equal(used, moved(method))


def closures(method):
    p = point(1, 2)
    with torch.no_grad():
        assert train(bowl(p), make(method, [p])) == [2.5]


def named_parameters(method):
    named, unnamed = Regression(), Regression()
    optimizer = make(method, named.named_parameters())
    train(named, optimizer)
    train(unnamed, make(method, unnamed.parameters()))
    assert optimizer.state_dict()["param_groups"][0]["param_names"][0] == "layers.0.weight"
    assert_same(named, unnamed)


def step_hooks(method):
    p, seen = point(1, 2), []
    optimizer = make(method, [p])
    optimizer.register_step_pre_hook(lambda *_: seen.append(p.tolist()))
    optimizer.register_step_post_hook(lambda *_: seen.append(p.tolist()))
    train(bowl(p), optimizer)
    assert seen == [[1, 2], moved(method).tolist()]


def odd_layouts(method):
    plain, strided = nn.Parameter(uniform(3, 2).T.contiguous()), nn.Parameter(uniform(3, 2).T)
    scalar, empty = nn.Parameter(uniform(1)[0]), point()
    for parameters in ([plain], [strided], [scalar, empty]):
        train(bowl(*parameters), make(method, parameters))
    assert not strided.is_contiguous() and torch.equal(plain, strided)
    assert scalar.abs() < uniform(1)


def other_dtypes(method):
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        p = nn.Parameter(torch.tensor([1, 2], dtype=dtype))
        train(bowl(p), make(method, [p]))
        torch.testing.assert_close(p.detach(), moved(method).to(dtype), rtol=0, atol=8 * torch.finfo(dtype).eps)


def text(method):
    optimizer = make(method, [point(1)])
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert type(optimizer).__name__ in repr(optimizer) and "lr: " in repr(optimizer)


def global_generator_untouched(method):
    model = Regression()
    before = torch.get_rng_state()
    train(model, make(method, model.parameters()))
    assert torch.equal(torch.get_rng_state(), before)


CONTRACT = [schedulers, parameter_groups, tensor_lr, missing_gradients, closures, named_parameters, step_hooks]
CONTRACT += [odd_layouts, other_dtypes, text, global_generator_untouched]


@every
@pytest.mark.parametrize("clause", CONTRACT)
def test_torchs_contract(method, clause):
    clause(method)


@pytest.mark.parametrize(
    ("method", "changes", "expected"),
    [
        ("bcd", {"m": 2, "self_weight": 4}, lambda p: p - 0.1 * p / 8),
        ("mirror", {}, lambda p: 0.9 * p),
        ("mirror", {"mirror": "entropy"}, lambda p: p * np.exp(-0.1 * p)),
        ("mirror", {"mirror": torch.cosh}, lambda p: np.arcsinh(np.sinh(p) - 0.1 * p)),
        ("mirror", {"mirror": lambda x: -x.log()}, lambda p: 1 / (1 / p + 0.1 * p)),
        ("mirror", {"mirror": lambda x: x * x.log(), "lr": 120}, lambda p: p * np.exp(-120 * p)),
        ("mirror search", {"lr": 3}, lambda p: p - 0.75 * p),
        ("subgradient", {}, lambda p: p - 0.3 * p / math.sqrt(5)),
        ("subgradient", {"normalize": False}, lambda p: 0.7 * p),
        ("polyak", {"target": 0.5}, lambda p: p - 0.5 * 2 / 5 * p),
        ("polyak", {"target": 3}, lambda p: p),
        ("quasi_newton", {}, lambda p: p - 0.2 * p / 2),
        ("quasi_newton search", {"lr": 6}, lambda p: p - 3 * p / 2),
        ("saddle_flow", {}, lambda p: p - 0.1 * (0.9 * p)),
    ],
)
def test_a_step_follows_its_formula(method, changes, expected):
    np.testing.assert_allclose(moved(method, **changes).cpu(), expected(np.array([1.0, 2.0])), rtol=1e-12)


def test_the_subgradient_step_decays_and_rests_without_force():
    p = point(10)
    optimizer = Subgradient([p], lr=2, decay=0.5)
    train(p.sum, optimizer, 3)
    train(lambda: 0 * p.sum(), optimizer)
    assert p.item() == pytest.approx(10 - 2 * (1 + 2**-0.5 + 3**-0.5))


def test_quasi_newton_ignores_negative_curvature_and_estimates_a_large_diagonal():
    bend = 20 * uniform(50) - 5
    p = nn.Parameter(torch.ones_like(bend))
    train(lambda: (bend * p**2).sum() / 2, QuasiNewton([p]))
    torch.testing.assert_close(p.detach(), 1 - bend / (1 + bend.clamp(min=0)))


def test_saddle_flow_solves_a_game_on_which_descent_ascent_spirals_out():
    x, y = point(1), point(1)
    train(lambda: (x - 0.5) @ (y + 2), SaddleFlow([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.6), 120)
    assert (x.item(), y.item()) == pytest.approx((0.5, -2), abs=1e-5)


def test_a_line_search_steps_back_from_where_the_loss_is_undefined():
    p = point(3)
    train(lambda: (p - p.log()).sum(), MirrorDescent([p], lr=50, mirror="euclidean", line_search=True), 30)
    assert p.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("mirror", ["entropy", "euclidean"])
def test_a_line_search_converges_at_a_smooth_minimum_however_long_its_full_step(mirror):
    center = 1 + uniform(6, 30, 1)
    model = sdn.Lagrangian(center, sdn.Distance(5), sdn.Quadratic(center, 30))
    result = sdn.simulate(model, MirrorDescent(model, mirror=mirror, line_search=True))
    assert result.status == ["converged"] * 6
    torch.testing.assert_close(result.x, (center + center.mean(1, keepdim=True)) / 2, rtol=0, atol=1e-6)


def test_a_line_search_stalls_soon_with_an_agent_at_zero():
    model = sdn.Lagrangian([0, 1], sdn.Distance(1), sdn.Quadratic([-0.5, 1.2]), sdn.Conflicting())
    calls = []
    model.register_forward_hook(lambda *_: calls.append(1))
    result = sdn.simulate(model, QuasiNewton(model, line_search=True))
    assert (result.status, result.x.tolist()) == ("stalled", [0, 1])
    assert len(calls) < 60


def test_a_closure_that_fails_leaves_the_parameters_where_they_were():
    p = point(1, 2)
    losses = iter([bowl(p)])
    with pytest.raises(StopIteration):
        train(lambda: next(losses)(), SaddleFlow([p]))
    assert p.tolist() == [1, 2]


@every
def test_it_trains_an_ordinary_module(method):
    model = Regression()
    losses = train(model, make(method, model.parameters()), 25 if "line_search" in ALL[method][1] else 80)
    assert min(losses) < losses[0] / 10


def through_state_dict(method, model, optimizer, build):
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    model = build(method)
    optimizer = make(method, model.parameters(), lr=1e-3)
    for target, state in zip((model, optimizer), torch.load(file, weights_only=True), strict=True):
        target.load_state_dict(state)
    return model, optimizer


COPIES = {
    "state_dict": through_state_dict,
    "deepcopy": lambda _, model, optimizer, build: copy.deepcopy((model, optimizer)),
    "pickle": lambda _, model, optimizer, build: pickle.loads(pickle.dumps((optimizer, model)))[::-1],
}


@every
@both_models
def test_three_steps_and_a_copy_and_three_more_equal_six(method, build):
    model = build(method)
    optimizer = make(method, model.parameters())
    train(model, optimizer, 3)
    optimizer.zero_grad()
    copies = [duplicate(method, model, optimizer, build) for duplicate in COPIES.values()]
    train(model, optimizer, 3)
    for twin, its_optimizer in copies:
        assert not torch.equal(next(twin.parameters()), next(model.parameters()))
        train(twin, its_optimizer, 3)
        assert_same(twin, model)


def test_numpy_options_load_with_weights_only():
    model, file = agents("bcd"), io.BytesIO()
    optimizers = [
        BCD(model, lr=np.float64(0.5), m=np.int64(2), self_weight=np.ones(7)),
        Subgradient(model, decay=np.float32(0.5), normalize=np.False_, target=np.float64(1)),
    ]
    torch.save([optimizer.state_dict() for optimizer in optimizers], file)
    file.seek(0)
    assert torch.load(file, weights_only=True)[1]["param_groups"][0]["normalize"] is False


@every
def test_a_model_stands_for_its_state_and_its_parts_never_move(method):
    def build():
        model = agents(method, eps=nn.Parameter(torch.tensor(0.3)))
        model.potential.weight = nn.Parameter(torch.tensor(0.5))
        return model

    first, others = build(), [build(), copy.deepcopy(build()), pickle.loads(pickle.dumps(build()))]
    train(first, make(method, first), 3)
    for model in others:
        train(model, make(method, model.parameters()), 3)
        assert_same(model, first)
        assert model.potential.weight.grad > 0
        assert (model.measurement.eps, model.potential.weight) == (0.3, 0.5)


def test_a_stock_optimizer_moves_the_parts_too():
    model = agents("adam", eps=nn.Parameter(torch.tensor(0.3)))
    train(model, make("adam", model.parameters()))
    assert model.measurement.eps.item() == pytest.approx(0.35)


def test_the_step_reads_the_gradient_that_it_is_left():
    model = sdn.Lagrangian([0, 1, 5], sdn.Distance(2))
    optimizer = BCD(model)
    (model() + 3 * model.x[2]).backward()
    nn.utils.clip_grad_value_(model.parameters(), 2)
    optimizer.step()
    assert model.x.tolist() == [0.5, 0.5, 3]


@pytest.mark.parametrize("method", [*ALL, *STOCK])
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_plain_loop_equals_simulate(method, transform):
    looped, driven = agents(method, transform=transform), agents(method, transform=transform)
    result = sdn.simulate(driven, make(method, driven.parameters()), 4)
    train(looped, make(method, looped.parameters()), 4)
    assert result.steps > 0
    # Under a transform the force is multiplied by p′ for .grad, and divided again.
    torch.testing.assert_close(looped.state_dict(), driven.state_dict(), rtol=1e-12 if transform else 0, atol=0)


@pytest.mark.parametrize("method", [*ALL, "adam"])
@pytest.mark.parametrize("watched", [False, True], ids=["direct", "through step"])
def test_each_run_of_an_ensemble_gets_what_it_would_get_alone(method, watched):
    def run(x, eps):
        model = agents(method, x, eps)
        optimizer = make(method, model.parameters())
        if watched:
            optimizer.register_step_post_hook(lambda *_: None)
        return model, sdn.simulate(model, optimizer, 8, tol=1e-2)

    # The middle run starts at rest, so that it stops first.
    x, eps = 1.2 + uniform(3, 5, 2) * torch.tensor([1, 0, 3])[:, None, None], torch.tensor([[0.2], [0.3], [0.8]])
    model, together = run(x, eps)
    # torch's own cosh rounds differently in the tail of a vector.
    atol = 1e-14 if method == "own mirror" else 0
    for k in range(3):
        single, alone = run(x[k], eps[k])
        assert (together[k].status, together[k].steps) == (alone.status, alone.steps)
        assert together[k].certificate.verdict == alone.certificate.verdict
        torch.testing.assert_close(together[k].x, alone.x, rtol=0, atol=atol)
        torch.testing.assert_close(together[k].lyapunov, alone.lyapunov, rtol=0, atol=atol)
        if method == "saddle_flow":
            assert torch.equal(model.dual.mu[k], single.dual.mu)
    assert together.steps[1] < together.steps[2]


@pytest.mark.parametrize("method", STOCK)
def test_a_stock_optimizer_drives_a_lagrangian(method):
    center = uniform(5)
    model = sdn.Lagrangian(torch.zeros_like(center), sdn.Distance(0), sdn.Quadratic(center), sdn.Fixed())
    result = sdn.simulate(model, make(method, model.parameters()), 300, tol=1e-7)
    torch.testing.assert_close(result.x, (center + center.sum()) / 6, rtol=0, atol=1e-4)
    assert result.certificate.verdict == "none"


def stepped_without_closure(optimizer, loss):
    loss().backward()
    optimizer.step()


def line(measurement=None, **options):
    return sdn.Lagrangian([1, 2, 4], measurement or sdn.Distance(2), **options)


MISTAKES = [
    (lambda m: BCD(line(lambda xi, xj: xi * xj)), r"needs m\b"),
    (lambda m: BCD(m, m=0), "m must be greater than 0, got 0"),
    (lambda m: BCD(m, self_weight=-1), "self_weight is -1"),
    (lambda m: BCD(m, self_weight=[1, 2]), r"self_weight has shape \(2,\), but 3 agents"),
    (lambda m: MirrorDescent(m, mirror="kl"), "'entropy', 'euclidean', got 'kl'"),
    (lambda m: MirrorDescent(sdn.Lagrangian([1, -2], sdn.Distance(1))), r"x\[1\] is -2.0, but must be positive"),
    (lambda m: train(bowl(p := point(1, -2)), MirrorDescent([p])), "-2.0, but must be positive"),
    (lambda m: train(m, MirrorDescent(m, mirror=lambda x: x.square().sum())), "elementwise"),
    (lambda m: train(m, MirrorDescent(m, mirror=torch.log)), "convex"),
    (lambda m: BCD(m).add_param_group({"params": [point(1)], "lr": -1}), "lr must be at least 0"),
    (lambda m: QuasiNewton(m, line_search="no"), "line_search must be True or False, got 'no'"),
    (lambda m: Subgradient(m, decay=-1), "decay must be at least 0, got -1"),
    (lambda m: Subgradient(m, target=math.nan), "target must be a finite number, got nan"),
    (lambda m: SaddleFlow(m, rate=0), "rate must be greater than 0, got 0"),
    (lambda m: stepped_without_closure(MirrorDescent(m, line_search=True), m), "line_search=True needs a closure"),
    (lambda m: stepped_without_closure(QuasiNewton(m, line_search=True), m), "line_search=True needs a closure"),
    (lambda m: stepped_without_closure(Subgradient(m, target=0), m), "target=0.0 needs a closure"),
    (lambda m: stepped_without_closure(SaddleFlow(m), m), "SaddleFlow needs a closure"),
    (lambda m: QuasiNewton(m, line_search=True).step(lambda: m().backward()), "closure must return the loss"),
    (lambda m: stepped_without_closure(QuasiNewton([p := point(1)]), bowl(p)), "create_graph=True"),
    (lambda m: sdn.simulate(s := line(dual=sdn.Continuous()), BCD(s)), "use optim.SaddleFlow"),
    (lambda m: sdn.simulate(s := line(dual=sdn.Augmented(1)), make("adam", s.parameters())), "use optim.SaddleFlow"),
    (lambda m: sdn.simulate(m, BCD(line())), "does not hold this model's state"),
    (lambda m: MirrorDescent(m).load_state_dict(MirrorDescent(m, mirror=torch.cosh).state_dict()), "pass the same"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named_and_moves_nothing(mistake, message):
    model = line()
    with pytest.raises(ValueError, match=message):
        mistake(model)
    assert model.x.tolist() == [1, 2, 4]


@five
@pytest.mark.parametrize("lr", [-1, math.nan, math.inf, "1", None])
def test_a_bad_lr_is_refused(method, lr):
    with pytest.raises(ValueError, match=f"lr must be .* got {lr!r}"):
        make(method, [point(1)], lr=lr)
