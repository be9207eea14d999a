"""Imports point one way, and importing the package is light."""

import ast
import subprocess
import sys
from pathlib import Path

import torchsdn

ROOT = Path(torchsdn.__file__).parent
LAYERS = [
    {"_checks", "_modes", "_version"},
    {"parts"},
    {"engines"},
    {"lagrangian", "_autograd", "_evaluator", "_owners", "_point", "_validation"},
    {"optim"},
    {"run"},
    {"analysis", "exact"},
    {"io", "report"},
    {"__init__"},
    {"cli", "conf", "__main__"},
]
# Public conveniences whose work belongs to a later layer. Each imports it inside the method, when it is called.
CONVENIENCES = {
    ("parts/graph.py", "read"),
    ("run/result.py", "_grouped"),
    ("run/result.py", "plot"),
    ("run/result.py", "animate"),
    ("run/result.py", "save"),
    ("run/result.py", "load"),
    ("run/simulate.py", "simulate"),
    ("analysis/phase_result.py", "plot"),
}


def layer(name):
    return next((rank for rank, names in enumerate(LAYERS) if name in names), None)


def imports(node, function=None):
    """The parts of the package that a file imports, each with the function that does it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            assert not child.level, "imports are absolute"
            names = [f"{child.module}.{alias.name}" for alias in child.names]
        else:
            names = [alias.name for alias in child.names] if isinstance(child, ast.Import) else []
        for package, *parts in (name.split(".") for name in names):
            if package == "torchsdn":
                yield parts[0] if parts and layer(parts[0]) is not None else "__init__", function
        yield from imports(child, child.name if isinstance(child, ast.FunctionDef) else function)


def test_imports_point_to_earlier_layers():
    backward = set()
    for file in ROOT.rglob("*.py"):
        name = file.relative_to(ROOT)
        own = layer(name.parts[0].removesuffix(".py"))
        assert own is not None, f"{name} belongs to no layer"
        tree = ast.parse(file.read_text(encoding="utf-8"))
        backward |= {(name.as_posix(), function) for part, function in imports(tree) if layer(part) > own}
    assert backward == CONVENIENCES


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    script = """
import sys, warnings, torch
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(), list(warnings.filters)
before, loaded = settings(), set(sys.modules)
import torchsdn
assert settings() == before
heavy = {"hydra", "tensorboard", "matplotlib", "numba", "scipy", "pandas", "gmpy2", "networkx"}
assert not heavy & (set(sys.modules) - loaded), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
