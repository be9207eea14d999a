"""python combinations.py FOLDER DEVICE: every engine, dual, optimizer and part on a device, against the CPU."""

import sys
import traceback
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from apart import report
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsdn as sdn
from torchsdn import optim
from torchsdn.engines.problem import pure_torch
from torchsdn.engines.select import ENGINES
from torchsdn.run.loop import Run

N = 24
# Their results, or the sizes of those, are needed on the host. A tensor made from a list has been copied from it.
_WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "_coalesce", "_to_sparse", "lift_fresh"}


class Waits(TorchDispatchMode):
    """Where the host would wait for the device: for a value, for a size, or for a copy either way."""

    def __init__(self):
        super().__init__()
        self.places, self.operations = [], 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        indices = [i for i in args[1] if i is not None] if name.strip("_") in ("index", "index_put") else []
        tensors = [value for value in (*args, *indices, result) if isinstance(value, torch.Tensor)]
        if any(not tensor.is_cpu for tensor in tensors):
            self.operations += not op.is_view
            copied = any(tensor.is_cpu for tensor in (tensors if name in ("_to_copy", "copy_") else indices))
            sized = name == "repeat_interleave" and not (kwargs or {}).get("output_size")
            if name in _WAITING or copied or sized or any(index.dtype == torch.bool for index in indices):
                frames = (frame for frame, _ in traceback.walk_stack(None))
                ours = next((frame for frame in frames if frame.f_globals["__name__"].startswith("torchsdn.")), None)
                self.places.append(f"{name} in {ours.f_globals['__name__']}:{ours.f_lineno}" if ours else name)
        return result


@contextmanager
def second_step():
    waits, advance = Waits(), Run.advance

    def counted(run, *arguments):
        with waits if run.step == 1 else nullcontext():
            advance(run, *arguments)

    with mock.patch.object(Run, "advance", counted):
        yield waits


