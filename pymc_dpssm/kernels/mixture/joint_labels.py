"""Particle Gibbs for the labels of all mixtures at once, with the states integrated out.

A burst of the data can be a run of outliers, or a jump and a jump back. No move on one mixture
leads from one to the other. This one treats each combination of the labels on offer as a regime,
and draws the whole path as `kernels.switching.particle_gibbs` does: a discrete particle filter that
always keeps the current path, and then backward sampling (Whiteley, Andrieu and Doucet 2010).

A combination is numbered in a mixed radix, with a digit for each mixture that may move at its time.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.backward_information import (
    BackwardWorkspace,
    clear_message,
    condition,
    new_backward_workspace,
    step_back,
)
from pymc_dpssm.kernels.kalman.filtering import propagate_to, restart
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    KalmanModel,
    is_series_start,
    load_state_noise,
    sizes,
)
from pymc_dpssm.kernels.kalman.predict_update import add_state_noise, copy_gaussian_state
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.mixture.persistence import offer_clusters
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.optimal_resampling import NO_REFERENCE
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, inner_kernel, noinline_jit
from pymc_dpssm.kernels.switching.gaussian_sum import (
    N_CANDIDATES,
    N_KEPT,
    GaussianComponents,
    GaussianSum,
    component,
    new_components,
    new_gaussian_sum,
    resample_candidates,
    update_candidates,
)

_HISTORIES = 6


class _LabelChains(NamedTuple):
    """The labels that M mixtures may take, and their prior. Option k is the label k - 1."""

    in_state: Array  # (M,)
    source: Array  # (M,)
    current: Array  # (M, T) the labels before the move
    offered: Array  # (M, options) the labels on offer
    n_offered: Array  # (M,)
    digits: Array  # (M, options) each option's place among those, or -1
    fresh: Array  # (M, options + 1) the `fresh_chances`
    repeat_chances: Array  # (M, T)
    quiet: Array  # (M,)
    quiet_odds: Array  # (M, T)
    log_steps: Array  # (M, options, 2) at one time, of reaching an option from another and itself
    labels: Array  # (histories + 1, M) work space: each history's last labels, and a candidate's


@allocating_jit
def _offer(mixtures: tuple[MixtureState, ...], rng: Generator) -> _LabelChains:
    """Choose each mixture's labels on offer. One without room for its new clusters offers none."""
    count, n_times, width = len(mixtures), len(mixtures[0].labels), 0
    for mixture in mixtures:
        width = max(width, mixture.urn.capacity + 1)
    chains = _LabelChains(
        np.empty(count, np.bool_),
        np.empty(count, np.int64),
        np.empty((count, n_times), np.int64),
        np.empty((count, width), np.int64),
        np.zeros(count, np.int64),
        np.full((count, width), -1),
        np.ones((count, width + 1)),
        np.zeros((count, n_times)),
        np.empty(count, np.int64),
        np.ones((count, n_times)),
        np.empty((count, width, 2)),
        np.zeros((_HISTORIES + 1, count), np.int64),
    )
    is_offered = np.empty(width, np.bool_)
    for m, mixture in enumerate(mixtures):
        chains.in_state[m], chains.source[m] = mixture.in_state, mixture.source
        chains.quiet[m] = mixture.quiet
        for t in range(n_times):
            chains.current[m, t] = mixture.labels[t]
        for t in range(len(mixture.repeat_chances)):
            chains.repeat_chances[m, t] = mixture.repeat_chances[t]
        for t in range(len(mixture.quiet_odds)):
            chains.quiet_odds[m, t] = mixture.quiet_odds[t]
        if offer_clusters(mixture, chains.fresh[m], is_offered, rng):
            for option in range(mixture.urn.capacity + 1):
                if is_offered[option]:
                    chains.digits[m, option] = chains.n_offered[m]
                    chains.offered[m, chains.n_offered[m]] = option - 1
                    chains.n_offered[m] += 1
    return chains


@inline_jit
def _digit(chains: _LabelChains, m: int, t: int) -> int:
    """Return the place of the current label among those on offer, or -1 if it must stay."""
    return chains.digits[m, chains.current[m, t] + 1]


@inline_jit
def _decode(chains: _LabelChains, t: int, combination: int, labels: Array) -> None:
    """Write a combination's `labels` (M,) at t."""
    for m in range(len(labels)):
        labels[m] = chains.current[m, t]
        if _digit(chains, m, t) >= 0:
            combination, digit = divmod(combination, chains.n_offered[m])
            labels[m] = chains.offered[m, digit]


@inline_jit
def _write_labels(model: KalmanModel, chains: _LabelChains, t: int, labels: Array) -> None:
    for m in range(len(labels)):
        if chains.in_state[m]:
            model.state_noise.labels[chains.source[m], t] = labels[m]
        else:
            model.obs_noise.labels[chains.source[m], t] = labels[m]


@noinline_jit
def _load_steps(chains: _LabelChains, t: int, loaded: int) -> None:
    """Set `log_steps` for the time t. They are those of the time `loaded`, if that is not t."""
    for m in range(len(chains.source)):
        chance, odds = chains.repeat_chances[m, t], chains.quiet_odds[m, t]
        is_same = (
            chance == chains.repeat_chances[m, loaded] and odds == chains.quiet_odds[m, loaded]
        )
        for option in range(0 if is_same and t != loaded else chains.digits.shape[1]):
            factor = odds if option == chains.quiet[m] + 1 else 1.0
            arriving = (1.0 - chance) * chains.fresh[m, option]
            chains.log_steps[m, option, 0] = np.log(factor * arriving) if arriving else -np.inf
            chains.log_steps[m, option, 1] = np.log(factor * (arriving + chance))


