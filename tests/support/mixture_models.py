"""The tiny mixture cases as PyMC models, with their data and the tolerance of tests on them."""

import numpy as np
import pymc as pm

import pymc_dpssm as dp
from tests.support import tiny_mixtures as tm

# Standard errors allowed. The suite makes about 3,000 such comparisons, so a correct sampler
# fails one of them for about one seed in 50.
LIMIT = 4.5
DATA = np.array([[0.3, 0.1], [2.4, np.nan], [1.2, 1.9], [-1.5, 0.2]])


def noise_of(tiny, name="e"):
    persistence = getattr(tiny, "persistence", 0)
    if tiny.finite:
        return dp.GaussianMixture(name, tm.WEIGHTS, tm.MEANS, tm.VARIANCES, persistence)
    base = dp.NormalInverseWishart(tiny.mu, tm.KAPPA, tm.NU, tiny.scale)
    urn = tiny.p_active, tiny.discount, tm.CAPACITY
    return dp.DPMixture(name, tm.ALPHA, base, *urn, persistence)


def system_and_errors(tiny, n_times, design):
    state, obs = (noise_of(tiny), dp.Gaussian(cov=0.3))[:: 1 if tiny.in_state else -1]
    system = dp.LinearSystem(tiny.A, design, state, initial_mean=0, initial_cov=1)
    for transition, added_design, variance in tiny.added_systems(n_times):
        added_noise = dp.Gaussian(cov=variance) if variance else None
        start = {"initial_mean": 0, "initial_cov": tm.ADDED_VARIANCE}
        first_state = np.eye(len(transition))[0]
        # In front, so that the mixture's states and noises are not the first.
        added = dp.LinearSystem(transition, added_design, added_noise, first_state, **start)
        system = added + system
    return system, obs


def build_model(tiny, y):
    with pm.Model() as model:
        design = tiny.H
        if tiny.panel:
            y = dp.Panel(tiny.members(y))
            design = design * dp.per_member(1 + np.arange(len(y.members)) % 2 / 2)
        n_times = y.lengths.max() if tiny.panel else len(y)
        dp.StateSpace("y", *system_and_errors(tiny, n_times, design), observed=y)
    return model