def points(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


def soft(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.05


def ring():
    return sdn.Graph(np.arange(N), (np.arange(N) + 1) % N, np.linspace(0.5, 1, N))


class Euler(optim.Rule):
    def move(self, sums, group):
        return -sums.force / 100

    def promise(self, sums, step, group):
        return step.square().sum((1, 2))


DUALS = {
    "Aligned": sdn.Aligned,
    "Conflicting": sdn.Conflicting,
    "Fixed": sdn.Fixed,
    "exponential": lambda: sdn.Transfer.exponential(2),
    "logistic": lambda: sdn.Transfer.logistic(20),
    "own Transfer": lambda: sdn.Transfer(lambda g: torch.exp(-g), lambda g: -torch.exp(-g)),
    "quadrature": lambda: sdn.Transfer(lambda g: torch.sigmoid(-g)),
    "Nearest": lambda: sdn.Nearest(2),
    "Continuous": lambda: sdn.Continuous(0.1),
    "Augmented": lambda: sdn.Augmented(1.0, 0.1),
}
METHODS = {
    "BCD": lambda model: optim.BCD(model, 0.5, m=2),
    "MirrorDescent": lambda model: optim.MirrorDescent(model, 0.01),
    "own mirror": lambda model: optim.MirrorDescent(model, 0.01, torch.cosh),
    "Subgradient": lambda model: optim.Subgradient(model, 0.1),
    "target": lambda model: optim.Subgradient(model, 0.1, target=-99),
    "QuasiNewton": lambda model: optim.QuasiNewton(model, 0.5),
    "line search": lambda model: optim.QuasiNewton(model, 0.5, line_search=True),
    "SaddleFlow": optim.SaddleFlow,
    "Gossip": lambda model: optim.Gossip(model, meetings=6),
    "Rule": Euler,
    "Adam": lambda model: torch.optim.Adam([model.x], 0.01),
}
PARTS = {
    "own bounds": lambda: {"measurement": sdn.Distance(0.2 + points(N) / 4)},
    "pair_eps": lambda: {"measurement": sdn.Distance(pair_eps=points(N, N))},
    "Product": lambda: {"measurement": sdn.Product(4.5)},
    "own g": lambda: {"measurement": soft},
    "Averaging": lambda: {"measurement": sdn.Averaging(soft, [0])},
    "Quadratic": lambda: {"potential": sdn.Quadratic(points(N, 2), points(N))},
    "own f": lambda: {"potential": lambda x: x.cos().sum(-1)},
    "log": lambda: {"transform": "log"},
    "mass": lambda: {"mass": 1 + points(N)},
    "Torus": lambda: {"space": sdn.Torus([1.0, 2.0])},
    "Sphere": lambda: {"space": sdn.Sphere()},
}
VARIANTS = {
    "Noise": lambda: sdn.Noise(0.01),
    "Stubborn": lambda: sdn.Stubborn([0, 3]),
    "Asynchronous": lambda: sdn.Asynchronous(N // 2),
    "Drift": lambda: sdn.Drift(lambda x: -x / 100),
}
# The waits of one step, and what each choice adds on these small models. docs/torch.md states them.
WAITS = 2
MORE_WAITS = dict.fromkeys(["Continuous", "Augmented", "MirrorDescent", "Rule", "Adam", "Noise", "Asynchronous"], 1)
MORE_WAITS |= {"Averaging": 1, "own curvature": 1, "Stubborn": 2, "Gossip": 3}
MORE_WAITS |= {"tree": 6, "line search": 5, "own mirror": 7, "quadrature": 18}


def build(device, names):
    def chosen(table, default):
        return next((table[name] for name in names if name in table), default)

    engine = next((name for name in names if name in ENGINES), "auto")
    x = 1 + points(*[3] * ("ensemble" in names), N, 1 if engine == "sorted" else 2)
    options = {"measurement": sdn.Distance(0.3), "dual": chosen(DUALS, sdn.Aligned)(), **chosen(PARTS, dict)()}
    options |= {"graph": ring() if engine == "edges" else None, "engine": engine}
    x = x.float() if "float32" in names else x
    model = sdn.Lagrangian(x, **options).to(device) if "moved" in names else sdn.Lagrangian(x.to(device), **options)
    method = chosen(METHODS, METHODS["SaddleFlow" if {"Continuous", "Augmented"} & set(names) else "BCD"])
    return model, method(model), chosen(VARIANTS, tuple)()


def assert_same(found, expected, device):
    assert all(tensor.device.type == device for tensor in found)
    torch.testing.assert_close([tensor.detach().cpu() for tensor in found], [tensor.detach() for tensor in expected])


def a_run(names, device):
    def outputs(device):
        model, optimizer, variants = build(device, names)
        with pure_torch() if device == "cpu" else nullcontext(), second_step() as waits:
            result = sdn.simulate(model, optimizer, 2, variants=variants)
            model().backward()
        assert len(result.states) == 3 and str(result)
        tensors = [result.states, result.lyapunov, model.x.grad, model.network().to_dense()]
        return tensors, result.certificate.verdict, waits

    (found, verdict, waits), (expected, on_the_cpu, _) = outputs(device), outputs("cpu")
    assert_same(found, expected, device)
    assert verdict == on_the_cpu
    print(names, waits.operations, "operations;", waits.places)
    assert 1 <= len(waits.places) <= WAITS + sum(MORE_WAITS.get(name, 0) for name in names), waits.places


def a_rollout(names, device):
    def outputs(device):
        model, optimizer, _ = build(device, names)
        eps = model.measurement.eps = nn.Parameter(torch.tensor(0.3, dtype=torch.float64, device=device))
        lr = optimizer.param_groups[0]["lr"] = torch.tensor(0.01, dtype=torch.float64, device=device).requires_grad_()
        states = sdn.rollout(model, optimizer, 2)
        return [states, *torch.autograd.grad(states.square().sum() + model(states[-1]), [model.x, eps, lr])]

    with pure_torch():
        expected = outputs("cpu")
    assert_same(outputs(device), expected, device)


def ordinary_parameters(names, device):
    def outputs(device):
        parameters = [nn.Parameter((1 + points(3, seed=seed)).to(device)) for seed in range(4)]
        optimizer = METHODS[names[0]]([{"params": parameters[:2]}, {"params": parameters[2:]}])
        optimizer.param_groups[1]["lr"] = torch.tensor(0.01, device=device)
        (loss := sum(p.square().sum() for p in parameters)).backward(create_graph=names[0] == "QuasiNewton")
        with Waits() as waits:
            optimizer.step(lambda: loss)
        return parameters, waits.places

    (found, places), (expected, _) = outputs(device), outputs("cpu")
    assert_same(found, expected, device)
    assert len(places) == 1 or names[0] == "QuasiNewton", places


def the_device_is_strict(names, device):
    on_device = points(3).to(device)
    with pytest.raises(TypeError):
        on_device.numpy()
    with pytest.raises(RuntimeError, match="device"):
        on_device + points(3)
    with Waits() as waits:
        on_device.sum().item(), on_device[on_device > 0], on_device.cpu(), points(3).to(device), on_device.exp()
    assert len(waits.places) == 4


RUNS = [(engine, dual) for engine in ("dense", "edges") for dual in DUALS]
RUNS += [(engine, dual) for engine in ("sorted", "tree") for dual in ("Aligned", "Conflicting")]
RUNS += [(engine, "ensemble", "float32", "moved") for engine in ("dense", "edges", "sorted", "tree")]
RUNS += [(engine, "own g", "QuasiNewton", "own curvature") for engine in ENGINES if engine not in ("sorted", "tree")]
RUNS += [(name,) for name in (*PARTS, *METHODS, *VARIANTS) if name != "BCD"]
RUNS += [("edges", "mass"), ("edges", "Gossip"), ("moved", "Augmented", "Quadratic")]
CASES = {
    f"{check.__name__}: {', '.join(names)}": partial(check, names)
    for check, combinations in {
        the_device_is_strict: [()],
        a_run: RUNS,
        a_rollout: [("logistic", "Quadratic"), ("edges", "Augmented", "mass"), ("logistic", "QuasiNewton", "own f")],
        ordinary_parameters: [(name,) for name in ("BCD", "MirrorDescent", "Subgradient", "target", "QuasiNewton")],
    }.items()
    for names in combinations
}

if __name__ == "__main__":
    if sys.argv[2] == "gpu":
        import standin  # noqa: F401

        # The stand-in has no compiler of its own.
        torch.compiler.set_stance("force_eager")
    warnings.simplefilter("ignore")
    for name, case in CASES.items():
        report(name, partial(case, sys.argv[2]))
