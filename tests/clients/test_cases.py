"""Threads, forks, the compiler, two gloo ranks, Lightning and accelerate. None of them may use the network."""

from pathlib import Path

import apart
import pytest
from clients import cases


@pytest.fixture(scope="module")
def failure_of(tmp_path_factory):
    return apart.outcomes(Path(cases.__file__), tmp_path_factory)


@pytest.mark.parametrize("name", cases.NAMES)
def test_in_a_fresh_process(name, failure_of):
    if (failure := failure_of(name)) is not None:
        pytest.fail(failure, pytrace=False)
