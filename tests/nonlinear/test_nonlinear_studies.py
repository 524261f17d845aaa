"""The examples of Bhattacharya and Wilson. They fill tables of `docs/figures`."""

import time

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_dpssm as dp
from benchmarks import nonlinear_models as examples
from benchmarks.report import study
from tests.support.helpers import logp_at

pytestmark = [pytest.mark.pymc, pytest.mark.validate]
LEVELS = np.array([0.025, 0.5, 0.975])
VOLATILITY = {"mu": -0.9, "phi_logodds__": special.logit(0.97), "variance_log__": np.log(0.03)}


@pytest.mark.parametrize("filter", ["quadrature", "point_mass", "ekf", "ukf"])
def test_the_log_likelihood_of_the_tokyo_rainfall(filter):
    model = examples.tokyo(filter=filter)
    found = logp_at(model, {"variance_log__": np.log(0.03)}, [model["y"]])
    study("nonlinear", f"Tokyo rainfall, {filter}", f"{found:.2f}", "-318.70")
    assert found == pytest.approx(-318.70, abs=0.01 if filter == "point_mass" else 0.5)


@pytest.mark.parametrize("filter", ["quadrature", "point_mass"])
def test_the_log_likelihood_of_the_pound_dollar_returns(filter):
    model = examples.volatility(filter=filter)
    found = logp_at(model, VOLATILITY, [model["y"]])
    study("nonlinear", f"pound-dollar volatility, {filter}", f"{found:.2f}", "-918.76")
    assert found == pytest.approx(-918.76, abs=0.01 if filter == "point_mass" else 0.5)


def test_the_second_order_walk_matches_a_large_particle_filter():
    rng, exact = np.random.default_rng(0), 0
    x = rng.multivariate_normal([-1, -1], [[1, 1], [1, 1.01]], 200_000).T
    for y, n in zip(*examples.rainfall(), strict=True):
        x = np.array([2 * x[0] - x[1] + rng.normal(0, 0.01, x.shape[1]), x[0]])
        weights = special.comb(n, y) * np.exp(y * x[0] - n * np.logaddexp(0, x[0]))
        exact += np.log(weights.mean())
        places = (np.arange(len(weights)) + rng.random()) / len(weights) * weights.sum()
        x = x[:, np.searchsorted(weights.cumsum()[:-1], places)]
    model = examples.tokyo(2)
    found = logp_at(model, {"variance_log__": np.log(1e-4)}, [model["y"]])
    study(
        "nonlinear", "Tokyo rainfall, second-order walk, quadrature", f"{found:.2f}", f"{exact:.2f}"
    )
    assert found == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("case", ["tokyo_1", "tokyo_2", "volatility"])
def test_the_grid_agrees_with_nuts(case):
    model = examples.volatility() if case == "volatility" else examples.tokyo(int(case[-1]))
    (learner := dp.GridFilter(model)).run(progressbar=False)
    start = time.perf_counter()
    posterior = pm.sample(2000, model=model, chains=2, random_seed=1, progressbar=False).posterior
    print(f"NUTS took {time.perf_counter() - start:.0f} s")
    for name, ends in learner.quantiles(LEVELS).items():
        draws = posterior[name].values
        below = [(draws < end).astype(float) for end in ends.values]
        shares, sizes = (
            np.mean(below, axis=(1, 2)),
            np.array([float(az.ess(indicator)) for indicator in below]),
        )
        print(name, ends.values, np.quantile(draws, LEVELS), shares)
        assert (np.abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / sizes)).all()


def test_intervals_cover_the_growth_models_variances():
    covered = []
    for seed in range(24):
        (learner := dp.GridFilter(examples.growth(examples.growth_data(seed)[1]))).run()
        low, high = learner.quantiles([0.025, 0.975]).to_dataarray().values.T
        covered.append((low < 1) & (high > 1))
    print(np.sum(covered, axis=0), np.all(covered, axis=1).sum())
    assert np.sum(covered, axis=0).min() >= 20
