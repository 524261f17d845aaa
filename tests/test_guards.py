"""What would be wrong in silence gets a warning or a refusal that names it."""

import warnings
from contextlib import contextmanager

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.sampling import mcmc
from pymc.variational.opvi import ParametrizationError

import pymc_dpssm as dp
from pymc_dpssm._compat import PYMC6, set_trace_group, trace_group
from pymc_dpssm.distributions.base.trace_format import INPUTS_ATTR
from pymc_dpssm.distributions.binding.data_warnings import warn_about_data
from pymc_dpssm.distributions.binding.input_summaries import record_inputs
from tests.support.helpers import PLAIN, as_idata, fixed_trace, sample

RNG = np.random.default_rng(0)
Y, OTHER, X = RNG.normal(size=30), RNG.normal(size=30), RNG.normal(size=(30, 2))
UNIT, KNOWN = dp.Gaussian(1.0), {"initial_mean": 0, "initial_cov": 1}
QUICK = {"draws": 2, "tune": 0, "chains": 1, "compile_kwargs": {"mode": PLAIN}}


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@contextmanager
def stopped_by(message):
    """Expect a warning, and spare the run that would follow it."""
    with no_warning(), pytest.raises(UserWarning, match=message):
        yield


def built(declare, *arguments, **data):
    with pm.Model() as model:
        declare(*arguments, **data)
    return model


def level(**data):
    dp.StateSpace(
        "y", dp.Level(dp.Gaussian(pm.HalfNormal("q"))), dp.Gaussian(pm.HalfNormal("r")), **data
    )


def jumps(**data):
    system = dp.Level(dp.DPMixture("e", p_active=0.1), **KNOWN)
    dp.StateSpace("y", system, dp.Gaussian(pm.HalfNormal("r")), **data)


def switching(**data):
    regime = dp.MarkovChain("s", [[0.9, 0.1], [0.1, 0.9]], steps=30)
    noises = [dp.Gaussian(pm.HalfNormal("r")), UNIT]
    dp.SwitchingStateSpace("y", regime, [dp.Level(UNIT)] * 2, noises, observed=data.get("observed"))


