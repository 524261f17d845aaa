"""Exact posteriors of short series of counts, from SciPy on a grid. No kernel is used."""

from itertools import product

import numpy as np
from scipy import special, stats


def poisson(exposure=1.0):
    return lambda y, s, t: stats.poisson.logpmf(y, np.broadcast_to(exposure, 99)[t] * np.exp(s))


def _logistic(successes, failures, logit):
    """SciPy's own laws take a probability, which rounds to one too early."""
    return successes * special.log_expit(logit) + failures * special.log_expit(-logit)


def negative_binomial(alpha):
    def law(y, s, t):
        ways = np.log(alpha + np.arange(y)).sum() - special.gammaln(y + 1)
        return ways + _logistic(y, alpha, s - np.log(alpha))

    return law


def binomial(n):
    return lambda y, s, t: np.log(special.comb(n, y)) + _logistic(y, n - y, s)


def point_mass(y, law, grid, start, steps):
    """The log evidence of a random walk's counts, and the walk's smoothed masses (T, grid).

    `start` is the mean and sd before the first step, and `steps` has each step's mean and sd.
    """
    kernels = [
        stats.norm.pdf(grid[None] - grid[:, None], mean, sd) * (grid[1] - grid[0])
        if sd
        else np.eye(len(grid))
        for mean, sd in steps
    ]
    likelihoods = [
        np.ones_like(grid) if np.isnan(count) else np.exp(law(count, grid, t))
        for t, count in enumerate(y)
    ]
    forward, backward = [stats.norm.pdf(grid, *start) * (grid[1] - grid[0])], [np.ones_like(grid)]
    for kernel, likelihood in zip(kernels, likelihoods, strict=True):
        forward.append(forward[-1] @ kernel * likelihood)
    for kernel, likelihood in zip(kernels[:0:-1], likelihoods[:0:-1], strict=True):
        backward.append(kernel @ (likelihood * backward[-1]))
    masses = np.array(forward[1:]) * np.array(backward[::-1])
    evidence = forward[-1].sum()
    return np.log(evidence), masses / evidence


def averaged(results, log_priors):
    """The posterior weights of some `point_mass` results, and the masses averaged under them."""
    weights = special.softmax(np.array([result[0] for result in results]) + log_priors)
    return weights, np.tensordot(weights, [result[1] for result in results], 1)


def enumerated(y, law, grid, start, weights, components):
    """Each time's label probabilities (T, K) under a finite mixture of steps, and the masses.

    `weights` is (K,) or (T, K).
    """
    paths = np.array(list(product(range(len(components)), repeat=len(y))))
    results = [point_mass(y, law, grid, start, [components[k] for k in path]) for path in paths]
    log_weights = np.broadcast_to(np.log(weights), (len(y), len(components)))
    posterior, masses = averaged(results, log_weights[np.arange(len(y)), paths].sum(axis=1))
    return np.tensordot(posterior, np.eye(len(components))[paths], 1), masses
