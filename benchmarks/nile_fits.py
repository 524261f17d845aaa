"""Default fits of the Nile in this process, by the sampler named. It prints JSON.

It uses only released names, so it also runs on an earlier package.
"""

import json
import sys
import time

import arviz as az
import pymc as pm
from statsmodels.datasets import nile

import pymc_dpssm as dp

FLOW = nile.load_pandas().data["volume"].to_numpy()


def declare(y=FLOW, sd=200, p_active=0.05):
    with pm.Model() as model:
        level = dp.Level(dp.DPMixture("shocks", p_active=p_active))
        dp.StateSpace("flow", level, dp.Gaussian(pm.HalfNormal("sigma", sd)), observed=y)
    return model


def fit(sampler, seed):
    """The CPU time from declaring the model to holding the trace, and the worst quantity's ESS."""
    start = time.process_time()
    idata = sampler(model=(model := declare()), cores=1, random_seed=seed, progressbar=False)
    seconds = time.process_time() - start
    draws = dp.sample_states(idata, "flow", random_seed=seed, model=model)[["state"]]
    names = "sigma", "shocks_alpha", "shocks_n_clusters"
    ess = az.ess(draws.assign({name: idata.posterior[name] for name in names}))
    return seconds, min(float(sizes.min()) for sizes in ess.data_vars.values())


if __name__ == "__main__":
    sampler = {"pm": pm, "dp": dp}[sys.argv[1]].sample
    sampler(100, tune=10, model=declare(), cores=1, progressbar=False)
    print(json.dumps([fit(sampler, seed) for seed in (1, 2)]))
