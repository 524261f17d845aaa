"""Leave-one-out predictive densities, with the left-out time's labels and regime summed out.

Let z stand for the labels and the regime at t, and hold those of all other times fixed. Then

    p(y_t | y_-t) = sum_z p(z) p(y_t..T | y_1..t-1, z) / sum_z p(z) p(y_t+1..T | y_1..t-1, z).

Each term joins the forward filter at t - 1 to the backward message from t + 1, so all T densities
cost O(T). Summing z out matters for an outlier: under the label that was fitted to it, it would
seem to have been expected.

Coefficients that stand for fixed states are integrated out too. Their posterior, less the factor
that the data from t on give it, is a prior for the terms above. Those see only a few combinations
of the coefficients, so each time works in the span of these and costs O(k) for k coefficients.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import has_coefficients
from pymc_dpssm.kernels.augmented.paths import condition_on_coefficients, whitened_regressors
from pymc_dpssm.kernels.kalman.backward_information import backward_filter
from pymc_dpssm.kernels.kalman.filtering import Filter, new_filter, predict, propagate_to
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    KalmanModel,
    at,
    is_series_start,
    load_state_noise,
    regime_at,
    sizes,
)
from pymc_dpssm.kernels.kalman.predict_update import (
    GaussianState,
    add_state_noise,
    copy_gaussian_state,
    log_deviance,
    new_gaussian_state,
    update,
)
from pymc_dpssm.kernels.kalman.regressors import (
    Effects,
    Regressors,
    new_effects,
    predict_effects,
    update_effects,
    update_with_effects,
)
from pymc_dpssm.kernels.numerics.linalg import (
    add_outer,
    add_scaled,
    copy_matrix,
    dot,
    fill,
    long_dot,
    set_scaled,
    symmetric_product,
    transform_rows,
)
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, kernel, noinline_jit
from pymc_dpssm.kernels.scoring.label_combinations import (
    LabelOptions,
    count_combinations,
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
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, chain_at, set_regime

# The least share of an observation's variance that the coefficients' posterior leaves unexplained.
_LEAST_SHARE = 1e-14


class _Span(NamedTuple):
    """The m combinations of the whitened coefficients that one time sees, on a basis of their span.

    The combinations are, in turn, the effects on the filtered mean before t (n), on the backward
    message (n), on y[t] (p) and on the state at t (n, or none). Without coefficients m is zero.
    """

    effects: Array  # (m, k) on the coefficients
    reduced: Array  # (m, m) on the basis
    cavity: GaussianState  # of the coordinates, given the data before t and the other members'
    given_later: GaussianState  # that, given the data after t as well
    on_state: Array  # (n, m) their effects on the mean of the conditioned state
    on_signal: Array  # (p, m)
    row: Array  # (m,) work space, as is the rest
    work: Array  # (n, m)


class _LeaveOutWorkspace(NamedTuple):
    """The work space of one time."""

    scratch: Filter
    propagated: GaussianState
    signal: GaussianState
    signal_work: SignalWorkspace
    span: _Span


@allocating_jit
def _new_span(n: int, p: int, regressors: Regressors) -> _Span:
    k = regressors.obs.shape[2]
    m = (2 * n + p + n * (len(regressors.state) > 0)) * (k > 0)
    return _Span(
        np.zeros((m, k)),
        np.zeros((m, m)),
        new_gaussian_state(m),
        new_gaussian_state(m),
        np.zeros((n, m)),
        np.zeros((p, m)),
        np.zeros(m),
        np.zeros((n, m)),
    )


@noinline_jit
def _load_span(
    regressors: Regressors, t: int, filtered: Array, is_first: bool, message: Array, span: _Span
) -> None:
    """Collect the combinations at t, and set the cavity to the coordinates' posterior N(0, I)."""
    (n, k), (m, _), p = filtered.shape, span.effects.shape, regressors.obs.shape[1]
    for i in range(n):
        set_scaled(span.effects[i], 0.0 if is_first else 1.0, filtered[i], k)
        fill(span.effects[n + i], 0.0, k)
        if message[i, n + 1] < np.inf:
            set_scaled(span.effects[n + i], 1.0, message[i, n + 2 :], k)
        if len(regressors.state):
            set_scaled(span.effects[2 * n + p + i], 1.0, regressors.state[t, i], k)
    for i in range(p):
        set_scaled(span.effects[2 * n + i], 1.0, regressors.obs[t, i], k)
    basis = span.effects  # by Gram and Schmidt, twice, since the combinations may be dependent
    for i in range(m):
        fill(span.reduced[i], 0.0, m)
        before = np.sqrt(long_dot(basis[i], basis[i]))
        for _ in range(2):
            for j in range(i):
                overlap = long_dot(basis[i], basis[j])
                span.reduced[i, j] += overlap
                add_scaled(basis[i], -overlap, basis[j], k)
        length = np.sqrt(long_dot(basis[i], basis[i]))
        is_new = length > 1e-13 * before
        span.reduced[i, i] = length * is_new
        set_scaled(basis[i], 1.0 / length if is_new else 0.0, basis[i], k)
        fill(span.cavity.cov[i], 0.0, m)
        span.cavity.mean[i], span.cavity.cov[i, i] = 0.0, 1.0


