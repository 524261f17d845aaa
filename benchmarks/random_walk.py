"""Effective samples per second on a walk with jumps, against the same model in plain PyMC."""

import time

import arviz as az
import pymc as pm
import pytensor.tensor as pt

import pymc_dpssm as dp
from benchmarks.timing import compare_fits, header, jumpy_walk

KAPPA, NU, SCALE, STICKS = 0.05, 2.0, 0.015, 15


def ours(y, draws):
    with pm.Model():
        noise = dp.DPMixture("steps", base=dp.NormalInverseWishart(0, KAPPA, NU, SCALE))
        level = dp.Level(noise, initial_mean=0, initial_cov=100)
        dp.StateSpace("y", level, dp.Gaussian(pm.HalfNormal("sd", 1)), observed=y)
        idata = pm.sample(draws, tune=draws, random_seed=1, progressbar=False)
        return idata.posterior["sd"], dp.sample_states(idata, "y", random_seed=1).state


def plain(y, draws):
    with pm.Model():
        weights = pm.StickBreakingWeights("weights", pm.Gamma("alpha", 2, 2), STICKS - 1)
        variances = pm.InverseGamma("variances", NU / 2, SCALE / 2, shape=STICKS)
        means = pm.Normal("means", 0, pt.sqrt(variances / KAPPA))
        state = pm.Flat("state", shape=len(y), initval=y)
        increments = pt.diff(pt.concatenate([[pm.Normal("start", 0, 10)], state]))
        pm.Potential(
            "walk", pm.logp(pm.NormalMixture.dist(weights, means, variances**0.5), increments)
        )
        pm.Normal("y", state, pm.HalfNormal("sd", 1), observed=y)
        idata = pm.sample(
            draws, tune=draws, nuts_sampler="nutpie", chains=2, random_seed=1, progressbar=False
        )
    return idata.posterior["sd"], idata.posterior["state"]


def speed(fit, y):
    fit(y, 10)  # so that neither side compiles
    start = time.perf_counter()
    sd, state = (draws.to_dataset(name="x") for draws in fit(y, 1000))
    elapsed, ess = time.perf_counter() - start, float(az.ess(state)["x"].min())
    return ess, elapsed, max(float(az.rhat(draws)["x"].max()) for draws in (sd, state))


if __name__ == "__main__":
    header("Walk with jumps, T = 500", "nutpie")
    y = jumpy_walk(500)
    compare_fits("a walk with jumps", "plain PyMC with nutpie", speed(ours, y), speed(plain, y))
