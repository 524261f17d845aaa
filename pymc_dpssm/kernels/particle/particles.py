"""The particles of the Rao-Blackwellised filter, and how one is put into the model.

Given its labels, regimes and clusters the model is linear and Gaussian. So a particle samples only
those, and holds the state as the Gaussian of a Kalman filter. It keeps its recent labels and
regimes, and per Dirichlet-process mixture an urn with the values of its clusters. To run a Kalman
kernel for a particle, these are written into the one model that all share.

There are N particles and M mixtures. The model's arrays cover the recent times only, one *row* per
time, and its labels, regimes and banks serve as work space.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior
from pymc_dpssm.kernels.dirichlet.niw_table import NIWTable, copy_entry
from pymc_dpssm.kernels.kalman.filtering import Filter
from pymc_dpssm.kernels.kalman.model import KalmanModel, NoiseBank, sizes
from pymc_dpssm.kernels.kalman.predict_update import copy_gaussian_state
from pymc_dpssm.kernels.numerics.linalg import copy_matrix
from pymc_dpssm.kernels.runtime.jit import inline_jit, view_jit
from pymc_dpssm.kernels.switching.gaussian_sum import GaussianComponents, component
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, set_regime

# Particle i has three Gaussians, at `kind * N + i`: now, before the oldest time that is still being
# smoothed, and before the oldest time whose noise has not yet joined its cluster's posterior.
CURRENT, LAGGED, ANCHOR = 0, 1, 2


class MixturePriors(NamedTuple):
    """The priors of the M mixtures, and where each one's noise enters the model.

    Arrays are padded to the largest size D and the most finite components K.
    """

    in_state: Array  # (M,) whether it is state noise; those without a shape below are (M,) too
    source: Array  # its row in its bank's labels
    start: Array  # its first coordinate in the noise
    size: Array
    capacity: Array  # its components, or the most clusters that it may have
    finite: Array  # whether it has fixed components, and no urn
    p_active: Array
    discount: Array
    alpha_prior: Array  # (M, 2) a Gamma law's shape and rate; zero if alpha is known
    mu: Array  # (M, D)
    kappa: Array
    nu: Array
    scale: Array  # (M, D, D)
    weights: Array  # (M, K)
    is_on: Array  # (M, K) whether a finite component is anything but zero
    serves: Array  # (M, regimes) whether it is part of that regime's noise
    persistence: Array


class Particles(NamedTuple):
    """The N particles: their Gaussian states, recent labels and regimes, and clusters.

    Cluster k of mixture m in particle i has the index (i * M + m) * room + k, of C in all.
    """

    beliefs: GaussianComponents  # (3 N,); the weights and regimes of the first N count
    # (N, H, M + 1) labels and then the regime, at the time modulo H. If any labels persist, M more
    # columns say whether each was a fresh draw.
    history: Array
    used: Array  # (N, M) the number of clusters
    alpha: Array  # (N, M) the concentration
    counts: Array  # (C,) the fresh draws that each cluster holds
    means: Array  # (C, D)
    covs: Array  # (C, D, D)
    table: NIWTable  # (C,) each cluster's posterior, given the noises that have joined it


class FilterSettings(NamedTuple):
    """The particle filter's options, and the place of the model's rows in the stream."""

    origin: int  # the time of the model's first row
    room: int  # cluster slots per particle and mixture
    lag: int  # of the smoother
    period: int  # between redraws of the clusters; zero for never
    overlap: int  # the latest times, which a redraw uses but leaves open for the next
    from_prior: bool  # whether labels and regimes are proposed from their prior


@inline_jit
def first_cluster(particles: Particles, settings: FilterSettings, i: int, m: int) -> int:
    """The index of the first cluster of mixture m in particle i."""
    return (i * particles.used.shape[1] + m) * settings.room


@view_jit
def base_of(mixtures: MixturePriors, m: int) -> NIWPrior:
    """The base measure of mixture m."""
    return NIWPrior(
        mixtures.mu[m][: mixtures.size[m]], mixtures.kappa[m], mixtures.nu[m], mixtures.scale[m]
    )


@view_jit
def bank_of(model: KalmanModel, mixtures: MixturePriors, m: int) -> NoiseBank:
    """The model's bank of Gaussians that mixture m belongs to: the state's or the observation's."""
    return model.state_noise if mixtures.in_state[m] else model.obs_noise


