"""The compiled NUTS makes PyMC's own transitions, and leaves a density invariant."""

import numba
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pymc.step_methods.step_sizes import DualAverageAdaptation
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm._compat import reproducible_compiling
from pymc_dpssm.kernels.chain import adaptation, nuts
from pymc_dpssm.kernels.chain.run import NUTS_STATS, ChainSettings
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall, CallSequence
from pymc_dpssm.sampling.chain import Chain, CompiledModel
from pymc_dpssm.sampling.sample import sample_compiled
from tests.support.helpers import PLAIN
from tests.support.mixture_models import LIMIT

COV = np.array([[1.0, 9.0], [9.0, 100.0]])
PYMC_NAMES = {"tree_depth": "depth", "n_steps": "tree_size", "acceptance_rate": "mean_tree_accept"}


def correlated():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("density", -0.5 * (x[:, None] * np.linalg.inv(COV) * x).sum())
    return model


def funnel(sd=3.0):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, sd) / 2), shape=3)
    return model


def both_chains(model, start, draws, tune):
    """Our chain and PyMC's on the same random numbers, each as its draws and its statistics."""
    with reproducible_compiling():
        settings, compiled = ChainSettings(draws, tune), CompiledModel(model, None, {})
        (chain := Chain(compiled, start, settings, np.random.default_rng(0))).run()
    step, point, steps = pm.NUTS(model=model, compile_kwargs={"mode": PLAIN}), start, []
    step.rng = step.potential.rng = np.random.default_rng(0)
    for iteration in range(tune + draws):
        step.tune = iteration < tune
        point, (statistics,) = step.step(point)
        steps.append(statistics | point)
    ours = chain.draws | dict(zip(NUTS_STATS, chain.nuts.T, strict=True))
    names = [*chain.draws, *nuts.Transition._fields, "step_size_bar"]
    return ours, {n: np.array([s[PYMC_NAMES.get(n, n)] for s in steps[tune:]]) for n in names}


@pytest.mark.pymc
def test_a_tuned_chain_on_a_correlated_gaussian_is_pymcs():
    """Tuning amplifies rounding errors, so the two part after some tens of iterations."""
    ours, theirs = both_chains(correlated(), {"x": np.zeros(2)}, 10, 15)
    assert np.ptp(ours["tree_depth"]) > 0
    for name, values in theirs.items():
        assert_allclose(ours[name], values.astype(float), rtol=1e-4, atol=1e-6, err_msg=name)


@pytest.mark.pymc
def test_the_same_draws_give_pymcs_step_size_and_metric():
    rng, start, variances = np.random.default_rng(0), np.array([1.0, -3]), np.ones(2)
    step, moments = adaptation.new_step_size.py_func(2), adaptation.new_moments.py_func(start)
    their_step = DualAverageAdaptation(0.25 / 2**0.25, 0.8, 0.05, 0.75, 10)
    their_metric = QuadPotentialDiagAdapt(2, start, np.ones(2), 10)
    for iteration in range(350):
        rate, position = rng.beta(4, 1), rng.normal([5, 0], [0.1, 30])
        adaptation.adapt_step_size.py_func(step, iteration, 0.8 - rate)
        adaptation.adapt_metric.py_func(moments, iteration, position, variances)
        their_step.update(rate, True)
        their_metric.update(position, None, True)
        assert_allclose(np.exp(step[:2]), [their_step.current(True), their_step.current(False)])
        assert_allclose(variances, their_metric.velocity(np.ones(2)))


def test_in_a_funnels_neck_the_same_transitions_diverge():
    diverged = []
    for v in (-6.0, -5.0, -4.0, -2.0):
        ours, theirs = both_chains(funnel(), {"v": np.array(v), "x": np.full(3, 0.02)}, 5, 0)
        assert_array_equal(ours["diverging"], theirs["diverging"])
        assert_allclose(ours["x"], theirs["x"], rtol=1e-6)
        diverged += list(ours["diverging"])
    assert 0 < np.mean(diverged) < 1


def test_draws_of_a_correlated_gaussian_have_its_moments():
    x = dp.sample(2500, model=correlated(), random_seed=1, progressbar=False).posterior["x"].values
    white = x.reshape(-1, 2) @ np.linalg.inv(np.linalg.cholesky(COV)).T
    moments = np.column_stack([white, white**2 - 1, white.prod(axis=1)])
    batches = moments.reshape(40, -1, 5).mean(axis=1)
    assert np.abs(stats.ttest_1samp(batches, 0).statistic).max() < LIMIT


