"""`initial_cov="diffuse"` against statsmodels' exact diffuse filter, and what it refuses."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, as_idata, fixed_trace, logp_at

FLAT = {"initial_cov": "diffuse"}
_rng = np.random.default_rng(0)
X = _rng.normal(size=(60, 2))
Y = 100 + _rng.normal(size=60).cumsum() + np.tile([2, -1, 0, -1], 15) + X @ [1, -2]
Y[[2, 30]] = np.nan

# Our system for regressors X, and statsmodels' arguments with its parameters after the error's.
CASES = {
    "level": (lambda X: dp.Level(dp.Gaussian(0.5), **FLAT), {"level": "llevel"}, [0.25]),
    "trend and random season": (
        lambda X: (
            dp.Trend(dp.Gaussian([0.5, 0.1]), **FLAT) + dp.Seasonal(4, dp.Gaussian(0.2), **FLAT)
        ),
        {"level": "lltrend", "seasonal": 4},
        [0.25, 0.01, 0.04],
    ),
    "level, fixed season and regressors": (
        lambda X: (
            dp.Level(dp.Gaussian(0.5), **FLAT) + dp.Seasonal(4, **FLAT) + dp.Regression(X, **FLAT)
        ),
        {"level": "llevel", "seasonal": 4, "stochastic_seasonal": False, "mle_regression": False},
        [0.25],
    ),
    "damped cycle": (
        lambda X: dp.Level(dp.Gaussian(0.5), **FLAT) + dp.Cycle(8, 0.9, dp.Gaussian(0.3), **FLAT),
        {"level": "llevel", "cycle": True, "damped_cycle": True, "stochastic_cycle": True},
        [0.25, 0.09, 2 * np.pi / 8, 0.9],
    ),
}


def declared(system, y=Y, noise=None):
    with pm.Model() as model:
        dp.StateSpace("y", system, noise or dp.Gaussian(pm.HalfNormal("sigma")), observed=y)
    return model


def reference(case, y, regressors, sigma=0.8):
    _, options, parameters = CASES[case]
    exog = regressors if "mle_regression" in options else None
    theirs = UnobservedComponents(y, exog=exog, use_exact_diffuse=True, **options)
    theirs.ssm.initialize_diffuse()
    return theirs.smooth([sigma**2, *parameters], cov_type="none")


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_and_the_smoother_equal_statsmodels(case):
    model, theirs = declared(CASES[case][0](X)), reference(case, Y, X)
    logp = logp_at(model, {"sigma_log__": np.log(0.8)}, [model["y"]])
    assert logp == pytest.approx(theirs.llf_obs.sum(), abs=1e-8)
    ours = dp.smooth(fixed_trace(model, sigma=0.8), "y", model=model)
    assert_allclose(ours.state_mean, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ours.state_sd**2, theirs.smoothed_state_cov.diagonal(), atol=1e-8)


@pytest.mark.parametrize("case", list(CASES)[:3])
def test_two_thousand_leading_gaps_change_nothing(case):
    """These transitions keep volumes, so the flat prior is the same after any number of them."""
    y, regressors = np.append(np.full(2000, np.nan), Y), np.vstack([np.zeros((2000, 2)), X])
    model, theirs = declared(CASES[case][0](regressors), y), reference(case, Y, X)
    logp = logp_at(model, {"sigma_log__": np.log(0.8)}, [model["y"]])
    assert logp == pytest.approx(theirs.llf_obs.sum(), abs=1e-8)
    ours = dp.smooth(fixed_trace(model, sigma=0.8), "y", model=model).isel(time=slice(2000, None))
    assert_allclose(ours.state_mean, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ours.state_sd**2, theirs.smoothed_state_cov.diagonal(), atol=1e-8)


def test_the_gradient_is_that_of_the_diffuse_likelihood():
    with pm.Model() as model, pytest.warns(dp.IdentifiabilityWarning, match="without bound"):
        cycle = dp.Cycle(8, pm.Uniform("damping", 0.5, 1), dp.Gaussian(0.3), **FLAT)
        level = dp.Level(dp.Gaussian(pm.HalfNormal("walk")), **FLAT)
        system = level + cycle + dp.Regression(X, **FLAT)
        dp.StateSpace("y", system, dp.Gaussian(pm.HalfNormal("sigma")), observed=Y)
    logp, point = model.compile_logp(mode=PLAIN), model.initial_point()
    slopes = [
        (logp(point | {name: value + 1e-5}) - logp(point | {name: value - 1e-5})) / 2e-5
        for name, value in point.items()
    ]
    assert_allclose(model.compile_dlogp(mode=PLAIN)(point), slopes, rtol=1e-6)


def test_one_step_scores_start_once_the_data_have_reached_every_state():
    case = "level, fixed season and regressors"
    model, theirs = declared(CASES[case][0](X)), reference(case, Y, X)
    scores = dp.one_step_ahead(fixed_trace(model, sigma=0.8), "y", model=model).log_score.values
    is_undefined = np.isnan(Y) | (theirs.filter_results.forecasts_error_diffuse_cov[0, 0] > 1e-8)
    assert_allclose(scores, np.where(is_undefined, np.nan, theirs.llf_obs), atol=1e-7)


@pytest.mark.parametrize("case", list(CASES)[1:3])
def test_leaving_one_out_gives_ratios_of_diffuse_likelihoods(case):
    model = declared(CASES[case][0](X))
    idata = dp.log_likelihood(as_idata(fixed_trace(model, sigma=0.8)), "y", model=model)
    whole, times = reference(case, Y, X).llf_obs.sum(), np.flatnonzero(~np.isnan(Y))[:8]
    without = [reference(case, np.where(np.arange(60) == t, np.nan, Y), X) for t in times]
    expected = [whole - theirs.llf_obs.sum() for theirs in without]
    assert_allclose(idata.log_likelihood["y"][0, 0, :8], expected, atol=1e-7)


def test_a_panel_with_a_mixture_is_the_limit_of_wide_starts():
    """Each member's three states cost the logarithm of their prior's sd."""
    logps = []
    for start, width in ((FLAT, 1.0), ({"initial_mean": 0, "initial_cov": 1e14}, 1e7)):
        level = dp.Level(dp.DPMixture("e", alpha=1, p_active=0.3), **start)
        system = level + dp.Regression(dp.Panel([X[:25], X[25:]]), **start)
        model = declared(system, dp.Panel([Y[:25], Y[25:]]))
        logps.append(logp_at(model, {}, [model["y"]]) + 6 * np.log(width))
    assert logps[0] == pytest.approx(logps[1], abs=1e-7)


def test_forecasts_have_statsmodels_moments():
    model, count = declared(CASES["level"][0](X)), 500
    draws = dp.forecast(fixed_trace(model, count, sigma=0.8), "y", 3, model=model, random_seed=0)
    theirs = reference("level", Y, X).get_forecast(3)
    scores = (draws.observed.values[0] - theirs.predicted_mean) / theirs.se_mean
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / count**0.5
    assert np.abs(scores.std(axis=0) - 1).max() < 4.5 / (2 * count) ** 0.5


def test_what_needs_a_proper_prior_is_refused_by_name():
    level = dp.Level(dp.Gaussian(0.5), **FLAT)
    model = declared(level)
    for call in (
        lambda: pm.sample_prior_predictive(2, model, compile_kwargs={"mode": PLAIN}),
        lambda: dp.simulate(fixed_trace(model, sigma=1), "y", steps=3, model=model),
        lambda: dp.ParticleFilter(level, dp.Gaussian(1)),
        lambda: dp.GridFilter(model),
    ):
        with pytest.raises(ValueError, match=r'needs a proper prior.*`initial_cov="diffuse"`'):
            call()


@pytest.mark.parametrize(
    ("extra", "y"),
    [
        (dp.Regression(np.ones(60), **FLAT), Y),
        (dp.Regression(np.zeros(60), **FLAT), Y),
        (dp.Regression(np.column_stack([X, X @ [0.3, 0.7]]), **FLAT), Y),
        (dp.Seasonal(4, **FLAT), Y[:4]),
    ],
    ids=["a second intercept", "a column of zeros", "collinear columns", "too few points"],
)
def test_states_that_the_data_leave_open_are_refused_before_the_model_changes(extra, y):
    system = dp.Level(dp.DPMixture("e", p_active=0.1), **FLAT) + extra
    with pm.Model() as model, pytest.raises(ValueError, match="do not determine every state"):
        dp.StateSpace("y", system, dp.Gaussian(1), observed=y)
    assert not model.named_vars


def test_a_forecast_from_too_early_an_origin_is_refused():
    model = declared(CASES["trend and random season"][0](X))
    with pytest.raises(ValueError, match="do not determine every state"):
        dp.forecast(fixed_trace(model, sigma=1), "y", 2, origin=1, model=model)


def test_observations_without_noise_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="some noise that is always on"):
        dp.StateSpace("y", dp.Trend([None, dp.Gaussian(1)], **FLAT), None, observed=Y)
