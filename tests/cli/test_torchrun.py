"""The command on several real processes, on loopback."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from command import command, summary, trajectory  # noqa: F401

from torchsdn.cli import ranks

LINE = "model=smooth_hk n=31 d=2 noise.scale=0.001"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def assert_close(first, second):
    np.testing.assert_allclose(trajectory(first)["states"], trajectory(second)["states"], rtol=0, atol=1e-13)


def test_torchrun_resumes_the_run_of_one_process_and_only_rank_0_speaks(torchsdn):
    torchsdn(f"{LINE} steps=8 out=alone")
    torchsdn(f"{LINE} steps=3 out=shared")
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    finished = subprocess.run(
        [sys.executable, "-m", *launch, "-m", "torchsdn", "resume=shared", "steps=8"],
        env={**os.environ, **LOOPBACK},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("certificate") == 1
    assert (summary("shared")["processes"], summary("shared")["steps"]) == (2, 8)
    assert len(list(Path("shared").glob("events*"))) == 2
    assert_close("shared", "alone")


def test_when_a_rank_is_killed_the_other_says_so_and_the_checkpoint_is_good(torchsdn):
    torchsdn(f"{LINE} steps=1 out=warm")
    meeting = {**os.environ, **LOOPBACK, "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    arguments = [sys.executable, "-m", "torchsdn", *LINE.split(), "steps=1e6", "checkpoint_seconds=0", "out=run"]
    leader, follower = (
        subprocess.Popen(arguments, env={**meeting, "RANK": rank}, stderr=subprocess.PIPE, text=True) for rank in "01"
    )

    def saved_step():
        checkpoint = Path("run/checkpoint.pt")
        return torch.load(checkpoint, weights_only=True)["run"]["step"] if checkpoint.exists() else 0

    try:
        while saved_step() < 3:
            assert leader.poll() is None, leader.stderr.read()
            time.sleep(0.02)
        follower.kill()
        message = leader.communicate(timeout=60)[1]
    finally:
        for process in (leader, follower):
            process.kill()
            process.communicate()
    assert (leader.returncode, "lost another process" in message, "Traceback" in message) == (1, True, False)
    steps = saved_step() + 2
    torchsdn(f"resume=run steps={steps}")
    torchsdn(f"{LINE} steps={steps} out=alone")
    assert summary("run")["processes"] == 1
    assert_close("run", "alone")


@pytest.mark.parametrize("line", ["-m seed=0,1", "gather sweep"])
def test_what_cannot_be_shared_is_refused_at_the_start(torchsdn, line, monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "RANK": "0", "MASTER_ADDR": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(ranks.dist, "init_process_group", lambda *_, **__: None)
    monkeypatch.setattr(ranks.dist, "destroy_process_group", lambda: None)
    assert "without torchrun" in torchsdn(line, status=1).err
