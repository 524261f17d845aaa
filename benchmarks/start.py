"""From starting Python to the first draw of each model, against release 0.1.0.

Cold is with empty Numba and PyTensor caches. Arguments select the models by name.
"""

import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.release import ROOT, environment, release_folder
from benchmarks.timing import header, note, record

WARM_RUNS = 3
PROGRAM = """
import os, numpy as np, pymc as pm
{}
rng = np.random.default_rng(0)
y = np.repeat([11.0, 8.5], 50) + rng.normal(0, 1.2, 100)
with pm.Model():
    sigma = pm.HalfNormal("sigma", 2)
    {}
    pm.sample(callback=lambda **_: os._exit(0), nuts_sampler="pymc", cores=1, progressbar=False)
"""
PLAIN = PROGRAM.format("", 'pm.Normal("y", 10, sigma, observed=y)')
SERIES = 'StateSpace("y", dp.Level({}), dp.Gaussian(sigma), observed=y)'
MODELS = {
    "StateSpace": SERIES.format("dp.Gaussian(1)"),
    "DPMixture": SERIES.format('dp.DPMixture("e", p_active=0.1)'),
    "SwitchingStateSpace": """SwitchingStateSpace(
        "y", dp.MarkovChain("z", pm.Dirichlet("P", np.ones((2, 2))), steps=100),
        [dp.Level(), dp.Level(dp.Gaussian(3))], dp.Gaussian(sigma), observed=y)""",
    "JumpMarkovSystem": 'JumpMarkovSystem("y", 2, 1, rng.normal(size=100), y)',
    "NonlinearStateSpace": """NonlinearStateSpace(
        "y", lambda x, t: x, 0.1, lambda x, t: pm.Normal.dist(x[0] ** 2, sigma), 3, 1,
        observed=y)""",
    "DPMixtureDensity": 'DPMixtureDensity("y", observed=y)',
    "BirthDeathMixture": 'BirthDeathMixture("y", np.arange(100) // 10, y)',
}


def run(program, env):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-P", "-c", program], check=True, capture_output=True, env=env)
    return time.perf_counter() - start


def cold_and_warm(program, *packages):
    """Each package's cold time, and its best warm one. They take turns, as in `seconds`."""
    with tempfile.TemporaryDirectory() as root:
        envs = [
            environment(package)
            | {"NUMBA_CACHE_DIR": f"{root}/{i}", "PYTENSOR_FLAGS": f"base_compiledir={root}/{i}"}
            for i, package in enumerate(packages)
        ]
        cold, *warm = [[run(program, env) for env in envs] for _ in range(1 + WARM_RUNS)]
    return zip(cold, np.min(warm, axis=0), strict=True)


if __name__ == "__main__":
    header("Time to the first draw")
    ((cold, warm),) = cold_and_warm(PLAIN, ROOT)
    note("a plain normal model", f"{cold:.0f} s cold, {warm:.1f} s warm")
    for name in sys.argv[1:] or MODELS:
        program = PROGRAM.format("import pymc_dpssm as dp", f"dp.{MODELS[name]}")
        old, new = cold_and_warm(program, release_folder(), ROOT)
        for kind, before, now in zip(("cold", "warm"), old, new, strict=True):
            record(
                f"{name}, {kind}", f"release 0.1.0: {before:.1f} s", before / now, f"{now:.1f} s"
            )
