"""The Rao-Blackwellised particle filter of Caron et al. (2008), section V.

A particle is a history theta_{1:t} of labels and regimes, with the Kalman filter under it. A
*candidate* extends particle i by one theta_t, and has the weight

    w_{t-1}[i] p(theta_t | theta_{1:t-1}[i]) p(y_t | theta_t, theta_{1:t-1}[i], y_{1:t-1}),

whose factors are the urn or the Markov chain, and the Kalman filter's predictive density. The
weights' sum estimates p(y_t | y_{1:t-1}). A step lists each particle's candidates, thins them to N
(Fearnhead and Clifford 2003), and gives each survivor one Kalman step.

A label that persists can equal the one before as a repeat or as a fresh draw. The two are one
candidate, and only a survivor draws which it was, since the urn counts the fresh draws alone.

By default the candidates are all labels and regimes, so they are chosen by their likelihood. The
paper instead draws a single one from the prior, and resamples when the weights have spread.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import draw_cluster, reset_posterior
from pymc_dpssm.kernels.dirichlet.niw_table import NIWTable, new_table, table_entry
from pymc_dpssm.kernels.kalman.model import NO_SOURCE, OFF, KalmanModel, load_state_noise, sizes
from pymc_dpssm.kernels.kalman.predict_update import copy_gaussian_state
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.inplace_resampling import (
    FINISHED,
    IMPOSSIBLE,
    NEEDS_ROOM,
    Ancestors,
    assign_slots,
    inverse_cdf,
    list_survivors,
    new_ancestors,
    systematic_uniforms,
)
from pymc_dpssm.kernels.numerics.optimal_resampling import NO_REFERENCE, resample_optimally
from pymc_dpssm.kernels.particle.candidates import (
    ANY_REGIME,
    Candidates,
    CandidateWorkspace,
    add_candidates,
    label_in,
    list_priors,
    load_code,
    new_candidate_workspace,
    new_candidates,
    option_bits,
    option_count,
    project_on_output,
)
from pymc_dpssm.kernels.particle.estimates import ParticleEstimates, add_particle, smooth_lagged
from pymc_dpssm.kernels.particle.fixed_lag import WindowWorkspace, kalman_step, new_window_workspace
from pymc_dpssm.kernels.particle.new_cluster_proposal import (
    NODES,
    PICKS,
    CovProposals,
    draw_nodes,
    new_cov_proposals,
    pick_nodes,
    propose_cluster,
)
from pymc_dpssm.kernels.particle.particles import (
    FilterSettings,
    MixturePriors,
    Particles,
    base_of,
    copy_particle,
    first_cluster,
)
from pymc_dpssm.kernels.particle.rejuvenation import draw_new_clusters, redraw_clusters
from pymc_dpssm.kernels.runtime.jit import allocating_jit, inline_jit, kernel, noinline_jit
from pymc_dpssm.kernels.switching.gaussian_sum import component
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, set_regime


class ParticleFilterResults(NamedTuple):
    """The particle filter's results, for each row of the model."""

    log_density: Array  # (T,) of y[t] given the earlier rows
    ess: Array  # (T,) the effective sample size
    n_clusters: Array  # (T, M)
    filtered: ParticleEstimates
    lagged: ParticleEstimates  # of the time `lag` earlier


class _ParticleWorkspace(NamedTuple):
    """The arrays that one run of the filter allocates once and uses at every time."""

    window: WindowWorkspace
    options: CandidateWorkspace
    proposals: CovProposals
    candidates: Candidates
    ancestors: Ancestors
    scratch_table: NIWTable  # with one entry
    scratch_matrix: Array  # (D + 1, D)
    transition_matrix: Array  # (regimes + 1, regimes), and last the initial distribution


@inline_jit
def _draw_option(
    mixtures: MixturePriors,
    particles: Particles,
    i: int,
    m: int,
    new_cluster: int,
    work: _ParticleWorkspace,
    rng: Generator,
) -> None:
    """Draw one option of mixture m from its prior, and rule out the others."""
    priors, n_options = work.options.priors[m], option_count(mixtures, particles, i, m)
    option = sample_categorical(priors, n_options, rng.random())
    for k in range(n_options):
        priors[k] = k == option
    if option == n_options - 1 and not mixtures.finite[m]:
        prior = table_entry(work.scratch_table, 0, base_of(mixtures, m), work.scratch_matrix)
        reset_posterior(prior)
        draw_cluster(
            prior,
            rng,
            particles.means[new_cluster][: mixtures.size[m]],
            particles.covs[new_cluster],
        )


