"""A sparse `Regression`, whose move is checked against enumeration with dense Gaussians."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_dpssm as dp
from pymc_dpssm.kernels.augmented import inclusion
from tests.support.helpers import PLAIN, fixed_trace, logp_at, sample

pytestmark = pytest.mark.pymc
RNG = np.random.default_rng(0)
X = RNG.normal(size=(8, 4))
X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
Y = 1.5 * X[:, 0] + RNG.normal(size=8)
Y[3] = np.nan
CHANCES, MEANS, VARIANCES = np.array([[0.3, 0.5, 0.6, 0.4], [1, 0, -0.5, 0], [1, 4, 0.5, 2]])
SUBSETS = np.array(list(itertools.product([0, 1], repeat=4)), np.int8)
SLAB = {"initial_mean": MEANS, "initial_cov": VARIANCES, "sparse": True, "p_include": CHANCES}
NAME, TIMES = "y_regression_included", np.arange(1.0, 9)


def law(subset, sigma=1.0, times=TIMES):
    """The mean and covariance of the data: a random walk, a season of two, and these columns."""
    signs = (-1.0) ** np.arange(8) * (times is TIMES)
    cov = 1 + 0.09 * np.minimum.outer(times, times) + np.outer(signs, signs)
    return X @ (subset * MEANS), cov + (X * subset * VARIANCES) @ X.T + sigma**2 * np.eye(8)


def log_joint(subset, members=(Y,), **options):
    (mean, cov), total = law(subset, **options), stats.bernoulli.logpmf(subset, CHANCES).sum()
    for y in members:
        seen = ~np.isnan(y)
        total += stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(y[seen])
    return total


def exact(**options):
    return special.softmax([log_joint(subset, **options) for subset in SUBSETS])


def build(observed=Y, sigma=lambda: 1.0, **options):
    with pm.Model() as model:
        system = dp.Level(dp.Gaussian(0.3), 0, 1)
        if not options:
            system += dp.Seasonal(2, None, 0, 1)
        system += dp.Regression(X, **SLAB)
        dp.StateSpace("y", system, dp.Gaussian(sigma()), observed=observed, **options)
    return model


def bound(model):
    """The model's compiled draw, its point, and the arguments of its kernel."""
    step = dp.InclusionStep(model=model, rng=1, compile_kwargs={"mode": PLAIN})
    arrays = step.bound_to(model.initial_point())
    return arrays.run, arrays.point, arrays.bound.calls[-1].arguments


def p_value(draws, probabilities):
    """Of a chi-square test of independent subsets, with the rare ones pooled."""
    counts = np.bincount(np.array(draws) @ [8, 4, 2, 1], minlength=16)
    expected = len(draws) * probabilities
    groups = np.where(
        expected < 10, np.argmin(np.where(expected < 10, np.inf, expected)), range(16)
    )
    counts, expected = (
        np.bincount(groups, weights)[np.unique(groups)] for weights in (counts, expected)
    )
    return stats.chisquare(counts, expected).pvalue


def test_logp():
    model = build()
    for subset in SUBSETS[[0, 6, 15]]:
        assert logp_at(model, {NAME: subset}) == pytest.approx(log_joint(subset), rel=1e-10)


