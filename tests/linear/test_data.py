"""Data as users hold it."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_dpssm as dp
from tests.support.helpers import as_idata, fixed_trace

pytestmark = pytest.mark.pymc
VALUES = np.array([3.0, 1, np.nan, 4, 8])
INDEXES = {
    "days across a clock change": pd.date_range("2021-03-23", periods=7, tz="Europe/Paris"),
    "hours": pd.date_range("2021-03-28", periods=7, freq="h", tz="Europe/Paris"),
    "business days": pd.bdate_range("2021-01-04", periods=7),
    "month ends without freq": pd.DatetimeIndex(pd.date_range("2020", periods=7, freq="ME").values),
    "mid-month": pd.to_datetime([f"2020-0{month}-15" for month in range(1, 8)]),
    "quarters": pd.period_range("1999Q3", periods=7, freq="Q"),
    "durations": pd.timedelta_range(0, periods=7, freq="5min"),
    "years": pd.Index(range(1950, 1985, 5)),
    "fractions": pd.Index(1950 + np.arange(7) / 4),
}


def study(observed):
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(dp.Gaussian(1)), dp.Gaussian(1), observed=observed)
        trace = fixed_trace(model)
        dp.log_likelihood(as_idata(trace), "y")
        return dp.smooth(trace, "y"), dp.forecast(trace, "y", 2), dp.one_step_ahead(trace, "y")


@pytest.mark.parametrize(
    "observed",
    [
        [3, 1, None, 4, 8],
        np.ma.masked_equal([3, 1, -999, 4, 8], -999),
        VALUES.astype("float32"),
        np.repeat(VALUES, 2)[::2],
        pd.Series([3, 1, pd.NA, 4, 8], dtype="Int64"),
        pd.Series([3, 1, pd.NA, 4, 8], dtype=object),
        pd.DataFrame({"flow": VALUES}).astype("Float64"),
        xr.DataArray([VALUES], dims=("site", "time")),
    ],
    ids=lambda observed: type(observed).__name__,
)
def test_every_container_gives_the_same_answer_and_is_left_alone(observed):
    before = repr(copy.deepcopy(observed))
    np.testing.assert_allclose(study(observed)[0].state_mean, study(VALUES)[0].state_mean)
    assert repr(observed) == before


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_carries_through_and_continues(kind):
    index = INDEXES[kind]
    smoothed, future, scores = study(pd.Series(VALUES, index[:5]))
    assert smoothed.indexes["time"].equals(index[:5])
    assert scores.indexes["time"].equals(index[:5])
    assert future.indexes["time"].equals(index[5:])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, 3, 2, 4, 5], "not sorted.*sort_index"),
        ([1, 2, 2, 3, 4], "duplicated.*groupby"),
        ([1, 2, 3, 9, 10], "unevenly spaced.*reindex"),
        ([f"0{day}/05/20" for day in range(1, 6)], "'01/05/20'.*to_datetime"),
    ],
)
def test_labels_that_are_no_dates_only_warn_and_keep_their_rows(labels, message):
    with pytest.warns(UserWarning, match=message):
        smoothed = study(pd.Series(VALUES, labels))[0]
    np.testing.assert_array_equal(smoothed.state_mean, study(VALUES)[0].state_mean)


@pytest.mark.parametrize("index", [INDEXES["durations"], INDEXES["quarters"], list("abcdefg")])
def test_a_forecast_is_drawn_after_its_data(index):
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(), dp.Gaussian(1), observed=pd.Series(VALUES, index[:5]))
        trace = fixed_trace(model, 5)
        ax = dp.plot_forecast(trace, "y", dp.forecast(trace, "y", 2), history=2)
    spacings = np.diff(np.concatenate([line.get_xydata()[:, 0] for line in ax.lines]))
    np.testing.assert_allclose(spacings, spacings[0], rtol=0.05)
