"""Fill Numba's cache before the tests, on two cores, so that no two workers compile the same."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm

import pymc_dpssm as dp
from pymc_dpssm.distributions.binding import Binder
from pymc_dpssm.kernels.cluster_moves import update_mixture
from pymc_dpssm.kernels.trajectory import update_regimes
from tests.conftest import as_idata, fixed_trace, logp_at


def compile_kernels(sizes):
    for states in sizes:
        with pm.Model() as model:
            system = dp.Convolution(np.ones(states), dp.DPMixture("e", alpha=1))
            dp.StateSpace("y", system, dp.Gaussian(1), observed=np.arange(5.0))
            point = model.initial_point()
            logp_at(model, point)
            trace = fixed_trace(model, **point)
            dp.smooth(trace, "y")
            if states != 2:
                dp.one_step_ahead(trace, "y")
                dp.log_likelihood(as_idata(trace), "y")
        bound = Binder(model, model["y"])(point)
        update_mixture(bound.model, bound.y, bound.mixtures[0], np.random.default_rng(0), Counter())
        update_regimes(bound.model, bound.y, bound.chain, 2, np.random.default_rng(0))


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_kernels, [(1, 2), (3,)]))
