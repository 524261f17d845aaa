"""When did the Nile's flow drop? Writes nile.png."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm
from statsmodels.datasets import nile

import pymc_dpssm as dp

if __name__ == "__main__":
    flow = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]

    with pm.Model():
        sigma = pm.HalfNormal("sigma", 200)
        level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
        dp.StateSpace("flow", level, obs_noise=dp.Gaussian(sigma=sigma), observed=flow)
        idata = pm.sample(random_seed=1)

        print(az.summary(dp.diagnostics(idata, "flow")))
        jumps = dp.jump_probability(idata, "shocks")
        print(f"Most probable year of the drop: {int(jumps.idxmax())} ({float(jumps.max()):.0%})")

        figure, axes = plt.subplots(2, sharex=True, figsize=(9, 5), height_ratios=[2, 1])
        dp.plot_states(idata, "flow", ax=axes[0]).set_title("The Nile at Aswan, with a 90% band")
        dp.plot_jump_probability(idata, "shocks", ax=axes[1]).set_xlabel("year")
    figure.savefig("nile.png", dpi=100, bbox_inches="tight")
    print("Saved nile.png")
