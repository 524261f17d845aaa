"""The four examples of Bhattacharya and Wilson, as PyMC models."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from statsmodels.datasets import nile as nile_data

import pymc_dpssm as dp
from benchmarks.datasets import read

# The inverse gamma priors of the state's and the observation's variances, and that of x_0.
NILE_PRIORS = {
    1: ((0.1, 1), (0.1, 1), (0, 100)),
    2: ((4506, 6760490), (45006, 675015000), (1000, 100)),
    3: ((0.1, 1), (0.1, 1), (1000, 10000)),
}
FLOW = nile_data.load_pandas().data.astype({"year": int}).set_index("year")["volume"]


def nile(prior=3, y=FLOW):
    """The local level model of the Nile's flow, under one of `NILE_PRIORS`."""
    state, noise, start = NILE_PRIORS[prior]
    with pm.Model() as model:
        level = dp.Level(dp.Gaussian(cov=pm.InverseGamma("state_var", *state)), *start)
        dp.StateSpace("y", level, dp.Gaussian(cov=pm.InverseGamma("obs_var", *noise)), observed=y)
    return model


@cache
def rainfall():
    """Rainy years and years observed, per day."""
    return read("tokyo_rainfall")[["rainy_years", "years_observed"]].values.T


def tokyo(order=1, **options):
    """The binomial model of the Tokyo rainfall, whose logit is a random walk of order 1 or 2."""
    rainy, years = rainfall()
    with pm.Model() as model:
        variance = pm.Exponential("variance", 10 if order == 1 else 1000)
        trials = pm.Data("years", years)
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: x if order == 1 else [2 * x[0] - x[1], x[0]],
            variance * np.eye(order)[0],
            lambda x, t: pm.Binomial.dist(trials[t], logit_p=x[0]),
            -1,
            1 if order == 1 else [[1, 1], [1, 1.01]],
            observed=rainy,
            **options,
        )
    return model


@cache
def returns():
    """Demeaned pound-dollar returns in per cent."""
    values = read("pound_dollar")["log_return_pct"].values
    return values - values.mean()


def volatility(y=None, **options):
    """The stochastic volatility model, by default of the pound-dollar returns."""
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5)
        variance = pm.InverseGamma("variance", 2.5, 0.05)
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: mu + phi * (x - mu),
            variance,
            lambda x, t: pm.Normal.dist(0, pt.exp(x[0] / 2)),
            mu,
            variance / (1 - phi**2),
            observed=returns() if y is None else y,
            **options,
        )
    return model


def grow(x, t):
    """The transition of the nonstationary growth model."""
    return 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1))


def growth_data(seed, n_times=100):
    """Simulated states and observations of the growth model, with both variances 1."""
    rng, x = np.random.default_rng(seed), np.empty(n_times)
    for t in range(n_times):
        x[t] = grow(x[t - 1] if t else rng.normal(), t) + rng.normal()
    return x, x**2 / 20 + rng.normal(size=n_times)


def growth(y, filter="point_mass", **options):
    """The nonstationary growth model of y, with both variances unknown."""
    with pm.Model() as model:
        state, noise = pm.LogNormal("state_var", 0.5, 1.5), pm.LogNormal("obs_var", 0.5, 1.5)
        dp.NonlinearStateSpace(
            "y",
            grow,
            state,
            lambda x, t: pm.Normal.dist(x[0] ** 2 / 20, pt.sqrt(noise)),
            0,
            1,
            filter,
            y,
            **options,
        )
    return model
