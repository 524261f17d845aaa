"""One update of a mixture: every move in turn, each of which leaves the posterior invariant."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from pymc_dpssm.kernels.collapsed import reseat_points
from pymc_dpssm.kernels.conjugate import update_given_noise
from pymc_dpssm.kernels.filtering import kalman_filter
from pymc_dpssm.kernels.information import backward_filter
from pymc_dpssm.kernels.jit import Array
from pymc_dpssm.kernels.label_shift import shift_labels
from pymc_dpssm.kernels.label_sweep import sweep_labels
from pymc_dpssm.kernels.marginal import redraw_means, rescale_covs
from pymc_dpssm.kernels.mixture import Mixture
from pymc_dpssm.kernels.model import KalmanModel
from pymc_dpssm.kernels.paths import draw_path
from pymc_dpssm.kernels.urn import number_by_size

MOVES = ("labels", "shift", "split_merge", "conjugate", "means", "covs")
_SHIFT_LAGS = (1, 1, 1, 2, 2, 3)
_SPLIT_MERGE_ATTEMPTS = 2


def own_span(mixture: Mixture) -> slice:
    return slice(mixture.start, mixture.start + len(mixture.base.mu))


def sort_clusters(mixture: Mixture) -> int:
    """Move the clusters to the first slots, largest first, and return their number."""
    order, span = number_by_size(mixture.labels, mixture.urn.capacity), own_span(mixture)
    mixture.means[: len(order), span] = mixture.means[order, span]
    mixture.covs[: len(order), span, span] = mixture.covs[order, span, span]
    return len(order)


def update_mixture(
    model: KalmanModel,
    y: Array,
    mixture: Mixture,
    rng: np.random.Generator,
    tally: Counter[str],
    from_prior: bool = False,
    moves: Collection[str] = MOVES,
) -> None:
    """Update a mixture of `model` in place, and add what was tried and accepted to `tally`."""
    if "labels" in moves:
        future = backward_filter(model, y, False).future
        counts = sweep_labels(model, y, mixture, future, from_prior, rng)
        tally["labels"] += len(y)
        tally["labels accepted"] += counts.accepted
        tally["labels changed"] += counts.changed
    if "shift" in moves:
        future = backward_filter(model, y, False).future
        lag = _SHIFT_LAGS[int(len(_SHIFT_LAGS) * rng.random())]
        accepted, proposed = shift_labels(model, y, mixture.labels, future, lag, rng)
        tally["shift"] += proposed
        tally["shift accepted"] += accepted
    if len(mixture.urn.weights):
        return

    if "conjugate" in moves or "split_merge" in moves:
        path = draw_path(model, y, rng)
        noise = (path.state_noise if mixture.in_state else path.obs_noise)[:, own_span(mixture)]
        attempts = _SPLIT_MERGE_ATTEMPTS if "split_merge" in moves else 0
        tally["split_merge"] += attempts
        tally["split_merge accepted"] += update_given_noise(mixture, noise.copy(), attempts, rng)
    clusters = sort_clusters(mixture)
    if clusters and "covs" in moves:
        accepted, proposed = rescale_covs(model, y, mixture, rng)
        tally["covs"] += proposed
        tally["covs accepted"] += accepted
    if clusters and "means" in moves:
        value, record = kalman_filter(model, y, True, False, False)
        if value > -np.inf:
            redraw_means(model, y, mixture, record, clusters, rng)


def update_density(
    model: KalmanModel, y: Array, mixture: Mixture, rng: np.random.Generator, tally: Counter[str]
) -> None:
    """As `update_mixture`, where y is the noise itself and so the clusters integrate out."""
    points = draw_path(model, y, rng).obs_noise if np.isnan(y).any() else y
    tally["labels"] += len(y)
    tally["labels accepted"] += len(y)
    tally["labels changed"] += reseat_points(mixture, points, rng)
    tally["split_merge"] += _SPLIT_MERGE_ATTEMPTS
    tally["split_merge accepted"] += update_given_noise(mixture, points, _SPLIT_MERGE_ATTEMPTS, rng)
