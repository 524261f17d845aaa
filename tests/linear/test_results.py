"""States and noise laws from a trace."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_dpssm as dp
from pymc_dpssm.distributions.base import batches
from tests.support.helpers import PLAIN, fixed_trace, shifted_series

pytestmark = pytest.mark.pymc
Y = np.array([0.5, 1.0, np.nan, 4.0, 3.5])


def walk_model():
    with pm.Model() as model:
        level = dp.Level(dp.Gaussian(pm.HalfNormal("walk")), initial_mean=0, initial_cov=4)
        dp.StateSpace("y", level, dp.Gaussian(0.7), observed=Y)
    return model


def walk_posterior(sd):
    prior, seen = 4 + sd**2 * np.minimum.outer(*[np.arange(1, 6)] * 2), ~np.isnan(Y)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + 0.49 * np.eye(4))
    return gain @ Y[seen], prior - gain @ prior[seen]


def test_smooth_pools_the_draws_by_the_law_of_total_variance():
    model = walk_model()
    trace = xr.concat([fixed_trace(model, walk=sd) for sd in (0.3, 2.0)], "draw")
    result = dp.smooth(trace, "y", model=model)
    means, covs = zip(walk_posterior(0.3), walk_posterior(2.0), strict=True)
    assert_allclose(result.state_mean[:, 0], np.mean(means, axis=0), rtol=1e-8)
    variances = np.mean(covs, axis=0).diagonal() + np.var(means, axis=0)
    assert_allclose(result.state_sd[:, 0] ** 2, variances, rtol=1e-8)
    assert_allclose(result.state_noise_mean[1:, 0], np.diff(np.mean(means, axis=0)), rtol=1e-8)


def test_sample_states_are_joint_and_seeded():
    model, count = walk_model(), 3000
    trace = fixed_trace(model, count, walk=0.3)
    paths = dp.sample_states(trace, "y", model=model, random_seed=0)
    cov = walk_posterior(0.3)[1]
    assert_allclose(np.cov(paths.signal[0].T), cov, atol=4 * cov.max() * np.sqrt(2 / count))
    assert paths.equals(dp.sample_states(trace, "y", model=model, random_seed=0))


def test_results_carry_the_index(fitted):
    model, idata = fitted
    with model:
        results = dp.smooth(idata, "flow"), dp.sample_states(idata, "flow", thin=50)
        for result in (*results, dp.jump_probability(idata, "shocks")):
            assert result.indexes["time"].equals(shifted_series().index)


def test_dp_density_averages_to_the_urn_predictive():
    with pm.Model() as model:
        noise = dp.DPMixture("e", 2.0, dp.NormalInverseWishart(0, 0.5, 4, 3), 0.5, 0.2, 3)
        dp.StateSpace("y", dp.Level(noise), dp.Gaussian(1), observed=Y)
    clusters = {"e_means": [[2], [-1], [9]], "e_covs": [[[0.5]], [[0.1]], [[1]]]}
    trace = fixed_trace(model, 2000, e_labels=[0, -1, 0, 1, 0], **clusters)
    x = np.linspace(-4, 4, 9)
    draws = dp.noise_density(trace, "e", x, model=model, random_seed=0)[0]
    fresh = stats.t(4, 0, np.sqrt(3 * 3 / 4)).pdf(x)
    seen = 2.8 * stats.norm(2, 0.5**0.5).pdf(x) + 0.8 * stats.norm(-1, 0.1**0.5).pdf(x)
    errors = draws.std("draw") / np.sqrt(2000)
    assert np.all(abs(draws.mean("draw") - (seen + 2.4 * fresh) / 6) < 4 * errors)


def test_a_point_mass_at_zero_counts_as_off():
    with pm.Model() as model:
        noise = dp.GaussianMixture("e", [0.8, 0.15, 0.05], [0, 1, -2], [0, 1, 4])
        dp.StateSpace("y", dp.Level(noise), dp.Gaussian(1), observed=Y)
        trace = fixed_trace(model, e_labels=[0, 1, 0, 2, 0])
        assert dp.jump_probability(trace, "e").values.tolist() == [0, 1, 0, 1, 0]
        expected = 0.75 * stats.norm(1, 1).pdf(0.3) + 0.25 * stats.norm(-2, 2).pdf(0.3)
        assert_allclose(dp.noise_density(trace, "e", [0.3]).item(), expected)


def test_wrong_names_list_the_right_ones(fitted):
    model, idata = fitted
    with pytest.raises(ValueError, match=r"`name`.*'nile'.*'flow'"):
        dp.smooth(idata, "nile", model=model)
    with pytest.raises(ValueError, match=r"`noise`.*'flow'.*'shocks'"):
        dp.jump_probability(idata, "flow", model=model)
    with pytest.raises(TypeError, match="`model`"):
        dp.smooth(idata, "flow")


@pytest.mark.parametrize("batched", ["works", "fails", "disagrees"])
def test_draws_evaluated_in_batches_are_those_evaluated_alone(batched, monkeypatch):
    x, calls, draws = pt.vector("x", shape=(3,)), [], np.random.default_rng(0).normal(size=(90, 3))
    outputs = [pt.outer(x, x)[1:].sum(axis=0), pt.diag(pt.exp(x))]
    function = pytensor.function([x], outputs, mode=PLAIN)
    broken = {"fails": None, "disagrees": lambda graph, new: [-v for v in vectorize(graph, new)]}
    vectorize = batches.vectorize_graph
    monkeypatch.setattr(batches, "vectorize_graph", broken.get(batched, vectorize))
    monkeypatch.setattr(batches, "_BATCH_BYTES", 6000)

    def alone(value):
        calls.append(value)
        return function(value)

    found = list(batches.at_each_draw([x], outputs, alone, [draws], 90))
    for values, draw in zip(found, draws, strict=True):
        for value, expected in zip(values, function(draw), strict=True):
            np.testing.assert_allclose(value, expected, rtol=1e-14)
    assert (len(calls) < 10) == (batched == "works")
