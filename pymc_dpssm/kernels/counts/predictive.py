"""The probability of a count whose signal is Gaussian, by the trapezoid rule.

The integrand is log-concave and smooth, so the rule converges geometrically. Its nodes run from the
mode in both directions, until the integrand is negligible.
"""

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.counts.likelihood import (
    Count,
    CountData,
    count_at,
    expand,
    is_informative,
    log_constant,
    own_signal,
)
from pymc_dpssm.kernels.numerics.linalg import LOG_2PI
from pymc_dpssm.kernels.runtime.jit import kernel, noinline_jit

_NEGLIGIBLE = -25.0


@noinline_jit
def _mode(count: Count, mean: float, precision: float) -> tuple[float, float]:
    """Return the integrand's mode and its precision there, by Newton's method within a bracket."""
    signal, curvature = own_signal(count), 0.0
    low, high = min(mean, signal) - 1e3, max(mean, signal) + 1e3
    for _ in range(200):
        _, slope, curvature = expand(count, signal)
        slope, curvature = slope - precision * (signal - mean), curvature + precision
        if slope**2 < 1e-4 * curvature:
            break
        low, high = (signal, high) if slope > 0.0 else (low, signal)
        signal += min(max(slope / curvature, -5.0), 5.0)
        if not low < signal < high:
            signal = (low + high) / 2.0
    return signal, curvature


@noinline_jit
def _log_integral(count: Count, mean: float, variance: float) -> float:
    if variance == 0.0:
        return expand(count, mean)[0]
    mode, curvature = _mode(count, mean, 1.0 / variance)
    spacing, total = min(0.7 / np.sqrt(curvature), 0.4), 1.0
    peak = expand(count, mode)[0] - (mode - mean) ** 2 / (2.0 * variance)
    for step in (-spacing, spacing):
        distance, height = 0.0, 0.0
        while height > _NEGLIGIBLE:
            distance += step
            height = expand(count, mode + distance)[0] - peak
            height -= (mode - mean + distance) ** 2 / (2.0 * variance)
            total += np.exp(height)
    return peak + np.log(total * spacing) - (LOG_2PI + np.log(variance)) / 2.0


@kernel
def log_predictive(data: CountData, means: Array, variances: Array) -> Array:
    """Return each count's log probability (T, p), given its signal's mean and finite variance.

    It is zero where a count is missing, or is of nothing.
    """
    result = np.zeros(means.shape)
    for t in range(len(means)):
        for i in range(means.shape[1]):
            if is_informative(data, t, i):
                count = count_at(data, t, i)
                result[t, i] = _log_integral(count, means[t, i], variances[t, i])
                result[t, i] += log_constant(data.family, count)
    return result
