"""Imports point down only, and only `_compat` touches private names of other packages."""

import ast
from pathlib import Path

import pymc_dpssm

ROOT = Path(pymc_dpssm.__file__).parent
LAYERS = [
    "_compat",
    "kernels",
    "specs",
    "programs",
    "ops",
    "distributions",
    "steps",
    "online",
    "analysis",
    "fleet",
    "plots",
]


def imports():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and layer != "__init__":
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((layer, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_point_down():
    own = [(layer, parts[1]) for layer, parts in imports() if parts[0] == "pymc_dpssm"]
    assert own
    assert [pair for pair in own if LAYERS.index(pair[1]) > LAYERS.index(pair[0])] == []


def test_kernels_know_nothing_of_pymc():
    used = {name for layer, parts in imports() if layer == "kernels" for name in parts[:2]}
    assert "numba" in used
    assert not used & {"pymc", "pytensor", "xarray", "pandas", "_compat"}


def test_private_names_stay_in_compat():
    foreign = [(layer, parts) for layer, parts in imports() if parts[0] in ("pymc", "pytensor")]
    assert {layer for layer, parts in foreign if any(p[0] == "_" for p in parts)} == {"_compat"}
