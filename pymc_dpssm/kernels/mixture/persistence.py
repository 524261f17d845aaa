"""Labels that persist: their prior, and the clusters that a move on many labels may use.

With the chance rho_t a label repeats the one before, and otherwise it is drawn afresh. The urn sees
the fresh draws alone, and a fresh draw can equal the label before, so the labels do not tell its
counts. The sampler keeps the clusters' weights instead. Given those the labels are a Markov chain,

    P(z_t = k | z_{t-1} = j) = rho_t [k = j] + (1 - rho_t) f_k,

where f is the law of a fresh draw: 1 - p_active for "off", and p_active times its weight for a
cluster.

A Dirichlet process has infinitely many clusters, of which a move on all labels can weigh a few. So
each cluster, in use or not, is *offered* with a probability that depends on its weight and on no
label. Times whose cluster is not offered keep it, and the others choose among those that are. That
is a Gibbs step on a finite chain, in which clusters can open and close.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import draw_cluster, new_posterior
from pymc_dpssm.kernels.dirichlet.sticks import (
    break_stick,
    draw_weights,
    fresh_chances,
    pool_unused,
)
from pymc_dpssm.kernels.dirichlet.urn import count_labels, first_empty
from pymc_dpssm.kernels.mixture.model import MixtureState, write_cluster
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel

# A cluster of weight w is offered with probability 1 - exp(-w reach), where the reach is this many
# times the expected number of fresh draws, plus one.
_REACH = 3.0


@inline_jit
def step_chance(repeat_chance: float, fresh: Array, before: int, label: int) -> float:
    """Return P(label | the label before), from the `fresh_chances`."""
    return repeat_chance * (label == before) + (1.0 - repeat_chance) * fresh[label + 1]


@inline_jit
def neighbour_weights(
    mixture: MixtureState, fresh: Array, t: int, n_slots: int, weights: Array
) -> float:
    """Do as `seating_weights` does, up to a factor, for a persistent label between two others."""
    labels, chances = mixture.labels, mixture.repeat_chances
    has_next = t + 1 < len(labels)
    before, after = labels[max(t - 1, 0)], labels[t + 1 if has_next else t]
    leaving = (1.0 - chances[t + 1]) * fresh[after + 1] if has_next else 1.0
    for option in range(n_slots + 1):
        weights[option] = leaving * step_chance(chances[t], fresh, before, option - 1)
    if has_next:
        weights[after + 1] += chances[t + 1] * step_chance(chances[t], fresh, before, after)
    return leaving * (1.0 - chances[t]) * fresh[-1]


@kernel
def draw_run_bounds(mixture: MixtureState, rng: Generator) -> Array:
    """Draw which labels of a Dirichlet process were fresh. Returns their times, and last T."""
    labels, urn, log_weights = mixture.labels, mixture.urn, mixture.log_weights
    fresh, bounds, n_runs = np.empty(urn.capacity + 2), np.empty(len(labels) + 1, np.int64), 0
    pool_unused(log_weights, count_labels(labels, urn.capacity))
    fresh_chances(urn, log_weights, fresh)
    for t in range(len(labels)):
        chance, is_fresh = mixture.repeat_chances[t], True
        if t > 0 and labels[t] == labels[t - 1]:
            is_fresh = rng.random() * step_chance(chance, fresh, labels[t], labels[t]) >= chance
        bounds[n_runs] = t
        n_runs += is_fresh
    bounds[n_runs] = len(labels)
    return bounds[: n_runs + 1]


@kernel
def offer_clusters(mixture: MixtureState, fresh: Array, is_offered: Array, rng: Generator) -> bool:
    """Choose the labels on offer, and put the new clusters among them into empty slots.

    Writes the `fresh_chances` to `fresh`, and marks "off" and the slots in `is_offered`. Returns
    False if the slots do not suffice, which no move among the offered labels can change. A mixture
    without persistence keeps no weights, and gets a draw of them.
    """
    urn, log_weights, d = mixture.urn, mixture.log_weights, len(mixture.base.mu)
    counts, is_finite = count_labels(mixture.labels, urn.capacity), len(urn.weights) > 0
    is_offered[0] = urn.p_active < 1.0
    if is_finite:
        for slot in range(urn.capacity):
            is_offered[slot + 1] = urn.weights[slot] > 0.0
        fresh_chances(urn, log_weights, fresh)
        return True
    if not len(log_weights):
        log_weights = np.empty(urn.capacity + 1)
        draw_weights(urn, log_weights, counts, rng)
    n_clusters, n_fresh = pool_unused(log_weights, counts), float(len(mixture.labels))
    for chance in mixture.repeat_chances:
        n_fresh -= chance
    reach = _REACH * (urn.p_active * n_fresh + 1.0)
    for slot in range(urn.capacity):
        is_offered[slot + 1] = False
        if counts[slot]:
            is_offered[slot + 1] = rng.standard_exponential() < reach * np.exp(log_weights[slot])
    # The unseen clusters' exponential clocks ring in the order of a stick-breaking.
    prior, mean, cov = new_posterior(mixture.base), np.empty(d), np.empty((d, d))
    while (reach := reach - rng.standard_exponential() * np.exp(-log_weights[-1])) > 0.0:
        slot = first_empty(counts)
        if slot < 0:
            return False
        break_stick(urn, log_weights, slot, n_clusters, rng)
        draw_cluster(prior, rng, mean, cov)
        write_cluster(mixture, slot, mean, cov)
        counts[slot], is_offered[slot + 1], n_clusters = 1, True, n_clusters + 1
    fresh_chances(urn, log_weights, fresh)
    return True
