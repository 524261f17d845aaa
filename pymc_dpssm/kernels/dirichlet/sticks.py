"""The weights of a Pitman-Yor process, for labels whose urn does not see them all.

Given n_k draws from each of K clusters, the clusters' weights and the *rest*, which all other
clusters share, are Dirichlet(n_1 - discount, ..., n_K - discount, alpha + discount K). The next
cluster to be drawn has a share Beta(1 - discount, alpha + discount (K + 1)) of the rest, which is
called breaking a stick (Pitman 1996).

`log_weights` (capacity + 1,) has an entry for each slot, and last the rest. They are logs because a
small alpha leaves a rest too small for a float.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.urn import Urn, first_empty
from pymc_dpssm.kernels.kalman.model import OFF
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel, noinline_jit


@noinline_jit
def _log_gamma_draw(shape: float, rng: Generator) -> float:
    return np.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@noinline_jit
def _log_sum(first: float, second: float) -> float:
    most, least = max(first, second), min(first, second)
    return most + np.log1p(np.exp(least - most)) if least > -np.inf else most


@inline_jit
def return_stick(log_weights: Array, slot: int) -> None:
    """Give a slot's weight to the rest."""
    log_weights[-1], log_weights[slot] = _log_sum(log_weights[-1], log_weights[slot]), -np.inf


@noinline_jit
def break_stick(urn: Urn, log_weights: Array, slot: int, n_clusters: int, rng: Generator) -> None:
    """Give a slot the weight of the next cluster to be drawn after `n_clusters` others."""
    taken = _log_gamma_draw(1.0 - urn.discount, rng)
    left = _log_gamma_draw(urn.alpha + urn.discount * (n_clusters + 1), rng)
    log_unit = log_weights[-1] - _log_sum(taken, left)
    log_weights[slot], log_weights[-1] = log_unit + taken, log_unit + left


@kernel
def pool_unused(log_weights: Array, counts: Array) -> int:
    """Give the empty slots' weights to the rest, normalise, and return the number of clusters."""
    n_clusters, log_total = 0, -np.inf
    for slot in range(len(counts)):
        if counts[slot]:
            n_clusters, log_total = n_clusters + 1, _log_sum(log_total, log_weights[slot])
        else:
            return_stick(log_weights, slot)
    log_total = _log_sum(log_total, log_weights[-1])
    for slot in range(len(log_weights)):
        log_weights[slot] -= log_total
    return n_clusters


@kernel
def fill_unused(urn: Urn, log_weights: Array, counts: Array, rng: Generator) -> None:
    """Give the empty slots, in turn, the weights of the next clusters to be drawn."""
    n_clusters = pool_unused(log_weights, counts)
    for slot in range(len(counts)):
        if not counts[slot]:
            break_stick(urn, log_weights, slot, n_clusters, rng)
            n_clusters += 1


@kernel
def draw_weights(urn: Urn, log_weights: Array, counts: Array, rng: Generator) -> None:
    """Draw the weights, given the `counts` (capacity,) of the urn's draws."""
    n_clusters = 0
    for slot in range(len(counts)):
        log_weights[slot] = -np.inf
        if counts[slot]:
            log_weights[slot] = _log_gamma_draw(counts[slot] - urn.discount, rng)
            n_clusters += 1
    log_weights[-1] = _log_gamma_draw(urn.alpha + urn.discount * n_clusters, rng)
    pool_unused(log_weights, counts)


@noinline_jit
def fresh_chances(urn: Urn, log_weights: Array, chances: Array) -> None:
    """Write the law of a label that is drawn afresh: off, each slot, and last a new cluster.

    `chances` is (capacity + 2,). The last is zero if every slot has a weight.
    """
    chances[0], has_room = 1.0 - urn.p_active, False
    for slot in range(urn.capacity):
        if len(urn.weights):
            chances[slot + 1] = urn.weights[slot]
        else:
            chances[slot + 1] = urn.p_active * np.exp(log_weights[slot])
            has_room |= log_weights[slot] == -np.inf
    chances[urn.capacity + 1] = urn.p_active * np.exp(log_weights[-1]) if has_room else 0.0


@kernel
def draw_runs(
    urn: Urn,
    log_weights: Array,
    counts: Array,
    repeat_chances: Array,
    is_new: Array,
    labels: Array,
    rng: Generator,
) -> None:
    """Draw persistent `labels` (T,) where `is_new`, after the clusters with these `counts`.

    The empty slots must have been filled, and are opened in turn. A full urn opens no cluster.
    """
    weights, n_slots, rest = np.zeros(urn.capacity + 1), 0, 1.0
    for slot in range(urn.capacity):
        if len(urn.weights) or counts[slot]:
            weights[slot] = urn.weights[slot] if len(urn.weights) else np.exp(log_weights[slot])
            n_slots, rest = slot + 1, rest - weights[slot]
    unused = -1 if len(urn.weights) else first_empty(counts)
    for t in range(len(labels)):
        if not is_new[t]:
            continue
        if rng.random() < repeat_chances[t]:
            labels[t] = labels[t - 1]
        elif rng.random() >= urn.p_active:
            labels[t] = OFF
        elif unused >= 0 and rng.random() < rest:
            labels[t], counts[unused], weights[unused] = unused, 1, np.exp(log_weights[unused])
            n_slots, rest = max(n_slots, unused + 1), rest - weights[unused]
            unused = first_empty(counts)
        else:
            labels[t] = sample_categorical(weights, n_slots, rng.random())
