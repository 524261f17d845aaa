"""Metropolis moves of a system's parameters, with the pseudo-observations integrated out.

NUTS sees the pseudo-observations, which at low counts pin a parameter far more than the counts do.
Each move here changes one coordinate, and draws the signal anew from the Laplace approximation
under the new value. It thus nearly follows the parameter's marginal posterior.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import tagged_log_likelihood
from pymc_dpssm.kernels.counts.laplace import redraw_signal
from pymc_dpssm.kernels.counts.likelihood import CountData
from pymc_dpssm.kernels.kalman.model import KalmanModel
from pymc_dpssm.kernels.runtime.bound_calls import run_calls
from pymc_dpssm.kernels.runtime.jit import inner_kernel

# On the sampler's scale, where an sd is its logarithm. Low counts leave that uncertain by about 1.
_STEP_SIZES = (0.5, 1.5)


@inner_kernel
def move_parameter(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...] | None,
    data: CountData,
    position: Array,
    logp: Array,
    evaluate: Array,
    signal: Array,
    log_weight: Array,
    rng: Generator,
) -> None:
    """Move some of `position` (n,), with the `signal` (T, p) and its `log_importance_weight` ().

    The calls `evaluate` bring the model to `position`, and write the other terms to `logp` ().
    """
    run_calls(evaluate)
    current = logp[()]
    for size in _STEP_SIZES:
        j = int(len(position) * rng.random())
        old = position[j]
        position[j] += size * rng.standard_normal()
        run_calls(evaluate)
        is_valid = np.isfinite(logp[()]) and np.isfinite(tagged_log_likelihood(model, y, tag))
        if is_valid and redraw_signal(
            model, y, tag, data, float(logp[()] - current), signal, log_weight, rng
        ):
            current = logp[()]
        else:
            position[j] = old
