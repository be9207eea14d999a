"""Every part beside every other, and under every method: it runs alike on every path, or is refused at once."""

import copy
import io
import itertools
import pickle

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn import optim
from torchsdn.engines.problem import pure_torch
from torchsdn.run.loop import Run

N = 7
RANDOM = np.random.default_rng(0)
X0, MASS = RANDOM.uniform(0.05, 1, (2, N, 2)), RANDOM.uniform(0.5, 1.5, (2, N))


def largest_gap(a, b):
    return (a - b).abs().amax(-1) - 0.4


def soft(a, b):
    return (1 + (a - b).square().sum(-1)).sqrt() - 1.1


def bump(g):
    return (g + 0.1) * torch.exp(-g)


def bump_integral(g):
    return -(g + 1.1) * torch.exp(-g)


NEW = {
    "mass": lambda: {"mass": MASS},
    "torus": lambda: {"space": sdn.Torus([1, np.inf])},
    "sphere": lambda: {"space": sdn.Sphere()},
    "averaging": lambda: {"measurement": sdn.Averaging(largest_gap)},
    "nearest": lambda: {"dual": sdn.Nearest(2)},
    "rising": lambda: {"dual": sdn.Transfer(bump, bump_integral, decreasing=False)},
}
OLD = {
    "own g": lambda: {"measurement": soft},
    "potential": lambda: {"potential": sdn.Quadratic([0.2, 0.9], 0.5)},
    "stored": lambda: {"dual": sdn.Augmented(1.0, 0.5)},
    "graph": lambda: {"graph": sdn.Graph([0, 0, 0, 1, 2, 3, 4, 5], [1, 2, 3, 2, 4, 5, 6, 6], np.linspace(0.5, 1, 8))},
    "transform": lambda: {"transform": "log"},
}
METHODS = {
    "bcd": lambda model: optim.BCD(model, lr=0.8, m=1),
    "gossip": lambda model: optim.Gossip(model, lr=0.3),
    "entropy": lambda model: optim.MirrorDescent(model, line_search=True),
    "euclidean": lambda model: optim.MirrorDescent(model, lr=0.1, mirror="euclidean"),
    "quasi_newton": lambda model: optim.QuasiNewton(model, line_search=True),
    "subgradient": lambda model: optim.Subgradient(model, lr=0.1),
    "saddle_flow": lambda model: optim.SaddleFlow(model, lr=0.05),
    "adam": lambda model: torch.optim.Adam([model.x], lr=0.02),
}
PAIRS = [
    (first, second)
    for first, second in itertools.combinations({**NEW, **OLD}, 2)
    if first in NEW and not NEW[first]().keys() & {**NEW, **OLD}[second]().keys()
]


def refusal(names, method):
    """The words with which the combination must be refused, if it must."""
    if "transform" in names and {"torus", "sphere"} & set(names):
        return "a transform cannot be combined"
    if method == "gossip" and {"potential", "nearest", "stored"} & set(names):
        return "Gossip"
    if method == "entropy" and {"torus", "transform"} & set(names):
        return "mirror='euclidean'"
    return "SaddleFlow" if "stored" in names and method != "saddle_flow" else None


def built(names, method, run=slice(None)):
    parts = {"measurement": sdn.Distance(0.45)}
    for name in names:
        parts |= {**NEW, **OLD}[name]()
    model = sdn.Lagrangian(X0[run], **{key: value[run] if key == "mass" else value for key, value in parts.items()})
    return model, METHODS[method](model)


def variants():
    return [sdn.Stubborn([2]), sdn.Noise(0.01), sdn.Drift(lambda x: x.flip(2) / 10)]


def check(names, method):
    if words := refusal(names, method):
        with pytest.raises(ValueError, match=words):
            sdn.simulate(*built(names, method), 0)
        return
    model, optimizer = built(names, method)
    twin = pickle.loads(pickle.dumps(copy.deepcopy((model, optimizer))))
    result = sdn.simulate(model, optimizer, 2)
    assert result.certificate.verdict != "violated" and not torch.equal(result.x, result.states[0])

    # As a training loop takes its steps, and as another device would.
    twin[1].register_step_post_hook(lambda *_: None)
    with pure_torch():
        torch.testing.assert_close(sdn.simulate(*twin, 2).x, result.x, atol=1e-12, rtol=0)
    # Gossip's draws go by a run's number.
    run = int(method != "gossip")
    alone = sdn.simulate(*built(names, method, run), 2)
    torch.testing.assert_close((alone.x, alone.lyapunov), (result[run].x, result[run].lyapunov), atol=1e-12, rtol=0)
    assert model(model.x.detach().clone()).item() == pytest.approx(model().item())

    model = built(names, method)[0].float()
    single = sdn.simulate(model, METHODS[method](model), 1)
    assert single.x.dtype == torch.float32 and single.certificate.verdict != "violated"
    torch.testing.assert_close(single.x.double(), result.states[1], atol=1e-5, rtol=0)

    with torch.no_grad():
        whole, resumed = (Run(*built(names, method), variants=variants()) for _ in range(2))
        whole.advance()
        torch.save(whole.state_dict(), saved := io.BytesIO())
        resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
        whole.advance()
        resumed.advance()
    x = whole.state()
    assert torch.equal(x, resumed.state()) and torch.equal(x[:, 2], result.states[0, :, 2])
    for state in (x, result.x):
        assert "torus" not in names or ((state[..., 0] >= 0) & (state[..., 0] < 1)).all()
        assert "sphere" not in names or (state.norm(dim=2) - 1).abs().max() < 1e-15


@pytest.mark.parametrize("names", PAIRS, ids="+".join)
def test_two_parts_together(names):
    check(names, "saddle_flow" if "stored" in names else "bcd")


@pytest.mark.parametrize("method", list(METHODS)[1:])
@pytest.mark.parametrize("names", [("mass", "sphere"), ("torus", "averaging"), ("nearest",)], ids="+".join)
def test_each_method(names, method):
    check(names, method)


@pytest.mark.parametrize(
    "method",
    [METHODS["quasi_newton"], METHODS["entropy"], lambda model: optim.BCD(model, lr=0.009, self_weight=0.01)],
    ids=["quasi_newton", "entropy", "short step"],
)
def test_a_force_that_points_off_the_sphere_is_rest(method):
    center = torch.tensor([3.0, 4.0], dtype=torch.float64)
    model = sdn.Lagrangian([[1.0, 1.0]], sdn.Distance(1), sdn.Quadratic(center), space=sdn.Sphere())
    result = sdn.simulate(model, method(model), 200)
    assert result.status == "converged"
    torch.testing.assert_close(result.x[0], center / 5, atol=1e-7, rtol=0)


@pytest.mark.parametrize("method", [optim.BCD, optim.Gossip])
def test_opposite_agents_stay_on_the_sphere(method):
    model = sdn.Lagrangian([[1, 0], [-1, 0]], sdn.Distance(3), space=sdn.Sphere())
    result = sdn.simulate(model, method(model))
    assert (result.status, result.x.tolist()) == ("converged", [[1, 0], [-1, 0]])
