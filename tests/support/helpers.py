"""Small models, traces and shortcuts that many tests use."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_dpssm as dp

PLAIN = Mode("py", "fast_compile")


def quick_and_long(names, quick, effort):
    """`name` and `effort`: the `quick` cases at effort 1, and all at more for `make validate`."""
    long = [pytest.param(name, effort, marks=pytest.mark.validate) for name in names]
    return pytest.mark.parametrize(("name", "effort"), [*((name, 1) for name in quick), *long])


def logp_at(model, point, variables=None):
    logp = model.logp(variables, jacobian=False)
    options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": PLAIN}
    return model.compile_fn(logp, **options)(model.initial_point() | point)


def shifted_series():
    """A level that rises by 6 at position 30, under unit noise, with a gap."""
    values = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
    values[10] = np.nan
    return pd.Series(values, pd.date_range("2001-01-01", periods=60, freq="MS"))


def jump_model(y, unit=1.0, **options):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 2 * unit)
        level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05, **options))
        dp.StateSpace("flow", level, obs_noise=dp.Gaussian(sigma=sigma), observed=y)
    return model


def sample(model, draws=200, **options):
    settings = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, model=model, **(settings | options))


def fixed_trace(model, draws=1, **values):
    """A posterior whose every draw has the given values."""
    variables = {}
    for name, value in values.items():
        value = np.asarray(value, model[name].dtype)
        dims = ("chain", "draw", *(f"{name}_{axis}" for axis in range(value.ndim)))
        variables[name] = dims, np.broadcast_to(value, (1, draws, *value.shape))
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(draws)})


def as_idata(posterior):
    if pm.__version__.startswith("5."):
        # InferenceData drops a group that has no variables.
        return az.InferenceData(posterior=posterior.assign(unused=0))
    return xr.DataTree.from_dict({"posterior": posterior})


def disguised(x):
    """x, in a form that is not seen to be linear, so that a filter's rules have to do the work."""
    return pm.math.switch(x < np.float64(1e300), x, 0)
