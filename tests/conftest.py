import signal

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_dpssm as dp
from benchmarks import plants

matplotlib.use("Agg")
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


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and Python then sets no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def fitted():
    model = jump_model(shifted_series())
    return model, sample(model)


@pytest.fixture(scope="session")
def identified():
    u, y, regime = plants.run(plants.example_1(), 300, 0)
    with pm.Model() as model:
        dp.JumpMarkovSystem("plant", 2, 1, u, y[:, 0])
    return model, sample(model, 60, tune=40, compile_kwargs={"mode": PLAIN}), regime


@pytest.fixture(scope="session")
def tracked():
    """Three lineages in shuffled rows, with a missing coordinate and a time that has no points."""
    rng = np.random.default_rng(0)
    nodes = [(t, 0) for t in (0, 1, 2, 4, 5, 6)] * 3 + [(t, 1 + t // 4) for t in (0, 1, 2, 4, 5, 6)]
    time, truth = np.transpose([*nodes * 4, (3, -1)])
    points = rng.normal(np.column_stack([time, np.array([0, 9, -9, 0])[truth]]), 0.5)
    points[-1], points[0, 0], order = np.nan, np.nan, rng.permutation(len(time))
    frame = pd.DataFrame(points, columns=["east", "north"]).assign(day=time).iloc[order]
    with pm.Model() as model:
        base = dp.NormalInverseWishart(0, 0.01, 8, 1.25)
        dp.BirthDeathMixture(
            "cloud", "day", frame, alpha=0.3, bias=2, slope=4, base=base, drift_cov=1
        )
    return model, sample(model, 40, tune=40, compile_kwargs={"mode": PLAIN}), frame, truth[order]
