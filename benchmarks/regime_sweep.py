"""One draw of a regime path, in Kalman passes of the same series, and its growth with T."""

import numpy as np
import pymc as pm

import pymc_dpssm as dp
from benchmarks.timing import header, note, record, seconds
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.switching.particle_gibbs import update_regimes


def simulated(states, regimes, n_times):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        regime = dp.MarkovChain("z", 0.1 / regimes + 0.9 * np.eye(regimes), steps=n_times)
        systems = [
            dp.LinearSystem(
                0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0],
                rng.normal(size=states),
                dp.Gaussian(0.3 * (k + 1)),
                initial_cov=1,
            )
            for k in range(regimes)
        ]
        series = dp.SwitchingStateSpace("y", regime, systems, dp.Gaussian(0.5))
    z, y = pm.draw([regime, series], random_seed=0, mode="FAST_COMPILE")
    return ModelEvaluator(model, series)({"z": z, "y": y})


def sweep_and_pass(states, regimes, components, n_times=2000):
    (model, y, _, _, chain, _), rng = simulated(states, regimes, n_times), np.random.default_rng(0)
    return seconds(
        lambda: update_regimes(model, y, chain, components, rng), lambda: log_likelihood(model, y)
    )


if __name__ == "__main__":
    header("A sweep over the regimes, T = 2000")
    for sizes in [(1, 2, 2), (1, 2, 5), (2, 2, 5), (3, 3, 5), (3, 3, 15), (8, 2, 5)]:
        sweep, one = sweep_and_pass(*sizes)
        what, count = (
            "regime sweep, {} states, {} regimes, {} components".format(*sizes),
            sizes[1] * sizes[2],
        )
        record(
            what,
            "a Kalman pass per component and regime",
            count * one / sweep,
            f"{1e3 * sweep:.2f} ms",
        )
    short, long = (sweep_and_pass(2, 2, 5, n_times)[0] for n_times in (10_000, 100_000))
    note("growth from T = 10,000 to 100,000", f"{long / short:.1f} times")
