"""Imports point down only, and private names of other libraries stay in two places."""

import ast
import importlib
import inspect
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import pymc_dpssm

ROOT = Path(pymc_dpssm.__file__).parent
# Lowest first. Folders that share a place in the order may not import each other.
LAYERS = {
    "_types": "",
    "_compat": "",
    "kernels": "runtime < numerics < kalman, nonlinear < augmented"
    " < dirichlet, switching, grid"
    " < mixture, jump_markov, particle, scoring, birth_death < density, counts < chain",
    "specs": "data < linear, switching, nonlinear < birth_death",
    "programs": "compiler < filters",
    "ops": "",
    "graphs": "",
    "distributions": "base < mixture, nonlinear < linear, birth_death < switching, density"
    " < binding",
    "steps": "",
    "sampling": "",
    "online": "base < grid, particle < density",
    "analysis": "base < linear, birth_death < mixture, switching, nonlinear < any_model"
    " < change_points",
    "fleet": "",
    "plots": "",
    "workflows": "base < structural < decisions",
    "precompile": "",
}
RANKS = {
    (layer, folder): rank
    for layer, order in LAYERS.items()
    for rank, folders in enumerate(order.split(" < "))
    for folder in folders.split(", ")
    if folder
}


def imports():
    """Each module's path within the package, with the dotted parts of each name that it imports."""
    for path in ROOT.rglob("*.py"):
        module = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and module != ("__init__",):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, (*(prefix + alias.name).split("."),)) for alias in node.names)


def internal_imports():
    pairs = [(module, parts[1:]) for module, parts in imports() if parts[0] == "pymc_dpssm"]
    assert pairs
    return pairs


def test_imports_point_to_lower_layers():
    rank = list(LAYERS).index
    assert [pair for pair in internal_imports() if rank(pair[1][0]) > rank(pair[0][0])] == []


def test_imports_point_to_lower_folders():
    across = [
        (module, imported)
        for module, imported in internal_imports()
        if module[0] == imported[0] and LAYERS[module[0]] and module[1] != imported[1]
    ]
    assert across
    assert [pair for pair in across if RANKS[pair[1][:2]] >= RANKS[pair[0][:2]]] == []


def test_every_module_of_a_layer_with_folders_is_in_one():
    modules = [path.relative_to(ROOT).parts for path in ROOT.glob("*/**/*.py")]
    places = {parts[:2] for parts in modules if LAYERS[parts[0]] and parts[1] != "__init__.py"}
    assert places == set(RANKS)


def test_kernels_know_nothing_of_pymc():
    used = {name for module, parts in imports() if module[0] == "kernels" for name in parts[:2]}
    assert "numba" in used
    assert not used & {"pymc", "pytensor", "xarray", "pandas", "_compat"}


# Documented, in spite of the underscore: named tuples, `os._exit`, and IPython's display protocol.
DOCUMENTED = {"_asdict", "_fields", "_make", "_replace", "_exit", "_repr_latex_"}
INTERNAL_MODULES = ("llvmlite", "numba.core", "numba.extending", "numba.np", "numba.cpython")


def may_use_private_names(module):
    return module == "pymc_dpssm._compat" or module.startswith("pymc_dpssm.kernels.runtime.")


def guarded_trees():
    """The syntax tree of each module that may use no private name of another library."""
    paths = {path.relative_to(ROOT.parent).with_suffix(""): path for path in ROOT.rglob("*.py")}
    sources = {".".join(name.parts): path.read_text("utf-8") for name, path in paths.items()}
    return {name: ast.parse(s) for name, s in sources.items() if not may_use_private_names(name)}


def is_private(name):
    is_special = name.endswith("__") and not name.startswith("__pyx")
    return name.startswith("_") and name != "_" and not is_special and name not in DOCUMENTED


def defined_names(tree):
    """The methods, class attributes and attributes of `self` that a module defines."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                yield name
            case ast.ClassDef(body=body):
                for member in body:
                    match member:
                        case ast.FunctionDef(name) | ast.AnnAssign(ast.Name(name)):
                            yield name
                        case ast.Assign([ast.Name(name)]):
                            yield name


def private_uses(tree, ours):
    """Imports, attributes and keywords that are private, and not among the names in `ours`."""
    for node in ast.walk(tree):
        dotted, name = [], ""
        match node:
            case ast.Import(aliases):
                dotted = [alias.name for alias in aliases]
            case ast.ImportFrom(module, aliases, 0):
                dotted = [f"{module}.{alias.name}" for alias in aliases]
            case ast.Attribute(ast.Name("numba"), attribute):
                dotted = [f"numba.{attribute}"]
            case ast.Attribute(attr=name) | ast.keyword(str(name)):
                pass
            case ast.Call(ast.Name("getattr" | "setattr" | "hasattr"), [_, ast.Constant(name), *_]):
                pass
        if is_private(name) and name not in ours:
            yield name
        for path in dotted:
            is_hidden = any(map(is_private, path.split("."))) and not path.startswith("pymc_dpssm")
            if is_hidden or f"{path}.".startswith(tuple(f"{m}." for m in INTERNAL_MODULES)):
                yield path


def test_private_names_of_other_libraries_stay_in_runtime_and_compat():
    trees = guarded_trees()
    ours = {name for tree in trees.values() for name in defined_names(tree)}
    uses = [(module, name) for module, tree in trees.items() for name in private_uses(tree, ours)]
    assert uses == []


@pytest.mark.parametrize(
    "source",
    [
        "import _signal",
        "import llvmlite.binding",
        "from numba import core",
        "from numba.core import cgutils",
        "from pymc.logprob.abstract import _logprob",
        "numba.core.types",
        "numba.njit(_nrt=False)",
        "dispatcher._cache.flush()",
        "step._progressbar_config = None",
        "getattr(op, '_print_name', None)",
        "cython_special.__pyx_capi__",
    ],
)
def test_each_form_of_private_use_is_noticed(source):
    assert list(private_uses(ast.parse(source), ours=set()))


@pytest.mark.pymc
def test_private_members_of_other_libraries_are_overridden_in_runtime_and_compat_alone():
    classes = {
        getattr(importlib.import_module(module), node.name): set(defined_names(node))
        for module, tree in guarded_trees().items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    }
    overrides = [
        (kind.__name__, name)
        for kind, names in classes.items()
        for base in kind.__mro__
        if not base.__module__.startswith("pymc_dpssm.")
        for name in names & {*vars(base), *inspect.get_annotations(base)}
        if is_private(name)
    ]
    assert overrides == []


@pytest.mark.pymc
@pytest.mark.parametrize("library", ["llvmlite", "numba", "pymc", "pytensor", "scipy"])
def test_a_library_whose_private_names_are_used_is_bounded_on_both_sides(library):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    requirements = map(Requirement, project["project"]["dependencies"])
    (bounds,) = (declared.specifier for declared in requirements if declared.name == library)
    assert {bound.operator for bound in bounds} == {">=", "<"}
    assert bounds.contains(version(library))
