"""The tuning of NUTS's step size and metric, with PyMC's rules and constants.

The log step size follows the dual averaging of Hoffman and Gelman (2014). The metric is the running
variance of the positions. Two estimates run at once: every window the younger replaces the older,
so the early draws are forgotten. That needs over a hundred iterations, so a shorter tuning can take
its metric from the density's curvature instead.
"""

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.chain.nuts import Target
from pymc_dpssm.kernels.runtime.bound_calls import run_calls
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit

LOG_STEP, LOG_AVERAGE, _SHORTFALL, _CENTRE = range(4)
_STEP_SCALE, _SHRINKAGE, _DECAY, _DELAY = 0.25, 0.05, 0.75, 10
_COUNT, _MEAN, _SQUARES = range(3)
_DISCARDED, _WINDOW, _PRIOR_DRAWS = 50, 101, 10


@allocating_jit
def new_step_size(n: int) -> Array:
    """Return the state of dual averaging for n variables."""
    state = np.zeros(4)
    state[LOG_STEP] = state[LOG_AVERAGE] = np.log(_STEP_SCALE / max(n, 1) ** 0.25)
    state[_CENTRE] = np.log(10.0) + state[LOG_STEP]
    return state


@inline_jit
def adapt_step_size(state: Array, iteration: int, shortfall: float) -> None:
    """Update the step size, given how far an iteration's acceptance rate fell below its target."""
    count = iteration + 1.0
    state[_SHORTFALL] += (shortfall - state[_SHORTFALL]) / (count + _DELAY)
    state[LOG_STEP] = state[_CENTRE] - state[_SHORTFALL] * np.sqrt(count) / _SHRINKAGE
    state[LOG_AVERAGE] += count**-_DECAY * (state[LOG_STEP] - state[LOG_AVERAGE])


@allocating_jit
def new_moments(position: Array) -> Array:
    """Return the two running estimates, (2, n, 3). The older starts as unit variances."""
    moments = np.zeros((2, len(position), 3))
    for i in range(len(position)):
        moments[0, i, _COUNT] = moments[0, i, _SQUARES] = _PRIOR_DRAWS
        moments[0, i, _MEAN] = position[i]
    return moments


@inline_jit
def adapt_metric(moments: Array, iteration: int, position: Array, variances: Array) -> None:
    """Add a position (n,) to the running estimates, and update `variances` (n,)."""
    for i in range(len(position)):
        for age in range(2 if iteration > _DISCARDED else 0):
            running = moments[age, i]
            deviation = position[i] - running[_MEAN]
            running[_COUNT] += 1.0
            running[_MEAN] += deviation / running[_COUNT]
            running[_SQUARES] += deviation * (position[i] - running[_MEAN])
        # A variable that never moved says nothing about its scale.
        if iteration > _WINDOW and moments[0, i, _SQUARES] > 0.0:
            variances[i] = moments[0, i, _SQUARES] / moments[0, i, _COUNT]
        for column in range(3 if iteration > 0 and iteration % _WINDOW == 0 else 0):
            moments[0, i, column], moments[1, i, column] = moments[1, i, column], 0.0


@allocating_jit
def _slope_at(target: Target, i: int, value: float) -> float:
    """Return the logp's derivative in variable i, with that moved to `value`; NaN if it fails."""
    before, target.position[i] = target.position[i], value
    try:
        run_calls(target.calls)
        slope = target.gradient[i] if np.isfinite(target.logp.item()) else np.nan
    except Exception:
        slope = np.nan
    target.position[i] = before
    return slope


@allocating_jit
def fit_metric_to_curvature(target: Target, variances: Array) -> None:
    """Set `variances` (n,) to the inverse curvatures at the present position, but at most one."""
    for i in range(len(variances)):
        centre, width = target.position[i], np.sqrt(variances[i])
        fall = _slope_at(target, i, centre - width / 2) - _slope_at(target, i, centre + width / 2)
        if 0.0 < fall < np.inf:
            variances[i] = min(width / fall, 1.0)
