"""The candidates of one particle: every label and regime that it can take next, with weights.

A candidate's weight is its parent's, times its prior, times the predictive density of y_t. With one
observed series that density is a scalar normal, to whose mean and variance each mixture's cluster
adds h' mean and h' cov h, where h is that noise's loading on y_t. All combinations are then built
by additions, with no Kalman step. Several series need one step per candidate.

An *option* of a mixture is its label plus one: 0 is off, and the last opens a cluster, whose
proposed values wait in the particle's first unused place. A *code* holds one option per mixture.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.urn import Urn, seating_weights
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    OFF,
    KalmanModel,
    at,
    load_observation,
    load_state_noise,
    sizes,
)
from pymc_dpssm.kernels.kalman.predict_update import copy_gaussian_state
from pymc_dpssm.kernels.numerics.linalg import LOG_2PI, ROUNDING, dot
from pymc_dpssm.kernels.particle.fixed_lag import WindowWorkspace, filter_window
from pymc_dpssm.kernels.particle.particles import (
    FilterSettings,
    MixturePriors,
    Particles,
    bank_of,
    first_cluster,
    load_cluster,
)
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, noinline_jit
from pymc_dpssm.kernels.switching.gaussian_sum import component
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, set_regime

ANY_REGIME = -1


class Candidates(NamedTuple):
    """The candidates of all particles at one time, with one entry each in every array."""

    log_weights: Array
    parents: Array
    regimes: Array
    codes: Array
    ranks: Array  # among its parent's
    order: Array  # this and the rest are work space
    ordered: Array
    shares: Array


class CandidateWorkspace(NamedTuple):
    """One particle's options, and work space to combine them."""

    priors: Array  # (M, options)
    # For one observed series, per regime: what the Gaussian parts leave of y[t], their variance,
    # and how the earlier state and each mixture's noise enter it.
    values: Array
    variances: Array
    rows: Array  # (regimes, n)
    loadings: Array  # (regimes, M, D)
    combined: Array  # (combinations, 3) prior, innovation and variance
    codes: Array


@allocating_jit
def new_candidate_workspace(
    model: KalmanModel, mixtures: MixturePriors, room: int
) -> CandidateWorkspace:
    """Allocate for every combination of options, with `room` clusters in each urn."""
    n_mixtures, d = mixtures.mu.shape
    combinations, regimes = 1, model.regimes
    for m in range(n_mixtures):
        combinations *= mixtures.capacity[m] if mixtures.finite[m] else room + 1
    return CandidateWorkspace(
        np.zeros((n_mixtures, max(room, mixtures.weights.shape[1]) + 1)),
        np.zeros(regimes),
        np.zeros(regimes),
        np.zeros((regimes, sizes(model)[0])),
        np.zeros((regimes, n_mixtures, d)),
        np.zeros((combinations, 3)),
        np.zeros(combinations, np.int64),
    )


@allocating_jit
def new_candidates(size: int) -> Candidates:
    """Allocate for up to `size` candidates."""
    a, b = np.empty((3, size)), np.empty((4, size), np.int32)
    return Candidates(a[0], b[0], b[1], np.empty(size, np.int64), b[2], b[3], a[1], a[2])


@inline_jit
def option_count(mixtures: MixturePriors, particles: Particles, i: int, m: int) -> int:
    """The number of options that mixture m has in particle i."""
    return mixtures.capacity[m] + 1 if mixtures.finite[m] else particles.used[i, m] + 2


@inline_jit
def option_bits(options: CandidateWorkspace) -> int:
    """The number of bits that one mixture's option takes in a code."""
    bits = 1
    while 1 << bits < options.priors.shape[1]:
        bits += 1
    return bits


@inline_jit
def label_in(code: int, m: int, bits: int) -> int:
    """The label that a code gives mixture m."""
    return ((code >> (bits * m)) & ((1 << bits) - 1)) - 1