def lineages(**data):
    dp.BirthDeathMixture("y", np.arange(30) // 10, data.get("observed"))


def plant(**data):
    dp.JumpMarkovSystem("y", 2, 1, **data)


DEFAULTS = {
    "start of 'level'": level,
    "start of 'level',": switching,
    "base measure of 'e'": jumps,
    "base measure,": lambda **data: dp.DPMixtureDensity("y", **data),
    "priors of its clusters": lineages,
    "`prior`": plant,
}


@pytest.mark.parametrize("prior", DEFAULTS)
def test_data_that_come_later_are_held_against_each_default_prior(prior):
    empty, message = built(DEFAULTS[prior], steps=30), f"'y' lie outside .* default {prior}"
    for factor in (1e-5, 100):
        with pytest.warns(UserWarning, match=message):
            warn_about_data(pm.observe(empty, {"y": factor * Y}))
    with no_warning():
        warn_about_data(empty)
        warn_about_data(pm.observe(empty, {"y": Y}))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("prior", [prior for prior in DEFAULTS if DEFAULTS[prior] is not lineages])
def test_set_data_warns_only_of_another_scale(prior, unit):
    with pm.Model() as model:
        DEFAULTS[prior](observed=pm.Data("data", unit * (Y + 50)))
    with no_warning():
        for values in (Y + 50, OTHER + 50, np.full(30, np.nan)):
            pm.set_data({"data": unit * values}, model)
            warn_about_data(model)
    pm.set_data({"data": unit * 100 * (Y + 50)}, model)
    with pytest.warns(UserWarning, match=f"default {prior}"):
        warn_about_data(cloudpickle.loads(cloudpickle.dumps(model)))


def test_a_shift_alone_leaves_a_start_but_no_base_measure_of_steps():
    with pytest.warns(UserWarning, match="distance from the start's mean is 1e.03, .* for 1\\."):
        warn_about_data(pm.observe(built(level, steps=30), {"y": Y + 1000}))
    with no_warning():
        warn_about_data(pm.observe(built(jumps, steps=30), {"y": Y + 1000}))


def test_priors_that_were_given_are_left_alone():
    base = dp.NormalInverseWishart(scale=1)
    for declare in (
        lambda: dp.StateSpace("y", dp.Level(initial_cov="diffuse"), UNIT, steps=30),
        lambda: dp.StateSpace("y", dp.Level(dp.DPMixture("e", base=base), **KNOWN), UNIT, steps=30),
        lambda: dp.DPMixtureDensity("y", base=base, steps=30),
    ):
        with no_warning():
            warn_about_data(pm.observe(built(declare), {"y": 1000 * Y}))


def test_regressors_and_inputs_on_another_scale_warn_too():
    with pm.Model() as model:
        x = pm.Data("x", X)
        dp.StateSpace("y", dp.Level() + dp.Regression(x, name="b"), UNIT, observed=Y)
        dp.JumpMarkovSystem("z", 2, 1, x, Y)
    with no_warning():
        warn_about_data(model)
    pm.set_data({"x": X * [1, 1e-3]}, model)
    with pytest.warns(UserWarning, match="outside the scale") as caught:
        warn_about_data(model)
    first, second = (str(warning.message) for warning in caught)
    assert "start of 'b'" in first and "in `X`" in first
    assert "'z'" in second and "in `inputs`" in second


def test_each_member_of_a_panel_has_its_own_scale():
    def panel(b):
        return dp.Panel({"a": pd.Series(Y), "b": pd.Series(b)})

    with no_warning():
        warn_about_data(built(level, observed=panel(1e6 * Y)))
    with pytest.warns(UserWarning, match="default start"):
        warn_about_data(pm.observe(built(level, steps=panel(Y)), {"y": np.stack([Y, 1e3 * Y])}))
    with pytest.warns(UserWarning, match="member 'b' of 'y' are constant, at 2,"):
        warn_about_data(built(level, observed=panel(np.full(30, 2.0))))


@pytest.mark.pymc
@pytest.mark.parametrize("run", [pm.sample, pm.find_MAP, pm.fit, pm.sample_smc, dp.GridFilter])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_every_way_to_fit_warns_of_the_data(run):
    with stopped_by("'y' lie outside the scale of the default start"):
        run(model=pm.observe(built(level, steps=30), {"y": 1000 + 100 * Y}))


@pytest.mark.parametrize("value", [5.0, 0.0, -3e9])
def test_a_stuck_sensor_gives_its_constant_and_a_warning(value):
    model = built(level, observed=np.full(36, value))
    trace = fixed_trace(model, q=4e-154, r=1.5e-154)  # where NUTS ends up
    with pytest.warns(UserWarning, match="'y' are constant.* noise cannot be learned") as caught:
        states = dp.smooth(trace, "y", model=model)
        paths = dp.sample_states(trace, "y", model=model)
        future = dp.forecast(trace, "y", 3, model=model)
    assert {warning.filename for warning in caught} == {__file__}
    for found in (states.signal_mean, paths.signal, future.observed, states.signal_sd + value):
        assert_allclose(found, value, rtol=1e-12, atol=1e-60)


def test_other_exact_fits_warn_too_but_known_noise_and_counts_do_not():
    def line(noise):
        dp.StateSpace("y", dp.Trend(), dp.Gaussian(noise()), observed=np.arange(20.0))

    model = built(line, lambda: pm.HalfNormal("r"))
    with pytest.warns(UserWarning, match="fits the data of 'y' exactly"):
        future = dp.forecast(fixed_trace(model, r=1e-154), "y", 2, model=model)
    assert_allclose(future.observed.squeeze(), [20, 21])
    with no_warning(), pm.Model() as other:
        dp.smooth(fixed_trace(model, r=1e-3), "y", model=model)
        dp.StateSpace("y", dp.Level(UNIT), UNIT, observed=np.ones(9))
        q, law = pm.HalfNormal("q"), lambda x, t: pm.Poisson.dist(np.exp(x[0]))
        dp.NonlinearStateSpace("z", lambda x, t: x, q, law, 0, 1, observed=np.zeros(9))
        warn_about_data(other)


def test_a_stuck_sensor_under_a_nonlinear_model_gives_its_constant():
    with pm.Model() as model:
        q, r, y = pm.HalfNormal("q"), pm.HalfNormal("r"), np.full(36, 5.0)
        law = lambda x, t: pm.Normal.dist(x[0], r)  # noqa: E731
        dp.NonlinearStateSpace("y", lambda x, t: x, q**2, law, 0, 100, observed=y)
    with pytest.warns(UserWarning, match="'y' are constant"):
        states = dp.smooth(fixed_trace(model, q=4e-154, r=1.5e-154), "y", model=model)
    assert_allclose(states.state_mean, 5)


LABELLED = {"e_labels": jumps, "s": switching, "y_labels": lineages, "y_regime": plant}


@pytest.mark.parametrize("name", LABELLED)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_methods_without_steps_name_the_variables_that_they_cannot_fit(name):
    model = built(LABELLED[name], observed=Y)
    for run in (pm.find_MAP, pm.sample_smc):
        with stopped_by(f"pm.{run.__name__} cannot fit .*'{name}'"):
            run(model=model)
    with pytest.raises(ParametrizationError, match=name):
        pm.fit(model=model)


@pytest.mark.pymc
@pytest.mark.parametrize("name", LABELLED)
def test_a_step_of_pymc_is_warned_of_where_it_takes_our_variables(name):
    with built(LABELLED[name], observed=Y) as model:
        step = pm.Metropolis([model[name]], compile_kwargs={"mode": PLAIN})
        with stopped_by(f"`step` gives '{name}' to Metropolis"):
            pm.sample(step=[pm.step_methods.CompoundStep([step])])


def test_steps_on_their_proper_variables_are_not_warned_of():
    options = {"compile_kwargs": {"mode": PLAIN}}
    with built(jumps, observed=Y) as model, no_warning():
        steps = [pm.Metropolis([model["r"]], **options), dp.DPMClusterStep(**options)]
        mcmc.assign_step_methods(model, steps)


@pytest.mark.pymc
@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_the_jax_samplers_are_refused(sampler):
    with pytest.raises(NotImplementedError, match=f"'{sampler}'` needs JAX, .* of 'y'"):
        pm.sample(model=built(level, observed=Y), nuts_sampler=sampler)


@pytest.mark.pymc
def test_jax_as_a_backend_is_refused():
    nutpie = {"backend": "jax"} if PYMC6 else {"nuts_sampler_kwargs": {"backend": "jax"}}
    own = {"compile_kwargs": {"mode": "JAX"}, "nuts_sampler": "pymc"}
    for declare, options in [
        (level, nutpie | {"nuts_sampler": "nutpie"}),
        (level, own),
        (jumps, own),
    ]:
        with pytest.raises(NotImplementedError, match="backend that was asked for needs JAX"):
            pm.sample(model=built(declare, observed=Y), **options)


@pytest.mark.pymc
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pymc_s_log_likelihood_points_to_ours():
    with built(level, observed=Y) as model:
        pm.Normal("other", model["q"], observed=Y)
        idata, message = as_idata(fixed_trace(model, q=1, r=1)), r"dp.log_likelihood\(idata, 'y'\)"
        with stopped_by(message):
            pm.compute_log_likelihood(idata)
        with stopped_by(message):
            pm.to_inference_data(prior={"q": np.ones(2)}, log_likelihood=True)
        with no_warning():
            options = {"progressbar": False, "compile_kwargs": {"mode": PLAIN}}
            pm.compute_log_likelihood(idata, var_names=["other"], **options)
            pm.stats.compute_log_prior(idata, **options)


@pytest.mark.pymc
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_model_without_our_variables_is_left_alone():
    with pm.Model() as model, no_warning():
        pm.Normal("y", pm.Bernoulli("k", 0.5), observed=np.ones(9))
        step = pm.Metropolis(compile_kwargs={"mode": PLAIN})
        idata = sample(model, step=step, compute_convergence_checks=False, **QUICK)
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={"mode": PLAIN})
    assert not trace_group(idata, "observed_data").y.attrs


