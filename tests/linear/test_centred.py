"""Mixtures with `centred=True`."""

import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dpssm as dp
from pymc_dpssm.specs.data.parameters import typical_value
from tests.support.helpers import PLAIN, sample

pytestmark = pytest.mark.pymc
Y = 5 + np.random.default_rng(0).exponential(size=40)
MIXTURES = {
    "dirichlet": lambda **options: dp.DPMixture("e", alpha=1, **options),
    "finite": lambda **options: dp.GaussianMixture(
        "e", [0.5, 0.5], pm.Normal("m", shape=2), [1, 2], **options
    ),
}


@pytest.mark.parametrize("kind", MIXTURES)
def test_the_warning_recommends_what_silences_it(kind):
    with pm.Model(), pytest.warns(dp.IdentifiabilityWarning, match="'e' `centred=True`"):
        dp.StateSpace("y", dp.Level(), MIXTURES[kind](), observed=Y)
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("error", dp.IdentifiabilityWarning)
        dp.StateSpace("y", dp.Level(), MIXTURES[kind](centred=True), observed=Y)


def test_clusters_stay_at_zero_under_skewed_errors():
    with pm.Model() as model:
        dp.StateSpace("y", dp.Level(), dp.DPMixture("e", alpha=1, centred=True), observed=Y)
    options = {"chains": 1, "compute_convergence_checks": False, "compile_kwargs": {"mode": PLAIN}}
    draws = sample(model, 60, tune=20, **options).posterior
    sds = np.sqrt(draws["e_covs"].values[..., 0])
    assert np.abs(draws["e_means"].values / sds).max() < 1e-3
    assert len(np.unique(sds[0, :, 0])) > 30


@pytest.mark.parametrize(
    ("means", "covs", "expected"),
    [
        ([1, 2, 6], [1, 1, 1], [[-1.5], [-0.5], [3.5]]),
        ([0, 2, 6], [0, 1, 1], [[0], [-2], [2]]),
        ([[1, 0], [2, 4], [6, 0]], [1, 1, 1], [[-1.5, -1], [-0.5, 3], [3.5, -1]]),
        (3, [1, 1, 1], np.zeros((3, 2))),
    ],
)
def test_a_finite_mixture_is_shifted_around_its_point_mass(means, covs, expected):
    noise = dp.GaussianMixture("e", [0.5, 0.25, 0.25], means, covs, centred=True)
    assert_allclose(typical_value(noise.bank(np.shape(expected)[1])[0]), expected, atol=1e-14)


def test_a_base_keeps_its_scale_and_is_left_alone():
    base = dp.NormalInverseWishart(nu=5, scale=2)
    noise = dp.DPMixture("e", base=base, centred=True)
    assert (base.kappa, noise.base.nu.typical, noise.base.scale.typical) == (None, 5, 2)
    for argument in ("mu", "kappa"):
        with pytest.raises(ValueError, match=f"`centred=True`.*`{argument}`"):
            dp.DPMixture("e", base=dp.NormalInverseWishart(**{argument: 1}), centred=True)
    with pytest.raises(TypeError, match="`centred` must be True or False"):
        dp.DPMixture("e", centred="no")
