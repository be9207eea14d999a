"""Generated kernels, with and without pruning, against the path in plain torch."""

import math
import warnings

import numpy as np
import plain
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsdn as sdn
from torchsdn.engines.dense import block_sums
from torchsdn.engines.formula import is_plainly_symmetric
from torchsdn.formulas.pairs import Formula


def points(*shape, seed=0, dtype=torch.float64):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)).to(dtype)


def agrees(model, curvature=False, tolerance=1e-11):
    evaluator = model.evaluator()
    problem = evaluator.problem()
    x, mu = problem.like, evaluator.stored(problem)
    with torch.no_grad():
        found, wanted = evaluator.sums(problem, x, mu, curvature), block_sums(problem, x, mu, curvature)
    assert isinstance(problem.formula, Formula), problem.formula
    for name in ("degree", "force", *["curvature"] * curvature):
        ours, theirs = getattr(found, name), getattr(wanted, name)
        torch.testing.assert_close(
            ours,
            theirs,
            rtol=tolerance,
            atol=tolerance * float(theirs.abs().max()),
            msg=lambda text, name=name: f"{name}: {text}",
        )
    scale = float(wanted.totals[:, 2].max())
    torch.testing.assert_close(found.totals[:, :2], wanted.totals[:, :2], rtol=tolerance, atol=tolerance * scale)
    return found, wanted


def squared(a, b):
    return ((a - b) ** 2).sum(-1)


MATRIX, CENTER = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64), points(2)
WRITTEN = {
    "norms": lambda a, b: (
        (a - b).norm(dim=-1) + (a - b).norm(1, -1) + (a - b).norm(math.inf, -1) + (a - b).norm(3, -1) - 0.7
    ),
    "slices": lambda a, b: (
        (a[..., 0] - b[..., 0]).abs() ** 1.5 + (a - b)[..., 1:].square().mean(-1) + (a - b)[..., [1, 0]].prod(-1) - 0.05
    ),
    "matrices": lambda a, b: (
        ((a - b) @ MATRIX * (a - b)).sum(-1)
        + torch.einsum("...i,ij,...j", a - b, MATRIX, a - b)
        + (a - b) @ CENTER
        - 0.1
    ),
    "circle": lambda a, b: ((a - b - (a - b).round()) ** 2 + ((a - b + 0.5) % 1 - 0.5).abs()).sum(-1) - 0.3,
    "waves": lambda a, b: (
        (1 - torch.cos(7 * (a - b))).sum(-1) + torch.sin(a * b).tanh().amax(-1) + torch.tan(a - b).amin(-1) - 0.5
    ),
    "angles": lambda a, b: (
        torch.acos(torch.cosine_similarity(a, b, -1).clamp(max=0.9999))
        + torch.atan2(*(a + b).unbind(-1)) * (a * b).asin().atan().sum(-1)
        - 0.5
    ),
    "logs": lambda a, b: (
        (a.log() - b.log()).pow(2).sum(-1).log1p() + (a - b).sinh().erf().expm1().sum(-1) + 2 ** squared(a, b) - 1.3
    ),
    "kinks": lambda a, b: (
        torch.where(a > b, (a - b).relu(), torch.maximum(b - a, a / 9)).max(-1).values
        + torch.minimum(a, b).sigmoid()[..., 0]
        - 0.8
    ),
    "layers": lambda a, b: torch.nn.functional.softplus(torch.cat([a - b, b - a], -1) * 9).logsumexp(-1) - 3,
    "in place": lambda a, b: (a - b).abs_().pow_(2).sum(-1).add_(torch.zeros(a.shape[:-1])).sub_(0.04),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_what_people_write_is_traced_and_pruned(name):
    found, _ = agrees(
        sdn.Lagrangian(points(300, 2) + 0.01 - 0.02 * points(300, 2), WRITTEN[name], engine="tree"), True, 1e-9
    )
    assert 0 < found.degree.mean() < 299


def filled_in(a, b):
    gap, total = a - b, torch.zeros(a.shape[:-1], dtype=a.dtype)
    first = gap[..., 0]
    gap[gap > 0.5] -= 1
    gap[..., 0] *= 2
    gap[..., [1]] = gap[..., 1:] / 3
    total += first**2
    far = total > 0.1
    total[far] = (gap[far] ** 2).sum(1) * 2
    return total + gap[..., 1].abs() - 0.3


def partly_held(a, b):
    with torch.no_grad():
        factor = 1 + squared(a, b)
    return factor * squared(a, b) - 0.2


SPELT = {
    "assignments": filled_in,
    "no_grad": partly_held,
    "a root of a clamp": lambda a, b: squared(a, b).relu().sqrt() - (0.2 - squared(a, b)).clamp(min=0) ** 0.7 - 0.6,
    "a scaled norm": lambda a, b: ((a - b).norm(dim=-1) / 0.3) ** 2 + (a - b).norm(dim=-1) ** 1.5 - 1,
    "huber": lambda a, b: torch.nn.functional.huber_loss(a, b, "none", 0.2).sum(-1) + (a - b).std(-1) - 0.2,
    "layer_norm": lambda a, b: torch.nn.functional.layer_norm(a + b, (2,), eps=0.1)[..., 0],
    "picking": lambda a, b: torch.nn.functional.pad(a - b, (1, 0), value=2).gather(-1, a.argmax(-1, True)) - 0.3,
}


@pytest.mark.parametrize("name", SPELT)
def test_slopes_are_autograd_s_also_where_agents_coincide(name):
    agrees(sdn.Lagrangian(points(20, 2).repeat(2, 1), SPELT[name]), True, 1e-4 if "norm" in name else 1e-9)


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda ctx, gap: gap.round())
    backward = staticmethod(lambda ctx, outer: outer)


