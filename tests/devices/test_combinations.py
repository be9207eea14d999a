"""Everything on a strict stand-in for CUDA, and on CUDA itself where there is one."""

from pathlib import Path

import apart
import pytest
import torch
from devices import combinations


@pytest.fixture(scope="module", params=["gpu", *["cuda"] * torch.cuda.is_available()], ids={"gpu": "stand-in"}.get)
def failure_of(request, tmp_path_factory):
    return apart.outcomes(Path(combinations.__file__), tmp_path_factory, request.param)


@pytest.mark.parametrize("name", combinations.CASES)
def test_a_device_gives_the_results_of_the_cpu(name, failure_of):
    if (failure := failure_of(name)) is not None:
        pytest.fail(failure, pytrace=False)