@pytest.mark.validate
@pytest.mark.pymc
def test_a_funnel_diverges_about_as_often_as_under_pymc():
    options = {"chains": 24, "cores": 1, "random_seed": 1, "progressbar": False, "model": funnel()}
    fits = dp.sample(**options), pm.sample(nuts_sampler="pymc", **options)
    counts = [fit.sample_stats["diverging"].sum("draw").values for fit in fits]
    print("divergences per chain, as quartiles:", np.quantile(counts, [0.25, 0.5, 0.75], axis=1).T)
    assert min(map(np.median, counts)) > 0
    assert stats.mannwhitneyu(*counts).pvalue > 0.001


@numba.njit
def normal_inside_a_wall(position, logp, gradient):
    if position[0] > 1:
        raise np.linalg.LinAlgError("singular")
    logp[()], gradient[0] = -(position[0] ** 2) / 2, -position[0]


def test_an_error_in_the_logp_is_a_divergence():
    arrays, rng = (np.zeros(1), np.zeros(()), np.zeros(1)), np.random.default_rng(0)
    calls = CallSequence([BoundCall(normal_inside_a_wall, *arrays)])
    target, draws = nuts.Target(*arrays, calls.addresses), []
    move = CallSequence([BoundCall(nuts.nuts_transition, target, np.ones(1), 0.4, 6, rng)])
    for _ in range(10_000):
        move()
        draws.append(target.position[0])
    batches = np.reshape(draws, (25, -1)).mean(axis=1)
    assert abs(stats.ttest_1samp(batches, stats.truncnorm(-np.inf, 1).mean()).statistic) < LIMIT


def invariance_score(transition, count):
    """From exact draws of the funnel, one transition must change no summary on average."""
    model, rng = funnel(1.5), np.random.default_rng(0)
    position, logp, gradient = np.zeros(4), np.zeros(()), np.zeros(4)
    with reproducible_compiling():
        function = CompiledModel(model, None, {}).gradient
    point, targets = {"v": position[0, ...], "x": position[1:]}, [gradient[0, ...], gradient[1:]]
    calls = CallSequence(function.bind(point, [logp, *targets]))
    move = transition(nuts.Target(position, logp, gradient, calls.addresses), rng)

    def summary():
        v, squares = position[0], (position[1:] ** 2).sum() / np.exp(position[0])
        return np.array([v, v**2, np.log(squares), np.tanh(position[1]) ** 2])

    changes = []
    for _ in range(count):
        position[0] = 1.5 * rng.normal()
        position[1:] = np.exp(position[0] / 2) * rng.normal(size=3)
        before = summary()
        move()
        changes.append(summary() - before)
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


def test_a_transition_keeps_the_law():
    def compiled(target, rng):
        given = target, np.array([2.0, 1, 0.5, 1]), 0.6, 6, rng
        return CallSequence([BoundCall(nuts.nuts_transition, *given)])

    assert invariance_score(compiled, 20_000) < LIMIT


def test_a_transition_that_ignores_the_weights_is_caught(monkeypatch):
    for name in ("_copy", "_leapfrog", "_has_turned", "_push"):
        monkeypatch.setattr(nuts, name, getattr(nuts, name).py_func)
    merge = nuts._merge.py_func
    monkeypatch.setattr(nuts, "_merge", lambda *given: merge(*given[:-1], -1.0))

    def uncompiled(target, rng):
        given = target, np.array([2.0, 1, 0.5, 1]), 0.6, 6, rng
        return lambda: nuts.nuts_transition.py_func(*given)

    with np.errstate(all="ignore"):
        assert invariance_score(uncompiled, 3000) > LIMIT


def test_a_short_tuning_takes_its_metric_from_the_curvature():
    with pm.Model() as model:
        pm.Normal("x", 0, [1.0, 0.02])
    options = {"draws": 2000, "tune": 50, "chains": 1, "random_seed": 1, "quiet": True}
    plain, fitted = (sample_compiled(model, uses_curvature=u, **options) for u in (False, True))
    assert (
        plain.sample_stats["step_size"].mean()
        < 0.05
        < 0.5
        < fitted.sample_stats["step_size"].mean()
    )
    assert_allclose(fitted.posterior["x"].std(("chain", "draw")), [1, 0.02], rtol=LIMIT / 2000**0.5)
