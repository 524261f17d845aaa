"""What `structural` chooses before it samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_dpssm as dp
from pymc_dpssm.fleet.codec import decode, encode
from pymc_dpssm.specs.data.observed import read_one_series
from pymc_dpssm.workflows.base.periods import calendar_periods, changes_clocks
from pymc_dpssm.workflows.base.reading import position_of, regressors_on
from pymc_dpssm.workflows.structural.choices import choose, from_scale, to_scale
from pymc_dpssm.workflows.structural.pilot import pilot_regression

T = np.arange(96)
WAVE = np.sin(T * np.pi / 6)
HOURS = pd.date_range("2024-03-01", periods=2000, freq="h", tz="Europe/Berlin")


def chosen(y, periods=(12.0,), X=None, transform="auto", likelihood="auto"):
    X = np.zeros((len(y), 0)) if X is None else X
    return choose(np.asarray(y, float), X, list(periods), False, transform, likelihood, True, False)


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (pd.period_range("1500", periods=30, freq="Y"), []),
        (pd.date_range("2000", periods=30, freq="QE"), [4]),
        (pd.period_range("2000", periods=14, freq="M"), [12]),
        (pd.date_range("2000", periods=120, freq="W"), [365.25 / 7]),
        (pd.date_range("2000", periods=40), [7, 365.25]),
        (pd.bdate_range("2000", periods=40), [5, 365.25 * 5 / 7]),
        (HOURS, [24, 168, 8766]),
        (pd.date_range("2024", periods=200, freq="bh"), [8, 40, 40 * 365.25 / 7]),
        (HOURS[456:850], [24, 168, 8766]),
        (pd.RangeIndex(50), []),
    ],
)
def test_a_calendar_gives_its_periods(index, periods):
    assert calendar_periods(index) == pytest.approx(periods)


def test_only_zoned_hours_with_summer_time_follow_the_wall_clock():
    indexes = HOURS, HOURS.tz_convert("UTC"), HOURS.tz_localize(None), HOURS[::24]
    assert [changes_clocks(index) for index in indexes] == [True, False, False, False]


def test_a_season_is_kept_only_where_the_data_support_it():
    kept = {"none": 0, "walk": 0, "wave": 0, "spike": 0}
    for seed in range(20):
        noise = np.random.default_rng(seed).standard_t(5, 96)
        series = (
            noise,
            noise.cumsum(),
            noise + 1.5 * WAVE + 20 * (T > 50),
            noise + 8 * (T % 12 == 3),
        )
        for name, y in zip(kept, series, strict=True):
            kept[name] += bool(chosen(y).seasons)
    assert kept["none"] <= 3 and kept["walk"] <= 3 and kept["wave"] == kept["spike"] == 20


def test_the_scale_is_the_one_on_which_the_noise_is_even():
    noise, growth = np.random.default_rng(0).normal(size=96), np.linspace(10, 200, 96)
    series = growth * np.exp(0.3 * WAVE + 0.05 * noise), growth + 5 * WAVE + noise, noise
    assert [chosen(y).power for y in series] == [0, 1, 1]
    for power in (0, 0.5, 1):
        assert_allclose(from_scale(to_scale(growth, power), power), growth)


def test_the_choices_do_not_depend_on_the_units():
    y = 50 + 0.1 * T + 3 * WAVE + np.random.default_rng(0).normal(size=96)
    y[[0, 30, 31]], y[60] = np.nan, -9999
    plain, scaled = chosen(y), chosen(1e-8 * y)
    assert 0.7 < plain.step < 1.6 and plain.extreme > 9000 and plain.seasons[0].variances[0] < 9
    assert_allclose(scaled[-6:], 1e-8 * np.array(plain[-6:]), rtol=1e-6)
    assert_allclose(scaled.seasons[0].variances, 1e-16 * np.array(plain.seasons[0].variances), 1e-6)


def test_small_counts_get_their_likelihood_unless_told_otherwise():
    rng = np.random.default_rng(0)
    small, large, binary = rng.poisson(6, 96), rng.poisson(600, 96), rng.random(96) < 0.3
    one_sale, launched = 3 * (T == 10), large * (T > 30)
    found = [chosen(y).likelihood for y in (small, one_sale, large, launched, binary)]
    assert found == ["counts", "counts", "heavy-tailed", "heavy-tailed", "binary"]
    assert chosen(small, likelihood="heavy-tailed").likelihood == "heavy-tailed"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones((9, 2))}, "`y` has shape"),
        ({"seasons": 1}, "`seasons` must be"),
        ({"seasons": "monthly"}, "`seasons` must be"),
        ({"transform": "sqrt"}, "`transform` must be"),
        ({"transform": "log"}, "needs positive values, but `y` has -1"),
        ({"likelihood": "poisson"}, "`likelihood`"),
        ({"likelihood": "counts", "transform": 0.5}, "can have none"),
        ({"sparse": True}, "no `X`"),
        ({"X": np.ones(7)}, "`X`"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dp.structural(**{"y": np.arange(-1.0, 19)} | arguments)


def test_times_are_found_by_label_and_else_by_the_position_of_their_row():
    days = pd.bdate_range("2024-01-01", periods=30)
    indexes = pd.Index(range(1970, 2001)), days.delete(2), days[::-1], HOURS
    years, days, backwards, hours = (read_one_series(pd.Series(1.0, i)).layout for i in indexes)
    assert [position_of(years, at, "start") for at in (1989, 19, -1)] == [19, 19, 30]
    assert [position_of(days, at, "start") for at in ("2024-01-06", 4)] == [5, 5]
    assert position_of(days, "2024-01-06", "end", is_last=True) == 4
    assert position_of(hours, pd.Timestamp("2024-03-02"), "start") == 24
    for layout, at in [(years, 2010), (days, "2025-01-01"), (days, "soon"), (days, None)]:
        with pytest.raises(ValueError, match="`start` must be a time of `y`"):
            position_of(layout, at, "start")
    for layout, at in [(days, 2024), (backwards, 4)]:
        with pytest.raises(ValueError, match="Give a date"):
            position_of(layout, at, "start")


def test_part_of_a_cycle_leaves_the_priors_at_the_size_of_the_data():
    y = np.r_[np.full(560, np.nan), np.random.default_rng(0).normal(100, 5, 170)]
    given = choose(y, np.zeros((730, 0)), [365.25], True, None, "auto", True, False)
    assert not chosen(y, [365.25]).seasons
    assert abs(given.start - 100) < 20 and sum(given.seasons[0].variances) < 50


def test_a_few_points_on_a_line_are_not_taken_for_exact():
    assert chosen([100.5, 101.5, 102.5]).step > 0.3


def test_regressors_follow_a_shuffled_series_with_gaps():
    days = pd.date_range("2024", periods=10)
    y = pd.Series(np.arange(10.0), days).drop(days[4])[::-1]
    for X in (2 * y.to_numpy(), 2 * y.sort_index()):
        table = regressors_on(read_one_series(y), X, "X")
        assert table.index.equals(days)
        assert table.iloc[:, 0].tolist() == [0, 2, 4, 6, 6, 10, 12, 14, 16, 18]
    with pytest.raises(ValueError, match=r"`X`.*2024-01-03"):
        regressors_on(read_one_series(y), y.mask(y == 2), "X")


def test_a_stored_index_keeps_its_holidays():
    step, arrays = pd.offsets.CustomBusinessDay(holidays=["2024-06-06"]), {}
    index = pd.date_range("2024-05-01", periods=9, freq=step)
    assert decode(encode(index, arrays), arrays).freq == step


def test_an_outlier_and_a_shift_stay_out_of_the_step():
    clean = 0.5 * T[:20] - 20 + np.random.default_rng(0).normal(0, 0.3, 20).cumsum()
    breaks = np.column_stack([T[:20] >= 12, T[:20] == 5])
    after = chosen(clean + breaks @ [-6, 15], ())
    assert after.step == pytest.approx(pilot_regression(clean, breaks).step)
    assert after.jump > 4 and after.extreme > 12


def test_a_season_drifts_only_where_it_changes():
    drifts = np.zeros(2, int)
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=96)
        turning = np.sin(T * np.pi / 6 + T / 60) + np.sin(T * np.pi / 3 - T / 60)
        drifts += [chosen(noise + 4 * wave).seasons[0].drifts for wave in (WAVE, turning)]
    assert drifts[0] <= 5 and drifts[1] == 20


@pytest.mark.parametrize(("period", "n_times"), [(24, 1000), (12, 900), (4, 2000)])
def test_a_long_series_keeps_a_season_of_even_period(period, n_times):
    rng = np.random.default_rng(0)
    choices = chosen(
        np.resize(rng.normal(0, 5, period), n_times) + rng.normal(size=n_times), [period]
    )
    assert [season.period for season in choices.seasons] == [period]
    assert choices.step == pytest.approx(1, abs=0.1)


def test_rare_sales_are_not_all_outliers():
    for rng in map(np.random.default_rng, range(10)):
        y = (rng.random(60) < 0.2) * rng.gamma(4, 20, 60)
        assert chosen(y, ()).step == pytest.approx(
            max(pilot_regression(y, np.zeros((60, 0))).step, 1e-4 * y.std())
        )
