"""A draw of the signal behind a series of counts, given the parameters and the labels.

The simulation smoother draws it given the pseudo-observations. At low counts those say far more
than the counts do, so that draw stays near the last one. A second move therefore ignores them: an
elliptical slice step (Murray, Adams and MacKay 2010) around the Laplace approximation to the
signal's posterior (Durbin and Koopman 2012, chapter 10). It is exact however good that
approximation is, because the approximation does not depend on the current signal.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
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
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inner_kernel, noinline_jit

_MOST_ITERATIONS, _LONGEST_STEP = 50, 2.0  # of Newton's method
_LEAST_PRECISION = 1e-6  # which keeps a pseudo-observation finite, and the mode where it is
_MOST_SHRINKS = 200  # by when the angle is below rounding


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


@allocating_jit
def _laplace(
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
def _log_weight(model: KalmanModel, y: Array, data: CountData, signal: Array) -> float:
    """Return the log-likelihood of the counts less that of the model's pseudo-observations."""
    total = 0.0
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if is_informative(data, t, i):
                residual = y[t, i] - model.obs_noise.means[t, i] - signal[t, i]
                total += expand(count_at(data, t, i), signal[t, i])[0]
                total += residual**2 / (2.0 * model.obs_noise.covs[t, i, i])
    return total


@noinline_jit
def _is_stray(data: CountData, signal: Array, mode: Array) -> bool:
    """Say whether a signal is too far below the mode to be a draw from the posterior.

    The posterior of d counts' signals is log-concave, so its log density falls short of the mode's
    by more than 2 d + 100 with a probability below exp(-50) (Fradelizi, Madiman and Wang 2016).
    The likelihood's drop below its tangent at the mode is a lower bound on that shortfall.
    """
    margin = 100.0
    for t in range(len(signal)):
        for i in range(signal.shape[1]):
            if is_informative(data, t, i):
                count = count_at(data, t, i)
                value, slope, _ = expand(count, mode[t, i])
                tangent = value + slope * (signal[t, i] - mode[t, i])
                margin += 2.0 - (tangent - expand(count, signal[t, i])[0])
    return not margin > 0.0


@inner_kernel
def draw_signal(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...] | None,
    data: CountData,
    signal: Array,
    n_shrinks: Array,
    rng: Generator,
) -> None:
    """Overwrite `signal` (T, p) with a draw at the observed places, and spoil the model's noise.

    `tag` is the model's `coefficient_tag`. `n_shrinks` () gets the slice step's rejections.
    """
    if not check_model(model, y):
        raise ValueError("A label or a regime is outside the range that the model has.")
    _to_signal(y, draw_moving_path(model, y, tag, rng).obs_noise, signal)
    mean, is_mode = _laplace(model, y, tag, data)
    # Early in tuning, a new jump can follow a pseudo-observation far beyond where that holds.
    current = mean if is_mode and _is_stray(data, signal, mean) else signal.copy()
    level = _log_weight(model, y, data, current) - rng.standard_exponential()
    other = draw_moving_path(model, y, tag, rng).obs_noise
    _to_signal(y, other, other)
    angle = 2.0 * np.pi * rng.random()
    low, high = angle - 2.0 * np.pi, angle
    for shrink in range(_MOST_SHRINKS):
        cosine, sine, n_shrinks[()] = np.cos(angle), np.sin(angle), shrink
        for t in range(len(y)):
            for i in range(y.shape[1]):
                centre = mean[t, i]
                moved = cosine * (current[t, i] - centre) + sine * (other[t, i] - centre)
                signal[t, i] = centre + moved
        if _log_weight(model, y, data, signal) > level:
            return
        low, high = (angle, high) if angle < 0.0 else (low, angle)
        angle = low + (high - low) * rng.random()
