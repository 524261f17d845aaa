"""Particle Gibbs for the labels of all mixtures at once, with the states integrated out.

A burst of the data can be a run of outliers, or a jump and a jump back. No move on one mixture
leads from one to the other. This one treats each combination of the labels on offer as a regime,
and draws their path as `kernels.switching.particle_gibbs` does: a discrete particle filter that
always keeps the current path, and then backward sampling (Whiteley, Andrieu and Doucet 2010).

There can be a hundred combinations, so the move works in `windows`, each between the forward filter
and a backward message.

Midway through a long burst, a history that has jumped is far ahead, since it has not yet paid for
the jump back. So histories with no jump, with one, and with more are three *strata*. Each one's
weights are raised to the level of the best while they are thinned, and lowered again afterwards.

A combination is numbered in a mixed radix, with a digit for each mixture that may move at its time.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.backward_information import (
    BackwardWorkspace,
    backward_filter,
    clear_message,
    condition,
    new_backward_workspace,
    step_back,
)
from pymc_dpssm.kernels.kalman.filtering import new_filter, predict, propagate_to, update_at
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    KalmanModel,
    is_series_start,
    load_state_noise,
    sizes,
)
from pymc_dpssm.kernels.kalman.predict_update import (
    GaussianState,
    add_state_noise,
    copy_gaussian_state,
)
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.mixture.persistence import offer_clusters
from pymc_dpssm.kernels.mixture.windows import choose_windows
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.linalg import copy_matrix, fill
from pymc_dpssm.kernels.numerics.optimal_resampling import NO_REFERENCE
from pymc_dpssm.kernels.runtime.jit import inline_jit, inner_kernel, kernel, noinline_jit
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

# The number of histories is drawn between these. Few serve a short burst often, and only many can
# leave a path with several jumps.
_FEWEST, _MOST, _STRATA = 6, 60, 3
_LARGEST_LIFT = 60.0  # of a stratum's log weights
_LONGEST_WINDOW, _MOST_COMBINATIONS = 200, 2000  # which bound the memory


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
    usual: Array  # (M,) the likeliest fresh label; in the state, any other counts as a jump
    quiet: Array  # (M,)
    quiet_odds: Array  # (M, T)
    log_steps: Array  # (M, options, 2) at one time, of reaching an option from another and itself
    labels: Array  # (most + 1, M) work space: each history's last labels, and a candidate's


class _WindowWorkspace(NamedTuple):
    """The work space of one window."""

    histories: GaussianSum  # a generation per time; a regime is combination * strata + stratum
    propagated: GaussianComponents  # the latest histories, before the state noise
    n_kept: Array  # (T,) the number of histories
    tops: Array  # (strata,) the best log weight in each
    backward: BackwardWorkspace


@kernel
def offer_labels(mixtures: tuple[MixtureState, ...], rng: Generator) -> _LabelChains:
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
        np.empty(count, np.int64),
        np.ones((count, n_times)),
        np.empty((count, width, 2)),
        np.zeros((_MOST + 1, count), np.int64),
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
        chains.usual[m] = np.argmax(chains.fresh[m, : mixture.urn.capacity + 1]) - 1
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
def _read_labels(model: KalmanModel, chains: _LabelChains, t: int, labels: Array) -> None:
    for m in range(len(labels)):
        if chains.in_state[m]:
            labels[m] = model.state_noise.labels[chains.source[m], t]
        else:
            labels[m] = model.obs_noise.labels[chains.source[m], t]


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
def _thin(
    model: KalmanModel, work: _WindowWorkspace, generation: int, reference: int, uniform: float
) -> int:
    """Resample the candidates with their strata lifted, and return the reference's new index."""
    histories, tops, best = work.histories, work.tops, -np.inf
    candidates, kept = histories.candidates, histories.kept
    fill(tops, -np.inf, _STRATA)
    for k in range(histories.counts[N_CANDIDATES]):
        stratum = candidates.regimes[k] % _STRATA
        tops[stratum] = max(tops[stratum], candidates.log_weights[k])
        best = max(best, candidates.log_weights[k])
    for stratum in range(_STRATA):
        tops[stratum] = max(tops[stratum] - best, -_LARGEST_LIFT) if best > -np.inf else 0.0
    for k in range(histories.counts[N_CANDIDATES]):
        candidates.log_weights[k] -= tops[candidates.regimes[k] % _STRATA]
    reference = resample_candidates(model, histories, generation, reference, uniform)[1]
    first = generation * histories.max_components
    for i in range(first, first + histories.counts[N_KEPT]):
        kept.log_weights[i] += tops[kept.regimes[i] % _STRATA]
    return reference


