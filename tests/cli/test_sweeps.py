"""Sweeps, their launchers, and gather."""

import csv
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import pytest
from command import assert_same_run, command, contents, summary  # noqa: F401
from omegaconf import OmegaConf

from torchsdn.cli import worker
from torchsdn.cli.commands import gather
from torchsdn.cli.job import Job

# Ray asks the cloud providers' metadata services where it is, even with usage statistics off. It does so in its
# dashboard's process, which a sweep does not need, so this Ray has none and stays on loopback.
RAY = """
import sys, ray, ray._private.node
from torchsdn.cli.main import main

ray._private.node.Node.start_api_server = lambda *args, **options: None
ray.init("local", num_cpus=2, resources={"TPU": 0}, object_store_memory=80 * 2**20, _temp_dir=sys.argv[1])
try:
    assert ray.util.get_node_ip_address() == "127.0.0.1"
    sys.exit(main(sys.argv[2:]))
finally:
    ray.shutdown()
"""


def gathered(torchsdn, folder):
    torchsdn(f"gather {folder}")
    with open(f"{folder}/results.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_bad_jobs_do_not_end_a_sweep_and_are_listed(torchsdn):
    # Jobs fail as they are composed, as their keys are checked, and as they are built.
    outcome = torchsdn("-m model=nope,geometric_hk,hk eps=-1,5 init=equidistant n=4 out=sweep", status=1)
    assert "jobs 2, 4 failed: eps must be at least 0" in outcome.err
    rows = gathered(torchsdn, "sweep")
    assert list(rows[0])[:7] == ["job", "model", "eps", "status", "steps", "clusters", "verdict"]
    assert [row["status"] for row in rows] == ["failed"] * 5 + ["converged"]
    assert list(rows[5].values())[:7] == ["5", "hk", "5", "converged", "1", "1", "holds"]
    assert (rows[4]["eps"], rows[3]["steps"]) == ("-1", "")
    assert "positive" in rows[3]["error"]


def test_what_is_wrong_with_every_job_is_said_once(torchsdn):
    Path("a.csv").write_text("opinion\n0\nNA\n1\n")
    line = "-m init=file init.path=a.csv eps=0.123456789012,0.2 steps=0 out=sweep"
    outcome = torchsdn(f"{line} init.columns=opinon", status=1)
    assert outcome.err.startswith("torchsdn: jobs 0, 1 failed: ") and outcome.err.count("Did you mean") == 1
    assert "gather" not in outcome.out
    assert torchsdn("gather sweep").out.count("Did you mean") == 1
    assert torchsdn(f"{line} init.drop_missing=true").err.count("dropped 1 row") == 1
    assert "dropped 1 row" in summary("sweep/1")["warnings"][0]


def test_a_legend_rounds_long_values_unless_they_would_merge():
    assert gather._shortened(["eps=0.18720337598183118, n=5", "eps=0.25"]) == ["eps=0.1872, n=5", "eps=0.25"]
    close = ["eps=0.10000000001", "eps=0.10000000002"]
    assert gather._shortened(close) == close


def test_gather_has_a_row_for_each_run_and_no_formulas(torchsdn):
    Path("+a.csv").write_text("0\n1\n")
    torchsdn("-m init=file init.path=+a.csv,b.csv runs=2 out=sweep", status=1)
    rows = [(row["job"], row["run"], row["init.path"]) for row in gathered(torchsdn, "sweep")]
    assert rows == [("0", "0", "'+a.csv"), ("0", "1", "'+a.csv"), ("1", "", "b.csv")]
    assert "never overwritten" in torchsdn("gather sweep -o sweep/0/final.csv", status=1).err


def test_launching_again_skips_the_finished_and_resumes_the_rest(torchsdn, monkeypatch):
    line = "-m model=lazy_hk n=12 seed=0,1,2 steps=8 out=sweep"
    with monkeypatch.context() as patch:
        patch.setattr(Job, "step", lambda job, run: job.settings["seed"] and signal.raise_signal(signal.SIGTERM))
        torchsdn(line, status=128 + signal.SIGTERM)
    assert [row["status"] for row in gathered(torchsdn, "sweep")] == ["max_steps", "stopped", "not_started"]
    finished, steps_taken = contents("sweep/0"), []
    monkeypatch.setattr(Job, "step", lambda job, run: steps_taken.append(job.settings["seed"]))
    torchsdn(line)
    assert steps_taken == [1] * 7 + [2] * 8
    assert contents("sweep/0") == finished

    torchsdn(line.replace("steps=8", "steps=10"))
    torchsdn("model=lazy_hk n=12 seed=1 steps=10 out=alone")
    assert_same_run("sweep/1", "alone")
    before = contents("sweep")
    assert "n=12" in torchsdn(line.replace("n=12", "n=13"), status=1).err
    assert "sweep" in torchsdn("resume=sweep", status=1).err
    assert contents("sweep") == before


def test_a_sweep_goes_to_a_new_folder_under_outputs(torchsdn):
    torchsdn("-m n=3,4 steps=0")
    (folder,) = Path("outputs").glob("*/*")
    assert [summary(folder / job)["n"] for job in "01"] == [3, 4]


def test_an_experiment_of_ones_own_may_be_a_sweep(torchsdn):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/sizes.yaml").write_text(
        "# @package _global_\nsteps: 0\nhydra: {mode: MULTIRUN, sweeper: {params: {n: '3,4'}}}\n"
    )
    torchsdn("--config-dir mine experiment=sizes hydra.sweep.dir=sweep")
    assert [row["n"] for row in gathered(torchsdn, "sweep")] == ["3", "4"]


@pytest.mark.parametrize(("launcher", "plugin"), [("joblib", "joblib"), ("slurm_local", "submitit"), ("ray", "ray")])
def test_a_result_does_not_depend_on_the_launcher(torchsdn, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher", reason=f"the launcher {launcher} is not installed")
    job = "model=heterogeneous_hk n=3000 noise.scale=0.001 steps=5"
    line = f"-m {job} seed=3,1 launcher={launcher} out=sweep"
    if launcher == "ray":
        on_loopback = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        # A socket's path must be short.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as short:
            environment = {**os.environ, **on_loopback, "HOME": short, "MPLCONFIGDIR": matplotlib.get_cachedir()}
            subprocess.run([sys.executable, "-c", RAY, short, *line.split()], env=environment, check=True)
    else:
        torchsdn(line)
    if launcher == "joblib":
        from joblib.externals.loky import get_reusable_executor

        get_reusable_executor(reuse=True).shutdown()
    torchsdn(f"-m {job} seed=1,3 threads=2 out=plain")
    assert_same_run("sweep/0", "plain/1")
    assert_same_run("sweep/1", "plain/0")


def test_jobs_on_one_machine_share_its_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    local, slurm = (OmegaConf.create({"_target_": name, "cpus_per_task": 3}) for name in ("LocalLauncher", "Slurm"))
    assert [worker.share_of_cores(local, jobs) for jobs in (1, 3, 20)] == [8, 2, 1]
    assert worker.share_of_cores(slurm, 20) == 3