@inline_jit
def _log_step(chains: _LabelChains, before: Array, labels: Array) -> float:
    total = 0.0
    for m in range(len(labels)):
        total += chains.log_steps[m, np.uint64(labels[m] + 1), np.uint64(labels[m] == before[m])]
    return total


@inline_jit
def _filter_forward(
    model: KalmanModel,
    y: Array,
    chains: _LabelChains,
    histories: GaussianSum,
    propagated: GaussianComponents,
    n_kept: Array,
    rng: Generator,
) -> None:
    """Keep the histories of time t as generation t, and their number in `n_kept` (T,)."""
    kalman, kept, candidates = histories.kalman, histories.kept, histories.candidates
    n, labels, reference = sizes(model)[0], chains.labels[_HISTORIES], 0
    for t in range(len(y)):
        is_first, first = t == 0 or is_series_start(model.member, t), (t - 1) * _HISTORIES
        count = histories.counts[N_KEPT] = 1 if is_first else n_kept[t - 1]
        for i in range(count):
            gaussian = component(propagated, i, kalman.gaussian)
            if is_first:
                restart(model, t, gaussian)
                propagated.log_weights[i], reference = 0.0, 0
            else:
                copy_gaussian_state(gaussian, component(kept, first + i, kalman.gaussian), n)
                propagated.log_weights[i] = kept.log_weights[first + i]
                _decode(chains, t - 1, kept.regimes[first + i], chains.labels[i])
            propagate_to(model, t, kalman, gaussian)
        _load_steps(chains, t, max(t - 1, 0))
        n_combinations, current = 1, 0
        for m in range(len(labels)):
            if _digit(chains, m, t) >= 0:
                current += n_combinations * _digit(chains, m, t)
                n_combinations *= chains.n_offered[m]
        for combination in range(n_combinations):
            _decode(chains, t, combination, labels)
            _write_labels(model, chains, t, labels)
            is_valid = load_state_noise(model, t, NO_SOURCE, kalman.state_noise)
            for i in range(count):
                k = combination * count + i
                log_weight = propagated.log_weights[i] + _log_step(chains, chains.labels[i], labels)
                candidates.log_weights[k] = log_weight if is_valid else -np.inf
                candidates.regimes[k] = combination
                gaussian = component(candidates, k, kalman.gaussian)
                copy_gaussian_state(gaussian, component(propagated, i, kalman.gaussian), n)
                add_state_noise(gaussian, kalman.state_noise, n)
            histories.counts[N_CANDIDATES] += count
            update_candidates(model, y, t, histories)
        if reference != NO_REFERENCE:
            reference += current * count
        reference = resample_candidates(model, histories, t, reference, rng.random())[1]
        n_kept[t] = histories.counts[N_KEPT]


@inline_jit
def _draw_backward(
    model: KalmanModel,
    y: Array,
    chains: _LabelChains,
    histories: GaussianSum,
    backward: BackwardWorkspace,
    n_kept: Array,
    rng: Generator,
) -> bool:
    """Draw the labels into the model, last first; False if no history is possible."""
    n, kept, weights = sizes(model)[0], histories.kept, histories.weights
    before, later = chains.labels[0], chains.labels[_HISTORIES]
    for t in range(len(y) - 1, -1, -1):
        first, best, has_next = t * _HISTORIES, -np.inf, t + 1 < len(y)
        if has_next:
            _load_steps(chains, t + 1, min(t + 2, len(y) - 1))
        for i in range(n_kept[t]):
            _decode(chains, t, kept.regimes[first + i], before)
            log_weight = kept.log_weights[first + i]
            log_weight += _log_step(chains, before, later) if has_next else 0.0
            gaussian = component(kept, first + i, histories.kalman.gaussian)
            log_weight += condition(gaussian, backward.message, n)
            weights[i] = log_weight if log_weight > -np.inf else -np.inf
            best = max(best, weights[i])
        if best == -np.inf:
            return False
        for i in range(n_kept[t]):
            weights[i] = np.exp(weights[i] - best)
        chosen = first + sample_categorical(weights, n_kept[t], rng.random())
        _decode(chains, t, kept.regimes[chosen], later)
        _write_labels(model, chains, t, later)
        step_back(model, y, t, backward)
        if is_series_start(model.member, t):
            clear_message(backward.message, n)
    return True


@inner_kernel
def draw_joint_labels(
    model: KalmanModel, y: Array, mixtures: tuple[MixtureState, ...], work: float, rng: Generator
) -> None:
    """Redraw all mixtures' labels in place given y (T, p), or leave them.

    The chance of a draw is such that `work` combinations are weighed per time, on average.
    """
    chains, n_combinations = _offer(mixtures, rng), 1.0
    for count in chains.n_offered:
        n_combinations *= max(count, 1)
    if rng.random() * n_combinations >= work:
        return
    histories = new_gaussian_sum(model, _HISTORIES, int(n_combinations), len(y))
    propagated, n_kept = new_components(_HISTORIES, sizes(model)[0]), np.empty(len(y), np.int64)
    _filter_forward(model, y, chains, histories, propagated, n_kept, rng)
    if not _draw_backward(model, y, chains, histories, new_backward_workspace(model), n_kept, rng):
        for m, mixture in enumerate(mixtures):
            for t in range(len(y)):
                mixture.labels[t] = chains.current[m, t]
