"""Imports point one way, and importing the package is light."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import torchsdn

ROOT = Path(torchsdn.__file__).parent
LAYERS = [
    {"_checks", "_loans", "_modes", "_version", "_torch_private", "_moved", "_origin"},
    {"readers"},
    {"parts"},
    {"formulas"},
    {"engines"},
    {"lagrangian"},
    {"optim"},
    {"run"},
    {"io", "report"},
    {"result", "simulation", "comparison"},
    {"analysis", "exact"},
    {"__init__"},
    {"cli", "config", "conf", "__main__"},
]
FILES = {
    ".".join(("torchsdn", *file.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def layer(module):
    name = [*module.split("."), "__init__"][1]
    return next(rank for rank, names in enumerate(LAYERS) if name in names)


def imports(module):
    """Wherever they stand, and the modules of kernels that are named by a string."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in FILES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "kernels":
            yield node.args[0].value


IMPORTS = {module: set(imports(module)) & set(FILES) for module in FILES}


def test_imports_point_to_earlier_layers():
    assert [(own, used) for own in FILES for used in IMPORTS[own] if layer(used) > layer(own)] == []


def test_there_is_no_circle_of_imports():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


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


def test_every_imported_package_is_declared():
    declared = (ROOT.parent / "pyproject.toml").read_text(encoding="utf-8")
    names = {"PIL": "pillow", "yaml": "pyyaml", "hydra": "hydra-core", "joblib": "hydra-joblib-launcher"}
    used = {name.partition(".")[0] for module in FILES for name in imports(module)}
    outside = used - set(sys.stdlib_module_names) - {"torchsdn"}
    assert {name for name in outside if f'"{names.get(name, name)}>=' not in declared} == set()
