"""Labels that persist: their prior, forecasts and scores, against sums over all paths."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_dpssm as dp
from pymc_dpssm.fleet.fingerprint import digest
from tests.support import tiny_mixtures as tm
from tests.support.helpers import PLAIN, as_idata, fixed_trace, logp_at
from tests.support.mixture_models import DATA, LIMIT, build_model
from tests.support.tiny_mixtures import PERSISTENT

pytestmark = pytest.mark.pymc
ZERO, Y = dp.Level(None, 0, 0), DATA[:, :1]
KINDS = {
    "finite": lambda **given: dp.GaussianMixture("e", [0.5, 0.5], 0, [1, 9], **given),
    "DP": lambda **given: dp.DPMixture("e", base=dp.NormalInverseWishart(kappa=1e4), **given),
}


@pytest.mark.parametrize("kind", KINDS)
def test_zero_persistence_is_the_model_without_it(kind):
    def model(**given):
        with pm.Model() as built:
            dp.StateSpace("y", ZERO, KINDS[kind](**given), observed=Y)
        return built

    assert digest(model(persistence=0)) == digest(model()) != digest(model(persistence=0.5))
    assert "e_log_weights" not in model(persistence=0).named_vars


@pytest.mark.parametrize("kind", KINDS)
def test_what_persistence_cannot_mean_is_refused(kind):
    for wrong in (1, -0.1, [0.5, 0.5], np.nan):
        with pytest.raises(ValueError, match="`persistence`"):
            KINDS[kind](persistence=wrong)
    y = pd.Series(Y[:, 0], [0, 1, 3, 7.5])
    with pm.Model():
        with pytest.raises(ValueError, match=r"`time_unit`.*'e'.*`persistence=0`"):
            level = dp.Level(KINDS[kind](persistence=0.5))
            dp.StateSpace("y", level, dp.Gaussian(1), observed=y, time_unit=1)
        with pytest.raises(ValueError, match=r"`persistence` of 'e' uses dp\.per_member"):
            noise = KINDS[kind](persistence=dp.per_member([0.5, 0.6]))
            dp.StateSpace("y", ZERO, noise, observed=dp.Panel([Y, Y]))
        with pytest.raises(TypeError, match="`persistence` depends on the random variable 'p'"):
            dp.ParticleFilter(ZERO, KINDS[kind](persistence=pm.Beta("p", 1, 1)))


def test_a_persistence_of_zero_that_is_data_can_be_raised():
    with pm.Model() as model:
        dp.StateSpace("y", ZERO, KINDS["finite"](persistence=pm.Data("p", 0.0)), steps=4)
        pm.set_data({"p": 0.5})
    found = logp_at(model, {"e_labels": np.int8([0, 0, 1, 1])}, [model["e_labels"]])
    assert found == pytest.approx(np.log(0.5 * 0.75 * 0.25 * 0.75))


@pytest.mark.parametrize(
    ("name", "labels"), [("sparse Pitman-Yor obs", (0, -1, 1, 1)), ("panel DP obs", (0, 0, 1, 1))]
)
def test_the_logp_integrates_over_the_weights_to_the_urns_prior(name, labels):
    tiny, log_odds = PERSISTENT[name], np.arange(-18, 12.1, 1.25)
    model = build_model(tiny, Y)
    terms = model.logp([model["e_labels"], model["e_log_weights"]])
    logp = model.compile_fn(terms, inputs=model.value_vars, on_unused_input="ignore", mode=PLAIN)
    path = np.int8([*labels, -1, -1]).reshape(2, 3) if tiny.panel else np.int8(labels)
    point, rest = model.initial_point() | {"e_labels": path}, np.log(np.full(7, 1 / 7))
    logps = [logp(point | {"e_log_weights": np.r_[x, rest]}) for x in product(log_odds, repeat=2)]
    found = np.exp(logps).sum() * 1.25**2
    assert found == pytest.approx(tiny.label_prior(4)[labels], rel=2e-3)  # the trapezoid rule's


@pytest.mark.parametrize("name", ["finite obs", "sparse Pitman-Yor state", "panel DP obs"])
def test_prior_draws_follow_the_urn(name):
    tiny, count = PERSISTENT[name], 3000
    draws = pm.draw(build_model(tiny, Y)["e_labels"], count, random_seed=1, mode=PLAIN)
    seen = pd.Series([tuple(path) for path in draws.reshape(count, -1)[:, :4].tolist()])
    prior, found = tiny.label_prior(4), seen.value_counts().to_dict()
    assert set(found) <= set(prior)
    tails = [stats.binomtest(found.get(path, 0), count, p).pvalue for path, p in prior.items()]
    assert min(tails) > 2 * stats.norm.sf(LIMIT)


CLUSTERS = {
    "e_means": [[0], [100], [0]],
    "e_covs": np.full((3, 1, 1), 1e-6),
    "e_log_weights": np.log([0.5, 0.2, 0.2, 0.1]),
}


def far_clusters(y, persistence=0.7, **options):
    """The cluster of a value shows: 0 and 100 are those in use, and a new one is near 1000."""
    base = dp.NormalInverseWishart(1000, 1, 4, 4)
    with pm.Model() as model:
        noise = dp.DPMixture("e", 1, base, max_clusters=3, persistence=persistence)
        dp.StateSpace("y", ZERO, noise, observed=y, **options)
    return model


def assert_shares(values, last, elapsed):
    """Of draws (count, times) that follow the cluster at `last` by these times."""
    kept = 0.7 ** np.array(elapsed)
    for centre, weight in ((0, 0.5), (100, 0.2), (1000, 0.3)):
        exact = kept * (centre == last) + (1 - kept) * weight
        errors = np.sqrt(exact * (1 - exact) / len(values))
        assert (abs((abs(values - centre) < 50).mean(axis=0) - exact) < LIMIT * errors).all()


def test_a_forecast_continues_each_members_run():
    model = far_clusters(dp.Panel([[0.0, 0, 100], [100.0, 0, 0]]))
    trace = fixed_trace(model, 600, e_labels=[[0, 0, 1], [1, 0, 0]], **CLUSTERS)
    draws = dp.forecast(trace, "y", 4, model=model, random_seed=1).observed.values[0]
    assert_shares(draws[:, 0], 100, [1, 2, 3, 4])
    assert_shares(draws[:, 1], 0, [1, 2, 3, 4])


def test_a_forecast_forgets_the_run_with_the_time_that_passes():
    model = far_clusters(pd.Series([0.0, 0, 100], [0, 1, 5.0]), time_unit=1)
    trace = fixed_trace(model, 600, e_labels=[0, 0, 1], **CLUSTERS)
    draws = dp.forecast(trace, "y", [5.25, 9], model=model, random_seed=1).observed.values[0]
    assert_shares(draws, 100, [0.25, 4])


def test_the_density_weighs_clusters_by_their_fresh_draws_and_not_by_their_times():
    model = far_clusters(np.repeat([0.0, 100], [1, 49]), persistence=1 - 1e-9)
    trace = fixed_trace(model, 300, e_labels=np.repeat([0, 1], [1, 49]), **CLUSTERS)
    density = dp.noise_density(trace, "e", [0, 100], model=model, random_seed=1).values[0]
    shares = density / stats.norm.pdf(0, scale=1e-3)
    assert (abs(shares.mean(axis=0) - 1 / 3) < LIMIT * stats.sem(shares)).all()


def test_the_scores_of_a_dirichlet_process_use_its_weights():
    model = far_clusters(np.array([0.0, 0, 100, 100, 0]))
    trace = fixed_trace(model, e_labels=[0, 0, 1, 1, 0], **CLUSTERS)
    peak, chances = stats.norm.logpdf(0, scale=1e-3), [0.5, 0.85, 0.06, 0.76, 0.15]
    assert_allclose(dp.one_step_ahead(trace, "y", model=model).log_score - peak, np.log(chances))
    held_out = dp.one_step_ahead(trace, "y", observed=[100.0, 100], model=model).log_score
    assert_allclose(held_out - peak, np.log([0.2, 0.76]))
    found = dp.log_likelihood(as_idata(trace), "y", model=model).log_likelihood["y"].values[0, 0]
    # Between the clusters 0 and 1: itself, the other, or a new one.
    assert found[2] - peak == pytest.approx(np.log(0.0456 / (0.0456 + 0.051 + 0.09 * 0.06)))


def test_the_scores_of_two_finite_mixtures_match_enumeration():
    y, jumps, errors = np.array([0.2, np.nan, 4.0, 3.1]), [0.8, 0.2], [0.7, 0.3]
    with pm.Model() as model:
        level = dp.Level(dp.GaussianMixture("v", jumps, [0, 1], [0, 4], 0.4), 0, 2)
        dp.StateSpace("y", level, dp.GaussianMixture("w", errors, 0, [0.3, 9], 0.8), observed=y)

    def joint(v, w, times):
        prior, times = 1, [t for t in times if t != 1]
        for path, weights, chance in ((v, jumps, 0.4), (w, errors, 0.8)):
            steps = chance * np.eye(2) + (1 - chance) * np.array(weights)
            prior *= weights[path[0]] * steps[path[:-1], path[1:]].prod()
        sums = np.cumsum(v)
        cov = 2 + 4 * np.minimum.outer(sums, sums) + np.diag(np.where(w, 9, 0.3))
        law = stats.multivariate_normal(sums[times], cov[np.ix_(times, times)])
        return np.log(prior) + law.logpdf(y[times])

    paths, v, w = list(product([0, 1], repeat=4)), (0, 1, 1, 0), (0, 0, 1, 1)
    idata = as_idata(trace := fixed_trace(model, v_labels=v, w_labels=w))
    scores = dp.one_step_ahead(trace, "y", components=256, model=model).log_score
    evidence = special.logsumexp([joint(*pair, range(4)) for pair in product(paths, paths)])
    assert scores.sum() == pytest.approx(evidence, rel=1e-8)
    found = dp.log_likelihood(idata, "y", model=model).log_likelihood["y"]
    for t in (0, 2, 3):
        options = [[(*path[:t], k, *path[t + 1 :]) for k in (0, 1)] for path in (v, w)]
        whole, rest = (
            special.logsumexp([joint(*pair, times) for pair in product(*options)])
            for times in (range(4), set(range(4)) - {t})
        )
        assert found.sel(time=t).item() == pytest.approx(whole - rest, rel=1e-8)


@pytest.mark.validate
def test_a_panels_trace_has_finite_weights_that_sum_to_one():
    with build_model(PERSISTENT["panel DP obs"], Y):
        draws = dp.sample(50, tune=20, chains=1, random_seed=1, progressbar=False).posterior
    assert draws["e_log_weights"].shape == (1, 50, tm.CAPACITY + 1)
    assert_allclose(special.logsumexp(draws["e_log_weights"], axis=2), 0, atol=1e-12)
    assert np.isfinite(draws["e_log_weights"]).all()
