"""``rollout`` takes the steps of a plain loop, and its derivatives are those of finite differences."""

import copy
import warnings

import numpy as np
import plain
import pytest
import torch
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck
from torch.utils.checkpoint import checkpoint

import torchsdn as sdn
from torchsdn import optim
from torchsdn.lagrangian import autograd

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated", "error:a part of the model")


def points(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


def number(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def soft(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.1


class Heavy(optim.Rule):
    """It keeps a velocity, and counts its steps."""

    def __init__(self, params, lr):
        super().__init__(params, lr=lr)
        self.taken = []

    def move(self, sums, group):
        self.taken.append(None)
        state = self.state[sums.parameter]
        state["velocity"] = state.get("velocity", 0) / 2 - group["lr"] * sums.force / (1 + sums.degree.unsqueeze(-1))
        return state["velocity"] / len(self.taken)


METHODS = {
    "bcd": lambda model, lr: optim.BCD(model, lr, m=2),
    "entropy": lambda model, lr: optim.MirrorDescent(model, lr / 4),
    "euclidean": lambda model, lr: optim.MirrorDescent(model, lr / 4, "euclidean"),
    "own mirror": lambda model, lr: optim.MirrorDescent(model, lr / 4, torch.cosh),
    "subgradient": lambda model, lr: optim.Subgradient(model, lr / 4),
    "constant subgradient": lambda model, lr: optim.Subgradient(model, lr / 4, normalize=False),
    "quasi_newton": optim.QuasiNewton,
    "saddle_flow": lambda model, lr: optim.SaddleFlow(model, lr / 4),
    "rule": Heavy,
}
SMOOTH = sdn.Transfer.logistic(6)
RING = sdn.Graph([0, 1, 2, 3, 0], [1, 2, 3, 4, 3], [1, 2, 0.5, 1, 3], directed=True)
# From a parameter near 0.5 to the parts, for five agents in the plane.
PARTS = {
    "eps": lambda p: {"measurement": sdn.Distance(p), "dual": SMOOTH},
    "own bounds": lambda p: {"measurement": sdn.Distance(p * (0.5 + points(5))), "dual": SMOOTH},
    "pair_eps": lambda p: {"measurement": sdn.Distance(pair_eps=p * points(5, 5)), "dual": SMOOTH},
    "beta and eps": lambda p: {"measurement": sdn.Distance(p), "dual": sdn.Transfer.exponential(3 * p)},
    "sharp": lambda p: {"measurement": sdn.Distance(0.5), "potential": sdn.Quadratic(3 * p, p)},
    "product": lambda p: {"measurement": sdn.Product(9 * p), "dual": sdn.Transfer.logistic(0.5)},
    "inside g": lambda p: {"measurement": lambda xi, xj: soft(p * xi, p * xj), "dual": SMOOTH},
    "inside phi": lambda p: {"measurement": soft, "dual": sdn.Transfer(lambda g: torch.exp(-p * g))},
    "inside f": lambda p: {"measurement": soft, "potential": lambda x: (p * x).cosh().prod(-1), "dual": sdn.Fixed()},
    "graph": lambda p: {"measurement": sdn.Distance(p), "dual": SMOOTH, "graph": RING},
    "log": lambda p: {"measurement": sdn.Distance(p), "dual": SMOOTH, "transform": "log"},
    "mass": lambda p: {"measurement": sdn.Distance(p), "dual": SMOOTH, "mass": 0.5 + points(5)},
    "torus": lambda p: {"measurement": sdn.Distance(p), "dual": SMOOTH, "space": sdn.Torus([0.9, 3])},
    "sphere": lambda p: {"measurement": sdn.Distance(p), "dual": SMOOTH, "space": sdn.Sphere()},
    "averaging": lambda p: {"measurement": sdn.Averaging(lambda a, b: soft(a, b) - p / 9, [1]), "dual": SMOOTH},
    "nearest": lambda p: {"measurement": sdn.Distance(0), "potential": sdn.Quadratic(p), "dual": sdn.Nearest(2)},
    "augmented": lambda p: {"measurement": sdn.Distance(p), "dual": sdn.Augmented(p, 0.3)},
    "continuous": lambda p: {"measurement": soft, "dual": sdn.Continuous(0.3, q=lambda mu: p * mu), "graph": RING},
}
STORED = ("augmented", "continuous")
CASES = [(kind, "saddle_flow" if kind in STORED else "bcd") for kind in PARTS]
CASES += [("eps", method) for method in METHODS if method != "bcd"]
CASES += [(kind, "quasi_newton") for kind in ("inside g", "inside f", "averaging", "log", "mass")]
CASES += [("sphere", "saddle_flow"), ("mass", "subgradient"), ("torus", "rule")]
X = 1 + points(5, 2)


def dynamics(kind, method):
    """The model is built inside, so every input may be a tensor of a transform."""

    def states(x0, p, lr):
        model = sdn.Lagrangian(X, **PARTS[kind](p))
        return sdn.rollout(model, METHODS[method](model, lr), 2, x0)

    return states


def inputs():
    return X.clone().requires_grad_(), number(0.5), number(0.6)


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_the_states_are_those_of_a_run_and_the_gradient_is_true(kind, method):
    states = dynamics(kind, method)
    model = sdn.Lagrangian(X, **PARTS[kind](number(0.5).detach()))
    expected = sdn.simulate(model, METHODS[method](model, 0.6), 2).states
    torch.testing.assert_close(states(*inputs()), expected, rtol=1e-12, atol=1e-14)
    assert gradcheck(states, inputs(), fast_mode=True)


@pytest.mark.parametrize("case", [("inside g", "quasi_newton"), ("graph", "own mirror"), ("augmented", "saddle_flow")])
def test_second_and_forward_derivatives_in_pieces(case, monkeypatch):
    monkeypatch.setattr(autograd, "_NUMBERS_IN_A_PIECE", 1)
    monkeypatch.setattr(autograd, "_LEAST_ROWS", 1 if case[0] == "graph" else 3)
    assert gradcheck(dynamics(*case), inputs(), fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(dynamics(*case), inputs(), fast_mode=True)


@pytest.mark.parametrize("shape", [(30,), (30, 2), (2, 30, 1)])
def test_hk_is_the_plain_loop(shape, path):
    model = sdn.Lagrangian(points(*shape), sdn.Distance(0.3))
    states = sdn.rollout(model, optim.BCD(model), 3)
    assert states.shape == (4, *shape) and sdn.rollout(model, optim.BCD(model), 0).shape == (1, *shape)
    last = states[:, -1] if len(shape) == 3 else states
    np.testing.assert_allclose(last.detach(), plain.trajectory(lambda x: plain.hk(x, 0.3), last[0].detach(), 3))
    # Every step is an average, so the weights of the starts add up to 1.
    states[-1].sum().backward()
    assert model.x.grad.sum().item() == pytest.approx(model.x.numel())


def test_the_jacobian_of_degroot_is_its_matrix():
    weights = points(4, 4) / points(4, 4).sum(1, keepdim=True)
    model = sdn.Lagrangian(None, sdn.Distance(0), dual=sdn.Fixed(), graph=sdn.Graph.from_matrix(weights))
    start = points(4).requires_grad_()
    optimizer = optim.BCD([start])
    for jacobian in (func.jacrev, func.jacfwd):
        torch.testing.assert_close(
            jacobian(lambda x: sdn.rollout(model, optimizer, 2, x)[-1])(start), weights @ weights
        )
    vectorised = torch.autograd.functional.jacobian(
        lambda x: sdn.rollout(model, optimizer, 1, x)[-1], start, vectorize=True
    )
    torch.testing.assert_close(vectorised, weights)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"transform": "log"}, lambda model: optim.BCD(model)),
        ({"space": sdn.Sphere()}, lambda model: optim.BCD(model)),
        ({}, lambda model: optim.Subgradient(model, 0.1, normalize=False)),
    ],
)
def test_the_jacobian_at_rest_is_not_the_identity(options, method):
    model = sdn.Lagrangian(torch.tensor([[0.6, 0.8]] * 3, dtype=torch.float64), sdn.Distance(1), **options)
    start = model.x.detach().clone().requires_grad_()
    assert torch.equal(sdn.rollout(model, method(model), 1)[-1], start)
    assert gradcheck(lambda x: sdn.rollout(model, method(model), 1, x), start)


