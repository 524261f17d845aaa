"""The kernels of counts against SciPy and closed forms."""

import numba
import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_dpssm.kernels.counts import tangent_mixture as tangents
from pymc_dpssm.kernels.counts.likelihood import (
    BINOMIAL,
    NEGATIVE_BINOMIAL,
    POISSON,
    CountData,
    add_log_likelihood,
)
from pymc_dpssm.kernels.counts.predictive import log_predictive
from pymc_dpssm.kernels.counts.pseudo_observations import draw_auxiliary
from tests.support import tiny_counts

# A family, a count, its exposure or n, alpha, and its law in SciPy.
CASES = {
    "no event": (POISSON, 0, 0.1, 1, tiny_counts.poisson(0.1)),
    "few events": (POISSON, 3, 2, 1, tiny_counts.poisson(2)),
    "many events": (POISSON, 10_000, 1e4, 1, tiny_counts.poisson(1e4)),
    "binary": (BINOMIAL, 1, 1, 1, tiny_counts.binomial(1)),
    "few trials": (BINOMIAL, 2, 7, 1, tiny_counts.binomial(7)),
    "rare successes": (BINOMIAL, 9, 40, 1, tiny_counts.binomial(40)),
    "rare failures": (BINOMIAL, 31, 40, 1, tiny_counts.binomial(40)),
    "overdispersed": (NEGATIVE_BINOMIAL, 4, 1, 0.3, tiny_counts.negative_binomial(0.3)),
    "nearly Poisson": (NEGATIVE_BINOMIAL, 2, 1, 1e6, tiny_counts.negative_binomial(1e6)),
}


def repeated(name, n):
    family, *values, _ = CASES[name]
    return CountData(family, *(np.full((n, 1), float(value)) for value in values))


@numba.njit
def anchor_densities(u, n):
    low, high = tangents.anchor_window(np.exp(u / 3))
    shifts, corrections, densities = np.linspace(low, high, n), np.empty(n), np.empty(n)
    for i, shift in enumerate(shifts):
        corrections[i] = np.exp(tangents.correction(u + shift))
        densities[i] = tangents.uncorrected_density(shift, np.exp((u + shift) / 3))
    return shifts, corrections, densities * corrections


def test_the_tangent_mixture_equals_the_poisson_factor_and_lies_under_its_envelope():
    for u in [-700, -200, *np.arange(-70, 45, 0.173), 100, 200]:
        shifts, corrections, densities = anchor_densities(float(u), 2001)
        assert abs(integrate.trapezoid(densities, shifts) - 1) < 1e-8, u
        assert np.abs(np.log(corrections)).max() < np.log(tangents.LARGEST_CORRECTION)
        scale = tangents.excess_precision.py_func(np.exp(u / 3)) ** -0.5
        proposal = (2 + (shifts / scale) ** 2) ** -1.5 / scale
        assert np.all(densities < tangents.ENVELOPE * proposal), u


@pytest.mark.parametrize("name", CASES)
def test_pseudo_observations_carry_the_likelihood_to_other_signals(name):
    """Since L(s) is a mixture of the Gaussians, L(s') / L(s) is the mean ratio of those at s."""
    n, signal, (_, count, *_, law) = 400_000, 0.01 if name == "many events" else -0.4, CASES[name]
    auxiliary, y = np.empty((2, n, 1)), np.zeros((n, 1))
    draw_auxiliary(repeated(name, n), y, y + signal, auxiliary, np.random.default_rng(0))
    z, sd = -auxiliary[0], np.sqrt(auxiliary[1])
    for other in signal + np.array([-0.7, -0.2, 0.2, 0.7]) * np.quantile(sd, 0.2):
        ratios = stats.norm.pdf(z, other, sd) / stats.norm.pdf(z, signal, sd)
        exact = np.exp(law(count, other, 0) - law(count, signal, 0))
        assert abs(ratios.mean() - exact) < 4.5 * stats.sem(ratios, axis=None)


@pytest.mark.parametrize("psi", [0.0, 1.0, -3.0, 3.3, 9.0, 80.0])
def test_polya_gamma_draws_have_their_laplace_transform(psi):
    auxiliary, y = np.empty((2, n := 200_000, 1)), np.zeros((n, 1))
    draw_auxiliary(repeated("binary", n), y, y + psi, auxiliary, np.random.default_rng(1))
    for rate in (0.5, 5, 30):
        values = np.exp(-rate / auxiliary[1])
        exact = np.cosh(psi / 2) / np.cosh(np.sqrt(psi**2 / 4 + rate / 2))
        assert abs(values.mean() - exact) < 4.5 * stats.sem(values, axis=None)


@pytest.mark.parametrize("name", CASES)
def test_log_probabilities_are_exact(name):
    signals, (_, count, *_, law) = np.array([[-9.0], [0.0], [0.02], [4.0]]), CASES[name]
    add_log_likelihood(repeated(name, 4), signals, total := np.ones(()))
    np.testing.assert_allclose(total - 1, law(count, signals, 0).sum(), 1e-9)


def test_a_huge_alpha_loses_no_digits():
    data = repeated("nearly Poisson", 1)._replace(alphas=np.full((1, 1), 1e15))
    add_log_likelihood(data, np.zeros((1, 1)), total := np.zeros(()))
    assert total == pytest.approx(-1 - np.log(2), abs=1e-12)


@pytest.mark.parametrize("wrong", [{"alphas": -1.0}, {"exposures": 0.0}, {"exposures": np.nan}])
def test_parameters_out_of_range_are_impossible(wrong):
    data = repeated("overdispersed", 1)._replace(
        **{k: np.full((1, 1), v) for k, v in wrong.items()}
    )
    add_log_likelihood(data, np.zeros((1, 1)), total := np.zeros(()))
    assert total == -np.inf


@pytest.mark.parametrize("name", CASES)
def test_predictive_probabilities_match_a_dense_grid(name):
    (_, count, *_, law), grid = CASES[name], np.arange(-90, 90, 5e-4)
    means, sds = np.array([[0.0], [0.3], [-5.0], [2.0]]), np.array([[1.0], [0.02], [10.0], [0.4]])
    likelihood = law(count, grid, 0)
    exact = special.logsumexp(likelihood + stats.norm.logpdf(grid, means, sds), 1) + np.log(5e-4)
    found = log_predictive(repeated(name, 4), means, sds**2)[:, 0]
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)
