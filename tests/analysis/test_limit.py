import csv
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from command import command  # noqa: F401

import torchsdn as sdn
from torchsdn.analysis.limit import classes
from torchsdn.analysis.limit.result import rounded_up
from torchsdn.analysis.limit.rules import Rules

BCD = sdn.optim.BCD


def hk(x0, eps, **options):
    return sdn.Lagrangian(x0, sdn.Distance(eps), **options)


def test_a_follower_ends_at_the_mean_of_those_that_it_hears(path):
    model = hk([0, 0, 0.5, 1], [0.01, 0.01, 2, 0.01])
    optimizer, before = BCD(model, 0.5), torch.get_rng_state()
    limit = sdn.find_limit(model, optimizer)
    assert limit and (limit.proved, limit.status, limit.steps, limit.near_ties) == (True, "proved", 0, 0)
    assert limit.x.tolist() == pytest.approx([0, 0, 1 / 3, 1], abs=limit.error) and limit.error < 1e-14
    centers, sizes = limit.clusters()
    assert centers.tolist() == pytest.approx([0, 1 / 3, 1]) and sizes.tolist() == [2, 1, 1]
    assert limit.labels(0.5).tolist() == [0, 0, 0, 1] and "3: 2 at 0, 1 at 0.3333, 1 at 1" in str(limit)
    assert model.x.tolist() == [0, 0, 0.5, 1] and model.x.grad is None and not optimizer.state
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(("n", "d", "widest", "lr"), [(1000, 1, 10, 1), (400, 1, 50, 0.5), (150, 2, 40, 1)])
def test_a_plain_loop_keeps_the_network_and_ends_at_the_limit(n, d, widest, lr):
    rng = np.random.default_rng(0)
    x0, eps = 100 * rng.random((n, d)), widest * rng.random(n)
    model = hk(x0, eps)
    limit = sdn.find_limit(model, BCD(model, lr))
    assert torch.equal(limit.reached, sdn.simulate(model, BCD(model, lr), limit.steps, record=0).x)

    def linked(x):
        return ((x[:, None] - x) ** 2).sum(2) <= eps[:, None] ** 2

    x = limit.reached.numpy()
    final = linked(x)
    step = (1 - lr) * np.eye(n) + lr * final / final.sum(1, keepdims=True)
    # After 1, 3, 7, ... steps.
    for _ in range(16):
        x, step = step @ x, step @ step
        assert (linked(x) == final).all()
    assert limit.proved and np.abs(x - limit.x.numpy()).max() < 1e-8


def test_degroot_on_a_long_path_is_solved_where_float32_stops_moving():
    n = 400
    x0 = (1000 + np.linspace(0, 1, n) ** 2).astype("f4")
    model = hk(x0, 0, dual=sdn.Fixed(), graph=sdn.Graph(range(n - 1), range(1, n)))
    limit = sdn.find_limit(model)
    mean = np.average(x0.astype(float), weights=[2, *[3] * (n - 2), 2])
    assert limit.steps == 0 and limit.x.dtype == torch.float32 and (limit.x.double() - mean).abs().max() <= limit.error
    # Between two stubborn ends the others lie on a line.
    line = np.linspace(1000, 1001, n)
    held = [np.inf, *[1] * (n - 2), np.inf]
    for limit in (
        sdn.find_limit(model, variants=sdn.Stubborn([0, n - 1])),
        sdn.find_limit(model, BCD(model, 1, 1, held)),
    ):
        assert np.abs(limit.x.numpy() - line).max() <= limit.error < 4e-5


def test_whole_masses_have_the_limit_of_repeated_agents():
    rng = np.random.default_rng(2)
    x0, eps, mass = rng.random((3, 200, 1)), 0.2 * rng.random((3, 200)), rng.integers(1, 4, (3, 200))
    limits = sdn.find_limit(hk(x0, eps, mass=mass))
    for k, times in enumerate(mass):
        repeated = sdn.find_limit(hk(x0[k].repeat(times), eps[k].repeat(times)))
        assert limits and repeated and np.abs(limits.x[k].numpy().repeat(times) - repeated.x.numpy()).max() < 1e-10
        assert limits.clusters(0.05)[k][0].ravel().tolist() == pytest.approx(repeated.clusters(0.05)[0].tolist())


