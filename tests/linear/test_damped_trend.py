"""A damped `Trend` against a dense Gaussian, on a calendar and in continuous time."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import pymc_dpssm as dp
from tests.support.helpers import PLAIN, fixed_trace, logp_at
from tests.support.oracle import Dense

pytestmark = pytest.mark.pymc
Y = np.random.default_rng(0).normal(size=8).cumsum()
GAPS = np.array([1, 0.01, 0.3, 2, 0.45, 0.5, 30, 1])
SDS, MEANS = np.array([0.5, 0.3]), np.array([0.1, -0.2])


def dense_logp(transitions, means, covs):
    def each(value):
        return np.broadcast_to(value, (8, *np.shape(value)))

    start, errors = (np.ones(2), 4 * np.eye(2)), (each([0.0]), each([[1.0]]))
    system = transitions, each([[1, 0]]), each(np.eye(2)), each([0, 0]), each([0])
    return Dense(*map(np.array, system), *start, np.array(means), covs, *errors).logp(Y)


def model_of(damping, observed=Y, **options):
    with pm.Model() as model:
        damping = pm.Flat("damping", initval=0.5) if damping is None else damping
        trend = dp.Trend(dp.Gaussian(SDS, mean=MEANS), 1, 4, damping=damping)
        dp.StateSpace("y", trend, dp.Gaussian(1), observed=observed, **options)
    return model


def by_quadrature(damping):
    """The logp over `GAPS`, with a noise that gives the slope its moments over one unit."""
    drift = linalg.logm([[1, 1], [0, damping]])

    def moments(gap, mean, cov):
        def at(s):
            moved = linalg.expm(drift * s)
            return np.vstack([moved @ mean, moved @ cov @ moved.T])

        return integrate.quad_vec(at, 0, gap, epsrel=1e-12)[0]

    unit = moments(1, np.ones(2), np.eye(2))
    mean, cov = MEANS / [1, unit[0, 1]], np.diag(SDS**2 / [1, unit[2, 1]])
    added = np.array([moments(gap, mean, cov) for gap in GAPS])
    return dense_logp([linalg.expm(drift * gap) for gap in GAPS], added[:, 0], added[:, 1:])


@pytest.mark.parametrize("damping", [0, 0.8])
def test_logp(damping):
    expected = dense_logp([[[1, 1], [0, damping]]] * 8, [MEANS] * 8, [np.diag(SDS**2)] * 8)
    assert logp_at(model_of(damping), {}) == pytest.approx(expected, rel=1e-10)


def test_logp_and_gradient_over_gaps():
    options = {"observed": pd.Series(Y, GAPS.cumsum()), "time_unit": 1}
    model = model_of(None, **options)
    both = model.compile_fn([model.logp(), model.dlogp()], mode=PLAIN)
    for damping in (0.02, 0.9, 1 - 1e-9, 1.0):
        logp, gradient = both({"damping": np.array(damping)})
        assert logp == pytest.approx(by_quadrature(damping), rel=1e-9)
        low, high = (both({"damping": np.array(damping + h)})[0] for h in (-1e-6, 1e-6))
        assert gradient[0] == pytest.approx((high - low) / 2e-6, rel=1e-5)
    assert logp_at(model_of(0.9, **options), {}) == pytest.approx(by_quadrature(0.9), rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"time_unit": 1}])
def test_each_member_levels_off_by_its_own_damping(options):
    times = pd.Series(np.zeros(3), [1.0, 2, 3])
    panel = dp.Panel({"a": times, "b": times}, irregular=bool(options))
    with pm.Model() as model:
        trend = dp.Trend(None, [0, 1], 0, damping=dp.per_member([0.5, 0.75]))
        dp.StateSpace("y", trend, dp.Gaussian(1), observed=panel, **options)
    future = dp.forecast(fixed_trace(model), "y", 100, model=model)
    assert_allclose(future.signal.isel(time=-1).squeeze(), [2, 4])


def test_a_sampled_damping_leaves_the_start_centred_and_gives_no_warning():
    def logp(shift, **start):
        with pm.Model() as model, warnings.catch_warnings():
            warnings.simplefilter("error", dp.IdentifiabilityWarning)
            trend = dp.Trend(dp.Gaussian(SDS), damping=pm.Beta("damping", 9, 1), **start)
            dp.StateSpace("y", trend, dp.Gaussian(1), observed=Y + shift)
        return logp_at(model, {})

    assert logp(1e4) == pytest.approx(logp(0), rel=1e-8)
    assert np.isfinite(logp(0, initial_cov="diffuse"))


def test_refusals():
    with pytest.raises(ValueError, match="`damping` must be from 0 to 1, got 2"):
        dp.Trend(damping=2)
    with pytest.raises(ValueError, match="level of a Trend"):
        dp.Trend(initial_cov="stationary", damping=pm.Beta.dist(9, 1))
    with pytest.raises(ValueError, match="`damping` must be above 0 under a `time_unit`"):
        model_of(0, pd.Series(Y, GAPS.cumsum()), time_unit=1)
