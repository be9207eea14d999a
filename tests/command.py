"""Running the command in this process, in a temporary folder."""

import json
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchsdn.cli.build import build
from torchsdn.cli.composer import Composer
from torchsdn.cli.main import main
from torchsdn.cli.settings import settings_of


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def blank(*_):
    return FigureCanvasAgg(Figure(figsize=(0.1, 0.1))).figure


@pytest.fixture(name="torchsdn")
def command(tmp_path, monkeypatch, capsys):
    """Drawing takes most of a small run's time, so figures are blank unless a test asks for them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(line, status=0, draw=False):
        with monkeypatch.context() as patch:
            if not draw:
                patch.setattr("torchsdn.report.figure.plot", blank)
                patch.setattr("torchsdn.report.comparison.draw_comparison", blank)
            outcome = Outcome(main(shlex.split(line)), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        assert "Traceback" not in outcome.err
        return outcome

    return run


def settings(line):
    with Composer(shlex.split(line)) as composer:
        return settings_of(composer.compose(composer.lines))


def built(line):
    return build(settings(line))


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)


def trajectory(folder):
    with np.load(Path(folder, "trajectory.npz"), allow_pickle=False) as archive:
        return dict(archive)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def curve(folder):
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return [(point.step, point.value) for point in events.Scalars("descent/lyapunov")]


def assert_same_run(first, second):
    one, other = trajectory(first), trajectory(second)
    assert one.keys() == other.keys()
    for name in one:
        assert one[name].tobytes() == other[name].tobytes(), name
    assert Path(first, "final.csv").read_bytes() == Path(second, "final.csv").read_bytes()
    assert {**summary(first), "seconds": 0} == {**summary(second), "seconds": 0}
