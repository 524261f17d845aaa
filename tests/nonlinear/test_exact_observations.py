"""A normal observation with an sd of zero, against the linear model and closed forms."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, disguised, fixed_trace, logp_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
F, H = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[1.0, 0.5], [0.3, -1]])
Y = np.random.default_rng(0).normal(size=(12, 2))
Y[3], Y[6, 0] = np.nan, np.nan


def walk(law, filter, y=Y[:3, 1]):
    with pm.Model() as model:
        dp.NonlinearStateSpace("y", lambda x, t: x, 1, law, 0, 1, filter, y)
    return model


def results(model):
    point, trace = {"s": np.array(0.7)}, fixed_trace(model, s=0.7)
    gradient = model.compile_fn(model.dlogp(), mode=PLAIN)(point)
    states = dp.smooth(trace, "y", model=model)
    return logp_at(model, point), gradient, states.state_mean, states.state_sd


@pytest.mark.parametrize(
    ("filter", "hide", "sds"),
    [
        ("ekf", disguised, [0.0]),
        ("ukf", disguised, [0.0]),
        ("ukf", disguised, [0.0, 0.5]),
        ("ukf", disguised, [0.0, 0.0]),
        ("quadrature", lambda x: x, [0.0]),
    ],
)
def test_exact_observations_match_the_linear_model(filter, hide, sds):
    p, start = len(sds), {"initial_mean": np.zeros(2), "initial_cov": np.eye(2)}
    with pm.Model() as linear:
        system = dp.LinearSystem(F, H[:p], dp.Gaussian(cov=pm.Normal("s") * np.eye(2)), **start)
        dp.StateSpace("y", system, dp.Gaussian(sds), observed=Y[:, :p])
    with pm.Model() as model:
        dp.NonlinearStateSpace(
            "y",
            lambda x, t: hide(F @ x),
            pm.Normal("s"),
            lambda x, t: pm.Normal.dist(hide(H[:p] @ x), sds),
            filter=filter,
            observed=Y[:, :p],
            **start,
        )
    for found, expected in zip(results(model), results(linear), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("filter", ["ekf", "ukf"])
@pytest.mark.parametrize("is_data", [False, True])
def test_an_exactly_observed_walk_has_the_density_of_its_steps(filter, is_data):
    y = Y[:3, 1]
    with pm.Model() as model:
        sd, q = pm.Data("sd", 0.0) if is_data else 0, pm.Normal("q")
        law = lambda x, t: pm.Normal.dist(disguised(x[0]), sd)  # noqa: E731
        dp.NonlinearStateSpace("y", lambda x, t: x, q, law, 0, 0, filter, y)
    expected = stats.norm.logpdf(np.diff(y, prepend=0), scale=2).sum()
    assert_allclose(logp_at(model, {"q": np.array(4.0)}, [model["y"]]), expected)
    assert_allclose(dp.sample_states(fixed_trace(model, q=4), "y", model=model).state.squeeze(), y)


@pytest.mark.parametrize("filter", ["quadrature", "point_mass"])
def test_filters_that_need_a_density_blame_the_variance(filter):
    with pytest.raises(ValueError, match=r"`observation` has no positive variance.*ukf"):
        walk(lambda x, t: pm.Normal.dist(x[0] ** 3, 0), filter)


def test_a_negative_sd_is_not_taken_for_zero():
    with pytest.raises(ValueError, match="`observation` has a negative sd"):
        walk(lambda x, t: pm.Normal.dist(x[0], -1), "quadrature")


@pytest.mark.validate
def test_the_grid_filter_takes_exact_observations():
    with pm.Model() as model:
        q, law = pm.InverseGamma("q", 3, 3), lambda x, t: pm.Normal.dist(disguised(x[0]), 0)
        dp.NonlinearStateSpace("y", lambda x, t: x, q, law, 0, 0, "ukf", y := Y[7:, 1])
    learner = dp.GridFilter(model, points=40)
    learner.run()
    exact = stats.invgamma(3 + len(y) / 2, scale=3 + (np.diff(y, prepend=0) ** 2).sum() / 2)
    assert_allclose(np.ravel(learner.quantiles([0.5])["q"]), exact.median(), rtol=0.02)
