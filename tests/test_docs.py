"""Every example in the README and the docs runs, every link leads somewhere, and every signature is the real one."""

import ast
import inspect
import re
import runpy
import shlex
from pathlib import Path

import nbformat
import pytest
import torch

import torchsdn as sdn
from torchsdn.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
TUTORIAL = runpy.run_path(str(ROOT / "experiments" / "tutorial.py"))
# The tutorial's code runs as its notebook.
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text("utf-8")) and page.name != "tutorial.md"]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sdn, sdn.optim, sdn.exact, sdn.config)
    for name in module.__all__
    if callable(getattr(module, name))
}


def run_command(line):
    try:
        status = main(shlex.split(line, comments=True)[1:])
    except SystemExit as ending:
        status = ending.code
    assert not status, line


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in BLOCK.finditer(text):
            language, code = block.groups()
            if language == "python":
                # The padding makes a traceback name the page's own line.
                exec(compile("\n" * text.count("\n", 0, block.start(2)) + code, str(page), "exec"), namespace)
            else:
                for line in code.replace("\\\n", " ").splitlines():
                    if line.startswith("torchsdn"):
                        run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = [target for target in re.findall(r"\]\(([^)#]+)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_notebook_is_the_tutorial():
    stored = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    nbformat.validate(stored)
    assert stored == TUTORIAL["notebook"](), "run: python experiments/tutorial.py --notebook-only"


def test_the_notebook_prints_and_draws_what_the_tutorial_shows(tmp_path):
    outcomes = TUTORIAL["execute"](nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4), tmp_path)
    for (_, code, prose), (printed, figures) in zip(TUTORIAL["sections"]()[1:], outcomes, strict=True):
        assert len(figures) == len(TUTORIAL["FIGURE"].findall(prose)), code
        assert "Warning" not in printed
        for shown in TUTORIAL["PRINTED"].findall(prose):
            between = [r"\s+".join(map(re.escape, text.split())) for text in NUMBER.split(shown)]
            assert (found := re.search(rf"\s*({NUMBER.pattern})\s*".join(between), printed)), printed
            numbers = [float(number) for number in NUMBER.findall(shown)]
            assert [float(number) for number in found.groups()] == pytest.approx(numbers, rel=1e-4)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


def meanings(name):
    """The public callables that a name in the prose may stand for."""
    name = re.sub(r"^sdn\.", "torchsdn.", re.sub(r"^model\.", "Lagrangian.", re.sub(r"^result\.", "Result.", name)))
    methods = {
        f"{path}.{member}": method
        for path, value in PUBLIC.items()
        if inspect.isclass(value)
        for member, method in inspect.getmembers(value, inspect.isroutine)
        if str(getattr(method, "__module__", None)).startswith("torchsdn")
    }
    return [value for path, value in (PUBLIC | methods).items() if f".{path}".endswith(f".{name}")]


def real_signature(function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    if inspect.isclass(function) and function.__init__ is torch.nn.Module.__init__:
        parameters = []
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def fits(arguments, function, leads):
    """Whether this is the function's signature, or else a call that it would accept.

    It is taken for a signature if it stands alone, leads a heading or a row, has a ``*``, or spells out a default.
    """
    real = real_signature(function)
    try:
        shown = real_signature(eval(f"lambda {arguments}: None", {}))
    except (SyntaxError, NameError):
        shown = None
    if shown is not None:
        defaults = {p.name: p.default for p in shown.parameters.values() if p.default is not p.empty}
        spelled = any(name in real.parameters and real.parameters[name].default == defaults[name] for name in defaults)
        if leads or spelled or "*" in arguments:
            return shown == real
    try:
        call = ast.parse(f"f({arguments})", mode="eval").body
        real.bind_partial(*call.args, **{keyword.arg: None for keyword in call.keywords})
    except (SyntaxError, TypeError):
        return False
    return True


def wrong_signatures(text):
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    wrong = []
    for span in re.finditer(r"(^\| |^#+ |\n\n(?=`[^`]*`\n\n))?`([^`]*)`", prose, re.MULTILINE):
        call = re.fullmatch(r"([\w.]+)\((.*)\)", " ".join(span[2].split()))
        functions = meanings(call[1]) if call else []
        if functions and not any(fits(call[2], function, bool(span[1])) for function in functions):
            wrong.append(call[0])
    return wrong


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_signatures_are_the_real_ones(page):
    assert wrong_signatures(page.read_text("utf-8")) == []


@pytest.mark.parametrize(
    ("page", "heading", "function"),
    [
        ("runs.md", "Arguments", sdn.simulate),
        ("exact.md", "Arguments", sdn.exact.simulate),
        ("phase.md", "Arguments", sdn.phase_diagram),
        ("research.md", "Counterexamples", sdn.find_counterexample),
        ("research.md", "Fitting", sdn.fit),
    ],
)
def test_a_table_of_arguments_has_the_real_names_and_defaults(page, heading, function):
    section = (ROOT / "docs" / page).read_text("utf-8").split(f"\n## {heading}\n")[1]
    header, _, *rows = re.search(r"^\| argument .*?\n\n", section, re.DOTALL | re.MULTILINE)[0].strip().splitlines()
    real, listed = inspect.signature(function).parameters, set()
    for row in rows:
        names, defaults = (re.findall("`(.*?)`", cell) for cell in row.split("|")[1:3])
        if "| default |" in header and defaults:
            names = [f"{name}={default}" for name, default in zip(names, defaults, strict=True)]
        for name, _, default in (entry.partition("=") for entry in names):
            listed.add(name)
            assert not default or real[name].default == eval(default, {"BCD": sdn.optim.BCD}), row
    assert listed == set(real)


@pytest.mark.parametrize(
    "text",
    [
        '`Noise(scale, distribution="normal")`',
        '`Asynchronous(size=1, order="random", seed=0)`',
        "| `Torus(period=2.0)` |",
        "### `Gossip(params, lr=0.5)`",
        "`sdn.optim.BCD(model, rate=0.5)`",
        "`result.clusters(gap=0.1)`",
    ],
)
def test_a_wrong_signature_is_noticed(text):
    assert wrong_signatures(text)