def test_an_ensemble_goes_by_run_as_if_each_were_alone():
    rng = np.random.default_rng(1)
    x0, eps, stubborn = rng.random((6, 20, 2)), 0.6 * rng.random((6, 20)), sdn.Stubborn(fraction=0.1)
    limits = sdn.find_limit(hk(x0, eps), steps=30, variants=stubborn)
    assert not limits and limits.proved.any() and limits.x.shape == (6, 20, 2)
    assert f"proved in {limits.proved.sum()} of 6 runs" in str(limits) and "max_steps" in str(limits)
    for k, limit in enumerate(limits):
        alone = sdn.find_limit(hk(x0[k], eps[k]), steps=30, variants=sdn.Stubborn(stubborn.mask[k]))
        assert (alone.proved, alone.steps, alone.reason) == (limits.proved[k], limits.steps[k], limits.reason[k])
        assert torch.equal(alone.x, limits.x[k]) and str(alone) == str(limit)
        assert torch.equal(alone.clusters()[0], limits.clusters()[k][0])
    with pytest.raises(TypeError, match="ensemble"):
        alone[0]


def test_the_reason_says_what_stood_in_the_way(monkeypatch):
    limit = sdn.find_limit(hk([0, 0.9, 1.8], 1), steps=0)
    assert limit.status == "max_steps" and "cannot be final" in limit.reason and "not proved" in str(limit)
    swapping = hk([0, 1], 2)
    limit = sdn.find_limit(swapping, BCD(swapping, self_weight=0), 0)
    assert not limit.proved and "no weight on itself" in limit.reason
    assert sdn.find_limit(swapping, BCD(swapping, self_weight=0)).status == "cycle"
    # Steps this small are lost in float32, short of where agent 1 leaves agent 2.
    slow = hk(torch.tensor([1000, 1000.5, 1001]), [0.25, 0.6, 0.6], graph=sdn.Graph([1, 2], [0, 1], directed=True))
    limit = sdn.find_limit(slow, BCD(slow, self_weight=[1, 1e6, np.inf]))
    assert limit.status == "at_rest" and "no more in float32" in limit.reason and "float64" in limit.reason
    monkeypatch.setattr(classes, "MOST_PAIRS", 100)
    assert "so many places" in sdn.find_limit(hk(np.linspace(0, 1, 200), 0.1), steps=0).reason


def test_the_clusters_of_a_limit_ignore_an_outlier_and_take_a_gap():
    model = hk([0, 0.1, 1, 1.1, 2, 3, 1e9], 0.2)
    limit = sdn.find_limit(model, BCD(model, 0.01))
    assert limit.distinct and limit.clusters()[1].tolist() == [2, 2, 1, 1, 1]
    chained = sdn.find_limit(model, cluster_tol=1.01)
    assert (chained.resolution, chained.distinct) == (1.01, False) and "none distinct" in str(chained)
    assert not sdn.find_limit(hk([0, 0.9, 1.8], 1), steps=0).distinct


def test_a_tie_before_the_proof_is_told():
    limit = sdn.find_limit(hk([0, 1, 2, 3], 1))
    assert limit.proved and limit.x.tolist() == pytest.approx([1.5] * 4)
    assert limit.near_ties > 0 and "from the start may end elsewhere" in limit.reason


def test_ctrl_c_keeps_the_proofs_so_far(monkeypatch):
    rules = Rules.__getitem__
    monkeypatch.setattr(Rules, "__getitem__", lambda *given: signal.raise_signal(signal.SIGINT) or rules(*given))
    model = hk(torch.tensor([[0, 0.5, 9], [0, 0.9, 1.8]])[..., None], 1)
    assert sdn.find_limit(model).status == ["proved", "stopped"]