@pytest.mark.parametrize(
    "case",
    [("eps", method) for method in ("entropy", "own mirror", "subgradient", "rule")]
    + [(kind, "bcd") for kind in ("beta and eps", "inside phi", "graph", "log", "mass", "sphere", "nearest")]
    + [("inside f", "quasi_newton"), ("augmented", "saddle_flow")],
)
def test_the_transforms_of_torch_func(case):
    def loss(*arguments):
        return (dynamics(*case)(*arguments)[-1] * X).sum()

    first, second = inputs(), [(0.9 * value).detach().requires_grad_() for value in inputs()]
    expected = [torch.autograd.grad(loss(*member), member) for member in (first, second)]
    batch = [torch.stack(pair).detach() for pair in zip(first, second, strict=True)]
    found = func.vmap(func.grad(loss, (0, 1, 2)))(*batch)
    torch.testing.assert_close(found, tuple(map(torch.stack, zip(*expected, strict=True))))
    with torch.no_grad():
        alone = func.vmap(loss, (None, 0, None))(X, batch[1], 0.6)
    assert alone[0].item() == pytest.approx(loss(*first).item())


def test_torch_func_reaches_the_start_of_a_model_that_is_built_inside():
    def last(x0, given):
        model = sdn.Lagrangian(X if given else x0, **PARTS["sphere"](0.5))
        return sdn.rollout(model, optim.BCD(model), 1, x0 if given else None)[-1]

    for transform in (func.jacrev, func.jacfwd):
        torch.testing.assert_close(transform(last)(X, False), transform(last)(X, True))