def with_one_buffer(a, b):
    scale = torch.ones(1)
    first = scale * (a - b)
    return first.detach() ** 2 + scale.fill_(3).clone() * (a - b) - 9


@pytest.mark.parametrize(
    ("g", "force"), [(lambda a, b: StraightThrough.apply(a - b) - 9, [1, 1]), (with_one_buffer, [3, 0])]
)
def test_what_a_kernel_would_get_wrong_is_left_to_torch(g, force):
    model = sdn.Lagrangian([0.0, 2.0], g)
    model().backward()
    assert model.x.grad.tolist() == force


UNARY = [
    *(torch.abs, torch.neg, torch.square, torch.sin, torch.cos, torch.tanh, torch.sigmoid, torch.relu, torch.round),
    lambda a: (1 + a * a).sqrt(),
    lambda a: (-a.abs()).exp(),
    lambda a: (0.1 + a * a).log(),
    lambda a: (0.2 + a.abs()) ** -1.3,
    lambda a: a.clamp(-0.31, 0.43),
    lambda a: a % 0.37,
    lambda a: 3.1 * a - 0.7,
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.minimum,
    torch.maximum,
    lambda a, b: a / (1.5 + b.sin()),
    lambda a, b: torch.where(a > 0.123, a, b),
]
OWN = points(200, seed=5)
LEAVES = [
    lambda a, b, i, j: (a - b)[..., 0],
    lambda a, b, i, j: (a - b)[..., 1],
    lambda a, b, i, j: (a * b).sum(-1),
    lambda a, b, i, j: a[..., 0] * OWN[j],
    lambda a, b, i, j: b[..., 1] - OWN[i],
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.one_of(
        st.builds(lambda f, e: lambda *pair: f(e(*pair)), st.sampled_from(UNARY), inner),
        st.builds(lambda f, e, h: lambda *pair: f(e(*pair), h(*pair)), st.sampled_from(BINARY), inner, inner),
    ),
    max_leaves=6,
)


class Drawn(sdn.Measurement):
    def __init__(self, function, level=0.0):
        super().__init__()
        self.function, self.level = function, level

    def forward(self, xi, xj, i, j):
        return self.function(xi, xj, i, j) + 1e-3 * (xi - xj).sum(-1) - self.level


