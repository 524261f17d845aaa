"""Random walks on the regimes' systems, which are symmetric apart from a Jacobian.

Each takes a step size, and returns new systems and the log Jacobian. That is -inf if it has nothing
to propose. The systems that it is given must have positive definite covariances.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.jump_markov.matrices import (
    cholesky,
    identity,
    inverse,
    product,
    solve_triangular,
    transposed,
)
from pymc_dpssm.kernels.jump_markov.model import RegimeSystems
from pymc_dpssm.kernels.numerics.linalg import copy_matrix
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

ALL_REGIMES = -1


@inner_kernel
def overwrite(target: RegimeSystems, source: RegimeSystems) -> None:
    """Copy systems into others of the same shape."""
    m, d, w = source.coefficients.shape
    for k in range(m):
        copy_matrix(target.coefficients[k], source.coefficients[k], d, w)
        copy_matrix(target.covs[k], source.covs[k], d, d)


@inner_kernel
def copy_of(systems: RegimeSystems) -> RegimeSystems:
    """Return a copy of the systems."""
    copy = RegimeSystems(np.zeros(systems.coefficients.shape), np.zeros(systems.covs.shape))
    overwrite(copy, systems)
    return copy


@kernel
def propose_basis(
    systems: RegimeSystems, n: int, regime: int, size: float, rng: Generator
) -> tuple[RegimeSystems, float]:
    """Propose a new basis for the n states, x -> B x, in one regime or in `ALL_REGIMES`.

    The data see a change in all regimes only through the initial state, and one in a single regime
    only where it switches. B = (I - H)^-1 (I + H) for a normal H, so that -H gives its inverse.
    """
    (m, d, w), minus, plus = systems.coefficients.shape, identity(n), identity(n)
    for i in range(n):
        for j in range(n):
            half = size / 2 * rng.standard_normal()
            minus[i, j] -= half
            plus[i, j] += half
    (over_minus, log_minus), (over_plus, log_plus) = inverse(minus), inverse(plus)
    basis, back = product(over_minus, plus), product(over_plus, minus)
    left, right = identity(d), identity(w)
    for i in range(n):
        for j in range(n):
            left[d - n + i, d - n + j], right[i, j] = basis[i, j], back[i, j]
    proposed, log_jacobian = copy_of(systems), 0.0
    for k in range(m):
        if regime in (ALL_REGIMES, k):
            coefficients = product(product(left, systems.coefficients[k]), right)
            copy_matrix(proposed.coefficients[k], coefficients, d, w)
            cov = product(product(left, systems.covs[k]), transposed(left))
            for i in range(d):
                for j in range(d):
                    proposed.covs[k, i, j] = (cov[i, j] + cov[j, i]) / 2
            log_jacobian += (w + 1) * (log_plus - log_minus)
    return proposed, log_jacobian


@inner_kernel
def _extreme_rates(cov: Array, pair: Array) -> tuple[float, float]:
    """The least and the largest eigenvalue of cov^-1 (a a' - b b'), for the columns of `pair`.

    With a and b whitened, their sum is a'a - b'b, and their product is (a'b)^2 - a'a b'b.
    """
    whitened = solve_triangular(cholesky(cov)[0], pair, True)
    total = area = 0.0
    for i in range(len(whitened)):
        total += whitened[i, 0] * whitened[i, 0] - whitened[i, 1] * whitened[i, 1]
        for j in range(i):  # Lagrange's identity, which cancels fewer digits
            minor = whitened[i, 0] * whitened[j, 1] - whitened[j, 0] * whitened[i, 1]
            area += minor * minor
    larger = (abs(total) + np.sqrt(total * total + 4 * area)) / 2
    return (-area / larger, larger) if total > 0 else (-larger, area / larger)


@kernel
def propose_trade(
    systems: RegimeSystems, n: int, size: float, rng: Generator
) -> tuple[RegimeSystems, float]:
    """Widen the n states along a random direction, and take that from the noises.

    The move is a random walk on the logit of the position between the two singular ends.
    """
    (m, d, _), proposed = systems.coefficients.shape, copy_of(systems)
    pairs = np.zeros((m, d, 2))  # what is added to the state, and what that passes on
    for j in range(n):
        added = rng.standard_normal()
        for k in range(m):
            pairs[k, d - n + j, 0] = added
            for i in range(d):
                pairs[k, i, 1] += systems.coefficients[k, i, j] * added
    least = largest = 0.0
    for k in range(m):
        low, high = _extreme_rates(systems.covs[k], pairs[k])
        least, largest = min(least, low), max(largest, high)
    if not least < 0.0 < largest:
        return proposed, -np.inf
    below, above = 1 / largest, -1 / least
    logit = np.log(below / above) + size * rng.standard_normal()
    new_below = (below + above) / (1 + np.exp(-logit))
    new_above = (below + above) / (1 + np.exp(logit))
    if not new_below * new_above > 0:
        return proposed, -np.inf
    for k in range(m):
        for i in range(d):
            for j in range(d):
                line = pairs[k, i, 0] * pairs[k, j, 0] - pairs[k, i, 1] * pairs[k, j, 1]
                proposed.covs[k, i, j] += (new_below - below) * line
    return proposed, np.log(new_below / below * new_above / above)


@kernel
def propose_noise_cov(
    systems: RegimeSystems, k: int, i: int, j: int, size: float, rng: Generator
) -> tuple[RegimeSystems, float]:
    """Rescale column j of regime k's Cholesky factor if i = j, or else add column i > j to it."""
    proposed, step = copy_of(systems), size * rng.standard_normal()
    root = cholesky(systems.covs[k])[0]
    d = len(root)
    for a in range(d):
        root[a, j] = np.exp(step) * root[a, j] if i == j else root[a, j] + step * root[a, i]
    copy_matrix(proposed.covs[k], product(root, transposed(root)), d, d)
    return proposed, 2 * (d - j) * step if i == j else 0.0