@noinline_jit
def _remove_observation(cavity: GaussianState, row: Array, value: float, variance: float) -> None:
    """Undo the Kalman update with value = row x + N(0, variance)."""
    m, cross = len(row), cavity.gain
    symmetric_product(cavity.cov, row, m, cross)
    rest = max(variance - dot(row, cross, m), _LEAST_SHARE * variance)
    add_scaled(cavity.mean, (dot(row, cavity.mean, m) - value) / rest, cross, m)
    add_outer(cavity.cov, 1.0 / rest, cross, cross, m)


@inline_jit
def _condition_on_later(
    model: KalmanModel,
    t: int,
    message: Array,
    work: _LeaveOutWorkspace,
    is_removed: bool,
) -> float:
    """Add the state noise to `work.propagated`, and condition the result on the backward message.

    Returns the message's log-likelihood, up to its constant. If `is_removed`, its factor is taken
    out of the cavity instead.
    """
    (n, _, p), span, gaussian = sizes(model), work.span, work.scratch.gaussian
    m, deviance = len(span.row), 0.0
    load_state_noise(model, t, NO_SOURCE, work.scratch.state_noise)
    copy_gaussian_state(gaussian, work.propagated, n)
    add_state_noise(gaussian, work.scratch.state_noise, n)
    if m:
        copy_gaussian_state(span.given_later, span.cavity, m)
        copy_matrix(span.on_state, span.reduced, n, m)
        transition = at(model, model.transition, t)
        transform_rows(transition, work.scratch.pattern, span.on_state, n, span.work)
        for i in range(m - 2 * n - p):
            add_scaled(span.on_state[i], 1.0, span.reduced[2 * n + p + i], m)
    for i in range(n):
        if message[i, n + 1] == np.inf:
            continue
        innovation, variance = update(gaussian, message[i], message[i, n], message[i, n + 1], n)
        if m:
            set_scaled(span.row, 1.0, span.reduced[n + i], m)
            update_effects(span.on_state, message[i], gaussian.gain, span.row, n)
            if is_removed:
                _remove_observation(span.cavity, span.row, innovation, variance)
            else:
                innovation, variance = update(span.given_later, span.row, innovation, variance, m)
        deviance += log_deviance(innovation, variance)
    return -0.5 * deviance


@inline_jit
def _project(model: KalmanModel, t: int, work: _LeaveOutWorkspace) -> None:
    """Set `work.signal` from the conditioned state, and the coordinates' effects on its mean."""
    (n, _, p), span, design = sizes(model), work.span, at(model, model.design, t)
    m = len(span.row)
    clear_signal(work.signal, p)
    add_to_signal(work.signal, work.scratch.gaussian, design, n, p, work.signal_work)
    for a in range(p if m else 0):
        set_scaled(span.on_signal[a], 1.0, span.reduced[2 * n + a], m)
        for i in range(n):
            add_scaled(span.on_signal[a], design[a, i], span.on_state[i], m)


@inline_jit
def _remove_current_factor(
    model: KalmanModel, y: Array, t: int, message: Array, work: _LeaveOutWorkspace
) -> None:
    """Take what the data from t on say under the current labels out of the cavity."""
    p, span, signal_work, signal = sizes(model)[2], work.span, work.signal_work, work.signal
    _condition_on_later(model, t, message, work, True)
    _project(model, t, work)
    obs = signal_work.obs
    for i in range(load_signal_rows(model, y, t, signal_work)):
        row = signal_work.rows[i]
        innovation, variance = update(signal, row, obs.values[i], obs.noise.variances[i], p)
        fill(span.row, 0.0, len(span.row))
        update_effects(span.on_signal, row, signal.gain, span.row, p)
        _remove_observation(span.cavity, span.row, innovation, variance)


@inline_jit
def _accumulate(total: tuple[float, float], weight: float, log_term: float) -> tuple[float, float]:
    """Add weight * exp(log_term) to a sum held as (log scale, multiple)."""
    scale, multiple = total
    if log_term > scale:
        return log_term, multiple * np.exp(scale - log_term) + weight
    return scale, multiple + (weight * np.exp(log_term - scale) if log_term > -np.inf else 0.0)


@inline_jit
def _log_regime_weight(model: KalmanModel, chain: RegimeChain, t: int, regime: int) -> float:
    """Return the log probability of a regime at t given its neighbours, up to a constant."""
    log_transition_matrix = chain_at(model, chain, t).log_transition_matrix
    if log_transition_matrix.shape[1] == 1:
        return 0.0
    is_first = t == 0 or is_series_start(model.member, t)
    is_last = t + 1 == len(model.regime) or is_series_start(model.member, t + 1)
    weight = log_transition_matrix[
        len(log_transition_matrix) - 1 if is_first else model.regime[t - 1], regime
    ]
    if is_last:
        return weight
    return weight + chain_at(model, chain, t + 1).log_transition_matrix[regime, model.regime[t + 1]]