def driven(x=X, u=OTHER, gain=1.0):
    system = dp.LinearSystem(0.5, 1, UNIT, control=1) + dp.Regression(
        x * pm.HalfNormal("g", gain), name="b"
    )
    dp.StateSpace("y", system, UNIT, u, Y)


@pytest.mark.pymc
def test_a_saved_trace_is_refused_for_other_inputs_or_regressors(tmp_path):
    sample(built(driven), nuts_sampler="pymc", compute_convergence_checks=False, **QUICK).to_netcdf(
        tmp_path / "fit.nc"
    )
    idata = az.from_netcdf(tmp_path / "fit.nc")
    for same in ({}, {"x": X * (1 + 1e-15)}, {"gain": 7.0}):
        dp.smooth(idata, "y", model=built(driven, **same))
    for changes in (
        {"x": X[:, ::-1]},
        {"x": X[::-1]},
        {"x": X + 1e-4 * np.eye(30, 2)},
        {"u": -OTHER},
    ):
        words = "the `X` of 'b'" if "x" in changes else "`inputs`"
        with pytest.raises(ValueError, match=f"fitted to other values of {words}"):
            dp.smooth(idata, "y", model=built(driven, **changes))
    del idata["observed_data"]["y"].attrs[INPUTS_ATTR]  # as in a trace of release 0.1.0
    assert isinstance(dp.smooth(idata, "y", model=built(driven, u=-OTHER)), xr.Dataset)


