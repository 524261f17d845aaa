"""Regressors, inputs and other values over time follow the series, however its rows come."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm.fleet.read_series import read_series
from tests.support.helpers import fixed_trace, logp_at

RNG, UNIT = np.random.default_rng(0), dp.Gaussian(1)
DAYS = pd.date_range("2020-01-01", periods=24, name="day")
X = pd.DataFrame(RNG.normal(size=(24, 2)), DAYS, ["rain", "tv"])
Y = (X @ [3, -8] + RNG.normal(size=24))[:20].mask(DAYS[:20].isin(DAYS[[5, 6]]))
MESSY = Y.dropna().sample(frac=1, random_state=0)
SDS = pd.DataFrame(RNG.uniform(1, 2, 24), DAYS)


def regression(X):
    return dp.Level(UNIT, 0, 9) + dp.Regression(X, None, 0, 100)


def build(system, y, noise=UNIT, **options):
    with pm.Model() as model:
        dp.StateSpace("y", system, noise, observed=y, **options)
    return model


def logp(*arguments, **options):
    return logp_at(build(*arguments, **options), {})


def ahead(model, inputs=None, steps=4, **options):
    return dp.forecast(
        fixed_trace(model), "y", steps, inputs, model=model, random_seed=0, **options
    )


FORMS = {
    "longer, in another order": lambda table: table[::-1],
    "the same rows": lambda table: table.loc[MESSY.index].sort_index(),
    "NaN where y is": lambda table: table.loc[MESSY.index].reindex(Y.index),
    "unlabelled": lambda table: table.loc[MESSY.index].to_numpy(),
    "polars": lambda table: pl.from_pandas(table.rename(columns=str).reset_index()),
}


@pytest.mark.parametrize("form", FORMS)
def test_regressors_inputs_and_noises_follow_the_rows(form):
    def of(y, shape):
        system = regression(shape(X)) + dp.LinearSystem(0, 0, None, feedthrough=[1, 2])
        sds = SDS if form.startswith("NaN") else shape(SDS)
        return logp(system, y, dp.Gaussian(sds), inputs=shape(X**2))

    clean = logp(
        regression(X[:20].to_numpy()),
        (Y - X[:20] ** 2 @ [1, 2]).to_numpy(),
        dp.Gaussian(SDS[:20].to_numpy()),
    )
    assert_allclose(of(MESSY, FORMS[form]), clean, rtol=1e-12)


def test_a_held_out_record_pairs_its_rows_too():
    model = build(regression(X), Y)
    trace, values = fixed_trace(model), X.loc[MESSY.index].to_numpy()
    scores = dp.one_step_ahead(trace, "y", observed=MESSY, inputs=values, model=model).log_score
    assert_allclose(scores, dp.one_step_ahead(trace, "y", model=model).log_score)


def test_a_signal_without_its_regressors_is_nan():
    model = build(regression(X.loc[MESSY.index]), MESSY)
    smoothed = dp.smooth(fixed_trace(model), "y", model=model)
    assert_array_equal(smoothed.signal_mean.isnull(), Y.isna())
    assert smoothed.level_mean.notnull().all()
    assert_array_equal(ahead(model, origin=3).observed.isnull()[0, 0], Y.isna()[4:8])


def test_regressors_that_run_on_serve_the_forecast():
    expected = ahead(build(regression(X[:20]), Y), X[20:].to_numpy())
    xr.testing.assert_equal(ahead(model := build(regression(X[::-1]), MESSY)), expected)
    xr.testing.assert_equal(
        ahead(model, pl.from_pandas(X.iloc[::-1, ::-1].reset_index())), expected
    )
    with pytest.raises(ValueError, match="no row for 2020-01-25"):
        ahead(model, steps=5)


@pytest.mark.parametrize("dtype", ["category", str])
def test_categorical_columns_become_indicators(dtype):
    table = X.assign(sky=np.tile(["sun", "fog", "snow"], 8)).astype({"sky": dtype})
    coded = pd.get_dummies(table, drop_first=True, dtype=float)
    model, clean = build(regression(table[:20]), Y), build(regression(coded), Y)
    xr.testing.assert_equal(
        ahead(model, table[21:22].set_axis(DAYS[[20]]), 1), ahead(clean, coded[21:22].to_numpy(), 1)
    )
    with pytest.raises(ValueError, match="level 'hail' in the column 'sky'"):
        ahead(model, table[20:].assign(sky="hail"))


@pytest.mark.parametrize(
    ("message", "system", "inputs"),
    [
        ("`X`.*row 2020-01-03.*column 'tv'", regression(X.assign(tv=X.tv.drop(DAYS[2]))), None),
        ("`X`.*no row for 2020-01-03", regression(X.drop(DAYS[2])), None),
        ("`X` has 20 rows without dates.* 18 rows", regression(X[:20].to_numpy()), None),
        ("`inputs`.*no row for 2020-01-06", dp.LinearSystem(1, 1, UNIT, control=1), MESSY),
        ("`sigma`.*no row for 2020-01-06", dp.Level(dp.Gaussian(SDS.loc[MESSY.index])), None),
    ],
)
def test_a_value_that_is_needed_is_never_made_up(message, system, inputs):
    with pytest.raises(ValueError, match=message):
        build(system, MESSY, inputs=inputs)


@pytest.mark.pymc
def test_future_columns_are_matched_to_those_of_pm_data():
    with pm.Model(coords={"feature": X.columns}) as named:
        data = pm.Data("X", X[:20], dims=("row", "feature"))
        dp.StateSpace("y", regression(data), UNIT, observed=Y)
    xr.testing.assert_equal(ahead(named, X.iloc[20:, ::-1]), ahead(named, X[20:].to_numpy()))
    with pm.Model() as bare:
        dp.StateSpace("y", regression(pm.Data("X", X[:20])), UNIT, observed=Y)
    with pytest.warns(UserWarning, match="matched by position"):
        ahead(bare, X.iloc[20:, ::-1])


@pytest.mark.pymc
def test_a_dimension_keeps_its_dates_and_its_order():
    with pm.Model():
        dp.StateSpace("a", dp.Level(UNIT), UNIT, observed=MESSY, dims="time")
        dp.StateSpace("b", dp.Level(UNIT), UNIT, observed=Y, dims="time")
        with pytest.raises(ValueError, match=r"2020-01-01.* where 'c' has 2020-01-02"):
            dp.StateSpace("c", dp.Level(UNIT), UNIT, observed=Y.shift(freq="D"), dims="time")
    for y in (MESSY, MESSY.to_numpy()):
        with pm.Model(coords={"time": MESSY.index}) as model:
            data = pm.Data("X", X.loc[MESSY.index], dims=("time", None))
            dp.StateSpace("y", regression(data), UNIT, observed=y, dims="time")
        assert_allclose(logp_at(model, {}), logp(regression(X), Y))
        assert list(model.coords["y_time"]) == list(Y.index)


STEP, LATER = 1.0 * (np.arange(24) >= 9), 1.0 * (np.arange(24) >= 22)


@pytest.mark.parametrize(
    ("column", "warns"),
    [
        (LATER, True),
        (1e-9 * LATER, True),
        (1 - LATER, True),  # in step with the level
        (2 * X.rain + LATER, True),
        (np.arange(24) % 4 + LATER, True),  # in step with the season
        (1.0 * Y.reindex(DAYS).isna(), True),
        (STEP, False),
        (1e6 + STEP, False),
        (2 * X.rain, False),
        (0.0, False),
    ],
)
def test_a_forecast_warns_of_coefficients_that_are_only_their_prior(column, warns):
    model = build(regression(X.assign(new=column)) + dp.Seasonal(4), Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ahead(model)
    found = [str(w.message) for w in caught if w.category is dp.IdentifiabilityWarning]
    assert ["regression[new]" in text and "[tv]" not in text for text in found] == [True] * warns


def test_regimes_follow_the_rows_and_a_chain_takes_the_calendar():
    path, systems = pd.Series(np.arange(24) % 3 // 2, DAYS), [dp.Level(), dp.Level(UNIT)]
    logps = []
    for y, regime in [(MESSY, path[::-1]), (Y.to_numpy(), path.to_numpy()[:20])]:
        with pm.Model() as model:
            dp.SwitchingStateSpace("y", regime, systems, UNIT, observed=y)
        logps.append(logp_at(model, {}))
    assert logps[0] == logps[1]
    with pm.Model():
        short = dp.MarkovChain("short", np.eye(2), steps=len(MESSY))
        with pytest.raises(ValueError, match="series itself as `steps`"):
            dp.SwitchingStateSpace("y", short, systems, UNIT, observed=MESSY)
        chain = dp.MarkovChain("z", np.eye(2), steps=MESSY)
        dp.SwitchingStateSpace("y", chain, systems, UNIT, observed=MESSY)
        plant = dp.JumpMarkovSystem("plant", 2, 1, X[::-1], MESSY)
    assert plant.owner.op.meta.index.equals(Y.index)


def test_an_array_that_a_nonlinear_model_indexes_is_not_paired_with_moved_rows():
    with pm.Model():
        u = pm.Data("u", np.arange(20.0))
        parts = 1, lambda x, t: pm.Normal.dist(x[0]), 0, 1
        with pytest.raises(ValueError, match=r"shape \(20,\) by t"):
            dp.NonlinearStateSpace("y", lambda x, t: x + u[t], *parts, observed=MESSY)
        dp.NonlinearStateSpace("y", lambda x, t: x + t, *parts, observed=MESSY)


def test_panels_take_tables_gaps_and_longer_regressors():
    def long(table):
        both = pd.concat({"a": table, "b": 2 * table}, names=["site"]).reset_index()
        return dp.Panel(pl.from_pandas(both), "site")

    expected = logp(regression(X), Y) + logp(regression(2 * X), 2 * Y)
    wide = pd.DataFrame({"a": MESSY, "b": 2 * MESSY}).reset_index()
    for y in (long(MESSY.rename("y")), dp.Panel(wide, "site")):
        for regressors in (X.loc[MESSY.index], X[::-1]):
            model = build(regression(long(regressors)), y)
            assert_allclose(logp_at(model, {}), expected)
    xr.testing.assert_equal(ahead(model), ahead(model, long(X[20:])))
    shared = logp(regression(X), Y) + logp(regression(X), 2 * Y)
    assert_allclose(logp(regression(X.loc[MESSY.index].to_numpy()), y), shared)
    late = [
        MESSY.set_axis(MESSY.index + pd.to_timedelta(RNG.integers(60, size=18), "s")) for _ in "ab"
    ]
    assert list(dp.Panel(late).index) == list(Y.index)
    pd.testing.assert_series_equal(
        read_series(pl.from_pandas(wide), None)["a"](), MESSY.rename("a")
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("as_inputs", [False, True])
def test_a_particle_filter_keeps_its_regressors_and_inputs_in_step(form, as_inputs):
    def runs(table, *stretches):
        system = dp.LinearSystem(1, 1, UNIT, None, None, 2, 0, 9)
        system = system if as_inputs else dp.Regression(table, UNIT, 0, 9)
        tracker = dp.ParticleFilter(system, UNIT, 2, random_seed=0)
        found = [tracker.run(y, table if as_inputs else None).log_density for y in stretches]
        return np.concatenate(found)

    clean, table = runs(X.tv[:20].to_numpy(), Y.to_numpy()), FORMS[form](X[["tv"]])
    assert_allclose(runs(table, MESSY.reset_index()), clean)
    if form != "unlabelled":
        assert_allclose(runs(table, Y[:5], Y[7:]), clean)


def test_a_moved_stamp_keeps_the_regressors_of_its_own_date():
    daily = pd.Series(np.arange(70.0) % 11, pd.date_range("2020-01-03", periods=70))
    y = daily.iloc[[0, 7, 14, 20, 28, 35, 42, 49]]  # one Friday is a holiday
    assert logp(regression(daily), y) == logp(regression(y.to_numpy()), y.to_numpy())


@pytest.mark.parametrize("labels", [DAYS[:12] - DAYS[0], DAYS[:12].strftime("%d/%m/%Y")])
def test_regressors_labelled_by_durations_or_by_the_same_dates_as_text_pair_by_row(labels):
    assert logp(regression(X[:12].set_axis(labels)), Y[:12]) == logp(regression(X[:12]), Y[:12])


def test_a_stream_of_durations_keeps_the_gap_between_two_runs():
    def evidence(*stretches):
        tracker = dp.ParticleFilter(dp.Level(UNIT, 0, 9), UNIT, 2, random_seed=0)
        return sum(float(tracker.run(y).log_density.sum()) for y in stretches)

    y = Y.set_axis(Y.index - DAYS[0])
    assert_allclose(evidence(y[:5], y[7:]), evidence(y))
    assert_allclose(evidence(y[:10], y[10:].set_axis(y.index[:10])), evidence(y))


@pytest.mark.parametrize(("y", "dates"), [(Y[::-1], Y.index), (MESSY, Y.dropna().index)])
def test_tensors_follow_the_dates_of_their_dims(y, dates):
    def of(shape):
        with pm.Model(coords={"day": dates}) as model:
            system = regression(shape(X, "X") / 2) + dp.LinearSystem(0, 0, None, feedthrough=[1, 2])
            noise = dp.Gaussian(shape(SDS, "sds"))
            dp.StateSpace("y", system, noise, inputs=shape(X**2, "u"), observed=y)
        return logp_at(model, {})

    def as_data(table, name):
        return pm.Data(name, table.loc[dates].to_numpy(), dims=("day", f"{name}_column"))

    assert_allclose(of(as_data), of(lambda table, name: table))


def test_known_regimes_follow_the_dates_of_their_dims():
    path, logps = pd.Series(np.arange(20) // 15, Y.index), []
    for is_data in (True, False):
        with pm.Model(coords={"day": Y.index}) as model:
            regime = pm.Data("regime", path, dims="day") if is_data else path
            systems = [dp.Level(dp.Gaussian(sd), 0, 9) for sd in (1, 5)]
            dp.SwitchingStateSpace("y", regime, systems, UNIT, observed=Y[::-1])
        logps.append(logp_at(model, {}))
    assert logps[0] == logps[1]


def test_a_panels_categorical_regressors_become_indicators():
    days = pd.date_range("2024", periods=5, name="day")
    skies = {"a": ["sun", "rain", "sun", "fog", "sun"], "b": ["sun", "sun", "rain", "rain", "rain"]}
    plans = {key: pd.DataFrame({"sky": sky, "x": range(5)}, days) for key, sky in skies.items()}
    y = dp.Panel({key: pd.Series([1.0, 2, 0, 3], days[:4]) for key in skies})
    with pm.Model() as model:
        regression = dp.Regression(dp.Panel(plans), initial_mean=[10, 100, 1], initial_cov=0)
        dp.StateSpace("y", regression, dp.Gaussian(1.0), observed=y)
    trace = fixed_trace(model)
    smoothed = dp.smooth(trace, "y", model=model)
    assert list(smoothed.state_dim) == [f"regression[{c}]" for c in ("sky_rain", "sky_sun", "x")]
    np.testing.assert_allclose(smoothed.signal_mean, [[100, 11, 102, 3], [100, 101, 12, 13]])
    sunny = dp.Panel({key: plan[4:].assign(sky="sun") for key, plan in plans.items()})
    for inputs, expected in ((None, [104, 14]), (sunny, [104, 104])):
        future = dp.forecast(trace, "y", 1, inputs, model=model)
        np.testing.assert_allclose(future.signal.values.ravel(), expected)
    with pm.Model(), pytest.raises(TypeError, match=r"`observed` must hold numbers.*'sky'"):
        dp.StateSpace("y", dp.Level(), dp.Gaussian(1.0), observed=dp.Panel(plans))


TABLE = X[:20].assign(y=Y).sample(frac=1, random_state=1).reset_index()
COLUMNS = ["rain", "tv"]


@pytest.mark.parametrize("kept", [lambda table: table, lambda table: table.dropna()])
def test_regressors_cut_from_the_same_table_follow_its_index(kept):
    expected, y = logp(regression(X), Y), kept(TABLE.sort_values("day"))[["day", "y"]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for observed in (y, dp.Panel(y)):
            assert_allclose(logp(regression(TABLE[COLUMNS]), observed), expected)
        densities = [
            dp.ParticleFilter(regression(x), UNIT, 2).run(y).log_density.sum()
            for x in (TABLE[COLUMNS], X)
        ]
        tracker = dp.ParticleFilter(dp.LinearSystem(0, 0, None, None, None, [3, -8], 0, 0), UNIT, 2)
        found = tracker.run(y, TABLE[COLUMNS]).log_density
    assert_allclose(densities, expected)
    assert_allclose(found, stats.norm.logpdf(Y - X[:20] @ [3, -8]))
    # With all rows, a table whose index was reset after sorting would look the same.
    assert ["matched by that index" in str(w.message) for w in caught] == [True] * 4 * (
        len(y) == 20
    )


def test_an_index_that_was_reset_names_no_rows():
    y = Y.dropna().rename("y").reset_index()
    assert_allclose(logp(regression(X[:20].reset_index(drop=True)), y), logp(regression(X), Y))


def test_an_undated_series_finds_its_regressors_by_the_table_s_index():
    table = X[:20].assign(y=Y).reset_index().set_axis(range(100, 120))
    found = logp(regression(table[::-1].drop(columns="y")), table.y)
    assert_allclose(found, logp(regression(X), Y))


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: build(regression(x), y.to_numpy()),
        lambda x, y: build(dp.LinearSystem(1, 1, UNIT, control=1), y.to_numpy(), inputs=x.tv),
        lambda x, y: ahead(build(regression(X[:20].to_numpy()), Y.to_numpy()), x, 20),
        lambda x, y: build(regression(dp.Panel([x])), dp.Panel([y.to_numpy()])),
        lambda x, y: build(regression(dp.Panel([x.to_numpy()])), dp.Panel([y])),
        lambda x, y: dp.ParticleFilter(regression(x), UNIT, 2).run(y.to_numpy()),
    ],
)
def test_undated_rows_beside_dates_out_of_order_give_a_warning(call):
    with pytest.warns(UserWarning, match="out of order, and .* has none"):
        call(X[19::-1], Y[::-1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        call(X[:20], Y)
        dp.ParticleFilter(regression(X[::-1]), UNIT, 2).run(Y[::-1])


@pytest.mark.parametrize(("own", "other"), [("MS", "ME"), ("QS", "QE"), ("W-MON", "W-SUN")])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_coordinate_may_name_the_same_periods_by_other_days(own, other):
    index, coordinate = (pd.date_range("2024", periods=20, freq=freq) for freq in (own, other))
    for y in (Y.set_axis(index), Y.set_axis(index)[::-1]):
        with pm.Model(coords={"time": coordinate}) as model:
            data = pm.Data("X", X[:20].to_numpy(), dims=("time", None))
            dp.StateSpace("y", regression(data), UNIT, observed=y, dims="time")
        assert_allclose(logp_at(model, {}), logp(regression(X), Y))
        assert list(dp.smooth(fixed_trace(model), "y", model=model).indexes["time"]) == list(index)
    with pm.Model(coords={"time": coordinate.shift(2)}), pytest.warns(UserWarning, match="`dims`"):
        dp.StateSpace("y", dp.Level(UNIT), UNIT, observed=Y.set_axis(index), dims="time")


def test_columns_of_polars_with_other_names_pair_in_order():
    def polars(table, names):
        return pl.DataFrame(table.to_numpy(), names, orient="row")

    expected = ahead(model := build(regression(X[:20]), Y), X[20:]).observed
    other = build(regression(polars(X[:20], ["a", "b"])), Y)
    for fitted, future in [(model, polars(X[20:], ["rain", "ads"])), (other, X[20:])]:
        with pytest.warns(UserWarning, match="matched by position"):
            xr.testing.assert_equal(ahead(fitted, future).observed, expected)
    for future in (polars(X[20:], ["tv", "ads"]), X[20:].set_axis(["a", "b"], axis=1)):
        with pytest.raises(ValueError, match="needs the columns"):
            ahead(model, future)
    tracker = dp.ParticleFilter(dp.Level([UNIT, UNIT]), UNIT, 2)
    tracker.run(polars(X, ["a", "b"]))
    for call in (tracker.run, lambda table: dp.Panel([polars(X, ["a", "b"]), table])):
        with pytest.warns(UserWarning, match="matched by position"):
            call(polars(X, ["c", "d"]))


def test_a_categorical_column_of_numbers_stays_a_number():
    doses = X.assign(dose=np.tile([1, 2, 5], 8))
    with pytest.warns(UserWarning, match="column 'dose' are numbers.*get_dummies"):
        system = regression(doses.astype({"dose": "category"}))
    assert logp(system, Y) == logp(regression(doses), Y)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "with a zone where that has dates without",
            lambda: build(regression(X.tz_localize("UTC")), Y),
        ),
        ("columns .'rain', 'tv'. are series", lambda: build(dp.Level(), X)),
        (
            "model's `X` of 'regression' .* do not cover",
            lambda: ahead(build(regression(X), Y), steps=5),
        ),
        (
            "Nor has the series",
            lambda: build(dp.LinearSystem(1, 1, UNIT, control=1), MESSY, inputs=MESSY),
        ),
        (
            "ambiguous date",
            lambda: dp.Panel(pd.DataFrame({"member": 0, "day": ["01/02/2020"], "y": 1})),
        ),
    ],
)
def test_a_refusal_names_the_real_fault(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_irregular_times_come_in_tables_too_and_numbers_among_them_must_match():
    model = build(dp.Level(UNIT), MESSY, time_unit="1D")
    table = pl.DataFrame({"day": DAYS[[21, 23]].date.tolist()})
    for steps in (table, table["day"], table.to_pandas()):
        assert list(ahead(model, steps=steps).indexes["time"]) == list(DAYS[[21, 23]])
    y = pd.Series(1.0, [0, 1.5, 4])
    with pytest.raises(ValueError, match=r"`X` .* no row for 1\.5"):
        build(regression(y.set_axis([4, 1.6, 0])), y, time_unit=1)


def test_a_grid_filter_warns_if_its_regressors_are_those_of_other_dates():
    with pm.Model() as model:
        dp.StateSpace("y", regression(X), dp.Gaussian(pm.HalfNormal("r")), observed=Y)
    learner = dp.GridFilter(model, 9, predict=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "`ys` has the time")
        warnings.simplefilter("ignore", dp.AccuracyWarning)
        learner.run(Y[9::-1].dropna().reset_index())
        learner.update(Y.iloc[10])
        with pytest.raises(UserWarning, match=r"2020-01-14.* where the model has 2020-01-12"):
            learner.run(Y[13:])
