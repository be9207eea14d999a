"""What the first release stored opens, and goes on to the numbers that it reached itself."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from command import command, trajectory  # noqa: F401

import torchsdn as sdn

STORED = Path(__file__).parent / "fixtures" / "stored_by_1"


@pytest.mark.parametrize("name", ["noisy", "flow"])
def test_a_checkpoint_after_three_steps_resumes(name, torchsdn):
    """An ensemble of heterogeneous HK under all three variants, and the flow with a stored dual."""
    Path("run").mkdir()
    shutil.copy(STORED / name / "checkpoint.pt", "run")
    torchsdn("resume=run steps=9")
    with np.load(STORED / name / "after_9_steps.npz") as wanted:
        for key in ("x", "states", "lyapunov"):
            np.testing.assert_allclose(trajectory("run")[key], wanted[key], rtol=1e-12)


def test_a_user_s_own_torch_save_of_model_optimizer_and_result_loads():
    model, optimizer, earlier = torch.load(STORED / "objects.pt", weights_only=False)
    assert earlier.steps == 3 and earlier.certificate.verdict == "holds"
    assert torch.equal(earlier.networks.at(earlier.x).to_dense(), model.network().to_dense())
    result, wanted = sdn.simulate(model, optimizer, 6), sdn.Result.load(STORED / "objects_after_6_more.npz")
    torch.testing.assert_close((result.x, result.lyapunov), (wanted.x, wanted.lyapunov), rtol=1e-12, atol=0)