UNEVEN = np.array([1, 1.5, 4, 4.2, 9, 20, 21, 30])
CASES = {
    "one series": (lambda: build(), {}),
    "panel": (lambda: build(dp.Panel([Y, Y[::-1]])), {"members": (Y, Y[::-1])}),
    "irregular": (lambda: build(pd.Series(Y, UNEVEN), time_unit=1), {"times": UNEVEN}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_chain_matches_enumeration(case):
    arguments, draws = bound(CASES[case][0]())[2], []
    for _ in range(3000):
        for _ in range(3):
            inclusion.draw_inclusion(*arguments)
        draws.append(arguments[5].copy())
    assert p_value(draws, exact(**CASES[case][1])) > 1e-3


def geweke(draw, n_chains):
    """The p-value that fresh data and draws, in turn, keep subsets from the prior at their law."""
    arguments, rng, ends = bound(build())[2], np.random.default_rng(1), []
    y, included = arguments[1], arguments[5]
    laws = {tuple(s): (law(s)[0], np.linalg.cholesky(law(s)[1])) for s in SUBSETS}
    for _ in range(n_chains):
        included[:] = rng.random(4) < CHANCES
        for _ in range(3):
            mean, root = laws[tuple(included)]
            y[:, 0] = mean + root @ rng.normal(size=8)
            draw(*arguments)
        ends.append(included.copy())
    return p_value(ends, stats.bernoulli.pmf(SUBSETS, CHANCES).prod(axis=1))


def test_fresh_data_and_draws_keep_the_prior():
    assert geweke(inclusion.draw_inclusion, 3000) > 1e-3


@pytest.mark.parametrize("broken", [None, "_sweep", "_exchange"])
def test_a_wrong_ratio_in_either_move_is_noticed(broken, monkeypatch):
    for name, helper in list(vars(inclusion).items()):
        if (name.startswith("_") or name == "member_rows") and hasattr(helper, "py_func"):
            monkeypatch.setattr(inclusion, name, helper.py_func)
    if broken:
        move = getattr(inclusion, broken)

        def with_reversed_prior(regression, *others):
            return move(regression._replace(log_odds=-regression.log_odds), *others)

        monkeypatch.setattr(inclusion, broken, with_reversed_prior)
    assert (geweke(inclusion.draw_inclusion.py_func, 250) < 1e-3) == bool(broken)


def test_twin_columns_take_turns_and_forced_ones_stay():
    x = 1e3 + RNG.normal(size=(60, 3))
    with pm.Model() as model:
        regression = dp.Regression(x[:, [0, 0, 1, 2]], sparse=True, p_include=[1e-6, 1e-6, 1, 0])
        y = x[:, 0] + x[:, 2] + 1e-4 * RNG.normal(size=60)
        dp.StateSpace("y", dp.Level() + regression, dp.Gaussian(1e-4), observed=y)
    (run, point, _), draws = bound(model), []
    for _ in range(400):
        run()
        draws.append(point[NAME].copy())
    assert_allclose(np.mean(draws, axis=0), [0.5, 0.5, 1, 0], atol=0.1)
    assert_array_equal(np.sum(draws, axis=1), 2)


def test_results_have_zeros_for_columns_that_are_left_out():
    table = pd.DataFrame(X, columns=list("abcd"))
    with pm.Model() as model:
        chances = pd.Series(CHANCES, table.columns)[::-1]
        regression = dp.Regression(table, **SLAB | {"p_include": chances})
        dp.StateSpace("y", regression, dp.Gaussian(1), observed=Y)
        assert_array_equal(regression.p_include.typical, CHANCES)
        trace = fixed_trace(model, **{NAME: [0, 1, 0, 1]})
        found = dp.inclusion_probability(trace, "y").to_series()
        assert found.to_dict() == {"a": 0, "b": 1, "c": 0, "d": 1}
        future = dp.forecast(trace, "y", 2, [[1, 0, 1, 0], [0, 1, 0, 0]], random_seed=1)
    assert_array_equal(future.state.values[0, 0] != 0, [[0, 1, 0, 1]] * 2)
    assert_array_equal(future.signal.values[0, 0] != 0, [0, 1])


def test_more_columns_than_rows_warn_only_of_one_that_never_moved():
    wide = np.c_[np.random.default_rng(1).normal(size=(8, 10)), np.zeros(8)]
    with pm.Model() as model:
        dp.StateSpace("y", dp.Regression(wide, sparse=True), dp.Gaussian(1), observed=Y)
        with pytest.warns(dp.IdentifiabilityWarning, match=r"coefficients \['regression.10.'\]"):
            dp.forecast(fixed_trace(model, **{NAME: np.ones(11)}), "y", 1, np.ones((1, 11)))


def test_the_default_slab_depends_on_no_units_or_offsets():
    def log_bayes_factor(y, x):
        with pm.Model() as model:
            system = dp.Level(initial_cov="diffuse") + dp.Regression(x, sparse=True)
            dp.StateSpace("y", system, dp.Gaussian(np.nanstd(y)), observed=y)
        return np.diff([logp_at(model, {NAME: subset}) for subset in SUBSETS[[0, 9]]])

    assert_allclose(
        log_bayes_factor(1e3 * Y + 1e5, X * [1e-4, 1, 1, 9] + 7), log_bayes_factor(Y, X)
    )


def test_refusals():
    sparse, noise = dp.Regression(X, sparse=True), dp.Gaussian(1)

    def series(kind, *arguments):
        with pm.Model() as model:
            kind("y", *arguments, observed=Y)
        return model

    def with_potential():
        with series(dp.StateSpace, sparse, noise) as model:
            pm.Potential("few", -model[NAME].sum())
            dp.InclusionStep()

    regimes = np.arange(8) % 2, [sparse, dp.Regression(X)]
    refused = {
        "needs fixed coefficients": lambda: dp.Regression(X, noise, sparse=True),
        "got a matrix": lambda: dp.Regression(X, initial_cov=np.eye(4), sparse=True),
        "got a flat prior": lambda: dp.Regression(X, initial_cov="diffuse", sparse=True),
        "`sparse` must be True": lambda: dp.Regression(X, p_include=0.5),
        "`p_include` has shape": lambda: dp.Regression(X, sparse=True, p_include=[0.5, 0.5]),
        "always on": lambda: series(dp.StateSpace, sparse, None),
        "same Regression": lambda: series(dp.SwitchingStateSpace, *regimes, noise),
        "`sparse=True`.*ParticleFilter": lambda: dp.ParticleFilter(sparse, noise),
        "GridFilter.*`sparse=True`": lambda: dp.GridFilter(series(dp.StateSpace, sparse, noise)),
        "'few' depends on": with_potential,
    }
    for message, attempt in refused.items():
        with pytest.raises(ValueError, match=message):
            attempt()


def assert_matches(draws, expected):
    """Compare the mean of draws (chain, draw, k) with four standard errors from batch means."""
    batches = np.reshape(draws, (40, -1, len(expected))).mean(axis=1)
    assert np.all(abs(batches.mean(axis=0) - expected) < 4 * stats.sem(batches))


@pytest.mark.parametrize("sampler", ["pm", pytest.param("dp", marks=pytest.mark.validate)])
def test_whole_runs_beside_nuts_match_quadrature(sampler):
    model = build(sigma=lambda: pm.LogNormal("sigma", 0, 0.5))
    if sampler == "pm":
        options = {"compile_kwargs": {"mode": PLAIN}, "compute_convergence_checks": False}
        idata = sample(model, 400, tune=50, chains=1, **options)
    else:
        idata = dp.sample(5000, chains=2, random_seed=1, progressbar=False, model=model)
    logs = np.linspace(-2, 2, 21)
    weights = [[log_joint(s, sigma=np.exp(log)) - 2 * log**2 for s in SUBSETS] for log in logs]
    assert_matches(idata.posterior[NAME].values, special.softmax(weights).sum(axis=0) @ SUBSETS)
    assert NAME in dp.diagnostics(idata, "y", model=model, thin=20)


@pytest.mark.validate
def test_beside_counts_a_run_matches_quadrature():
    counts, x = np.array([0, 3, 1, 0, 2, 5, 0, 1]), X[:, [0, 2]]
    with pm.Model() as model:
        regression = dp.Regression(x, initial_cov=1, sparse=True, p_include=pm.Beta("p", 1, 1))
        dp.StateSpace("y", regression, dp.Poisson(), observed=counts)
    idata = dp.sample(10_000, chains=2, random_seed=1, progressbar=False, model=model)
    nodes = np.linspace(-5, 5, 201)
    grid, pairs = np.stack(np.meshgrid(nodes, nodes), -1), SUBSETS[:4, 2:]
    prior = stats.norm.pdf(grid).prod(axis=-1)
    evidence = [
        (prior * stats.poisson.pmf(counts, np.exp(grid * pair @ x.T)).prod(axis=-1)).sum()
        for pair in pairs
    ] * np.array([2, 1, 1, 2])
    assert_matches(idata.posterior[NAME].values, evidence @ pairs / evidence.sum())


@pytest.mark.validate
def test_beside_a_mixture_a_run_matches_enumeration():
    with pm.Model() as model:
        system = dp.Level(dp.Gaussian(0.3), 0, 1) + dp.Seasonal(2, None, 0, 1)
        errors = dp.GaussianMixture("errors", [0.8, 0.2], 0, [0.25, 9])
        dp.StateSpace("y", system + dp.Regression(X, **SLAB), errors, observed=Y)
    idata = dp.sample(5000, chains=2, random_seed=1, progressbar=False, model=model)
    weights = [
        [log_joint(s, sigma=0.5 + 2.5 * wide) + np.log(0.25) * wide.sum() for s in SUBSETS]
        for wide in np.array(list(itertools.product([0, 1], repeat=8)))
    ]
    assert_matches(idata.posterior[NAME].values, special.softmax(weights).sum(axis=0) @ SUBSETS)
