"""Rejuvenation: redrawing a particle's cluster values, which would otherwise stay as first drawn.

Every `period` times the noises of the recent times are drawn given the data, and each cluster is
redrawn given its noises. All but the latest `overlap` of those noises then join their clusters'
posteriors for good, so memory stays bounded.

The first redraw is an exact Gibbs move. Later ones approximate: a noise that has joined its cluster
is taken to be independent of the state that follows, and is never revised. A noise that
was not seen, in a gap or under another regime, leaves the urn instead: it is only a draw from the
particle's own clusters, and would make it too sure of them. Under persistence that holds for a run
of which no time was seen.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import add_point, draw_cluster, reset_posterior
from pymc_dpssm.kernels.dirichlet.niw_table import NIWTable, copy_entry, table_entry
from pymc_dpssm.kernels.kalman.model import OFF, KalmanModel, regime_at, sizes
from pymc_dpssm.kernels.kalman.predict_update import copy_gaussian_state
from pymc_dpssm.kernels.particle.fixed_lag import WindowWorkspace, draw_noises, filter_window
from pymc_dpssm.kernels.particle.particles import (
    ANCHOR,
    LAGGED,
    FilterSettings,
    MixturePriors,
    Particles,
    bank_of,
    base_of,
    copy_cluster,
    first_cluster,
    load_cluster,
    load_times,
)
from pymc_dpssm.kernels.runtime.jit import inline_jit, noinline_jit, view_jit
from pymc_dpssm.kernels.switching.gaussian_sum import component
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain


@view_jit
def _noise(mixtures: MixturePriors, m: int, window: WindowWorkspace, t: int) -> Array:
    """Mixture m's drawn noise at time t, as the start of a view."""
    noises = window.path.state_noise if mixtures.in_state[m] else window.path.obs_noise
    return noises[t][mixtures.start[m] :]


@noinline_jit
def draw_new_clusters(
    model: KalmanModel,
    y: Array,
    t: int,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    window: WindowWorkspace,
    scratch_table: NIWTable,
    scratch_matrix: Array,
    rng: Generator,
) -> None:
    """Give the clusters that particle i opens at t a mean and a covariance, given y[t]."""
    draw_noises(model, y, t, t + 1, component(particles.beliefs, i, window.gaussian), window, rng)
    for m in range(len(mixtures.size)):
        k = particles.used[i, m]
        if (
            not mixtures.finite[m]
            and bank_of(model, mixtures, m).labels[mixtures.source[m], t] == k
        ):
            c, posterior = (
                first_cluster(particles, settings, i, m) + k,
                table_entry(scratch_table, 0, base_of(mixtures, m), scratch_matrix),
            )
            reset_posterior(posterior)
            add_point(posterior, _noise(mixtures, m, window, t))
            draw_cluster(posterior, rng, particles.means[c][: mixtures.size[m]], particles.covs[c])
            load_cluster(model, mixtures, particles, m, c, k)


@inline_jit
def _log_alpha_density(
    alpha: float, mixtures: MixturePriors, m: int, used: int, n_points: int
) -> float:
    """The log density of log(alpha) given `used` clusters of `n_points`, less a constant."""
    total = mixtures.alpha_prior[m, 0] * np.log(alpha) - mixtures.alpha_prior[m, 1] * alpha
    for k in range(used):
        total += np.log(alpha + mixtures.discount[m] * k)
    return total + math.lgamma(alpha) - math.lgamma(alpha + n_points)


@inline_jit
def _move_alpha(
    mixtures: MixturePriors, particles: Particles, i: int, m: int, first: int, rng: Generator
) -> None:
    """Make one random-walk Metropolis move on the log of a particle's concentration."""
    used, alpha, n_points = particles.used[i, m], particles.alpha[i, m], 0
    for k in range(used):
        n_points += particles.counts[first + k]
    proposed = alpha * np.exp(2.0 / np.sqrt(used + 2.0) * rng.standard_normal())
    log_density = _log_alpha_density(proposed, mixtures, m, used, n_points)
    if (
        log_density - _log_alpha_density(alpha, mixtures, m, used, n_points)
        > -rng.standard_exponential()
    ):
        particles.alpha[i, m] = proposed


