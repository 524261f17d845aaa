"""`backtest` and `causal_impact`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_dpssm as dp
from benchmarks.datasets import read
from benchmarks.report import study
from pymc_dpssm.workflows.decisions.scores import crps, seasonal_naive
from tests.support.helpers import PLAIN
from tests.workflows.test_structural import BROKEN, in_process  # noqa: F401


def test_the_crps_of_gaussian_draws_has_its_closed_form():
    z, draws = np.array([0.0, 2]), np.random.default_rng(0).normal(size=(100_000, 2))
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert_allclose(crps(draws, z), exact, atol=0.01)


def test_the_seasonal_naive_forecast_takes_each_seasons_last_value():
    draws = seasonal_naive(np.array([1, 5, 2, 6, 3, np.nan, 4]), 2, 3)
    assert_allclose(np.median(draws, axis=0), [6, 4, 6])
    assert_allclose(draws.std(axis=0), np.sqrt([1, 1, 2]), rtol=0.01)


@pytest.mark.usefixtures("in_process")
def test_a_backtest_of_structural_sees_nothing_after_its_origins():
    options = {"origins": ["2005", "2012"], "random_seed": 1, "cores": 1}
    result = dp.backtest(BROKEN, 3, **options)
    spoiled = dp.backtest(BROKEN.mask(BROKEN.index > "2005", 1e6), 3, **options)
    ours, theirs = (r.forecasts["median"].values for r in (result, spoiled))
    assert_allclose(ours[0], theirs[0], rtol=0)
    assert np.abs(ours[1] - theirs[1]).min() > 1e3
    assert_allclose(result.forecasts.actual[0], BROKEN["2006":"2008"])
    errors = [
        abs(BROKEN[str(year + 1)] - BROKEN[str(year)]) / BROKEN[: str(year)].diff().abs().mean()
        for year in (2005, 2012)
    ]
    assert result.scores.loc[1, ("MASE", "seasonal naive")] == pytest.approx(np.mean(errors))
    assert result.scores.shape == (3, 6) and "seasonal naive" in repr(result)
    assert len(result.plot()[0].lines) == 3


@pytest.mark.pymc
@pytest.mark.usefixtures("in_process")
def test_a_backtest_takes_a_model_function_with_regressors():
    def build_model(y, X):
        assert len(X) == len(y) + 2
        with pm.Model() as model:
            noise = dp.Gaussian(pm.LogNormal("sigma", np.log(0.01), 0.1))
            dp.StateSpace("sales", dp.Regression(X), noise, observed=y)
        return model

    x, options = np.random.default_rng(0).normal(size=30), {"compile_kwargs": {"mode": PLAIN}}
    options |= {"draws": 20, "tune": 5, "chains": 1, "compute_convergence_checks": False}
    result = dp.backtest(
        np.r_[3 * x, np.nan],
        2,
        build_model,
        np.r_[x, 0],
        origins=2,
        random_seed=1,
        cores=1,
        **options,
    )
    assert result.forecasts.indexes["origin"].tolist() == [25, 27]
    assert_allclose(result.forecasts["median"][:, 0], 3 * x[26:].reshape(2, 2), atol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.backtest(BROKEN, 0), "`horizon`"),
        (lambda: dp.backtest(BROKEN, 58), "each origin needs 3 values"),
        (lambda: dp.backtest(BROKEN, 2, origins=["2019"]), "must precede the last time"),
        (lambda: dp.backtest(BROKEN, 2, X=np.ones(5)), "`X` has 5 rows"),
        (lambda: dp.causal_impact(BROKEN, "1961"), "at least 3 values"),
        (lambda: dp.causal_impact(BROKEN, "2030"), "`start` must be a time"),
        (lambda: dp.causal_impact(BROKEN, "2000", end="1999"), "`end` must not precede"),
        (lambda: dp.causal_impact(BROKEN, "2000", BROKEN[:50]), "`controls`"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_effect_is_measured_from_the_level_after_an_earlier_shift():
    rng, t, days = np.random.default_rng(0), np.arange(100), pd.date_range("2024", periods=100)
    controls = pd.DataFrame(rng.normal(size=(100, 14)).cumsum(axis=0) + 50, days).add_prefix("x")
    y = 2 * controls["x1"] + 15 * (t >= 30) + 5 * (t >= 80) + rng.normal(size=100)
    y.iloc[[60, 85]] = 0, np.nan
    impact = dp.causal_impact(y[::-1], days[80], controls, end=days[94], random_seed=1)
    assert impact.effect.indexes["time"].equals(days[80:95])
    assert impact.effect.isnull().all(("chain", "draw")).values.nonzero()[0].tolist() == [5]
    _, _, lower, upper = impact.summary().loc["average"]
    assert 3 < lower < 5 < upper < 7 and impact.tail_probability < 0.01
    assert_allclose(impact.cumulative, 14 * impact.average)
    assert_allclose(impact.relative.mean(), 5 / (y[80:95].mean() - 5), rtol=0.2)
    assert impact.inclusion["x1"] > 0.99 and impact.inclusion.drop("x1").max() < 0.5
    assert impact.placebo([days[65]])["covers_zero"].all()
    assert len(impact.plot()) == 3 and "x1 (1.00)" in repr(impact)


@pytest.mark.validate
def test_the_vignette_has_its_published_effect():
    table = read("causalimpact_vignette").set_index("t")
    impact = dp.causal_impact(table["y"], 71, table[["x1"]], random_seed=1)
    mean, _, lower, upper = impact.summary(0.95).loc["cumulative"]
    found = f"{mean:.0f} (95% interval {lower:.0f} to {upper:.0f})"
    study(
        "published_effects",
        "the CausalImpact vignette's cumulative effect",
        found,
        "316 (295 to 337)",
    )
    assert 295 < mean < 337 and lower < 300 < upper and upper - lower < 2 * (337 - 295)


@pytest.mark.validate
@pytest.mark.filterwarnings("error::pymc_dpssm.IdentifiabilityWarning")
def test_californias_tobacco_law_has_its_published_effect():
    rows = read("prop99")
    packs = rows.pivot(index="Year", columns="State", values="PacksPerCapita")
    impact = dp.causal_impact(packs.pop("California"), 1989, packs, random_seed=1)
    mean, _, lower, upper = impact.summary().loc["average"]
    study(
        "published_effects",
        "California's tobacco law, in packs per head and year",
        f"{mean:.1f} (90% interval {lower:.1f} to {upper:.1f})",
        "-19.6 by synthetic control, with a standard error of 9.9",
    )
    assert abs(mean + 19.6) < 9.9 and abs(mean + 15.6) < 8.4
