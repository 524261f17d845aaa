"""One draw of a jump Markov system's matrices, given its regimes.

It makes the `marginal_moves`, draws the states, and then draws the systems and the transition
matrix from their conjugate posteriors.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.jump_markov.model import (
    DataGivenRegimes,
    RegimeSystems,
    SystemPrior,
    draw_regression_rows,
    draw_systems,
    log_prior,
    pseudo_observations,
    systems_log_likelihood,
)
from pymc_dpssm.kernels.jump_markov.moves import MHState, redraw_level
from pymc_dpssm.kernels.jump_markov.proposals import overwrite
from pymc_dpssm.kernels.jump_markov.schedule import marginal_moves
from pymc_dpssm.kernels.numerics.linalg import copy_matrix, set_scaled
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel
from pymc_dpssm.kernels.switching.transition_prior import (
    StickyPrior,
    draw_transition_matrix,
    row_concentrations,
    update_weights,
)

# Tuning only has to find the marginal moves' sizes, for which this share of its draws is enough.
_TUNING_SHARE = 0.35


class Hyperparameters(NamedTuple):
    """The arguments of a `system_prior`, and then the transition matrix's two kinds of prior."""

    mean: Array  # (d, w)
    column_cov: Array  # (w, w)
    scale: Array  # (d, d)
    nu: float
    concentration: Array  # (m, m) of Dirichlet rows
    sticky: StickyPrior  # in its place, if there are shared weights


@inner_kernel
def _in_use(systems: RegimeSystems, regime: Array) -> tuple[Array, RegimeSystems, Array]:
    """Return the regimes that occur in a path (T,), their systems, and the path among those."""
    (m, d, w), n_used = systems.coefficients.shape, 0
    counts, places, used = np.zeros(m, np.int64), np.zeros(m, np.int64), np.zeros(m, np.int64)
    for t in range(len(regime)):
        counts[regime[t]] += 1
    for k in range(m):
        places[k], used[n_used] = n_used, k
        n_used += counts[k] > 0
    chosen = RegimeSystems(np.zeros((n_used, d, w)), np.zeros((n_used, d, d)))
    for k in range(n_used):
        copy_matrix(chosen.coefficients[k], systems.coefficients[used[k]], d, w)
        copy_matrix(chosen.covs[k], systems.covs[used[k]], d, d)
    path = np.zeros(len(regime), np.int32)
    for t in range(len(regime)):
        path[t] = places[regime[t]]
    return used[:n_used], chosen, path


@kernel
def sweep_systems(
    data: DataGivenRegimes,
    given: Hyperparameters,
    systems: RegimeSystems,
    level: Array,
    weights: Array,
    marginal: bool,
    tune: bool,
    sizes: Array,
    rng: Generator,
    tally: Array,
) -> tuple[Array, int]:
    """Redraw the systems, the noise `level` (1,) and the shared `weights` (m,) in place.

    The last two are empty in a model that lacks them. If `marginal`, it makes the `marginal_moves`,
    adds them to the `tally`, and if `tune` adapts their `sizes`. Returns a new transition matrix,
    and the number of regimes in use.
    """
    (m, d, _), regime, member = systems.coefficients.shape, data.regime, data.io_data.member
    prior = SystemPrior(pseudo_observations(given.mean, given.column_cov, given.scale), given.nu)
    # Unused regimes are integrated out here, and drawn afresh by the Gibbs update.
    used, chosen, path = _in_use(systems, regime)
    packed = DataGivenRegimes(data.io_data, path, data.tag)
    state = MHState(chosen, prior, level, np.zeros(1))
    state.loglik[0] = systems_log_likelihood(packed, chosen)
    if state.loglik[0] + log_prior(prior, chosen) > -np.inf:
        if marginal and not (tune and rng.random() > _TUNING_SHARE):
            marginal_moves(packed, state, used, tune, sizes, rng, tally)
        redraw_level(state, rng)
        rows = draw_regression_rows(packed, chosen, rng)
        overwrite(systems, draw_systems(prior, rows, regime, m, d, rng))
    concentration = given.concentration
    if len(weights):
        set_scaled(weights, 1.0, update_weights(given.sticky, weights, regime, member, rng), m)
        concentration = row_concentrations(given.sticky, weights)
    return draw_transition_matrix(concentration, regime, member, rng), len(used)
