"""The models, filters and fleet whose files each release leaves in `tests/released/`.

`release_files.py` writes a release's folder, and `tests/test_released.py` checks every such folder.
Only the public API is used, so that any release can run this. Add cases freely, but do not change
one: the stored files belong to it.
"""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile.mode import Mode

import pymc_dpssm as dp
from pymc_dpssm import DPMClusterStep, diagnostics
from tests.support.helpers import PLAIN

MONTHS = pd.date_range("2020", periods=16, freq="MS", unit="ns")


def noise(seed, *shape):
    """Standard normal values from the one generator whose stream NumPy promises to keep."""
    return np.random.RandomState(seed).standard_normal(shape).round(2)


def jumping(seed, n_times=16):
    """A level that rises by 6 halfway, under unit noise, with a gap."""
    values = 6.0 * (np.arange(n_times) >= n_times // 2) + noise(seed, n_times)
    values[3] = np.nan
    return pd.Series(values, MONTHS[:n_times])


def patients():
    return dp.Panel({"a": jumping(1, 10), "b": jumping(2, 12)[4:], "c": jumping(3, 6)}, "patient")


def gaussian():
    trend = dp.Trend([dp.Gaussian(pm.HalfNormal("step")), dp.Gaussian(0.1)])
    system = trend + dp.Seasonal(4) + dp.Regression(noise(4, 16))
    dp.StateSpace("y", system, dp.Gaussian(pm.HalfNormal("sigma")), observed=jumping(5))


def inputs():
    transition = [[pm.Uniform("phi", -0.9, 0.9), 0.25], [0, 0.5]]
    options = {"control": [[1], [0.5]], "feedthrough": [[0], [2]], "initial_cov": "stationary"}
    system = dp.LinearSystem(transition, np.eye(2), dp.Gaussian([1, 0.5]), **options)
    frame = pd.DataFrame(noise(6, 12, 2), columns=["east", "north"])
    frame.iloc[2, 0] = np.nan
    dp.StateSpace("y", system, dp.Gaussian(0.5), pm.Data("u", noise(7, 12)), frame)


def dp_mixture():
    level = dp.Level(dp.DPMixture("e", p_active=0.2, max_clusters=4))
    dp.StateSpace("y", level, dp.Gaussian(pm.HalfNormal("sigma")), observed=jumping(8))


def finite_mixture():
    errors = dp.GaussianMixture("e", pm.Dirichlet("weights", [8, 2]), 0, [1.0, 25.0])
    system = dp.Level(dp.Gaussian(0.5)) + dp.Seasonal(3) + dp.Regression(noise(9, 16))
    dp.StateSpace("y", system, errors, observed=jumping(10))


def panel():
    data = patients()
    pm.modelcontext(None).add_coords(data.coords)
    sigma = dp.per_member(pm.HalfNormal("sigma", dims="patient"))
    dp.StateSpace("y", dp.Level(dp.Gaussian(1)), dp.Gaussian(sigma), observed=data)


def mixture_panel():
    level = dp.Level(dp.DPMixture("e", p_active=0.2, max_clusters=4))
    dp.StateSpace("y", level, dp.Gaussian(1), observed=patients())


def switching():
    regime = dp.MarkovChain("regime", pm.Dirichlet("P", [[6, 2], [2, 6]]), steps=16)
    systems = [dp.Level(dp.Gaussian(0.25)), dp.Level(dp.Gaussian(4))]
    dp.SwitchingStateSpace("y", regime, systems, dp.Gaussian(1), observed=jumping(11))


def plant_data(seed, n_times):
    u = noise(seed, n_times)
    return u, np.where(np.arange(n_times) < n_times // 2, 1, -2) * u + noise(seed + 1, n_times) / 8


def jump_markov():
    dp.JumpMarkovSystem("y", 2, 1, *plant_data(12, 30))


def sticky_jump_markov():
    dp.JumpMarkovSystem("y", dp.StickyDP(max_regimes=3), 1, *plant_data(14, 30))


def nonlinear(method="quadrature"):
    # With whole numbers, PyMC computes part of these priors in single precision.
    phi, variance = pm.Beta("phi", 8.1, 2.1), pm.Gamma("variance", 4.1, 16.1)
    counts = [1, 0, 2, np.nan, 4, 3, 5, 2, 1, 0, 1, 3]
    dp.NonlinearStateSpace(
        "y",
        lambda x, t: phi * x + pm.math.sin(x) / 8,
        variance,
        lambda x, t: pm.Poisson.dist(pm.math.exp(x[0])),
        0,
        1,
        method,
        counts,
    )


def density():
    dp.DPMixtureDensity("y", observed=jumping(16).dropna().to_numpy(), max_clusters=4)


def birth_death():
    day = np.repeat([0, 1, 2, 4], 6)
    is_newcomer = (day > 0) & (np.arange(24) % 2 == 0)
    points = np.column_stack([day, 8 * is_newcomer]) + noise(17, 24, 2) / 2
    frame = pd.DataFrame(points, columns=["east", "north"]).assign(day=day)
    dp.BirthDeathMixture("y", "day", frame, max_clusters=4)


def model_of(declare, *arguments):
    """The model of the variables that a function declares."""
    with pm.Model() as model:
        declare(*arguments)
    return model


def logp(idata, random_seed):
    """The model's joint log density at each draw of the first chain."""
    model = pm.modelcontext(None)
    untransformed = pm.model.transform.conditioning.remove_value_transforms(model)
    options = {"inputs": untransformed.value_vars, "mode": Mode("py", None)}
    function = untransformed.compile_fn(untransformed.logp(), **options)
    draws = {rv.name: idata.posterior[rv.name].values[0] for rv in model.free_RVs}
    points = (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))
    return np.array([function(point) for point in points])


def log_likelihood(idata, random_seed):
    return dp.log_likelihood(idata.copy(), "y", random_seed=random_seed).log_likelihood["y"]


def relabel(idata, random_seed):
    return dp.relabel(idata, "y", random_seed=random_seed).posterior["y_regime"]


def lineages(idata, random_seed):
    found = dp.lineages(idata, "y", random_seed=random_seed)
    return {"spans": found.spans, "paths": found.paths, "covs": found.covs}


def call(function, *arguments):
    """A public function's name, and the function of the trace and a seed that calls it."""
    return function.__name__, lambda idata, **seed: function(idata, *arguments, **seed)


def named(*results):
    return dict(r if isinstance(r, tuple) else (r.__name__, r) for r in results)


DIAGNOSTICS = call(dp.diagnostics, "y")
STATES = logp, call(dp.smooth, "y"), DIAGNOSTICS
SCORES = log_likelihood, call(dp.one_step_ahead, "y")
LABELS = call(dp.jump_probability, "e"), call(dp.coclustering, "e")
REGIMES = call(dp.regime_probability, "y"), call(dp.mean_square_stability, "y")
RESPONSES = call(dp.frequency_response, "y", [0.1, 1]), call(dp.step_response, "y", 3)
POLES, PATHS = call(dp.poles, "y"), call(dp.sample_states, "y")
FORECAST, FORECAST_ON_INPUTS = call(dp.forecast, "y", 2), call(dp.forecast, "y", 2, [1.0, -1.0])
SIMULATION = call(dp.simulate, "y", [1.0, 0.0, -1.0])
NOISE_DENSITY = call(dp.noise_density, "e", [0.0, 5.0])
MIXTURE_DENSITY = call(dp.mixture_density, "y", [[1.0, 0.0], [2.0, 8.0]], 3)

# By model: the results that the trace alone decides, and those that also draw random numbers.
# Models with fixed states have none of the latter, so that how those are simulated may change.
TRACES = {
    gaussian: (named(*STATES, *SCORES), {}),
    inputs: (named(*STATES, *SCORES, *RESPONSES), named(PATHS, FORECAST_ON_INPUTS, SIMULATION)),
    dp_mixture: (named(*STATES, *LABELS), named(*SCORES, PATHS, FORECAST, NOISE_DENSITY)),
    finite_mixture: (named(*STATES, *LABELS, log_likelihood, NOISE_DENSITY), {}),
    panel: (named(*STATES, *SCORES), named(PATHS, FORECAST)),
    mixture_panel: (named(*STATES, LABELS[0]), named(*SCORES, FORECAST)),
    switching: (named(*STATES, *REGIMES, POLES, log_likelihood), named(SCORES[1], PATHS, FORECAST)),
    jump_markov: (
        named(*STATES, *REGIMES, *RESPONSES, POLES, relabel, log_likelihood),
        named(SCORES[1], FORECAST_ON_INPUTS, SIMULATION),
    ),
    sticky_jump_markov: (named(logp, DIAGNOSTICS, *REGIMES), {}),
    nonlinear: (named(*STATES), named(PATHS, FORECAST)),
    density: (
        named(logp, DIAGNOSTICS, call(dp.coclustering, "y"), log_likelihood),
        named(call(dp.noise_density, "y", [0.0, 5.0])),
    ),
    birth_death: (
        named(logp, DIAGNOSTICS, call(dp.lineage_counts, "y"), lineages, MIXTURE_DENSITY),
        named(call(dp.forecast, "y", 1)),
    ),
}
SAMPLING = {"draws": 3, "tune": 20, "random_seed": 1, "progressbar": False}
SAMPLING |= {"compute_convergence_checks": False, "compile_kwargs": {"mode": PLAIN}}


def sample(model):
    return pm.sample(model=model, chains=2, cores=1, nuts_sampler="pymc", **SAMPLING)


def trace_results(functions, idata, model, random_seed=1):
    with model:
        return {name: f(idata, random_seed=random_seed) for name, f in functions.items()}


STREAM = np.concatenate([jumping(seed).to_numpy() for seed in range(20, 24)])
SAVED_AT = 30  # learned clusters are redrawn once before it, and once after
BASE = dp.NormalInverseWishart(3, 0.125, 3, 2)


def tracker_with_lag():
    level = dp.Level(dp.DPMixture("e", p_active=0.125, max_clusters=4))
    return dp.ParticleFilter(level, dp.Gaussian(1), 12, lag=3, random_seed=1), STREAM


def tracker_with_regimes():
    errors = dp.GaussianMixture("e", [0.875, 0.125], 0, [1.0, 25.0])
    systems, P = [dp.Level(dp.Gaussian(0.25)), dp.Level(dp.Gaussian(4))], [[0.75, 0.25], [0.5, 0.5]]
    return dp.ParticleFilter(systems, errors, 12, lag=2, random_seed=1, P=P), STREAM


def tracker_with_fixed_clusters():
    level = dp.Level(dp.DPMixture("e", 1, BASE, 0.125, max_clusters=4))
    options = {"random_seed": 1, "proposal": "prior", "learn_clusters": False}
    return dp.ParticleFilter(level, dp.Gaussian(1), 12, **options), STREAM


def mixture_with_allocations():
    return dp.SequentialMixture(1.0, BASE, 12, random_seed=1, keep_allocations=True), STREAM


def pitman_yor_mixture():
    return dp.SequentialMixture(1.0, BASE, 12, "optimal", 1, discount=0.25), STREAM


def linear_grid():
    """It is saved while it still keeps the data, to filter new grid points exactly."""
    with pm.Model() as model:
        level = dp.Level(dp.Gaussian(pm.LogNormal("step", 0, 0.5)))
        dp.StateSpace("y", level, dp.Gaussian(pm.LogNormal("sigma", 0, 0.5)), observed=STREAM)
    return dp.GridFilter(model, 6, random_seed=1), STREAM[:36]


def nonlinear_grid():
    counts = np.abs(2 * noise(24, 36)).round()
    with pm.Model() as model:
        variance, law = pm.Gamma("variance", 4, 16), lambda x, t: pm.Poisson.dist(pm.math.exp(x[0]))
        dp.NonlinearStateSpace("y", lambda x, t: x / 2, variance, law, 0, 1, steps=1)
    return dp.GridFilter(model, 8, refresh=False, random_seed=1), counts


# By function that gives a new filter and its stream, the filter's class.
CHECKPOINTS = {
    tracker_with_lag: dp.ParticleFilter,
    tracker_with_regimes: dp.ParticleFilter,
    tracker_with_fixed_clusters: dp.ParticleFilter,
    mixture_with_allocations: dp.SequentialMixture,
    pitman_yor_mixture: dp.SequentialMixture,
    linear_grid: dp.GridFilter,
    nonlinear_grid: dp.GridFilter,
}


def checkpoint_results(online, rest):
    """What a loaded filter holds, and what it gives on the rest of its stream."""
    results = {"steps": online.steps, "saved_evidence": online.log_evidence}
    results |= {"run": online.run(rest), "final_evidence": online.log_evidence}
    posterior = online.to_idata(4, random_seed=1).posterior
    results["draws"] = {name: posterior[name] for name in posterior.data_vars}
    if isinstance(online, dp.GridFilter):
        results["quantiles"] = online.quantiles()
    if isinstance(online, dp.SequentialMixture):
        results["density"] = online.density([0.0, 5.0], draws=20, random_seed=1)
    return results


def fleet_series():
    """A series for each model, and one that holds each kind of object that describes a model."""
    doses = dp.Panel([noise(25, 4), noise(26, 3)])
    systems = [
        dp.Level(dp.DPMixture("e", 1, BASE, 0.125)) + dp.Seasonal(4) + dp.Regression(doses),
        dp.Trend(dp.GaussianMixture("e", [0.5, 0.5], 0, [[1, 1], [4, 4]]), initial_cov=4),
        dp.Autoregressive([0.5], dp.Gaussian(cov=2), initial_cov="stationary"),
        dp.Cycle(4, 0.5) + dp.Convolution([1, 0.5], dp.Gaussian(dp.per_member([1, 2]))),
        dp.LinearSystem(1, 1, None, control=1, feedthrough=2, initial_mean=3, name="plant"),
    ]
    objects = [patients(), *systems, dp.JumpMarkovPrior(scale=1), dp.StickyDP()]
    series = {declare.__name__: (declare.__name__, None) for declare in TRACES}
    return series | {"point_mass": ("point_mass", None), "objects": ("gaussian", objects)}


def fleet_model(y):
    declarations = {declare.__name__: declare for declare in TRACES}
    declarations["point_mass"] = partial(nonlinear, "point_mass")
    return model_of(declarations[y[0]])


def fleet_arguments():
    """The bytecode of `step` and `reduce` is in the stored stamps, with their variables' names."""
    enclosed = dp.Level(dp.Gaussian(2)), patients(), partial(dp.forecast, steps=2)

    def step():
        return [DPMClusterStep(sweeps=2)] if "e_labels" in pm.modelcontext(None) else []

    def reduce(idata, key):
        if key == "dp_mixture":
            return idata
        return diagnostics(idata, "y") if key == "objects" else len([dp.smooth, *enclosed])

    options = SAMPLING | {"tune": 2, "chains": 1, "cores": 1, "step": step, "reduce": reduce}
    return {"build_model": fleet_model, "series": fleet_series(), **options}


def fleet_results(fits):
    posterior = fits["dp_mixture"].posterior
    with model_of(dp_mixture):
        smoothed = dp.smooth(fits["dp_mixture"], "y")
    draws = {name: posterior[name] for name in posterior.data_vars}
    return {"keys": sorted(fits), "draws": draws, "smooth": smoothed, "reduced": fits["objects"]}


# Their graphs hold default priors or quadrature nodes whose last bits depend on the processor.
ROUNDED_BY_BLAS = {"jump_markov", "sticky_jump_markov", "nonlinear"}
