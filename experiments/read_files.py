"""How long large files take to read, beside numpy.loadtxt on the clean file of the same size.

Run: python experiments/read_files.py
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from torchsdn import Graph
from torchsdn.readers.states import read_agents

AGENTS, EDGES = 10**6, 5 * 10**6


def seconds(read, *args, **options):
    start = time.process_time()
    read(*args, **options)
    return time.process_time() - start


def compare(path, read, cases):
    baseline = None
    for name, write, options in cases:
        path.write_text(write(), encoding="utf-8")
        baseline = baseline or seconds(np.loadtxt, path, delimiter=",", skiprows=1)
        taken = seconds(read, path, **options)
        print(f"{name:42}{taken:6.1f} s of CPU {taken / baseline:6.1f} times numpy.loadtxt", flush=True)


def main(path):
    rng = np.random.default_rng(0)
    table = "id,x,y\n" + "".join(f"{k},{x},{y}\n" for k, (x, y) in enumerate(rng.random((AGENTS, 2)).tolist()))
    chosen = {"columns": ["x", "y"]}
    tables = [
        ("10^6 rows", lambda: table, chosen),
        ("  with ids", lambda: table, {"id": "id"}),
        ("  with decimal commas", lambda: table.replace(",", ";").replace(".", ","), chosen),
        ("  with a row to drop", lambda: table + "0,NA,1\n", {**chosen, "drop_missing": True}),
    ]
    compare(path, read_agents, tables)
    body = "".join(map("{},{}\n".format, *rng.integers(AGENTS, size=(2, EDGES)).tolist()))
    edges = "source,target\n" + body
    graphs = [
        ("5*10^6 edges", lambda: edges, {}),
        ("  matched to ids", lambda: edges, {"ids": [str(k) for k in range(AGENTS)]}),
        ("  with weights", lambda: body.replace("\n", ",0.5\n"), {}),
        ("  with a comment in the middle", lambda: edges.replace("\n", "\n# remark\n", 3), {}),
        ("  with names as nodes", lambda: "source,target\n" + body.replace(",", "n,").replace("\n", "n\n"), {}),
    ]
    compare(path, Graph.read, graphs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "file.csv")
