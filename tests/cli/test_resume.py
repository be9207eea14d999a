"""A run that was stopped, in any way, ends with the bits of one that was not."""

import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from command import assert_same_run, command, contents, curve, summary  # noqa: F401

from torchsdn.cli import folders
from torchsdn.cli.job import Job

METHODS = ["bcd", "mirror", "subgradient", "quasi_newton", "saddle_flow", "augmented", "adam"]


@pytest.mark.parametrize(
    "line",
    [
        *(f"model=formation method={method} eps=0.01" for method in METHODS),
        "model=heterogeneous_hk runs=3 eps=[0,0.5,1] method=adam dtype=float32",
        "model=complement_hk method=augmented runs=2 d=2 graph=erdos_renyi graph.degree=4",
        "eps=0.3 noise.scale=0.01 stubborn.fraction=0.2 asynchronous.size=3 record_bytes=500",
        "eps=1",
    ],
)
def test_resuming_gives_the_same_bits(torchsdn, line):
    torchsdn(f"{line} n=12 steps=8 out=whole")
    torchsdn(f"{line} n=12 steps=3 out=parts")
    hydra = contents("parts/.hydra")
    torchsdn("resume=parts steps=8")
    assert_same_run("whole", "parts")
    assert contents("parts/.hydra") == hydra
    assert curve("parts") == curve("whole")


def test_resuming_needs_neither_the_inputs_nor_the_old_place(torchsdn, monkeypatch):
    Path("inputs").mkdir()
    Path("inputs/x.csv").write_text("id,x\na,0\nb,1\nc,5\n")
    Path("inputs/g.csv").write_text("source,target,weight\na,b,2\nb,c,1\n")
    Path("inputs/r.csv").write_text("1\n1\n1\n")
    line = "model=friedkin_johnsen init=file init.path=inputs/x.csv init.id=id graph=file graph.path=inputs/g.csv"
    torchsdn(f"{line} reference=inputs/r.csv steps=9 out=whole")
    torchsdn(f"{line} reference=inputs/r.csv steps=2 out=parts")
    shutil.rmtree("inputs")
    monkeypatch.chdir(shutil.move("parts", "moved"))
    assert "model=friedkin_johnsen" in torchsdn("resume=. model=hk", status=1).err
    assert "already taken 2" in torchsdn("resume=. steps=1", status=1).err
    torchsdn(f"{line} resume=. steps=9")
    assert_same_run("../whole", ".")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_finishes_the_step_and_writes_every_file(torchsdn, monkeypatch, number):
    line, handler = "model=lazy_hk n=12 steps=9", signal.getsignal(number)
    torchsdn(f"{line} out=whole")
    monkeypatch.setattr(Job, "step", lambda _, run: run.step == 4 and signal.raise_signal(number))
    assert "resume=parts" in torchsdn(f"{line} out=parts", status=128 + number).out
    assert (summary("parts")["status"], summary("parts")["steps"]) == ("stopped", 4)
    assert signal.getsignal(number) is handler
    torchsdn("resume=parts")
    assert_same_run("whole", "parts")


def test_kill_and_resume(torchsdn):
    line = "n=12 noise.scale=0.01 steps=300"
    command_line = [sys.executable, "-m", "torchsdn", *line.split(), "checkpoint_seconds=0", "out=parts"]
    with subprocess.Popen(command_line) as process:
        try:
            checkpoint = Path("parts/checkpoint.pt")
            while not (checkpoint.exists() and torch.load(checkpoint, weights_only=True)["run"]["step"] > 10):
                assert process.poll() is None
                time.sleep(0.02)
        finally:
            process.kill()
    assert not Path("parts/summary.json").exists()
    torchsdn("resume=parts checkpoint_seconds=30")
    torchsdn(f"{line} out=whole")
    assert_same_run("whole", "parts")
    assert [step for step, _ in curve("parts")] == list(range(301))
    assert not list(Path("parts").glob(".*.tmp"))


def test_steps_after_the_last_checkpoint_appear_once_in_the_curve(torchsdn):
    torchsdn("model=lazy_hk n=12 steps=3 out=run")
    older = Path("run/checkpoint.pt").read_bytes()
    torchsdn("resume=run steps=9")
    Path("run/checkpoint.pt").write_bytes(older)
    torchsdn("resume=run steps=6")
    assert [step for step, _ in curve("run")] == list(range(7))


def test_a_run_killed_before_its_first_checkpoint_starts_again(torchsdn):
    torchsdn("n=12 out=whole")
    shutil.copytree("whole/.hydra", "early/.hydra")
    torchsdn("resume=early")
    assert_same_run("whole", "early")


def test_a_folder_in_use_is_left_alone(torchsdn):
    torchsdn("n=5 out=run")
    with folders.claim(Path("run")):
        assert "another torchsdn" in torchsdn("resume=run", status=1).err


def test_a_damaged_or_newer_checkpoint(torchsdn):
    torchsdn("n=1000 steps=1 out=run")
    path = Path("run/checkpoint.pt")
    good, content = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = bytearray(good)
    flipped[good.index(content["run"]["model"]["x"].numpy().tobytes()) + 80] ^= 1
    for damaged in (b"", good[: len(good) // 2], flipped):
        path.write_bytes(damaged)
        assert "damaged" in torchsdn("resume=run", status=1).err
    torch.save({**content, "format": 3}, path)
    before = contents("run")
    assert "upgrade" in torchsdn("resume=run", status=1).err
    assert contents("run") == before


@pytest.mark.parametrize(("n", "seconds"), [(2000, 0), (3, 1000)], ids=["checkpoint", "events"])
def test_a_full_disk_leaves_the_last_good_checkpoint(torchsdn, n, seconds):
    line = f"n={n} noise.scale=0.001"
    torchsdn(f"{line} steps=2 out=parts")
    # No file may grow much beyond the present checkpoint.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (Path("parts/checkpoint.pt").stat().st_size + 2000, limits[1]))
    try:
        message = torchsdn(f"resume=parts steps=60 checkpoint_seconds={seconds}", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in message
    torchsdn("resume=parts checkpoint_seconds=30")
    torchsdn(f"{line} steps=60 out=whole")
    assert_same_run("whole", "parts")
