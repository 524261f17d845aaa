"""The forward filter of a hidden Markov model with K states.

a_t(k) is proportional to p(y_t | k) sum_j a_{t-1}(j) P[j, k].
"""

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.runtime.jit import vectorised_kernel


@vectorised_kernel
def filter_states(transition: Array, likelihoods: Array) -> tuple[float, Array]:
    """Return the log evidence and each state's filtered probability (T, K), from a uniform start.

    The `likelihoods` (T, K) must be positive.
    """
    n_times, count = likelihoods.shape
    filtered, log_evidence = np.zeros((n_times, count)), 0.0
    for t in range(n_times):
        row, total = filtered[t], 0.0
        for j in range(count):
            before = filtered[t - 1, j] if t else 1 / count
            for k in range(count):
                row[k] += before * transition[j, k]
        for k in range(count):
            row[k] *= likelihoods[t, k]
            total += row[k]
        for k in range(count):
            row[k] /= total
        log_evidence += np.log(total)
    return log_evidence, filtered
