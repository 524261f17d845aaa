"""Effective samples per second on a walk whose volatility switches, against pymc-extras."""

import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.distributions import DiscreteMarkovChain

import pymc_dpssm as dp
from benchmarks.timing import compare_fits, header

N_TIMES = 500


def simulated():
    rng = np.random.default_rng(0)
    regime = np.cumsum(rng.random(N_TIMES) < 0.04) % 2
    return rng.normal(0, np.where(regime, 1.0, 0.1)).cumsum() + rng.normal(0, 0.5, N_TIMES)


def priors():
    sds = pm.LogNormal("sds", np.log([0.1, 1.0]), 0.5)
    return pm.Dirichlet("P", [[10, 1], [1, 10]]), sds, pm.HalfNormal("noise", 1)


def ours(y, draws):
    P, sds, noise = priors()
    levels = [dp.Level(dp.Gaussian(sds[k]), 0, 100) for k in (0, 1)]
    regime = dp.MarkovChain("z", P, [0.5, 0.5], N_TIMES)
    dp.SwitchingStateSpace("y", regime, levels, dp.Gaussian(noise), observed=y)
    return pm.sample(draws, tune=draws, random_seed=1, quiet=True)


def pymc_extras(y, draws):
    P, sds, noise = priors()
    first = pm.Categorical.dist([0.5, 0.5])
    regime = DiscreteMarkovChain("z", P=P, init_dist=first, steps=N_TIMES - 1)
    state = pm.Flat("state", shape=N_TIMES, initval=y)
    increments = pt.diff(pt.concatenate([[pm.Normal("start", 0, 10)], state]))
    pm.Potential("walk", pm.logp(pm.Normal.dist(0, sds[regime]), increments))
    pm.Normal("y", state, noise, observed=y)
    return pm.sample(
        draws, tune=draws, random_seed=1, quiet=True, initvals={"z": np.ones(N_TIMES, int)}
    )


def speeds(fit, y):
    with pm.Model():
        fit(y, 10)  # so that neither side compiles
    start = time.perf_counter()
    with pm.Model():
        posterior = fit(y, 1000).posterior
    whole = time.perf_counter() - start
    draws = posterior.to_dataset()[["P", "sds", "noise"]].assign(wild=posterior["z"].mean(axis=2))
    ess = min(float(sizes.min()) for sizes in az.ess(draws).data_vars.values())
    rhat = max(float(rhats.max()) for rhats in az.rhat(draws).data_vars.values())
    return ess, whole, rhat


if __name__ == "__main__":
    header(f"Switching volatility, T = {N_TIMES}", "pymc-extras")
    y = simulated()
    compare_fits("switching volatility", "pymc-extras", speeds(ours, y), speeds(pymc_extras, y))