@inline_jit
def _leave_out(
    model: KalmanModel,
    y: Array,
    t: int,
    message: Array,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
    before: GaussianState,
    work: _LeaveOutWorkspace,
) -> float:
    """Return the log leave-one-out density of y[t], overwriting that time's labels and regime.

    `message` is the backward one from t + 1, and `before` the filtered state at t - 1.
    """
    (n, _, p), span, signal_work = sizes(model), work.span, work.signal_work
    m = len(span.row)
    if m:
        copy_gaussian_state(work.propagated, before, n)
        propagate_to(model, t, work.scratch, work.propagated)
        _remove_current_factor(model, y, t, message, work)
    numerator = denominator = (-np.inf, 0.0)
    for regime in range(chain.log_transition_matrix.shape[1]):
        log_prior = _log_regime_weight(model, chain, t, regime)
        set_regime(model, chain, t, regime)
        copy_gaussian_state(work.propagated, before, n)
        propagate_to(model, t, work.scratch, work.propagated)
        for state_combination in range(count_combinations(options[0])):
            prior = set_combination(model.state_noise, options[0], t, state_combination)
            if prior == 0.0 or log_prior == -np.inf:
                continue
            # The state's label bears on the later data too, so it is weighed by them.
            log_later = log_prior + _condition_on_later(model, t, message, work, False)
            denominator = _accumulate(denominator, prior, log_later)
            _project(model, t, work)
            if m:
                add_to_signal(work.signal, span.given_later, span.on_signal, m, p, signal_work)
            for obs_combination in range(count_combinations(options[1])):
                weight = prior * set_combination(model.obs_noise, options[1], t, obs_combination)
                if weight > 0.0:
                    copy_gaussian_state(signal_work.scratch, work.signal, p)
                    n_present = load_signal_rows(model, y, t, signal_work)
                    density = log_later + signal_log_density(signal_work, n_present, p)
                    numerator = _accumulate(numerator, weight, density)
    return numerator[0] - denominator[0] + np.log(numerator[1] / denominator[1])


@inline_jit
def _leave_each_out(
    model: KalmanModel,
    y: Array,
    regressors: Regressors,
    future: Array,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
    saved_labels: tuple[Array, Array],
    kalman: Filter,
    effects: Effects,
    work: _LeaveOutWorkspace,
    densities: Array,
) -> None:
    labels = model.state_noise.labels, model.obs_noise.labels
    for t in range(len(y)):
        regime, is_first = regime_at(model, t), is_series_start(model.member, t)
        if len(work.span.row):
            _load_span(regressors, t, effects.mean, is_first, future[t + 1], work.span)
        densities[t] = _leave_out(model, y, t, future[t + 1], options, chain, kalman.gaussian, work)
        set_regime(model, chain, t, regime)
        for side in range(2):
            for source in range(len(labels[side])):
                labels[side][source, t] = saved_labels[side][source, t]
        predict(model, t, kalman)
        predict_effects(model, regressors, t, kalman.pattern, effects)
        update_with_effects(model, y, regressors, t, kalman, effects)


@kernel
def _densities(
    model: KalmanModel,
    y: Array,
    whitened: Regressors,
    future: Array,
    options: tuple[LabelOptions, LabelOptions],
    chain: RegimeChain,
) -> Array:
    (n, _, p), densities = sizes(model), np.empty(len(y))
    work = _LeaveOutWorkspace(
        new_filter(model),
        new_gaussian_state(n),
        new_gaussian_state(p),
        new_signal_workspace(n, p),
        _new_span(n, p, whitened),
    )
    saved_labels = model.state_noise.labels.copy(), model.obs_noise.labels.copy()
    kalman, effects = new_filter(model), new_effects(n, p, whitened.obs.shape[2])
    _leave_each_out(
        model, y, whitened, future, options, chain, saved_labels, kalman, effects, work, densities
    )
    return densities


def leave_one_out(
    model: KalmanModel, y: Array, options: tuple[LabelOptions, LabelOptions], chain: RegimeChain
) -> Array:
    """Return log p(y[t] | the other data, the other times' labels and regimes) for all t, as (T,).

    `options` are those of the state noise and of the observation noise.
    """
    if has_coefficients(model):
        model, y, split, posterior, _ = condition_on_coefficients(model, y, None)
        whitened = whitened_regressors(split, posterior)
        future = backward_filter(model, y, False, whitened).future
    else:
        whitened = Regressors(np.zeros((*y.shape, 0)), np.zeros((0, 0, 0)))
        future = backward_filter(model, y, False, None).future
    return _densities(model, y, whitened, future, options, chain)
