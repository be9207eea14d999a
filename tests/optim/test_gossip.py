"""Gossip against a plain loop over the same meetings, its certificate, and when it has converged."""

import copy
import io
import itertools
from collections import Counter

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.engines import meetings
from torchsdn.optim import Gossip

N = 9
RANDOM = np.random.default_rng(0)
X0, BOUNDS, MASS = RANDOM.random((2, N, 2)), RANDOM.uniform(0.2, 0.7, (2, N)), RANDOM.uniform(0.5, 1.5, (2, N))
ONE_WAY = RANDOM.random((N, N)) * (RANDOM.random((N, N)) < 0.4) * (1 - np.eye(N))


def splitmix(key, counter):
    z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def pairs(seed, run, step, weights=None):
    for meeting in range(N):
        bits = splitmix(splitmix(splitmix(seed, run), step), meeting)
        if weights is None:
            i = (bits >> 32) * N >> 32
            yield i, [j for j in range(N) if j != i][bits % 2**32 * (N - 1) >> 32]
        else:
            edges = np.argwhere(np.triu(weights + weights.T))
            yield edges[bits * len(edges) >> 64]


def near(gap, eps=0.5):
    return gap * (np.linalg.norm(gap) <= eps)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


# The parts; the pull of j on i in a run, from their gap; and where a step ends.
CASES = {
    "deffuant": ({}, lambda gap, *_: near(gap), None),
    "bounds": ({"measurement": sdn.Distance(BOUNDS)}, lambda gap, run, i, j: near(gap, BOUNDS[run, i]), None),
    "pair_eps": ({"measurement": sdn.Distance(pair_eps=ONE_WAY)}, lambda gap, _, i, j: near(gap, ONE_WAY[i, j]), None),
    "mass": ({"mass": MASS}, lambda gap, run, i, j: MASS[run, j] * near(gap), None),
    "directed": ({"graph": sdn.Graph.from_matrix(ONE_WAY)}, lambda gap, _, i, j: ONE_WAY[i, j] * near(gap), None),
    "conflicting": ({"dual": sdn.Conflicting()}, lambda gap, *_: gap - near(gap), None),
    "smooth": ({"dual": sdn.Transfer.exponential(2)}, lambda gap, *_: gap * np.exp(0.25 - gap @ gap), None),
    "torus": ({"space": sdn.Torus()}, lambda gap, *_: near(gap - gap.round()), lambda x: x % 1),
    "sphere": ({"space": sdn.Sphere()}, lambda gap, *_: near(gap), unit),
    "own g": (
        {"measurement": lambda a, b: (b - a).cosh().sum(-1) - 2.2},
        lambda gap, *_: np.sinh(gap) * (np.cosh(gap).sum() <= 2.2),
        None,
    ),
    "averaging": (
        {"measurement": sdn.Averaging(lambda a, b: (b - a).amax(-1) - 0.2, coordinates=[1])},
        lambda gap, *_: gap * [0, gap.max() <= 0.2],
        None,
    ),
}


def model_of(x0=X0, measurement=None, **parts):
    return sdn.Lagrangian(x0, measurement or sdn.Distance(0.5), **parts)


def test_the_hash_is_splitmix64():
    # The first output for this seed, from the generator's reference implementation.
    assert splitmix(1234567, 0) == 6457827717110365317
    assert meetings.splitmix(torch.tensor(1234567), torch.tensor(0)).item() == 6457827717110365317


