"""Gaussian pseudo-observations z ~ N(signal, v) that stand for counts, drawn given the signal.

Each count's likelihood is a mixture of such Gaussians. Given one for each count the model is linear
and Gaussian, so the states can be integrated out, and all other moves work as for Gaussian data.

- A Poisson count takes a curve of the `tangent_mixture`.
- A binomial count of few trials takes a Pólya-Gamma precision, which costs a draw per trial.
- Any other count is first made a Poisson count, through a gamma exposure g:

      (1 + e^psi)^-n = integral of Gamma(g; n, 1) exp(-g e^psi) dg.

  That g says the less about psi the rarer the counted outcome is, so the rarer one is counted.

The Kalman kernels see the fixed data y = log(count + 1/2), with a noise of mean y - z and variance
v. Those two moments are the *auxiliary* array (2, T, p).
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.counts.likelihood import (
    BINOMIAL,
    POISSON,
    Count,
    CountData,
    count_at,
    expand,
    is_informative,
    own_signal,
    softplus,
)
from pymc_dpssm.kernels.counts.polya_gamma import draw_polya_gamma
from pymc_dpssm.kernels.counts.tangent_mixture import draw_tangent
from pymc_dpssm.kernels.runtime.jit import allocating_jit, kernel

_FEW_TRIALS = 20
_LARGEST_LOG_MEAN = 200.0
NO_INFORMATION = 1e30  # the variance for a count of nothing


@allocating_jit
def _draw_one(family: int, count: Count, signal: float, rng: Generator) -> tuple[float, float]:
    """Draw one count's pseudo-observation. Returns z less the signal, and 1 / v."""
    y, failures, psi = count.successes, count.failures, signal + count.offset
    if not (np.isfinite(psi) and (family != POISSON or psi < _LARGEST_LOG_MEAN)):
        raise ValueError("The signal of a series of counts has overflowed. Narrow its priors.")
    if family == POISSON:
        return draw_tangent(y, psi, rng)
    n = y + failures
    if family == BINOMIAL and n <= _FEW_TRIALS:
        precision = draw_polya_gamma(int(n), psi, rng)
        return (y - failures) / (2.0 * precision) - psi, precision
    sign = -1.0 if y > failures else 1.0
    # In logarithms, since a draw of a small shape underflows.
    log_gamma = np.log(rng.standard_gamma(n + 1.0)) - rng.standard_exponential() / n
    shift, precision = draw_tangent(min(y, failures), log_gamma - softplus(-sign * psi), rng)
    return sign * shift, precision


@kernel
def draw_auxiliary(
    data: CountData, y: Array, signal: Array, auxiliary: Array, rng: Generator
) -> None:
    """Overwrite `auxiliary` (2, T, p) with a draw given the counts and the signal (T, p).

    Places without information get arbitrary values, since constants spoil ArviZ's diagnostics.
    """
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if is_informative(data, t, i):
                shift, precision = _draw_one(data.family, count_at(data, t, i), signal[t, i], rng)
                auxiliary[0, t, i] = y[t, i] - signal[t, i] - shift
                auxiliary[1, t, i] = 1.0 / precision
            else:
                auxiliary[0, t, i] = rng.random()
                auxiliary[1, t, i] = NO_INFORMATION * (1.0 + rng.random())


@kernel
def start_auxiliary(data: CountData, y: Array, auxiliary: Array) -> None:
    """Overwrite `auxiliary` (2, T, p) with each count's own estimate of the signal."""
    for t in range(len(y)):
        for i in range(y.shape[1]):
            auxiliary[0, t, i], auxiliary[1, t, i] = 0.0, NO_INFORMATION
            if is_informative(data, t, i):
                count = count_at(data, t, i)
                signal = own_signal(count)
                auxiliary[0, t, i] = y[t, i] - signal
                auxiliary[1, t, i] = 1.0 / expand(count, signal)[2]
