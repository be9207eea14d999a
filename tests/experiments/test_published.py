import runpy
from pathlib import Path

PUBLISHED = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "published.py"))


def test_the_published_results_come_out(capsys):
    assert PUBLISHED["main"](["--quick"]) == 0
    # The equation's solution, as other solvers give it.
    assert "0.93163" in capsys.readouterr().out