@pytest.mark.parametrize("held", [[], [1, 4]])
@pytest.mark.parametrize("name", CASES)
def test_meetings_follow_a_plain_loop(name, held, path):
    parts, pull, end = CASES[name]
    end = end or np.copy
    wanted = end(X0)
    for (run, x), step in itertools.product(enumerate(wanted), range(3)):
        for i, j in pairs(7, run, step, ONE_WAY if "graph" in parts else None):
            moved = {a: end(x[a] + 0.3 * pull(x[b] - x[a], run, a, b)) for a, b in ((i, j), (j, i)) if a not in held}
            for agent, place in moved.items():
                x[agent] = place
    model = model_of(**parts)
    with torch.device("meta"):
        result = sdn.simulate(model, Gossip(model, 0.3, seed=7), 3, variants=[sdn.Stubborn(held)] * bool(held))
    np.testing.assert_allclose(result.x, wanted, atol=1e-14)
    certified = name in ("deffuant", "conflicting", "smooth") and not held
    assert result.certificate.verdict == ("holds" if certified else "none")
    if certified:
        spread = (result.states - result.states.mean(2, keepdim=True)).square().sum((2, 3)) / 2
        np.testing.assert_allclose(result.certificate.promised, -spread.diff(dim=0), atol=1e-14)


@pytest.mark.parametrize("graph", [None, sdn.Graph([0, 1, 1, 3], [1, 0, 2, 0], directed=True)])
def test_every_pair_that_can_meet_is_equally_likely(graph):
    problem = model_of([0, 1, 2, 3], graph=graph).evaluator().problem()
    i, j, _ = meetings.draw(problem, 0, torch.tensor([0]), 0, 60_000)
    counts = Counter(zip(i.minimum(j)[0].tolist(), i.maximum(j)[0].tolist(), strict=True))
    assert set(counts) == ({(0, 1), (1, 2), (0, 3)} if graph else set(itertools.combinations(range(4), 2)))
    assert list(counts.values()) == pytest.approx([60_000 / len(counts)] * len(counts), abs=500)


def test_a_run_is_the_same_whichever_others_have_ended():
    ends = []
    for first in (X0[0], 0 * X0[0]):
        model = model_of(np.stack([first, X0[1]]))
        result = sdn.simulate(model, Gossip(model), 4)
        ends.append(result.x[1])
    assert result.status == ["converged", "max_steps"] and torch.equal(*ends)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_plain_loop_a_copy_and_a_checkpoint_go_on_alike(dtype):
    whole, model, resumed = (model_of(torch.tensor(X0, dtype=dtype)) for _ in range(3))
    wanted, optimizer = sdn.simulate(whole, Gossip(whole, seed=3), 4).x, Gossip(model.parameters(), seed=3)
    for _ in range(2):
        optimizer.zero_grad()
        model().backward()
        optimizer.step()
    torch.save([model.state_dict(), optimizer.state_dict()], saved := io.BytesIO())
    other = Gossip(resumed)
    for piece, state in zip((resumed, other), torch.load(io.BytesIO(saved.getvalue()), weights_only=True), strict=True):
        piece.load_state_dict(state)
    for own, stepper in ((resumed, other), copy.deepcopy((model, optimizer))):
        stepper.step()
        stepper.step()
        assert own.x.dtype == dtype and torch.equal(own.x, wanted)


def test_a_stubborn_agent_is_held_within_a_step_that_goes_through_torch():
    ends = []
    for hooks in (0, 1):
        optimizer = Gossip(model := model_of(), meetings=30)
        for _ in range(hooks):
            optimizer.register_step_post_hook(lambda *_: None)
        ends.append(sdn.simulate(model, optimizer, 2, variants=sdn.Stubborn([0, 1])).x)
    assert torch.equal(*ends)


@pytest.mark.parametrize("eps", [0.5, [0.5] * 8])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_it_converges_only_once_the_last_pair_has_met(eps, tol):
    model = model_of([0, 0.25, 2, 3, 4, 5, 6, 7], sdn.Distance(eps))
    result = sdn.simulate(model, Gossip(model, meetings=1), tol=tol)
    assert result.status == "converged" and result.steps > 1 and result.x[:2].tolist() == [0.125, 0.125]


