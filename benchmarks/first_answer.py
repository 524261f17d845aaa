"""The wait for a small model in a warm process: whole fits, new data and `change_points`."""

import json
import subprocess
import sys
import time

import numpy as np
import Rbeast

import pymc_dpssm as dp
from benchmarks import nile_fits
from benchmarks.nile_fits import FLOW, declare
from benchmarks.release import ROOT, environment, release_folder
from benchmarks.timing import header, jumpy_walk, note, record


def ess_per_second(sampler, package):
    command = [sys.executable, nile_fits.__file__, sampler]
    printed = subprocess.check_output(command, env=environment(package), stderr=subprocess.DEVNULL)
    seconds, ess = np.mean(json.loads(printed), axis=0)
    return ess / seconds, f"ESS {ess:,.0f} in {seconds:.1f} s of CPU"


def whole_fits():
    old, released = ess_per_second("pm", release_folder())
    for sampler in ("pm", "dp"):
        new, summary = ess_per_second(sampler, ROOT)
        record(f"the Nile, `{sampler}.sample`", f"release 0.1.0: {released}", new / old, summary)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def new_data():
    """Calls that make one draw, on models of other lengths and priors than the first."""
    rows = []
    for n_times, sd, p_active in [(100, 200, 0.05), (300, 1, 0.1), (57, 2.5, 0.5), (999, 3, 0.02)]:
        model = declare(jumpy_walk(n_times), sd, p_active)
        idata, sampling = timed(dp.sample, 1, tune=1, chains=1, progressbar=False, model=model)
        smoothing = timed(dp.smooth, idata, "flow", model=model)[1]
        rows.append([sampling, smoothing, timed(dp.forecast, idata, "flow", 5, model=model)[1]])
    for name, longest in zip(("sample", "smooth", "forecast"), np.max(rows[1:], 0), strict=True):
        note(f"set-up of `dp.{name}` on new data", f"{longest:.2f} s")


def change_points():
    times = [
        (
            timed(dp.change_points, FLOW, random_seed=seed)[1],
            timed(Rbeast.beast, FLOW, season="none", quiet=True, mcmc_seed=seed)[1],
        )
        for seed in range(1, 7)
    ]
    ours, theirs = np.median(times[1:], axis=0)
    record("the Nile, `change_points`", f"Rbeast: {theirs:.2f} s", theirs / ours, f"{ours:.2f} s")


if __name__ == "__main__":
    header("A first answer", "Rbeast")
    parts = {part.__name__: part for part in (whole_fits, new_data, change_points)}
    for name in sys.argv[1:] or parts:
        parts[name]()
