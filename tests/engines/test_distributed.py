"""Real processes on loopback, against one process."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import ranks


@pytest.fixture(scope="module")
def alone():
    return ranks.outcomes(None)


@pytest.fixture(scope="module", params=[2, 3])
def reports(request, alone, tmp_path_factory):
    """One for each rank. `alone` goes first, so that the ranks find the kernels compiled."""
    folder, count = tmp_path_factory.mktemp("ranks"), request.param
    env = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    processes = [
        subprocess.Popen([sys.executable, ranks.__file__, str(rank), str(count), str(folder)], env=env)
        for rank in range(count)
    ]
    try:
        assert [process.wait(240) for process in processes] == [0] * count
    finally:
        for process in processes:
            process.kill()
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(count)]


@pytest.mark.parametrize("case", ranks.CASES)
def test_ranks_agree_with_each_other_exactly_and_with_one_process_to_rounding(case, reports, alone):
    shared, expected = reports[0]["cases"][case], alone[case]
    assert all(report["cases"][case]["states"] == shared["states"] for report in reports)
    assert (shared["degree"], shared["story"]) == (expected["degree"], expected["story"])
    np.testing.assert_allclose(shared["states"], expected["states"], rtol=0, atol=1e-14)
    np.testing.assert_allclose(shared["lyapunov"], expected["lyapunov"], rtol=1e-14)


def test_each_rank_computes_its_own_agents_only(reports):
    assert [agent for report in reports for agent in report["listeners"]] == list(range(7))
    assert max(len(report["listeners"]) for report in reports) == -(-7 // len(reports))


def test_rank_0_says_where_sharing_cannot_help(reports):
    warned = [{name for name, case in report["cases"].items() if case["warnings"]} for report in reports]
    assert warned == [{"sorted", "stored"}, *[set()] * (len(reports) - 1)]


def test_a_stop_on_one_rank_stops_all_at_the_same_step(reports):
    assert {report["stopped at"] for report in reports} == {3}


def test_different_starts_are_refused_on_every_rank(reports):
    assert all("rank 1 has another state" in report["different starts"] for report in reports)


def test_when_a_rank_dies_the_others_get_a_clear_error(reports):
    assert all("has lost another process" in report["death"] for report in reports[:-1])