@inline_jit
def _list_fresh_priors(
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    m: int,
    priors: Array,
) -> None:
    """Write the law of a fresh draw. A full urn shares a new cluster's chance among the others."""
    if mixtures.finite[m]:
        priors[0] = 0.0
        for k in range(mixtures.capacity[m]):
            priors[k + 1] = mixtures.weights[m, k]
        return
    used, first, p_active = (
        particles.used[i, m],
        first_cluster(particles, settings, i, m),
        mixtures.p_active[m],
    )
    urn = Urn(
        mixtures.capacity[m], p_active, particles.alpha[i, m], mixtures.discount[m], priors[:0]
    )
    priors[used + 1], full = seating_weights(urn, particles.counts[first:], used, priors)
    if full:
        total = 0.0
        for k in range(used):
            total += priors[k + 1]
        for k in range(used):
            priors[k + 1] *= p_active / total


@inline_jit
def list_priors(
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    m: int,
    t: int,
    priors: Array,
) -> int:
    """Write the prior of each option at t. Returns the option that would be a repeat, or -1."""
    _list_fresh_priors(mixtures, particles, settings, i, m, priors)
    persistence, time = mixtures.persistence[m], settings.origin + t
    if persistence == 0.0 or time == 0:
        return -1
    repeat = particles.history[i, (time - 1) % particles.history.shape[1], m] + 1
    for option in range(option_count(mixtures, particles, i, m)):
        priors[option] *= 1.0 - persistence
    priors[repeat] += persistence
    return repeat


@inline_jit
def load_code(
    model: KalmanModel,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    t: int,
    code: int,
    bits: int,
) -> None:
    """Write a code's labels at time t, and particle i's clusters for them, into the model."""
    for m in range(len(mixtures.size)):
        label = label_in(code, m, bits)
        bank_of(model, mixtures, m).labels[mixtures.source[m], t] = label
        if label != OFF and not mixtures.finite[m]:
            load_cluster(
                model,
                mixtures,
                particles,
                m,
                first_cluster(particles, settings, i, m) + label,
                label,
            )


@noinline_jit
def project_on_output(
    model: KalmanModel,
    y: Array,
    t: int,
    chain: RegimeChain,
    mixtures: MixturePriors,
    window: WindowWorkspace,
    options: CandidateWorkspace,
) -> None:
    """Write the parts of y[t]'s prediction that all particles share, for one observed series."""
    n, state_noise, obs = sizes(model)[0], window.scratch.state_noise, window.scratch.obs
    for m in range(len(mixtures.size)):
        bank_of(model, mixtures, m).labels[mixtures.source[m], t] = OFF
    for regime in range(model.regimes):
        set_regime(model, chain, t, regime)
        load_state_noise(model, t, NO_SOURCE, state_noise)
        load_observation(model, y, t, NO_SOURCE, obs)
        design, transition = obs.rows[0], at(model, model.transition, t)
        selection, offset = at(model, model.selection, t), at(model, model.state_offset, t)
        options.values[regime] = (
            obs.values[0] - dot(design, offset, n) - dot(design, state_noise.mean, n)
        )
        options.variances[regime] = obs.noise.variances[0]
        for j in range(n):
            options.variances[regime] += design[j] * dot(state_noise.cov[j], design, n)
            options.rows[regime, j] = 0.0
            for k in range(n):
                options.rows[regime, j] += design[k] * transition[k, j]
        for m in range(len(mixtures.size)):
            for a in range(mixtures.size[m]):
                options.loadings[regime, m, a] = 0.0 if mixtures.in_state[m] else 1.0
                for k in range(n * mixtures.in_state[m]):
                    options.loadings[regime, m, a] += (
                        design[k] * selection[k, mixtures.start[m] + a]
                    )


@inline_jit
def _effect(
    loading: Array, means: Array, covs: Array, slot: int, start: int, d: int
) -> tuple[float, float]:
    """What the cluster in `slot` adds to the observation's mean and variance."""
    mean = variance = 0.0
    for a in range(d):
        mean += loading[a] * means[np.uint64(slot), np.uint64(start + a)]
        for b in range(d):
            cov = covs[np.uint64(slot), np.uint64(start + a), np.uint64(start + b)]
            variance += loading[a] * cov * loading[b]
    return mean, variance


