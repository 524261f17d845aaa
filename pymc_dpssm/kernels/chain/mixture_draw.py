"""One draw of a series' mixtures: all their moves, and the likelihood afterwards."""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import tagged_log_likelihood
from pymc_dpssm.kernels.density.collapsed_gibbs import density_moves
from pymc_dpssm.kernels.kalman.model import KalmanModel, NoiseBank, check_model
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.mixture.schedule import Schedule, scheduled_moves
from pymc_dpssm.kernels.mixture.undriven_states import DrivenModel
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inner_kernel


@inner_kernel
def _copy_of(bank: NoiseBank) -> NoiseBank:
    return NoiseBank(bank.means.copy(), bank.covs.copy(), bank.labels.copy(), bank.edges)


@inner_kernel
def _restore(bank: NoiseBank, saved: NoiseBank) -> None:
    for i in range(bank.means.size):
        bank.means.flat[i] = saved.means.flat[i]
    for i in range(bank.covs.size):
        bank.covs.flat[i] = saved.covs.flat[i]
    for i in range(bank.labels.size):
        bank.labels.flat[i] = saved.labels.flat[i]


@allocating_jit
def _begin(model: KalmanModel, y: Array, tally: Array) -> tuple[NoiseBank, NoiseBank]:
    """Check the model, clear the tally, and return copies of the two banks."""
    if not check_model(model, y):
        raise ValueError("A label or a regime is outside the range that the model has.")
    for i in range(tally.size):
        tally.flat[i] = 0
    return _copy_of(model.state_noise), _copy_of(model.obs_noise)


@allocating_jit
def _finish(
    model: KalmanModel, y: Array, tag: tuple[int, ...] | None, saved: tuple[NoiseBank, NoiseBank]
) -> tuple[float, bool]:
    """Undo the moves if the data have no density under them, which rounding can bring about.

    Returns the log-likelihood, and whether they were undone.
    """
    loglik = tagged_log_likelihood(model, y, tag)
    if loglik == -np.inf:
        _restore(model.state_noise, saved[0])
        _restore(model.obs_noise, saved[1])
        return tagged_log_likelihood(model, y, tag), True
    return loglik, False


@allocating_jit
def _copy_weights(mixtures: tuple[MixtureState, ...], saved: Array, is_back: bool) -> None:
    """Copy all mixtures' log weights, end to end, to `saved`, or else back."""
    place = 0
    for mixture in mixtures:
        for k in range(len(mixture.log_weights)):
            value = saved[place] if is_back else mixture.log_weights[k]
            saved[place] = mixture.log_weights[k] = value
            place += 1


@inner_kernel
def draw_mixtures(
    model: KalmanModel,
    y: Array,
    mixtures: tuple[MixtureState, ...],
    tag: tuple[int, ...] | None,
    driven: DrivenModel | None,
    schedule: Schedule,
    from_prior: bool,
    rng: Generator,
    tally: Array,
    loglik: Array,
) -> None:
    """Make the `scheduled_moves`, and write their `tally` and the new `loglik` ()."""
    saved, n_weights = _begin(model, y, tally), 0
    for mixture in mixtures:
        n_weights += len(mixture.log_weights)
    log_weights = np.empty(n_weights)
    _copy_weights(mixtures, log_weights, False)
    scheduled_moves(model, y, mixtures, tag, driven, schedule, from_prior, rng, tally)
    loglik[()], is_undone = _finish(model, y, tag, saved)
    _copy_weights(mixtures, log_weights, is_undone)


@inner_kernel
def draw_density(
    model: KalmanModel,
    y: Array,
    mixture: MixtureState,
    tag: tuple[int, ...] | None,
    for_gaps: KalmanModel | None,
    n_rounds: int,
    rng: Generator,
    tally: Array,
    loglik: Array,
) -> None:
    """Do as `draw_mixtures` does, with `n_rounds` of the `density_moves`."""
    saved = _begin(model, y, tally)
    for _ in range(n_rounds):
        density_moves(for_gaps, y, mixture, tag, rng, tally)
    loglik[()] = _finish(model, y, tag, saved)[0]
