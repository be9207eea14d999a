"""The screenshot and the animation of docs/tensorboard.md. It needs Playwright, from the test extra, and chromium.

Run: python experiments/dashboard_images.py [folder]
"""

import io
import os
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from PIL import Image
from playwright.sync_api import sync_playwright
from tensorboard.program import TensorBoard

import torchsdn as sdn
from torchsdn.cli.main import main as torchsdn

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
SWEEP = "experiment=methods steps=40 out=outputs"


def animation(path):
    x0 = torch.rand(80, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = sdn.Lagrangian(x0, sdn.Distance(0.22))
    sdn.simulate(model, sdn.optim.BCD(model)).animate(path, fps=2)


def screenshot(path):
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        os.chdir(folder)  # The page shows the path that it is given.
        if status := torchsdn(SWEEP.split()):
            sys.exit(status)
        board = TensorBoard()
        board.configure(logdir="outputs", host="127.0.0.1", port=0, load_fast="false")
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page = browser.new_page(viewport={"width": 1500, "height": 1150})
        page.goto(f"{board.launch()}#custom_scalars&_smoothingWeight=0")
        page.get_by_text("Ignore outliers in chart scaling").locator("visible=true").click()
        page.locator(".line-plot path[d*='L']").first.wait_for()
        page.wait_for_load_state("networkidle")
        page.wait_for_timeout(3000)  # The curves glide to their new scale.
        Image.open(io.BytesIO(page.screenshot())).convert("RGB").save(path, optimize=True)


def main(folder=IMAGES):
    animation(Path(folder) / "network.gif")
    screenshot(Path(folder).absolute() / "tensorboard.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
