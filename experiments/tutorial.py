"""Makes the tutorial's notebook and figures from their one source, docs/tutorial.md.

Run: python experiments/tutorial.py [--notebook-only]
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

DOCS = Path(__file__).parent.parent / "docs"
CODE = re.compile(r"^```(python|bash)\n(.*?)\n```\n", re.DOTALL | re.MULTILINE)
PRINTED = re.compile(r"^```output\n(.*?)\n```\n", re.DOTALL | re.MULTILINE)
FIGURE = re.compile(r"^!\[.*\]\((.*)\)\n", re.MULTILINE)
WIDTH = 900


def sections():
    """Each block of code, as its language, its text and the prose after it. The first has only prose."""
    parts = [None, None, *CODE.split((DOCS / "tutorial.md").read_text("utf-8"))]
    return list(zip(parts[::3], parts[1::3], parts[2::3], strict=True))


def notebook():
    """The page as a notebook. What a cell prints or draws is left to the cell."""
    cells = []
    for language, code, prose in sections():
        if code:
            cells.append(nbformat.v4.new_code_cell(code if language == "python" else as_cell(code)))
        prose = FIGURE.sub("", PRINTED.sub("", prose))
        if prose.strip():
            cells.append(nbformat.v4.new_markdown_cell(re.sub(r"\n{3,}", "\n\n", prose.strip())))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def as_cell(command):
    """A command shows no figure by itself, so its cell opens the one that it wrote."""
    line, folder = re.sub(r"\\\n *", "", command), re.search(r"out=(\S+)", command)[1]
    return f'!{line}\n\nfrom IPython.display import Image\nImage("{folder}/comparison.png")'


def execute(book, folder):
    """Runs a notebook in a Jupyter kernel. For each cell of code: what it printed, and its figures as PNG."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    client = NotebookClient(book, timeout=900, startup_timeout=300, resources={"metadata": {"path": str(folder)}})
    client.execute(env={**os.environ, "PATH": path})
    outcomes = []
    for cell in book.cells:
        if cell.cell_type == "code":
            printed = "".join(output.get("text", "") for output in cell.outputs).replace("\r\n", "\n")
            shown = [output.get("data", {}) for output in cell.outputs]
            figures = [base64.b64decode(data["image/png"]) for data in shown if "image/png" in data]
            outcomes.append((printed, figures))
    return outcomes


def save_small(png, path):
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    path.parent.mkdir(exist_ok=True)
    image.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notebook-only", action="store_true", help="run nothing, and leave the figures as they are")
    arguments = parser.parse_args()
    nbformat.write(notebook(), DOCS / "tutorial.ipynb")
    if arguments.notebook_only:
        return
    with tempfile.TemporaryDirectory() as folder:
        outcomes = execute(notebook(), folder)
    for (_, _, prose), (printed, figures) in zip(sections()[1:], outcomes, strict=True):
        print(printed, end="")
        for name, png in zip(FIGURE.findall(prose), figures, strict=True):
            save_small(png, DOCS / name)


if __name__ == "__main__":
    main()
