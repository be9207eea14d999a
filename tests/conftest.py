import contextlib
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsdn.engines.problem import pure_torch

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The cores go to pytest's workers. Tests of threading ask for more threads themselves.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Runs a test with the CPU as torch's default device, and again with CUDA where there is one."""
    if request.param == "cpu":
        yield torch.device("cpu")
        return
    with torch.device("cuda") as cuda:
        yield cuda


@pytest.fixture(params=["kernels", "torch"])
def path(request):
    """Runs a test with the Numba kernels, and again on the pure-torch path that other devices take."""
    with pure_torch() if request.param == "torch" else contextlib.nullcontext():
        yield request.param
