"""Random windows of time in which a costly move pays: mostly around the data's excursions.

An *excursion* is how far a value lies outside the range between the mean of the values before it
and that of the values after it. A burst has large ones, while a lasting shift or a trend has none.
Large steps draw some windows too, and so does any other time. The choice depends on no label, so it
cannot bias a chain.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, kernel

_NEIGHBOURS = 60  # on each side, in those means
_NARROWEST, _WIDEST = 5.0, 25.0  # the range of the windows' radius
_SMALL, _LARGE = 1.5, 5.0  # in mean steps: a time's appeal grows between these sizes
_STEP_APPEAL = 0.25  # against an excursion of the same size


@inline_jit
def _appeal_of(size: float) -> float:
    return min(max(size, _SMALL), _LARGE) ** 6


@allocating_jit
def _add_appeal(series: Array, appeal: Array) -> None:
    """Add the appeal of each time that a `series` (T,) has."""
    times, sums = np.empty(len(series), np.int64), np.zeros(len(series) + 1)
    count, unit = 0, 0.0
    for t in range(len(series)):
        if not np.isnan(series[t]):
            times[count], sums[count + 1] = t, sums[count] + series[t]
            unit += abs(series[t] - series[times[max(count - 1, 0)]])
            count += 1
    for i in range(count if unit > 0.0 else 0):
        first, stop = max(i - _NEIGHBOURS, 0), min(i + _NEIGHBOURS + 1, count)
        value, before = series[times[i]], (sums[i + 1] - sums[first]) / (i + 1 - first)
        after = (sums[stop] - sums[i]) / (stop - i)
        excursion = max(min(before, after) - value, value - max(before, after))
        step = abs(value - series[times[max(i - 1, 0)]])
        appeal[times[i]] += _appeal_of(excursion * count / unit)
        appeal[times[i]] += _STEP_APPEAL * _appeal_of(step * count / unit)


@kernel
def choose_windows(y: Array, share: float, rng: Generator) -> Array:
    """Mark a `share` of the times of y (T, p) on average, or less where windows overlap."""
    n_times, appeal, total = len(y), np.ones(len(y)), 0.0
    for i in range(y.shape[1]):
        _add_appeal(y[:, i], appeal)
    for t in range(n_times):
        total += appeal[t]
    radius = int(_NARROWEST * (_WIDEST / _NARROWEST) ** rng.random())
    rate, is_free = share * n_times / ((2 * radius + 1) * total), np.full(n_times, share >= 1.0)
    for t in range(n_times):
        if rng.random() < rate * appeal[t]:
            for near in range(max(t - radius, 0), min(t + radius + 1, n_times)):
                is_free[near] = True
    return is_free
