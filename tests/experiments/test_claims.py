"""The command that computes the paper's claims."""

import runpy
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def command(monkeypatch):
    monkeypatch.syspath_prepend(EXPERIMENTS)
    return runpy.run_path(str(EXPERIMENTS / "claims.py"))


def test_every_claim_comes_out_as_the_docs_say(command, capsys):
    status = command["main"](["--quick"])
    table, page = capsys.readouterr().out, (EXPERIMENTS.parent / "docs" / "paper.md").read_text(encoding="utf-8")
    assert status == 0, table
    for kind, numbers in {"Theorem": "12345678", "Example": "123456", "Simulation": "123", "Remark": "4"}.items():
        for number in numbers:
            assert f"{kind} {number}" in table and f"{kind} {number}" in page


@pytest.mark.parametrize(("observed", "refuted"), [([2, 0.5], False), ([2, float("nan")], False), ([2, 3], True)])
def test_a_surprise_fails_the_command(command, capsys, observed, refuted):
    from claims.finding import at_least

    finding = at_least("made up", observed, 1)
    command["RESULTS"].clear()
    command["RESULTS"]["Theorem 0"] = lambda *_: [finding.refuted() if refuted else finding]
    assert command["main"]([]) == 1
    assert "UNEXPECTED" in capsys.readouterr().out
