"""Moves on whole runs of persistent labels, given a draw of the noise itself.

A *run* is a fresh label and its repeats. Given where the runs start they are the urn's draws, so
`split_merge` moves them as it moves single points. The weights are then drawn from their counts.

Given the weights and the clusters, the noise is a hidden Markov model. All labels are drawn at once
by filtering forwards and sampling backwards (Chib 1996), with the filter

    a_t(k) proportional to N(v_t; mean_k, cov_k) (rho_t a_{t-1}(k) + (1 - rho_t) f_k).

A noise that is off, or has a singular covariance, gives its label away, so those times keep theirs.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import invert_covs
from pymc_dpssm.kernels.dirichlet.sticks import draw_weights
from pymc_dpssm.kernels.dirichlet.urn import count_labels
from pymc_dpssm.kernels.mixture.model import MixtureState, read_cluster
from pymc_dpssm.kernels.mixture.persistence import draw_run_bounds, offer_clusters, step_chance
from pymc_dpssm.kernels.mixture.split_merge import redraw_clusters, split_and_merge
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, kernel


@inline_jit
def _is_unseen(mixture: MixtureState, y: Array, t: int) -> bool:
    """Whether the noise at t is that of missing observations alone, so that it bears on nothing."""
    is_unseen = not mixture.in_state
    for a in range(len(mixture.base.mu) * is_unseen):
        is_unseen &= np.isnan(y[t, mixture.start + a])
    return is_unseen


@allocating_jit
def _likelihoods(
    mixture: MixtureState, y: Array, points: Array, is_offered: Array, n_options: int
) -> Array:
    """Return the likelihood (T, options) of "off" and of each slot, up to a factor per time."""
    d, out = points.shape[1], np.zeros((len(points), n_options))
    means, covs = np.zeros((n_options, d)), np.zeros((n_options, d, d))
    for option in range(1, n_options):
        read_cluster(mixture, option - 1, means[option], covs[option])
    inverses, log_dets = invert_covs(covs)
    for t in range(len(points)):
        current, is_unseen, best = mixture.labels[t] + 1, _is_unseen(mixture, y, t), np.inf
        if not is_offered[current] or not (is_unseen or np.isfinite(log_dets[current])):
            out[t, current] = 1.0
            continue
        for option in range(n_options):
            deviance = 0.0 if is_unseen else log_dets[option]
            if not (is_offered[option] and np.isfinite(deviance)):
                out[t, option] = np.inf
                continue
            for a in range(0 if is_unseen else d):
                offset = points[t, a] - means[option, a]
                for b in range(d):
                    deviance += offset * inverses[option, a, b] * (points[t, b] - means[option, b])
            out[t, option], best = deviance, min(best, deviance)
        for option in range(n_options):
            excess = out[t, option] - best
            out[t, option] = np.exp(-0.5 * excess) if excess < 1400.0 else 0.0
    return out


@kernel
def draw_all_labels(mixture: MixtureState, y: Array, points: Array, rng: Generator) -> None:
    """Draw a persistent mixture's labels jointly, given its noise `points` (T, d) and y (T, p)."""
    labels, chances, capacity = mixture.labels, mixture.repeat_chances, mixture.urn.capacity
    fresh, is_offered = np.empty(capacity + 2), np.empty(capacity + 1, np.bool_)
    if not offer_clusters(mixture, fresh, is_offered, rng):
        return
    n_options = 0
    for option in range(capacity + 1):
        n_options = option + 1 if is_offered[option] else n_options
    for label in labels:
        n_options = max(n_options, label + 2)
    filtered = _likelihoods(mixture, y, points, is_offered, n_options)
    for t in range(len(labels)):
        total = 0.0
        for option in range(n_options):
            repeated = chances[t] * filtered[t - 1, option] if t else 0.0
            filtered[t, option] *= repeated + (1.0 - chances[t]) * fresh[option]
            total += filtered[t, option]
        if not total > 0.0:
            return
        for option in range(n_options):
            filtered[t, option] /= total
    for t in range(len(labels) - 1, -1, -1):
        for option in range(n_options if t + 1 < len(labels) else 0):
            filtered[t, option] *= step_chance(chances[t + 1], fresh, option - 1, labels[t + 1])
        labels[t] = sample_categorical(filtered[t], n_options, rng.random()) - 1


@kernel
def regroup_runs(mixture: MixtureState, points: Array, attempts: int, rng: Generator) -> int:
    """Do as `update_given_noise` does with the runs of a Dirichlet process, and its weights."""
    bounds = draw_run_bounds(mixture, rng)
    run_labels = np.empty(len(bounds) - 1, np.int32)
    for run in range(len(run_labels)):
        run_labels[run] = mixture.labels[bounds[run]]
    accepted = split_and_merge(mixture, run_labels, bounds, points, attempts, rng)
    for run in range(len(run_labels)):
        for t in range(bounds[run], bounds[run + 1]):
            mixture.labels[t] = run_labels[run]
    counts = count_labels(run_labels, mixture.urn.capacity)
    draw_weights(mixture.urn, mixture.log_weights, counts, rng)
    redraw_clusters(mixture, points, rng)
    return accepted
