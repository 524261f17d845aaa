"""The likelihood of a count as a function of the signal s.

With psi = s + offset, all three laws have one of two forms:

    Poisson              y psi - exp(psi)                        offset = log(exposure)
    binomial             y log(p) + (n - y) log(1 - p)           offset = 0
    negative binomial    y log(p) + alpha log(1 - p)             offset = log(exposure / alpha)

where p = logistic(psi). All are concave in s.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel, noinline_jit

POISSON, NEGATIVE_BINOMIAL, BINOMIAL = range(3)
_LARGE_ALPHA = 1e5  # from which a difference of log gammas would lose too many digits


class CountData(NamedTuple):
    """A series of counts with the parameters of their law."""

    family: int
    counts: Array  # (T, p), NaN where missing
    exposures: Array  # (T, p), which are a binomial's numbers of trials
    alphas: Array  # (T, p), which only a negative binomial reads


class Count(NamedTuple):
    """One count in the common form. A Poisson count has NaN `failures`."""

    successes: float
    failures: float
    offset: float


@inline_jit
def is_informative(data: CountData, t: int, i: int) -> bool:
    """Say whether a count depends on the signal: it is there, and something was exposed."""
    return not np.isnan(data.counts[t, i]) and data.exposures[t, i] > 0.0


@inline_jit
def count_at(data: CountData, t: int, i: int) -> Count:
    """Return an informative count in the common form."""
    y, exposure, alpha = data.counts[t, i], data.exposures[t, i], data.alphas[t, i]
    if data.family == BINOMIAL:
        return Count(y, exposure - y, 0.0)
    if data.family == POISSON:
        return Count(y, np.nan, 0.0 if exposure == 1.0 else np.log(exposure))
    return Count(y, alpha, np.log(exposure / alpha))


@inline_jit
def own_signal(count: Count) -> float:
    """Return a finite signal near the one that fits this count best."""
    if np.isnan(count.failures):
        return np.log(count.successes + 0.5) - count.offset
    return np.log((count.successes + 0.5) / (count.failures or 0.5)) - count.offset


@inline_jit
def softplus(x: float) -> float:
    """Return log(1 + exp(x)) without overflow."""
    return max(x, 0.0) + np.log1p(np.exp(-abs(x)))


@noinline_jit
def expand(count: Count, signal: float) -> tuple[float, float, float]:
    """Return the log-likelihood less its constant, its slope, and minus its curvature."""
    y, failures, psi = count.successes, count.failures, signal + count.offset
    if np.isnan(failures):
        mean = np.exp(psi)
        return y * psi - mean, y - mean, mean
    odds = np.exp(-abs(psi))
    rare, common = odds / (1.0 + odds), 1.0 / (1.0 + odds)
    value = -(y + failures) * np.log1p(odds) - abs(psi) * (failures if psi > 0.0 else y)
    slope = y * rare - failures * common if psi > 0.0 else y * common - failures * rare
    return value, slope, (y + failures) * rare * common


@noinline_jit
def log_constant(family: int, count: Count) -> float:
    """Return the part of a count's log probability that is free of the signal."""
    y, failures = count.successes, count.failures
    if y == 0.0:
        return 0.0
    if family == POISSON:
        return -math.lgamma(y + 1.0)
    start = failures + (family == BINOMIAL)
    if start < _LARGE_ALPHA:
        return math.lgamma(start + y) - math.lgamma(start) - math.lgamma(y + 1.0)
    stirling = (start + y - 0.5) * np.log1p(y / start) - y - y / (12.0 * start * (start + y))
    return y * np.log(start) + stirling - math.lgamma(y + 1.0)


@kernel
def add_log_likelihood(data: CountData, signal: Array, total: Array) -> None:
    """Add the log probability of all counts, given the signal (T, p), to `total` ().

    Parameters outside their range make it -inf.
    """
    value = float(total[()])
    for t in range(len(signal)):
        for i in range(signal.shape[1]):
            y, exposure = data.counts[t, i], data.exposures[t, i]
            if is_informative(data, t, i) and data.alphas[t, i] > 0.0:
                count = count_at(data, t, i)
                value += expand(count, signal[t, i])[0] + log_constant(data.family, count)
            elif not (np.isnan(y) or y == exposure == 0.0):
                value = -np.inf
    total[()] = -np.inf if np.isnan(value) else value
