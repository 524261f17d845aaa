"""`dp.sample` returns what `pm.sample()` does, for any seed, number of cores and data."""

import _thread
import logging
import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pymc.exceptions import SamplingError
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm._compat import trace_group
from pymc_dpssm.graphs.cache import FUNCTIONS
from pymc_dpssm.kernels.chain.run import ITERATIONS
from pymc_dpssm.sampling import sample as sampling
from tests.mixture.test_invariance import enumeration_score
from tests.support.helpers import PLAIN, jump_model, shifted_series
from tests.support.mixture_models import DATA, LIMIT, build_model
from tests.support.tiny_mixtures import TINY

pytestmark = pytest.mark.pymc


def sample(model, draws=200, **options):
    settings = {"tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
    return dp.sample(draws, model=model, **settings | options)


def posterior(idata):
    return trace_group(idata, "posterior")


def layout(idata, group):
    found = trace_group(idata, group)
    return {name: (v.dims, v.shape, v.dtype) for name, v in found.items()}, set(found.attrs)


def joint_logp(model, idata, draw):
    """PyMC's own logp at a draw of the first chain, with the transforms' Jacobians."""
    point = {}
    for variable in model.free_RVs:
        value = posterior(idata)[variable.name].values[0, draw]
        if (transform := model.rvs_to_transforms[variable]) is not None:
            value = transform.forward(pt.as_tensor(value), *variable.owner.inputs).eval(mode=PLAIN)
        point[model.rvs_to_values[variable].name] = value
    return model.compile_logp(mode=PLAIN)(point)


@pytest.fixture(scope="module")
def compiled(fitted):
    return sample(fitted[0])


def test_the_result_has_pm_samples_form_and_posterior(fitted, compiled):
    model, plain = fitted
    assert type(compiled) is type(plain)
    for group in ("posterior", "sample_stats", "observed_data"):
        assert layout(compiled, group) == layout(plain, group)
    assert list(posterior(compiled)) == list(posterior(plain))
    assert posterior(compiled).coords.to_dataset().equals(posterior(plain).coords.to_dataset())
    for name in ("sigma", "shocks_alpha", "shocks_n_clusters"):
        batches = [posterior(fit)[name].values.reshape(20, -1).mean(1) for fit in (compiled, plain)]
        assert abs(stats.ttest_ind(*batches).statistic) < LIMIT
    assert dp.jump_probability(compiled, "shocks", model=model)[30] > 0.95


def test_the_statistics_describe_the_draw(fitted, compiled):
    model, statistics = fitted[0], compiled.sample_stats
    assert_allclose(statistics["lp"][0, 7], joint_logp(model, compiled, 7))
    assert_array_equal(statistics["n_clusters"], posterior(compiled)["shocks_n_clusters"])
    assert 0.6 < statistics["acceptance_rate"].mean() < 0.95
    assert 0 < statistics["shift_accept"].mean() < 1
    assert (statistics["perf_counter_diff"] > 0).all() and (statistics["dpssm_format"] == 1).all()
    careful = sample(model, target_accept=0.99).sample_stats
    assert careful["step_size"].max() < statistics["step_size"].min()


def test_a_seed_gives_the_same_draws_on_any_number_of_cores(fitted, compiled):
    for cores in (1, 3):
        again = posterior(sample(fitted[0], chains=3, cores=cores))
        xr.testing.assert_equal(again.isel(chain=[0, 1]), posterior(compiled))
    assert len(set(again["sigma"].values[:, 0])) == 3
    assert not posterior(sample(fitted[0], random_seed=2)).equals(posterior(compiled))


@pytest.mark.parametrize(("length", "unit"), [(500, 0.5), (31, 1.0), (60, 1.5), (200, 731.9)])
def test_other_data_lengths_and_priors_compile_nothing(compiled, length, unit):
    y = unit * (np.random.default_rng(0).normal(size=length) + 9 * (np.arange(length) > 20))
    before, idata = FUNCTIONS.compiled, sample(model := jump_model(y, unit), 50, tune=100)
    assert FUNCTIONS.compiled == before
    assert_allclose(idata.sample_stats["lp"][0, 3], joint_logp(model, idata, 3))
    assert 0.6 < posterior(idata)["sigma"].mean() / unit < 1.4


def normal_model(y, mean=0, sd=1, shape=2):
    with pm.Model() as model:
        mu, data = pm.Normal("mu", mean, sd), pm.Data("data", y)
        pm.Normal("y", mu, pm.Gamma("sigma", shape, 1), observed=data)
        pm.Deterministic("residuals", (data - mu)[::-1])
    return model


def test_a_priors_numbers_and_pm_data_are_read_anew_at_each_call():
    sample(normal_model(np.zeros(20)), 5, tune=5)
    before = FUNCTIONS.compiled
    for numbers in [(1, 2, 1), (-2.5, 0.5, 3), (1e3, 700.3, 1.7)]:
        model = normal_model(np.arange(15.0), *numbers)
        pm.set_data({"data": (y := np.sin(np.arange(40.0)))}, model)
        idata = sample(model, 5, tune=50)
        assert_allclose(idata.sample_stats["lp"][0, 4], joint_logp(model, idata, 4), rtol=1e-6)
        found = posterior(idata)
        assert_allclose(found["residuals"][1, 2], (y - found["mu"].values[1, 2])[::-1])
    assert FUNCTIONS.compiled == before


def test_labels_follow_the_enumerated_posterior():
    tiny, y = TINY["panel DP state"], DATA[:, :1]
    labels = posterior(sample(build_model(tiny, y), 4000, chains=1))["e_labels"].values
    assert enumeration_score(tiny, y, labels.reshape(4000, -1)[:, :4].tolist()) < LIMIT


def test_regimes_and_a_chain_without_a_series_follow_their_exact_laws():
    """With no memory in the state, the posterior of each regime is Bayes' rule on its own time."""
    y, sds = np.array([0.1, 2.5, -0.4, 4.0, 1.0]), np.array([0.5, 2.0])
    with pm.Model() as model:
        regime = dp.MarkovChain("z", [[0.7, 0.3], [0.7, 0.3]], steps=len(y))
        systems = [dp.Autoregressive(0.0, dp.Gaussian(sd), 0, 1) for sd in sds]
        dp.SwitchingStateSpace("y", regime, systems, dp.Gaussian(0.5), observed=y)
        dp.MarkovChain("alone", [[0.9, 0.1], [0.4, 0.6]], [1, 0], steps=3)
    idata = sample(model, 2000, tune=1)
    weights = [0.7, 0.3] * stats.norm.pdf(y[:, None], 0, np.hypot(sds, 0.5))
    for name, exact in {"z": weights[:, 1] / weights.sum(1), "alone": [0, 0.1, 0.15]}.items():
        assert_allclose(posterior(idata)[name].mean(["chain", "draw"]), exact, atol=LIMIT / 126)
    assert set(idata.sample_stats) == {"regime_change", "dpssm_format"}


@pytest.mark.filterwarnings("ignore:Found chain dimension to be longer")
@pytest.mark.filterwarnings("ignore:More chains")
def test_initvals_and_var_names_are_followed():
    model, starts = normal_model(np.zeros(20)), [{"mu": 500.0}, {"mu": -500.0}]
    found = posterior(sample(model, 1, tune=0, initvals=starts, var_names=["mu"]))
    assert list(found) == ["mu"]
    assert_allclose(found["mu"][:, 0], [500, -500], rtol=0.5)


@pytest.mark.filterwarnings("ignore:invalid value encountered in scalar divide")
def test_divergences_and_a_full_mixture_are_never_silent(caplog):
    with pytest.warns(dp.ClusterLimitWarning, match="max_clusters=14"):
        y = np.cumsum(np.random.default_rng(0).standard_cauchy(300))
        idata = sample(jump_model(y, 0.1, max_clusters=14, discount=0.8), 50, tune=50)
    assert idata.sample_stats["cluster_limit_reached"].any()
    with caplog.at_level(logging.INFO, "pymc"):
        sample(normal_model(np.sin(np.arange(5000.0))), 100, tune=0)
    assert "divergences after tuning" in caplog.text and "at least 4 chains" in caplog.text


def test_ctrl_c_returns_the_draws_so_far(monkeypatch, ctrl_c, capsys):
    chain_class, made = sampling.Chain, threading.Event()

    def press_after_some_draws(chain):
        while chain.progress[ITERATIONS] < 300:
            made.wait(0.01)
        _thread.interrupt_main()

    def watched(*arguments):
        threading.Thread(
            target=press_after_some_draws, args=[chain := chain_class(*arguments)]
        ).start()
        return chain

    model = normal_model(np.sin(np.arange(20.0)))
    monkeypatch.setattr(sampling, "Chain", watched)
    stopped = posterior(sample(model, 2_000_000, chains=1, progressbar=True))
    monkeypatch.undo()
    assert 100 <= stopped.sizes["draw"] < 2_000_000
    assert "/2000200" in capsys.readouterr().out
    xr.testing.assert_equal(stopped, posterior(sample(model, stopped.sizes["draw"], chains=1)))


def with_a_coin():
    pm.Normal("y", pm.Bernoulli("coin", 0.5), observed=0.3)


def with_named_axes():
    pm.modelcontext(None).add_coord("place", range(2))
    pytest.importorskip("pymc.dims").Normal("x", dims="place")


def with_python_code():
    twice = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(2 * x))
    pm.Deterministic("twice", twice(pm.Normal("x")))


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (with_a_coin, "'coin' needs the step BinaryGibbs"),
        (with_python_code, "runs only in Python"),
        (with_named_axes, "no plain tensor"),
    ],
)
def test_another_model_goes_to_pm_sample_with_the_reason(declare, reason, caplog, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **options: options)
    with pm.Model() as model:
        declare()
        passed = dp.sample(7, tune=3, random_seed=5)
    assert (passed["draws"], passed["tune"], passed["random_seed"]) == (7, 3, 5)
    assert passed["model"] is model and reason in caplog.text


