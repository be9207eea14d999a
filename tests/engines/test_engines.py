"""Every engine is held to the dense reference, and the reference to a plain loop."""

import contextlib
import copy
import math
import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsdn as sdn
from torchsdn.engines import compiled
from torchsdn.engines.dense import block_sums
from torchsdn.engines.problem import ENERGY, LYAPUNOV, MAGNITUDE, NEAR_TIES, pure_torch
from torchsdn.engines.select import ENGINES

DUALS = {
    "aligned": sdn.Aligned,
    "conflicting": sdn.Conflicting,
    "fixed": sdn.Fixed,
    "exponential": lambda: sdn.Transfer.exponential(8.0),
    "logistic": lambda: sdn.Transfer.logistic(40.0),
}
STARTS = {
    "uniform": lambda rng, shape: rng.random(shape),
    "exact ties": lambda rng, shape: rng.integers(0, 6, shape) / 8,
    "rounded ties": lambda rng, shape: rng.integers(0, 8, shape) * 0.1,
    "duplicates": lambda rng, shape: rng.random((5, shape[2]))[rng.integers(0, 5, shape[:2])],
    "nearly equal": lambda rng, shape: rng.integers(0, 3, shape) * 0.3 + rng.integers(0, 4, shape) * 1e-16,
}
# 0.5 and 0.625 are the long sides of right triangles on the lattices.
BOUNDS = [0.0, 0.1, 0.125, 0.3, 0.5, 0.625, 5.0]


@pytest.fixture(autouse=True)
def one_thread():
    """Spares compiling every kernel a second time. One test shows that threads change nothing."""
    with threads(1):
        yield


def uniform(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).random(shape))


def random_graph(n, kind, seed=0):
    rng = np.random.default_rng(seed)
    # Agent 0 is a hub, and some agents have no edge.
    ends = rng.integers(0, n, (2, 3 * n)) * (rng.random((2, 3 * n)) < 0.8)
    i, j = np.unique(ends if kind == "directed" else np.sort(ends, 0), axis=1)
    weight = None if kind == "plain" else rng.integers(-2, 9, len(i)) / 4
    return sdn.Graph(i, j, weight, n=n, directed=kind == "directed")


