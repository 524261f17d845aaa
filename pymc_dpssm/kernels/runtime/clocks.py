"""The system's clocks, for compiled code."""

import time

import numba
import numpy as np

from pymc_dpssm.kernels.runtime.jit import allocating_jit

_HAS_CLOCKS = hasattr(time, "CLOCK_THREAD_CPUTIME_ID")  # Windows has none of this kind
WALL_CLOCK = time.CLOCK_MONOTONIC if _HAS_CLOCKS else 0
THREAD_CLOCK = time.CLOCK_THREAD_CPUTIME_ID if _HAS_CLOCKS else 0
_clock_gettime = numba.types.ExternalFunction("clock_gettime", numba.intc(numba.intc, numba.uintp))


def _system_seconds(clock: int) -> float:
    parts = np.zeros(2, np.int64)
    _clock_gettime(clock, parts.ctypes.data)
    return parts[0] + 1e-9 * parts[1]


def _no_seconds(clock: int) -> float:
    return np.nan


read_clock = allocating_jit(_system_seconds if _HAS_CLOCKS else _no_seconds)
