"""Conjugate draws of a transition matrix, under a Dirichlet or a sticky hierarchical prior.

Given the regimes, a row with the prior Dirichlet(a) has the posterior Dirichlet(a + counts), where
the counts are of the transitions out of its regime. The sticky hierarchical Dirichlet process (Fox
et al. 2011), in its weak limit with m regimes, ties the rows together through shared weights:

    weights ~ Dirichlet(alpha / m, ..., alpha / m),
    P[i]    ~ Dirichlet(sharing * weights + stickiness * e_i),

where e_i is the i-th unit vector. A regime of small weight is rarely entered from any other, so the
data choose how many are used. The weights are also the law of the first regime.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.model import is_series_start
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

# A smaller probability is stored as this one, so that its logarithm stays finite.
_LEAST = 1e-300


class StickyPrior(NamedTuple):
    """The hyperparameters of the sticky hierarchical Dirichlet prior on a transition matrix."""

    alpha: float  # the concentration of the shared weights
    stickiness: float  # the extra count on each self-transition
    sharing: float  # the concentration of each row about the weights


@kernel
def _draw_dirichlet_rows(concentration: Array, rng: Generator) -> Array:
    """Draw each row through logarithms, since tiny concentrations make gamma draws underflow."""
    n_rows, m = concentration.shape
    rows = np.zeros((n_rows, m))
    for i in range(n_rows):
        for j in range(m):
            rows[i, j] = -rng.standard_exponential() / max(concentration[i, j], _LEAST)
    for i in range(n_rows):
        top, total = -np.inf, 0.0
        for j in range(m):
            rows[i, j] += np.log(rng.standard_gamma(concentration[i, j] + 1.0))
            top = max(top, rows[i, j])
        for j in range(m):
            rows[i, j] = np.exp(rows[i, j] - top)
            total += rows[i, j]
        for j in range(m):
            rows[i, j] = max(rows[i, j] / total, _LEAST)
    return rows


def draw_dirichlet(concentration: Array, rng: Generator) -> Array:
    """Draw from Dirichlet distributions along the last axis of `concentration`."""
    rows = np.array(concentration, float, order="C").reshape(-1, concentration.shape[-1])
    return _draw_dirichlet_rows(rows, rng).reshape(concentration.shape)


@kernel
def draw_transition_matrix(
    concentration: Array, regime: Array, member: Array, rng: Generator
) -> Array:
    """Draw a transition matrix (m, m) given `regime` (T,) and its prior `concentration` (m, m)."""
    posterior = concentration.copy()
    for t in range(1, len(regime)):
        if not is_series_start(member, t):
            posterior[regime[t - 1], regime[t]] += 1.0
    return _draw_dirichlet_rows(posterior, rng)


def sticky_concentration(prior: StickyPrior, weights: Array, m: int) -> Array:
    """Return the rows' Dirichlet concentrations (m, m), given a tensor of shared `weights` (m,)."""
    return prior.sharing * weights + prior.stickiness * np.eye(m)


@inner_kernel
def row_concentrations(prior: StickyPrior, weights: Array) -> Array:
    """Return the `sticky_concentration` of an array of weights, for compiled code."""
    concentration = np.zeros((len(weights), len(weights)))
    for i in range(len(weights)):
        for j in range(len(weights)):
            concentration[i, j] = prior.sharing * weights[j] + prior.stickiness * (i == j)
    return concentration


@kernel
def update_weights(
    prior: StickyPrior, weights: Array, regime: Array, member: Array, rng: Generator
) -> Array:
    """Redraw the shared `weights` (m,) given `regime` (T,), with the matrix integrated out.

    Each transition may have opened a table in its row's Chinese restaurant, and such a table may
    owe its regime to the weights or to stickiness. Only the former inform the weights.
    """
    m = len(weights)
    seats, tables = row_concentrations(prior, weights), np.zeros((1, m))
    for j in range(m):
        tables[0, j] = prior.alpha / m
    for t in range(len(regime)):
        j = regime[t]
        if t == 0 or is_series_start(member, t):
            tables[0, j] += 1.0
        else:
            tables[0, j] += rng.random() * seats[regime[t - 1], j] < prior.sharing * weights[j]
            seats[regime[t - 1], j] += 1.0
    return _draw_dirichlet_rows(tables, rng)[0]
