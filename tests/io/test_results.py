import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsdn as sdn

FIXTURES = Path(__file__).parents[1] / "fixtures"


def hk(x0, eps, steps=100, **options):
    model = sdn.Lagrangian(x0, sdn.Distance(eps), engine="dense")
    return sdn.simulate(model, sdn.optim.BCD(model), steps, **options)


@pytest.mark.parametrize("shape", [(5,), (5, 2), (3, 5, 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_saved_result_comes_back_whole(shape, dtype, tmp_path):
    result = hk(
        torch.as_tensor(np.random.default_rng(0).random(shape)).to(dtype), [0.1, 0.2, 0.3, 0.4, 0.5], 4, reference=0
    )
    result.save(tmp_path / "result")
    loaded = sdn.Result.load(tmp_path / "result")
    assert (str(loaded), loaded.status, loaded.period) == (str(result), result.status, result.period)
    for name in ("x", "states", "state_steps", "lyapunov", "rose", "step_sizes", "edges", "distance"):
        torch.testing.assert_close(getattr(loaded, name), getattr(result, name), rtol=0, atol=0)
    for name in ("promised", "observed"):
        torch.testing.assert_close(
            *(getattr(r.certificate, name) for r in (loaded, result)), rtol=0, atol=0, equal_nan=True
        )
    assert [file.name for file in tmp_path.iterdir()] == ["result"]


def test_format_1_opens():
    """Two runs of HK with a bound of 1.5, from (0, 1, 2) and from (0, 2, 4), with the reference 1."""
    result = sdn.Result.load(FIXTURES / "result-format-1.npz")
    assert (result.status, result.steps.tolist(), result.certificate.verdict) == (["converged"] * 2, [2, 0], "holds")
    assert result[0].states[..., 0].tolist() == [[0, 1, 2], [0.5, 1, 1.5], [1, 1, 1]]
    assert result.lyapunov.tolist() == [[-1.25, 0], [-2.625, 0], [-3.375, 0]]
    assert result[0].certificate.promised.tolist() == [0.5, 0.5]
    assert result.distance[-1].tolist() == [0, 11**0.5]
    assert (result.distinct, result.certificate.checked.tolist(), result.watched) == ([True, True], [2, 0], {})
    assert [sizes.tolist() for _, sizes in result.clusters()] == [[3], [1, 1, 1]]


def test_format_2_opens():
    """HK with a bound of 2.5 on a circle of length 8, from (1, 4, 7) with the masses (3, 1, 1)."""
    result = sdn.Result.load(FIXTURES / "result-format-2.npz")
    assert (result.status, result.steps, result.distinct, result.certificate.checked) == ("converged", 1, True, 1)
    assert [part.tolist() for part in result.clusters()] == [[0.5, 4], [2, 1]]
    assert (result.mass.tolist(), result.space.period, result.watched["last"].tolist()) == ([3, 1, 1], 8, [7, 0.5])


def test_a_missing_damaged_foreign_or_newer_file_is_explained(tmp_path):
    whole = (FIXTURES / "result-format-1.npz").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "empty").touch()
    np.savez(tmp_path / "pickled.npz", about=np.array([{}], dtype=object))
    np.savez(tmp_path / "newer.npz", about=json.dumps({"format": 99}))
    for name, message in {
        "none": "No such file",
        "cut": "damaged",
        "empty": "damaged",
        "pickled.npz": "damaged",
        "newer.npz": "format 99",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            sdn.Result.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "result").write_text("old")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match=r"No space.*result'"):
        hk([0, 1], 1).save(tmp_path / "result")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result", "old")]