@noinline_jit
def _list_candidates(
    model: KalmanModel,
    y: Array,
    t: int,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    index_range: tuple[int, int],
    node: int,
    work: _ParticleWorkspace,
    rng: Generator,
) -> int:
    """List the candidates of a range of particles, and return their number.

    New clusters take the covariance of `node`, or if that is -1 of each particle's pick.
    """
    options, proposals, size, bits = work.options, work.proposals, 0, option_bits(work.options)
    for i in range(index_range[0], index_range[1]):
        if particles.beliefs.log_weights[i] == -np.inf:
            continue
        for m in range(len(mixtures.size)):
            list_priors(mixtures, particles, settings, i, m, t, options.priors[m])
            new_cluster = first_cluster(particles, settings, i, m) + particles.used[i, m]
            if settings.from_prior:
                _draw_option(mixtures, particles, i, m, new_cluster, work, rng)
            elif not mixtures.finite[m]:
                pick = proposals.picks[m, (i + proposals.offsets[m]) % PICKS] if node < 0 else node
                options.priors[m, particles.used[i, m] + 1] *= propose_cluster(
                    mixtures, m, proposals, pick, particles, new_cluster
                )
        regime = ANY_REGIME
        if settings.from_prior and model.regimes > 1:
            regime = sample_categorical(
                work.transition_matrix[particles.beliefs.regimes[i]], model.regimes, rng.random()
            )
        size = add_candidates(
            model,
            y,
            t,
            chain,
            mixtures,
            particles,
            settings,
            i,
            regime,
            bits,
            options,
            work.window,
            work.candidates,
            size,
        )
    return size


@inline_jit
def _score_node(
    mixtures: MixturePriors,
    particles: Particles,
    i: int,
    node: int,
    size: int,
    work: _ParticleWorkspace,
) -> None:
    """Record for each mixture the best log weight of a candidate that opens a cluster at `node`."""
    candidates, scores, bits = work.candidates, work.proposals.scores, option_bits(work.options)
    for k in range(size):
        for m in range(len(mixtures.size)):
            if label_in(candidates.codes[k], m, bits) == particles.used[i, m]:
                scores[m, node] = max(scores[m, node], candidates.log_weights[k])