def test_a_printed_error_is_never_too_small():
    assert [rounded_up(error) for error in (0.0, 1.01e-13, 9.5e-7, 0.25)] == ["0", "2e-13", "1e-06", "0.3"]


@pytest.mark.parametrize(
    ("parts", "method", "arguments", "message"),
    [
        ({"measurement": sdn.Product()}, None, {}, "has Product"),
        ({"measurement": lambda a, b: ((a - b) ** 2).sum(-1) - 1}, None, {}, "measurement Distance"),
        ({"dual": sdn.Conflicting()}, None, {}, "has Conflicting"),
        ({"dual": sdn.Transfer.logistic(5)}, None, {}, "Aligned or Fixed"),
        ({"dual": sdn.Continuous()}, None, {}, "Aligned or Fixed"),
        ({"potential": sdn.Quadratic()}, None, {}, "without a potential"),
        ({"space": sdn.Torus(5)}, None, {}, "on a Torus"),
        ({"dual": sdn.Nearest(1)}, None, {}, "has Nearest"),
        ({"measurement": sdn.Averaging(sdn.Distance(3), [0])}, None, {}, "has Averaging"),
        ({"transform": "log"}, None, {}, "without a transform"),
        ({"graph": sdn.Graph([0], [1], -1)}, None, {}, "negative weights"),
        ({"graph": sdn.Graph([0], [1], 1e-300)}, None, {}, "underflow"),
        ({}, sdn.optim.QuasiNewton, {}, "got QuasiNewton"),
        ({}, lambda model: BCD(model, 1.5), {}, "got 1.5"),
        ({}, lambda model: BCD(model, m=0.5), {}, "lr/m above 0 and at most 1, but got 2"),
        ({}, lambda model: BCD(model, 0), {}, "above 0"),
        ({}, lambda model: BCD(hk([0], 1)), {}, "does not hold"),
        ({}, None, {"variants": sdn.Noise(0.1)}, "got Noise"),
        ({}, None, {"variants": sdn.Asynchronous()}, "got Asynchronous"),
        ({}, None, {"steps": -1}, "steps must be"),
    ],
)
def test_what_the_theorem_does_not_cover_is_refused(parts, method, arguments, message):
    model = sdn.Lagrangian([1, 2], **{"measurement": sdn.Distance(3), **parts})
    with pytest.raises(ValueError, match=message):
        sdn.find_limit(model, method and method(model), **arguments)


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_command(torchsdn):
    Path("start.csv").write_text("name,x,bound\n=a,0,0.01\nb,0.25,2\nc,1,0.01\n")
    line = "limit model=heterogeneous_hk init=file init.path=start.csv init.id=name init.columns=[x] init.bounds=bound"
    assert "limit        proved." in torchsdn(f"{line} out=a").out
    rows, stored = rows_of("a/limit.csv"), rows_of(Path(__file__).parent.parent / "fixtures/limit-format-1.csv")
    assert [(row["id"], float(row["limit"])) for row in rows] == [("'=a", 0), ("b", 0.5), ("c", 1)]
    for row, old in zip(rows, stored, strict=True):
        assert {**old, "error": row["error"]}.items() <= row.items()
    assert "never overwritten" in torchsdn(f"{line} out=a", 1).err
    torchsdn(f"{line} stubborn.agents=[b] out=b")
    assert [float(row["limit"]) for row in rows_of("b/limit.csv")] == [0, 0.25, 1]

    assert "proved in 0 of 2" in torchsdn("limit n=30 d=2 eps=0.3 runs=2 steps=0 out=c").out
    rows = rows_of("c/limit.csv")
    assert len(rows) == 60 and (rows[-1]["limit_1"], rows[-1]["run"], rows[-1]["status"]) == ("", "1", "max_steps")
    assert "Aligned or Fixed" in torchsdn("limit model=smooth_hk out=d", 1).err and not Path("d").exists()
    assert "phase limit=true" in torchsdn("limit eps=0.1,0.2", 1).err
