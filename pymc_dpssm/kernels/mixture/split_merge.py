"""Split-merge and conjugate updates of the clusters, given a draw of the noise itself.

Given the noise, the model is an ordinary mixture with a conjugate base measure, so a cluster's
points S have a marginal density m(S) in closed form. The sequentially allocated sampler (Dahl 2005)
picks two points. If they share a cluster it proposes a split: each seeds a part, and the other
members join one or the other in random order, by size times predictive density. With q for the
probability of that allocation, the split is accepted with probability min(1, ratio), where

    ratio = p(split) / p(merged) * m(S_1) m(S_2) / m(S_1 and S_2) / q.

If they lie in two clusters it proposes the merge, with the inverse ratio. Afterwards each cluster's
mean and covariance are drawn from their normal-inverse-Wishart posterior.

If labels persist, the urn's draws are runs of points, which move whole. Run i has the points from
`bounds[i]` up to `bounds[i + 1]`. Without persistence each point is a run.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import (
    NIWPosterior,
    add_point,
    draw_cluster,
    log_normaliser,
    log_predictive_kernel,
    new_posterior,
    reset_posterior,
)
from pymc_dpssm.kernels.dirichlet.urn import Urn, count_labels, first_empty
from pymc_dpssm.kernels.kalman.model import OFF
from pymc_dpssm.kernels.mixture.model import MixtureState, write_cluster
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, kernel


@inline_jit
def _random_index(count: int, rng: Generator) -> int:
    return int(count * rng.random())


@inline_jit
def _allocate(
    points: Array,
    bounds: Array,
    members: Array,
    to_second: Array,
    draw: bool,
    discount: float,
    first: NIWPosterior,
    second: NIWPosterior,
    merged: NIWPosterior,
    rng: Generator,
) -> tuple[float, float]:
    """Allocate the runs `members` in turn to two clusters seeded by the first two.

    Draws the allocation into `to_second` if `draw`, and else follows the one found there. Returns
    log q, and the second cluster's number of runs.
    """
    log_proposal = n_second = 0.0
    for i in range(len(members)):
        start, stop = bounds[members[i]], bounds[members[i] + 1]
        if i < 2:
            to_second[i] = i == 1
        else:
            log_odds = 0.0
            for t in range(start, stop):
                log_odds += log_predictive_kernel(second, points[t])
                log_odds -= log_predictive_kernel(first, points[t])
            size_ratio = (n_second - discount) / (i - n_second - discount)
            odds = size_ratio * np.exp(min(max(log_odds, -300.0), 300.0))
            if draw:
                to_second[i] = rng.random() * (1.0 + odds) < odds
            log_proposal += np.log((odds if to_second[i] else 1.0) / (1.0 + odds))
        n_second += to_second[i]
        for t in range(start, stop):
            if to_second[i]:
                add_point(second, points[t])
            else:
                add_point(first, points[t])
            add_point(merged, points[t])
    return log_proposal, n_second


@inline_jit
def _log_split_prior(
    urn: Urn, n_other_clusters: int, first_size: float, second_size: float
) -> float:
    """Return the log prior odds of two clusters of these sizes against their union."""
    return (
        np.log(urn.alpha + urn.discount * (n_other_clusters + 1))
        + math.lgamma(first_size - urn.discount)
        + math.lgamma(second_size - urn.discount)
        - math.lgamma(first_size + second_size - urn.discount)
        - math.lgamma(1.0 - urn.discount)
    )


@allocating_jit
def _split_or_merge(
    mixture: MixtureState,
    labels: Array,
    bounds: Array,
    points: Array,
    active: Array,
    rng: Generator,
) -> bool:
    """Propose one split or merge among the `active` runs, and say whether it was accepted."""
    urn, pick = mixture.urn, _random_index(len(active), rng)
    anchor = active[pick]
    partner = active[(pick + 1 + _random_index(len(active) - 1, rng)) % len(active)]
    counts = count_labels(labels, urn.capacity)
    split = labels[anchor] == labels[partner]
    second_slot = first_empty(counts) if split else labels[partner]
    if second_slot < 0:
        return False

    members = np.empty(counts[labels[anchor]] + counts[second_slot], np.int64)
    members[0], members[1], size = anchor, partner, 2
    for t in active:
        if (labels[t] == labels[anchor] or labels[t] == second_slot) and anchor != t != partner:
            place = 2 + _random_index(size - 1, rng)  # shuffles as it collects
            members[size] = members[place]
            members[place] = t
            size += 1
    to_second = np.empty(size, np.bool_)
    for i in range(size):
        to_second[i] = labels[members[i]] == second_slot

    first, second = new_posterior(mixture.base), new_posterior(mixture.base)
    merged = new_posterior(mixture.base)
    log_odds = -log_normaliser(merged)
    log_proposal, n_second = _allocate(
        points, bounds, members, to_second, split, urn.discount, first, second, merged, rng
    )
    log_odds -= log_proposal
    log_odds += log_normaliser(first) + log_normaliser(second) - log_normaliser(merged)
    n_other_clusters = -1 if split else -2
    for count in counts:
        n_other_clusters += count > 0
    log_odds += _log_split_prior(urn, n_other_clusters, size - n_second, n_second)
    if not np.log(rng.random()) < (log_odds if split else -log_odds):
        return False
    target = second_slot if split else labels[anchor]
    for i in range(size):
        if to_second[i]:
            labels[members[i]] = target
    return True


@kernel
def split_and_merge(
    mixture: MixtureState,
    labels: Array,
    bounds: Array,
    points: Array,
    attempts: int,
    rng: Generator,
) -> int:
    """Try `attempts` splits or merges on the runs' `labels`, and return the number accepted."""
    active, size = np.empty(len(labels), np.int64), 0
    for t in range(len(labels)):
        active[size] = t
        size += labels[t] != OFF
    active = active[:size]
    accepted = 0
    for _ in range(attempts if size > 1 else 0):
        accepted += _split_or_merge(mixture, labels, bounds, points, active, rng)
    return accepted


@kernel
def redraw_clusters(mixture: MixtureState, points: Array, rng: Generator) -> None:
    """Draw every cluster's mean and covariance, given the noise (T, d)."""
    labels, d = mixture.labels, points.shape[1]
    counts = count_labels(labels, mixture.urn.capacity)
    posterior, mean, cov = new_posterior(mixture.base), np.empty(d), np.empty((d, d))
    for slot in range(len(counts)):
        if counts[slot]:
            reset_posterior(posterior)
            for t in range(len(labels)):
                if labels[t] == slot:
                    add_point(posterior, points[t])
            draw_cluster(posterior, rng, mean, cov)
            write_cluster(mixture, slot, mean, cov)


@kernel
def update_given_noise(mixture: MixtureState, points: Array, attempts: int, rng: Generator) -> int:
    """Try `attempts` splits or merges, then redraw every cluster, given the noise (T, d).

    Works in place, and returns the number of splits and merges accepted.
    """
    bounds = np.empty(len(points) + 1, np.int64)
    for t in range(len(bounds)):
        bounds[t] = t
    accepted = split_and_merge(mixture, mixture.labels, bounds, points, attempts, rng)
    redraw_clusters(mixture, points, rng)
    return accepted
