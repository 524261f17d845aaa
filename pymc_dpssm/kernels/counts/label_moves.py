"""Moves of a state noise's labels under the counts' own likelihood.

Given the pseudo-observations, the signal at a time cannot move far at once, so the mixtures' own
sweeps rarely shift a large jump, or remove one where counts are low. These two moves have the
pseudo-observations integrated out.

- A *shift* swaps the labels and the values of the noise at two times. It holds all else fixed, and
  costs only the times whose signal it changes.
- A *relabelling* changes one label and draws the whole signal anew from the Laplace approximation
  under the new labels. Importance weights make that a Metropolis-Hastings step.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.counts.laplace import redraw_signal
from pymc_dpssm.kernels.counts.likelihood import CountData, count_at, expand, is_informative
from pymc_dpssm.kernels.dirichlet.niw import draw_clusters
from pymc_dpssm.kernels.dirichlet.urn import first_empty, seating_weights
from pymc_dpssm.kernels.kalman.model import KalmanModel, at, is_series_start, member_at
from pymc_dpssm.kernels.mixture.model import MixtureState, log_quiet_odds, write_cluster
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.linalg import dot
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inner_kernel, noinline_jit

_SHIFTS_PER_JUMP, _MOST_SHIFTS = 6, 48
_LONGEST_SHIFT = 100
_RELABELLINGS = 3


@allocating_jit
def _label_sizes(mixture: MixtureState) -> Array:
    """Return how many times are off, and then how many have each slot, (capacity + 1,)."""
    sizes = np.zeros(mixture.urn.capacity + 1, np.int64)
    for label in mixture.labels:
        sizes[label + 1] += 1
    return sizes


@noinline_jit
def _swap_effect(
    model: KalmanModel,
    mixture: MixtureState,
    noise: Array,
    first: int,
    second: int,
    states: Array,
    effect: Array,
) -> int:
    """Write to `effect` (T, p) how the signal changes if the noise at two times is swapped.

    Only the rows from `first`, the earlier time, to the one returned are written. `states` (2, n)
    is work space.
    """
    n, state, earlier = states.shape[1], states[0], states[1]
    for j in range(n):
        state[j] = 0.0
    for t in range(first, len(effect)):
        is_gone = t > second
        for j in range(n):
            is_gone &= state[j] == 0.0
            earlier[j], state[j] = state[j], 0.0
        if is_gone or (t > second and is_series_start(model.member, t)):
            return t
        transition, selection = at(model, model.transition, t), at(model, model.selection, t)
        for j in range(n):
            if earlier[j] != 0.0:
                for i in range(n):
                    state[i] += transition[i, j] * earlier[j]
        if t in (first, second):
            for a in range(mixture.start, mixture.start + len(mixture.base.mu)):
                for i in range(n):
                    state[i] += selection[i, a] * (noise[first + second - t, a] - noise[t, a])
        for i in range(effect.shape[1]):
            effect[t, i] = dot(at(model, model.design, t)[i], state, n)
    return len(effect)


@noinline_jit
def _swap_labels(mixture: MixtureState, first: int, second: int) -> float:
    """Swap two labels, and return the log of their prior's ratio, which only uneven gaps give."""
    labels, before = (
        mixture.labels,
        log_quiet_odds(mixture, first) + log_quiet_odds(mixture, second),
    )
    labels[first], labels[second] = labels[second], labels[first]
    return log_quiet_odds(mixture, first) + log_quiet_odds(mixture, second) - before


