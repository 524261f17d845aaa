"""One Gibbs sweep over a mixture's labels with the states integrated out, in O(T).

The label z_t is drawn from its full conditional,

    p(z_t = k | z_-t, y) proportional to p(z_t = k | z_-t) integral N(v; mean_k, cov_k) L_t(v) dv,

where the first factor is the urn's and L_t(v) is the likelihood of all the data if the source has
the value v at t. The forward filter up to t and the backward message from after t together give L_t
as a Gaussian message. The sweep goes forwards, and a backward message depends only on later labels,
so one backward pass serves it all (Gerlach, Carter and Kohn 2000; Caron et al. 2008). Scoring a
cluster against L_t has a cost that depends on the source's size alone.

New clusters are offered by Neal's (2000) algorithm 8: a few auxiliary components, drawn from the
base measure, share the urn's probability of a new cluster. They are reused from one time to the
next (Favaro and Teh 2013), and drawn anew when chosen and at fixed intervals.

If labels persist, the first factor is that of their Markov chain, given the clusters' weights.

If the model has regressors, L_t depends on their coefficients, and `cavity` integrates those out.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import NIWPosterior, draw_cluster, new_posterior
from pymc_dpssm.kernels.dirichlet.sticks import (
    break_stick,
    fresh_chances,
    pool_unused,
    return_stick,
)
from pymc_dpssm.kernels.dirichlet.urn import count_labels, first_empty, seating_weights
from pymc_dpssm.kernels.kalman.backward_information import absorb, clear_message
from pymc_dpssm.kernels.kalman.filtering import Filter, new_filter, propagate_to, update_at
from pymc_dpssm.kernels.kalman.model import (
    NO_SOURCE,
    OFF,
    KalmanModel,
    load_observation,
    load_state_noise,
    member_at,
    sizes,
)
from pymc_dpssm.kernels.kalman.predict_update import (
    GaussianState,
    add_state_noise,
    copy_gaussian_state,
    log_deviance,
    new_gaussian_state,
    update,
)
from pymc_dpssm.kernels.kalman.regressors import (
    count_regressors,
    load_regressors,
    predict_effects,
    update_effects,
    update_with_effects,
)
from pymc_dpssm.kernels.mixture.cavity import Cavity, integrate_coefficients, replace_cluster
from pymc_dpssm.kernels.mixture.model import (
    MixtureState,
    add_state_effect,
    carry_effects,
    mixture_size,
    read_cluster,
    write_cluster,
)
from pymc_dpssm.kernels.mixture.persistence import neighbour_weights
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.linalg import (
    copy_matrix,
    dot,
    factor_ldl,
    fill,
    set_scaled,
    solve_lower,
)
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel, noinline_jit

_N_AUXILIARY = 2  # auxiliary components on offer at each time
_REFRESH_EVERY = 16  # times after which one of them is drawn anew


class _LabelSweepWorkspace(NamedTuple):
    """The work space of a label sweep.

    Candidate 0 is "off", 1 to `capacity` are the slots, and the auxiliary components follow.
    Options are numbered likewise, but skip the empty slots at the end.
    """

    conditioned: GaussianState
    effects: Array  # (d, n)
    row: Array  # (d + 2 + k,)
    message: Array  # (d, d + 2 + k) L_t
    means: Array  # (candidates, d)
    covs: Array  # (candidates, d, d)
    counts: Array  # (capacity,)
    weights: Array  # (candidates,) by option
    deviances: Array  # (candidates,) by option
    matrix: Array  # (d + 2, d)
    prior: NIWPosterior
    fresh: Array  # (capacity + 2,) the `fresh_chances` of labels that persist


class SweepCounts(NamedTuple):
    """The numbers of labels that a sweep changed, and of proposals that it accepted."""

    changed: int
    accepted: int


@inline_jit
def _noise_message(
    model: KalmanModel,
    y: Array,
    t: int,
    mixture: MixtureState,
    future_message: Array,
    kalman: Filter,
    work: _LabelSweepWorkspace,
    cavity: Cavity | None,
) -> None:
    """Write L_t, the likelihood of all the data for the source's value at t, to `work.message`.

    `kalman.gaussian` must have been propagated to t, without that time's state noise.
    """
    n, d = sizes(model)[0], mixture_size(model, mixture)
    conditioned, obs, row = work.conditioned, kalman.obs, work.row
    load_state_noise(
        model, t, mixture.source if mixture.in_state else NO_SOURCE, kalman.state_noise
    )
    n_present = load_observation(
        model, y, t, NO_SOURCE if mixture.in_state else mixture.source, obs
    )
    copy_gaussian_state(conditioned, kalman.gaussian, n)
    add_state_noise(conditioned, kalman.state_noise, n)
    clear_message(work.message, d)
    for a in range(d):
        fill(work.effects[a], 0.0, n)
    if mixture.in_state:
        add_state_effect(model, mixture, t, work.effects, 0)
    k = 0
    if cavity is not None:
        k = count_regressors(cavity.regressors)
        load_regressors(model, cavity.regressors, t, n_present, obs, cavity.effects.obs)
        copy_matrix(cavity.effects.work, cavity.effects.mean, n, k)

    for i in range(n + n_present):
        fill(row, 0.0, d)
        if i < n:
            design_row, value, noise_variance = (
                future_message[i],
                future_message[i, n],
                future_message[i, n + 1],
            )
            if noise_variance == np.inf:
                continue
        else:
            design_row, value = obs.rows[i - n], obs.values[i - n]
            noise_variance = obs.noise.variances[i - n]
            if not mixture.in_state:
                # The source was left out, so decorrelation has not mixed its coordinates.
                for a in range(d):
                    row[a] = obs.noise.position[mixture.start + a] == i - n
        row[d], variance = update(conditioned, design_row, value, noise_variance, n)
        carry_effects(work.effects, d, design_row, conditioned.gain, row, n)
        if cavity is not None:
            direct = future_message[i, n + 2 :] if i < n else cavity.effects.obs[i - n]
            set_scaled(row[d + 2 :], 1.0, direct, k)
            update_effects(cavity.effects.work, design_row, conditioned.gain, row[d + 2 :], n)
        absorb(work.message, row, variance, d, k)


@noinline_jit
def _vector_deviance(message: Array, mean: Array, cov: Array, matrix: Array) -> float:
    """Return `_deviance` for a source of size d > 1; `matrix` (d + 2, d) is work space."""
    d = len(mean)
    residual, pivots = matrix[d], matrix[d + 1]
    for i in range(d):
        if message[i, d + 1] == np.inf:
            fill(matrix[i], 0.0, d)
            matrix[i, i], residual[i] = 1.0, 0.0
            continue
        residual[i] = message[i, d] - dot(message[i], mean, d)
        for k in range(d):
            pivots[k] = dot(message[i], cov[k], d)
        for j in range(i + 1):
            matrix[i, j] = dot(message[j], pivots, d) if message[j, d + 1] < np.inf else 0.0
        matrix[i, i] += message[i, d + 1]
    factor_ldl(matrix, d, pivots)
    solve_lower(matrix, residual, d)
    deviance = 0.0
    for i in range(d):
        deviance += log_deviance(residual[i], pivots[i])
    return deviance


@inline_jit
def _deviance(work: _LabelSweepWorkspace, candidate: int, d: int) -> float:
    """Return minus twice the log-likelihood of all the data under a candidate, less a constant."""
    message = work.message
    if d > 1:
        return _vector_deviance(message, work.means[candidate], work.covs[candidate], work.matrix)
    if message[0, 2] == np.inf:
        return 0.0
    residual = message[0, 1] - work.means[candidate, 0]
    return log_deviance(residual, message[0, 2] + work.covs[candidate, 0, 0])


@inline_jit
def _candidate(option: int, n_slots: int, capacity: int) -> int:
    """Return the candidate that an option stands for."""
    return option if option <= n_slots else option - n_slots + capacity


@inline_jit
def _bound_prior_mode(
    work: _LabelSweepWorkspace, n_options: int, n_slots: int
) -> tuple[int, float]:
    """For d = 1, return the prior's likeliest option and a lower bound on its posterior."""
    weights, message, capacity = work.weights, work.message, len(work.counts)
    mode, total, narrowest = 0, 0.0, np.inf
    for option in range(n_options):
        total += weights[option]
        mode = option if weights[option] > weights[mode] else mode
    for option in range(n_options):
        if option != mode and weights[option] > 0.0:
            narrowest = min(narrowest, work.covs[_candidate(option, n_slots, capacity), 0, 0])
    candidate = _candidate(mode, n_slots, capacity)
    variance = message[0, 2] + work.covs[candidate, 0, 0]
    residual = message[0, 1] - work.means[candidate, 0]
    modal_mass = weights[mode] * np.exp(-0.5 * residual * residual / variance)
    # No other option can fit better than the narrowest would with no residual.
    others = (total - weights[mode]) * np.sqrt(variance / (message[0, 2] + narrowest))
    lower_bound = modal_mass / (modal_mass + others)
    return mode, lower_bound if lower_bound > 0.0 else 0.0


