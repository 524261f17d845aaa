"""How a panel's cost grows with its members: a sweep, a gradient, and building and compiling."""

import time

import numpy as np
import pymc as pm

import pymc_dpssm as dp
from benchmarks.timing import compiled, header, jumpy_walk, note, record, seconds
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures


def hierarchy(members):
    lengths = np.random.default_rng(0).integers(30, 70, members)
    panel = dp.Panel([jumpy_walk(n_times, seed) for seed, n_times in enumerate(lengths)])
    with pm.Model(coords=panel.coords) as model:
        sigma = pm.LogNormal("sigma", pm.Normal("typical", -0.7), 0.1, dims="member")
        level = dp.Level(dp.DPMixture("e", p_active=0.1))
        dp.StateSpace("y", level, dp.Gaussian(dp.per_member(sigma)), observed=panel)
    return model


def calls(members):
    start = time.perf_counter()
    model = hierarchy(members)
    gradient = compiled(model, [model[name] for name in ("typical", "sigma", "e_alpha")])
    gradient()
    ready = time.perf_counter() - start
    point = model.initial_point() | {"sigma": np.full(members, 0.5), "e_alpha": 1.0}
    at_point, rng = ModelEvaluator(model, model["y"])(point), np.random.default_rng(0)

    def sweep():
        update_mixtures(at_point.model, at_point.y, at_point.mixtures, every_move(1), rng)

    for _ in range(100):
        sweep()
    return sweep, gradient, ready


if __name__ == "__main__":
    header("Panels of members with 30 to 70 points")
    calls(10)  # loads the kernels
    few, many = calls(100), calls(1000)
    note(
        "building and compiling, 1,000 members", f"{many[2]:.1f} s", f"100 members: {few[2]:.1f} s"
    )
    for i, what in enumerate(("sweep", "logp and gradient")):
        small, large = seconds(few[i], many[i])
        summary = f"{1e3 * large:.1f} ms"
        record(f"{what}, 1,000 members", "ten times that of 100", 10 * small / large, summary)