def test_a_drift_that_rests_does_not_end_a_run_whose_pairs_have_yet_to_meet():
    model = model_of([0, 0.25, 2, 3, 4, 5, 6, 7])
    result = sdn.simulate(model, Gossip(model, meetings=1), variants=sdn.Drift(lambda x: (6.75 - x).clamp(max=0)))
    assert result.status == "converged" and result.x[[0, 1, 7]].tolist() == [0.125, 0.125, 6.75]


def test_pulls_that_cancel_are_not_rest():
    model = model_of([-1, 0, 1, *range(5, 45, 2)], sdn.Distance(1))
    result = sdn.simulate(model, Gossip(model, meetings=5), 30, variants=sdn.Stubborn([0, 2]))
    assert result.status == "max_steps"


@pytest.mark.parametrize(
    "parts",
    [{}, {"x0": torch.tensor(X0).float()}, {"space": sdn.Torus(1.2)}, {"space": sdn.Sphere()}, {"transform": "log"}],
)
def test_a_run_ends_in_groups_that_cannot_reach_each_other(parts):
    result = sdn.simulate(model := model_of(**parts), Gossip(model, meetings=20))
    assert result.status == ["converged"] * 2
    for links, x in zip(model.network().to_dense(), result.x, strict=True):
        assert (links * (x[:, None] - x).norm(dim=2)).max() <= 100 * torch.finfo(x.dtype).eps


@pytest.mark.parametrize("parts", [{"x0": [1.0]}, {"x0": [0, 0.1], "graph": sdn.Graph([], [], n=2)}])
def test_where_nobody_can_meet_it_has_converged(parts):
    result = sdn.simulate(model := model_of(**parts), Gossip(model))
    assert (result.status, result.steps) == ("converged", 0)


def test_swapping_for_ever_is_neither_rest_nor_a_cycle():
    model = model_of([0, 0.25])
    assert sdn.simulate(model, Gossip(model, lr=1), 5).status == "max_steps"


def test_a_step_past_the_other_agent_promises_nothing():
    certificate = sdn.simulate(model := model_of(), Gossip(model, lr=1.1), 2).certificate
    assert certificate.verdict == "none" and "between 0 and 1" in certificate.reason


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("fault", ["short", "shifted"])
def test_a_broken_step_is_caught(fault, dtype):
    share = 1e4 * torch.finfo(dtype).eps

    class Broken(Gossip):
        def advance(self, view):
            move = super().advance(view)
            (y,) = move.states
            move.states = [y.lerp(view.slots[0].y, share) if fault == "short" else y + share**0.5]
            return move

    model = model_of(torch.tensor([0, 0.25], dtype=dtype))
    certificate = sdn.simulate(model, Broken(model, lr=0.25, meetings=1), 1).certificate
    assert certificate.verdict == "violated" and "spread" in certificate.reason


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ({"potential": sdn.Quadratic()}, {}, "a potential belongs to no pair"),
        ({"dual": sdn.Nearest(2)}, {}, "Nearest compares"),
        ({"dual": sdn.Continuous()}, {}, "use optim.SaddleFlow"),
        ({}, {"meetings": 0}, "meetings must be"),
        ({}, {"seed": 0.5}, "seed must be"),
        ({}, {"params": [torch.zeros(3, requires_grad=True)]}, "agents of a Lagrangian"),
    ],
)
def test_what_it_cannot_do_is_refused_at_once(parts, options, message):
    model = model_of(**parts)
    with pytest.raises(ValueError, match=message):
        Gossip(**{"params": model, **options})


def test_long_steps_are_the_same_in_a_run_as_in_a_plain_loop():
    start = np.random.default_rng(0).random(30)
    ours, plain = (sdn.Lagrangian(start, sdn.Distance(0.2)) for _ in range(2))
    sdn.simulate(ours, sdn.optim.Gossip(ours, lr=0.01, meetings=5000), 6)
    optimizer = sdn.optim.Gossip(plain, lr=0.01, meetings=5000)
    for _ in range(6):
        optimizer.step()
    assert torch.equal(ours.x, plain.x)
