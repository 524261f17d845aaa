"""Leave-one-out and one-step densities against brute force."""

from itertools import product

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_dpssm as dp
from pymc_dpssm.analysis.linear import scores
from tests.support.helpers import as_idata, fixed_trace, sample
from tests.support.mixture_models import DATA, build_model
from tests.support.tiny_mixtures import PERSISTENT, TINY

pytestmark = pytest.mark.pymc
Y = np.array([0.2, -0.3, np.nan, 4.0, 3.1])
JUMPS, ERRORS = ([0.8, 0.2], [0, 1], [0, 4]), ([0.9, 0.1], [0, -1], [0.3, 9])


def two_mixtures():
    with pm.Model() as model:
        level = dp.Level(dp.GaussianMixture("v", *JUMPS), 0, 2)
        dp.StateSpace("y", level, dp.GaussianMixture("w", *ERRORS), observed=Y)
    return model


def joint(v, w, times):
    """p(labels, Y at `times`)."""
    (pv, mv, sv), (pw, mw, sw) = np.array(JUMPS)[:, v], np.array(ERRORS)[:, w]
    cov = 2 + np.minimum.outer(sv.cumsum(), sv.cumsum()) + np.diag(sw)
    times = [t for t in times if not np.isnan(Y[t])]
    offset, cov = (Y - mv.cumsum() - mw)[times], cov[np.ix_(times, times)]
    density = np.exp(-offset @ np.linalg.solve(cov, offset) / 2)
    return pv.prod() * pw.prod() * density / np.sqrt(np.linalg.det(2 * np.pi * cov))


def test_leave_one_out_sums_out_both_labels_of_its_time():
    model, v, w = two_mixtures(), [0, 0, 1, 1, 0], [0, 1, 0, 0, 0]
    idata = as_idata(fixed_trace(model, v_labels=v, w_labels=w))
    found = dp.log_likelihood(idata, "y", model=model).log_likelihood["y"]
    assert found["time"].values.tolist() == [0, 1, 3, 4]
    for t in (0, 1, 3, 4):
        options = [
            ([*v[:t], a, *v[t + 1 :]], [*w[:t], b, *w[t + 1 :]]) for a in (0, 1) for b in (0, 1)
        ]
        whole, rest = (
            sum(joint(*o, ts) for o in options) for ts in (range(5), set(range(5)) - {t})
        )
        assert found.sel(time=t).item() == pytest.approx(np.log(whole / rest), rel=1e-8)


@pytest.mark.parametrize("outlier", [1.0, 300.0, 1e6])
def test_a_new_cluster_is_integrated_to_its_student_t(outlier):
    with pm.Model() as model:
        noise = dp.DPMixture("e", 1.5, dp.NormalInverseWishart(0.5, 0.2, 3, 2), max_clusters=3)
        dp.StateSpace("y", dp.Level(None, 0, 0), noise, observed=[0.1, 0.3, outlier])
    clusters = {"e_means": [[0], [outlier], [0]], "e_covs": np.ones((3, 1, 1))}
    idata = as_idata(fixed_trace(model, e_labels=[0, 0, 1], **clusters))
    found = dp.log_likelihood(idata, "y", model=model).log_likelihood["y"][0, 0, 2]
    exact = 2 * stats.norm.pdf(outlier) + 1.5 * stats.t(3, 0.5, np.sqrt(2 * 6 / 3)).pdf(outlier)
    assert found.item() == pytest.approx(np.log(exact / 3.5), abs=1e-4)


@pytest.mark.parametrize(
    "tiny",
    [
        TINY["sparse Pitman-Yor state"],
        pytest.param(TINY["bivariate DP obs"], marks=pytest.mark.validate),
        pytest.param(PERSISTENT["sparse Pitman-Yor state"], marks=pytest.mark.validate),
        pytest.param(PERSISTENT["finite obs"], marks=pytest.mark.validate),
    ],
)
def test_leave_one_out_matches_refits(tiny):
    y, model = DATA[:, : len(tiny.H)], build_model(tiny, DATA[:, : len(tiny.H)])
    idata = sample(model, 3000, tune=50, chains=1, dpm_cluster={"sweeps": 1})
    found = dp.log_likelihood(idata, "y", model=model, random_seed=0).log_likelihood["y"].values[0]
    batches = np.exp(-found).reshape(30, -1, 4).mean(axis=1)
    whole = tiny.joint_densities(y)[1].sum(axis=0)
    for t in range(4):
        rest = tiny.joint_densities(np.where(np.arange(4)[:, None] == t, np.nan, y))[1].sum(axis=0)
        exact = rest.mean() / whole.mean()
        exact_error = (rest - exact * whole).std() / whole.mean() / len(whole) ** 0.5
        error = np.hypot(batches[:, t].std() / 30**0.5, exact_error)
        assert abs(batches[:, t].mean() - exact) < 4 * error


def test_one_step_scores_multiply_to_the_enumerated_evidence():
    model, labels = two_mixtures(), list(product([0, 1], repeat=5))
    trace = fixed_trace(model, v_labels=[0] * 5, w_labels=[0] * 5)
    evidences = [sum(joint(v, w, range(t)) for v in labels for w in labels) for t in (1, 2, 4, 5)]
    exact = dp.one_step_ahead(trace, "y", components=256, model=model).log_score
    assert np.isnan(exact[2])
    assert_allclose(exact.dropna("time").cumsum(), np.log(evidences), rtol=1e-8)

    rng = np.random.default_rng(0)
    options = {"components": 3, "model": model, "random_seed": rng}
    thinned = np.exp([dp.one_step_ahead(trace, "y", **options).log_score.sum() for _ in range(150)])
    assert 0 < abs(thinned.mean() - evidences[-1]) < 4 * thinned.std() / 150**0.5


def test_wrong_label_weights_are_caught(monkeypatch):
    offer = scores.label_options

    def even(*arguments):
        model, choices = offer(*arguments)
        choices[1].weights[:] = (choices[1].weights > 0) / 2
        return model, choices

    monkeypatch.setattr(scores, "label_options", even)
    with pytest.raises(AssertionError):
        test_leave_one_out_sums_out_both_labels_of_its_time()
    with pytest.raises(AssertionError):
        test_one_step_scores_multiply_to_the_enumerated_evidence()


def test_gaussian_residuals_are_the_whitened_data():
    y = np.array([0.5, 1.0, 40.0, 3.0])
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(dp.Gaussian(1), 0, 2), dp.Gaussian(0.5), observed=y)
        result = dp.one_step_ahead(fixed_trace(model), "y")
    root = np.linalg.cholesky(2 + np.minimum.outer(*[np.arange(1, 5)] * 2) + 0.25 * np.eye(4))
    whitened = np.linalg.solve(root, y)
    assert_allclose(result.standardized_residual, whitened, rtol=1e-8)
    assert_allclose(result.residual, whitened * root.diagonal(), rtol=1e-8)
    assert_allclose(result.pit, special.ndtr(whitened), rtol=1e-8)


def test_arviz_reads_the_group(fitted):
    model, idata = fitted
    scored = dp.log_likelihood(
        dp.log_likelihood(idata.copy(), "flow", model=model), "flow", model=model
    )
    assert isinstance(scored.log_likelihood["flow"], xr.DataArray)
    pointwise = az.loo(scored, pointwise=True)
    assert pointwise.pareto_k.size == 59
    assert (pointwise.pareto_k < 0.7).mean() > 0.9