@settings(max_examples=30)
@given(EXPRESSIONS, st.sampled_from([sdn.Aligned, sdn.Conflicting]), st.sampled_from([0.1, 0.5, 0.9]))
def test_random_expressions(function, dual, share):
    x, everyone = points(200, 2) * 3 - 1, torch.arange(200)
    level = Drawn(function)(*torch.broadcast_tensors(x[:, None], x[None]), everyone[:, None], everyone).quantile(share)
    agrees(sdn.Lagrangian(x, Drawn(function, float(level) + 1e-7), dual=dual(), engine="tree"), True, 1e-9)


@pytest.mark.parametrize(
    ("g", "symmetric"),
    [
        (lambda a, b, i, j: (1 + squared(a, b)).sqrt() - OWN[i] * OWN[j] - (a * b).sum(-1), True),
        (lambda a, b, i, j: ((a - b - (a - b).round()).cos() + (a - b).sin() * (b - a)).sum(-1), True),
        (lambda a, b, i, j: torch.maximum(a, b).sum(-1) * (i - j).abs(), True),
        (lambda a, b, i, j: squared(a, b) - OWN[i], False),
        (lambda a, b, i, j: (a - b).sin().sum(-1), False),
        (lambda a, b, i, j: (a / b + (a - b).exp()).sum(-1), False),
        (lambda a, b, i, j: ((a - b) * (a + b)).sum(-1), False),
        (lambda a, b, i, j: squared(a, b.flip(-1) * 2), False),
    ],
)
def test_symmetry_is_read_from_the_formula(g, symmetric):
    measurement = type("Own", (sdn.Measurement,), {"forward": staticmethod(g)})()
    assert is_plainly_symmetric(sdn.Lagrangian(points(9, 2), measurement).evaluator().problem()) == symmetric


def ring(n):
    return sdn.Graph(
        np.repeat(np.arange(n), 11), (np.arange(n)[:, None] + np.arange(1, 12)).ravel() % n, points(11 * n) + 0.5
    )


def step_down(g):
    return (g < 0.01).to(g.dtype) + (g < 0.02) * (1 + g.relu()) ** -2


DUALS = {
    "logistic": lambda: sdn.Transfer.logistic(3000),
    "exponential": lambda: sdn.Transfer.exponential(900),
    "integral": lambda: sdn.Transfer(lambda g: (-40 * g).exp(), lambda g: -(-40 * g).exp() / 40),
    "quadrature": lambda: sdn.Transfer(step_down),
    "fixed": sdn.Fixed,
    "nearest": lambda: sdn.Nearest(5),
    "augmented": lambda: sdn.Augmented(3.0, init=0.2),
}


@pytest.mark.parametrize(
    ("name", "graph"), [(name, graph) for name in DUALS for graph in (False, True)[: 1 + (name != "nearest")]]
)
def test_every_dual_with_masses_on_a_torus_in_an_ensemble(name, graph):
    parts = {
        "dual": DUALS[name](),
        "graph": ring(300) if graph else None,
        "mass": points(2, 300, seed=1) + 0.5,
        "space": sdn.Torus(),
    }
    agrees(sdn.Lagrangian(points(2, 300, 1), sdn.Distance(0.1 * points(2, 300, seed=2)), **parts))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_tree_settles_weighted_cells_and_merged_clusters(dtype):
    x = torch.cat([points(500, 2, dtype=dtype), points(3, 2, dtype=dtype).repeat(100, 1)])
    for measurement, mass in ((sdn.Distance(0.3), points(800) + 1), (lambda a, b: squared(a, b) - 0.09, None)):
        model = sdn.Lagrangian(x, measurement, mass=mass)
        agrees(model, True, 200 * torch.finfo(dtype).eps)
        assert model.engine == "tree"


def test_a_factor_that_all_of_many_coordinates_share():
    agrees(sdn.Lagrangian(points(20, 7).repeat(2, 1), lambda a, b: (a - b).norm(dim=-1) / 3 - 0.3), True)


