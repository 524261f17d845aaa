"""`StateSpace` as a PyMC distribution."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pymc_dpssm as dp
from tests.support import tiny_mixtures as tm
from tests.support.helpers import PLAIN, jump_model, logp_at, sample, shifted_series
from tests.support.mixture_models import DATA, build_model
from tests.support.oracle import Dense

pytestmark = pytest.mark.pymc


def full_arguments(n_times=7):
    rng = np.random.default_rng(0)
    shapes = {
        "transition": (n_times, 3, 3),
        "design": (2, 3),
        "selection": (3, 2),
        "control": (3, 2),
        "feedthrough": (n_times, 2, 2),
        "inputs": (n_times, 2),
        "initial_mean": (3,),
        "start_root": (3, 3),
        "mean": (2,),
        "root": (2, 2),
        "sigma": (n_times, 2),
    }
    values = {name: rng.uniform(0.1, 0.7, shape) for name, shape in shapes.items()}
    y = rng.normal(size=(n_times, 2))
    y[1, 0] = y[4] = np.nan
    return values, y


def full_logp(y, inputs, start_root, mean, root, sigma, **system):
    noise = dp.Gaussian(cov=root @ root.T, mean=mean)
    system = dp.LinearSystem(noise=noise, initial_cov=start_root @ start_root.T, **system)
    return pm.logp(dp.StateSpace.dist(system, dp.Gaussian(sigma), inputs, steps=len(y)), y)


def dense_logp(y, inputs, start_root, mean, root, sigma, **m):
    def each(value):
        return np.broadcast_to(value, (len(y), *value.shape))

    return Dense(
        m["transition"], each(m["design"]), each(m["selection"]), inputs @ m["control"].T,
        np.einsum("tpk,tk->tp", m["feedthrough"], inputs), m["initial_mean"],
        start_root @ start_root.T, each(mean), each(root @ root.T), np.zeros(y.shape),
        sigma[:, :, None] ** 2 * np.eye(2),
    ).logp(y)  # fmt: skip


@pytest.mark.parametrize("mode", [PLAIN, "NUMBA"], ids=["python", "numba"])
@pytest.mark.filterwarnings("error:.*object mode")
def test_logp_and_every_gradient_equal_a_dense_gaussian(mode):
    values, y = full_arguments()
    tensors = {name: pt.tensor(name, shape=value.shape) for name, value in values.items()}
    logp = full_logp(y, **tensors)
    outputs = [logp, *pytensor.grad(logp, list(tensors.values()))]
    value, *gradients = pytensor.function(list(tensors.values()), outputs, mode=mode)(**values)
    assert value == pytest.approx(dense_logp(y, **values), rel=1e-8)
    for (name, array), gradient in zip(values.items(), gradients, strict=True):
        step = 1e-6 * np.random.default_rng(1).normal(size=array.shape)
        up, down = (dense_logp(y, **(values | {name: array + s})) for s in (step, -step))
        assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-5), name


def test_stationary_start_and_its_gradient():
    y, transition = np.random.default_rng(0).normal(size=8), pt.tensor("a", shape=(2, 2))
    system = dp.LinearSystem(transition, [1, 0.5], dp.Gaussian(1.0), initial_cov="stationary")
    logp = pm.logp(dp.StateSpace.dist(system, dp.Gaussian(0.5), steps=8), y)
    function = pytensor.function([transition], [logp, pytensor.grad(logp, transition)], mode=PLAIN)

    def exact(a):
        cov, h = linalg.solve_discrete_lyapunov(a, np.eye(2)), np.array([1, 0.5])
        lags = [h @ np.linalg.matrix_power(a, k) @ cov @ h for k in range(8)]
        return stats.multivariate_normal(cov=linalg.toeplitz(lags) + 0.25 * np.eye(8)).logpdf(y)

    a, step = np.array([[0.5, 0.3], [-0.2, 0.7]]), 1e-6 * np.array([[1, -2], [0.5, 1]])
    value, gradient = function(a)
    assert value == pytest.approx(exact(a), rel=1e-8)
    assert (gradient * step).sum() == pytest.approx(
        (exact(a + step) - exact(a - step)) / 2, rel=1e-5
    )
    assert function(3 * a)[0] == -np.inf


@pytest.mark.parametrize("name", ["sparse Pitman-Yor state", "bivariate DP obs"])
def test_joint_logp_is_the_real_density_and_ignores_empty_slots(name):
    tiny, labels = tm.TINY[name], np.array([0, -1, 1, 0])
    y = DATA[:, : len(tiny.H)]
    means, covs = (array[0] for array in tiny.draw_clusters(1, np.random.default_rng(0)))
    mean, cov = tiny.law_of_y(tiny.maps(4), labels, means, covs)
    seen = ~np.isnan(y.ravel())
    expected = stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(y.ravel()[seen])
    expected += np.log(tiny.label_prior(4)[tuple(labels)])
    for k in range(2):
        expected += stats.invwishart(tm.NU, tiny.scale).logpdf(covs[k])
        expected += stats.multivariate_normal(tiny.mu, covs[k] / tm.KAPPA).logpdf(means[k])
    means[2:], covs[2:] = 1e9, 0.0
    point = {"e_labels": labels.astype("int8"), "e_means": means, "e_covs": covs}
    assert logp_at(build_model(tiny, y), point) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_default_priors_follow_the_units(unit):
    y = shifted_series()
    plain, scaled = jump_model(y), jump_model(y * unit, unit)
    shift = y.count() * np.log(unit)
    expected = logp_at(plain, {}, [plain["flow"]])
    assert logp_at(scaled, {}, [scaled["flow"]]) + shift == pytest.approx(expected, rel=1e-9)


def test_prior_draws_have_the_law_of_the_model():
    tiny, count = tm.TINY["sparse Pitman-Yor state"], 3000
    model = build_model(tiny, DATA[:, :1])
    names = ["e_labels", "e_means", "e_covs", "y"]
    draws = pm.draw([model[name] for name in names], count, random_seed=0, mode=PLAIN)
    partitions, maps = [tiny.canonical(labels) for labels in draws[0].tolist()], tiny.maps(4)
    prior = tiny.label_prior(4)
    counts = [partitions.count(partition) for partition in prior]
    assert stats.chisquare(counts, count * np.array(list(prior.values()))).pvalue > 1e-3
    whitened = []
    for labels, means, covs, y in zip(*draws, strict=True):
        mean, cov = tiny.law_of_y(maps, labels, means, covs)
        whitened.append(np.linalg.solve(np.linalg.cholesky(cov), y[:, 0] - mean))
    assert stats.kstest(np.ravel(whitened), "norm").pvalue > 1e-3
    variances = stats.invgamma(tm.NU / 2, scale=tiny.scale.item() / 2)
    assert stats.kstest(draws[2][:, 0, 0, 0], variances.cdf).pvalue > 1e-3


def test_prior_and_posterior_predictive_carry_the_index(fitted):
    model, idata = jump_model(shifted_series()), fitted[1]
    prior = pm.sample_prior_predictive(5, model=model, random_seed=0)
    predictive = pm.sample_posterior_predictive(idata, model, random_seed=0, progressbar=False)
    for draws in (prior.prior_predictive["flow"], predictive.posterior_predictive["flow"]):
        assert (draws["flow_time"] == shifted_series().index).all()
        assert np.isfinite(draws).all()
    # The fitted jump is kept, not drawn anew from the prior.
    sizes = abs(predictive.posterior_predictive["flow"].diff("flow_time")).median(("chain", "draw"))
    assert sizes.values.argmax() == 29


def test_pm_data_can_change_its_values_and_length():
    def build_on(values):
        with pm.Model(coords={"day": range(len(values))}) as model:
            data = pm.Data("data", values, dims="day")
            noise = dp.GaussianMixture("e", [0.9, 0.1], 0, [0.1, 4])
            dp.StateSpace("y", dp.Level(noise, 0, 9), dp.Gaussian(1), observed=data)
        return model

    longer = np.array([1.0, 3, 0, 2, 5, 4])
    model = build_on(np.zeros(4))
    pm.set_data({"data": longer}, model, coords={"day": range(6)})
    assert logp_at(model, {}) == pytest.approx(logp_at(build_on(longer), {}))
    idata = sample(model, 5, tune=5, chains=1)
    assert idata.posterior["e_labels"].dims == ("chain", "draw", "day")
    assert dp.smooth(idata, "y", model=model).sizes["time"] == 6


def test_two_in_one_model_with_dims_and_a_graph():
    y = np.random.default_rng(0).normal(size=(6, 2))
    with pm.Model(coords={"year": range(2000, 2006), "site": ["a", "b"]}) as model:
        sigma = pm.HalfNormal("sigma")
        level = dp.Level(dp.DPMixture("jumps"))
        dp.StateSpace("one", level, dp.Gaussian(sigma), observed=y[:, 0], dims="year")
        with pm.Model("inner"), pytest.warns(dp.IdentifiabilityWarning):
            levels = dp.Level(dp.Gaussian([1, 2]))
            dp.StateSpace("two", levels, dp.DPMixture("e"), observed=y, dims=("year", "site"))
    assert model.named_vars_to_dims["inner::two"] == ("year", "site")
    assert model.named_vars_to_dims["inner::e_labels"] == ("year",)
    graph = pm.model_to_graphviz(model).source
    assert "sigma -> one" in graph
    assert "jumps_labels -> one" in graph
    assert "StateSpace" in model.str_repr()
    assert np.isfinite(logp_at(model, {}))


def test_nutpie_and_pymc_agree_on_a_gaussian_model():
    y = shifted_series().to_numpy()
    with pm.Model() as model:
        level = dp.Level(dp.Gaussian(pm.HalfNormal("walk")), initial_mean=0, initial_cov=9)
        dp.StateSpace("y", level, dp.Gaussian(1.0), observed=y)
    grid, seen = np.linspace(0.01, 3, 300), ~np.isnan(y)
    shared = np.minimum.outer(*[np.arange(1, 61)[seen]] * 2)
    laws = (stats.multivariate_normal(cov=9 + s**2 * shared + np.eye(59)) for s in grid)
    weights = np.exp([law.logpdf(y[seen]) for law in laws]) * stats.halfnorm.pdf(grid)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    for sampler in ("nutpie", "pymc"):
        draws = sample(model, 1000, nuts_sampler=sampler).posterior["walk"]
        assert_allclose(draws.mean(), mean, atol=4 * sd / np.sqrt(500))