@pytest.mark.validate
def test_nutpie_s_trace_records_the_inputs_too():
    pytest.importorskip("nutpie")
    idata = sample(built(driven), 5, tune=5, chains=1, nuts_sampler="nutpie")
    with pytest.raises(ValueError, match="other values of `inputs`"):
        dp.smooth(idata, "y", model=built(driven, u=-OTHER))


def recorded(model):
    """A trace with the model's data and their record, as sampling leaves it."""
    prior = pm.to_inference_data(prior={"r": np.ones(2)}, model=model)
    idata = as_idata(fixed_trace(model, r=1))
    set_trace_group(idata, "observed_data", trace_group(prior, "observed_data"))
    record_inputs(idata, model)
    return idata


def nonlinear(u=OTHER, x=X):
    u, x, r = pt.as_tensor(u), pt.as_tensor(x), pm.HalfNormal("r")
    law = lambda state, t: pm.Normal.dist(state[0] + x[t] @ [1, 2], r)  # noqa: E731
    dp.NonlinearStateSpace("y", lambda state, t: state + (r * u)[t], 1, law, 0, 1, observed=Y)


def test_a_trace_is_refused_for_other_arrays_in_a_nonlinear_model():
    idata = recorded(built(nonlinear))
    dp.forecast(idata, "y", 30, model=built(nonlinear, np.tile(OTHER, 2), np.vstack([X, X])))
    for argument, changes in {"transition": {"u": -OTHER}, "observation": {"x": X[::-1]}}.items():
        with pytest.raises(ValueError, match=f"other values of an array that `{argument}` indexes"):
            dp.smooth(idata, "y", model=built(nonlinear, **changes))


def test_a_trace_is_refused_for_other_gaps():
    def visits(unit):
        y = pd.Series(Y, np.arange(30) ** 2)
        dp.StateSpace(
            "y", dp.Level(UNIT), dp.Gaussian(pm.HalfNormal("r")), observed=y, time_unit=unit
        )

    dp.smooth(idata := recorded(built(visits, 1)), "y", model=built(visits, 1))
    with pytest.raises(ValueError, match="other values of the times, or of `time_unit`"):
        dp.smooth(idata, "y", model=built(visits, 7))


def tracker(noise=UNIT, **options):
    return dp.ParticleFilter(dp.Level(noise, **options), UNIT, 5, random_seed=0, like=Y)


STREAMS = {
    "start": (tracker, Y + 1000),
    "base measure of 'e'": (lambda: tracker(dp.DPMixture("e", p_active=0.1), **KNOWN), Y / 100),
    "base measure,": (lambda: dp.SequentialMixture(1, None, 5, random_seed=0, like=Y), Y / 100),
    "start of 'level'": (lambda: dp.GridFilter(built(level, observed=Y), 9, predict=False), Y + 50),
}


@pytest.mark.parametrize("prior", STREAMS)
@pytest.mark.filterwarnings("ignore::pymc_dpssm.AccuracyWarning")
def test_a_stream_is_held_against_each_default_prior_once(prior, tmp_path):
    make, values = STREAMS[prior]
    (online := make()).save(tmp_path / "new.npz")

    def complaints(feed):
        online.load(tmp_path / "new.npz")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            feed()
        return [f"default {prior}" in str(w.message) for w in caught if "scale" in str(w.message)]

    assert complaints(lambda: [online.run(values), online.run(values)]) == [True]
    assert complaints(lambda: [online.update(value) for value in values]) == [True]
    assert complaints(lambda: [online.run(OTHER), online.run(values)]) == []


@pytest.mark.validate
@pytest.mark.parametrize("run", [pm.sample, dp.sample])
def test_sampling_a_stuck_sensor_gives_its_constant_and_a_warning(run):
    with built(level, observed=np.full(36, 5.0)), pytest.warns(UserWarning, match="are constant"):
        idata = run(300, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
        assert_allclose(dp.smooth(idata, "y").signal_mean, 5)
        assert_allclose(dp.forecast(idata, "y", 3).observed, 5)