@pytest.mark.parametrize("d", [1, 3])
def test_where_everyone_listens_to_everyone(d):
    agrees(sdn.Lagrangian(points(2, 99, d) + 1e6, sdn.Distance(points(2, 99)), dual=sdn.Fixed()), True, 1e-14)


def test_a_float64_table_in_a_float32_model_leaves_the_check_its_teeth():
    model = sdn.Lagrangian(
        points(200, dtype=torch.float32), Drawn(lambda a, b, i, j: squared(a, b) / 2 - OWN[i] * OWN[j] / 20)
    )
    found, wanted = agrees(model, tolerance=1e-5)
    assert wanted.totals[0, 2] < found.totals[0, 2] < 20 * wanted.totals[0, 2]


@pytest.mark.parametrize("dual", [sdn.Aligned, sdn.Conflicting])
def test_a_g_that_is_linear_in_xj_is_added_at_a_cell_s_mean(dual):
    model = sdn.Lagrangian(points(2, 900, 2) * 4 - 2, sdn.Product(), dual=dual(), mass=points(900) + 0.5)
    found, wanted = agrees(model, True, 1e-14)
    assert model.engine == "tree" and (found.totals[:, 2] > wanted.totals[:, 2]).all()


def test_a_small_table_of_bounds_between_groups_still_prunes():
    group = torch.arange(400) % 2
    found, _ = agrees(
        model := sdn.Lagrangian(
            points(400, 1), Drawn(lambda a, b, i, j: squared(a, b) - MATRIX[group[i], group[j]] / 99)
        )
    )
    assert model.engine == "tree" and found.degree.min() > 0


def test_a_lone_agent_follows_its_faint_neighbours():
    x = torch.cat([points(999, 2) * 0.5, torch.tensor([[0.8, 0.8]])])
    model = sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Transfer.exponential(5000))
    found, wanted = agrees(model)
    assert model.engine == "tree" and 0 < wanted.degree[0, -1] < 1e-190
    torch.testing.assert_close(found.degree, wanted.degree, rtol=1e-12, atol=0)
    torch.testing.assert_close(found.force[0, -1], wanted.force[0, -1], rtol=1e-12, atol=0)


def test_a_change_between_steps_is_seen_and_compiles_nothing(monkeypatch):
    held = {"reach": 0.5, "tensor": torch.tensor(1.0, dtype=torch.float64), "branch": False}

    def g(a, b):
        return (a - b).abs() - 1 if held["branch"] else (a - b) ** 2 / held["reach"] - held["tensor"]

    model = sdn.Lagrangian([0.0, 0.6, 1.5], g)
    assert model.degree().tolist() == [1, 1, 0]
    with monkeypatch.context() as patch:
        patch.setattr("torchsdn.engines.kernels.entries.address_of", None)
        held["reach"] = 0.3
        assert model.degree().tolist() == [0, 0, 0]
        held["reach"] = 1
        assert model.degree().tolist() == [1, 2, 1]
        held["tensor"].fill_(9)
        assert model.degree().tolist() == [2, 2, 2]
    held["branch"] = True
    assert model.degree().tolist() == [1, 2, 1]


def test_a_scheduler_s_change_is_seen_at_the_next_step():
    x, held = points(30), {"eps": 0.3}
    model = sdn.Lagrangian(x, lambda a, b: ((a - b) ** 2 - held["eps"] ** 2) / 2)
    optimizer = sdn.optim.BCD(model, m=1)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: held.update(eps=0.3 / (1 + step)) or 1)
    result = sdn.simulate(model, optimizer, 2, scheduler=scheduler)
    np.testing.assert_allclose(result.x, plain.hk(plain.hk(x.numpy(), 0.3), 0.15))
    assert result.rose.all() and result.certificate.verdict == "holds"


def test_what_cannot_be_traced_warns_once_and_only_if_large():
    def g(a, b):
        return torch.special.i0(a - b) - 1.01

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in (20, 600):
            model = sdn.Lagrangian(points(n), g)
            sdn.simulate(model, sdn.optim.BCD(model, m=1), 2)
    assert len(caught) == 1 and "uses i0" in str(caught[0].message)


