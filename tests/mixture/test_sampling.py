"""`DPMClusterStep` inside `pm.sample()`."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, jump_model, sample, shifted_series

pytestmark = pytest.mark.pymc


def test_plain_sample_finds_the_jump_and_reports_statistics(fitted):
    model, idata = fitted
    probability = dp.jump_probability(idata, "shocks", model=model)
    assert probability[30] > 0.95
    assert np.delete(probability.values, 30).max() < 0.3
    assert abs(idata.posterior["sigma"].mean() - 1) < 0.25
    assert idata.posterior["shocks_labels"].dtype == np.int8
    statistics = idata.sample_stats
    assert_array_equal(statistics["n_clusters"], idata.posterior["shocks_n_clusters"])
    assert 0 < statistics["shift_accept"].mean() < 1
    assert not statistics["cluster_limit_reached"].any()
    assert (statistics["dpssm_format"] == 1).all()
    assert np.isfinite(statistics["data_logp"]).all()


@pytest.mark.parametrize(
    "start_method",
    [
        "fork",
        *(pytest.param(method, marks=pytest.mark.validate) for method in ("spawn", "forkserver")),
    ],
)
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_seed_gives_the_same_draws_in_worker_processes(fitted, start_method):
    model, idata = fitted
    again = sample(model, cores=2, mp_ctx=start_method, progressbar=True)
    for name in ("sigma", "shocks_labels", "shocks_means"):
        assert_array_equal(again.posterior[name], idata.posterior[name])


def test_chains_start_apart(fitted):
    model = fitted[0]
    step, starts = dp.DPMClusterStep(model=model), []
    for seed in range(8):
        step.set_rng(np.random.default_rng(seed))
        starts.append(step.step(model.initial_point())[0])
    assert np.std([start["sigma_log__"] for start in starts]) > 0.2
    assert len({start["shocks_labels"].tobytes() for start in starts}) > 4


def test_options_reach_the_step_and_nuts(fitted):
    options = {"target_accept": 0.99, "dpm_cluster": {"proposal": "prior", "sweeps": 1}}
    statistics, plain = sample(fitted[0], chains=1, **options).sample_stats, fitted[1].sample_stats
    assert statistics["label_accept"].mean() < 1 == plain["label_accept"].mean()
    assert statistics["step_size"].mean() < plain["step_size"].mean()


@pytest.mark.validate
def test_unobserved_noise_returns_the_priors_of_every_hyperparameter():
    """NUTS, a discrete sampler and the step together; the data say nothing about the mixture."""
    with pm.Model() as model:
        alpha, p_active = pm.Gamma("alpha", 3, 2), pm.Beta("p_active", 4, 2)
        base = dp.NormalInverseWishart(pm.Normal("mu"), 0.5, 4, pm.LogNormal("scale", 0, 0.5))
        wide = pm.Bernoulli("wide", 0.5)
        noise = dp.DPMixture("e", alpha, base, p_active)
        system = dp.LinearSystem(0.5, 0.0, noise, initial_cov=1)
        dp.StateSpace("y", system, dp.Gaussian(1 + wide), observed=[0.5, -2.0, 1.5, 1.0])
    posterior = sample(model, 1500, dpm_cluster={"sweeps": 1}).posterior
    likelihoods = [stats.norm(0, sd).pdf([0.5, -2.0, 1.5, 1.0]).prod() for sd in (1, 2)]
    expected = {"alpha": 1.5, "p_active": 2 / 3, "mu": 0, "scale": np.exp(0.125)}
    for name, mean in (expected | {"wide": likelihoods[1] / sum(likelihoods)}).items():
        batches = posterior[name].values.reshape(30, -1).mean(axis=1)
        assert abs(batches.mean() - mean) < 4 * batches.std() / np.sqrt(30), name


def test_jumps_and_outliers_are_told_apart():
    y = shifted_series().to_numpy(copy=True)
    y[[15, 45, 46]] += [25, -20, -22]
    with pm.Model() as model, pytest.warns(dp.IdentifiabilityWarning):
        level = dp.Level(dp.DPMixture("jumps", alpha=1, p_active=0.01))
        dp.StateSpace("y", level, dp.DPMixture("errors", alpha=1), observed=y)
    level = dp.smooth(sample(model), "y", model=model).signal_mean
    assert np.abs(level - np.repeat([0, 6], 30)).max() < 1.5


def test_the_cluster_limit_is_never_silent():
    with pm.Model() as model:
        level = dp.Level(dp.DPMixture("e", alpha=5, max_clusters=2))
        dp.StateSpace("y", level, dp.Gaussian(1), observed=shifted_series())
    with pytest.warns(dp.ClusterLimitWarning, match="max_clusters=2"):
        idata = sample(model, 20, tune=5)
    assert idata.sample_stats["cluster_limit_reached"].any()
    with pytest.warns(dp.ClusterLimitWarning, match="'e'"):
        dp.smooth(idata, "y", model=model)


def test_closing_check_skips_labels_and_leaves_other_models_alone(fitted):
    model, idata = fitted
    stuck = idata.copy()
    stuck.posterior["sigma"] = idata.posterior["sigma"] + idata.posterior["chain"]
    warnings = pm.sampling.mcmc.run_convergence_checks(stuck, model)
    checked = next(set(w.extra.data_vars) for w in warnings if "rhat statistic" in w.message)
    assert checked == {"sigma", "shocks_alpha", "shocks_n_clusters"}
    with pm.Model() as other:
        pm.HalfNormal("sigma")
    warnings = pm.sampling.mcmc.run_convergence_checks(stuck, other)
    assert any("rhat statistic" in warning.message for warning in warnings)


@pytest.mark.parametrize("option", [{"proposal": "best"}, {"sweeps": 0}])
def test_bad_options_are_refused_by_name(fitted, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        dp.DPMClusterStep(model=fitted[0], **option)


def test_other_terms_may_not_depend_on_labels():
    with jump_model(shifted_series()) as model:
        pm.Potential("penalty", -model["shocks_labels"].sum())
        with pytest.raises(ValueError, match="'penalty' depends on 'shocks_labels'"):
            dp.DPMClusterStep()


@pytest.mark.validate
def test_racing_starts_find_the_mode_that_one_start_misses():
    """The filter is 1 or 30, and the right one lies beyond the reach of the usual jitter."""
    rng = np.random.default_rng(0)
    y = 30 * (rng.random(60) < 0.3) + 0.1 * rng.normal(size=60)
    with pm.Model() as model:
        noise = dp.GaussianMixture("v", [0.7, 0.3], [0, 1], [0, 1e-4])
        gain = pm.Normal("gain", 0, 3)
        system = dp.Convolution(pm.math.switch(gain > 1.2, 30.0, 1.0), noise)
        dp.StateSpace("y", system, dp.Gaussian(0.1), observed=y)
        for starts, found in ((1, False), (None, True)):
            step = dp.DPMClusterStep(starts=starts, compile_kwargs={"mode": PLAIN})
            step.set_rng(rng)
            assert (step.step(model.initial_point())[0]["gain"] > 1.2) == found
