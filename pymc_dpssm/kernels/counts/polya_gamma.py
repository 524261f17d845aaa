"""Exact draws of the Pólya-Gamma law PG(n, psi), for whole n (Polson, Scott and Windle 2013).

A PG(1, psi) variable is a quarter of a tilted Jacobi variable, which Devroye's method draws: the
proposal is an inverse Gaussian below a cut and an exponential above, and the partial sums of the
density's alternating series decide whether to accept.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit

_CUT = 0.64
_STEEP = 20.0  # a tilt from which the proposal's share above the cut is below 1e-45


@inline_jit
def _share_above_cut(tilt: float, rate: float) -> float:
    if tilt > _STEEP:
        return 0.0
    above, spread = np.pi / (2.0 * rate) * np.exp(-rate * _CUT), np.sqrt(2.0 * _CUT)
    below = np.exp(-tilt) * math.erfc((1.0 - _CUT * tilt) / spread)
    below += np.exp(tilt) * math.erfc((1.0 + _CUT * tilt) / spread)
    return above / (above + below)


@allocating_jit
def _inverse_gaussian_below_cut(tilt: float, rng: Generator) -> float:
    """Draw from the inverse Gaussian law of mean 1 / tilt and shape 1, given that it is small."""
    while tilt * _CUT < 1.0:
        excess = rng.standard_exponential()
        if excess**2 * _CUT <= 2.0 * rng.standard_exponential():
            x = _CUT / (1.0 + _CUT * excess) ** 2
            if tilt**2 * x <= 2.0 * rng.standard_exponential():
                return x
    while True:
        half = rng.standard_normal() ** 2 / (2.0 * tilt)
        ratio = 1.0 + half + np.sqrt(half * (half + 2.0))
        x = (ratio if rng.random() * (1.0 + ratio) < 1.0 else 1.0 / ratio) / tilt
        if x <= _CUT:
            return x


@inline_jit
def _is_below_density(x: float, height: float) -> bool:
    """Say whether a share `height` of the proposal's envelope at x lies below the density."""
    decay, partial_sum, n = 2.0 / x if x <= _CUT else np.pi**2 * x / 2.0, 1.0, 1
    while True:
        partial_sum -= (2 * n + 1) * np.exp(-n * (n + 1) * decay)
        if height <= partial_sum:
            return True
        partial_sum += (2 * n + 3) * np.exp(-(n + 1) * (n + 2) * decay)
        if height > partial_sum:
            return False
        n += 2


@allocating_jit
def draw_polya_gamma(n: int, psi: float, rng: Generator) -> float:
    """Draw from PG(n, psi), as the sum of n draws from PG(1, psi). psi must be finite."""
    tilt = abs(psi) / 2.0
    rate = np.pi**2 / 8.0 + tilt**2 / 2.0
    share, total = _share_above_cut(tilt, rate), 0.0
    while n > 0:
        if rng.random() < share:
            x = _CUT + rng.standard_exponential() / rate
        else:
            x = _inverse_gaussian_below_cut(tilt, rng)
        if _is_below_density(x, rng.random()):
            total, n = total + x, n - 1
    return total / 4.0