def test_a_norm_in_g_has_its_gradient_where_agents_have_merged():
    def slope(measurement):
        model = sdn.Lagrangian([[0, 0], [0, 0], [1, 2], [1, 2]], measurement, dual=SMOOTH)
        return torch.autograd.grad((sdn.rollout(model, optim.BCD(model, m=1), 2)[-1] * X[:4]).sum(), model.x)

    torch.testing.assert_close(slope(lambda a, b: ((a - b).norm(dim=-1) ** 2 - 4) / 2), slope(sdn.Distance(2)))


class Outer(nn.Module):
    """Its g reads a parameter that the Lagrangian does not hold."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(number(0.5))
        self.model = sdn.Lagrangian(X, lambda a, b: soft(self.scale * a, b), dual=sdn.Transfer.logistic(number(6.0)))
        self.optimizer = optim.BCD(self.model, m=1)

    def forward(self):
        return (sdn.rollout(self.model, self.optimizer, 2)[-1] * X).sum()


def test_functional_call_reaches_the_state_the_parts_and_a_closure():
    outer, changed = Outer(), Outer()
    with torch.no_grad():
        tensors = {**dict(changed.named_parameters()), **dict(changed.named_buffers())}
        values = {name: tensor.mul_(1.2).clone() for name, tensor in tensors.items()}
    expected = dict(zip(tensors, torch.autograd.grad(changed(), list(tensors.values())), strict=True))
    assert len(expected) == 3
    torch.testing.assert_close(func.grad(lambda given: func.functional_call(outer, given, ()))(values), expected)


@pytest.mark.parametrize("method", ["subgradient", "rule", "saddle_flow"])
def test_it_goes_on_from_the_optimizers_memory_and_changes_nothing(method):
    model = sdn.Lagrangian(X, **PARTS["augmented" if method == "saddle_flow" else "eps"](0.5))
    optimizer = METHODS[method](model, 0.6)
    sdn.simulate(model, optimizer, 2)
    before = copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))
    states = sdn.rollout(model, optimizer, 3)
    torch.testing.assert_close((model.state_dict(), optimizer.state_dict()["state"]), before, rtol=0, atol=0)
    torch.testing.assert_close(states, sdn.simulate(model, optimizer, 3).states)


def test_a_rule_may_update_its_memory_in_place():
    class Momentum(optim.Rule):
        def move(self, sums, group):
            velocity = self.state[sums.parameter].setdefault("velocity", torch.zeros_like(sums.x))
            return -group["lr"] * velocity.mul_(0.5).add_(sums.force)

    model = sdn.Lagrangian(X, sdn.Distance(0.6))
    assert gradcheck(lambda lr: sdn.rollout(model, Momentum(model, lr), 3), number(0.1))


def test_a_self_weight_has_a_gradient_and_may_be_batched():
    def step(weight):
        model = sdn.Lagrangian([0, 1], sdn.Distance(2))
        return sdn.rollout(model, optim.BCD(model, self_weight=weight), 1)[1, 0]

    weights = number([1.0, 3.0])
    torch.testing.assert_close(func.vmap(step)(weights), 1 / (1 + weights))
    torch.testing.assert_close(func.vmap(func.grad(step))(weights), -1 / (1 + weights) ** 2)
    assert torch.autograd.grad(step(weights), weights)[0].tolist() == [-0.25, 0]
    model = sdn.Lagrangian([0, 1], sdn.Distance(2))
    assert sdn.simulate(model, optim.BCD(model, self_weight=weights), 1).x.tolist() == [0.5, 0.75]


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("m", lambda p: optim.BCD(sdn.Lagrangian(X, soft), m=p)),
        ("decay", lambda p: optim.Subgradient(sdn.Lagrangian(X, soft), decay=p)),
        ("init", sdn.Continuous),
        ("W", lambda p: sdn.Graph.from_matrix(p.expand(2, 2))),
    ],
)
def test_a_constant_says_that_it_is_one(name, build):
    with pytest.warns(UserWarning, match=f"{name} is a constant"):
        build(number(0.5))
    with pytest.raises(ValueError, match=f"cannot batch {name}"):
        func.vmap(build)(points(2))


@pytest.mark.parametrize("where", ["g", "phi", "f", "in place"])
def test_a_part_that_changes_before_the_backward_pass_is_noticed(where):
    numbers = dict.fromkeys(("g", "phi", "f"), 1.0)
    dual = sdn.Transfer(lambda g: torch.exp(-numbers["phi"] * g))
    measurement = sdn.Distance(0.5) if where == "in place" else lambda xi, xj: soft(xi, xj) - numbers["g"]
    model = sdn.Lagrangian(X, measurement, lambda x: numbers["f"] * x.cosh().sum(-1), dual)
    loss = sdn.rollout(model, optim.BCD(model, m=2), 2).sum()
    model.x.data += 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loss.backward(retain_graph=True)
    numbers[where] = 2.0
    if where == "in place":
        measurement.eps.mul_(2)
    with pytest.warns(UserWarning, match="has changed since the forward pass"):
        loss.backward()


def test_a_checkpoint_runs_its_function_twice():
    p, x, calls = number(0.5), X.clone().requires_grad_(), []
    model = sdn.Lagrangian(None, **PARTS["inside f"](p))

    def loss(x):
        calls.append(None)
        return model(sdn.rollout(model, optim.QuasiNewton([x]), 2, x)[-1])

    gradients = torch.autograd.grad(checkpoint(loss, x, use_reentrant=False), (x, p))
    assert len(calls) == 2
    torch.testing.assert_close(gradients, torch.autograd.grad(loss(x), (x, p)))


def test_it_says_that_it_calls_no_hook():
    model = sdn.Lagrangian(X, sdn.Distance(0.5))
    model.x.register_hook(torch.sign)
    with pytest.warns(UserWarning, match="no hook"):
        sdn.rollout(model, optim.BCD(model), 1)


def test_a_rule_may_learn():
    class Learnt(optim.Rule):
        def __init__(self, params, gain):
            super().__init__(params)
            self.gain = gain

        def move(self, sums, group):
            return -self.gain * sums.force

    model = sdn.Lagrangian(X, sdn.Distance(0.6))
    assert gradcheck(lambda gain: sdn.rollout(model, Learnt(model, gain), 2), number(0.2))


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        (lambda p: {"measurement": sdn.Distance(p)}, "measurement.eps: under Aligned"),
        (lambda p: {"measurement": sdn.Product(p), "dual": sdn.Conflicting()}, "measurement.threshold"),
        (lambda p: {"measurement": lambda xi, xj: soft(xi, xj) - p}, "a tensor inside g"),
        (lambda p: {"measurement": sdn.Averaging(sdn.Distance(p)), "dual": sdn.Nearest(1)}, "g.eps: under Nearest"),
    ],
)
def test_it_says_that_a_sharp_dual_gives_a_bound_no_gradient(parts, name):
    def last(p):
        model = sdn.Lagrangian(X, **parts(p))
        return sdn.rollout(model, optim.BCD(model, m=1), 1).square().sum()

    with pytest.warns(UserWarning, match=name) as caught:
        last(number(0.5))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="no gradient"):
        assert func.grad(last)(number(0.5)) == 0
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("error")
        last(number(0.5))


def test_what_the_graph_keeps_is_linear_in_the_agents():
    def kept(n):
        sizes = []
        model = sdn.Lagrangian(points(n), sdn.Distance(number(0.2)), dual=SMOOTH)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            states = sdn.rollout(model, optim.BCD(model), 2)
            forward = sum(sizes)
            states.square().sum().backward()
        return forward, max(sizes)

    (small, _), (large, largest) = kept(400), kept(800)
    assert large <= 2 * small and largest <= 2**18 < 800**2


class Penalised(sdn.Lagrangian):
    def forward(self):
        return super().forward() + self.x.square().sum()


class Clipped(optim.BCD):
    def step(self, closure=None):
        super().step(closure)
        self.param_groups[0]["params"][0].data.clamp_(0, 1)


MISTAKES = {
    "leave out Penalised.forward": lambda m: (s := Penalised(X, soft), optim.BCD(s, m=1), 1),
    "leave out Clipped.step": lambda m: (m, Clipped(m), 1),
    "line_search=True its length": lambda m: (m, optim.QuasiNewton(m, line_search=True), 1),
    "target=0.0 its length": lambda m: (m, optim.Subgradient(m, target=0), 1),
    "Gossip's is not": lambda m: (m, optim.Gossip(m), 1),
    "got SGD": lambda m: (m, torch.optim.SGD(m.parameters()), 1),
    "does not hold": lambda m: (m, optim.BCD(copy.deepcopy(m)), 1),
    "steps must be": lambda m: (m, optim.BCD(m), -1),
    "model must be": lambda m: (X, optim.BCD(m), 1),
    r"x0\[1\] is nan": lambda m: (m, optim.BCD(m), 1, [1, np.nan]),
    "must be positive": lambda m: (m, optim.MirrorDescent(m), 1, -X),
    "x0=None": lambda m: (sdn.Lagrangian(None, soft), optim.BCD(m), 1),
    "use optim.SaddleFlow": lambda m: (s := sdn.Lagrangian(X, soft, dual=sdn.Continuous()), optim.BCD(s, m=1), 1),
    "transform's domain": lambda m: (s := sdn.Lagrangian(X, soft, transform="log"), optim.BCD(s, m=1), 1, -X),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    arguments = MISTAKES[message](sdn.Lagrangian(X, sdn.Distance(0.5)))
    with pytest.raises(ValueError, match=message):
        sdn.rollout(*arguments)
