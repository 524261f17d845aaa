"""Collapsed Gibbs sampling for a mixture whose points are observed (Neal 2000, algorithm 3).

The base measure is conjugate, so the clusters' means and covariances integrate out. Each label is
drawn in turn given the others, with concentration alpha, discount d and K other clusters:

    P(z_t = k)   is proportional to   (n_k - d) p(y_t | the other points of cluster k),
    P(z_t = new) is proportional to   (alpha + d K) p(y_t).

Both densities are Student-t. Split-merge moves follow, since single labels move a large group
slowly, and then the clusters' parameters are drawn given the labels.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag
from pymc_dpssm.kernels.augmented.paths import draw_moving_path
from pymc_dpssm.kernels.dirichlet.niw import add_point, remove_point, reset_posterior
from pymc_dpssm.kernels.dirichlet.niw_table import (
    NIWTable,
    copy_entry,
    log_falloff,
    log_peak,
    new_table,
    table_entry,
)
from pymc_dpssm.kernels.dirichlet.urn import count_labels, first_empty, seating_weights
from pymc_dpssm.kernels.kalman.model import KalmanModel
from pymc_dpssm.kernels.mixture.gibbs import (
    LABELS,
    SPLIT_MERGE,
    SPLIT_MERGE_ATTEMPTS,
    count_move,
    new_tally,
)
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.mixture.split_merge import update_given_noise
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel


@inline_jit
def _remove_from_cluster(
    mixture: MixtureState, points: Array, t: int, table: NIWTable, work: Array
) -> None:
    """Remove point t from its cluster's posterior, which is rebuilt if the downdate fails."""
    slot = mixture.labels[t]
    cluster = table_entry(table, slot, mixture.base, work)
    if not remove_point(cluster, points[t]):
        reset_posterior(cluster)
        for other in range(len(points)):
            if mixture.labels[other] == slot and other != t:
                add_point(cluster, points[other])
    table.log_peak[slot] = log_peak(cluster, cluster.pivots, points.shape[1])


@kernel
def sweep_point_labels(mixture: MixtureState, points: Array, rng: Generator) -> int:
    """Redraw each label in turn given the points (T, d). Returns how many changed."""
    labels, base, capacity, d = mixture.labels, mixture.base, mixture.urn.capacity, points.shape[1]
    # The entry after the slots stays empty, and the next one remembers a cluster with its point.
    table, work = new_table(capacity + 2, d), np.zeros((d + 1, d))
    for slot in range(capacity + 1):
        reset_posterior(table_entry(table, slot, base, work))
    for t in range(len(points)):
        add_point(table_entry(table, labels[t], base, work), points[t])
    for slot in range(capacity + 1):
        cluster = table_entry(table, slot, base, work)
        table.log_peak[slot] = log_peak(cluster, cluster.pivots, d)
    counts, n_slots, n_changed = count_labels(labels, capacity), labels.max() + 1, 0
    weights, log_densities = np.empty(capacity + 2), np.empty(capacity + 1)
    for t in range(len(points)):
        old_label, max_log_density = labels[t], -np.inf
        copy_entry(table, capacity + 1, table, old_label)
        counts[old_label] -= 1
        if counts[old_label]:
            _remove_from_cluster(mixture, points, t, table, work)
        else:
            copy_entry(table, old_label, table, capacity)
        weights[n_slots + 1] = seating_weights(mixture.urn, counts, n_slots, weights)[0]
        for k in range(n_slots + 1):
            slot, log_densities[k] = k if k < n_slots else capacity, -np.inf
            if weights[k + 1] > 0.0:
                cluster = table_entry(table, slot, base, work)
                log_densities[k] = table.log_peak[slot] + log_falloff(cluster, points[t])
                max_log_density = max(max_log_density, log_densities[k])
        for k in range(n_slots + 1):
            weights[k + 1] *= np.exp(log_densities[k] - max_log_density)
        new_label = sample_categorical(weights, n_slots + 2, rng.random()) - 1
        if new_label == n_slots:
            new_label = first_empty(counts) if counts[old_label] else old_label
        if new_label == old_label or new_label < 0:
            new_label = old_label
            copy_entry(table, old_label, table, capacity + 1)
        else:
            cluster = table_entry(table, new_label, base, work)
            add_point(cluster, points[t])
            table.log_peak[new_label] = log_peak(cluster, cluster.pivots, d)
        labels[t] = new_label
        n_slots = max(n_slots, new_label + 1)
        n_changed = n_changed + (new_label != old_label)
        counts[new_label] += 1
    return n_changed


@kernel
def density_moves(
    model: KalmanModel | None,
    y: Array,
    mixture: MixtureState,
    tag: tuple[int, ...] | None,
    rng: Generator,
    tally: Array,
) -> None:
    """Do as `update_density` does. The model, with its `coefficient_tag`, is for gaps alone."""
    points = y if model is None else draw_moving_path(model, y, tag, rng).obs_noise
    count_move(tally, LABELS, len(y), len(y), sweep_point_labels(mixture, points, rng))
    accepted = update_given_noise(mixture, points, SPLIT_MERGE_ATTEMPTS, rng)
    count_move(tally, SPLIT_MERGE, SPLIT_MERGE_ATTEMPTS, accepted, 0)


def update_density(model: KalmanModel, y: Array, mixture: MixtureState, rng: Generator) -> Array:
    """Update the labels and clusters of a mixture density in place, and return the moves' tally.

    It is `update_mixtures` for the case in which y (T, d) is the noise itself, so that the clusters
    integrate out. Missing coordinates are drawn first.
    """
    for_gaps, tally = model if np.isnan(y).any() else None, new_tally()
    density_moves(for_gaps, y, mixture, coefficient_tag(model), rng, tally)
    return tally
