"""From the arguments of `fit_many` to one series' fit, and the code that fits share."""

import sys
import threading
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_dpssm as dp
from pymc_dpssm._compat import trace_group
from pymc_dpssm.fleet.compile_cache import CachingCompiler
from pymc_dpssm.fleet.keys import file_name, seeds_of
from pymc_dpssm.fleet.read_series import read_series
from pymc_dpssm.fleet.settings import sampler_options
from pymc_dpssm.fleet.task import Job, Task, run_task
from pymc_dpssm.graphs.cache import FUNCTIONS
from tests.support.fleets import QUICK, SERIES, normal_model
from tests.support.helpers import PLAIN, jump_model, shifted_series

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]

# As from a notebook. It also spares each worker the imports of the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


def run_here(build_model, key, y, reduce=None, reduce_keywords=(), **options):
    options |= {name: QUICK[name] for name in ("draws", "tune", "chains", "compile_kwargs")}
    job = Job(build_model, reduce, reduce_keywords, sampler_options(options), [1], None)
    outcome = run_task(Task(cloudpickle.dumps(job), cloudpickle.dumps((key, y)), None))
    assert outcome.error is None, outcome.traceback
    return cloudpickle.loads(outcome.result), outcome.warnings


def scaled_model(y):
    return jump_model(y, y.std(), max_clusters=1)


def test_series_of_other_scales_and_lengths_share_code_and_stay_themselves():
    first, y = shifted_series(), 1000 * shifted_series()[7:] + 5
    run_here(scaled_model, "first", first)
    compiled = FUNCTIONS.compiled

    def reduce(idata, key):
        return idata, key, dp.smooth(idata, "flow")

    (fit, key, smoothed), messages = run_here(scaled_model, "y", y, reduce, ("key",))
    assert FUNCTIONS.compiled == compiled > 0
    assert key == "y" and any("max_clusters=1" in message for message in messages)
    with pytest.warns(dp.ClusterLimitWarning):
        plain = pm.sample(model=scaled_model(y), **QUICK | {"random_seed": seeds_of("y", [1])[0]})
        again = dp.smooth(fit, "flow", model=scaled_model(y))
    for group in ("posterior", "observed_data"):
        xr.testing.assert_allclose(trace_group(fit, group), trace_group(plain, group), rtol=1e-8)
    xr.testing.assert_identical(smoothed, again)


def test_a_fit_without_options_of_pymcs_own_is_that_of_dp_sample():
    short, y = {"draws": 20, "tune": 20, "chains": 2}, shifted_series()
    job = Job(jump_model, None, (), sampler_options(short), [1], None)
    outcome = run_task(Task(cloudpickle.dumps(job), cloudpickle.dumps(("y", y)), None))
    direct = dp.sample(**short, random_seed=seeds_of("y", [1])[0], model=jump_model(y))
    fits = cloudpickle.loads(outcome.result), direct
    xr.testing.assert_equal(*(trace_group(fit, "posterior") for fit in fits))


def test_steps_are_made_for_each_model():
    fit, _ = run_here(normal_model, 1, SERIES[1], step=lambda: pm.Slice())
    assert "nstep_in" in fit.sample_stats


def test_functions_that_share_code_keep_their_own_values():
    compiler, functions, before = CachingCompiler(), [], FUNCTIONS.compiled
    for n, scale in ((20, 7.3), (31, -0.2)):
        x, offset = pt.tensor("x", shape=(n,)), pytensor.shared(1.0)
        total = (scale * x[: n - 1] + np.arange(n - 1.0)).sum() / n + offset
        stable = pt.log(1 + 1e-30 * x[0])
        functions.append(
            (compiler([x], [total, stable], mode=PLAIN.including("stabilize")), offset)
        )
    assert FUNCTIONS.compiled == before + 1
    functions[1][1].set_value(5.0)
    assert_allclose(functions[0][0](np.ones(20)), [(7.3 * 19 + 171) / 20 + 1, 1e-30])
    assert_allclose(functions[1][0](x=np.ones(31)), [(-0.2 * 30 + 435) / 31 + 5, 1e-30])
    with pytest.raises(TypeError, match="shape"):
        functions[0][0](np.ones(31))


def test_a_function_with_a_state_is_not_shared():
    x, total = pt.dscalar("x"), pytensor.shared(0.0)
    CachingCompiler()([x], x, updates={total: total + x}, mode=PLAIN)(4.0)
    assert total.get_value() == 4


def test_each_key_has_its_own_seed_and_file():
    time = pd.Timestamp("2020-01-01")
    keys = [1, "1", 1.5, "a", "A", "a/b", "a_b", "../x", "", ("a",), ("a", 1), "é" * 300, None]
    keys += [time, time.tz_localize("UTC"), time.date(), time.to_period("M"), b"a", ("a','b",)]
    names = [file_name(key) for key in keys]
    assert len({name.lower() for name in names}) == len(keys)
    assert all(Path(name).name == name and len(name) < 80 for name in names)
    assert len({seeds_of(key, [seed]) for key in keys for seed in (1, 2)}) == 2 * len(keys)
    for key, equal in ((1, np.int8(1)), ("a", np.str_("a")), (time, np.datetime64("2020-01-01"))):
        assert (file_name(key), seeds_of(key, [1])) == (file_name(equal), seeds_of(equal, [1]))


def test_tables_and_arrays_are_split_by_series():
    frame = pd.DataFrame({"a": [np.nan, 1, 2], "b": [3.0, 4, 5]}, pd.date_range("2020", periods=3))
    array = xr.DataArray(frame, dims=("day", "site"))
    for series, dim in ((frame, None), (array, None), (array.T, "site"), (frame.to_xarray(), None)):
        found = {key: fetch() for key, fetch in read_series(series, dim).items()}
        assert list(found) == ["a", "b"]
        assert_array_equal(found["a"], frame["a"])
    assert len(dp.fit_many(normal_model, {})) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drawz": 5}, "`drawz` is no argument.*Did you mean `draws`"),
        ({"dpm_cluster": {"sweep": 1}}, "step `dpm_cluster`. Did you mean `sweeps`"),
        ({"nuts": {"target": 0.9}}, "`target` is no argument of the step `nuts`"),
        ({"draws": 0}, "`draws` must be at least 1"),
        ({"cores": 1.5}, "`cores` must be a whole number"),
        ({"random_seed": "a"}, "`random_seed` must be a whole number"),
        ({"model": 1}, "takes no `model`"),
        ({"step": []}, "`step` must be a function"),
        ({"client": "address"}, "`client` must be a dask.distributed.Client"),
        ({"folder": __file__}, "`folder` must be a folder"),
        ({"build_model": lambda: None}, r"`build_model` is called as build_model\(y\)"),
        ({"reduce": lambda idata, other: None}, "`reduce` is called with the trace"),
        ({"reduce": lambda idata, lock=threading.Lock(): 1}, "`reduce` is sent"),  # noqa: B008
        ({"series": [1.0]}, "`series` must be a mapping"),
        ({"series": {np.nan: 1}}, "cannot be a missing value"),
        ({"series": {object(): 1}}, "a key must be a string"),
        ({"series": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "the key 'a' twice"),
        ({"series": xr.DataArray([[1.0]])}, "`dim` must name the dimension"),
        ({"dim": "site"}, "`dim` is only for an xarray"),
    ],
)
def test_bad_arguments_fail_before_any_fit(changes, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        dp.fit_many(**{"build_model": normal_model, "series": SERIES} | changes)
