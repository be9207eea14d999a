"""The figures of docs/gallery.md: each model's trajectories, on the defaults of its file in conf/model/.

Run: python experiments/gallery.py [folder]
"""

import io
import re
import sys
from pathlib import Path

from hydra import compose, initialize_config_module
from matplotlib.figure import Figure
from PIL import Image

from torchsdn import config

DOCS = Path(__file__).parent.parent / "docs"
# These creep on for long after there is anything to see.
STEPS = {"deffuant": 40, "bounded_influence": 40, "truth_seekers": 60, "nearest_neighbours": 40, "motsch_tadmor": 80}


def draw(name, folder):
    with initialize_config_module("torchsdn.conf", version_base=None):
        cfg = compose("torchsdn", [f"model={name}"])
    result = config.simulate(cfg, steps=STEPS.get(name, cfg.steps))
    figure, image = Figure(figsize=(4.8, 3.2), layout="constrained"), io.BytesIO()
    result.plot(figure.subplots())
    figure.savefig(image, format="png", dpi=100)
    Image.open(image).convert("RGB").quantize(64).save(folder / f"{name}.png", optimize=True)
    print(f"{name:<20} {result.status} after {result.steps} steps; certificate: {result.certificate.verdict}")


def main(folder=DOCS / "images" / "gallery"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name in re.findall(r"images/gallery/(\w+)\.png", (DOCS / "gallery.md").read_text("utf-8")):
        draw(name, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
