"""`GridFilter` against exact posteriors, and its protocol."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import pymc_dpssm as dp
from benchmarks import nonlinear_models as examples
from pymc_dpssm._compat import PYMC6
from pymc_dpssm.programs.compiler.matrices import unpack_moments
from tests.support.helpers import PLAIN, disguised, jump_model, shifted_series
from tests.support.paths import RELEASED

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("error::pymc_dpssm.AccuracyWarning")]
LEVELS = [0.025, 0.5, 0.975]
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(3, 200))


def finished(model, *arguments, **options):
    grid_filter = dp.GridFilter(model, *arguments, **options)
    return grid_filter, grid_filter.run()


@pytest.mark.parametrize("options", [{}, {"refresh": False}, {"start": 10}, {"check_every": 5}])
def test_the_nile_matches_its_exact_posterior(options):
    grid_filter, history = finished(examples.nile(), **options)
    found, exact = grid_filter.quantiles().to_dataarray(), [[229, 1261, 5401], [9961, 15402, 22347]]
    print(np.abs(found.values / exact - 1).max(), grid_filter.log_evidence + 645.005)
    assert (np.abs(found / exact - 1) < [0.15, 0.05, 0.15]).all()
    assert grid_filter.log_evidence == pytest.approx(-645.005, abs=0.2)
    assert grid_filter.log_evidence == pytest.approx(history.log_density.sum())
    assert_allclose(history.state_var_quantiles.sel(time=1970), found[0])


@pytest.mark.parametrize("prior", [1, 2])
def test_the_papers_other_priors_match_a_fine_grid(prior):
    model = examples.nile(prior)
    ours, fine = finished(model)[0], finished(model, 300, check_every=None, predict=False)[0]
    errors = np.abs(ours.quantiles().to_dataarray() / fine.quantiles().to_dataarray() - 1)
    assert (errors < [0.15, 0.05, 0.15]).all()
    assert ours.log_evidence == pytest.approx(fine.log_evidence, abs=0.2)


def conjugate(y, unit=1.0):
    """Independent normals with the state as their noise, under a normal-inverse-gamma prior."""
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2 * unit**2)
        mean = pm.Normal("mean", 0, pt.sqrt(variance))
        system = dp.LinearSystem(0, 1, dp.Gaussian(cov=variance / 2, mean=mean))
        dp.StateSpace("y", system, dp.Gaussian(cov=variance / 2), observed=y * unit)
    return model


def conjugate_laws(y):
    """Those of the variance, the mean and the next observation."""
    kappa, shape = 1 + len(y), 3 + len(y) / 2
    centre, scale = y.sum() / kappa, 2 + (y @ y - y.sum() ** 2 / kappa) / 2
    spreads = (np.sqrt(scale / shape * share) for share in (1 / kappa, 1 + 1 / kappa))
    return stats.invgamma(shape, scale=scale), *(stats.t(2 * shape, centre, sd) for sd in spreads)


def test_every_summary_matches_a_conjugate_model():
    grid_filter, history = finished(conjugate(y := 1 + NOISE[0]), random_seed=0)
    variance, mean, _ = conjugate_laws(y)
    draws = grid_filter.to_idata(4000).posterior
    for name, law in {"variance": variance, "mean": mean}.items():
        assert_allclose(law.cdf(grid_filter.quantiles()[name]), LEVELS, atol=0.005)
        density = grid_filter.density(name)
        assert_allclose(density, law.pdf(density[name]), atol=0.02 * density.max().item())
        assert stats.kstest(draws[name].values[0], law.cdf).pvalue > 1e-3
    joint = grid_filter.density("mean", "variance")
    at = joint["mean"].values[:, None], joint["variance"].values
    exact = variance.pdf(at[1]) * stats.norm.pdf(at[0], mean.mean(), np.sqrt(at[1] / 201))
    assert_allclose(joint, exact, atol=0.02 * exact.max())
    laws = [conjugate_laws(y[:t])[2] for t in range(len(y))]
    pairs = list(zip(laws, y, history.predicted.values, strict=True))
    assert_allclose([law.cdf(ends) for law, _, ends in pairs][5:], [LEVELS] * 195, atol=0.005)
    assert_allclose(history.pit[5:], [law.cdf(value) for law, value, _ in pairs][5:], atol=0.005)
    assert_allclose(history.p_value, 1 - abs(2 * history.pit - 1), atol=1e-12)
    assert grid_filter.log_evidence == pytest.approx(
        sum(law.logpdf(v) for law, v, _ in pairs), abs=0.02
    )
    state = stats.norm((mean.mean() + y[-1]) / 2, np.sqrt(variance.mean() / 4 + mean.var() / 4))
    assert_allclose(
        [history.state_mean[-1, 0], history.state_cov[-1, 0, 0]], state.stats(), rtol=0.005
    )
    assert_allclose(grid_filter.state_density(x := state.ppf(LEVELS)), state.pdf(x), rtol=0.02)
    assert stats.kstest(draws["state"].values.ravel(), state.cdf).pvalue > 1e-3


@pytest.mark.parametrize("start", [0, 10])
def test_units_do_not_matter(start):
    found = [
        finished(conjugate(NOISE[0], unit), start=start)[0].quantiles()["mean"] / unit
        for unit in (1e-6, 1e6)
    ]
    assert_allclose(*found, atol=0.02 * 200**-0.5)


def test_a_linear_models_likelihood_is_that_of_its_logp():
    u, X, y = NOISE[1, :30], NOISE[2, :30], NOISE[0, :60].reshape(30, 2).copy()
    y[4], y[9, 1] = np.nan, np.nan
    with pm.Model() as model:
        phi, effect = pm.Uniform("phi", -1, 1), pm.Normal("effect")
        system = dp.LinearSystem(
            phi, [[1], [0.5]], dp.Gaussian(1), control=effect, initial_cov="stationary"
        )
        system += dp.LinearSystem(
            1, X[:, None, None] * [[1], [0]], dp.Gaussian(0.1), initial_cov=1e6
        )
        noise = dp.Gaussian(
            cov=np.linspace(1, 2, 30)[:, None, None] * [[1, 0.3], [0.3, 1]], mean=effect
        )
        dp.StateSpace("y", system, noise, inputs=u, observed=pd.DataFrame(y, columns=["a", "b"]))
    grid_filter, history = finished(model, refresh=True)
    logp, storage = model.compile_fn(model.logp(model["y"]), mode=PLAIN), grid_filter._storage
    expected = [
        logp({"phi_interval__": a, "effect": b})
        for a in storage.knots[0][:2]
        for b in storage.knots[1]
    ]
    assert_allclose(storage.grid.points.log_likelihood[: len(expected)], expected, rtol=1e-9)
    assert history.p_value.indexes["series"].tolist() == ["a", "b"]
    assert_array_equal(history.p_value.isnull(), np.isnan(y))
    with pytest.raises(ValueError, match="`inputs` is missing"):
        grid_filter.update([0, 0])
    with pytest.raises(ValueError, match="was given for 30 times only"):
        grid_filter.update([0, 0], 1.0)


COUNTS = RNG.poisson(np.exp(1 + 0.3 * NOISE[0, :40].cumsum()))


def counts(filter="quadrature", prior=lambda name: pm.Exponential(name, 5), y=COUNTS):
    with pm.Model() as model:
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: x + 0.1 * pt.cos(t),
            prior("variance"),
            lambda x, t: pm.Poisson.dist(pt.exp(x[0])),
            1,
            1,
            filter,
            y,
            steps=40,
        )
    return model


@pytest.mark.parametrize("filter", ["quadrature", "ekf", "ukf", "point_mass"])
def test_a_nonlinear_posterior_is_that_of_its_logp(filter):
    logs, logp = np.linspace(-7, 1, 81), (model := counts(filter)).compile_logp(mode=PLAIN)
    with warnings.catch_warnings(action="ignore", category=dp.AccuracyWarning):
        density = np.exp([logp({"variance_log__": log_variance}) for log_variance in logs])
    cdf = integrate.cumulative_simpson(density, x=logs, initial=0)
    grid_filter, history = finished(model)
    assert grid_filter.log_evidence == pytest.approx(np.log(cdf[-1]), abs=0.02)
    found = np.interp(np.log(grid_filter.quantiles().variance), logs, cdf / cdf[-1])
    assert_allclose(found, LEVELS, atol=0.005)
    if filter in ("quadrature", "point_mass"):
        # For a count, the jump of the distribution function is its probability.
        is_low = (history.pit < 0.3) & (history.p_value < 1)
        jumps = (history.p_value - 2 * history.pit)[is_low]
        assert_allclose(jumps, np.exp(history.log_density[is_low]), atol=0.01)
        assert (history.predicted % 1 == 0).all()
        outside = (history.predicted[:, 0] > COUNTS) | (history.predicted[:, 2] < COUNTS)
        assert_array_equal(outside, history.p_value < 0.05)


def test_the_identity_rule_is_exact_for_a_gaussian_likelihood_and_close_for_counts():
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: x,
            s,
            lambda x, t: pm.Normal.dist(disguised(x), 1),
            0,
            1,
            observed=NOISE[0, :30],
        )
    for tested_model, least, most in ((model, 0, 1e-3), (counts(), 1e-3, 0.5)):
        evidences = [
            finished(tested_model, rule=rule)[0].log_evidence for rule in ("predictive", "identity")
        ]
        assert least <= np.ptp(evidences) < most


def test_a_flat_prior_needs_a_start():
    with pytest.raises(ValueError, match=r"flat prior.*`start=`"):
        dp.GridFilter(model := counts(prior=pm.HalfFlat))
    wide = finished(counts(prior=lambda name: pm.Exponential(name, 1e-3)))[0]
    assert_allclose(
        finished(model, start=15)[0].quantiles().variance, wide.quantiles().variance, rtol=0.02
    )


def test_vectors_and_transforms_of_any_kind_are_read():
    with pm.Model(coords={"part": ["a", "b", "c"]}) as model:
        pm.Dirichlet("shares", [2, 3, 4], dims="part")
        pm.Truncated("low", pm.Normal.dist(), upper=0.5)
        dp.StateSpace("y", dp.Level(dp.Gaussian(1), 0, 1), dp.Gaussian(1), observed=[0.0])
    grid_filter, history = finished(model, 24)
    shares, exact = grid_filter.quantiles().shares, stats.beta([2, 3, 4], [7, 6, 5])
    assert shares.indexes["part"].tolist() == ["a", "b", "c"]
    assert_allclose(exact.cdf(shares).T, [LEVELS] * 3, atol=0.01)
    assert_allclose(exact.cdf(history.shares_quantiles[0]).T, [LEVELS] * 3, atol=0.04)
    assert_allclose(
        special.ndtr(grid_filter.quantiles([0.1, 0.7]).low) / special.ndtr(0.5),
        [0.1, 0.7],
        atol=0.005,
    )
    with pytest.raises(ValueError, match="mixes several"):
        grid_filter.density("shares[0]")


@pytest.mark.parametrize("law", [pm.Gamma, pm.InverseGamma])
def test_a_very_vague_prior_matches_a_start_near_the_data(law):
    with pm.Model() as model:
        step, noise = (dp.Gaussian(cov=law(name, 0.001, 0.001)) for name in ("step", "noise"))
        dp.StateSpace("y", dp.Level(step), noise, observed=0.5 * NOISE[0].cumsum() + NOISE[1])
    ours, exact = finished(model)[0], finished(model, start=200)[0]
    assert_allclose(ours.quantiles().to_dataarray(), exact.quantiles().to_dataarray(), rtol=0.05)
    assert ours.log_evidence == pytest.approx(exact.log_evidence, abs=0.2)


def test_the_long_plateau_of_a_vague_prior_is_kept():
    steps, errors = np.random.default_rng(2).normal(size=(2, 600))
    y = 2 * steps.cumsum() + errors
    with pm.Model() as model:
        state, obs = (dp.Gaussian(cov=pm.Gamma(name, 0.001, 0.001)) for name in ("state", "obs"))
        dp.StateSpace("y", dp.Level(state), obs, observed=y)
    ours, exact = (finished(model, predict=False, refresh=refresh)[0] for refresh in (50, True))
    # The odds are over nine to one that the errors' variance is next to nothing. PyMC 5's logp
    # halves them: it is -inf below the smallest float, where this prior has half of its mass.
    odds = 9 if PYMC6 else 9 / 2
    for found in (exact, ours):
        assert found.quantiles(odds / (1 + odds))["obs"] < 1e-6
    assert ours.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)


def test_a_ridge_is_resolved():
    X = np.column_stack([np.ones(200), 1 + 0.2 * NOISE[1]])
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 3, shape=2)
        dp.StateSpace(
            "y",
            dp.LinearSystem(0, 1, dp.Gaussian(0.6), feedthrough=beta[None]),
            dp.Gaussian(0.8),
            X,
            NOISE[0],
        )
    cov = np.linalg.inv(X.T @ X + np.eye(2) / 9)  # with a correlation of -0.98
    exact = stats.norm(cov @ X.T @ NOISE[0], np.sqrt(cov.diagonal()))
    assert_allclose(exact.cdf(finished(model)[0].quantiles().beta).T, [LEVELS] * 2, atol=0.01)


def test_a_long_stream_keeps_a_small_valid_grid():
    y = np.random.default_rng(1).normal(size=(2, 20_000))
    with pm.Model() as model:
        step, noise = pm.HalfNormal("step", 2), pm.HalfNormal("noise", 2)
        system = dp.Trend(dp.Gaussian([step, 0.01]), initial_cov=1)
        dp.StateSpace("y", system, dp.Gaussian(noise), observed=0.5 * y[0].cumsum() + y[1])
    (grid_filter, history), exact = (
        finished(model, predict=False),
        finished(model, refresh=True, predict=False)[0],
    )
    assert history.grid_size[10_000:].max() < 1.5 * history.grid_size[100:1000].max() < 2000
    assert not len(grid_filter._arrays["history"])
    assert (
        np.linalg.eigvalsh(unpack_moments(grid_filter._storage.grid.points.states.T, 2)[1]).min()
        > 0
    )
    ours, theirs = (run.quantiles().to_dataarray().values for run in (grid_filter, exact))
    assert (np.abs(ours - theirs).max(axis=1) < 0.05 * np.ptp(theirs, axis=1)).all()


@pytest.mark.parametrize("filter", ["quadrature", "point_mass"])
def test_run_update_and_resuming_agree_exactly(filter, tmp_path):
    y = pd.Series(COUNTS, pd.date_range("2020-03-01", periods=40, tz="Europe/Paris"), float)
    y.iloc[7], options = np.nan, {"points": 8, "refresh": 12, "random_seed": 1}
    (whole, history), single = (
        finished(counts(filter, y=y), **options),
        dp.GridFilter(counts(filter, y=y), **options),
    )
    assert history.indexes["time"].equals(y.index)
    for t in range(10):
        for key, value in single.update(y.iloc[t]).items():
            assert_array_equal(value, history[key][t])
        for bad in (-1, 2.5, np.inf, [1, 1]):
            with pytest.raises(ValueError, match="`y` has"):
                single.update(bad)
    single.save(tmp_path / "file")
    xr.testing.assert_identical(
        (resumed := dp.GridFilter.load(tmp_path / "file")).run(), history.isel(time=slice(10, None))
    )
    assert resumed.log_evidence == whole.log_evidence
    assert_array_equal(*(run.to_idata(9).posterior["variance"] for run in (resumed, whole)))
    with pytest.raises(ValueError, match="must go on from"):
        whole.run(y)
    with pytest.raises(ValueError, match="data end at 40"):
        whole.run()


def test_a_checkpoint_of_format_1_resumes():
    grid_filter = dp.GridFilter.load(RELEASED / "GridFilter_1.npz")
    grid_filter.run()
    assert grid_filter.log_evidence == pytest.approx(finished(counts())[0].log_evidence, abs=0.02)


def test_an_impossible_value_changes_nothing():
    grid_filter = dp.GridFilter(examples.nile())
    with pytest.raises(ValueError, match=r"position 60, whose density is zero under every grid"):
        grid_filter.run([*examples.FLOW[:60], 1e200])
    xr.testing.assert_identical(grid_filter.run(), finished(examples.nile())[1])


def test_a_model_without_data_takes_a_stream():
    streamed = dp.GridFilter(counts(y=None)).run(COUNTS)
    xr.testing.assert_identical(streamed, finished(counts())[1])
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(dp.Gaussian(pm.HalfNormal("s"))), dp.Gaussian(1), steps=1)
    with pytest.raises(ValueError, match="no data for 'y' to scale its initial state"):
        dp.GridFilter(model)


def test_draws_serve_as_a_trace_of_the_models_own_data():
    grid_filter, history = finished(model := counts())
    smoothed = dp.smooth(grid_filter.to_idata(1000, random_seed=0), "y", model=model)
    assert smoothed.state_mean[-1] == pytest.approx(history.state_mean[-1].item(), abs=0.02)
    grid_filter.update(3)
    with pytest.warns(UserWarning, match="seen 41 observations"):
        dp.forecast(grid_filter.to_idata(2), "y", 1, model=model)


def test_a_rough_likelihood_does_not_carry_the_grid_away():
    model = examples.growth(examples.growth_data(15)[1], "quadrature")
    with warnings.catch_warnings(action="ignore", category=dp.AccuracyWarning):
        medians = finished(model, predict=False)[0].quantiles(0.5).to_dataarray()
    assert (np.abs(np.log(medians)) < 8).all()  # five sds of the prior


def test_doubts_are_voiced():
    with pytest.warns(dp.AccuracyWarning, match="in one cell"):
        finished(examples.nile(), check_every=None)
    with pytest.warns(dp.AccuracyWarning, match="on the grid's edge"):
        finished(conjugate(30 + NOISE[0]), check_every=None)
    grid_filter = finished(conjugate(NOISE[0]))[0]
    with pytest.warns(dp.AccuracyWarning) as caught:
        result = grid_filter.update(1e6)
    assert any("extrapolation" in str(warning.message) for warning in caught)
    assert all(np.isfinite(value).all() for value in result.values())


def test_bad_models_and_settings_are_named():
    with pm.Model() as large:
        s = pm.HalfNormal("s", shape=6)
        dp.StateSpace("y", dp.Level(dp.Gaussian(s.sum())), dp.Gaussian(1), observed=NOISE[0])
    refused = [
        (large, {}, r"40\^6 = 4,096,000,000 points.*pm.sample\(\)"),
        (jump_model(shifted_series()), {}, "discrete parameter 'shocks_labels'"),
        (counts(prior=lambda name: 1 + pm.Poisson(name, 1)), {}, "discrete parameter 'variance'"),
        (counts(prior=lambda name: 1.0), {}, "no parameters"),
        (pm.Model(), {}, "one StateSpace or NonlinearStateSpace, but has none"),
        (None, {}, "`model` must be a PyMC model"),
        (model := counts(), {"points": 2}, "`points` must be at least 5"),
        (model, {"rule": "3.3"}, "`rule` must be"),
        (model, {"start": 41}, "has 40 observations"),
        (model, {"drop_edge": 0.5}, "`drop_edge` must be below"),
    ]
    for refused_model, options, message in refused:
        with pytest.raises((TypeError, ValueError), match=message):
            dp.GridFilter(refused_model, **options)
    with pytest.raises(ValueError, match=r"`name` must be one of \['variance'\]"):
        dp.GridFilter(model).density("sigma")


def test_plots_show_the_results():
    grid_filter, history = finished(examples.nile())
    axes = dp.plot_quantiles(history)
    assert [ax.get_ylabel() for ax in axes] == ["state_var", "obs_var"]
    assert_array_equal(axes[0].lines[0].get_ydata(), history.state_var_quantiles[:, 1])
    assert_array_equal(
        dp.plot_predictions(history, examples.FLOW).lines[1].get_ydata(), examples.FLOW
    )
    assert_array_equal(
        dp.plot_grid(grid_filter, "obs_var").lines[0].get_ydata(), grid_filter.density("obs_var")
    )
    assert len(dp.plot_run(history)) == 2
