"""Moves of a sparse regression's indicators, with all coefficients and states integrated out.

One pass of the augmented filter with every column included leaves a regression on the K
coefficients b, each in units of its prior sd and counted from zero. Their posterior is
proportional to exp(-|R b - z|^2 / 2), for a triangular R that holds their priors too.

Leaving a column out sets its coefficient to zero. With the included columns first, a model's own R
and z are the leading part of the whole. So the column that follows them, at place q, has the log
Bayes factor

    (z_q^2 - m^2) / 2 - log |R_qq|,

where m is its prior mean. Givens rotations bring any column there in O(K^2), and unlike updates of
an inverse they stay accurate when columns are nearly alike. A panel's members share the indicators,
so their factors multiply.

A draw is a Gibbs sweep over the indicators (George and McCulloch 1997), and then as many proposals
to exchange an included column for another, which single flips do slowly where the two are alike.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import augmented_filter
from pymc_dpssm.kernels.augmented.splitting import split_states
from pymc_dpssm.kernels.kalman.model import FIXED, KalmanModel, member_rows
from pymc_dpssm.kernels.runtime.jit import allocating_jit, kernel, noinline_jit


class OrderedRegression(NamedTuple):
    """The regressions of S members, with their columns in one changing order."""

    triangles: Array  # (S, K, K + 1) R, and then z
    columns: Array  # (K,) the indicator of the column at each place, or -1 if it has none
    log_odds: Array  # (k,) by indicator: those of its prior, less the members' m^2 / 2


@noinline_jit
def _exchange_neighbours(regression: OrderedRegression, q: int) -> None:
    """Exchange the columns at the places q and q + 1, and make R triangular again."""
    columns = regression.columns
    columns[q], columns[q + 1] = columns[q + 1], columns[q]
    for member in range(len(regression.triangles)):
        triangle = regression.triangles[member]
        for i in range(q + 2):
            triangle[i, q], triangle[i, q + 1] = triangle[i, q + 1], triangle[i, q]
        upper, lower = triangle[q], triangle[q + 1]
        length = np.hypot(upper[q], lower[q])
        cosine, sine = upper[q] / length, lower[q] / length
        for j in range(q, len(upper)):
            a, b = upper[j], lower[j]
            upper[j], lower[j] = cosine * a + sine * b, cosine * b - sine * a
        lower[q] = 0.0


@noinline_jit
def _move_column(regression: OrderedRegression, place: int, target: int) -> None:
    for q in range(place, target):
        _exchange_neighbours(regression, q)
    for q in range(place - 1, target - 1, -1):
        _exchange_neighbours(regression, q)


@noinline_jit
def _log_odds_at(regression: OrderedRegression, q: int) -> float:
    """Return the posterior log odds of the column at place q, given just those before it."""
    total = regression.log_odds[regression.columns[q]]
    for member in range(len(regression.triangles)):
        row = regression.triangles[member, q]
        total += 0.5 * row[len(row) - 1] ** 2 - np.log(abs(row[q]))
    return total


@noinline_jit
def _move_to_front(regression: OrderedRegression, included: Array) -> int:
    """Order the columns: those without an indicator, then the included. Returns their count."""
    n_in = 0
    for has_indicator in (False, True):
        for place in range(n_in, len(regression.columns)):
            j = regression.columns[place]
            if j < 0 or (has_indicator and included[j]):
                _move_column(regression, place, n_in)
                n_in += 1
    return n_in


@noinline_jit
def _sweep(regression: OrderedRegression, included: Array, n_in: int, rng: Generator) -> int:
    """Draw each indicator given the others. Returns the new count of columns in the model."""
    for j in range(len(included)):
        place = 0
        while regression.columns[place] != j:
            place += 1
        n_in -= int(included[j])
        _move_column(regression, place, n_in)
        included[j] = rng.random() < 1.0 / (1.0 + np.exp(-_log_odds_at(regression, n_in)))
        n_in += int(included[j])
    return n_in


@noinline_jit
def _exchange(regression: OrderedRegression, included: Array, n_in: int, rng: Generator) -> None:
    """Propose to exchange a random included column for a random other. That is symmetric."""
    columns, last = regression.columns, n_in - 1
    first = len(columns) - len(included)
    if first < n_in < len(columns):
        _move_column(regression, first + int(rng.random() * (n_in - first)), last)
        leaving = _log_odds_at(regression, last)
        _move_column(regression, n_in + int(rng.random() * (len(columns) - n_in)), last)
        if np.log(rng.random()) < _log_odds_at(regression, last) - leaving:
            included[columns[last]], included[columns[n_in]] = 1, 0
        else:
            _exchange_neighbours(regression, last)


@allocating_jit
def _ordered_regression(
    model: KalmanModel, y: Array, tag: tuple[int, ...], start: int, chances: Array
) -> tuple[bool, OrderedRegression]:
    """Filter the data, and say whether they have a density."""
    split = split_states(model, y, FIXED, True)
    posterior = augmented_filter(split, tag, True, False, False, False).posterior
    (members, size), scales, first = posterior.mean.shape, split.fixed.scale, 0
    while split.fixed.states[first] != start:
        first += 1
    triangles, columns = np.zeros((members, size, size + 1)), np.empty(size, np.int64)
    log_odds = np.empty(len(chances))
    for i in range(size):
        columns[i] = i - first if 0 <= i - first < len(chances) else -1
    for j in range(len(chances)):
        log_odds[j] = np.log(chances[j]) - np.log1p(-chances[j])
    for member in range(members):
        mean, root = posterior.mean[member], posterior.factor[member]
        for j in range(len(chances)):
            sd = scales[member * (len(scales) > 1), first + j, first + j]
            prior_mean = member_rows(model.initial_mean, len(model.roles), member)[start + j]
            if sd > 0.0:
                mean[first + j] += prior_mean / sd
                log_odds[j] -= 0.5 * (prior_mean / sd) ** 2
        for i in range(size):
            for j in range(i, size):
                triangles[member, i, j] = root[i, j]
                triangles[member, i, size] += root[i, j] * mean[j]
    return posterior.loglik > -np.inf, OrderedRegression(triangles, columns, log_odds)


@kernel
def draw_inclusion(
    model: KalmanModel,
    y: Array,
    tag: tuple[int, ...],
    start: int,
    chances: Array,
    included: Array,
    n_changes: Array,
    rng: Generator,
) -> None:
    """Move the indicators `included` (k,) of the fixed states from `start` on.

    In `model`, whose `moving_tag` is `tag`, all k are included and start independently. `chances`
    (k,) are the indicators' prior probabilities, and `n_changes` () gets the number that changed.
    """
    is_valid, regression = _ordered_regression(model, y, tag, start, chances)
    before, n_changes[()] = included.copy(), 0
    if is_valid:
        n_in = _sweep(regression, included, _move_to_front(regression, included), rng)
        for _ in range(len(included)):
            _exchange(regression, included, n_in, rng)
    for j in range(len(included)):
        n_changes[()] += before[j] != included[j]
