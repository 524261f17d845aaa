"""What earlier releases wrote still opens and gives the same results, and their API still holds.

`tests/support/released.py` has the cases, and `release_files.py` beside it writes their folder.
"""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_dpssm as dp
from pymc_dpssm.fleet import process
from tests.support import release_files, released
from tests.support.paths import RELEASED

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::pymc_dpssm.ClusterLimitWarning"),
]

VERSIONS = sorted(path.parent for path in RELEASED.glob("*/api.json"))
DECLARATIONS = {declare.__name__: declare for declare in released.TRACES}
CLASSES = {make.__name__: kind for make, kind in released.CHECKPOINTS.items()}


def each_stored(pattern):
    paths = [path for folder in VERSIONS for path in sorted(folder.glob(pattern))]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=[f"{p.parent.name}-{p.name}" for p in paths])


def case_of(path):
    return path.name.partition(".")[0]


def stored_results(path, kind):
    return release_files.read_results(path.with_name(f"{case_of(path)}.{kind}.json.gz"))


def assert_same(results, expected):
    """Results may gain variables, but each stored one must be there, with its shape and values."""
    found = release_files.flattened(results)
    for key, array in expected.items():
        if key.endswith("/axes"):
            assert set(array) <= set(found[key]), key
            continue
        assert (found[key].shape, found[key].dtype.kind) == (array.shape, array.dtype.kind), key
        if array.dtype.kind == "f":
            scale = np.abs(array[np.isfinite(array)]).max(initial=1)
            assert_allclose(found[key], array, rtol=1e-8, atol=1e-8 * scale, err_msg=key)
        else:
            assert_array_equal(found[key], array, err_msg=key)


@each_stored("*.nc.gz")
def test_a_trace_opens_whole_and_gives_the_same_results(path, tmp_path):
    declare, idata = DECLARATIONS[case_of(path)], release_files.read_trace(path, tmp_path)
    (exact, seeded), model = released.TRACES[declare], released.model_of(declare)
    results = released.trace_results(exact, idata, model)
    assert_same(
        results | {"trace": release_files.trace_contents(idata)}, stored_results(path, "exact")
    )
    if seeded:
        assert_same(released.trace_results(seeded, idata, model), stored_results(path, "seeded"))


@each_stored("*.checkpoint.npz")
def test_a_checkpoint_resumes_with_the_same_results(path):
    online, expected = CLASSES[case_of(path)].load(path), stored_results(path, "resumed")
    assert_same(released.checkpoint_results(online, expected.pop("rest")), expected)


@each_stored("fleet")
def test_a_folder_of_fits_opens(path):
    assert_same(released.fleet_results(dp.Fits.load(path)), stored_results(path, "exact"))


@each_stored("fleet")
@pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")
def test_a_folder_of_fits_is_reused(path, tmp_path, monkeypatch):
    """If a series is fitted again, its graph has changed or `stamp_names.py` lacks a name."""
    then, now = (
        json.loads(path.with_name("environment.json").read_text()),
        release_files.environment(),
    )
    changed = {name: version for name, version in then.items() if now[name] != version}
    left_out = released.ROUNDED_BY_BLAS if changed.pop("blas", None) is not None else ()
    if changed:
        pytest.skip(f"Stamps hash bytecode and graphs, and these were made with {changed}.")
    # A worker process would take longer to start than the models take to build.
    monkeypatch.setattr(process.WorkerProcess, "run", lambda self, task: process.run_task(task))
    arguments = released.fleet_arguments()
    keys = [key for key in dp.Fits.load(path) if key not in left_out]
    arguments["series"] = {key: arguments["series"][key] for key in keys}
    fits = dp.fit_many(folder=shutil.copytree(path, tmp_path / "fleet"), **arguments)
    assert (fits.reused, fits.errors) == (keys, {})
    if path.parent.name == "0.1.0":  # its files record no versions
        assert list(fits.outdated) == keys


@each_stored("api.json")
def test_every_public_name_takes_its_released_arguments(path):
    current = release_files.public_api()
    for name, arguments in json.loads(path.read_text()).items():
        assert name in current
        known = {argument[0] for argument in arguments}
        assert [argument for argument in current[name] if argument[0] in known] == arguments, name
        # New arguments must be optional, and must not take an old one's position.
        positions = [argument for argument in arguments if "POSITIONAL" in argument[1]]
        assert current[name][: len(positions)] == positions, name
        for new, kind, *default in current[name]:
            assert new in known or default or kind.startswith("VAR"), f"{name} requires {new}"
