"""The reverse pass: the gradient of the log-likelihood for every array of the model.

It is the disturbance smoother (Durbin and Koopman 2012). Going backwards it carries the `score`
and the `information`: the first and the negated second derivative of the log-likelihood of the
remaining data with respect to the state's mean. A covariance added to the state then has the
gradient (score score' - information) / 2. No noise covariance is inverted, so any may be singular.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm.kernels.filtering import Record
from pymc_dpssm.kernels.jit import Array, allocator, rare_stage, stage
from pymc_dpssm.kernels.linalg import (
    add_outer,
    add_scaled,
    dot,
    fill,
    solve_upper,
    sparsity_pattern,
    symmetric_product,
    transform_cov,
    transform_vector,
)
from pymc_dpssm.kernels.model import (
    NO_SOURCE,
    KalmanModel,
    Observation,
    at,
    follows_another,
    load_observation,
    member_at,
    new_observation,
    own_rows,
    shocks_differ,
    sizes,
    source_count,
    source_span,
)


class Gradient(NamedTuple):
    """Shaped like the arrays of the same names. Covariances are read as (C + C') / 2."""

    y: Array
    transition: Array
    design: Array
    selection: Array
    state_offset: Array
    obs_offset: Array
    initial_mean: Array
    initial_cov: Array
    state_means: Array
    state_covs: Array
    obs_means: Array
    obs_covs: Array


class _Adjoint(NamedTuple):
    score: Array  # (n,)
    information: Array  # (n, n)
    later_score: Array  # (n,) the score before the transition was undone
    obs_score: Array  # (p,) the same two derivatives for the observations' means
    obs_information: Array  # (p, p)
    cross_information: Array  # (p, n) between the observations' means and the state's
    run_score: Array  # (n,) summed over a run of times with the same state noise
    run_curvature: Array  # (n, n) score score' - information, summed likewise
    transposed: Array  # (entries, n, n) the transition
    pattern: Array
    vector: Array  # (n,) work space
    matrix: Array  # (n, n)
    obs: Observation


@allocator
def _new_adjoint(model: KalmanModel) -> _Adjoint:
    n, _, p = sizes(model)
    transposed = np.empty(model.transition.shape)
    for k in range(len(transposed)):
        for i in range(n):
            for j in range(n):
                transposed[k, i, j] = model.transition[k, j, i]
    return _Adjoint(
        np.zeros(n),
        np.zeros((n, n)),
        np.zeros(n),
        np.zeros(p),
        np.zeros((p, p)),
        np.zeros((p, n)),
        np.zeros(n),
        np.zeros((n, n)),
        transposed,
        sparsity_pattern(transposed),
        np.zeros(n),
        np.zeros((n, n)),
        new_observation(n, p),
    )


@stage
def _undo_update(adjoint: _Adjoint, record: Record, t: int, i: int, present: int, n: int) -> None:
    row, gain, pulled = adjoint.obs.rows[i], record.gains[t, i], adjoint.vector
    cross, information = adjoint.cross_information, adjoint.information
    precision = 1.0 / record.variances[t, i]
    symmetric_product(information, gain, n, pulled)
    score = record.innovations[t, i] * precision - dot(gain, adjoint.score, n)
    curvature = precision + dot(gain, pulled, n)
    adjoint.obs_score[i], adjoint.obs_information[i, i] = score, curvature
    for later in range(i + 1, present):
        shared = -dot(gain, cross[later], n)
        adjoint.obs_information[i, later] = adjoint.obs_information[later, i] = shared
        add_scaled(cross[later], shared, row, n)
    for j in range(n):
        cross[i, j] = curvature * row[j] - pulled[j]
    add_scaled(adjoint.score, score, row, n)
    for j in range(n):
        if n <= 2 or row[j] != 0.0:
            weight = row[j]
            for k in range(n):
                information[j, k] += weight * cross[i, k]
                information[k, j] -= weight * pulled[k]


@rare_stage
def _undo_decorrelation(adjoint: _Adjoint, present: int) -> None:
    lower, information = adjoint.obs.noise.lower, adjoint.obs_information
    solve_upper(lower, adjoint.obs_score, present)
    for i in range(present - 1, 0, -1):
        for k in range(i):
            if lower[i, k] != 0.0:
                cross = adjoint.cross_information
                add_scaled(cross[k], -lower[i, k], cross[i], cross.shape[1])
                add_scaled(information[k], -lower[i, k], information[i], present)
                for j in range(present):
                    information[j, k] -= lower[i, k] * information[j, i]


@stage
def _add_observation_terms(
    model: KalmanModel, adjoint: _Adjoint, t: int, present: int, gradient: Gradient
) -> None:
    p = sizes(model)[2]
    place, score = adjoint.obs.noise.place, adjoint.obs_score
    for source in range(source_count(model.obs_noise, p)):
        slot = model.obs_noise.labels[source, t]
        start, size = source_span(model.obs_noise, source, p)
        for a in range(start, start + size):
            i = 0 if p == 1 else int(place[a])
            if i >= present:
                continue
            gradient.y[t, a] = -score[i]
            at(model, gradient.obs_offset, t)[a] += score[i]
            if slot < 0:
                continue
            gradient.obs_means[slot, a] += score[i]
            for b in range(start, start + size):
                j = 0 if p == 1 else int(place[b])
                if j < present:
                    curvature = score[i] * score[j] - adjoint.obs_information[i, j]
                    gradient.obs_covs[slot, a, b] += 0.5 * curvature


@stage
def _add_coefficient_row(
    target: Array, score: float, cross: Array, mean: Array, cov: Array, adjoint: _Adjoint
) -> None:
    """Add the gradient of one row of coefficients that multiplies a state N(mean, cov)."""
    n = len(mean)
    add_scaled(target, score, mean, n)
    for j in range(n):
        add_scaled(target, score * adjoint.score[j] - cross[j], cov[j], n)


@rare_stage
def _add_design_terms(
    adjoint: _Adjoint, mean: Array, cov: Array, present: int, target: Array
) -> None:
    for a in range(len(target)):
        i = adjoint.obs.noise.place[a]
        if i < present:
            cross = adjoint.cross_information[i]
            _add_coefficient_row(target[a], adjoint.obs_score[i], cross, mean, cov, adjoint)


@rare_stage
def _add_transition_terms(adjoint: _Adjoint, mean: Array, cov: Array, target: Array) -> None:
    # `transform_cov` has left transition' information in the work matrix.
    n = len(mean)
    for i in range(n):
        for j in range(n):
            adjoint.vector[j] = adjoint.matrix[j, i]
        _add_coefficient_row(target[i], adjoint.later_score[i], adjoint.vector, mean, cov, adjoint)


@stage
def _close_run(
    model: KalmanModel, adjoint: _Adjoint, t: int, for_selection: bool, gradient: Gradient
) -> None:
    """Hand the sums of a run of times to the state noise that was in force in it."""
    n, r, _ = sizes(model)
    bank, selection, pulled = model.state_noise, at(model, model.selection, t), adjoint.vector
    for source in range(source_count(bank, r)):
        slot = bank.labels[source, t]
        if slot < 0:
            continue
        start, size = source_span(bank, source, r)
        for a in range(start, start + size):
            fill(pulled, 0.0, n)
            for i in range(n):
                if selection[i, a] != 0.0:
                    gradient.state_means[slot, a] += selection[i, a] * adjoint.run_score[i]
                    add_scaled(pulled, selection[i, a], adjoint.run_curvature[i], n)
            for b in range(start, start + size):
                total = 0.0
                for i in range(n):
                    total += pulled[i] * selection[i, b]
                gradient.state_covs[slot, a, b] += 0.5 * total
            if for_selection:
                target = at(model, gradient.selection, t)
                for i in range(n):
                    target[i, a] += adjoint.run_score[i] * bank.means[slot, a]
                    for b in range(start, start + size):
                        cov = 0.5 * (bank.covs[slot, a, b] + bank.covs[slot, b, a])
                        target[i, b] += pulled[i] * cov
    for i in range(n):
        adjoint.run_score[i] = 0.0
        fill(adjoint.run_curvature[i], 0.0, n)


@rare_stage
def _close_member(score: Array, information: Array, of_mean: Array, of_cov: Array) -> None:
    """Hand the derivatives to an initial state, which cuts them off from earlier times."""
    n = len(score)
    add_scaled(of_mean, 1.0, score, n)
    add_outer(of_cov, 0.5, score, score, n)
    for i in range(n):
        add_scaled(of_cov[i], -0.5, information[i], n)
        fill(information[i], 0.0, n)
    fill(score, 0.0, n)


@stage
def _reverse(
    model: KalmanModel,
    y: Array,
    record: Record,
    adjoint: _Adjoint,
    for_selection: bool,
    gradient: Gradient,
) -> None:
    n, _, p = sizes(model)
    score, information = adjoint.score, adjoint.information
    for t in range(len(y) - 1, -1, -1):
        present = load_observation(model, y, t, NO_SOURCE, adjoint.obs)
        if present > 0:
            count = 1 if p == 1 else present
            for i in range(count - 1, -1, -1):
                _undo_update(adjoint, record, t, i, count, n)
            if count > 1:
                _undo_decorrelation(adjoint, count)
            _add_observation_terms(model, adjoint, t, count, gradient)
            if len(record.predicted_means):
                mean, cov = record.predicted_means[t], record.predicted_covs[t]
                _add_design_terms(adjoint, mean, cov, count, at(model, gradient.design, t))

        add_scaled(at(model, gradient.state_offset, t), 1.0, score, n)
        add_scaled(adjoint.run_score, 1.0, score, n)
        for i in range(n):
            weight = adjoint.later_score[i] = score[i]
            for j in range(n):
                adjoint.run_curvature[i, j] += weight * score[j] - information[i, j]
        if shocks_differ(model, t, t - 1):
            _close_run(model, adjoint, t, for_selection, gradient)

        transposed = at(model, adjoint.transposed, t)
        transform_vector(transposed, adjoint.pattern, score, n, adjoint.vector)
        transform_cov(transposed, adjoint.pattern, information, n, adjoint.matrix)
        if len(record.filtered_means):
            mean, cov = record.filtered_means[t], record.filtered_covs[t]
            _add_transition_terms(adjoint, mean, cov, at(model, gradient.transition, t))
        if t == 0 or follows_another(model.member, t):
            member = member_at(model.member, t)
            mean, cov = (
                own_rows(gradient.initial_mean, n, member),
                own_rows(gradient.initial_cov, n, member),
            )
            _close_member(score, information, mean, cov)


@allocator
def zero_gradient(model: KalmanModel, y: Array) -> Gradient:
    return Gradient(
        np.zeros(y.shape),
        np.zeros(model.transition.shape),
        np.zeros(model.design.shape),
        np.zeros(model.selection.shape),
        np.zeros(model.state_offset.shape),
        np.zeros(model.obs_offset.shape),
        np.zeros(model.initial_mean.shape),
        np.zeros(model.initial_cov.shape),
        np.zeros(model.state_noise.means.shape),
        np.zeros(model.state_noise.covs.shape),
        np.zeros(model.obs_noise.means.shape),
        np.zeros(model.obs_noise.covs.shape),
    )


@allocator
def add_gradient(
    model: KalmanModel, y: Array, record: Record, for_selection: bool, gradient: Gradient
) -> None:
    """Run the reverse pass. The design needs predicted moments, the transition filtered ones."""
    _reverse(model, y, record, _new_adjoint(model), for_selection, gradient)