@inline_jit
def _gibbs_choice(
    work: _LabelSweepWorkspace, n_options: int, n_slots: int, d: int, rng: Generator
) -> int:
    """Draw an option from its full conditional, given the prior in `work.weights`."""
    weights, deviances = work.weights, work.deviances
    # A squeeze: at most times the bound decides, and no other cluster needs scoring.
    mode, lower_bound = _bound_prior_mode(work, n_options, n_slots) if d == 1 else (0, 0.0)
    if rng.random() < lower_bound:
        return mode
    best, total = np.inf, 0.0
    for option in range(n_options):
        deviances[option] = np.inf
        if weights[option] > 0.0:
            deviances[option] = _deviance(work, _candidate(option, n_slots, len(work.counts)), d)
            best = min(best, deviances[option])
    for option in range(n_options):
        excess = deviances[option] - best
        weights[option] = weights[option] * np.exp(-0.5 * excess) if excess < 1400.0 else 0.0
        total += weights[option]
    weights[mode] = max(weights[mode] - lower_bound * total, 0.0)
    return sample_categorical(weights, n_options, rng.random())


@inline_jit
def _prior_choice(
    work: _LabelSweepWorkspace, n_options: int, n_slots: int, current: int, d: int, rng: Generator
) -> int:
    """Propose an option from the urn, as Caron et al. (2008) do; -1 if Metropolis rejects it."""
    proposed = sample_categorical(work.weights, n_options, rng.random())
    if proposed < 0:
        return -1
    excess = _deviance(work, _candidate(proposed, n_slots, len(work.counts)), d)
    excess -= _deviance(work, _candidate(current, n_slots, len(work.counts)), d)
    return proposed if rng.random() < np.exp(-0.5 * excess) else -1


