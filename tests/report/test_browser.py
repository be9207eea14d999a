"""A real TensorBoard on loopback, in a real browser."""

import os
import re
import shutil
import subprocess
import sys
import time

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torchsdn as sdn

browsers = pytest.importorskip("playwright.sync_api", reason="needs Playwright, which the test extra brings")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no chromium on PATH; on Debian, apt-get install chromium")

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 60
# A curve of several segments. Markers and the grid do not match.
CURVE = ".line-plot path[d*='L']"


@pytest.fixture
def address(tmp_path):
    for name, eps in (("narrow", 0.15), ("wide", 0.3)):
        model = sdn.Lagrangian(torch.linspace(0, 1, 30, dtype=torch.float64), sdn.Distance(eps))
        with SummaryWriter(tmp_path / "outputs" / name) as writer:
            sdn.simulate(model, sdn.optim.BCD(model), writer=writer)
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", "outputs", "--host", "127.0.0.1", "--port", "0"]
    log, environment = tmp_path / "log", {**os.environ, "TMPDIR": str(tmp_path)}
    with log.open("w") as output, subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=output) as server:
        try:
            deadline = time.monotonic() + PATIENCE
            while not (found := re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield found[0]
        finally:
            server.terminate()


def test_the_page_draws_the_charts_the_verdict_and_the_table(address):
    with browsers.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(viewport={"width": 1500, "height": 1300})
        expect = browsers.expect
        expect.set_options(timeout=1000 * PATIENCE)
        page.goto(f"{address}#custom_scalars")

        charts = page.locator("tf-custom-scalar-multi-line-chart-card")
        expect(charts.first).to_contain_text("Lyapunov value")
        curves_for_each_run = {
            "Lyapunov value": 1,
            "Observed against promised drop": 2,
            "Worst rise so far": 1,
            "Sampled trajectories": 10,
            "Clusters": 1,
            "Edges": 1,
            "Step size": 1,
        }
        for title, curves in curves_for_each_run.items():
            chart = charts.filter(has=page.get_by_text(title, exact=True))
            # Each is drawn twice: as logged, and smoothed.
            expect(chart.locator(CURVE)).to_have_count(2 * 2 * curves)
        falling = charts.first.locator(CURVE).first.bounding_box()
        assert falling["width"] > 20 and falling["height"] > 5

        page.get_by_role("tab", name="text").click()
        expect(page.get_by_text("certificate: holds")).to_have_count(2)
        page.get_by_role("tab", name="images").click()
        expect(page.locator("tf-image-loader img").first).to_have_js_property("naturalWidth", 1000)
        page.get_by_role("tab", name="hparams").click()
        table = page.locator("tf-hparams-table-view")
        for text in ("narrow", "wide", "0.15000", "0.30000", "Outcome/lyapunov", "Outcome/verdict"):
            expect(table).to_contain_text(text)
        browser.close()