@allocating_jit
def _thin(
    candidates: Candidates, size: int, ancestors: Ancestors, uniform: float
) -> tuple[float, int]:
    """Choose the survivors. Returns the log of the weights' sum, and their number.

    Candidates are taken rank by rank. Parent by parent, evenly spaced picks would give all copies
    of one particle the same child.
    """
    starts = np.zeros(len(candidates.ranks) // len(ancestors.chosen) + 1, np.int64)
    for k in range(size):
        starts[np.uint64(candidates.ranks[k] + 1)] += 1
    starts, ordered = starts.cumsum(), candidates.ordered
    for k in range(size):
        rank = np.uint64(candidates.ranks[k])
        place = np.uint64(starts[rank])
        candidates.order[place], ordered[place] = k, candidates.log_weights[k]
        starts[rank] += 1
    budget = len(ancestors.chosen)
    total = resample_optimally(ordered, size, budget, NO_REFERENCE, uniform, candidates.shares)
    alive = list_survivors(ordered, size, ancestors)
    for i in range(alive):
        kept = ancestors.chosen[i]
        ancestors.chosen[i] = candidates.order[kept]
        candidates.log_weights[ancestors.chosen[i]] = ordered[kept]
    return total, alive


@noinline_jit
def _copy_ancestors(
    model: KalmanModel,
    particles: Particles,
    settings: FilterSettings,
    n_children: int,
    work: _ParticleWorkspace,
) -> None:
    """Give each child its parent's contents, and its candidate's weight."""
    ancestors, log_weights = work.ancestors, particles.beliefs.log_weights
    for i in range(n_children):
        ancestors.parents[i] = work.candidates.parents[ancestors.chosen[i]]
    assign_slots(ancestors, n_children)
    for i in range(len(particles.used)):
        log_weights[i] = -np.inf
    for i in range(n_children):
        log_weights[ancestors.slots[i]] = work.candidates.log_weights[ancestors.chosen[i]]
        if ancestors.slots[i] != ancestors.parents[i]:
            copy_particle(
                model,
                particles,
                settings,
                ancestors.slots[i],
                ancestors.parents[i],
                work.window.scratch,
            )


@noinline_jit
def _update_particles(
    model: KalmanModel,
    y: Array,
    t: int,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    n_children: int,
    work: _ParticleWorkspace,
    rng: Generator,
    out: ParticleFilterResults,
) -> None:
    """Take each child through time t under its candidate's labels, and average the results."""
    window, bits, n_mixtures = work.window, option_bits(work.options), len(mixtures.size)
    place, squares = (settings.origin + t) % particles.history.shape[1], 0.0
    for child in range(n_children):
        i, chosen = work.ancestors.slots[child], work.ancestors.chosen[child]
        code, labels, opens = work.candidates.codes[chosen], particles.history[i, place], False
        labels[n_mixtures] = particles.beliefs.regimes[i] = work.candidates.regimes[chosen]
        set_regime(model, chain, t, labels[n_mixtures])
        load_code(model, mixtures, particles, settings, i, t, code, bits)
        for m in range(n_mixtures):
            label = label_in(code, m, bits)
            if mixtures.persistence[m] > 0.0:
                priors = work.options.priors[m]
                is_same = label + 1 == list_priors(mixtures, particles, settings, i, m, t, priors)
                is_repeat = is_same and rng.random() * priors[label + 1] < mixtures.persistence[m]
                labels[n_mixtures + 1 + m] = not is_repeat
            labels[m] = label
            opens |= labels[m] == particles.used[i, m] and not mixtures.finite[m]
        if opens and not settings.from_prior:
            draw_new_clusters(
                model,
                y,
                t,
                mixtures,
                particles,
                settings,
                i,
                window,
                work.scratch_table,
                work.scratch_matrix,
                rng,
            )
        weight = np.exp(particles.beliefs.log_weights[i])
        for m in range(n_mixtures):
            if labels[m] != OFF and not mixtures.finite[m]:
                cluster = first_cluster(particles, settings, i, m) + labels[m]
                if labels[m] == particles.used[i, m]:
                    reset_posterior(
                        table_entry(
                            particles.table, cluster, base_of(mixtures, m), work.scratch_matrix
                        )
                    )
                    particles.counts[cluster], particles.used[i, m] = 0, labels[m] + 1
                particles.counts[cluster] += (
                    labels[n_mixtures + 1 + m] if mixtures.persistence[m] > 0.0 else 1
                )
            out.n_clusters[t, m] += weight * particles.used[i, m]
        gaussian = component(particles.beliefs, i, window.gaussian)
        load_state_noise(model, t, NO_SOURCE, window.scratch.state_noise)
        kalman_step(model, y, t, window.scratch, gaussian, False)
        add_particle(mixtures, gaussian, labels, weight, sizes(model)[0], out.filtered, t)
        squares += weight * weight
    out.ess[t] = 1.0 / squares


@allocating_jit
def _resample(
    model: KalmanModel,
    particles: Particles,
    settings: FilterSettings,
    power: float,
    work: _ParticleWorkspace,
    rng: Generator,
) -> None:
    """Resample systematically by a power of the weights, and keep the rest of them as weights."""
    n_particles, candidates, total = len(particles.used), work.candidates, 0.0
    log_weights, positions = particles.beliefs.log_weights, np.empty(n_particles)
    for i in range(n_particles):
        candidates.shares[i], candidates.parents[i] = np.exp(power * log_weights[i]), i
        total += candidates.shares[i]
    systematic_uniforms(rng.random(), positions)
    inverse_cdf(candidates.shares, n_particles, positions, work.ancestors.chosen)
    for i in work.ancestors.chosen:
        candidates.log_weights[i] = (1.0 - power) * log_weights[i] + np.log(total / n_particles)
    _copy_ancestors(model, particles, settings, n_particles, work)


@kernel
def filter_rows(
    model: KalmanModel,
    y: Array,
    start: int,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    rng: Generator,
    out: ParticleFilterResults,
) -> tuple[int, int]:
    """Filter the rows of y (T, p) from `start` on, changing the particles and `out` in place.

    Returns the first row that was not filtered, and why: `FINISHED`, `NEEDS_ROOM` for more
    clusters, or `IMPOSSIBLE` if no candidate gives that row a density.
    """
    n_particles, d = len(particles.used), mixtures.mu.shape[1]
    window, options = (
        new_window_workspace(model, len(y)),
        new_candidate_workspace(model, mixtures, settings.room),
    )
    candidates = new_candidates(
        n_particles * (1 if settings.from_prior else model.regimes * len(options.codes))
    )
    spaces = (
        new_ancestors(n_particles),
        new_table(1, d),
        np.zeros((d + 1, d)),
        np.exp(chain.log_transition_matrix),
    )
    work = _ParticleWorkspace(window, options, new_cov_proposals(mixtures), candidates, *spaces)
    dp_mixtures: Array = np.flatnonzero(~mixtures.finite)
    for t in range(start, len(y)):
        time = settings.origin + t
        if len(dp_mixtures) and particles.used.max() >= settings.room:
            return t, NEEDS_ROOM
        for k in range(3 * n_particles if time == 0 else 0):
            copy_gaussian_state(
                component(particles.beliefs, k, window.gaussian),
                window.scratch.gaussian,
                sizes(model)[0],
            )
        if y.shape[1] == 1:
            project_on_output(model, y, t, chain, mixtures, window, options)
        if len(dp_mixtures) and not settings.from_prior:
            typical = int(np.argmax(particles.beliefs.log_weights[:n_particles]))
            for m in dp_mixtures:
                draw_nodes(mixtures, m, work.proposals, rng)
            for node in range(NODES):
                one = typical, typical + 1
                size = _list_candidates(
                    model, y, t, chain, mixtures, particles, settings, one, node, work, rng
                )
                _score_node(mixtures, particles, typical, node, size, work)
            for m in dp_mixtures:
                pick_nodes(m, work.proposals, rng)
        # Literal numbers would make Numba compile these calls a second time.
        zero = t - t
        everyone, picks = (zero, n_particles), zero - 1
        size = _list_candidates(
            model, y, t, chain, mixtures, particles, settings, everyone, picks, work, rng
        )
        out.log_density[t], alive = _thin(candidates, size, work.ancestors, rng.random())
        if alive == 0:
            return t, IMPOSSIBLE
        _copy_ancestors(model, particles, settings, alive, work)
        _update_particles(model, y, t, chain, mixtures, particles, settings, alive, work, rng, out)
        if np.isnan(y[t]).all():
            # The weights sum to one only on average, which the next real observation makes up for.
            particles.beliefs.log_weights[:] += out.log_density[t]
        if 0 < settings.lag <= time:
            first, one_row = t - settings.lag, zero + 1
            smooth_lagged(
                model,
                y,
                first,
                one_row,
                t + 1,
                chain,
                mixtures,
                particles,
                settings,
                window,
                out.lagged,
                t,
            )

        is_due = settings.period > 0 and (time + 1) % settings.period == 0
        # Copies made before a redraw grow apart in it. The square root spares rare histories.
        if out.ess[t] < n_particles / 2 if settings.from_prior else is_due:
            _resample(model, particles, settings, 1.0 if settings.from_prior else 0.5, work, rng)
        for i in range(n_particles * is_due):
            if particles.beliefs.log_weights[i] > -np.inf:
                redraw_clusters(
                    model,
                    y,
                    t + 1,
                    chain,
                    mixtures,
                    particles,
                    settings,
                    i,
                    window,
                    work.scratch_table,
                    work.scratch_matrix,
                    rng,
                )
    return len(y), FINISHED


@kernel
def smooth_latest(
    model: KalmanModel,
    y: Array,
    chain: RegimeChain,
    mixtures: MixturePriors,
    particles: Particles,
    settings: FilterSettings,
    out: ParticleEstimates,
) -> None:
    """Smooth the last rows of y (T, p), whose lag is not yet complete, into `out`.

    This moves the particles' lagged Gaussians on, so filtering cannot continue from them.
    """
    n_times, window = len(out.weight), new_window_workspace(model, len(y))
    first, row = len(y) - n_times, 0
    smooth_lagged(
        model, y, first, n_times, len(y), chain, mixtures, particles, settings, window, out, row
    )
