"""The Laplace approximation to the posterior of the signal behind a series of counts.

Newton's method finds the mode: each iteration replaces the counts by the Gaussian observations that
match their likelihood's slope and curvature, and smooths (Durbin and Koopman 2012, chapter 10). It
always starts from the counts alone, so the result does not depend on any earlier signal. Moves
that correct for its error are therefore exact, whether or not it has converged.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import tagged_log_likelihood
from pymc_dpssm.kernels.augmented.paths import conditional_model, draw_moving_path
from pymc_dpssm.kernels.counts.likelihood import (
    CountData,
    count_at,
    expand,
    is_informative,
    own_signal,
)
from pymc_dpssm.kernels.counts.pseudo_observations import NO_INFORMATION
from pymc_dpssm.kernels.kalman.model import KalmanModel, check_model, member_count, sizes
from pymc_dpssm.kernels.kalman.simulation_smoother import stable_backward_filter
from pymc_dpssm.kernels.kalman.smoothing import simulate_path
from pymc_dpssm.kernels.numerics.linalg import copy_matrix
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inner_kernel, noinline_jit

_MOST_ITERATIONS, _LONGEST_STEP = 50, 2.0  # of Newton's method
_LEAST_PRECISION = 1e-6  # which keeps a pseudo-observation finite, and the mode where it is


@allocating_jit
def _smoothed_noise(model: KalmanModel, y: Array) -> Array:
    n, r, _ = sizes(model)
    stable, backward = stable_backward_filter(model, y)
    start, noises = np.zeros((member_count(model.member), n)), np.zeros((len(y), r))
    return simulate_path(stable, y, backward, start, noises, np.zeros(y.shape)).obs_noise


@allocating_jit
def _mean_noise(model: KalmanModel, y: Array, tag: tuple[int, ...] | None) -> Array:
    """Return y (T, p) less the smoothed signal."""
    if tag is None:
        return _smoothed_noise(model, y)
    given = conditional_model(model, y, tag, None)
    return _smoothed_noise(given.model, given.y)


@noinline_jit
def _to_signal(y: Array, noise: Array, signal: Array) -> None:
    for t in range(len(y)):
        for i in range(y.shape[1]):
            signal[t, i] = y[t, i] - noise[t, i]


@inner_kernel
def fit_laplace(
    model: KalmanModel, y: Array, tag: tuple[int, ...] | None, data: CountData
) -> tuple[Array, bool]:
    """Put the Laplace approximation's pseudo-observations in the model's observation noise.

    Returns the signal's mean (T, p) under them, and whether that is the posterior's mode.
    """
    means, covs = model.obs_noise.means, model.obs_noise.covs
    point, mean = np.zeros(y.shape), np.zeros(y.shape)
    for iteration in range(_MOST_ITERATIONS):
        for t in range(len(y)):
            for i in range(y.shape[1]):
                if not is_informative(data, t, i):
                    means[t, i], covs[t, i, i] = 0.0, NO_INFORMATION
                    continue
                count = count_at(data, t, i)
                step = min(max(mean[t, i] - point[t, i], -_LONGEST_STEP), _LONGEST_STEP)
                point[t, i] += step if iteration else own_signal(count)
                _, slope, precision = expand(count, point[t, i])
                covs[t, i, i] = 1.0 / max(precision, _LEAST_PRECISION)
                means[t, i] = y[t, i] - point[t, i] - slope * covs[t, i, i]
        _to_signal(y, _mean_noise(model, y, tag), mean)
        longest = error = 0.0
        for t in range(len(y)):
            for i in range(y.shape[1]):
                if is_informative(data, t, i):
                    step = abs(mean[t, i] - point[t, i])
                    longest, error = max(longest, step), error + step**4 / covs[t, i, i]
        # A further step would bring the approximation closer by about error / 8 nats.
        if longest < 0.2 and error < 0.1:
            return mean, True
    return mean, False


@noinline_jit
def log_likelihood_ratio(model: KalmanModel, y: Array, data: CountData, signal: Array) -> float:
    """Return the log-likelihood of the counts less that of the model's pseudo-observations.

    Terms that are free of the signal (T, p) are left out.
    """
    total = 0.0
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if is_informative(data, t, i):
                residual = y[t, i] - model.obs_noise.means[t, i] - signal[t, i]
                total += expand(count_at(data, t, i), signal[t, i])[0]
                total += residual**2 / (2.0 * model.obs_noise.covs[t, i, i])
    return total


@inner_kernel
def log_importance_weight(
    model: KalmanModel, y: Array, tag: tuple[int, ...] | None, data: CountData, signal: Array
) -> float:
    """Return the log of p(counts, signal) over the signal's density under `fit_laplace`.

    A constant that depends on the counts alone is left out.
    """
    total = tagged_log_likelihood(model, y, tag) + log_likelihood_ratio(model, y, data, signal)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if is_informative(data, t, i):
                total += np.log(model.obs_noise.covs[t, i, i]) / 2.0
    return total


@inner_kernel
def draw_gaussian_signal(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...] | None,
    signal: Array,
    noise: Array,
    rng: Generator,
) -> None:
    """Draw the `signal` (T, p) where y is observed, given the model's pseudo-observations.

    The state `noise` (T, r) gets its draw too, unless it is empty.
    """
    if not check_model(model, y):
        raise ValueError("A label or a regime is outside the range that the model has.")
    path = draw_moving_path(model, y, tag, rng)
    _to_signal(y, path.obs_noise, signal)
    for t in range(len(noise)):
        for a in range(noise.shape[1]):
            noise[t, a] = path.state_noise[t, a]


@inner_kernel
def redraw_signal(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...] | None,
    data: CountData,
    log_ratio: float,
    signal: Array,
    log_weight: Array,
    rng: Generator,
) -> bool:
    """Complete a Metropolis-Hastings proposal of another model with a signal, and decide on both.

    `log_ratio` is that of the model's prior and proposal. If they are accepted, the `signal` (T, p)
    and its `log_importance_weight` () are overwritten.
    """
    proposed = np.empty(signal.shape)
    fit_laplace(model, y, tag, data)
    draw_gaussian_signal(model, y, tag, proposed, np.empty((0, 0)), rng)
    weight = log_importance_weight(model, y, tag, data, proposed)
    if not log_ratio + weight - log_weight[()] > -rng.standard_exponential():
        return False
    log_weight[()] = weight
    copy_matrix(signal, proposed, len(y), y.shape[1])
    return True
