"""Metropolis-Hastings moves of a jump Markov linear system, with its states integrated out.

Conjugate Gibbs crawls where sampled states pin the parameters far more tightly than the data do:

- the coefficients, when the state noise is small. A Langevin move shaped by Fisher's information
  takes posterior-sized steps;
- the noise covariances, for the same reason;
- along two directions that the data see only through the initial state. One is the state's basis.
  The other hands variance from the noises to the state, and so moves R. The prior couples
  both to its noise level, so the three make many cheap moves together, as one excursion.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.jump_markov.local_gaussian import local_gaussian
from pymc_dpssm.kernels.jump_markov.matrices import product, solve_triangular
from pymc_dpssm.kernels.jump_markov.model import (
    LEAST_NOISE_LEVEL,
    DataGivenRegimes,
    RegimeSystems,
    SystemPrior,
    log_prior,
    prior_terms,
    systems_log_likelihood,
)
from pymc_dpssm.kernels.jump_markov.proposals import copy_of, overwrite
from pymc_dpssm.kernels.numerics.linalg import copy_matrix
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

_GAUSS_NEWTON_SHARES = 1.0, 0.3, 0.1, 0.01


class MHState(NamedTuple):
    """The state of a Metropolis-Hastings chain on the systems. Moves change it in place."""

    systems: RegimeSystems
    prior: SystemPrior  # under the current noise level
    level: Array  # (1,) the prior's noise level, or (0,) if that is not learned
    loglik: Array  # (1,) of the systems, but void during an excursion


@kernel
def redraw_level(state: MHState, rng: Generator) -> None:
    """Make a Gibbs update of the noise level, if it is learned. It scales the prior's squared rows.

    Its own prior is Exponential(1) above `LEAST_NOISE_LEVEL`, so its conditional is a Gamma law
    that is cut off there. Proposing from the whole law and rejecting the rest keeps that invariant.
    """
    if not len(state.level):
        return
    (m, d, w), prior, level = state.systems.coefficients.shape, state.prior, state.level[0]
    distance = prior_terms(prior, state.systems)[1]
    new = rng.standard_gamma(1 + m * d * (prior.nu + w) / 2) / (1 + distance / level / 2)
    if new >= LEAST_NOISE_LEVEL:
        state.level[0] = new
        for i in range(w + d):
            for j in range(w + d):
                prior.rows[i, j] *= np.sqrt(new / level)


@kernel
def accept_or_reject(
    data: DataGivenRegimes,
    state: MHState,
    proposed: RegimeSystems,
    log_jacobian: float,
    prior_only: bool,
    rng: Generator,
) -> bool:
    """Accept or reject a proposal whose only asymmetry is its Jacobian.

    During an excursion the target is `prior_only`, and otherwise the posterior.
    """
    log_ratio = log_jacobian + log_prior(state.prior, proposed)
    if not log_ratio > -np.inf:
        return False
    loglik = state.loglik[0] if prior_only else systems_log_likelihood(data, proposed)
    log_ratio += loglik - state.loglik[0] - log_prior(state.prior, state.systems)
    if not log_ratio > -rng.standard_exponential():
        return False
    overwrite(state.systems, proposed)
    state.loglik[0] = loglik
    return True


@kernel
def end_excursion(data: DataGivenRegimes, state: MHState, reached: MHState, rng: Generator) -> bool:
    """Accept by the likelihood ratio what a copy of the state `reached` under the prior alone.

    That is exact if its moves were reversible as a whole, as a random sequence of them is.
    """
    loglik = systems_log_likelihood(data, reached.systems)
    if not loglik - state.loglik[0] > -rng.standard_exponential():
        return False
    overwrite(state.systems, reached.systems)
    copy_matrix(state.prior.rows, reached.prior.rows, len(state.prior.rows), len(state.prior.rows))
    for i in range(len(state.level)):
        state.level[i] = reached.level[i]
    state.loglik[0] = loglik
    return True


@inner_kernel
def _moved(systems: RegimeSystems, share: float, change: Array) -> RegimeSystems:
    """Return the systems with a share of `change` (m d w, 1) added to their coefficients."""
    moved = copy_of(systems)
    for a in range(len(change)):
        moved.coefficients.flat[a] += share * change[a, 0]
    return moved


@kernel
def move_coefficients(data: DataGivenRegimes, state: MHState, size: float, rng: Generator) -> bool:
    """Make a Langevin move of all coefficients, preconditioned by their information H.

    With g the gradient of the log posterior and h = min(size, 1), the proposal is::

        Gamma + h H^-1 g + N(0, h (2 - h) H^-1)

    At a size of one this is a Newton step plus a draw from the local Gaussian.
    """
    here = local_gaussian(data, state.prior, state.systems)
    if np.isnan(here.log_root):
        return False
    pull, count, log_ratio = min(size, 1.0), len(here.root), 0.0
    sd, normals = np.sqrt(pull * (2 - pull)), np.zeros((count, 1))
    for a in range(count):
        normals[a, 0] = rng.standard_normal()
    change = solve_triangular(here.root, normals, False)
    for a in range(count):
        change[a, 0] = pull * here.newton_step[a, 0] + sd * change[a, 0]
    moved = _moved(state.systems, 1.0, change)
    there = local_gaussian(data, state.prior, moved)
    if np.isnan(there.log_root):
        return False
    for a in range(count):
        change[a, 0] = (change[a, 0] + pull * there.newton_step[a, 0]) / sd
    back = product(there.root, change)
    for a in range(count):
        log_ratio += (normals[a, 0] * normals[a, 0] - back[a, 0] * back[a, 0]) / 2
    log_ratio += there.loglik - here.loglik + there.log_root - here.log_root
    log_ratio += log_prior(state.prior, moved) - log_prior(state.prior, state.systems)
    if not log_ratio > -rng.standard_exponential():
        return False
    overwrite(state.systems, moved)
    state.loglik[0] = there.loglik
    return True


@kernel
def gauss_newton_step(data: DataGivenRegimes, prior: SystemPrior, systems: RegimeSystems) -> float:
    """Move the systems uphill in place, if a Gauss-Newton step can, and return their log posterior.

    It is no sampler, and serves only to find a start.
    """
    here = local_gaussian(data, prior, systems)
    current = here.loglik + log_prior(prior, systems)
    if current > -np.inf and not np.isnan(here.log_root):
        for share in _GAUSS_NEWTON_SHARES:
            moved = _moved(systems, share, here.newton_step)
            proposed = systems_log_likelihood(data, moved) + log_prior(prior, moved)
            if proposed > current:
                overwrite(systems, moved)
                return proposed
    return current
