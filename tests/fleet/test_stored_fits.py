"""The files in which `fit_many` stores its results."""

import datetime
from collections import UserDict
from fractions import Fraction

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_dpssm as dp
from pymc_dpssm._compat import trace_group, trace_of
from pymc_dpssm.fleet import folder as folders
from pymc_dpssm.fleet.keys import file_name
from tests.support.paths import RELEASED

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::pymc_dpssm.FleetWarning")]


def stored_example():
    times = pd.date_range("2020", periods=2, freq="MS")
    labels = ("chain", "draw", "time"), np.int8([[[-1, 0]]])
    posterior = xr.Dataset({"labels": labels}, {"time": times, "chain": [0]}, {"tune": 3})
    columns = {"x": [1.5, np.nan], "name": ["a", None], "kind": pd.Categorical(["u", "v"])}
    table = pd.DataFrame(columns, times.tz_localize("Europe/Paris"))
    return {
        "trace": trace_of({"posterior": posterior}),
        "tree": xr.DataTree.from_dict({"a/b": posterior}),
        "stacked": posterior["labels"].stack(sample=("chain", "draw")),
        "table": table,
        "column": pd.Series([1, None], times.to_period(), "Int64", "n"),
        ("plain", 1): [None, True, np.inf, (np.float32(2), times[0], datetime.date(2020, 1, 2))],
    }


def assert_is_the_example(found):
    expected = stored_example()
    assert list(found) == list(expected) and repr(found["plain", 1]) == repr(expected["plain", 1])
    posteriors = [trace_group(example["trace"], "posterior") for example in (found, expected)]
    xr.testing.assert_identical(*posteriors)
    assert posteriors[0]["labels"].dtype == np.int8
    xr.testing.assert_identical(found["tree"], expected["tree"])
    xr.testing.assert_identical(found["stacked"], expected["stacked"])
    pd.testing.assert_frame_equal(found["table"], expected["table"])
    pd.testing.assert_series_equal(found["column"], expected["column"])


def test_results_are_stored_without_pickle_where_they_can_be(tmp_path, monkeypatch):
    for key, result in (("known", stored_example()), ("other", [Fraction(1, 3), UserDict(a=1)])):
        folders.write_fit(tmp_path / file_name(key), folders.FitHeader(key, "", ()), result)
    assert dp.Fits.load(tmp_path)["other"] == [Fraction(1, 3), UserDict(a=1)]
    monkeypatch.delattr(cloudpickle, "loads")
    assert_is_the_example(dp.Fits.load(tmp_path)["known"])
    monkeypatch.setattr(folders, "FIT_FORMAT", 0)
    with pytest.raises(ValueError, match="Upgrade the package"):
        dp.Fits.load(tmp_path)


def test_a_file_of_the_first_format_opens():
    folder = RELEASED / "fits_1"
    fits = dp.Fits.load(folder)
    assert fits.warnings == {("north", 1): ("a warning",)}
    assert_is_the_example(fits["north", 1])
    assert (folder / file_name(("north", 1))).exists()
