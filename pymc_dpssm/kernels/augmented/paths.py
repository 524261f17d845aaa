"""The states of any linear model given the data: their means, their variances, and draws.

Given the coefficients that stand for the fixed and diffuse states, the moving states have an
ordinary smoother. So a draw takes the coefficients from their posterior and then a path given them,
and the mean path is the one at their mean. The variance of a state, or of a sum of states, is its
variance given the coefficients plus the squared length of their whitened effects on its mean.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.fixed_states import advance_loadings, fixed_path, start_loadings
from pymc_dpssm.kernels.augmented.likelihood import augmented_filter, has_coefficients, moving_tag
from pymc_dpssm.kernels.augmented.regression import CoefficientPosterior, draw_coefficients
from pymc_dpssm.kernels.augmented.splitting import SplitModel, given_coefficients, split_states
from pymc_dpssm.kernels.kalman.backward_information import backward_filter
from pymc_dpssm.kernels.kalman.model import (
    DIFFUSE,
    FIXED,
    KalmanModel,
    at,
    is_series_start,
    member_at,
    member_stop,
    with_tag,
)
from pymc_dpssm.kernels.kalman.regressors import Regressors
from pymc_dpssm.kernels.kalman.simulation_smoother import (
    draw_start_and_path,
    smoothed_means,
    stable_backward_filter,
)
from pymc_dpssm.kernels.kalman.smoothing import StatePath, smoothed_covs
from pymc_dpssm.kernels.numerics.linalg import add_scaled, fill, long_dot
from pymc_dpssm.kernels.runtime.blas import multiply_by_upper
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

UNIDENTIFIED = (
    'The data do not determine every state that has `initial_cov="diffuse"`. That takes at least '
    "as many observations as states, and no state or regressor that the others can imitate. Give "
    "such a component a finite `initial_cov`, or leave it at its default."
)


class Conditional(NamedTuple):
    """A model's moving states given values of its coefficients."""

    model: KalmanModel
    y: Array  # (T, p) less the fixed states' signal
    split: SplitModel
    posterior: CoefficientPosterior
    coefficients: Array  # (S, k)


@kernel
def conditional_model(
    model: KalmanModel, y: Array, tag: tuple[int, ...], rng: Generator | None
) -> Conditional:
    """Return `condition_on_coefficients`, given the model's `moving_tag`."""
    split = split_states(model, y, FIXED, True)
    posterior = augmented_filter(split, tag, False, True, False, False).posterior
    if posterior.loglik == -np.inf:
        for role in model.roles:
            if role & DIFFUSE:
                raise ValueError(UNIDENTIFIED)
        raise ValueError("The data are impossible under the model.")
    coefficients = posterior.mean if rng is None else draw_coefficients(posterior, rng)
    rest, offsets = given_coefficients(split, coefficients)
    return Conditional(with_tag(split.moving, tag, offsets), rest, split, posterior, coefficients)


def condition_on_coefficients(model: KalmanModel, y: Array, rng: Generator | None) -> Conditional:
    """Fix a model's coefficients at a draw given y (T, p), or without `rng` at their mean."""
    return conditional_model(model, y, moving_tag(model), rng)


@inner_kernel
def draw_moving_path(
    model: KalmanModel, y: Array, tag: tuple[int, ...] | None, rng: Generator
) -> StatePath:
    """Draw the moving states and both noises given y (T, p) and the model's `coefficient_tag`."""
    if tag is None:
        return draw_start_and_path(model, y, rng)[1]
    given = conditional_model(model, y, tag, rng)
    return draw_start_and_path(given.model, given.y, rng)[1]


@kernel
def _whole_path(
    model: KalmanModel, split: SplitModel, coefficients: Array, moving: StatePath
) -> StatePath:
    """Put the fixed states back beside a path of the moving ones, and add them to its signal."""
    fixed, places = fixed_path(model, split.fixed, coefficients)[1], split.fixed.states
    state = np.empty((len(fixed), len(model.roles)))
    for t in range(len(state)):
        for i in range(len(split.states)):
            state[t, split.states[i]] = moving.state[t, i]
        for j in range(len(places)):
            state[t, places[j]] = fixed[t, j]
        for i, row in enumerate(at(model, model.design, t)):
            for j in range(len(places)):
                moving.signal[t, i] += row[places[j]] * fixed[t, j]
    return StatePath(state, moving.state_noise, moving.signal, moving.obs_noise)


