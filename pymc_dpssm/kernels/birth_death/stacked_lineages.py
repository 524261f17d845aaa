"""All lineages, laid end to end, as one Kalman model of their nodes' estimates.

The series has one step per node, and each distinct gap in time is a regime. Regime 0 is a birth: it
has a transition of zero, and the base measure as its noise.
"""

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.birth_death.acceptance_ratio import MotionModel
from pymc_dpssm.kernels.birth_death.sufficient_stats import NodeSummary
from pymc_dpssm.kernels.kalman.model import KalmanModel, NoiseBank
from pymc_dpssm.kernels.runtime.jit import kernel


@kernel
def stacked_model(
    summary: NodeSummary, motion: MotionModel, mu: Array, kappa: float
) -> KalmanModel:
    """The model of `summary.estimates`, if a newborn's mean is N(mu, its covariance / kappa).

    Its `size_tag` is empty, so that one version of this kernel serves all sizes.
    """
    (m, d), (regimes, n, _) = summary.estimates.shape, motion.transitions.shape
    design, selection = np.zeros((regimes, d, n)), np.zeros((regimes, n, n))
    for g in range(regimes):
        for a in range(n):
            selection[g, a, a] = 1.0
        for a in range(d):
            design[g, a, a] = 1.0
    means, covs, slots = np.zeros((m, n)), np.zeros((m, n, n)), np.zeros((1, m), np.int32)
    for row in range(m):
        g, slots[0, row] = summary.gap_index[row], row
        for a in range(n):
            means[row, a] = mu[a] if g == 0 and a < d else 0.0
            for b in range(n):
                at_birth = summary.birth_covs[row, a, b] / kappa + motion.velocity_cov[a, b]
                covs[row, a, b] = motion.drifts[g, a, b] if g else at_birth
    state_edges, obs_edges = np.zeros(2, np.int32), np.zeros(2, np.int32)
    state_edges[1], obs_edges[1] = n, d
    return KalmanModel(
        motion.transitions,
        design,
        selection,
        np.zeros((regimes, n)),
        np.zeros((regimes, d)),
        np.zeros(n),
        np.zeros((n, n)),
        NoiseBank(means, covs, slots, state_edges),
        NoiseBank(np.zeros((m, d)), summary.estimate_covs, slots, obs_edges),
        (),
        regimes,
        summary.gap_index,
        np.zeros(0, np.int32),
        np.zeros(0, np.int8),
    )