@inline_jit
def _is_seen(model: KalmanModel, y: Array, mixtures: MixturePriors, m: int, t: int) -> bool:
    """Whether any data at time t bear on mixture m's noise."""
    first = 0 if mixtures.in_state[m] else mixtures.start[m]
    present = False
    for j in range(first, y.shape[1] if mixtures.in_state[m] else first + mixtures.size[m]):
        present |= not np.isnan(y[t, j])
    return present and mixtures.serves[m, regime_at(model, t)]


@inline_jit
def _leaves_urn(mixtures: MixturePriors, particles: Particles, i: int, m: int, time: int) -> bool:
    """Whether an unseen time is a whole draw of the urn. If its run goes on, the next time is."""
    if mixtures.persistence[m] == 0.0:
        return True
    is_fresh = particles.history[i, :, len(mixtures.size) + 1 + m]
    now, after = time % len(is_fresh), (time + 1) % len(is_fresh)
    is_whole = is_fresh[now] > 0 and is_fresh[after] > 0
    is_fresh[after] |= is_fresh[now]
    return is_whole


@inline_jit
def _close_empty_clusters(particles: Particles, settings: FilterSettings, i: int, m: int) -> None:
    """Remove the clusters that hold no time, by moving the last cluster into each one's place.

    The model keeps the old numbers, and stays valid.
    """
    start = first_cluster(particles, settings, i, m)
    for k in range(particles.used[i, m] - 1, -1, -1):
        if particles.counts[start + k] == 0:
            last = particles.used[i, m] = particles.used[i, m] - 1
            copy_cluster(particles, settings, start + k, start + last)
            for place in range(particles.history.shape[1]):
                if particles.history[i, place, m] == last:
                    particles.history[i, place, m] = k


@noinline_jit
def redraw_clusters(
    model: KalmanModel,
    y: Array,
    stop: int,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    i: int,
    window: WindowWorkspace,
    scratch_table: NIWTable,
    scratch_matrix: Array,
    rng: Generator,
) -> None:
    """Redraw particle i's clusters given the rows before `stop`, and filter those rows again."""
    n_particles, n = len(particles.used), sizes(model)[0]
    first, settled = (
        max(stop - settings.period - settings.overlap, -settings.origin),
        stop - settings.overlap,
    )
    anchor = component(particles.beliefs, ANCHOR * n_particles + i, window.gaussian)
    load_times(model, chain, mixtures, particles, settings, i, first, stop)
    draw_noises(model, y, first, stop, anchor, window, rng)
    for m in range(len(mixtures.size)):
        if mixtures.finite[m]:
            continue
        base, start = base_of(mixtures, m), first_cluster(particles, settings, i, m)
        labels = bank_of(model, mixtures, m).labels[mixtures.source[m]]
        for t in range(first, settled):
            if labels[t] != OFF and _is_seen(model, y, mixtures, m, t):
                posterior = table_entry(particles.table, start + labels[t], base, scratch_matrix)
                add_point(posterior, _noise(mixtures, m, window, t))
            elif labels[t] != OFF and _leaves_urn(mixtures, particles, i, m, settings.origin + t):
                particles.counts[start + labels[t]] -= 1
        for k in range(particles.used[i, m]):
            copy_entry(scratch_table, 0, particles.table, start + k)
            posterior = table_entry(scratch_table, 0, base, scratch_matrix)
            for t in range(settled, stop):
                if labels[t] == k:
                    add_point(posterior, _noise(mixtures, m, window, t))
            mean = particles.means[start + k][: mixtures.size[m]]
            draw_cluster(posterior, rng, mean, particles.covs[start + k])
            load_cluster(model, mixtures, particles, m, start + k, k)
        _close_empty_clusters(particles, settings, i, m)
        if mixtures.alpha_prior[m, 0] > 0.0:
            _move_alpha(mixtures, particles, i, m, start, rng)

    lagged = component(particles.beliefs, LAGGED * n_particles + i, window.gaussian)
    current = component(particles.beliefs, i, window.gaussian)
    filter_window(model, y, first, settled, window.scratch, anchor, False)
    copy_gaussian_state(lagged, anchor, n)
    filter_window(model, y, settled, stop - settings.lag, window.scratch, lagged, False)
    copy_gaussian_state(current, lagged, n)
    filter_window(model, y, stop - settings.lag, stop, window.scratch, current, False)
