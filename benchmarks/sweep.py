"""One label sweep against one statsmodels likelihood, and its growth with the series' length."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_dpssm as dp
from benchmarks.timing import header, jumpy_walk, note, record, seconds
from pymc_dpssm.distributions.binding.model_evaluator import ModelEvaluator
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures

warnings.simplefilter("ignore", dp.IdentifiabilityWarning)
SYSTEMS = {
    "1 state": lambda: dp.Level(dp.DPMixture("e", alpha=0.5)),
    "2 states": lambda: dp.Trend([dp.DPMixture("e", alpha=0.5), dp.Gaussian(0.01)]),
    "2 states, bivariate mixture": lambda: dp.Trend(dp.DPMixture("e", alpha=0.5)),
}


def sweeper(system, y, settle=50):
    with pm.Model() as model:
        dp.StateSpace("y", SYSTEMS[system](), dp.Gaussian(0.5), observed=y)
    at_point, rng = (
        ModelEvaluator(model, model["y"])(model.initial_point()),
        np.random.default_rng(0),
    )
    update = partial(update_mixtures, at_point.model, at_point.y, at_point.mixtures, rng=rng)
    for _ in range(settle):
        update(every_move(1))
    labels_alone = every_move(1, moves=["labels"])
    return lambda schedule=labels_alone: update(schedule)


def kilobytes(field):
    return int(Path("/proc/self/status").read_text().partition(field + ":")[2].split()[0])


def working_memory(n_times):
    """The peak growth of resident memory in all moves. Linux only; needs a fresh process."""
    sweeper("1 state", jumpy_walk(50), 5)
    sweep = sweeper("1 state", jumpy_walk(n_times), 0)
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    sweep(every_move(1))
    return kilobytes("VmHWM") - before


if __name__ == "__main__" and len(sys.argv) > 1:
    print(working_memory(int(sys.argv[1])))
elif __name__ == "__main__":
    header("Label sweep", "statsmodels")
    y = jumpy_walk(1000)
    for system in SYSTEMS:
        peer = UnobservedComponents(y, "llevel" if system == "1 state" else "lltrend")
        ours, theirs = seconds(sweeper(system, y), partial(peer.loglike, peer.start_params))
        record(
            f"label sweep, {system}", "one statsmodels logp", theirs / ours, f"{ours * 1e6:.0f} µs"
        )
    sweeps = [sweeper("1 state", jumpy_walk(n_times)) for n_times in (10_000, 100_000)]
    short, long = seconds(*sweeps)
    note("label sweep, from T = 10,000 to 100,000", f"{short * 1e3:.1f} to {long * 1e3:.0f} ms")
    if sys.platform == "linux":
        # The threshold makes malloc hand arrays back, so that freed ones hide no growth.
        command = ["env", "MALLOC_MMAP_THRESHOLD_=4096", sys.executable, "-m", "benchmarks.sweep"]
        short, long = (int(subprocess.check_output([*command, n])) for n in ("10000", "100000"))
        note("memory of all moves, likewise", f"{short / 1e3:.1f} to {long / 1e3:.1f} MB")
