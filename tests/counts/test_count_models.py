"""Counts as a user meets them: data, exposures, results, plots and refusals."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_dpssm as dp
from tests.support import tiny_counts
from tests.support.helpers import PLAIN, sample

pytestmark = pytest.mark.pymc
MONTHS = pd.period_range("2020-01", periods=9, freq="M").to_timestamp()
Y = pd.Series([3, 0, np.nan, 7, 2, 12.0], MONTHS[:6])
EXPOSURE = pd.Series([1, 0.5, 2, 3, 1, 4, 10, 0, 1000.0], MONTHS)
GRID = np.linspace(-6, 6, 481)


def declare(law, y=Y, system=None, **options):
    with pm.Model() as model:
        dp.StateSpace("y", system or dp.Level(dp.Gaussian(0.4), 0, 1), law, observed=y, **options)
    return model


def quick(model, draws=5, **options):
    settings = {"tune": 5, "chains": 1, "compute_convergence_checks": False}
    return sample(model, draws, compile_kwargs={"mode": PLAIN}, **(settings | options))


def exact(y):
    law = tiny_counts.poisson(np.resize(EXPOSURE, 99))
    return tiny_counts.point_mass(y, law, GRID, (0, 1), [(0, 0.4)] * len(y))


@pytest.fixture(scope="module")
def fit():
    """Reversed rows, an absent one, and an exposure that runs on."""
    model = declare(dp.Poisson(EXPOSURE[::-1]), Y.dropna()[::-1])
    return model, quick(model, 1000)


def assert_mean(draws, value):
    error = az.mcse(draws.to_dataset(name="x")).x.values
    assert np.all(abs(draws.mean(("chain", "draw")).values - value) < 4.5 * error)


def test_states_and_expected_counts_match_a_point_mass_smoother(fit):
    model, idata = fit
    masses, seen = exact(Y.values)[1], Y.notna().values
    paths = dp.sample_states(idata, "y", model=model, random_seed=1)
    assert_mean(paths.signal, masses @ GRID)
    assert_mean(paths.expected[..., seen], (EXPOSURE.values[:6] * (masses @ np.exp(GRID)))[seen])
    smoothed = dp.smooth(idata, "y", model=model)
    assert_mean(paths.signal, smoothed.signal_mean.values)
    assert_mean(paths.expected, smoothed.expected_mean.values)
    assert_mean((paths.expected - smoothed.expected_mean) ** 2, smoothed.expected_sd.values**2)
    assert "obs_noise" not in paths and "obs_noise_mean" not in smoothed


def test_a_forecast_has_whole_numbers_with_the_exact_probabilities(fit):
    model, idata = fit
    future = dp.forecast(idata, "y", 3, model=model, random_seed=1)
    assert future.indexes["time"].equals(MONTHS[6:]) and not (future.observed % 1).any()
    assert not future.observed[..., 1].any()
    masses = exact(np.append(Y, [np.nan] * 3))[1]
    assert_mean(
        1.0 * (future.observed[..., 0] <= 20), masses[6] @ stats.poisson.cdf(20, 10 * np.exp(GRID))
    )
    assert_mean(future.observed[..., 2], 1000 * masses[8] @ np.exp(GRID))
    given = dp.forecast(
        idata, "y", 3, {"exposure": [20, 0, 1]}, model=model, random_seed=1, thin=500
    )
    np.testing.assert_allclose(given.expected, np.exp(given.signal) * [20, 0, 1])


def test_leave_one_out_probabilities_are_exact(fit):
    model, idata = fit
    values = dp.log_likelihood(idata, "y", model=model).log_likelihood["y"]
    assert values.indexes["time"].equals(Y.dropna().index)
    without = [exact(np.where(np.arange(6) == t, np.nan, Y))[0] for t in (0, 1, 3, 4, 5)]
    assert_mean(np.exp(-values), np.exp(without - exact(Y.values)[0]))


def test_plots_show_the_counts_and_their_rough_rates(fit):
    model, idata = fit
    top, _ = dp.plot_components(idata, "y", thin=100, model=model)
    assert top.get_ylabel() == "expected"
    np.testing.assert_array_equal(top.lines[-1].get_ydata(), Y)
    rough = dp.plot_states(idata, "y", thin=100, model=model).lines[-1].get_ydata()
    np.testing.assert_allclose(rough[[3, 5]], np.log([7 / 3, 3]), atol=0.05)
    future = dp.forecast(idata, "y", 2, thin=100, model=model, random_seed=1)
    ax = dp.plot_forecast(idata, "y", future, model=model)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), Y)
    plt.close("all")


def test_what_cannot_serve_a_fit_of_counts_is_refused(fit):
    model, idata = fit
    with pytest.raises(TypeError, match="has counts"):
        dp.one_step_ahead(idata, "y", model=model)
    with pytest.raises(ValueError, match="has no row for 2020-10-01"):
        dp.forecast(idata, "y", 4, model=model)
    with pytest.raises(ValueError, match=r"`exposure` must be 0 or more, but is -1 .* 2020-08-01"):
        dp.forecast(idata, "y", 2, [1, -1], model=model)
    with pytest.raises(ValueError, match="other values of `exposure`"):
        dp.smooth(idata, "y", model=declare(dp.Poisson(2 * EXPOSURE)))


def test_the_unit_of_the_exposure_changes_only_the_signals_origin():
    results = []
    for unit in (1, 1e7):
        jumps = dp.Level(dp.DPMixture("e", 1.0, p_active=0.2))
        model = declare(dp.Poisson(EXPOSURE * unit), system=jumps)
        results.append(dp.smooth(quick(model), "y", model=model))
    np.testing.assert_allclose(results[0].expected_mean, results[1].expected_mean, 1e-6)
    np.testing.assert_allclose(results[0].signal_mean - results[1].signal_mean, np.log(1e7), 1e-6)


def test_a_panel_has_each_members_own_posterior_and_forecast():
    counts, trials = (
        {"a": Y[3:], "b": Y.drop(MONTHS[2])},
        {"b": 30 + 0 * EXPOSURE, "a": 12 + 0 * EXPOSURE},
    )
    model = declare(dp.Binomial(dp.Panel(trials)), dp.Panel(counts))
    idata = quick(model, 600)
    paths = dp.sample_states(idata, "y", model=model, random_seed=1)
    future = dp.forecast(idata, "y", 2, model=model, random_seed=1, thin=100)
    for member, y, n in (("a", Y[3:], 12), ("b", Y, 30)):
        masses = tiny_counts.point_mass(
            y, tiny_counts.binomial(n), GRID, (0, 1), [(0, 0.4)] * len(y)
        )[1]
        assert_mean(paths.signal.sel(member=member).dropna("time"), masses @ GRID)
        of_member = future.sel(member=member)
        np.testing.assert_allclose(of_member.expected, n * special.expit(of_member.signal))
    assert dp.log_likelihood(idata, "y", model=model).log_likelihood["y"].shape == (1, 600, 8)


def test_several_series_take_their_exposures_by_name_and_their_own_alphas():
    table = pd.DataFrame({"few": Y, "many": 100 * Y.fillna(1)})
    exposure = pd.DataFrame({"many": 100.0, "few": 1.0}, MONTHS)
    with pm.Model() as model:
        law = dp.NegativeBinomial(pm.LogNormal("alpha", 1, 0.3, shape=2), exposure)
        dp.StateSpace("y", dp.Level(dp.Gaussian([0.1, 0.1])), law, observed=table)
    idata = quick(model, 20)
    assert np.all(np.diff(idata.posterior["alpha"].values[0], axis=0))
    for draws in (
        dp.sample_states(idata, "y", model=model, random_seed=1),
        dp.forecast(idata, "y", 2, model=model, random_seed=1),
    ):
        np.testing.assert_allclose(draws.expected, np.exp(draws.signal) * [1, 100])
    values = dp.log_likelihood(idata, "y", model=model).log_likelihood["y"]
    assert values["series"].values.tolist().count("few") == 5 and values.shape[2] == 11


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (dp.Poisson(3), stats.poisson(3 * np.e)),
        (dp.NegativeBinomial(2, 3), stats.nbinom(2, 2 / (2 + 3 * np.e))),
        (dp.Binomial(9), stats.binom(9, special.expit(1))),
    ],
)
def test_forward_draws_follow_the_law(law, frozen):
    series = dp.StateSpace.dist(dp.Level(None, 1, 0), law, steps=20_000)
    draws, counts = pm.draw(series, random_seed=1, mode=PLAIN), np.arange(30)
    assert np.abs((draws[:, None] <= counts).mean(axis=0) - frozen.cdf(counts)).max() < 0.014


@pytest.mark.parametrize(
    ("law", "value", "message"),
    [
        (dp.Poisson(), -1, "whole number, 0 or more, but is -1 at the time 2020-04-01"),
        (dp.NegativeBinomial(1), 2.5, "but is 2.5 at the time 2020-04-01"),
        (dp.Binomial(12), 13, "at most `n`, but is 13 at the time 2020-04-01"),
        (dp.Poisson([1, 0, 1, 0, 1, 1]), 1, "0 if `exposure` is, but is 1 at the time 2020-04-01"),
        (dp.Poisson([1, 1, np.nan, np.nan, 1, 1]), 1, "`exposure` must be finite.*2020-04-01"),
        (dp.Binomial([20, 20, 20, 7.5, 20, 20]), 1, "`n` must be a whole.*7.5.*2020-04-01"),
        (dp.Poisson([1, 2]), 1, r"`exposure` has shape \(2,\)"),
    ],
)
def test_an_impossible_count_is_refused_with_its_time(law, value, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        dp.StateSpace("y", dp.Level(), law, observed=Y.replace(7, value))
    assert not model.named_vars


def test_counts_that_come_later_are_checked_too():
    with pm.Model() as model:
        jumps = dp.Level(dp.DPMixture("e", 1.0, p_active=0.2))
        dp.StateSpace("y", jumps, dp.Poisson(), observed=pm.Data("counts", [1.0, 2, 0]))
        pm.set_data({"counts": [1.0, 2, 0, -3]})
        with pytest.raises(ValueError, match="but is -3 at row 3"):
            quick(model)
        pm.set_data({"counts": [10_000.0, 10_100, 9950, 10_020]})
        with pytest.warns(UserWarning, match="default base measure of 'e'"):
            idata = quick(model)
        assert idata.posterior["y_auxiliary"].shape == (1, 5, 2, 4, 1)


def test_a_law_of_counts_is_refused_in_any_other_place():
    with pytest.raises(TypeError, match="`noise` has a Poisson"):
        dp.Level(dp.Poisson())
    with pytest.raises(TypeError, match="whole `obs_noise`"):
        declare([dp.Poisson(), dp.Gaussian(1)], np.ones((4, 2)), dp.Level(dp.Gaussian([1, 1])))
    with pytest.raises(TypeError, match="only StateSpace takes"):
        dp.ParticleFilter(dp.Level(dp.Gaussian(1)), dp.Poisson())
    with pm.Model(), pytest.raises(TypeError, match="only StateSpace takes"):
        dp.SwitchingStateSpace("y", [0, 1], [dp.Level(), dp.Level()], dp.Poisson(), observed=[1, 2])
    with pytest.raises(ValueError, match="`n` must be a whole number"):
        dp.Binomial(2.5)
    with pytest.raises(ValueError, match="without `observed`"):
        quick(declare(dp.Poisson(), None, steps=4))


def test_only_the_count_step_may_sample_what_the_law_depends_on():
    with pm.Model() as model:
        alpha = pm.Exponential("alpha", 1)
        dp.StateSpace("y", dp.Level(), dp.NegativeBinomial(alpha), observed=Y)
        with pytest.raises(ValueError, match="`step` gives 'alpha' to a general step"):
            quick(model, step=pm.Slice([alpha], compile_kwargs={"mode": PLAIN}))
        dp.StateSpace("z", dp.Level(dp.Gaussian(alpha)), dp.Poisson(), observed=Y)
    with pytest.raises(ValueError, match="'alpha' enters both"):
        quick(model)


def test_a_model_made_by_pm_observe_keeps_its_law():
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(), dp.NegativeBinomial(pm.Exponential("alpha", 1)), steps=6)
    idata = quick(pm.observe(model, {"y": Y.fillna(0).values}), 10)
    assert "signal_shrinks" in idata.sample_stats and "diverging" not in idata.sample_stats


def test_a_lone_huge_count_among_zeros_is_reached_from_any_start():
    y = np.where(np.arange(60) == 30, 1e9, 0)
    model = declare(dp.Poisson(), y, dp.Level(dp.DPMixture("e", 1.0, p_active=0.02)))
    expected = dp.smooth(quick(model, 20, tune=60, chains=3), "y", model=model).expected_mean
    assert expected[30] == pytest.approx(1e9, rel=1e-4) and expected[y == 0].max() < 0.5
