"""A move of the signal behind a series of counts, with the pseudo-observations integrated out.

At low counts the pseudo-observations say far more than the counts do, so a draw given them stays
near the last signal. This elliptical slice step (Murray, Adams and MacKay 2010) around the Laplace
approximation gives a nearly independent one.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.counts.laplace import (
    draw_gaussian_signal,
    fit_laplace,
    log_importance_weight,
    log_likelihood_ratio,
)
from pymc_dpssm.kernels.counts.likelihood import (
    CountData,
    count_at,
    expand,
    is_informative,
)
from pymc_dpssm.kernels.kalman.model import KalmanModel
from pymc_dpssm.kernels.runtime.jit import inner_kernel, noinline_jit

_MOST_SHRINKS = 200  # by when the angle is below rounding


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
def slice_signal(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...] | None,
    data: CountData,
    signal: Array,
    log_weight: Array,
    n_shrinks: Array,
    rng: Generator,
) -> None:
    """Move the `signal` (T, p) in place, and overwrite the model's observation noise.

    `tag` is the model's `coefficient_tag`. `log_weight` () gets the `log_importance_weight` of the
    new signal, and `n_shrinks` () the number of rejections.
    """
    mean, is_mode = fit_laplace(model, y, tag, data)
    # Early in tuning, a new jump can follow a pseudo-observation far beyond where that holds.
    current = mean if is_mode and _is_stray(data, signal, mean) else signal.copy()
    level = log_likelihood_ratio(model, y, data, current) - rng.standard_exponential()
    other = np.empty(y.shape)
    draw_gaussian_signal(model, y, tag, other, np.empty((0, 0)), rng)
    angle = 2.0 * np.pi * rng.random()
    low, high = angle - 2.0 * np.pi, angle
    for shrink in range(_MOST_SHRINKS):
        cosine, sine, n_shrinks[()] = np.cos(angle), np.sin(angle), shrink
        for t in range(len(y)):
            for i in range(y.shape[1]):
                centre = mean[t, i]
                moved = cosine * (current[t, i] - centre) + sine * (other[t, i] - centre)
                signal[t, i] = centre + moved
        if log_likelihood_ratio(model, y, data, signal) > level:
            break
        low, high = (angle, high) if angle < 0.0 else (low, angle)
        angle = low + (high - low) * rng.random()
    log_weight[()] = log_importance_weight(model, y, tag, data, signal)