@st.composite
def problems(draw, engine, most=600):
    """A problem for the engine, with some of an ensemble's runs and some of the rows, and its state."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    runs, n = rng.choice([1, 1, 3]), rng.choice([n for n in (1, 2, 3, 15, 16, 17, 33, 70, 150, 600) if n <= most])
    shape = runs, n, 1 if engine == "sorted" else rng.choice([1, 2, 3, 4, 5, 7, 13]) if rng.random() < 0.6 else 2
    dtype = draw(st.sampled_from([torch.float64, torch.float32]))
    offset = rng.choice([0, 0, -3, 1e9 if dtype == torch.float64 else 1e4])
    x = torch.tensor(STARTS[draw(st.sampled_from(list(STARTS)))](rng, shape) + offset, dtype=dtype)
    eps = rng.choice(BOUNDS, draw(st.sampled_from([(), (n,), (runs, 1), (runs, n)])))
    dual = draw(st.sampled_from(list(DUALS)[:2] if engine in ("sorted", "tree") else list(DUALS)))
    eps = eps.clip(max=1) if dual == "exponential" else eps
    graph = random_graph(n, rng.choice(["plain", "weighted", "directed"]), rng) if engine == "edges" else None
    model = sdn.Lagrangian(x, sdn.Distance(eps), dual=DUALS[dual](), graph=graph, engine=engine)
    live = [0, 2] if runs > 1 and draw(st.booleans()) else None
    problem = model.evaluator().problem(runs=live and torch.tensor(live))
    if ENGINES[engine].shares_agents and draw(st.booleans()):
        first = rng.integers(n)
        problem = replace(problem, rows=range(first, rng.integers(first, n) + 1))
    return problem, x if live is None else x[live]


def assert_same_sums(found, wanted, problem, x):
    epsilon, tiny = torch.finfo(x.dtype).eps, torch.finfo(x.dtype).tiny
    assert (found.degree.dtype, found.force.dtype, found.totals.dtype) == (x.dtype, x.dtype, torch.float64)
    assert (found.degree.shape, found.force.shape) == (wanted.degree.shape, wanted.force.shape)
    weights = wanted.degree
    if problem.links is not None and problem.links.weight is not None:
        links = copy.copy(problem.links)
        links.weight = links.weight.abs()
        weights = block_sums(replace(problem, links=links), x, None, False).degree
    if isinstance(problem.dual, sdn.Transfer):
        # Rounding β·g moves a weight by that many units, and β·g is below 150 here.
        epsilon_of_weight = 150 * epsilon
        assert ((found.degree - wanted.degree).abs() <= epsilon_of_weight * weights + tiny).all()
    else:
        epsilon_of_weight = 0
        assert torch.equal(found.degree, wanted.degree)
    width = (x.amax(1) - x.amin(1)).unsqueeze(1)
    allowed = (8 * epsilon + epsilon_of_weight) * weights.unsqueeze(2) * width + tiny
    assert ((found.force - wanted.force).abs() <= allowed).all()
    assert torch.equal(found.curvature.expand_as(found.force), found.degree.unsqueeze(2).expand_as(found.force))
    assert torch.equal(found.totals[:, NEAR_TIES] > 0, wanted.totals[:, NEAR_TIES] > 0)
    size = found.totals[:, MAGNITUDE]
    for column in (ENERGY, LYAPUNOV):
        assert ((found.totals[:, column] - wanted.totals[:, column]).abs() <= 4 * epsilon * size).all()
    return size


@pytest.mark.parametrize("engine", ["dense", "sorted", "tree", "edges"])
@settings(max_examples=120)
@given(data=st.data())
def test_every_engine_agrees_with_the_dense_reference(engine, path, device, data):
    problem, x = data.draw(problems(engine, most=150 if engine == "dense" else 600))
    wanted = block_sums(problem, x, None, True)
    size = assert_same_sums(ENGINES[engine]().sums(problem, x, None, True), wanted, problem, x)
    # An inflated magnitude would excuse any energy. The sorted engine's terms are others, and larger.
    if engine != "sorted":
        torch.testing.assert_close(size, wanted.totals[:, MAGNITUDE], rtol=1e-4, atol=0)


def plain_pair(dual, excess):
    """λ and ψ from 2g."""
    g, name = float(excess) / 2, type(dual).__name__
    if name in ("Aligned", "Conflicting", "Fixed"):
        linked = {"Aligned": excess <= 0, "Conflicting": excess > 0, "Fixed": True}[name]
        return float(linked), g * linked
    beta = float(dual.beta)
    if name == "Exponential":
        return math.exp(-beta * g), -math.expm1(-beta * g) / beta
    return 1 / (1 + math.exp(beta * g)), -math.log1p(math.expm1(-beta * g) / 2) / beta


@pytest.mark.parametrize("engine", ["dense", "edges"])
@settings(max_examples=100)
@given(data=st.data())
def test_the_dense_reference_agrees_with_a_plain_loop(engine, data):
    problem, x = data.draw(problems(engine, most=17))
    (runs, n, d), states, epsilon = x.shape, x.numpy(), torch.finfo(x.dtype).eps
    bounds, strengths = problem.bounds.expand(runs, n).numpy(), 1 - np.eye(n)
    if (links := problem.links) is not None:
        strengths = np.zeros((n, n))
        strengths[links.i.numpy(), links.j.numpy()] = 1 if links.weight is None else links.weight.numpy()
    degree, force, terms = np.zeros((runs, n)), np.zeros((runs, n, d)), [[] for _ in range(runs)]
    ties = np.zeros(runs)
    for run in range(runs):
        for i in problem.rows:
            for j in np.flatnonzero(strengths[i]):
                gap, eps = states[run, i] - states[run, j], bounds[run, i]
                excess = sum(gap * gap) - eps * eps
                weight, psi = plain_pair(problem.dual, excess)
                degree[run, i] += strengths[i, j] * weight
                force[run, i] += strengths[i, j] * weight * gap.astype(float)
                terms[run].append(strengths[i, j] * psi / 2)
                margin = 4 * epsilon * eps * (abs(states[run, i]).sum() + eps)
                ties[run] += problem.dual.sharp and abs(excess) < margin
    energy, rows = [math.fsum(own) for own in terms], slice(problem.rows.start, problem.rows.stop)
    found = block_sums(problem, x, None, True)
    wanted = found._replace(
        degree=torch.tensor(degree[:, rows]).to(x),
        force=torch.tensor(force[:, rows]).to(x),
        totals=torch.tensor(np.stack([energy, energy, ties, ties], 1)),
    )
    assert_same_sums(found, wanted, problem, x)


def sums_of(model, curvature=False, **changes):
    problem = replace(model.evaluator().problem(), **changes)
    return model.evaluator().sums(problem, problem.like, model.evaluator().stored(problem), curvature)


def model_for(engine, x, eps=0.2, **parts):
    graph = random_graph(x.shape[-2], "weighted") if engine == "edges" else None
    return sdn.Lagrangian(x, sdn.Distance(eps), graph=graph, engine=engine, **parts)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("engine", "n"), [("dense", 500), ("tree", 4200), ("edges", 20000)])
def test_neither_threads_nor_other_runs_change_a_bit(engine, n, path):
    x, eps = uniform(3, n, 2), uniform(3, n, seed=1) / 10
    with threads(1):
        whole = sums_of(model_for(engine, x, eps))
    for count, runs in ((2, slice(None)), (3, slice(1, 2))):
        with threads(count):
            found = sums_of(model_for(engine, x[runs], eps[runs]))
        assert torch.equal(found.degree, whole.degree[runs]) and torch.equal(found.force, whole.force[runs])
        assert torch.equal(found.totals, whole.totals[runs])


@pytest.mark.parametrize("engine", ["dense", "tree", "edges"])
def test_a_share_of_the_rows_gets_the_same_bits_from_the_kernels(engine):
    model = model_for(engine, uniform(2, 900, 3), 0.4)
    whole, share = sums_of(model), sums_of(model, rows=range(301, 850))
    assert torch.equal(share.force, whole.force[:, 301:850])


@pytest.mark.parametrize(("dtype", "offset"), [(torch.float64, 0), (torch.float64, 1e9), (torch.float32, 0)])
@pytest.mark.parametrize("engine", ["dense", "tree"])
def test_runs_freeze_with_a_force_of_exactly_zero_and_are_certified(engine, dtype, offset, path):
    model = model_for(engine, (uniform(300, 2) + offset).to(dtype), 0.22)
    result = sdn.simulate(model, sdn.optim.BCD(model), 200, record=0)
    assert (result.status, result.certificate.verdict, result.rises) == ("converged", "holds", 0)
    centers, _ = result.clusters()
    frozen = model_for(engine, torch.as_tensor(centers).to(dtype)[result.labels()], 0.22)
    assert len(centers) > 1 and not sums_of(frozen).force.any()


@pytest.mark.parametrize("width", [0, 1e-3])
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("ulps", "is_tie"), [(1, True), (64, False)])
def test_a_near_tie_at_the_edge_of_a_whole_cell_is_seen(width, side, ulps, is_tie, path):
    # Two groups, whose nearest or farthest members alone are just outside or just inside the bound.
    group = torch.linspace(0, width, 64, dtype=torch.float64)
    line = torch.cat([-side * group, 0.5 + side * (ulps * 2.0**-53 + group)])
    found = sums_of(model_for("tree", torch.stack([line, 0 * line], 1), 0.5))
    assert bool(found.totals[0, NEAR_TIES]) == is_tie
    assert (found.degree == (63 if side > 0 else 127)).all()


@pytest.mark.parametrize("dual", [sdn.Aligned, sdn.Conflicting])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_energy_of_large_clusters_keeps_its_digits(dual, dtype, path):
    # Equal terms round the same way every time, which is the worst case for a sum.
    places, sizes = (uniform(9, 2) + 1000).to(dtype), np.random.default_rng(0).integers(1, 9000, 9)
    x = places.repeat_interleave(torch.tensor(sizes), 0)[torch.randperm(sizes.sum())]
    found, reach = sums_of(model_for("tree", x, 0.375, dual=dual())), Fraction(0.375) ** 2
    exact, energy = [[Fraction(value) for value in place] for place in places.tolist()], 0
    for a, first in enumerate(exact):
        for b, second in enumerate(exact):
            excess = sum((p - q) ** 2 for p, q in zip(first, second, strict=True)) - reach
            energy += int(sizes[a] * (sizes[b] - (a == b))) * excess * ((excess > 0) == (dual is sdn.Conflicting)) / 4
    assert abs(found.totals[0, ENERGY] - float(energy)) <= 2 * torch.finfo(dtype).eps * found.totals[0, MAGNITUDE]


@pytest.mark.parametrize("dual", [sdn.Transfer.exponential(1.0), sdn.Transfer.logistic(1.0)])
def test_the_kernels_transfer_functions_are_accurate_over_their_whole_range(dual):
    sizes = torch.cat([torch.logspace(-150, 2, 500), torch.linspace(0, 709, 3000), torch.tensor([740, 800, 1e30])])
    lengths, zeros = (2 * sizes.double()).sqrt(), torch.zeros(len(sizes), dtype=torch.float64)
    # Each run has two agents: apart with a bound of zero, or together with a wide one.
    x = torch.stack([torch.cat([lengths, zeros]), torch.cat([zeros, zeros])], 1).unsqueeze(2)
    eps = torch.cat([zeros, lengths]).unsqueeze(1)
    g = (x[:, 0, 0].square() - eps[:, 0].square()) / 2
    found = sums_of(model_for("dense", x, eps, dual=dual))
    close = {"rtol": 4 * torch.finfo(torch.float64).eps, "atol": 1e-307}
    finite = dual.weight(g).isfinite()
    torch.testing.assert_close(found.degree[finite, 0], dual.weight(g)[finite], **close)
    torch.testing.assert_close(found.totals[finite, ENERGY], dual.energy(g)[finite], **close)
    assert not found.totals[~finite, ENERGY].isfinite().any()


@pytest.mark.parametrize("value", [math.nan, math.inf, -1e308])
@pytest.mark.parametrize("engine", ["dense", "tree", "edges"])
def test_a_state_that_is_not_finite_stays_in_its_own_run(engine, value, path):
    model = model_for(engine, uniform(2, 200, 2))
    before = sums_of(model)
    model.x.data[0, ::2] = value
    after = sums_of(model)
    assert torch.equal(after.force[1], before.force[1]) and torch.equal(after.totals[1], before.totals[1])
    if math.isfinite(value):
        assert torch.equal(after.degree, block_sums(model.evaluator().problem(), model.x.detach(), None, False).degree)
    else:
        assert not after.totals[0, ENERGY].isfinite()


@pytest.mark.parametrize(
    ("shape", "parts", "name"),
    [
        ((5000,), {}, "sorted"),
        ((5000, 2), {}, "tree"),
        ((5000, 3), {"dual": sdn.Conflicting()}, "tree"),
        ((50, 2), {}, "dense"),
        ((5000, 30), {}, "dense"),
        ((5000, 2), {"dual": sdn.Transfer.logistic(1)}, "tree"),
        ((5000, 2), {"measurement": sdn.Product()}, "tree"),
        ((5000, 2), {"dual": sdn.Fixed()}, "dense"),
        ((5000, 2), {"graph": sdn.Graph([0], [1])}, "edges"),
    ],
)
def test_auto_picks_by_shapes_and_parts(shape, parts, name):
    assert sdn.Lagrangian(uniform(*shape), **{"measurement": sdn.Distance(0.1), **parts}).engine == name


@pytest.mark.parametrize(
    ("engine", "parts", "need"),
    [("edges", {}, "a graph"), ("tree", {"dual": sdn.Fixed()}, "rule out links"), ("sorted", {}, "2 coordinates")],
)
def test_an_engine_that_cannot_serve_says_why(engine, parts, need):
    with pytest.raises(ValueError, match=f"engine='{engine}' needs .*{need}"):
        sdn.Lagrangian(uniform(9, 2), sdn.Distance(0.1), engine=engine, **parts)


def cone(xi, xj):
    """Its slope is NaN where the states are equal."""
    return (xi - xj).square().sum(-1).sqrt() - 0.4


class Personal(sdn.Measurement):
    """NaN for i = j, and for any pair that is not marked."""

    def __init__(self, marked):
        super().__init__()
        self.register_buffer("marks", torch.where(marked & ~torch.eye(len(marked), dtype=bool), 1.0, math.nan))
        self.reach = torch.nn.Parameter(uniform(len(marked), seed=3) / 2)

    def forward(self, xi, xj, i, j):
        return ((xi - xj).pow(4).sum(-1) + (xi * xj).sum(-1) / 8 - self.reach[i]) * self.marks[i, j]


@pytest.fixture
def traced(monkeypatch):
    """The graphs that torch.compile has traced. They run as they are, since building one takes many seconds."""
    graphs, real = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda function, **_: real(function, fullgraph=True, backend=backend))
    monkeypatch.setattr(compiled, "_failed", set())
    compiled._compile.cache_clear()
    with pure_torch():
        yield graphs
    compiled._compile.cache_clear()


def assert_compiled_is_dense(model, curvature=True, **changes):
    problem = replace(model.evaluator().problem(), **changes)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("error", "engine='compiled'")
        found = sums_of(model, curvature, **changes)
        wanted = block_sums(problem, problem.like, model.evaluator().stored(problem), curvature)
    assert found.force.isfinite().all() and wanted.force.any()
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(
    ("dual", "on_graph", "curvature"),
    [
        (sdn.Conflicting(), False, True),
        (sdn.Transfer.logistic(5), False, False),
        (sdn.Transfer(lambda g: torch.sigmoid(-g)), False, False),
        (sdn.Augmented(2.0, init=0.3), True, True),
    ],
)
def test_compiled_agrees_with_dense_and_leaks_no_nan(dual, on_graph, curvature, traced, device):
    n = 23
    graph = random_graph(n, "directed") if on_graph else None
    marked = torch.full((n, n), not on_graph)
    if on_graph:
        marked[graph.i, graph.j] = True
    model = sdn.Lagrangian(uniform(2, n, 2), Personal(marked), dual=dual, graph=graph, engine="compiled")
    assert_compiled_is_dense(model, curvature)
    model.measurement.reach.data *= 0.5
    assert_compiled_is_dense(model, curvature, rows=range(4, 19))
    assert len(traced) == 1


def test_a_second_model_with_the_same_g_does_not_compile_again(traced):
    for n in (40, 2, 1100):
        assert_compiled_is_dense(sdn.Lagrangian(uniform(n, 2) / 4, cone, engine="compiled"), curvature=False)
    assert len(traced) == 1


def test_compiled_sees_a_change_in_what_g_holds(traced):
    def g(xi, xj):
        return (xi - xj).abs() - reach

    reach = 0.1
    model = sdn.Lagrangian(uniform(30), g, engine="compiled")
    # A long sweep must not run into torch's limit on compilations.
    with torch._dynamo.config.patch(cache_size_limit=1):
        assert_compiled_is_dense(model, curvature=False)
        reach = 0.3
        assert_compiled_is_dense(model, curvature=False)


def test_a_g_that_cannot_be_traced_warns_once_and_runs_dense(traced):
    def g(xi, xj):
        return cone(xi, xj) if xi.max() < 5 else -cone(xi, xj)

    with pytest.warns(UserWarning, match="could not compile this measurement"):
        sdn.Lagrangian(uniform(30, 2), g, engine="compiled")()
    assert_compiled_is_dense(sdn.Lagrangian(uniform(20, 2), g, engine="compiled"), curvature=False)


@pure_torch()
def test_without_a_compiler_it_warns_once_and_runs_dense(monkeypatch):
    from torch._inductor import config

    monkeypatch.setattr(compiled, "_failed", set())
    with config.patch({"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True}):
        with pytest.warns(UserWarning, match="no C\\+\\+ compiler"):
            sdn.Lagrangian(uniform(30), lambda xi, xj: xi - xj, engine="compiled")()
        assert_compiled_is_dense(sdn.Lagrangian(uniform(20, 2), cone, engine="compiled"))


@pure_torch()
def test_a_really_compiled_run_is_the_dense_run(device):
    results = []
    for engine, count in (("dense", 1), ("compiled", 2)):
        model = sdn.Lagrangian(uniform(300, 2), cone, engine=engine)
        with threads(count), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(sdn.simulate(model, sdn.optim.BCD(model, m=50), 3))
        if any("no C++ compiler" in str(warning.message) for warning in caught):
            pytest.skip("no C++ compiler")
        assert not [warning for warning in caught if "engine=" in str(warning.message)]
    torch.testing.assert_close(results[1].states, results[0].states, rtol=1e-13, atol=0)
    torch.testing.assert_close(results[1].lyapunov, results[0].lyapunov, rtol=1e-14, atol=0)
    assert results[1].engine == "compiled"
