"""`fit_many` on series of 500 points, against a plain loop of building a model and `pm.sample()`.

python -m benchmarks.fleet [series] [--model jumps] [--draws 1000] [--cores 2]
"""

import argparse
import time
import warnings

import numpy as np
import pymc as pm

import pymc_dpssm as dp
from benchmarks.timing import header, jumpy_walk, record

N_TIMES, LOOPED = 500, 4


def level_model(y, noise):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", np.diff(y).std())
        dp.StateSpace("y", dp.Level(noise()), dp.Gaussian(sigma), observed=y)
    return model


MODELS = {
    "gaussian": lambda y: level_model(y, lambda: dp.Gaussian(pm.HalfNormal("q", np.diff(y).std()))),
    "jumps": lambda y: level_model(y, lambda: dp.DPMixture("e", p_active=0.1)),
}


def loop_seconds(build_model, series, options):
    """Per series. The first is left out, since it loads the kernels."""
    ends = []
    for y in series:
        pm.sample(model=build_model(y), **options)
        ends.append(time.perf_counter())
    return np.diff(ends).mean()


def fleet_seconds(build_model, series, cores, options):
    """Per series, with the workers' start and their compiling."""
    start = time.perf_counter()
    fits = dp.fit_many(build_model, dict(enumerate(series)), cores=cores, **options)
    assert len(fits) == len(series), fits.errors
    return (time.perf_counter() - start) / len(series)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="?", type=int, default=200)
    parser.add_argument("--model", choices=MODELS, nargs="+", default=list(MODELS))
    parser.add_argument("--draws", type=int, default=300, help="per chain, after as many to tune")
    parser.add_argument("--cores", type=int, nargs="+", default=[2, 1])
    given = parser.parse_args()
    header(f"{given.series} series of {N_TIMES} points, 2 chains of {given.draws} + {given.draws}")
    warnings.simplefilter("ignore", dp.FleetWarning)
    options = {"draws": given.draws, "tune": given.draws, "chains": 2, "progressbar": False}
    # New data in each run, or the loop would find its code in PyTensor's cache of the last one.
    first, looped = time.time_ns(), min(LOOPED, given.series)
    series = [jumpy_walk(N_TIMES, first + i) for i in range(given.series + 1)]
    for name in given.model:
        loop = loop_seconds(MODELS[name], series[: looped + 1], options)
        for cores in given.cores:
            ours = fleet_seconds(MODELS[name], series[1:], cores, options)
            what = f"fit_many, {given.series} series, {name}, cores={cores}"
            record(what, f"a loop: {loop:.1f} s each", loop / ours, f"{ours:.2f} s each")
