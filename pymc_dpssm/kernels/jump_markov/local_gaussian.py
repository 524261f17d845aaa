"""A Gaussian approximation to the posterior of a jump Markov system's coefficients near one point.

Its precision adds the prior's to the `innovation_information`. That information misses what the
innovations' variances say, and is flat along a change of basis. Both are about as large as if the
state's whole spread were noise, so such a term is added too. The m d w coefficients are a column.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.jump_markov.fisher_information import innovation_information
from pymc_dpssm.kernels.jump_markov.matrices import (
    block,
    cholesky,
    inverse,
    product,
    solve_triangular,
    transposed,
)
from pymc_dpssm.kernels.jump_markov.model import (
    DataGivenRegimes,
    RegimeSystems,
    SystemPrior,
    prior_residuals,
    tagged_model,
)
from pymc_dpssm.kernels.kalman.filtering import FilterResults, kalman_filter
from pymc_dpssm.kernels.kalman.likelihood import GradientFlags, loglik_and_grad
from pymc_dpssm.kernels.numerics.linalg import copy_matrix
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

_FOR_COEFFICIENTS = GradientFlags(gradient=True, transition=True, design=False, selection=False)


class LocalGaussian(NamedTuple):
    """The log-likelihood at a point, and the Gaussian there. `log_root` is NaN if it has none."""

    loglik: float
    newton_step: Array  # (m d w, 1) from the point to the mean
    root: Array  # (m d w, m d w) the upper triangular R of the precision R'R
    log_root: float  # log det R


@inner_kernel
def _median(values: Array) -> float:
    """Return the upper median by Hoare's selection, which reorders the `values`."""
    low, high, middle = 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return values[middle]


@inner_kernel
def _inverse_spread(means: Array, covs: Array) -> Array:
    """The inverse of the covariance of the filtered `means[1:]` plus the average of `covs`."""
    n_times, (m, d, _) = len(means) - 1, covs.shape
    centre, spread = np.zeros(d), np.zeros((d, d))
    for i in range(d):
        for t in range(1, n_times + 1):
            centre[i] += means[t, i] / n_times
        for j in range(i + 1):
            total = 0.0
            for t in range(1, n_times + 1):
                total += (means[t, i] - centre[i]) * (means[t, j] - centre[j])
            total /= n_times
            for k in range(m):
                total += covs[k, i, j] / m
            spread[i, j] = spread[j, i] = total
    return inverse(spread)[0]


@inner_kernel
def _add_kronecker(precision: Array, k: int, left: Array, right: Array) -> None:
    """Add the Kronecker product of `left` (d, d) and `right` (w, w) to regime k's block."""
    d, w = len(left), len(right)
    for row in range(d * w):
        for column in range(d * w):
            entry = left[row // w, column // w] * right[row % w, column % w]
            precision[k * d * w + row, k * d * w + column] += entry


@inner_kernel
def _data_precision(
    y: Array, inputs: Array, regime: Array, systems: RegimeSystems, filtered: FilterResults
) -> Array:
    """The lower triangle of the precision that the data give."""
    (m, d, w), (n_times, p) = systems.coefficients.shape, y.shape
    n, means = d - p, filtered.filtered_means
    dynamics, regressors = np.zeros((m, d, n)), np.zeros((n_times, w))
    for k in range(m):
        copy_matrix(dynamics[k], systems.coefficients[k], d, n)
    typical, variances = np.zeros(w), np.zeros(n_times)
    for j in range(n):
        for t in range(n_times):
            variances[t] = filtered.filtered_covs[t + 1, p + j, p + j]
        typical[j] = _median(variances)
    moments = np.zeros((m, w, w))
    for t in range(n_times):
        for j in range(w):
            regressors[t, j] = means[t, p + j] if j < n else inputs[t, j - n]
        for i in range(w):
            moments[regime[t], i, i] += typical[i]
            for j in range(w):
                moments[regime[t], i, j] += regressors[t, i] * regressors[t, j]
    precision = innovation_information(
        dynamics, regime, regressors, y, filtered.gains, filtered.variances
    )
    damping = _inverse_spread(means, systems.covs)
    for k in range(m):
        _add_kronecker(precision, k, damping, moments[k])
    return precision


@inner_kernel
def _data_score(of_transition: Array, of_offset: Array, inputs: Array, n: int) -> Array:
    """The log-likelihood's gradient (m d w, 1), from those in the Kalman model's arrays."""
    (m, d, _), w = of_transition.shape, n + inputs.shape[1]
    score = np.zeros((m * d * w, 1))
    for k in range(m):
        for i in range(d):
            first = (k * d + i) * w
            for j in range(n):
                score[first + j, 0] = of_transition[k, i, d - n + j]
            for j in range(n, w):
                for t in range(len(inputs)):
                    score[first + j, 0] += of_offset[t * m + k, i] * inputs[t, j - n]
    return score


@inner_kernel
def _with_prior(
    prior: SystemPrior, systems: RegimeSystems, loglik: float, score: Array, precision: Array
) -> LocalGaussian:
    """Add the prior's terms to the data's `score` and `precision`, and solve for the step."""
    m, d, w = systems.coefficients.shape
    regressors = block(prior.rows, 0, 0, w + d, w)
    moments = product(transposed(regressors), regressors)
    for k in range(m):
        weights = inverse(systems.covs[k])[0]
        _add_kronecker(precision, k, weights, moments)
        residuals = prior_residuals(prior, systems.coefficients[k])
        gradient = product(product(weights, residuals), regressors)
        for i in range(d):
            for j in range(w):
                score[(k * d + i) * w + j, 0] += gradient[i, j]
    lower, log_root = cholesky(precision)
    root = transposed(lower)
    step = solve_triangular(root, solve_triangular(lower, score, True), False)
    return LocalGaussian(loglik, step, root, log_root)


@kernel
def local_gaussian(
    data: DataGivenRegimes, prior: SystemPrior, systems: RegimeSystems
) -> LocalGaussian:
    """Approximate the coefficients' posterior at `systems`."""
    model, (y, inputs, initial_mean, _, _) = tagged_model(data, systems), data.io_data
    loglik, gradient = loglik_and_grad(model, y, _FOR_COEFFICIENTS)
    if loglik == -np.inf:
        return LocalGaussian(loglik, np.zeros((0, 1)), np.zeros((0, 0)), np.nan)
    score = _data_score(gradient.transition, gradient.state_offset, inputs, len(initial_mean))
    filtered = kalman_filter(model, y, True, False, True)[1]
    precision = _data_precision(y, inputs, data.regime, systems, filtered)
    return _with_prior(prior, systems, loglik, score, precision)
