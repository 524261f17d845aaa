"""Writing and reading the files that a release leaves in `tests/released/`.

`python -m tests.support.release_files` writes those of the installed version into a new folder.
"""

import gzip
import inspect
import json
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_info

import pymc_dpssm as dp
from tests.support.paths import RELEASED
from tests.support.released import (
    CHECKPOINTS,
    SAVED_AT,
    TRACES,
    checkpoint_results,
    fleet_arguments,
    fleet_results,
    model_of,
    sample,
    trace_results,
)


def environment():
    """What decides the bytecode and the graphs, and so the stamps of stored fits."""
    libraries = {name: version(name) for name in ("pymc", "pytensor", "numpy", "pandas")}
    python = ".".join(platform.python_version_tuple()[:2])
    blas = sorted(
        {str(pool["architecture"]) for pool in threadpool_info() if "architecture" in pool}
    )
    return {"python": python, "machine": platform.machine(), "blas": " ".join(blas), **libraries}


def flattened(result, path=""):
    """A result's plain arrays by path, with its dimensions and coordinates as text."""
    if isinstance(result, pd.DataFrame):
        result = {"index": result.index, **dict(result.items())}
    elif isinstance(result, xr.DataArray):
        result = flattened(result.to_dataset(name="values"))
    elif isinstance(result, xr.Dataset):
        labels = {name: list(map(str, index)) for name, index in result.indexes.items()}
        dims = {name: variable.dims for name, variable in result.data_vars.items()}
        axes = [f"{name}: {', '.join(parts)}" for name, parts in (dims | labels).items()]
        result = {"axes": axes, **dict(result.data_vars.variables)}
    if not isinstance(result, dict):
        array = np.asarray(result)
        if array.dtype.kind == "c":
            return flattened({"real": array.real, "imag": array.imag}, path)
        return {path: array if array.dtype.kind in "biuf" else array.astype(str)}
    parts = (flattened(part, f"{path}/{name}".lstrip("/")) for name, part in result.items())
    return {key: array for part in parts for key, array in part.items()}


def trace_contents(idata):
    """Each variable of each group of a trace."""
    if isinstance(idata, xr.DataTree):
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return dict(idata.items())


def signature(member):
    """Each argument's name, kind and any default. A property, or a class of warnings, has none."""
    if not callable(member) or (isinstance(member, type) and issubclass(member, Warning)):
        return []
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(member).parameters.values()
    ]


def public_api():
    """The signature of each public name, and of its public methods and properties."""
    members = {name: getattr(dp, name) for name in dp.__all__}
    for name, kind in list(members.items()):
        for attribute, member in inspect.getmembers(kind) if isinstance(kind, type) else ():
            home = getattr(getattr(member, "fget", member), "__module__", None) or ""
            is_method = inspect.isroutine(member) or isinstance(member, property)
            if attribute[0] != "_" and is_method and home.startswith("pymc_dpssm"):
                members[f"{name}.{attribute}"] = member
    return {name: signature(member) for name, member in members.items()}


def write_results(path, results):
    """As JSON, since an `.npz` archive spends more on each array than these hold."""
    arrays = {
        key: [a.dtype.str, a.shape, a.ravel().tolist()] for key, a in flattened(results).items()
    }
    path.write_bytes(gzip.compress(json.dumps(arrays).encode(), mtime=0))


def read_results(path):
    arrays = json.loads(gzip.decompress(path.read_bytes()))
    return {
        key: np.array(data, dtype).reshape(shape) for key, (dtype, shape, data) in arrays.items()
    }


def read_trace(path, scratch):
    """Open a gzipped netCDF file, by way of a copy in the folder `scratch`."""
    (copy := Path(scratch, path.stem)).write_bytes(gzip.decompress(path.read_bytes()))
    return az.from_netcdf(str(copy))


def write_trace(folder, declare):
    name, model, (exact, seeded) = declare.__name__, model_of(declare), TRACES[declare]
    with tempfile.TemporaryDirectory() as scratch:
        sample(model).to_netcdf(str(plain := Path(scratch, "trace.nc")))
        (path := folder / f"{name}.nc.gz").write_bytes(gzip.compress(plain.read_bytes(), mtime=0))
        idata = read_trace(path, scratch)
        results, with_other_seed = (trace_results(exact, idata, model, seed) for seed in (1, 2))
        np.testing.assert_equal(flattened(with_other_seed), flattened(results))
        write_results(folder / f"{name}.exact.json.gz", results | {"trace": trace_contents(idata)})
        if seeded:
            write_results(folder / f"{name}.seeded.json.gz", trace_results(seeded, idata, model))


def write_checkpoint(folder, make):
    path, (online, stream) = folder / f"{make.__name__}.checkpoint.npz", make()
    online.run(stream[:SAVED_AT])
    online.save(path)
    results = checkpoint_results(type(online).load(path), stream[SAVED_AT:])
    write_results(
        folder / f"{make.__name__}.resumed.json.gz", results | {"rest": stream[SAVED_AT:]}
    )


def write_fleet(folder):
    fits = dp.fit_many(folder=folder / "fleet", **fleet_arguments())
    assert not fits.errors, fits.tracebacks
    write_results(folder / "fleet.exact.json.gz", fleet_results(fits))
    (folder / "environment.json").write_text(json.dumps(environment(), indent=1) + "\n")


def write_api(folder):
    lines = [f" {json.dumps(name)}: {json.dumps(found)}" for name, found in public_api().items()]
    (folder / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_release(folder):
    folder.mkdir()  # a release's files are never written again
    for declare in TRACES:
        write_trace(folder, declare)
    for make in CHECKPOINTS:
        write_checkpoint(folder, make)
    write_fleet(folder)
    write_api(folder)


if __name__ == "__main__":
    write_release(RELEASED / dp.__version__)
