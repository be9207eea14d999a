import runpy
from pathlib import Path

import numpy as np

PAPER = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "paper.py"))


def test_the_demo_shows_what_the_paper_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert PAPER["main"]([]) == 0
    printed, figures = capsys.readouterr().out, list(Path("outputs").glob("*/*/figure.png"))
    assert len(figures) == 4 and all(str(figure) in printed for figure in figures)
    (comparison,) = Path("outputs").glob("*/methods/comparison.png")
    assert str(comparison) in printed and "quasi_newton  converged" in printed
    assert "it rises on" in printed and "tensorboard --logdir outputs" in printed


def test_each_of_the_demos_checks_can_fail():
    summary = {"steps": 1, "lyapunov": {"rises": 1}, "certificate": {"verdict": "violated"}}
    states, rising = np.array([[-1.0, 1], [-1, 1]]), np.array([1.0, 2])
    for check in PAPER["EXPERIMENTS"].values():
        assert not any(check(summary, states, rising).values())
    row = {"status": "max_steps", "steps": "9", "verdict": "violated"}
    assert not any(PAPER["methods"]({"bcd": row, "mirror": row}).values())
