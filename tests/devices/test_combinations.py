"""Everything on a strict stand-in for CUDA, and on CUDA itself where there is one."""

from functools import cache
from pathlib import Path

import apart
import pytest
import torch
from devices import combinations


@cache
def failures_on(device, tmp_path_factory):
    return apart.outcomes(Path(combinations.__file__), tmp_path_factory, device)


@pytest.mark.parametrize("name", combinations.CASES)
@pytest.mark.parametrize("on", ["gpu", *["cuda"] * torch.cuda.is_available()], ids={"gpu": "stand-in"}.get)
def test_a_device_gives_the_results_of_the_cpu(on, name, tmp_path_factory):
    if (failure := failures_on(on, tmp_path_factory)(name)) is not None:
        pytest.fail(failure, pytrace=False)
