"""The elementary functions, the cache of machine code, and what threads and long steps may and may not change."""

import math
import os

import numpy as np
import pytest
import torch

import torchsdn as sdn
from torchsdn.engines import pace, program
from torchsdn.engines.agents import each_agent
from torchsdn.engines.kernels import jit, packets, tally
from torchsdn.formulas import machine, masks

EDGES = [
    0,
    -0.0,
    1,
    -1,
    0.5,
    2,
    5e-324,
    1e-310,
    1e-300,
    1e-17,
    709.7,
    710,
    -745,
    -746,
    1e22,
    1e308,
    np.inf,
    -np.inf,
    np.nan,
]


@pytest.mark.parametrize(
    ("ours", "numpys"),
    [
        *((getattr(torch, name), getattr(np, name)) for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh")),
        (torch.erf, np.vectorize(math.erf)),
        (torch.acos, np.arccos),
        (torch.atan, np.arctan),
        (lambda x: x**1.7, lambda x: x**1.7),
        (lambda x: x**-5, lambda x: x**-5),
        (lambda x: x % 0.3, lambda x: x % np.float64(0.3)),
    ],
)
def test_an_elementary_function_is_within_a_few_last_places(ours, numpys):
    random = np.random.default_rng(0)
    x = np.concatenate([EDGES, random.normal(size=3000) * 10 ** random.uniform(-3, 3, 3000)])
    with torch.no_grad(), np.errstate(all="ignore"):
        found = each_agent(lambda x: None if type(x) is torch.Tensor else ours(x), torch.from_numpy(x)[None, :, None])
        wanted = numpys(x.astype(np.longdouble)).astype(np.float64)
    np.testing.assert_allclose(found.flatten(), wanted, rtol=4 * 2.0**-52, atol=1e-323)


def text(number):
    return f"define void @kernel(ptr %frame) {{\nstore i64 {number}, ptr %frame\nret void\n}}"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="permissions are those of POSIX")
def test_the_cache_is_private_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSDN_CACHE", str(folder := tmp_path / "kernels"))
    machine.address_of(text(1))
    (file,) = folder.iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700 and machine._stored(file)
    file.write_bytes(file.read_bytes()[:-9])
    assert machine._stored(file) is None
    folder.chmod(0o777)
    assert machine.address_of(text(2)) and list(folder.iterdir()) == [file]


def test_processes_take_turns_at_numba_s_cache():
    fcntl = pytest.importorskip("fcntl")
    folder = os.open(os.path.dirname(jit.__file__), os.O_RDONLY)
    with jit.in_turn(), jit.in_turn(), pytest.raises(BlockingIOError):
        fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
    os.close(folder)


def mean_shift():
    x = np.random.default_rng(0).random((3000, 2))
    return sdn.Lagrangian(x, lambda a, b: (a - b).square().sum(-1) / 2, dual=sdn.Transfer.exponential(3000))


def test_threads_and_slices_change_no_bit(monkeypatch):
    def run():
        model = mean_shift()
        result = sdn.simulate(model, sdn.optim.BCD(model, m=1), 2)
        return torch.cat([result.x.flatten(), result.lyapunov])

    alone = run()
    monkeypatch.setattr(program, "_LONG_WORK", 1000)
    torch.set_num_threads(2)
    try:
        assert torch.equal(run(), alone)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_step_says_how_long_it_takes(progress, path, monkeypatch, capsys):
    monkeypatch.setattr(program, "_LONG_WORK", 1000)
    monkeypatch.setattr(pace, "_PATIENCE", 0)
    model = mean_shift()
    sdn.simulate(model, sdn.optim.BCD(model, m=1), 0, progress=progress)
    said = capsys.readouterr().err
    assert (said.count("one step takes about"), "% done" in said) == (progress, progress)


def blunt(a, b):
    gap = (a - b).abs()
    return torch.where((gap[..., 0] > 0.01) & (gap[..., 1] < 0.2), gap.amax(-1), gap.sum(-1).clamp(min=0.005)) - 0.08


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("g", "dual"), [(sdn.Distance(0.1), None), (blunt, None), (sdn.Distance(0), sdn.Transfer.exponential(3000))]
)
def test_the_code_for_either_kind_of_processor_gives_the_same_bits(g, dual, dtype, monkeypatch):
    x, found = torch.from_numpy(np.random.default_rng(0).random((700, 2))).to(dtype), []
    # Without its cache, so that the kernel is written for each.
    monkeypatch.setattr(packets, "_summing", packets._summing.__wrapped__)
    for has_them in (True, False):
        for module in (masks, tally):
            monkeypatch.setattr(module, "has_mask_registers", lambda answer=has_them: answer)
        model = sdn.Lagrangian(x, g, dual=dual, engine="tree")
        (value := model()).backward()
        found.append(torch.cat([value.detach()[None], model.x.grad.flatten(), model.degree()]))
    assert torch.equal(*found) and found[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("exponent", [-30, -100, -700, -735])
def test_the_tree_leaves_a_lone_agent_its_faintest_neighbours(exponent, dtype):
    crowd = torch.from_numpy(np.random.default_rng(0).random((400, 1))) * 1e-3
    x = torch.cat([crowd, torch.ones(1, 1)]).to(dtype)
    model = sdn.Lagrangian(x, sdn.Distance(0), dual=sdn.Transfer.exponential(-2 * exponent), engine="tree")
    wanted = (exponent * (1 - x[:-1].double()).square()).exp().to(dtype).double().sum()
    assert float(model.degree()[-1]) == pytest.approx(float(wanted), rel=0.02, abs=0)