@inline_jit
def _filter_forward(
    model: KalmanModel,
    y: Array,
    window: tuple[int, int],
    before: GaussianState,
    chains: _LabelChains,
    work: _WindowWorkspace,
    rng: Generator,
) -> None:
    """Filter a window from the state `before` it, and keep each time's histories."""
    histories, propagated, (start, stop) = work.histories, work.propagated, window
    kalman, kept, candidates = histories.kalman, histories.kept, histories.candidates
    n, labels, reference = sizes(model)[0], chains.labels[_MOST], 0
    for t in range(start, stop):
        is_first = t == start or is_series_start(model.member, t)
        count = histories.counts[N_KEPT] = 1 if is_first else work.n_kept[t - 1]
        for i in range(count):
            gaussian = component(propagated, i, kalman.gaussian)
            if is_first:
                copy_gaussian_state(gaussian, before, n)
                propagated.log_weights[i], propagated.regimes[i], reference = 0.0, 0, 0
                _read_labels(model, chains, max(t - 1, 0), chains.labels[i])
            else:
                parent = (t - 1 - start) * histories.max_components + i
                copy_gaussian_state(gaussian, component(kept, parent, kalman.gaussian), n)
                propagated.log_weights[i] = kept.log_weights[parent]
                last, propagated.regimes[i] = divmod(kept.regimes[parent], _STRATA)
                _decode(chains, t - 1, last, chains.labels[i])
            propagate_to(model, t, kalman, gaussian)
        _load_steps(chains, t, max(t - 1, start))
        n_combinations, current = 1, 0
        for m in range(len(labels)):
            if _digit(chains, m, t) >= 0:
                current += n_combinations * _digit(chains, m, t)
                n_combinations *= chains.n_offered[m]
        for combination in range(n_combinations):
            _decode(chains, t, combination, labels)
            _write_labels(model, chains, t, labels)
            is_valid = load_state_noise(model, t, NO_SOURCE, kalman.state_noise)
            jumps = False
            for m in range(len(labels)):
                jumps |= chains.in_state[m] and labels[m] != chains.usual[m]
            for i in range(count):
                k = combination * count + i
                log_weight = propagated.log_weights[i] + _log_step(chains, chains.labels[i], labels)
                candidates.log_weights[k] = log_weight if is_valid else -np.inf
                stratum = min(propagated.regimes[i] + jumps, _STRATA - 1)
                candidates.regimes[k] = combination * _STRATA + stratum
                gaussian = component(candidates, k, kalman.gaussian)
                copy_gaussian_state(gaussian, component(propagated, i, kalman.gaussian), n)
                add_state_noise(gaussian, kalman.state_noise, n)
            histories.counts[N_CANDIDATES] += count
            update_candidates(model, y, t, histories)
        if reference != NO_REFERENCE:
            reference += current * count
        reference = _thin(model, work, t - start, reference, rng.random())
        work.n_kept[t] = histories.counts[N_KEPT]