@noinline_jit
def _move_stick(
    mixture: MixtureState, slot: int, work: _LabelSweepWorkspace, rng: Generator
) -> None:
    """Take the weight of a cluster that has just closed, or give one to a cluster about to open."""
    if mixture.log_weights[slot] > -np.inf:
        return_stick(mixture.log_weights, slot)
    else:
        n_clusters = 0
        for count in work.counts:
            n_clusters += count > 0
        break_stick(mixture.urn, mixture.log_weights, slot, n_clusters, rng)
    fresh_chances(mixture.urn, mixture.log_weights, work.fresh)


@inline_jit
def _sweep(
    model: KalmanModel,
    y: Array,
    mixture: MixtureState,
    future: Array,
    from_prior: bool,
    rng: Generator,
    kalman: Filter,
    work: _LabelSweepWorkspace,
    cavity: Cavity | None,
) -> SweepCounts:
    n, d = sizes(model)[0], mixture_size(model, mixture)
    urn, counts, labels = mixture.urn, work.counts, mixture.labels
    n_auxiliary = 0 if len(urn.weights) else _N_AUXILIARY
    n_slots = urn.capacity
    while n_auxiliary and n_slots > 0 and counts[n_slots - 1] == 0:
        n_slots -= 1
    changed = accepted = 0

    for t in range(len(y)):
        propagate_to(model, t, kalman, kalman.gaussian)
        if cavity is not None:
            predict_effects(model, cavity.regressors, t, kalman.pattern, cavity.effects)
        _noise_message(model, y, t, mixture, future[t + 1], kalman, work, cavity)

        old = int(labels[t])
        current, member = old + 1, member_at(model.member, t)
        if cavity is not None:
            mean, cov = work.means[current], work.covs[current]
            integrate_coefficients(cavity, member, work.message, mean, cov, d)
        if n_auxiliary and t % _REFRESH_EVERY == 0:
            auxiliary = urn.capacity + 1 + t // _REFRESH_EVERY % n_auxiliary
            draw_cluster(work.prior, rng, work.means[auxiliary], work.covs[auxiliary])
        if old != OFF:
            counts[old] -= 1
            if n_auxiliary and counts[old] == 0:
                # Algorithm 8: a cluster of one replaces a random auxiliary component.
                current = n_slots + 1 + int(n_auxiliary * rng.random())
                auxiliary = _candidate(current, n_slots, urn.capacity)
                read_cluster(mixture, old, work.means[auxiliary], work.covs[auxiliary])
                if len(mixture.log_weights):
                    _move_stick(mixture, old, work, rng)
        if len(mixture.repeat_chances):
            p_new = neighbour_weights(mixture, work.fresh, t, n_slots, work.weights)
        else:
            p_new, _ = seating_weights(urn, counts, n_slots, work.weights)
        for k in range(n_auxiliary):
            work.weights[n_slots + 1 + k] = p_new / n_auxiliary
        if len(mixture.quiet_odds):
            work.weights[mixture.quiet + 1] *= mixture.quiet_odds[t]

        if from_prior:
            option = _prior_choice(work, n_slots + 1 + n_auxiliary, n_slots, current, d, rng)
        else:
            option = _gibbs_choice(work, n_slots + 1 + n_auxiliary, n_slots, d, rng)
        accepted += option >= 0
        option = option if option >= 0 else current
        changed += option != current

        label = option - 1
        if option > n_slots:
            label, auxiliary = first_empty(counts), _candidate(option, n_slots, urn.capacity)
            write_cluster(mixture, label, work.means[auxiliary], work.covs[auxiliary])
            read_cluster(mixture, label, work.means[label + 1], work.covs[label + 1])
            draw_cluster(work.prior, rng, work.means[auxiliary], work.covs[auxiliary])
            n_slots = max(n_slots, label + 1)
            if len(mixture.log_weights):
                _move_stick(mixture, label, work, rng)
        labels[t] = label
        if label != OFF:
            counts[label] += 1
        if cavity is not None:  # noqa: SIM102, since Numba drops only a branch on None alone
            if option != current:
                replace_cluster(cavity, member, work.means[label + 1], work.covs[label + 1], d)

        if mixture.in_state:
            load_state_noise(model, t, NO_SOURCE, kalman.state_noise)
        add_state_noise(kalman.gaussian, kalman.state_noise, n)
        if cavity is None:
            update_at(model, y, t, kalman, False)
        else:
            update_with_effects(model, y, cavity.regressors, t, kalman, cavity.effects)
    return SweepCounts(changed, accepted)


