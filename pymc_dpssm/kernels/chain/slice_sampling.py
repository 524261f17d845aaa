"""Slice sampling of one coordinate at a time, by stepping out and shrinking (Neal 2003)."""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.runtime.bound_calls import run_calls
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inner_kernel

_WIDTH = 1.0  # on the sampler's scale, where a positive variable is its logarithm
_MOST_STEPS, _MOST_SHRINKS = 100, 200


@allocating_jit
def _logp_at(value: float, position: Array, j: int, logp: Array, evaluate: Array) -> float:
    position[j] = value
    run_calls(evaluate)
    return float(logp[()])


@inner_kernel
def slice_sweep(position: Array, logp: Array, evaluate: Array, rng: Generator) -> None:
    """Move each coordinate of `position` (n,) in place.

    The calls `evaluate` write the log density at `position` to `logp` (). They were last made at
    the position that is left.
    """
    run_calls(evaluate)
    for j in range(len(position)):
        start, level = position[j], logp[()] - rng.standard_exponential()
        low = start - _WIDTH * rng.random()
        high, n_down = low + _WIDTH, int(np.floor(_MOST_STEPS * rng.random()))
        for _ in range(n_down):
            if not _logp_at(low, position, j, logp, evaluate) > level:
                break
            low -= _WIDTH
        for _ in range(_MOST_STEPS - 1 - n_down):
            if not _logp_at(high, position, j, logp, evaluate) > level:
                break
            high += _WIDTH
        for shrink in range(_MOST_SHRINKS + 1):
            value = low + (high - low) * rng.random() if shrink < _MOST_SHRINKS else start
            if _logp_at(value, position, j, logp, evaluate) > level:
                break
            low, high = (value, high) if value < start else (low, value)
