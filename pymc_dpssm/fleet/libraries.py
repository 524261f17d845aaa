"""Which modules are libraries and which are the user's, for the stamps of stored fits.

A folder does not tell, since users install their code too. There are three kinds:

- Python and the usual numerical libraries count by name, so an upgrade keeps the stored fits.
  A fit records their `versions`, so that a rerun can say when they differ.
- Any other package from an index, such as PyPI, counts by its source files. It may be the user's,
  but following its functions would lead through a whole library and its caches.
- All else is the user's, and counts by the functions and values that are used.
"""

import re
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from pymc_dpssm.kernels.runtime.sources import PACKAGE_DIGEST

_NUMERICAL = (
    *("pymc", "pytensor", "numba", "numpy", "scipy", "pandas", "xarray"),
    *("arviz", "arviz_base", "arviz_stats", "xarray_einstats"),
    *("nutpie", "numpyro", "blackjax", "jax"),
)
_BY_NAME = {
    *("pymc_dpssm", *_NUMERICAL, "jaxlib", "llvmlite", "arviz_plots", "matplotlib"),
    *("narwhals", "polars", "pyarrow", "dateutil", "pytz", "cftime"),
    *("cloudpickle", "dask", "distributed"),
}


@cache
def versions() -> dict[str, str]:
    """By name, the versions of the libraries that decide the draws and what is made of them.

    This package's is a hash of its source, so no release can forget to change it.
    """
    found = {"pymc_dpssm": PACKAGE_DIGEST}
    for name in _NUMERICAL:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def changed_libraries(stored: dict[str, str] | None, current: dict[str, str]) -> set[str]:
    """The libraries whose `versions` differ from a stored fit's. Version 0.1.0 stored none."""
    if stored is None:
        return {"pymc_dpssm"}
    return {name for name in stored.keys() & current.keys() if stored[name] != current[name]}


def _paths(module_name: str) -> list[Path]:
    """A module's file or a package's folders, found without running either."""
    if module := sys.modules.get(module_name):
        folders, file = getattr(module, "__path__", None), getattr(module, "__file__", None)
    elif "." not in module_name and (spec := find_spec(module_name)):
        folders, file = spec.submodule_search_locations, spec.origin
    else:
        return []
    return [Path(path) for path in folders or [file] if path]


def _is_installed(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _normalized(requirement: str) -> str:
    """The name of the distribution that a requirement starts with, as an index spells it."""
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


@cache
def _distributions() -> dict[str, set[str]]:
    """By top-level package, the distributions that install it."""
    found = metadata.packages_distributions()
    return {package: set(map(_normalized, filter(None, names))) for package, names in found.items()}


def _is_from_index(name: str) -> bool:
    """Whether a distribution came from an index, and not from a folder, a file or a repository."""
    distribution = metadata.distribution(name)
    # Conda's packages name the folder that they were built in.
    is_conda = (distribution.read_text("INSTALLER") or "").strip() == "conda"
    return is_conda or distribution.read_text("direct_url.json") is None


@cache
def _counts_by_name(module_name: str) -> bool:
    package = module_name.partition(".")[0]
    if package in _BY_NAME or package in sys.builtin_module_names:
        return True
    stdlib = sysconfig.get_path("stdlib")
    return any(p.is_relative_to(stdlib) and not _is_installed(p) for p in _paths(module_name))


@cache
def is_library(module_name: str | None) -> bool:
    """Whether a module's functions and classes count by name and `library_digest`, not by code."""
    if not module_name or module_name in ("__main__", "__mp_main__"):
        return False
    if _counts_by_name(module_name):
        return True
    if not any(map(_is_installed, _paths(module_name))):
        return False
    names = _distributions().get(module_name.partition(".")[0], ())
    return bool(names) and all(map(_is_from_index, names))


@cache
def _with_requirements(package: str) -> frozenset[str]:
    """A top-level package and all that it requires, short of those that count by name."""
    packages, waiting = set(), {package}
    while waiting:
        packages |= waiting
        required = {
            _normalized(requirement)
            for found in waiting
            for name in _distributions()[found]
            for requirement in metadata.requires(name) or ()
            if not re.search(r"\bextra\s*==", requirement)
        }
        providers = {found for found, names in _distributions().items() if names & required}
        waiting = set(filter(str.isidentifier, providers)) - packages - _BY_NAME - {"__pycache__"}
    return frozenset(packages)


@cache
def _file_digest(path: Path, modified: int, size: int) -> bytes:
    """A file's hash, which is computed again when its time or size changes."""
    return sha256(path.read_bytes()).digest()


def library_digest(module_name: str | None) -> str | None:
    """A hash of the versions and sources of a module's package and of those that it requires.

    It is None for a module that counts by name alone, and for the user's.
    """
    if not module_name or not is_library(module_name) or _counts_by_name(module_name):
        return None
    total = sha256()
    for found in sorted(_with_requirements(module_name.partition(".")[0])):
        total.update(repr(sorted(map(metadata.version, _distributions()[found]))).encode())
        for path in _paths(found):
            for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
                with suppress(FileNotFoundError):  # an editor's lock file may be a link to nowhere
                    status = file.stat()
                    total.update(_file_digest(file, status.st_mtime_ns, status.st_size))
    return total.hexdigest()