@inner_kernel
def shift_jumps(
    model: KalmanModel,
    data: CountData,
    mixture: MixtureState,
    signal: Array,
    noise: Array,
    rng: Generator,
) -> None:
    """Shift labels other than the commonest, with their `noise` (T, r) and the `signal` (T, p)."""
    labels, commonest = mixture.labels, np.argmax(_label_sizes(mixture)) - 1
    jumps, n_jumps = np.empty(len(labels), np.int64), 0
    for t in range(len(labels)):
        jumps[n_jumps] = t
        n_jumps += labels[t] != commonest
    states, effect = np.empty((2, model.transition.shape[1])), np.empty(signal.shape)
    log_reach = np.log(min(len(labels), _LONGEST_SHIFT))
    for _ in range(min(_SHIFTS_PER_JUMP * n_jumps, _MOST_SHIFTS)):
        chosen, distance = int(n_jumps * rng.random()), int(np.exp(log_reach * rng.random()))
        old = jumps[chosen]
        new = old + (distance if rng.random() < 0.5 else -distance)
        if not 0 <= new < len(labels) or labels[new] != commonest:
            continue
        if member_at(model.member, new) != member_at(model.member, old):
            continue
        first, second = min(old, new), max(old, new)
        stop = _swap_effect(model, mixture, noise, first, second, states, effect)
        log_ratio = _swap_labels(mixture, first, second)
        for t in range(first, stop):
            for i in range(signal.shape[1]):
                if is_informative(data, t, i):
                    count = count_at(data, t, i)
                    log_ratio += expand(count, signal[t, i] + effect[t, i])[0]
                    log_ratio -= expand(count, signal[t, i])[0]
        if not log_ratio > -rng.standard_exponential():
            _swap_labels(mixture, first, second)
            continue
        jumps[chosen] = new
        for a in range(mixture.start, mixture.start + len(mixture.base.mu)):
            noise[first, a], noise[second, a] = noise[second, a], noise[first, a]
        for t in range(first, stop):
            for i in range(signal.shape[1]):
                signal[t, i] += effect[t, i]


@noinline_jit
def _log_chance_of_time(sizes: Array, label: int) -> float:
    """Return the log probability with which `_pick_time` picks one time that has this label."""
    n_used = 0
    for size in sizes:
        n_used += size > 0
    return -np.log(n_used * sizes[label + 1])


@allocating_jit
def _pick_time(labels: Array, sizes: Array, rng: Generator) -> int:
    """Pick one of the labels in use, and then one of its times, so that rare labels get a turn."""
    is_used = np.empty(len(sizes))
    for k in range(len(sizes)):
        is_used[k] = sizes[k] > 0
    label = sample_categorical(is_used, len(sizes), rng.random()) - 1
    n_before = int(sizes[label + 1] * rng.random())
    for t in range(len(labels)):
        n_before -= labels[t] == label
        if n_before < 0:
            return t
    return -1


@allocating_jit
def _propose_label(mixture: MixtureState, t: int, sizes: Array, rng: Generator) -> float:
    """Give time t another label from its prior given the others, and keep `sizes` up to date.

    Returns the log ratio of the prior and the proposal, or -inf if there is no other label. A label
    that is alone in its cluster stands for the new one (Neal 2000, algorithm 8).
    """
    old, weights = mixture.labels[t], np.empty(len(sizes))
    log_ratio = -_log_chance_of_time(sizes, old)
    sizes[old + 1] -= 1
    new_weight = seating_weights(mixture.urn, sizes[1:], mixture.urn.capacity, weights)[0]
    new_slot = old if old >= 0 and not sizes[old + 1] else first_empty(sizes[1:])
    if new_weight > 0.0:
        weights[new_slot + 1] = new_weight
    if len(mixture.quiet_odds):
        weights[mixture.quiet + 1] *= mixture.quiet_odds[t]
    old_weight, weights[old + 1] = weights[old + 1], 0.0
    new = sample_categorical(weights, len(weights), rng.random()) - 1
    if new < -1:
        sizes[old + 1] += 1
        return -np.inf
    if new_weight > 0.0 and new == new_slot:
        means, covs = draw_clusters(mixture.base, 1, rng)
        write_cluster(mixture, new, means[0], covs[0])
    mixture.labels[t] = new
    sizes[new + 1] += 1
    log_ratio += _log_chance_of_time(sizes, new) + np.log(weights.sum())
    weights[new + 1] = old_weight
    return log_ratio - np.log(weights.sum())


@inner_kernel
def relabel_jumps(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...] | None,
    data: CountData,
    mixture: MixtureState,
    signal: Array,
    log_weight: Array,
    rng: Generator,
) -> None:
    """Move single labels together with the `signal` (T, p) and its `log_importance_weight` ()."""
    sizes = _label_sizes(mixture)
    for _ in range(_RELABELLINGS):
        t = _pick_time(mixture.labels, sizes, rng)
        old, log_ratio = mixture.labels[t], _propose_label(mixture, t, sizes, rng)
        if log_ratio == -np.inf:
            continue
        if not redraw_signal(model, y, tag, data, log_ratio, signal, log_weight, rng):
            sizes[mixture.labels[t] + 1] -= 1
            sizes[old + 1] += 1
            mixture.labels[t] = old
