"""Whole studies through the public API. They fill tables of `docs/figures`."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_dpssm as dp
from benchmarks import deconvolution
from benchmarks.datasets import read
from benchmarks.report import study
from benchmarks.timing import jumpy_walk
from tests.support.helpers import PLAIN, fixed_trace, sample

pytestmark = [pytest.mark.pymc, pytest.mark.validate]
VOLATILITY_SCORE = -918.76  # as in test_nonlinear_studies.py


def test_a_walk_with_jumps_converges_at_the_defaults():
    with pm.Model():
        level, sd = dp.Level(dp.DPMixture("steps")), pm.HalfNormal("sd", 1)
        dp.StateSpace("y", level, dp.Gaussian(sd), observed=jumpy_walk(500))
        idata = pm.sample(random_seed=1, progressbar=False)
        draws = dp.sample_states(idata, "y", random_seed=1)[["state"]]
        few, many = (
            dp.one_step_ahead(idata, "y", components=n, random_seed=n).log_score for n in (64, 512)
        )
    rhats = az.rhat(draws.assign(sd=idata.posterior["sd"]))
    study("mixtures", "walk with jumps: largest R-hat of the states", f"{rhats['state'].max():.3f}")
    assert rhats["sd"] <= 1.01
    assert rhats["state"].max() <= 1.01
    assert abs(few - many).mean() < 0.01


def test_the_well_logs_level_follows_shifts_and_not_short_bursts():
    y = read("well_log")["response"]
    with pm.Model(), pytest.warns(dp.IdentifiabilityWarning):
        level = dp.Level(dp.DPMixture("jumps", p_active=1e-4))
        dp.StateSpace("y", level, dp.DPMixture("errors"), observed=y)
        idata = pm.sample(random_seed=1, progressbar=False)
        level = dp.smooth(idata, "y", thin=5).signal_mean.values
    gaps = np.abs(level - y.rolling(61, center=True, min_periods=1).median())
    print("median gap", gaps.median(), "in bursts", gaps[[355, 715, 1215, 1428, 2775, 3952]].values)
    assert gaps.median() < 2300  # the sd of the ordinary noise
    assert gaps[[1215, 1428]].max() < 2 * 2300  # the data there are 15 and 25 sds away


def test_under_persistence_the_well_logs_chains_agree_from_jumps_and_from_outliers():
    y = read("well_log")["response"]
    # Every large step is a jump. Labels that are all equal would be taken as not given.
    from_jumps = {
        "jumps_labels": np.where(y.diff().abs() > 7000, 0, -1).astype("int8"),
        "errors_labels": (y.index == 100).astype("int8"),
    }
    with pm.Model(), pytest.warns(dp.IdentifiabilityWarning):
        level = dp.Level(dp.DPMixture("jumps", p_active=0.01))
        errors = dp.DPMixture("errors", persistence=pm.Beta("persistence", 1, 1))
        dp.StateSpace("y", level, errors, observed=y)
        idata = dp.sample(
            6000, tune=500, chains=2, initvals=[from_jumps, {}], random_seed=1, progressbar=False
        )
        levels = dp.sample_states(idata, "y", thin=6, random_seed=1)[["state"]]
    rhats, persistence = az.rhat(levels)["state"].values, idata.posterior["persistence"].values
    print("R-hat", rhats.max(), "median", np.median(rhats), "persistence", persistence.mean(1))
    print("its R-hat", az.rhat(persistence), "and ESS", az.ess(persistence))
    medians = y.rolling(61, center=True, min_periods=1).median().values
    gaps = levels["state"].values[..., 0] - medians
    deepest = [355, 715, 1215, 1428, 2775, 3489, 3952]  # points of the bursts
    print("data", (y - medians)[deepest].values, "level", gaps.mean(axis=(0, 1))[deepest])
    is_followed = gaps[..., deepest] < (y - medians)[deepest].values / 2
    print("followed", is_followed.mean(axis=1), "crossings", np.diff(is_followed, axis=1).sum(1))
    study("well_log", "largest R-hat of the level", f"{rhats.max():.3f}")
    study(
        "well_log",
        "persistence",
        f"{persistence.mean():.2f}, with an R-hat of {az.rhat(persistence):.2f}",
    )
    shares = is_followed.mean(axis=(0, 1))
    study(
        "well_log",
        "draws whose level follows one of the first six bursts",
        f"at most {shares[:-1].max():.0%}",
    )
    study("well_log", "draws whose level follows the seventh", f"{shares[-1]:.0%}")
    assert rhats.max() <= 1.05
    # The last has a flat floor of a dozen points, which the posterior takes for a level.
    assert is_followed[..., :-1].mean(axis=(0, 1)).max() < 0.1


def test_persistent_noise_predicts_the_pound_dollar_returns_as_stochastic_volatility_does():
    y = read("pound_dollar")["log_return_pct"]
    y, zero, centred = y - y.mean(), dp.Level(None, 0, 0), dp.NormalInverseWishart(kappa=1e4)
    with pm.Model():
        noise = dp.DPMixture("e", base=centred, persistence=pm.Beta("persistence", 1, 1))
        dp.StateSpace("y", zero, noise, observed=y)
        idata = dp.sample(random_seed=1, progressbar=False)
        score = float(dp.one_step_ahead(idata, "y", random_seed=1).log_score.sum())
        print(az.summary(dp.diagnostics(idata, "y", thin=2)))
    # That score's clusters have seen all the data. The filter's have seen only the past.
    noise = dp.DPMixture(
        "e", base=centred, persistence=float(idata.posterior["persistence"].mean())
    )
    tracker = dp.ParticleFilter(zero, noise, random_seed=1, like=y)
    tracker.run(y, progressbar=False)
    peer = f"{VOLATILITY_SCORE:.1f} for stochastic volatility"
    study("pound_dollar", "log score, with parameters fitted to all data", f"{score:.1f}", peer)
    study(
        "pound_dollar",
        "log score of `ParticleFilter`, which sees only the past",
        f"{tracker.log_evidence:.1f}",
    )
    assert score > VOLATILITY_SCORE - 10


@pytest.mark.parametrize("seed", range(3))
def test_a_tenfold_fall_of_the_sd_is_found_at_once(seed):
    y = np.random.default_rng(seed).normal(size=200) * np.repeat([1, 0.1], 100)
    with pm.Model():
        noise = dp.DPMixture("e", base=dp.NormalInverseWishart(kappa=1e4), persistence=0.995)
        dp.StateSpace("y", dp.Level(None, 0, 0), noise, observed=y)
        draws = dp.sample(200, tune=30, random_seed=1, progressbar=False).posterior
    variances = np.take_along_axis(draws["e_covs"].values[..., 0, 0], draws["e_labels"].values, 2)
    falls = np.diff(np.log(variances)).argmin(axis=2) + 1
    print(np.quantile(falls, [0.01, 0.99]), az.ess(np.log(variances[..., 150])))
    assert (abs(falls - 100) <= 5).mean(axis=1).min() > 0.95
    assert az.ess(np.log(variances[..., 150])) > 400


def test_creatinine_jumps_are_found_and_no_outlier_is_one():
    rng, state_noise = np.random.default_rng(0), np.zeros((120, 2))
    jumps, outliers = [8, 20, 110], [35, 64, 90]
    state_noise[jumps] = [[3e-3, 5e-4], [-3e-3, -5.5e-4], [-3e-3, -3e-4]]
    y = (
        0.01
        + (state_noise[:, 0] + state_noise[:, 1].cumsum()).cumsum()
        + 1e-7**0.5 * rng.normal(size=120)
    )
    y[outliers] += rng.normal(size=3)
    with pm.Model() as model:
        base = dp.NormalInverseWishart(mu=0, kappa=1e6, nu=4, scale=0.5e-6 * np.eye(2))
        step, noise = [[1, 1], [0, 1]], dp.DPMixture("jumps", base=base, p_active=0.15)
        errors = dp.GaussianMixture("errors", [0.98, 0.02], 0, [1e-7, 1])
        dp.StateSpace("y", dp.LinearSystem(step, [1, 0], noise, step), errors, observed=y)
    idata = sample(model, 1000, tune=1000)
    probability = dp.jump_probability(idata, "jumps", model=model).values
    study(
        "mixtures",
        "creatinine: least probability of a true jump",
        f"{probability[jumps].min():.2f}",
    )
    study(
        "mixtures",
        "creatinine: largest probability of a jump at an outlier",
        f"{probability[outliers].max():.2f}",
    )
    assert probability[jumps].min() > 0.5
    assert probability[np.add.outer(outliers, [0, 1])].max() < 0.5
    assert idata.posterior["errors_labels"][..., outliers].mean() > 0.99


def test_forecast_intervals_cover_data_from_the_model():
    def build(observed):
        with pm.Model() as model:
            noise = dp.DPMixture("e", 1.0, dp.NormalInverseWishart(0, 0.2, 4, 1), 0.5)
            dp.StateSpace(
                "y",
                dp.Level(noise, 0, 1),
                dp.Gaussian(0.5),
                observed=observed,
                steps=None if observed is not None else 45,
            )
        return model

    covered = []
    for seed, y in enumerate(pm.draw(build(None)["y"], 400, random_seed=0)):
        model = build(y[:40])
        with model:
            step, point, points = (
                dp.DPMClusterStep(sweeps=1, rng=seed, compile_kwargs={"mode": PLAIN}),
                model.initial_point(),
                [],
            )
        for _ in range(300):
            points.append(point := step.step(point)[0])
        trace = xr.concat([fixed_trace(model, **point) for point in points[50:]], "draw")
        draws = dp.forecast(trace, "y", 5, model=model, random_seed=seed).observed.values[0]
        low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
        covered.append((low <= y[40:]) & (y[40:] <= high))
    error = np.mean(covered, axis=1).std() / 20
    found = f"{np.mean(covered):.1%}, with a standard error of {error:.1%}"
    study("coverage", "400 series from the model, 1 to 5 steps ahead", found, "90%")
    assert 0.87 <= np.mean(covered) <= 0.93


@pytest.mark.parametrize("freedom", [2, 1e9], ids=["heavy tails", "Gaussian"])
def test_loo_weighs_gaussian_against_dp_noise(freedom):
    rng, fits = np.random.default_rng(0), {}
    y = 0.2 * rng.normal(size=200).cumsum() + rng.standard_t(freedom, 200)
    for name in ("Gaussian", "DP"):
        with pm.Model() as model:
            centred = dp.DPMixture("e", base=dp.NormalInverseWishart(kappa=1e4))
            noise = centred if name == "DP" else dp.Gaussian(pm.HalfNormal("sd", 3))
            dp.StateSpace("y", dp.Level(dp.Gaussian(pm.HalfNormal("walk"))), noise, observed=y)
        fits[name] = dp.log_likelihood(sample(model, 500, tune=300), "y", model=model)
    elpd = {name: az.loo(fit, pointwise=True) for name, fit in fits.items()}
    elpd = {name: loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i for name, loo in elpd.items()}
    gains = (elpd["DP"] - elpd["Gaussian"]).values
    errors = "Student-t" if freedom == 2 else "Gaussian"
    gain = f"{gains.sum():.0f}, with a standard error of {gains.std() * len(y) ** 0.5:.0f}"
    study("mixtures", f"gain in elpd over Gaussian noise, under {errors} errors", gain)
    assert gains.sum() > (10 if freedom == 2 else -4)


@pytest.mark.parametrize("seed", [100, 101, 109, 110])
def test_deconvolution_leaves_the_modes_that_trap_a_single_start(seed):
    assert deconvolution.error("M1", seed) < 0.5
