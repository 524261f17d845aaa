"""Which states can leave the Kalman recursion, going by what is constant in a model.

A state is *fixed* if no noise can reach it, *diffuse* if its prior is flat, and *undriven* if it
belongs to a large random component without a mixture. The kernels turn all three into regression
coefficients. That changes no result, so a state that may not qualify simply stays in the recursion.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import equal_computations
from scipy.sparse import csgraph

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.model import DIFFUSE, FIXED, UNDRIVEN
from pymc_dpssm.specs.linear.noises import Mixture, Noise
from pymc_dpssm.specs.linear.systems import LinearSystem, Matrix

# With fewer states than these, the plain filter is as fast.
_FEWEST_FIXED, _FEWEST_UNDRIVEN = 3, 4
_SMALL_COMPONENT = 2  # states: a level or a trend, which stays whole if any noise drives it


class RegimeSpec(NamedTuple):
    """The components of one regime, and its observation noise as sources with their sizes."""

    parts: Sequence[LinearSystem]
    obs_noise: Sequence[tuple[Noise, int]]


def _may_be_nonzero(matrix: Matrix) -> Array:
    """Mark the entries (rows, columns) of a matrix that are not always zero."""
    return matrix.typical.any(axis=0) | (not matrix.parameter.is_constant)


def _reached_by_noise(part: LinearSystem) -> Array:
    """Mark the states (n,) of a component that some noise can reach."""
    if not part.sources:
        return np.zeros(part.size, bool)
    is_noisy = np.concatenate([noise.may_be_nonzero(size) for noise, size in part.sources])
    entries = np.flatnonzero(_may_be_nonzero(part.selection)[:, is_noisy].any(axis=1))
    if not entries.size:
        return np.zeros(part.size, bool)
    graph = _may_be_nonzero(part.transition).T.astype(float)
    return np.isfinite(csgraph.dijkstra(graph, indices=entries, min_only=True))


def _fixed_states(part: LinearSystem) -> Array:
    """Mark the states (n,) of a component that can be taken out as fixed."""
    is_fixed, cov = ~_reached_by_noise(part), part.initial_cov
    # Their transition would get no gradient, and a matrix of theirs none where it is singular.
    if part.transition.parameter.known is None or (cov and cov.ndim == 2 and cov.known is None):
        return np.zeros(part.size, bool)
    if is_fixed.all():
        return is_fixed
    starts_apart = cov is None or cov.ndim < 2
    if cov is not None and cov.ndim == 2 and cov.is_constant:
        starts_apart = not cov.typical[is_fixed][:, ~is_fixed].any()
    return is_fixed & (starts_apart and not part.stationary and part.size > _SMALL_COMPONENT)


def _has_mixture(regime: RegimeSpec) -> bool:
    sources = [*regime.obs_noise, *(source for part in regime.parts for source in part.sources)]
    return any(isinstance(noise, Mixture) for noise, _ in sources)


def _is_undriven(part: LinearSystem, is_fixed: Array) -> bool:
    is_driven = _has_mixture(RegimeSpec([part], []))
    return bool(not is_driven and np.count_nonzero(~is_fixed) > _SMALL_COMPONENT)


def _by_first_state(parts: Sequence[LinearSystem]) -> dict[int, LinearSystem]:
    return dict(zip(np.cumsum([0, *(part.size for part in parts)]).tolist(), parts, strict=False))


def _moves_alike(part: LinearSystem, other: LinearSystem | None) -> bool:
    """Say whether two components have the same matrices, those of their noises apart."""
    if other is None or other is part:
        return other is part
    pairs = [(getattr(part, m), getattr(other, m)) for m in ("transition", "design", "control")]
    return all(equal_computations([a.tensor], [b.tensor]) if a and b else a is b for a, b in pairs)


def _is_always_noisy(regime: RegimeSpec, is_silenced: Array) -> bool:
    """Say whether each time's observations have a density given the past, under any labels.

    The noise of the components whose states are all marked in `is_silenced` does not count.
    """
    is_on = np.concatenate([noise.is_always_on(size) for noise, size in regime.obs_noise])
    if is_on.all():
        return True
    effects = [np.eye(len(is_on))[None, :, is_on]]
    for start, part in _by_first_state(regime.parts).items():
        if part.sources and not is_silenced[start : start + part.size].all():
            is_on = np.concatenate([noise.is_always_on(size) for noise, size in part.sources])
            effects.append(part.design.typical @ part.selection.typical[:, :, is_on])
    n_times = max(map(len, effects))
    joined = np.concatenate([np.broadcast_to(e, (n_times, *e.shape[1:])) for e in effects], axis=2)
    for axis in (1, 2):  # so that the rank depends on no units
        lengths = np.linalg.norm(joined, axis=axis, keepdims=True)
        joined = joined / np.where(lengths > 0, lengths, 1)
    p = joined.shape[1]
    return joined.shape[2] >= p and bool(np.all(np.linalg.matrix_rank(joined, rtol=1e-8) == p))


def state_roles(regimes: Sequence[RegimeSpec]) -> tuple[int, ...]:
    """Return each state's roles as bits, or nothing if no state has any.

    The initial state is that of the first regime.
    """
    located = [_by_first_state(regime.parts) for regime in regimes]
    n = sum(part.size for part in regimes[0].parts)
    is_fixed, is_undriven, is_diffuse = np.zeros((3, n), bool)
    for start, part in located[0].items():
        states, alike = slice(start, start + part.size), [parts.get(start) for parts in located]
        is_diffuse[states] = part.diffuse
        if all(_moves_alike(part, other) for other in alike):
            shared = [other for other in alike if other is not None]
            fixed = [_fixed_states(other) for other in shared]
            is_fixed[states] = fixed[0] if np.all(fixed == fixed[0]) else False
            is_undriven[states] = all(_is_undriven(other, is_fixed[states]) for other in shared)
    is_undriven &= ~is_fixed & any(map(_has_mixture, regimes))
    # Given the coefficients, the filter divides by each observation's variance.
    if not all(_is_always_noisy(regime, np.zeros(n, bool)) for regime in regimes):
        if is_diffuse.any():
            raise ValueError(
                '`initial_cov="diffuse"` needs every observation to have some noise that is always '
                "on, in `obs_noise` or in a state that it sees at once. Add such a noise, or give "
                "a finite `initial_cov`."
            )
        return _checked(regimes, ())
    is_silenced = is_undriven | is_fixed
    is_undriven &= is_undriven.sum() >= _FEWEST_UNDRIVEN and all(
        _is_always_noisy(regime, is_silenced) for regime in regimes
    )
    is_needed = is_diffuse.any() or any(part.p_include for part in regimes[0].parts)
    is_fixed &= is_fixed.sum() >= _FEWEST_FIXED or is_needed or is_undriven.any()
    roles = FIXED * is_fixed + DIFFUSE * is_diffuse + UNDRIVEN * is_undriven
    return _checked(regimes, tuple(roles.tolist()) if roles.any() else ())


def _checked(regimes: Sequence[RegimeSpec], roles: tuple[int, ...]) -> tuple[int, ...]:
    """The roles, if each sparse regression's states are fixed, as its moves need."""
    located = [_by_first_state(regime.parts) for regime in regimes]
    for start, part in (entry for parts in located for entry in parts.items()):
        if part.p_include is None:
            continue
        if any(parts.get(start) is not part for parts in located):
            raise ValueError(
                "`sparse=True` needs all regimes to have the same Regression object, after the "
                "same number of states."
            )
        if not (roles and roles[start] & FIXED):
            raise ValueError(
                "`sparse=True` needs every observation to have some noise that is always on, in "
                "`obs_noise` or in a state that it sees at once. Add such a noise."
            )
    return roles