def test_an_index_beyond_its_tensor_is_torch_s_error():
    measurement = Drawn(lambda a, b, i, j: OWN[j + shift])
    shift = 0
    model = sdn.Lagrangian(points(200, 2), measurement)
    shift = 1
    for ask in (model.degree, model.network):
        with pytest.raises(IndexError):
            ask()


@pytest.mark.parametrize("dual", [sdn.Aligned, DUALS["nearest"], DUALS["logistic"]])
def test_the_network_has_the_links_of_a_plain_comparison(dual):
    x = points(2, 600, 2)
    g = (squared(x[:, :, None], x[:, None]) - 0.05**2) / 2 + torch.diag(torch.full((600,), math.inf))
    model = sdn.Lagrangian(x, sdn.Distance(0.05), dual=dual())
    weights = {sdn.Aligned: g <= 0, sdn.Nearest: g <= g.kthvalue(5, keepdim=True).values}.get(
        type(model.dual), (-3000 * g).sigmoid()
    )
    torch.testing.assert_close(model.network().to_dense(), weights.double(), rtol=1e-11, atol=1e-300)


def test_a_network_with_a_hub_and_a_table_costs_what_its_links_cost(monkeypatch):
    reach = torch.zeros(3000, dtype=torch.float64).index_fill(0, torch.tensor(0), 9)
    model = sdn.Lagrangian(torch.arange(3000.0) / 2000, Drawn(lambda a, b, i, j: 1e9 * squared(a, b) - 1e9 * reach[i]))
    monkeypatch.setattr("torchsdn._checks.memory", lambda: 10**6)
    monkeypatch.setattr("torchsdn.engines.network._by_blocks", None)
    assert model.network().indices().tolist() == [[0] * 2999, list(range(1, 3000))]


def test_a_drift_may_count_what_a_mask_picks():
    model = sdn.Lagrangian([0.0, 1.0, 2.0], sdn.Distance(0))
    sdn.simulate(model, sdn.optim.BCD(model), 9, variants=sdn.Drift(lambda x: len(x[x > -1]) + 0 * x))
    assert model.x.tolist() == [27, 28, 29]


def test_a_network_that_would_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"about [\d,]+ links"):
        sdn.Lagrangian(points(200_000), sdn.Distance(2)).network()


def test_models_with_equal_settings_share_a_formula_but_not_its_numbers():
    x = torch.linspace(-1, 1, 9, dtype=torch.float64)

    def model(beta=3.0, weight=2.0):
        return sdn.Lagrangian(x, sdn.Product(0.25), sdn.Quadratic(weight=weight), sdn.Transfer.exponential(beta))

    def expected(beta, weight):
        energy = (1 - torch.exp(-beta * (x[:, None] * x - 0.25))) / beta
        return float(energy.fill_diagonal_(0).sum() / 2 + weight * x.square().sum() / 2)

    first, second = model(), model()
    assert first().item() == second().item() == pytest.approx(expected(3, 2), rel=1e-13)
    first.dual.beta.fill_(1.5)
    first.potential.weight.numpy()[...] = 4
    assert second().item() == pytest.approx(expected(3, 2), rel=1e-13)
    assert first().item() == pytest.approx(expected(1.5, 4), rel=1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gap", [1e-9, 0.5, 3e3, 1e8, 1e25])
def test_asinh_has_the_same_slope_on_both_sides(gap, dtype):
    model = sdn.Lagrangian(torch.tensor([0, gap], dtype=dtype), lambda a, b: (a - b).asinh() ** 2, dual=sdn.Fixed())
    model().backward()
    slope = 2 * np.arcsinh(gap) / np.hypot(1, gap)
    torch.testing.assert_close(
        model.x.grad, model.x.new_tensor([-slope, slope]), rtol=16 * torch.finfo(dtype).eps, atol=0
    )