@inline_jit
def load_cluster(
    model: KalmanModel,
    mixtures: MixturePriors,
    particles: Particles,
    m: int,
    cluster: int,
    slot: int,
) -> None:
    """Write a cluster's mean and covariance into a slot of mixture m's bank."""
    bank, start, c = bank_of(model, mixtures, m), mixtures.start[m], np.uint64(cluster)
    for a in range(mixtures.size[m]):
        bank.means[slot, start + a] = particles.means[c, a]
        for b in range(mixtures.size[m]):
            bank.covs[slot, start + a, start + b] = particles.covs[c, a, b]


@inline_jit
def load_times(
    model: KalmanModel,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    first: int,
    stop: int,
) -> None:
    """Put particle i's clusters, and its labels and regimes in some rows, into the model."""
    n_mixtures, n_remembered = len(mixtures.size), particles.history.shape[1]
    for m in range(n_mixtures):
        for k in range(particles.used[i, m]):
            load_cluster(
                model, mixtures, particles, m, first_cluster(particles, settings, i, m) + k, k
            )
    place = (settings.origin + first) % n_remembered
    for t in range(first, stop):
        set_regime(model, chain, t, particles.history[i, place, n_mixtures])
        for m in range(n_mixtures):
            bank_of(model, mixtures, m).labels[mixtures.source[m], t] = particles.history[
                i, place, m
            ]
        place = place + 1 if place + 1 < n_remembered else 0


@inline_jit
def copy_cluster(particles: Particles, settings: FilterSettings, to: int, origin: int) -> None:
    """Copy a cluster's count and values, and its posterior if clusters are redrawn."""
    a, b, d = np.uint64(to), np.uint64(origin), particles.means.shape[1]
    particles.counts[a] = particles.counts[b]
    for j in range(d):
        particles.means[a, j] = particles.means[b, j]
    copy_matrix(particles.covs[a], particles.covs[b], d, d)
    if settings.period > 0:
        copy_entry(particles.table, to, particles.table, origin)


@inline_jit
def copy_particle(
    model: KalmanModel,
    particles: Particles,
    settings: FilterSettings,
    to: int,
    origin: int,
    scratch: Filter,
) -> None:
    """Overwrite particle `to` with all that particle `origin` holds, but for its weight."""
    n_particles, gaussians = len(particles.used), particles.beliefs
    for kind in range(3):
        if kind == CURRENT or (settings.lag if kind == LAGGED else settings.period) > 0:
            target = component(gaussians, kind * n_particles + to, scratch.gaussian)
            source = component(gaussians, kind * n_particles + origin, scratch.gaussian)
            copy_gaussian_state(target, source, sizes(model)[0])
    gaussians.regimes[to] = gaussians.regimes[origin]
    recent, earlier = particles.history[to].flat, particles.history[origin].flat
    for j in range(particles.history.shape[1] * particles.history.shape[2]):
        recent[j] = earlier[j]
    for m in range(particles.used.shape[1]):
        particles.used[to, m], particles.alpha[to, m] = (
            particles.used[origin, m],
            particles.alpha[origin, m],
        )
        # One place more, for the values of a cluster that may be about to open.
        for k in range(min(particles.used[origin, m] + 1, settings.room)):
            target_cluster = first_cluster(particles, settings, to, m) + k
            copy_cluster(
                particles,
                settings,
                target_cluster,
                first_cluster(particles, settings, origin, m) + k,
            )
