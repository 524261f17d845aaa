"""One-step-ahead predictions, with the labels and the regimes integrated out.

Given the past, the state is a mixture with one Gaussian of weight w_i for each history i of labels
and regimes. With z for the labels and the regime at t,

    p(y_t | y_1..t-1) = sum_i sum_z w_i p(z | i) p(y_t | y_1..t-1, i, z),

where the last factor is a Kalman filter's. Resampling without duplicates bounds the number of
histories (Fearnhead and Clifford 2003). The product of the densities over time is then an unbiased
estimate of the likelihood, and exact if no history had to be dropped.

Every pair (i, z) is weighed by its signal alone, and only those that survive get a Kalman update.
So the cost in the number of states does not grow with the number of options.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.filtering import Filter, new_filter, propagate_to, restart, update_at
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    KalmanModel,
    at,
    is_series_start,
    load_state_noise,
    sizes,
)
from pymc_dpssm.kernels.kalman.predict_update import (
    GaussianState,
    add_state_noise,
    copy_gaussian_state,
    new_gaussian_state,
)
from pymc_dpssm.kernels.numerics.linalg import add_outer, add_scaled, dot
from pymc_dpssm.kernels.numerics.optimal_resampling import NO_REFERENCE, resample_optimally
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel
from pymc_dpssm.kernels.scoring.label_combinations import (
    LabelOptions,
    count_combinations,
    repeat_factor,
    set_combination,
)
from pymc_dpssm.kernels.scoring.signal import (
    SignalWorkspace,
    add_to_signal,
    clear_signal,
    load_signal_rows,
    new_signal_workspace,
    signal_log_density,
)
from pymc_dpssm.kernels.switching.gaussian_sum import GaussianComponents, component, new_components
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, chain_at, set_regime


class Predictions(NamedTuple):
    """Summaries of the predictive distribution of y[t] given y[:t], at every time."""

    log_density: Array  # (T,)
    mean: Array  # (T, p)
    below: Array  # (T, p) the probability of a smaller value
    above: Array  # (T, p) and of a larger one, which keeps its digits far out in the tail


class _Histories(NamedTuple):
    """The kept histories, and the work space to extend them.

    A candidate's number counts over the regimes, the state's options, the observations' options
    and, fastest, the histories.
    """

    kept: GaussianComponents
    combinations: Array  # (histories, 2) of each one's last labels, in the two noises
    propagated: GaussianComponents  # each history under each regime, before the state noise
    signals: GaussianComponents  # of those
    log_weights: Array  # of the candidates
    weights: Array  # work space for resampling them
    noise: GaussianState  # the state noise's share of the signal
    kalman: Filter
    signal_work: SignalWorkspace


@inline_jit
def _add_prediction(
    model: KalmanModel, y: Array, t: int, signal: GaussianState, weight: float, out: Predictions
) -> None:
    """Add the weighted mean and tail probabilities of y[t] under one signal to `out`."""
    bank = model.obs_noise
    for source in range(len(bank.labels)):
        slot = bank.labels[source, t]
        for i in range(bank.edges[source], bank.edges[source + 1]):
            mean, variance = signal.mean[i] + at(model, model.obs_offset, t)[i], signal.cov[i, i]
            for k in range(signal.rank[0]):
                variance += signal.initial_factor[k, i] ** 2
            if slot >= 0:
                mean, variance = mean + bank.means[slot, i], variance + bank.covs[slot, i, i]
            tail = 0.5 * math.erfc(abs(y[t, i] - mean) / np.sqrt(2.0 * max(variance, 0.0)))
            out.mean[t, i] += weight * mean
            out.below[t, i] += weight * (tail if y[t, i] < mean else 1.0 - tail)
            out.above[t, i] += weight * (1.0 - tail if y[t, i] < mean else tail)


@inline_jit
def _propagate(
    model: KalmanModel, t: int, chain: RegimeChain, regime: int, n_kept: int, work: _Histories
) -> None:
    """Move each history to t under a regime, and project it on the signal."""
    (n, _, p), borrowed = sizes(model), work.kalman.gaussian
    log_transition_matrix = chain_at(model, chain, t).log_transition_matrix
    for i in range(n_kept):
        k = regime * n_kept + i
        log_transition = log_transition_matrix[np.uint64(work.kept.regimes[i]), regime]
        work.propagated.log_weights[k] = work.kept.log_weights[i] + log_transition
        gaussian = component(work.propagated, k, borrowed)
        copy_gaussian_state(gaussian, component(work.kept, i, borrowed), n)
        propagate_to(model, t, work.kalman, gaussian)
        signal = component(work.signals, k, work.noise)
        clear_signal(signal, p)
        add_to_signal(signal, gaussian, at(model, model.design, t), n, p, work.signal_work)


@inline_jit
def _project_state_noise(model: KalmanModel, t: int, work: _Histories) -> bool:
    """Set `work.noise` for the labels at t, and say whether that noise is valid."""
    (n, r, p), state_noise, noise = sizes(model), work.kalman.state_noise, work.noise
    valid, design = load_state_noise(model, t, NO_SOURCE, state_noise), at(model, model.design, t)
    clear_signal(noise, p)
    for i in range(p):
        noise.mean[i] = dot(design[i], state_noise.mean, n)
    for a in range(r):
        for i in range(p):
            noise.gain[i] = dot(design[i], state_noise.loading[a], n)
        add_outer(noise.cov, state_noise.noise.variances[a], noise.gain, noise.gain, p)
    return valid


@inline_jit
def _weigh_candidates(
    model: KalmanModel,
    y: Array,
    t: int,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
    n_kept: int,
    work: _Histories,
    out: Predictions,
) -> int:
    """Weigh every extension of the histories, add its prediction, and return their number."""
    p, signal, count = sizes(model)[2], work.signal_work.scratch, 0
    persists = len(options[0].repeat_chances) + len(options[1].repeat_chances) > 0
    for regime in range(chain.log_transition_matrix.shape[1]):
        set_regime(model, chain, t, regime)
        _propagate(model, t, chain, regime, n_kept, work)
        for state_option in range(count_combinations(options[0])):
            state_prior = set_combination(model.state_noise, options[0], t, state_option)
            state_prior *= _project_state_noise(model, t, work)
            for obs_option in range(count_combinations(options[1])):
                log_prior = np.log(
                    state_prior * set_combination(model.obs_noise, options[1], t, obs_option)
                )
                n_present = load_signal_rows(model, y, t, work.signal_work)
                for k in range(regime * n_kept, (regime + 1) * n_kept):
                    log_weight = work.propagated.log_weights[k] + log_prior
                    if persists and log_weight > -np.inf:
                        before = work.combinations[k - regime * n_kept]
                        log_weight += np.log(
                            repeat_factor(options[0], t, state_option, before[0])
                            * repeat_factor(options[1], t, obs_option, before[1])
                        )
                    if log_weight > -np.inf:
                        copy_gaussian_state(signal, component(work.signals, k, signal), p)
                        add_scaled(signal.mean, 1.0, work.noise.mean, p)
                        for i in range(p):
                            add_scaled(signal.cov[i], 1.0, work.noise.cov[i], p)
                        _add_prediction(model, y, t, signal, np.exp(log_weight), out)
                        log_weight += signal_log_density(work.signal_work, n_present, p)
                    work.log_weights[count] = log_weight if log_weight > -np.inf else -np.inf
                    count += 1
    return count


@inline_jit
def _keep_survivors(
    model: KalmanModel,
    y: Array,
    t: int,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
    n_kept: int,
    n_candidates: int,
    work: _Histories,
) -> int:
    """Update the candidates that still have a weight, as the next histories. Returns how many."""
    n, kalman, count, loaded = sizes(model)[0], work.kalman, 0, -1
    n_state_options, n_obs_options = count_combinations(options[0]), count_combinations(options[1])
    for candidate in range(n_candidates):
        if work.log_weights[candidate] == -np.inf:
            continue
        option, parent = divmod(candidate, n_kept)
        outer, obs_option = divmod(option, n_obs_options)
        regime, state_option = divmod(outer, n_state_options)
        if outer != loaded:
            set_regime(model, chain, t, regime)
            set_combination(model.state_noise, options[0], t, state_option)
            load_state_noise(model, t, NO_SOURCE, kalman.state_noise)
            loaded = outer
        set_combination(model.obs_noise, options[1], t, obs_option)
        survivor = component(work.kept, count, kalman.gaussian)
        source = component(work.propagated, regime * n_kept + parent, kalman.gaussian)
        copy_gaussian_state(survivor, source, n)
        add_state_noise(survivor, kalman.state_noise, n)
        update_at(
            model, y, t, Filter(survivor, kalman.state_noise, kalman.obs, kalman.pattern), False
        )
        work.kept.log_weights[count], work.kept.regimes[count] = work.log_weights[candidate], regime
        work.combinations[count, 0], work.combinations[count, 1] = state_option, obs_option
        count += 1
    return count


@inline_jit
def _filter(
    model: KalmanModel,
    y: Array,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
    uniforms: Array,
    work: _Histories,
    out: Predictions,
) -> None:
    n_kept, max_components = 0, len(work.kept.means)
    for t in range(len(y)):
        if t == 0 or is_series_start(model.member, t):
            restart(model, t, component(work.kept, 0, work.kalman.gaussian))
            work.kept.log_weights[0], n_kept = 0.0, 1
            work.kept.regimes[0] = chain.log_transition_matrix.shape[1]
        count = _weigh_candidates(model, y, t, options, chain, n_kept, work, out)
        out.log_density[t] = resample_optimally(
            work.log_weights, count, max_components, NO_REFERENCE, uniforms[t], work.weights
        )
        n_kept = _keep_survivors(model, y, t, options, chain, n_kept, count, work)


@kernel
def filter_mixture(
    model: KalmanModel,
    y: Array,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
    max_components: int,
    uniforms: Array,
) -> Predictions:
    """Predict each time of y (T, p) from those before it, keeping `max_components` histories.

    `options` are those of the state noise and of the observation noise, and `uniforms` (T,) drive
    the resampling. Overwrites the model's labels and regimes.
    """
    n, _, p = sizes(model)
    shape = len(y), p
    out = Predictions(np.full(len(y), -np.inf), np.zeros(shape), np.zeros(shape), np.zeros(shape))
    n_regimes = chain.log_transition_matrix.shape[1]
    n_options = n_regimes * count_combinations(options[0]) * count_combinations(options[1])
    size = max_components if n_options > 1 else 1
    work = _Histories(
        new_components(size, n),
        np.zeros((size, 2), np.int64),
        new_components(size * n_regimes, n),
        new_components(size * n_regimes, p),
        np.empty(size * n_options),
        np.empty(size * n_options),
        new_gaussian_state(p),
        new_filter(model),
        new_signal_workspace(n, p),
    )
    _filter(model, y, options, chain, uniforms, work, out)
    return out
