"""Whole runs with "meta" as the default device, where a tensor made without the state's device breaks the run."""

import numpy as np
import pytest
import torch
from engines.test_engines import one_thread, traced  # noqa: F401

import torchsdn as sdn
from torchsdn import optim

N = 40
RING = {"i": np.arange(N), "j": (np.arange(N) + 1) % N, "weight": np.linspace(0.5, 1, N)}
DUALS = {
    "aligned": sdn.Aligned,
    "conflicting": sdn.Conflicting,
    "fixed": sdn.Fixed,
    "exponential": lambda: sdn.Transfer.exponential(2),
    "logistic": lambda: sdn.Transfer.logistic(20),
    "quadrature": lambda: sdn.Transfer(lambda g: torch.sigmoid(-g)),
    "continuous": lambda: sdn.Continuous(0.1),
    "augmented": lambda: sdn.Augmented(1.0, 0.1),
}
OPTIMIZERS = {
    "bcd": lambda model: optim.BCD(model, m=2),
    "mirror": lambda model: optim.MirrorDescent(model, line_search=True),
    "subgradient": lambda model: optim.Subgradient(model, lr=0.1),
    "quasi_newton": lambda model: optim.QuasiNewton(model, line_search=True),
    "saddle_flow": optim.SaddleFlow,
    "sgd": lambda model: torch.optim.SGD([model.x], lr=0.01),
}


def soft(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.05


def assert_default_device_is_unused(device, engine, dual, optimizer, runs=(), own_g=False):
    x = torch.tensor(1 + np.random.default_rng(0).random((*runs, N, 1 if engine == "sorted" else 2)), device=device)
    eps = torch.linspace(0.2, 0.4, N, device=device) if runs else 0.3

    def run(name):
        graph = sdn.Graph(**RING) if engine == "edges" else None
        measurement = soft if own_g else sdn.Distance(eps)
        model = sdn.Lagrangian(x, measurement, sdn.Quadratic(1.5, 0.1), DUALS[dual](), graph, engine=name)
        result = sdn.simulate(model, OPTIMIZERS[optimizer](model), 2)
        model().backward()
        str(result)
        return result.states, result.lyapunov, model.x.grad, model.degree(), model.network().to_dense()

    with torch.device("meta"):
        found = run(engine)
    assert found[0].device == x.device and not torch.equal(found[0][-1], x)
    torch.testing.assert_close(found, run("dense"))


@pytest.mark.parametrize(
    ("engine", "dual"),
    [(engine, dual) for engine in ("dense", "edges") for dual in DUALS]
    + [(engine, dual) for engine in ("sorted", "tree") for dual in ("aligned", "conflicting")],
)
@pytest.mark.parametrize("runs", [(), (2,)])
def test_every_engine_and_dual(engine, dual, runs, path, device):
    optimizer = "saddle_flow" if dual in ("continuous", "augmented") else "bcd"
    assert_default_device_is_unused(device, engine, dual, optimizer, runs)


@pytest.mark.parametrize("optimizer", [name for name in OPTIMIZERS if name not in ("bcd", "saddle_flow")])
@pytest.mark.parametrize("engine", ["dense", "sorted", "tree", "edges"])
def test_every_engine_and_optimizer(engine, optimizer, path, device):
    assert_default_device_is_unused(device, engine, "conflicting", optimizer)


@pytest.mark.usefixtures("traced")
@pytest.mark.parametrize(("dual", "optimizer"), [("aligned", "bcd"), ("augmented", "saddle_flow")])
@pytest.mark.parametrize("engine", ["dense", "edges", "compiled"])
def test_a_measurement_of_the_users_own(engine, dual, optimizer, device):
    assert_default_device_is_unused(device, engine, dual, optimizer, own_g=True)
