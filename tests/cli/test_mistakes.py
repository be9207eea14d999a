"""A mistake gets a few lines that name it, before anything is written."""

import os
from pathlib import Path

import pytest
import torch
from command import command  # noqa: F401

MISTAKES = {
    "epss=0.2": "Did you mean eps?",
    "+epss=0.2": "Did you mean eps?",
    "modle=hk": "Did you mean model?",
    "model=lazyhk": "Did you mean lazy_hk?",
    "lr=0.5": "Did you mean method.lr?",
    "method.line_search=true": "method=bcd takes lr, m, self_weight",
    "+method.lrr=1": "Did you mean lr?",
    "gathr x": "Did you mean gather?",
    "--eps=0.2": "without dashes",
    "eps=0.1,0.2": "Add -m",
    "eps=(": "cannot read",
    "~steps": "steps is needed",
    "n=1e13": "GB of memory",
    "n=1e6 method=saddle_flow": "48,000 GB",
    "n=1e6 model=formation": "GB of memory",
    "n=1e7 graph=erdos_renyi graph.p=0.5": "GB of memory",
    "n=1.5": "n must be a whole number of at least 1, got 1.5",
    "d=0": "d must be",
    "runs=many": "'many'",
    "runs=3 eps=[1,2]": "one for each run",
    "eps=-1": "eps must be at least 0, got -1",
    "eps=nan": "nan",
    "eps=${nope}": "'nope' not found",
    "steps=-1": "steps must be",
    "tol=x": "tol must be",
    "seed=0.5": "seed must be",
    "threads=0": "threads must be",
    "animate=2": "animate must be",
    "record=-1": "record must be",
    "checkpoint_seconds=-1": "checkpoint_seconds must be",
    f"device=cuda:{torch.cuda.device_count()}": "use device=cpu",
    "device=gpu": "cpu, cuda or cuda:N",
    "dtype=int": "'float32'",
    "engine=sorted d=2": "engine='auto'",
    "method.lr=-1": "lr must be at least 0",
    "method=adam method.lr=x": "'x'",
    "method=mirror init=normal": "euclidean",
    "model=smooth_hk model.dual.beta=0": "model.dual: beta",
    "model.measurement._target_=torchsdn.Distanse": "Did you mean torchsdn.Distance?",
    "init.low=2": "init.high=1",
    "init=normal init.std=-1": "init.std",
    "init=file": "init.path is needed",
    "init.path=a.csv": "needs init=file",
    "init=file init.path=nope.csv": "nope.csv",
    "init=file init.path=a.csv init.columns=[z]": "'x', 'y'",
    "init=file init.path=a.csv init.columns=1.5": "init.columns",
    "init=file init.path=a.csv n=5": "n=5, but the start has n=2",
    "graph=lattice graph.periodic=true n=7": "full rows",
    "graph=erdos_renyi graph.p=2": "graph.p",
    "graph=watts_strogatz graph.k=3": "even",
    "graph=barabasi_albert n=2": "graph.m",
    "reference=a.csv": "reference has shape",
    "noise.scale=-1": "scale",
    "stubborn.agents=[100]": "from 0 to 99",
    "asynchronous.order=x": "cyclic",
    "out=a.csv/run": "is a file",
    "resume=nope/run": "no such folder",
    "resume=.": "no checkpoint.pt",
    "--config-dir nope": "not a folder",
    "-m epss=1,2": "Did you mean eps?",
    "-m hydra/launcher=basik": "Did you mean basic?",
    "-m resume=a": "same -m command",
    "named=true": "add -m",
    "-m named=true,false": "one named",
    "-m objective=step": "'steps'",
    "-m n=3,4 hydra.sweep.subdir=../x": "inside the sweep's",
    "-m n=3,4 hydra.sweep.subdir=x": "would share the folder",
    "-m n=3,4 hydra.sweep.subdir=${method}": "hydra.runtime.choices.method",
    "-m eps=interval(0,1)": "hydra/sweeper=optuna",
    "-m objective=distance": "reference=FILE",
    "gather nope": "no folder",
    "gather .": "no jobs",
}


@pytest.mark.parametrize(("line", "words"), MISTAKES.items())
def test_a_mistake_is_named_and_leaves_nothing(torchsdn, line, words):
    Path("a.csv").write_text("x,y\n0.5,1\n2,3\n")
    message = torchsdn(line, status=1).err
    assert words in message
    assert len(message.splitlines()) <= 2
    assert os.listdir() == ["a.csv"]


def test_a_missing_launcher_names_its_extra(torchsdn, monkeypatch):
    from hydra.core.config_store import ConfigStore

    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["launcher"], "submitit_slurm.yaml", raising=False)
    assert '".[slurm]"' in torchsdn("-m launcher=slurm", status=1).err


def test_a_folder_that_cannot_be_written(torchsdn, monkeypatch):
    # Root may write anywhere, so the answer is given in the system's place.
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "no permission" in torchsdn("out=run", status=1).err


def test_settings_without_effect_are_pointed_out(torchsdn):
    message = torchsdn("model=antagonistic method=augmented eps=0.3 n=3 steps=1").err
    assert "no use for eps" in message
    assert "in place of the model's Aligned" in message


def test_help_fits_one_screen(torchsdn):
    lines = torchsdn("--help").out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert "friedkin_johnsen" in "".join(lines)
    assert "lr: 0.5" in torchsdn("model=lazy_hk --cfg job --resolve").out
    assert os.listdir() == []
