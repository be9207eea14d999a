"""What each process of test_distributed runs: python ranks.py RANK COUNT FOLDER."""

import copy
import json
import os
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchsdn as sdn


def points(*shape):
    return np.random.default_rng(0).random(shape)


def soft(xi, xj):
    return (1 + (xi - xj).square().sum(-1)).sqrt() - 1.05


def ring(n):
    return sdn.Graph(range(n), [(k + 1) % n for k in range(n)], 1 + points(n))


# name: (x0, the other parts, the method)
CASES = {
    "smooth": lambda: (points(41, 2), [sdn.Distance(0.3), None, sdn.Transfer.logistic(80)], sdn.optim.BCD),
    "own bounds": lambda: (points(31, 2), [sdn.Distance(points(31) / 2)], sdn.optim.BCD),
    "more ranks than agents": lambda: (points(2, 2), [sdn.Distance(2)], sdn.optim.BCD),
    "one agent": lambda: (points(1, 2), [sdn.Distance(2), sdn.Quadratic()], sdn.optim.BCD),
    "graph": lambda: (points(10), [sdn.Distance(0.5), None, None, ring(10)], sdn.optim.BCD),
    "line search": lambda: (
        points(13, 2),
        [soft, sdn.Quadratic(), sdn.Conflicting()],
        lambda model: sdn.optim.QuasiNewton(model, line_search=True),
    ),
    "ensemble": lambda: (points(5, 20, 1), [sdn.Distance(points(5, 1) / 3)], sdn.optim.BCD),
    "ensemble in the plane": lambda: (points(4, 9, 2), [sdn.Distance(0.4)], sdn.optim.BCD),
    "adam": lambda: (points(9, 2), [sdn.Distance(0.5)], lambda model: torch.optim.Adam(model.parameters(), 0.01)),
    "stored": lambda: (points(7), [sdn.Distance(0.2), None, sdn.Augmented(1.0)], sdn.optim.SaddleFlow),
    "nearest": lambda: (points(9, 2), [sdn.Distance(0), None, sdn.Nearest(2)], sdn.optim.BCD),
    "masses on a torus": lambda: (points(11, 2), [sdn.Distance(0.3)], sdn.optim.BCD),
    "masses in an ensemble": lambda: (points(4, 9, 2), [sdn.Distance(0.4)], sdn.optim.BCD),
    "gossip": lambda: (points(4, 9, 2), [sdn.Distance(0.4)], sdn.optim.Gossip),
    "sorted": lambda: (points(20), [sdn.Distance(0.2)], sdn.optim.BCD),
}
# Sums of these masses are exact in any order.
KEYWORDS = {
    "masses on a torus": {"mass": np.ceil(8 * points(11)) / 4, "space": sdn.Torus()},
    "masses in an ensemble": {"mass": np.ceil(8 * points(4, 9)) / 4},
}


def outcomes(group):
    found = {}
    for name, case in CASES.items():
        x0, parts, method = case()
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            model = copy.deepcopy(sdn.Lagrangian(x0, *parts, group=group, **KEYWORDS.get(name, {})))
        degree, result = model.degree(), sdn.simulate(model, method(model), 12)
        found[name] = {
            "degree": degree.tolist(),
            "states": result.states.tolist(),
            "lyapunov": result.lyapunov.tolist(),
            "story": [torch.as_tensor(result.steps).tolist(), result.status, result.certificate.verdict],
            "warnings": [str(warning.message) for warning in warned],
        }
    return found


def main(rank, count, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), count, rank)
    world = dist.group.WORLD
    found, listeners = {"cases": outcomes(world)}, set()

    class Spy(sdn.Measurement):
        m = 1

        def forward(self, xi, xj, i, j):
            listeners.update(i.flatten().tolist())
            return (xi - xj).square() / 2 - 1

    model = sdn.Lagrangian(points(7), Spy(), group=world)
    listeners.clear()
    model.degree()
    found["listeners"] = sorted(listeners)

    def slow_run(callback):
        return sdn.simulate(model, sdn.optim.BCD(model, lr=0.1), 50, callback=callback)

    found["stopped at"] = slow_run(lambda step, model: rank == 1 and step == 3).steps
    try:
        sdn.Lagrangian(points(5, 2) + rank, sdn.Distance(1), group=world)
    except ValueError as error:
        found["different starts"] = str(error)

    def write():
        Path(folder, f"{rank}.json").write_text(json.dumps(found))

    def die(step, model):
        if rank == count - 1 and step == 2:
            write()
            os._exit(0)

    try:
        slow_run(die)
    except RuntimeError as error:
        found["death"] = str(error)
    write()
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