def draw_path(model: KalmanModel, y: Array, rng: Generator) -> StatePath:
    """Draw the states and the noises jointly given y (T, p). If y is all NaN, simulate them."""
    if not has_coefficients(model):
        return draw_start_and_path(model, y, rng)[1]
    given = condition_on_coefficients(model, y, rng)
    moving = draw_start_and_path(given.model, given.y, rng)[1]
    return _whole_path(model, given.split, given.coefficients, moving)


def mean_path(model: KalmanModel, y: Array) -> StatePath:
    """Return the smoothed means of the states and the noises given y (T, p)."""
    if not has_coefficients(model):
        stable, backward = stable_backward_filter(model, y)
        return smoothed_means(stable, y, backward)
    given = condition_on_coefficients(model, y, None)
    return _whole_path(model, given.split, given.coefficients, mean_path(given.model, given.y))


def smooth_path(model: KalmanModel, y: Array) -> tuple[StatePath, Array]:
    """Return the smoothed means given y (T, p), and the states' covariances (T, n, n).

    It keeps every state in the recursion. `smooth_variances` takes the fixed ones out.
    """
    stable, backward = stable_backward_filter(model, y)
    covs = smoothed_covs(stable, y, backward.future, None)[0]
    return smoothed_means(stable, y, backward), covs


@kernel
def whitened_regressors(split: SplitModel, posterior: CoefficientPosterior) -> Regressors:
    """Return the effects of the standard normals z in coefficients = mean + factor z."""
    whitened, stop = Regressors(split.regressors.obs.copy(), split.regressors.state.copy()), 0
    for member in range(len(posterior.factor)):
        first, stop = stop, member_stop(split.moving.member, stop, len(split.y))
        multiply_by_upper(whitened.obs[first:stop], posterior.factor[member])
        multiply_by_upper(whitened.state[first:stop], posterior.factor[member])
    return whitened


@kernel
def _variances(
    model: KalmanModel,
    split: SplitModel,
    factors: Array,
    covs: Array,
    effects: Array,
    bounds: Array,
) -> tuple[Array, Array]:
    (n_times, _, k), p, fixed, states = (
        effects.shape,
        model.design.shape[1],
        split.fixed,
        split.states,
    )
    of_states = np.empty((n_times, len(model.roles)))
    of_signals = np.zeros((len(bounds), n_times, p))
    f = len(fixed.states)
    loadings, work, total = np.empty((f, k)), np.empty((f, k)), np.empty(k)
    for t in range(n_times):
        member = member_at(model.member, t)
        if t == 0 or is_series_start(model.member, t):
            start_loadings(fixed, member, factors[member], loadings)
        advance_loadings(model, fixed, t, factors[member], loadings, work)
        for i in range(len(states)):
            of_states[t, states[i]] = covs[t, i, i] + long_dot(effects[t, i], effects[t, i])
        for j in range(f):
            of_states[t, fixed.states[j]] = long_dot(loadings[j], loadings[j])
        for c in range(len(bounds)):
            start, stop = bounds[c, 0], bounds[c, 1]
            for a, row in enumerate(at(model, model.design, t)):
                fill(total, 0.0, k)
                for j in range(f):
                    if start <= fixed.states[j] < stop and row[fixed.states[j]] != 0.0:
                        add_scaled(total, row[fixed.states[j]], loadings[j], k)
                for i in range(len(states)):
                    if start <= states[i] < stop:
                        add_scaled(total, row[states[i]], effects[t, i], k)
                        for j in range(len(states)):
                            if start <= states[j] < stop:
                                weight = row[states[i]] * row[states[j]]
                                of_signals[c, t, a] += weight * covs[t, i, j]
                of_signals[c, t, a] += long_dot(total, total)
    return of_states, of_signals


def smooth_variances(model: KalmanModel, y: Array, bounds: Array) -> tuple[StatePath, Array, Array]:
    """Smooth a model that has coefficients, without the covariances of all its n states.

    Returns the means given y (T, p), the states' variances (T, n), and the variances (C, T, p) of
    the signals that the C ranges of states in `bounds` (C, 2) give.
    """
    given = condition_on_coefficients(model, y, None)
    stable, backward = stable_backward_filter(given.model, given.y)
    means = smoothed_means(stable, given.y, backward)
    whitened = whitened_regressors(given.split, given.posterior)
    future = backward_filter(stable, given.y, False, whitened).future
    covs, effects = smoothed_covs(stable, given.y, future, whitened)
    variances = _variances(model, given.split, given.posterior.factor, covs, effects, bounds)
    return _whole_path(model, given.split, given.coefficients, means), *variances
