"""The log-likelihood of any linear model, which takes fixed and diffuse states out first."""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.fixed_states import fixed_path
from pymc_dpssm.kernels.augmented.gradient import add_spread_terms, centre_and_whiten
from pymc_dpssm.kernels.augmented.regression import (
    CoefficientPosterior,
    Innovations,
    coefficient_posterior,
    filter_regressors,
)
from pymc_dpssm.kernels.augmented.splitting import SplitModel, split_states
from pymc_dpssm.kernels.augmented.whole_gradient import (
    add_fixed_design_terms,
    add_fixed_start_terms,
    whole_gradient,
)
from pymc_dpssm.kernels.kalman.filtering import FilterResults, kalman_filter
from pymc_dpssm.kernels.kalman.gradient import Gradient, add_gradient, zero_gradient
from pymc_dpssm.kernels.kalman.likelihood import GradientFlags
from pymc_dpssm.kernels.kalman.model import (
    DIFFUSE,
    FIXED,
    KalmanModel,
    check_model,
    size_tag,
    with_tag,
)
from pymc_dpssm.kernels.kalman.regressors import Regressors
from pymc_dpssm.kernels.runtime.jit import kernel


class AugmentedResults(NamedTuple):
    """What one pass of the augmented filter finds."""

    filtered: FilterResults
    innovations: Innovations
    posterior: CoefficientPosterior


def has_coefficients(model: KalmanModel) -> bool:
    """Say whether a model has fixed or diffuse states, which become regression coefficients."""
    return len(model.roles) > 0 and bool((model.roles & (FIXED | DIFFUSE)).any())


def moving_tag(model: KalmanModel) -> tuple[int, ...]:
    """Return the `size_tag` of the model that the moving states make up."""
    n = max(int(np.count_nonzero(model.roles & FIXED == 0)), 1)
    return size_tag(n, model.selection.shape[2], model.design.shape[1])


def coefficient_tag(model: KalmanModel) -> tuple[int, ...] | None:
    """Return the `moving_tag` of a model with coefficients, and None for any other.

    Numba drops a branch on None, so a kernel that takes this compiles only the case it is given.
    """
    return moving_tag(model) if has_coefficients(model) else None


@kernel
def augmented_filter(
    split: SplitModel,
    tag: tuple[int, ...],
    is_last_use: bool,
    factor: bool,
    predicted: bool,
    filtered: bool,
) -> AugmentedResults:
    """Filter the moving states, whose `size_tag` is `tag`, and solve for the coefficients.

    If `is_last_use`, the regressors are overwritten. The other flags ask for the posterior's
    factor, and for the moments as in `kalman_filter`.
    """
    model = with_tag(split.moving, tag, split.moving.state_offset)
    loglik, results = kalman_filter(model, split.y, True, predicted, filtered)
    obs, state = split.regressors
    regressors = Regressors(obs if is_last_use else obs.copy(), state)
    innovations = filter_regressors(model, split.y, regressors, results)
    posterior = coefficient_posterior(innovations, split.prior_precision, model.member, factor)
    if loglik == -np.inf:
        posterior = CoefficientPosterior(
            loglik, posterior.mean, posterior.factor, posterior.residuals
        )
    return AugmentedResults(results, innovations, posterior)


@kernel
def augmented_loglik_and_grad(
    model: KalmanModel, y: Array, flags: GradientFlags, tag: tuple[int, ...]
) -> tuple[float, Gradient]:
    """Return what `loglik_and_grad` does, for a model with coefficients and its `moving_tag`.

    The transition gets no gradient in the rows and columns of fixed states, nor the selection in
    their rows: those must be constants. A gradient that `flags` does not ask for may be empty.
    """
    if not check_model(model, y):
        return -np.inf, zero_gradient(model, y)
    split = split_states(model, y, FIXED, not (flags.design or flags.transition))
    results, innovations, posterior = augmented_filter(
        split, tag, True, flags.gradient, flags.design, flags.transition
    )
    moving, is_wanted = (
        with_tag(split.moving, tag, split.moving.state_offset),
        flags.gradient and posterior.loglik > -np.inf,
    )
    of_moving = zero_gradient(moving, y)
    if is_wanted:
        centre_and_whiten(results, innovations, posterior, model.member)
        add_gradient(moving, split.y, results, flags.selection, of_moving)
        add_spread_terms(moving, split.y, results, innovations, flags.selection, of_moving)
    gradient = whole_gradient(model, split, of_moving, flags.transition, flags.design)
    if is_wanted and flags.design:
        path = fixed_path(model, split.fixed, posterior.mean)[1]
        add_fixed_design_terms(model, split, posterior, innovations.regressors, path, gradient)
    if is_wanted and flags.start:
        add_fixed_start_terms(model, split, posterior, of_moving.state_offset, gradient)
    return posterior.loglik, gradient


@kernel
def tagged_log_likelihood(model: KalmanModel, y: Array, tag: tuple[int, ...] | None) -> float:
    """Return `log_likelihood`, given the model's `coefficient_tag`."""
    if tag is None:
        return kalman_filter(model, y, False, False, False)[0]
    split = split_states(model, y, FIXED, True)
    return augmented_filter(split, tag, True, False, False, False).posterior.loglik


def log_likelihood(model: KalmanModel, y: Array) -> float:
    """Return the log-likelihood of y (T, p), or -inf if the model gives it no density."""
    return tagged_log_likelihood(model, y, coefficient_tag(model))
