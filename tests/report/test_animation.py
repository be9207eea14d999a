from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image, ImageSequence

import torchsdn as sdn
from torchsdn.report import animation
from torchsdn.report.network_sample import NetworkSample


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def simulated(x0, eps, steps=100, **parts):
    model = sdn.Lagrangian(x0, sdn.Distance(eps), **parts)
    return sdn.simulate(model, sdn.optim.BCD(model), steps), model


@pytest.fixture
def shown(monkeypatch):
    """The caption and the number of lines of each frame that gets drawn."""
    frames, pixels = [], animation.pixels

    def watch(figure):
        stage = figure.axes[0]
        frames.append((stage.get_title(loc="left"), len(stage.collections[0].get_segments())))
        return pixels(figure)

    monkeypatch.setattr(animation, "pixels", watch)
    return frames


@pytest.mark.parametrize("d", [1, 2, 4])
def test_each_step_is_a_frame_with_its_own_network(d, tmp_path, shown):
    x0 = torch.zeros(3, d, dtype=torch.float64)
    x0[:, -1] = torch.arange(3)
    simulated(x0, 1)[0].animate(tmp_path / "run.gif", title="$^$")
    assert [lines for _, lines in shown] == [2, 3, 3]
    assert shown[1][0].startswith("step 1 of 2, 3 agents\n3 links")
    with Image.open(tmp_path / "run.gif") as gif:
        stages = [np.asarray(frame.convert("L"))[100:, :450].astype(int) for frame in ImageSequence.Iterator(gif)]
    assert len(stages) == 3 and (abs(stages[0] - stages[1]) > 50).sum() > 100


def test_a_large_run_is_sampled_and_says_so(tmp_path, shown):
    result, _ = simulated(uniform(100_000), 2 * torch.arange(100_000) % 4 / 10, steps=5)
    result.animate(tmp_path / "run.gif", frames=2, agents=50, links=20)
    assert [lines for _, lines in shown] == [20, 20]
    assert shown[1][0].startswith("step 5 of 5, 50 of 100,000 agents\n20 of ") and "one-way" in shown[1][0]


def test_the_sampled_network_is_the_models_own():
    x0, eps = uniform(2, 300, 2), 0.5 * uniform(2, 300)
    result = simulated(x0, eps, steps=1)[0][1]
    sample = NetworkSample(result, None, 0, 30)
    agents = sample.agents.tolist()
    expected = [[a != b and bool((x0[1, a] - x0[1, b]).norm() <= eps[1, a]) for b in agents] for a in agents]
    assert sample.strengths(x0[1]).tolist() == expected and len(agents) == 30


def test_the_sample_of_a_sparse_graph_has_links():
    n = 5000
    ring = sdn.Graph(torch.arange(n), (torch.arange(n) + 1) % n, torch.full((n,), 0.5))
    result, _ = simulated(uniform(n), 0.0, steps=1, dual=sdn.Fixed(), graph=ring)
    sample = NetworkSample(result, None, 0, 40)
    gaps = (sample.agents[:, None] - sample.agents).abs()
    strengths = sample.strengths(result.x)
    assert np.array_equal(strengths, 0.5 * ((gaps == 1) | (gaps == n - 1))) and np.count_nonzero(strengths) >= 40


def test_a_loaded_result_needs_the_model_for_its_network(tmp_path, shown):
    result, model = simulated([0.0, 1, 2], 1, steps=0)
    loaded = replace(result, networks=None)
    loaded.animate(tmp_path / "bare.gif")
    loaded.animate(tmp_path / "linked.gif", model)
    assert [lines for _, lines in shown] == [0, 2] and "pass the model" in shown[0][0]
    with pytest.raises(ValueError, match=r"\(2, 1\).*\(3, 1\)"):
        loaded.animate(tmp_path / "wrong.gif", sdn.Lagrangian([0.0, 1], sdn.Distance(1)))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("run.mp4", {}, r"\.gif.*run\.mp4"),
        ("run.gif", {"frame": 3}, "'frames'.*got 'frame'"),
        ("run.gif", {"frames": 1}, "frames must be"),
        ("run.gif", {"fps": 0}, "fps must be"),
        ("run.gif", {"agents": 10**6}, "agents must be at most"),
        ("run.gif", {"run": 2}, "run must be below 2"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(name, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        simulated(uniform(2, 3, 1), 1)[0].animate(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
