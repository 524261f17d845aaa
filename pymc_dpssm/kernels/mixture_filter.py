"""The forward filter with the labels integrated out: a bounded Gaussian mixture over the state.

Each component is extended by every combination of labels, and the result is thinned at random.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpssm.kernels.belief import Belief, add_shocks, copy_belief, new_belief, write_moments
from pymc_dpssm.kernels.choices import Choices, count_combinations, set_combination
from pymc_dpssm.kernels.filtering import Filter, drift, new_filter, observe
from pymc_dpssm.kernels.jit import Array, allocator, kernel, stage, view
from pymc_dpssm.kernels.linalg import dot
from pymc_dpssm.kernels.model import NO_SOURCE, KalmanModel, at, load_shocks, sizes
from pymc_dpssm.kernels.resampling import thin_optimally


class Predictions(NamedTuple):
    """Of y[t] given y[:t]."""

    log_density: Array  # (T,)
    mean: Array  # (T, p)
    below: Array  # (T, p) the probability of a smaller value
    above: Array  # (T, p) and of a larger one, which keeps its digits far out in the tail


class _Components(NamedTuple):
    """N beliefs."""

    means: Array
    covs: Array
    wides: Array
    ranks: Array


@allocator
def _new_components(count: int, n: int) -> _Components:
    square = count, n, n
    return _Components(
        np.zeros((count, n)), np.zeros(square), np.zeros(square), np.zeros((count, 1), np.int64)
    )


@view
def _component(bank: _Components, i: int, work: Belief) -> Belief:
    return Belief(bank.means[i], bank.covs[i], bank.wides[i], bank.ranks[i], work.gain, work.work)


@stage
def _extend(model: KalmanModel, t: int, drifted: Belief, trial: Filter) -> None:
    n = sizes(model)[0]
    load_shocks(model, t, NO_SOURCE, trial.shocks)
    copy_belief(trial.belief, drifted, n)
    add_shocks(trial.belief, trial.shocks, n)


@stage
def _add_prediction(
    model: KalmanModel, y: Array, t: int, moments: Belief, weight: float, out: Predictions
) -> None:
    n, bank = sizes(model)[0], model.obs_noise
    for source in range(len(bank.labels)):
        slot = bank.labels[source, t]
        for i in range(bank.edges[source], bank.edges[source + 1]):
            row = at(model.design, t)[i]
            mean, variance = dot(row, moments.mean, n) + at(model.obs_offset, t)[i], 0.0
            for j in range(n):
                variance += row[j] * dot(moments.cov[j], row, n)
            if slot >= 0:
                mean, variance = mean + bank.means[slot, i], variance + bank.covs[slot, i, i]
            tail = 0.5 * math.erfc(abs(y[t, i] - mean) / np.sqrt(2.0 * max(variance, 0.0)))
            out.mean[t, i] += weight * mean
            out.below[t, i] += weight * (tail if y[t, i] < mean else 1.0 - tail)
            out.above[t, i] += weight * (1.0 - tail if y[t, i] < mean else tail)


@kernel
def filter_mixture(
    model: KalmanModel, y: Array, choices: tuple[Choices, Choices], budget: int, uniforms: Array
) -> Predictions:
    """Predict each y[t] with at most `budget` components and uniforms (T,). Overwrites labels."""
    n, _, p = sizes(model)
    shape = len(y), p
    out = Predictions(np.full(len(y), -np.inf), np.zeros(shape), np.zeros(shape), np.zeros(shape))
    trial, moments = new_filter(model), new_belief(n)
    now, following = _new_components(budget, n), _new_components(budget, n)
    copy_belief(_component(now, 0, moments), trial.belief, n)
    shocks, errors = count_combinations(choices[0]), count_combinations(choices[1])
    candidates = np.empty(budget * shocks * errors)
    weights, chosen, alive = np.ones(budget), np.empty(budget, np.int64), 1

    for t in range(len(y)):
        size, best = 0, -np.inf
        for i in range(alive):
            belief = _component(now, i, moments)
            drift(model, t, trial, belief)
            for combination in range(shocks * errors):
                prior = set_combination(model.state_noise, choices[0], t, combination // errors)
                prior *= set_combination(model.obs_noise, choices[1], t, combination % errors)
                candidates[size] = -np.inf
                if prior > 0.0:
                    _extend(model, t, belief, trial)
                    write_moments(trial.belief, moments.mean, moments.cov)
                    _add_prediction(model, y, t, moments, weights[i] * prior, out)
                    candidates[size] = np.log(weights[i] * prior) + observe(
                        model, y, t, trial, True
                    )
                    best = max(best, candidates[size])
                size += 1
        if best == -np.inf:
            break
        total = 0.0
        for k in range(size):
            candidates[k] = np.exp(candidates[k] - best)
            total += candidates[k]
        out.log_density[t] = best + np.log(total)

        alive = thin_optimally(candidates[:size], uniforms[t], chosen, weights)
        for i in range(alive):
            parent, combination = divmod(chosen[i], shocks * errors)
            set_combination(model.state_noise, choices[0], t, combination // errors)
            set_combination(model.obs_noise, choices[1], t, combination % errors)
            _extend(model, t, _component(now, parent, moments), trial)
            observe(model, y, t, trial, False)
            copy_belief(_component(following, i, moments), trial.belief, n)
            weights[i] /= total
        now, following = following, now
    return out
