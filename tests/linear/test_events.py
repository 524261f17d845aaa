"""`Events` against regressions on indicators that are written out."""

import datetime
import pickle

import holidays
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_dpssm as dp
from pymc_dpssm.distributions.linear.rv import parameters_of
from pymc_dpssm.fleet.fingerprint import digest
from pymc_dpssm.specs.data.parameters import typical_value
from tests.support.helpers import fixed_trace, logp_at

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("error::UserWarning")]
DAYS = pd.date_range("2021-03-01", periods=30)
SALES = {"sale": ["2021-03-05", "2021-03-20", "2021-04-02"], "fair": "2021-03-20"}
X = pd.DataFrame(0.0, pd.date_range("2021-03-01", periods=36), ["sale", "sale+1", "fair"])
X.iloc[[4, 19, 32], 0] = X.iloc[[5, 20, 33], 1] = X.iloc[19, 2] = 1
Y = pd.Series(np.random.default_rng(0).normal(size=30), DAYS) + X[:30] @ [5, 2, -3]
START = {"initial_mean": 0, "initial_cov": 9, "name": "events"}


def build(system, observed=Y, noise=None, **options):
    with pm.Model() as model:
        dp.StateSpace("y", system, noise or dp.Gaussian(1), observed=observed, **options)
    return model


def regressors(events, index, **options):
    y = build(events, pd.Series(np.arange(len(index)) % 3, index), **options)["y"]
    names = [name[len("events[") : -1] for name in y.owner.op.meta.state_names]
    return pd.DataFrame(typical_value(parameters_of(y).design)[:, 0], index, names)


SETTINGS = {
    "shuffled days with gaps": {"observed": Y.drop(DAYS[8]).iloc[::-1]},
    "panel": {"observed": dp.Panel({"a": Y, "b": Y[3:-1]})},
    "irregular": {"observed": Y.drop(DAYS[8:15]), "time_unit": "1D"},
    "counts": {"observed": Y.abs().round(), "noise": dp.Poisson()},
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_fits_and_forecasts_as_a_regression(setting):
    results = []
    for part in (dp.Events(SALES, after={"sale": 1}, **START), dp.Regression(X, **START)):
        model = build(dp.Level(dp.Gaussian(0.1), 0, 1) + part, **SETTINGS[setting])
        trace = fixed_trace(model, **model.initial_point())
        results.append(dp.forecast(trace, "y", 5, model=model, random_seed=1))
    assert results[0].identical(results[1])


def test_a_held_out_record_has_its_own_events():
    scores, later = [], pd.Series([0.0, 4, 2], X.index[31:34])
    events = dp.Events(SALES, after={"sale": 1}, **START)
    for part, inputs in ((events, None), (dp.Regression(X, **START), X[31:34])):
        model = build(part)
        given = {"observed": later, "inputs": inputs, "model": model}
        scores.append(dp.one_step_ahead(fixed_trace(model), "y", **given))
    assert scores[0].identical(scores[1])


def test_a_calendar_is_extended_and_left_as_it_was():
    calendar, days = holidays.US(years=2018), pd.date_range("2018-12-01", "2019-11-30")
    before = dict(calendar)
    y = pd.Series(-7.0 * (days == "2018-12-24"), days)
    model = build(dp.Events(calendar, before={"Christmas Day": 1}), y, dp.Gaussian(1e-4))
    with pytest.warns(UserWarning, match=r"Independence Day \(observed\).*2020-07-03"):
        future = dp.forecast(fixed_trace(model), "y", 400, model=model, random_seed=1)
    signal = future.signal.squeeze().to_series()
    assert signal[abs(signal) > 0.01].round().to_dict() == {
        pd.Timestamp(year, 12, 24): -7 for year in (2019, 2020)
    }
    assert dict(calendar) == before
    events = dp.Events(calendar)
    assert digest(events) == digest(pickle.loads(pickle.dumps(events)))
    assert digest(events) != digest(dp.Events(holidays.DE(years=2018)))


def test_all_forms_of_events_agree():
    dates = pd.to_datetime(SALES["sale"])
    forms = [
        dp.Events({"event": dates}, 1, 2),
        dp.Events(SALES["sale"], 1, 2),
        dp.Events(dict.fromkeys(dates.date, "event"), 1, 2),
        dp.Events(pd.Series("event", dates), 1, 2),
        dp.Events(pd.DataFrame(dict(holiday="event", ds=dates, lower_window=-1, upper_window=2))),
    ]
    first, *others = (regressors(form, DAYS) for form in forms)
    assert list(first) == ["event-1", "event", "event+1", "event+2"]
    assert all(first.equals(other) for other in others)


def test_hours_follow_the_local_date():
    hours = pd.date_range("2021-03-13", periods=72, freq="h", tz="America/New_York")
    found = regressors(dp.Events([datetime.date(2021, 3, 14)]), hours)["event"]
    assert_array_equal(found, hours.day == 14)


@pytest.mark.parametrize(
    ("index", "stamp"),
    [
        (pd.period_range("2021-02", periods=4, freq="M"), None),
        (pd.date_range("2021-02-01", periods=4, freq="MS"), None),
        (pd.date_range("2021-02-01", periods=4, freq="BME"), None),
        (pd.date_range("2020-10-01", periods=4, freq="QS"), None),
        (pd.date_range("2020-10-01", periods=4, freq="QE"), None),
        (pd.date_range("2021-03-18", periods=4, freq="7D"), "start"),
        (pd.date_range("2021-03-24", periods=4, freq="7D"), "end"),
    ],
)
def test_longer_rows_share_a_window(index, stamp):
    easter = dp.Events({"Easter": "2021-04-04"}, before=4, stamp=stamp)
    assert_allclose(regressors(easter, index), [[0], [0.2], [0.8], [0]])


def test_the_default_prior_follows_the_data():
    def logp(y):
        return logp_at(build(dp.Level() + dp.Events(SALES), y), {})

    assert logp(Y + 1e5) == pytest.approx(logp(Y), rel=1e-8)


def test_warnings_and_refusals():
    with pytest.warns(UserWarning, match=r"steps by 7 days.*`stamp"):
        regressors(dp.Events(SALES), DAYS[::7])
    model = build(dp.Events(SALES | {"launch": "2021-04-01"}))
    with pytest.warns(dp.IdentifiabilityWarning, match=r"events\[launch\]"):
        dp.forecast(fixed_trace(model), "y", 3, model=model)
    refused = {
        "new times have none": lambda: dp.simulate(fixed_trace(model), "y", steps=3, model=model),
        "whose series has dates": lambda: build(dp.Events(SALES), Y.to_numpy()),
        "ParticleFilter": lambda: dp.ParticleFilter(dp.Events(SALES), dp.Gaussian(1)),
        "`before` names 'sael'": lambda: build(dp.Events(SALES, {"sael": 1})),
        "`after` must be at least 0": lambda: dp.Events(SALES, after=-1),
        "must hold dates": lambda: dp.Events([20210305]),
        "at least one date": lambda: dp.Events([]),
        "No event of 'events'": lambda: build(dp.Events(holidays.US())),
    }
    for message, attempt in refused.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    with pm.Model(coords={"day": DAYS}), pytest.raises(ValueError, match="Events builds the"):
        data = pm.Data("data", Y.to_numpy(), dims="day")
        dp.StateSpace("y", dp.Events(SALES), dp.Gaussian(1), observed=data)