@inline_jit
def _combine(
    model: KalmanModel,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    regime: int,
    bits: int,
    options: CandidateWorkspace,
) -> int:
    """Expand the first row of `options.combined` to all combinations, and return their number."""
    size, rows = 1, options.combined
    for m in range(len(mixtures.size)):
        loading, d, bank = (
            options.loadings[regime, m],
            mixtures.size[m],
            bank_of(model, mixtures, m),
        )
        first, grown = first_cluster(particles, settings, i, m), 0
        for option in range(option_count(mixtures, particles, i, m)):
            grown += size * (options.priors[m, option] > 0.0)
        filled = grown
        # From the back, so that the rows being read are the last to be overwritten.
        for option in range(option_count(mixtures, particles, i, m)):
            prior, mean, variance = options.priors[m, option], 0.0, 0.0
            if not prior > 0.0:
                continue
            if mixtures.finite[m]:
                mean, variance = _effect(
                    loading, bank.means, bank.covs, option - 1, mixtures.start[m], d
                )
            elif option > 0:
                mean, variance = _effect(
                    loading, particles.means, particles.covs, first + option - 1, 0, d
                )
            filled -= size
            for row in range(size):
                k, target = np.uint64(row), np.uint64(filled + row)
                rows[target, 0], rows[target, 1] = rows[k, 0] * prior, rows[k, 1] - mean
                rows[target, 2], options.codes[target] = (
                    rows[k, 2] + variance,
                    options.codes[k] | option << bits * m,
                )
        size = grown
    return size


@inline_jit
def add_candidates(
    model: KalmanModel,
    y: Array,
    t: int,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    only_regime: int,
    bits: int,
    options: CandidateWorkspace,
    window: WindowWorkspace,
    out: Candidates,
    size: int,
) -> int:
    """Append particle i's candidates to the `size` that `out` holds, and return the new size.

    Their priors are those in `options`. A regime other than `ANY_REGIME` is taken as drawn already.
    """
    n, _, p = sizes(model)
    gaussian, first = component(particles.beliefs, i, window.gaussian), size
    for regime in range(model.regimes):
        log_prior = 0.0 if regime == only_regime else -np.inf
        if only_regime == ANY_REGIME:
            log_prior = chain.log_transition_matrix[particles.beliefs.regimes[i], regime]
        if log_prior == -np.inf:
            continue
        row, variance, magnitude = options.rows[regime], 0.0, 0.0
        for j in range(n):
            variance += row[j] * dot(gaussian.cov[j], row, n)
            magnitude += row[j] * row[j] * gaussian.cov[j, j]
        variance = variance if variance > ROUNDING * magnitude else 0.0
        for k in range(gaussian.rank[0]):
            variance += dot(gaussian.initial_factor[k], row, n) ** 2
        options.combined[0, 0], options.codes[0] = 1.0, 0
        options.combined[0, 1] = options.values[regime] - dot(row, gaussian.mean, n)
        options.combined[0, 2] = options.variances[regime] + variance
        for k in range(_combine(model, mixtures, particles, settings, i, regime, bits, options)):
            prior, innovation, variance = (
                options.combined[k, 0],
                options.combined[k, 1],
                options.combined[k, 2],
            )
            if p > 1:
                set_regime(model, chain, t, regime)
                load_code(model, mixtures, particles, settings, i, t, options.codes[k], bits)
                copy_gaussian_state(window.gaussian, gaussian, n)
                log_increment = np.log(prior) + filter_window(
                    model, y, t, t + 1, window.scratch, window.gaussian, True
                )
            elif np.isnan(y[t, 0]):
                log_increment = np.log(prior)
            else:
                scaled = 1.0 / np.sqrt(variance)
                log_increment = np.log(prior * scaled) - 0.5 * (
                    (innovation * scaled) ** 2 + LOG_2PI
                )
            if -np.inf < log_increment < np.inf:
                slot = np.uint64(size)
                out.log_weights[slot] = particles.beliefs.log_weights[i] + log_prior + log_increment
                out.parents[slot], out.regimes[slot], out.codes[slot] = i, regime, options.codes[k]
                out.ranks[slot] = size - first
                size += 1
    return size
