"""From the kernels' labels and clusters to the arrays of a sampler's point."""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import draw_clusters
from pymc_dpssm.kernels.dirichlet.sticks import fill_unused
from pymc_dpssm.kernels.dirichlet.urn import count_labels
from pymc_dpssm.kernels.mixture.model import (
    MixtureState,
    read_cluster,
    sort_clusters,
    write_cluster,
)
from pymc_dpssm.kernels.runtime.jit import kernel


@kernel
def write_path(path: Array, cells: Array, target: Array, change: Array) -> None:
    """Write labels or regimes (T,) to a flat `target`, and the share that differ to `change` ().

    `cells` (T,) has their places in a panel's padded array, and is empty for one series.
    """
    n_changed = 0
    for t in range(len(path)):
        n_changed += target[cells[t] if len(cells) else t] != path[t]
    for cell in range(len(target)):
        target[cell] = -1
    for t in range(len(path)):
        target[cells[t] if len(cells) else t] = path[t]
    change[()] = n_changed / len(path)


@kernel
def write_clusters(
    mixture: MixtureState, rng: Generator, means: Array, covs: Array, n_clusters: Array
) -> None:
    """Sort a mixture's clusters into `means` (K, d) and `covs` (K, d, d), and count them.

    Empty slots get a draw from the base measure, in the model too: if they stood still, or held
    NaN, they would spoil ArviZ's diagnostics. A finite mixture's components are only counted.
    """
    if len(mixture.urn.weights):
        is_used, n_clusters[()] = np.zeros(mixture.urn.capacity, np.bool_), 0
        for label in mixture.labels:
            n_clusters[()] += not is_used[label]
            is_used[label] = True
        return
    n_clusters[()] = n_used = sort_clusters(mixture)
    new_means, new_covs = draw_clusters(mixture.base, mixture.urn.capacity, rng)
    for slot in range(mixture.urn.capacity):
        if slot >= n_used:
            write_cluster(mixture, slot, new_means[slot], new_covs[slot])
        read_cluster(mixture, slot, means[slot], covs[slot])


@kernel
def write_weights(mixture: MixtureState, rng: Generator, log_weights: Array) -> None:
    """Write a persistent mixture's `log_weights` (K + 1,), with a prior draw in the empty slots."""
    counts = count_labels(mixture.labels, mixture.urn.capacity)
    fill_unused(mixture.urn, mixture.log_weights, counts, rng)
    for slot in range(len(log_weights)):
        log_weights[slot] = mixture.log_weights[slot]
