"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014), with a diagonal metric.

A trajectory of leapfrog steps is doubled, forwards or backwards at random, until it turns back on
itself. Its point is drawn in proportion to exp(-energy), favouring the newer half (Betancourt
2017). A stretch with summed momentum s has turned if s' M^-1 p <= 0 for the momentum p at either
end. As in PyMC and Stan, that is also checked for each half with the nearest point of the other.

A doubling is built from left to right on a stack of finished stretches. Like a binary counter,
each new point merges as many times as its number has trailing ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.runtime.bound_calls import run_calls
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inner_kernel, noinline_jit

BAD_ENERGY = "Bad initial energy: the logp is not finite at the chain's present point."
_MAX_ENERGY_ERROR = 1000.0
_POSITION, _MOMENTUM, _GRADIENT = range(3)  # of an end of the trajectory
_DRAWN, _FIRST, _LAST, _SUM = range(4)  # a stretch's drawn position, and its momenta
_LOG_WEIGHT, _ENERGY, _INDEX = range(3)  # its total weight, and the rest of its drawn point


class Target(NamedTuple):
    """A density on n numbers. Running `calls` writes the `logp` and `gradient` at `position`."""

    position: Array  # (n,)
    logp: Array  # ()
    gradient: Array  # (n,)
    calls: Array


class Transition(NamedTuple):
    """The statistics of one transition, under ArviZ's names."""

    tree_depth: int
    n_steps: int
    acceptance_rate: float
    diverging: bool
    energy: float
    energy_error: float
    max_energy_error: float
    index_in_trajectory: int
    reached_max_treedepth: bool


@noinline_jit
def _copy(target: Array, source: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@allocating_jit
def _leapfrog(target: Target, variances: Array, step: float, end: Array) -> float:
    """Move an end of the trajectory by one step, and return its energy."""
    position, momentum, gradient = end[_POSITION], end[_MOMENTUM], end[_GRADIENT]
    for i in range(len(position)):
        momentum[i] += 0.5 * step * gradient[i]
        position[i] += step * variances[i] * momentum[i]
        target.position[i] = position[i]
    try:
        run_calls(target.calls)
    except Exception:  # such as a singular matrix, which PyMC takes for a divergence too
        return np.inf
    energy = -target.logp.item()
    for i in range(len(position)):
        gradient[i] = target.gradient[i]
        momentum[i] += 0.5 * step * gradient[i]
        energy += 0.5 * variances[i] * momentum[i] ** 2
    return energy


@noinline_jit
def _has_turned(variances: Array, a: Array, b: Array, first: Array, last: Array) -> bool:
    """Say whether a stretch with the summed momentum a + b and these end momenta has turned."""
    at_first = at_last = 0.0
    for i in range(len(variances)):
        velocity = variances[i] * (a[i] + b[i])
        at_first += velocity * first[i]
        at_last += velocity * last[i]
    return at_first <= 0.0 or at_last <= 0.0


@noinline_jit
def _merge(
    variances: Array, vectors: Array, scalars: Array, top: int, is_biased: bool, uniform: float
) -> bool:
    """Merge the stack's top stretch into the one below, and say whether the two have turned."""
    old, new = vectors[top - 1], vectors[top]
    has_turned = (
        _has_turned(variances, old[_SUM], new[_SUM], old[_FIRST], new[_LAST])
        or _has_turned(variances, old[_SUM], new[_FIRST], old[_FIRST], new[_FIRST])
        or _has_turned(variances, old[_LAST], new[_SUM], old[_LAST], new[_LAST])
    )
    old_weight, new_weight = scalars[top - 1, _LOG_WEIGHT], scalars[top, _LOG_WEIGHT]
    total = max(old_weight, new_weight) + np.log1p(np.exp(-abs(old_weight - new_weight)))
    if uniform < np.exp(new_weight - (old_weight if is_biased else total)):
        _copy(old[_DRAWN], new[_DRAWN])
        _copy(scalars[top - 1], scalars[top])
    scalars[top - 1, _LOG_WEIGHT] = total
    _copy(old[_LAST], new[_LAST])
    for i in range(len(variances)):
        old[_SUM, i] += new[_SUM, i]
    return has_turned


@noinline_jit
def _push(
    end: Array, log_weight: float, energy: float, index: int, vectors: Array, scalars: Array
) -> None:
    """Write the stretch that has only the point at `end`."""
    _copy(vectors[_DRAWN], end[_POSITION])
    for row in range(_FIRST, _SUM + 1):
        _copy(vectors[row], end[_MOMENTUM])
    scalars[_LOG_WEIGHT], scalars[_ENERGY], scalars[_INDEX] = log_weight, energy, index


@inner_kernel
def nuts_transition(
    target: Target, variances: Array, step_size: float, max_depth: int, rng: Generator
) -> Transition:
    """Move `target.position` in place. `variances` (n,) is the diagonal of the inverse metric."""
    n = len(variances)
    ends, indices = np.empty((2, 3, n)), np.zeros(2, np.int64)
    vectors, scalars = np.empty((max_depth + 2, 4, n)), np.empty((max_depth + 2, 3))
    run_calls(target.calls)  # other steps have changed the density since the last transition
    start_energy = -target.logp.item()
    for i in range(n):
        normal = rng.standard_normal()
        start_energy += 0.5 * normal**2
        for side in range(2):
            ends[side, _POSITION, i] = target.position[i]
            ends[side, _MOMENTUM, i] = normal / np.sqrt(variances[i])
            ends[side, _GRADIENT, i] = target.gradient[i]
    if not np.isfinite(start_energy):
        raise FloatingPointError(BAD_ENERGY)
    _push(ends[0], 0.0, start_energy, 0, vectors[0], scalars[0])

    depth = n_steps = 0
    accepted = max_error = 0.0
    has_turned = has_diverged = False
    while depth < max_depth and not (has_turned or has_diverged):
        side, top = int(rng.random() < 0.5), 0
        direction = 2 * side - 1
        _copy(vectors[0, _FIRST], ends[1 - side, _MOMENTUM])
        _copy(vectors[0, _LAST], ends[side, _MOMENTUM])
        for point in range(1 << depth):
            energy = _leapfrog(target, variances, direction * step_size, ends[side])
            error = energy - start_energy if np.isfinite(energy) else np.inf
            n_steps, accepted = n_steps + 1, accepted + np.exp(-max(error, 0.0))
            max_error = error if abs(error) > abs(max_error) else max_error
            has_diverged = error >= _MAX_ENERGY_ERROR
            if has_diverged:
                break
            indices[side] += direction
            top, carry = top + 1, point
            _push(ends[side], -error, energy, indices[side], vectors[top], scalars[top])
            while carry & 1 and not has_turned:
                has_turned = _merge(variances, vectors, scalars, top, False, rng.random())
                top, carry = top - 1, carry >> 1
            if has_turned:
                break
        depth += 1
        if not (has_turned or has_diverged):
            has_turned = _merge(variances, vectors, scalars, 1, True, rng.random())

    _copy(target.position, vectors[0, _DRAWN])
    energy = scalars[0, _ENERGY]
    return Transition(
        depth,
        n_steps,
        accepted / n_steps,
        has_diverged,
        energy,
        energy - start_energy,
        max_error,
        int(scalars[0, _INDEX]),
        not (has_turned or has_diverged),
    )