@pytest.mark.parametrize(
    "option",
    [
        {"draws": 0},
        {"tune": -1},
        {"chains": 0},
        {"cores": 0},
        {"target_accept": 1},
        {"var_names": ["nu"]},
    ],
)
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        dp.sample(model=normal_model(np.zeros(20)), **option)


def test_an_impossible_start_is_pymcs_error():
    with pytest.raises(SamplingError, match="Initial evaluation"):
        sample(normal_model(np.full(20, 1e200)))
    with normal_model(np.zeros(20)) as model:
        pm.Exponential("apart", 1, observed=-1.0)
    with pytest.raises(SamplingError, match="Initial evaluation"):
        sample(model)


def test_a_step_follows_new_data_and_new_points():
    """It keeps its arrays between draws, so they could go stale."""
    with pm.Model() as model:
        y = pm.Data("data", shifted_series().fillna(0).to_numpy())
        level = dp.Level(dp.DPMixture("e", pm.Gamma("alpha", 2, 2), p_active=0.05))
        dp.StateSpace("y", level, dp.Gaussian(pm.HalfNormal("sigma")), observed=y)
        step = dp.DPMClusterStep(compile_kwargs={"mode": PLAIN})
        logp = model.compile_logp(model["y"], mode=PLAIN)
        for length in (60, 45):
            pm.set_data({"data": y.get_value()[:length]})
            step.set_rng(np.random.default_rng(0))
            point = model.initial_point()
            for log_sigma in (0.0, 1.0, -0.5):
                point, (statistics,) = step.step(point | {"sigma_log__": np.array(log_sigma)})
                assert_allclose(statistics["data_logp"], logp(point))
