"""One draw of a birth-death mixture's labels and covariances.

A sweep draws what the logp sums out: the nodes' means and the empty survivors. Given those it makes
the `gibbs_update`. It then forgets the means, and makes moves of the `metropolis_update`.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.birth_death.acceptance_ratio import LineageState, MotionModel
from pymc_dpssm.kernels.birth_death.assignment_gibbs import gibbs_update
from pymc_dpssm.kernels.birth_death.metropolis import metropolis_update
from pymc_dpssm.kernels.birth_death.model import Associations, NodeStats, list_nodes, read_labels
from pymc_dpssm.kernels.birth_death.prior import SurvivalPrior, log_prior_and_grad
from pymc_dpssm.kernels.birth_death.stacked_lineages import stacked_model
from pymc_dpssm.kernels.birth_death.sufficient_stats import summarise
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior, draw_clusters
from pymc_dpssm.kernels.kalman.model import with_tag
from pymc_dpssm.kernels.kalman.simulation_smoother import draw_start_and_path
from pymc_dpssm.kernels.numerics.categorical import sample_categorical
from pymc_dpssm.kernels.numerics.linalg import copy_matrix
from pymc_dpssm.kernels.runtime.jit import allocating_jit, kernel

TRIED, ACCEPTED = 0, 1  # the rows of a tally, which has a column for each of the `MOVES`


class LineageModel(NamedTuple):
    """The points and the parameters of a birth-death mixture."""

    y: Array  # (N, d) sorted by time
    starts: Array  # (T + 1,)
    prior: SurvivalPrior
    base: NIWPrior
    motion: MotionModel
    per_lineage: bool  # whether a lineage keeps one covariance for life
    tag: tuple[int, ...]  # the `size_tag` of the stacked lineages


@kernel
def reaches_limit(counts: Array) -> bool:
    """Whether some row of the counts (T, C) has no empty column, and points enough for more."""
    n_times, n_columns = counts.shape
    for t in range(n_times):
        nodes = points = 0
        for c in range(n_columns):
            nodes, points = nodes + (counts[t, c] > 0), points + counts[t, c]
        if nodes == n_columns < points:
            return True
    return False


@allocating_jit
def _draw_means(
    model: LineageModel, labels: Array, covs: Array, rng: Generator
) -> tuple[Array, NodeStats]:
    """Draw the nodes' means (T, C, d), and return them with stats that hold their covariances."""
    (n_times, n_columns, d, _), motion = covs.shape, model.motion
    n = len(motion.velocity_cov)
    summary = summarise(labels, model.starts, model.y, covs, motion.gap_index, n, model.per_lineage)
    stacked = stacked_model(summary, motion, model.base.mu, model.base.kappa)
    tagged = with_tag(stacked, model.tag, stacked.state_offset)
    signal = draw_start_and_path(tagged, summary.estimates, rng)[1].signal
    means, node_covs = np.zeros((n_times, n_columns, d)), np.zeros(covs.shape)
    for row in range(len(signal)):
        t, c = summary.nodes[row, 1], summary.nodes[row, 2]
        copy_matrix(node_covs[t, c], summary.covs[row], d, d)
        for a in range(d):
            means[t, c, a] = signal[row, a]
    return means, NodeStats(np.zeros(means.shape), np.zeros(covs.shape), node_covs)


@allocating_jit
def _copy_of(state: LineageState) -> LineageState:
    (column, count, before, after, empty_survivor), (mean, scatter, cov) = state
    return LineageState(
        Associations(
            column.copy(), count.copy(), before.copy(), after.copy(), empty_survivor.copy()
        ),
        NodeStats(mean.copy(), scatter.copy(), cov.copy()),
    )


@allocating_jit
def _write_state(
    state: LineageState, starts: Array, base: NIWPrior, labels: Array, covs: Array, rng: Generator
) -> int:
    """Write a state as labels and covariances, and return its number of lineages.

    Lineages are numbered by birth. Each time's covariances are in the order of their labels, and
    the unused ones after them are drawn from the base measure.
    """
    (n_times, n_columns, d, _), nodes = covs.shape, list_nodes(state.associations)
    lineages, filled = np.zeros((n_times, n_columns), np.int64), np.zeros(n_times, np.int64)
    for row in range(len(nodes)):
        t, c = nodes[row, 1], nodes[row, 2]
        copy_matrix(covs[t, filled[t]], state.stats.cov[t, c], d, d)
        lineages[t, c] = nodes[row, 0]
        filled[t] += 1
    unused, taken = draw_clusters(base, n_times * n_columns - len(nodes), rng)[1], 0
    for t in range(n_times):
        for c in range(filled[t], n_columns):
            copy_matrix(covs[t, c], unused[taken], d, d)
            taken += 1
        for i in range(starts[t], starts[t + 1]):
            labels[i] = lineages[t, state.associations.column[i]]
    return nodes[-1, 0] + 1


@kernel
def sweep_lineages(
    model: LineageModel,
    labels: Array,
    covs: Array,
    n_sweeps: int,
    n_moves: int,
    chances: Array,
    rng: Generator,
    tally: Array,
) -> tuple[int, bool]:
    """Redraw the labels (N,) and the covariances (T, C, d, d) in place, and add to the `tally`.

    Each sweep makes `n_moves` of the `MOVES`, which it picks with these `chances`. Returns the
    number of lineages, and whether a time `reaches_limit`. Impossible labels are left as they are,
    and give no lineages.
    """
    y, starts, prior, base, motion, per_lineage, _ = model
    n_times, n_columns, n_lineages, is_full = len(covs), covs.shape[1], 0, False
    uniforms, moves = np.zeros((n_times, n_columns)), np.zeros(n_moves, np.int64)
    for _sweep in range(n_sweeps):
        associations, valid = read_labels(labels, starts, n_columns)
        if not valid:
            return 0, False
        for t in range(n_times):
            for c in range(n_columns):
                uniforms[t, c] = rng.random()
        log_prior_and_grad(prior, associations, uniforms)  # which draws the empty survivors
        means, stats = _draw_means(model, labels, covs, rng)
        seen = gibbs_update(prior, base, per_lineage, y, starts, associations, stats, means, rng)
        for k in range(n_moves):
            moves[k] = sample_categorical(chances, len(chances), rng.random())
        state = LineageState(associations, stats)
        accepted = metropolis_update(
            prior, base, motion, per_lineage, seen, starts, state, _copy_of(state), moves, rng
        )
        for k in range(n_moves):
            tally[TRIED, moves[k]] += 1
            tally[ACCEPTED, moves[k]] += accepted[k]
        n_lineages = _write_state(state, starts, base, labels, covs, rng)
        is_full = reaches_limit(associations.count)
    return n_lineages, is_full
