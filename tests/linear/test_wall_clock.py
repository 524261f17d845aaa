"""Seasons on zoned hours, across a change of the clocks."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpssm as dp
from tests.support.helpers import fixed_trace, logp_at

ZONE, NOISE = "Europe/Berlin", dp.Gaussian(0.01)


def habits(index, days=1):
    """A smooth pattern in local time, with a period of some days."""
    wall = index.tz_localize(None)
    angle = 2 * np.pi * ((wall - pd.Timestamp("2024")) / pd.Timedelta(days=days))
    return pd.Series(np.sin(angle) + 0.5 * np.cos(2 * angle + 1), index)


def build(season, y, **options):
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level() + season, NOISE, observed=y, **options)
    return model


def assert_forecast(model, steps, days=1):
    future = dp.forecast(fixed_trace(model), "y", steps, model=model, random_seed=1).signal
    expected = habits(future.indexes["time"], days)
    assert np.nanmax(np.abs(future.values - expected.to_numpy())) < 0.05


@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    ("step", "period", "harmonics"),
    [("1h", 24, None), ("15min", 96, 2), ("1h", 168, 2), ("2h", 12, 2)],
)
def test_a_season_keeps_to_local_time(change, step, period, harmonics):
    length, season = (
        period * pd.Timedelta(step),
        dp.Seasonal(period, harmonics=harmonics, wall_clock=True),
    )
    start = pd.Timestamp(change, tz=ZONE) - 2 * length
    y = habits(pd.date_range(start, periods=3 * period, freq=step), length.days)
    model = build(season, y)
    smoothed = dp.smooth(fixed_trace(model), "y", model=model)
    np.testing.assert_allclose(smoothed.seasonal_mean, y, atol=1e-4)
    assert_forecast(model, 5, length.days)
    assert_forecast(build(season, y[: 2 * period]), period, length.days)


HOURS = pd.date_range("2024-03-28", periods=120, freq="h", tz=ZONE)


def test_it_is_the_season_of_local_times_without_a_zone():
    y, start = habits(HOURS), {"initial_cov": 1.0}
    with pm.Model() as model:
        local = y.tz_localize(None)
        season = dp.Seasonal(24, wall_clock=True, **start)
        dp.StateSpace("local", season, NOISE, observed=local)
        dp.StateSpace("zoned", season, NOISE, observed=y)
        dp.StateSpace("panel", season, NOISE, observed=dp.Panel([y, y]))
        regime = np.arange(120) % 2
        dp.SwitchingStateSpace("switching", regime, [season, season], NOISE, observed=y)
    names = ("local", "zoned", "panel", "switching")
    local, *others = (logp_at(model, {}, [model[name]]) for name in names)
    np.testing.assert_allclose(others, [local, 2 * local, local])


def test_a_member_that_starts_after_the_change_starts_as_it_would_alone():
    y, season = habits(HOURS), dp.Seasonal(24, None, [1, 0], 0, harmonics=1, wall_clock=True)
    together, *alone = (build(season, data) for data in (dp.Panel([y, y[90:]]), y, y[90:]))
    assert logp_at(together, {}) == pytest.approx(sum(logp_at(model, {}) for model in alone))


def test_panels_records_and_irregular_times_follow_the_clocks():
    y, season = habits(HOURS), dp.Seasonal(24, harmonics=2, wall_clock=True)
    assert_forecast(build(season, dp.Panel([y[:70], y[20:90]])), 12)
    assert_forecast(build(season, y.iloc[np.arange(9) ** 2], time_unit="1h"), HOURS[[70, 80, 111]])
    model = build(season, y[:48])
    scores = dp.one_step_ahead(fixed_trace(model), "y", observed=y[30:], model=model)
    assert np.abs(scores.residual[24:]).max() < 1e-3


def test_a_season_that_slips_is_warned_of():
    y = habits(HOURS)
    with pytest.warns(UserWarning, match="by 2024-03-31 03:00.*'seasonal'.*wall_clock=True"):
        slipping = build(dp.Seasonal(24), y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        elapsed, before = (
            build(dp.Seasonal(24, wall_clock=False), y),
            build(dp.Seasonal(24), y[:60]),
        )
        build(dp.Seasonal(5), y)
        build(dp.Seasonal(7), y.resample("D").mean())
        dp.forecast(fixed_trace(before), "y", 5, model=before)
    assert logp_at(slipping, {}) == logp_at(elapsed, {})
    assert logp_at(elapsed, {}) == logp_at(build(dp.Seasonal(24), y.to_numpy()), {})
    with pytest.warns(UserWarning, match="slips against local time"):
        dp.forecast(fixed_trace(before), "y", 24, model=before)


def test_what_cannot_follow_the_clocks_is_refused():
    y = habits(HOURS)
    with pytest.raises(ValueError, match=r"move by 0\.5 steps"):
        build(dp.Seasonal(12, wall_clock=True), y[::2])
    with pytest.raises(ValueError, match="whose series has dates"):
        build(dp.Seasonal(24, wall_clock=True), y.to_numpy())
    with pytest.raises(ValueError, match="`period` must be a number"):
        dp.Seasonal(pm.Uniform.dist(20, 30), wall_clock=True)


def test_a_wall_clock_that_never_changes_is_warned_of():
    with pytest.warns(UserWarning, match="times are in UTC, whose clocks never change"):
        build(dp.Seasonal(24, wall_clock=True), habits(HOURS).set_axis(HOURS.astype(str)))


@pytest.mark.parametrize("split", [60, 74])  # the clocks change within a run, and between two
def test_a_season_that_slips_in_a_stream_is_warned_of(split):
    y, season = habits(HOURS), dp.Seasonal(24, harmonics=1)
    told = dp.ParticleFilter(dp.Seasonal(24, harmonics=1, wall_clock=False), NOISE, 2)
    tracker = dp.ParticleFilter(season, NOISE, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        told.run(y)
        tracker.run(y[:split])
    with pytest.warns(UserWarning, match="by 2024-03-31 03:00.*'seasonal'.*slips"):
        tracker.run(y[split:])