@inline_jit
def _draw_backward(
    model: KalmanModel,
    y: Array,
    window: tuple[int, int],
    message: Array,
    chains: _LabelChains,
    work: _WindowWorkspace,
    rng: Generator,
) -> bool:
    """Draw a window's labels given the `message` after it; False if no history is possible."""
    n, kept, weights = sizes(model)[0], work.histories.kept, work.histories.weights
    (start, stop), before, later = window, chains.labels[0], chains.labels[_MOST]
    copy_matrix(work.backward.message, message, n, n + 2)
    if stop < len(y):  # a step back expects the state noise of the time after it
        load_state_noise(model, stop, NO_SOURCE, work.backward.state_noise)
        _read_labels(model, chains, stop, later)
    for t in range(stop - 1, start - 1, -1):
        first, best, has_next = (t - start) * work.histories.max_components, -np.inf, t + 1 < len(y)
        if has_next:
            _load_steps(chains, t + 1, min(t + 2, stop, len(y) - 1))
        for i in range(work.n_kept[t]):
            _decode(chains, t, kept.regimes[first + i] // _STRATA, before)
            log_weight = kept.log_weights[first + i]
            log_weight += _log_step(chains, before, later) if has_next else 0.0
            gaussian = component(kept, first + i, work.histories.kalman.gaussian)
            log_weight += condition(gaussian, work.backward.message, n)
            weights[i] = log_weight if log_weight > -np.inf else -np.inf
            best = max(best, weights[i])
        if best == -np.inf:
            return False
        for i in range(work.n_kept[t]):
            weights[i] = np.exp(weights[i] - best)
        chosen = first + sample_categorical(weights, work.n_kept[t], rng.random())
        _decode(chains, t, kept.regimes[chosen] // _STRATA, later)
        _write_labels(model, chains, t, later)
        step_back(model, y, t, work.backward)
        if is_series_start(model.member, t):
            clear_message(work.backward.message, n)
    return True


@kernel
def draw_windows(
    model: KalmanModel,
    y: Array,
    chains: _LabelChains,
    is_free: Array,
    n_histories: int,
    rng: Generator,
) -> None:
    """Redraw the labels in each stretch of the times that are `is_free` (T,), first to last."""
    n_combinations, future = 1, backward_filter(model, y, False, None).future
    for count in chains.n_offered:
        n_combinations *= max(count, 1)
    work = _WindowWorkspace(
        new_gaussian_sum(model, n_histories, n_combinations, min(len(y), _LONGEST_WINDOW)),
        new_components(n_histories, sizes(model)[0]),
        np.empty(len(y), np.int64),
        np.empty(_STRATA),
        new_backward_workspace(model),
    )
    kalman, stop = new_filter(model), 0
    for t in range(len(y)):
        if is_free[t] and t >= stop:
            stop = t + 1
            while stop < min(len(y), t + _LONGEST_WINDOW) and is_free[stop]:
                stop += 1
            _filter_forward(model, y, (t, stop), kalman.gaussian, chains, work, rng)
            if not _draw_backward(model, y, (t, stop), future[stop], chains, work, rng):
                for time in range(t, stop):
                    _write_labels(model, chains, time, chains.current[:, time])
        predict(model, t, kalman)
        update_at(model, y, t, kalman, False)


@inner_kernel
def draw_joint_labels(
    model: KalmanModel, y: Array, mixtures: tuple[MixtureState, ...], work: float, rng: Generator
) -> None:
    """Redraw all mixtures' labels in some windows, in place, given y (T, p).

    The windows cover so many times that about `work` candidates are weighed per time of y.
    """
    chains, n_combinations = offer_labels(mixtures, rng), 1.0
    for count in chains.n_offered:
        n_combinations *= max(count, 1)
    if n_combinations <= _MOST_COMBINATIONS:
        n_histories = int(_FEWEST * (_MOST / _FEWEST) ** rng.random())
        is_free = choose_windows(y, work / (n_combinations * n_histories), rng)
        draw_windows(model, y, chains, is_free, n_histories, rng)