@kernel
def sweep_labels(
    model: KalmanModel,
    y: Array,
    mixture: MixtureState,
    future: Array,
    from_prior: bool,
    rng: Generator,
    cavity: Cavity | None,
) -> SweepCounts:
    """Update every label of a mixture in place, given y (T, p).

    `future` (T + 1, n, n + 2 + k) holds the backward messages. If `from_prior`, each label gets a
    Metropolis-Hastings step with the urn as its proposal, in place of a Gibbs draw. `cavity` is
    None unless the model has regressors.
    """
    n, d, capacity = sizes(model)[0], mixture_size(model, mixture), mixture.urn.capacity
    candidates, k = 1 + capacity + _N_AUXILIARY, future.shape[2] - n - 2
    work = _LabelSweepWorkspace(
        new_gaussian_state(n),
        np.zeros((d, n)),
        np.zeros(d + 2 + k),
        np.zeros((d, d + 2 + k)),
        np.zeros((candidates, d)),
        np.zeros((candidates, d, d)),
        count_labels(mixture.labels, capacity),
        np.zeros(candidates),
        np.zeros(candidates),
        np.zeros((d + 2, d)),
        new_posterior(mixture.base),
        np.zeros(capacity + 2),
    )
    if len(mixture.log_weights):
        pool_unused(mixture.log_weights, work.counts)
    if len(mixture.repeat_chances):
        fresh_chances(mixture.urn, mixture.log_weights, work.fresh)
    for slot in range(capacity):
        read_cluster(mixture, slot, work.means[slot + 1], work.covs[slot + 1])
    if not len(mixture.urn.weights):
        for auxiliary in range(capacity + 1, candidates):
            draw_cluster(work.prior, rng, work.means[auxiliary], work.covs[auxiliary])
    return _sweep(model, y, mixture, future, from_prior, rng, new_filter(model), work, cavity)
